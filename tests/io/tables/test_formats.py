"""Tables as people really save them."""

import csv
import datetime as dt
import io
import json
import zipfile

import numpy as np
import openpyxl
import pyogrio.raw
import pytest
import shapely

from stjax.io import load_config, load_study, text, with_values
from stjax.io.tables import layout
from tests.io.small_study import (
    AREA_LONLAT,
    CONFIG,
    DEMAND,
    MASS,
    assert_reads_as_clean,
    load,
    notes,
    refusal,
    write,
)

HEADER, *ROWS = csv.reader(io.StringIO(DEMAND))
EUROPEAN = DEMAND.replace(",", ";").replace(".", ",")
SAVED = {
    "byte-order mark": DEMAND.encode("utf-8-sig"),
    "UTF-16 with tabs": DEMAND.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": DEMAND.encode("utf-16-be"),
    "Windows-1252": DEMAND.encode("cp1252"),
    "old Mac line ends": DEMAND.replace("\n", "\r"),
    "decomposed accents": DEMAND.replace("é", "e\u0301"),
    "decimal commas": EUROPEAN,
    "thousands dots": EUROPEAN.replace("1200", "1.200").replace("12500", "12.500"),
    "thousands commas": DEMAND.replace("1200", '"1,200"').replace("3400.5", '"3,400.5"'),
    "thousands spaces": EUROPEAN.replace("12500", "12\u00a0500"),
    "declared separator": "sep=|\n" + DEMAND.replace(",", "|"),
    "header case and spaces": DEMAND.replace(
        ",".join(HEADER), " ID ,Name,Longitude, LAT ,Older (2021),YOUNGER"
    ),
    "padded cells": DEMAND.replace(",", " , "),
    "title": "Demand by area, age, and year, for 2027, draft, v2\nExported:,today\n\n" + DEMAND,
    "empty rows and columns": "\n" + "".join(f",{r},,\n,,,,,,,,\n" for r in DEMAND.splitlines()),
    "totals and a footnote": DEMAND + "Total,,,,2150,16680.75\n\nSource: a survey\n",
    "protected ids": DEMAND.replace("007", '="007"'),
    "repeated header": DEMAND.replace("103,", ",".join(HEADER) + "\n103,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_file_reads_as_the_clean_one(tmp_path, form):
    assert_reads_as_clean(load(tmp_path, demand_csv=SAVED[form]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("950", "", "row 3, column 'older': the cell is empty"),
        ("950", "-950", "row 3, column 'older': '-950' is negative"),
        ("950", "many", "row 3, column 'older': 'many' is not a number"),
        ("950", "nan", "row 3, column 'older': 'nan' is not a number"),
        ("950", "1e999", "row 3, column 'older': '1e999' is not finite"),
        ("103", "007", "row 4, column 'id': duplicate id '007', also on row 2"),
        ("103", "", "row 4, column 'id': the cell is empty"),
        ("43.702", "", "row 3, column 'lat': the cell is empty"),
        ("12500", "12,500", "row 3, column 7: '500' has no heading"),
        ("780.25", '"780,25"', "row 4, column 'younger': '780,25' does not have the decimal mark"),
        ("Hill", '"Hill', "row 3: a quote is opened and not closed"),
        ("younger", "older", "header: columns 5 and 6 could both be 'older'"),
        ("younger", "yonger", "Did you mean 'yonger'? The key 'types.younger.column'"),
    ],
)
def test_a_fault_names_file_row_and_column(tmp_path, old, new, message):
    found = refusal(tmp_path, demand_csv=DEMAND.replace(old, new))
    assert found.startswith("demand.csv") and message in found


def test_rows_are_numbered_as_in_a_spreadsheet(tmp_path):
    titled = "A title\n\n" + DEMAND.replace("950", "-1")
    assert "row 5, column 'older'" in refusal(tmp_path, demand_csv=titled)


def test_an_ambiguous_number_needs_the_decimal_key(tmp_path):
    table = {"c_csv": "station;period;capacity\n01;1;950\n02;1;1.200\n"}
    key = "capacity.table.file=c.csv"
    assert "row 3, column 'capacity': '1.200' could be 1.2 or 1200" in refusal(
        tmp_path, key, **table
    )
    for mark, value in ((",", 1200), (".", 1.2)):
        study = load(tmp_path, key, f"capacity.table.decimal={mark}", **table)
        assert study.problem.capacity[1, 0] == value


def test_assumptions_are_reported(tmp_path):
    assert load(tmp_path).notes == ()
    assert "gives 'Café' on line 2" in notes(load(tmp_path, demand_csv=SAVED["Windows-1252"]))
    assert "read '1,200' as 1200" in notes(load(tmp_path, demand_csv=SAVED["thousands commas"]))
    assert "left out 'Total'" in notes(load(tmp_path, demand_csv=SAVED["totals and a footnote"]))
    mixed = DEMAND.replace(",", ";").replace("1200", "1.200")
    assert "read '1.200' as 1.2. If not" in notes(load(tmp_path, demand_csv=mixed))


def test_another_script_needs_its_code_page(tmp_path):
    data = DEMAND.replace("Café Quarter", "Центр").replace("è", "e").encode("cp1251")
    assert "line 2: the text is not UTF-8" in refusal(tmp_path, demand_csv=data)
    assert load(tmp_path, "demand.encoding=cp1251", demand_csv=data).area_names[0] == "Центр"
    for name in ("latin-99", "hex", "a\0"):
        assert "unknown encoding" in refusal(tmp_path, f"demand.encoding={name}")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell in sheet["A"]:
            cell.number_format = "000" if name.startswith("Areas") else cell.number_format
    book.save(data := io.BytesIO())
    return data.getvalue()


TYPED = [[int(row[0]), row[1], *map(float, row[2:])] for row in ROWS]


def test_a_workbook_with_a_cover_sheet_a_title_and_padded_ids(tmp_path):
    data = workbook(Cover=[["Read me first"]], Areas=[["Demand"], [], HEADER, *TYPED])
    assert_reads_as_clean(load(tmp_path, "demand.file=d.xlsx", d_xlsx=data))


def test_two_likely_sheets_need_the_sheet_key(tmp_path):
    data = workbook(Areas2026=[HEADER, TYPED[0]], Areas2027=[HEADER, *TYPED])
    assert "Choose one with 'sheet'" in refusal(tmp_path, "demand.file=d.xlsx", d_xlsx=data)
    assert_reads_as_clean(load(tmp_path, "demand.file=d.xlsx", "demand.sheet=areas 2027"))


def test_dates_across_the_top_of_a_workbook(tmp_path):
    days = [dt.date(2027, 3, day) for day in (1, 2, 3, 4)]
    data = workbook(Rota=[["Rota"], [None, *days], [1, 1, 2, "Closed", 4], [2, 5, 6, 7, 8]])
    study = load(tmp_path, "capacity.table.file=c.xlsx", c_xlsx=data)
    np.testing.assert_array_equal(study.problem.capacity, [[1, 2, 0, 4], [5, 6, 7, 8]])


def write_layer(path, **options):
    columns = [np.array([row[k] for row in ROWS], dtype=object) for k in (0, 1)]
    columns += [*np.array(MASS).T, *AREA_LONLAT.T]
    fields = ["id", "name", "older", "younger", "lon", "lat"]
    if path.suffix == ".ods":
        pyogrio.raw.write(path, None, columns, fields, driver="ODS")
    else:
        shapes = shapely.to_wkb(shapely.points(AREA_LONLAT))
        options |= {"geometry_type": "Point", "crs": "EPSG:4326"}
        pyogrio.raw.write(path, shapes, columns[:4], fields[:4], **options)


@pytest.mark.parametrize("name", ["d.geojson", "d.gpkg", "d.shp", "d.ods"])
def test_formats_written_by_gdal(tmp_path, name):
    write_layer(tmp_path / name)
    assert_reads_as_clean(load(tmp_path, f"demand.file={name}"))


def test_a_shapefile_is_read_and_hashed_with_its_parts(tmp_path):
    write_layer(tmp_path / "d.shp")
    assert {"d.shp", "d.dbf", "d.prj"} < set(load(tmp_path, "demand.file=d.shp").inputs)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for part in tmp_path.glob("d.*"):
            archive.write(part, f"export/{part.name}")
    assert_reads_as_clean(load(tmp_path, "demand.file=all.zip"))
    (tmp_path / "d.prj").unlink()
    assert "Set demand.crs" in refusal(tmp_path, "demand.file=d.shp")
    assert_reads_as_clean(load(tmp_path, "demand.file=d.shp", "demand.crs=4326"))
    (tmp_path / "d.dbf").unlink()
    assert "needs d.dbf" in refusal(tmp_path, "demand.file=d.shp")


def test_the_table_of_a_shapefile_is_read_alone(tmp_path):
    write_layer(tmp_path / "d.shp")
    keys = ("demand.file=d.dbf", "demand.shapes.file=d.shp")
    assert_reads_as_clean(load(tmp_path, *keys))


def test_two_layers_need_the_layer_key(tmp_path):
    for layer in ("old", "new"):
        write_layer(tmp_path / "d.gpkg", layer=layer)
    assert "Choose one with 'layer'" in refusal(tmp_path, "demand.file=d.gpkg")
    assert_reads_as_clean(load(tmp_path, "demand.file=d.gpkg", "demand.layer=new"))


def test_geojson_with_outer_ids_and_numbers_as_text(tmp_path):
    features = [
        {
            "type": "Feature",
            "id": row[0],
            "properties": {"NAME": row[1], "older": row[4], "younger": row[5]},
            "geometry": {"type": "Point", "coordinates": row[2:4]},
        }
        for row in ROWS
    ]
    data = json.dumps({"features": features}, ensure_ascii=False).encode("utf-16")
    assert_reads_as_clean(load(tmp_path, "demand.file=d.json", d_json=data))
    features[1]["geometry"] = None
    message = refusal(tmp_path, "demand.file=d.json", d_json=json.dumps({"features": features}))
    assert (
        message.startswith("d.json, feature 2: there is no geometry.") and "incomplete" in message
    )


@pytest.mark.parametrize("name", ["d.xlsx", "d.ods", "d.geojson", "d.gpkg", "d.shp"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_file_cut_short_is_refused_by_name(tmp_path, name, kept):
    path = tmp_path / name
    if name == "d.xlsx":
        path.write_bytes(workbook(Areas=[HEADER, *TYPED]))
    else:
        write_layer(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert refusal(tmp_path, f"demand.file={name}").startswith(name)


def test_input_past_the_limits_is_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.MAX_FILE_BYTES + 1)
    assert "over the limit of 256 MiB" in refusal(tmp_path, "demand.file=huge.csv")
    monkeypatch.setattr(layout, "MAX_CELLS", 20)
    assert "more than the limit of 20 cells" in refusal(tmp_path)


def test_a_study_too_large_to_solve_is_refused_with_the_memory_it_needs(tmp_path):
    types = "".join(f"[types.t{k}]\ncolumn = 'older'\n" for k in range(2000))
    stations = "id,lon,lat,capacity\n" + "".join(f"{k},-79.4,43.7,1\n" for k in range(2000))
    files = {"config_toml": CONFIG + types, "stations_csv": stations}
    assert "GiB" in refusal(tmp_path, "time.periods=100000", **files)


def test_new_numbers_reuse_the_parsed_files_and_an_edit_does_not(tmp_path):
    config = load_config(write(tmp_path))
    first = load_study(config)
    second = load_study(with_values(config, {"demand.scale": 2, "capacity.total": 8}))
    assert second.point_xy is first.point_xy
    np.testing.assert_array_equal(second.problem.demand, 2 * np.array(MASS))
    write(tmp_path, demand_csv=DEMAND.replace("950", "951"))
    edited = load_study(config)
    assert edited.problem.demand[1, 0] == 951
    assert edited.inputs["demand.csv"] != first.inputs["demand.csv"]
