"""Input that could be misread gives the right value, a note, or a refusal with a way past."""

import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pytest
import rasterio
import shapely

from stjax.io.tables import delimited
from stjax.io.tables.marks import total_rows
from tests.io.geo.test_raster import ALONE, CELL, NORTH, PEOPLE, TO_DEGREES, WEST, write_raster
from tests.io.small_study import (
    AREA_LONLAT,
    DEMAND,
    MASS,
    STATION_LONLAT,
    STATIONS,
    assert_reads_as_clean,
    load,
    notes,
    refusal,
)
from tests.study.inputs.test_draft import draft, study_of

TRAVEL = "spatial_cost.table.file=t.csv"
MINUTES = [[1, 2], [3, 4], [5, 6]]
FRAME = pd.read_csv(io.StringIO(DEMAND), dtype={"id": str})


def trips(areas=("007", "012", "103"), values=MINUTES):
    pairs = zip(areas, values, strict=True)
    return "area,station,minutes\n" + "".join(f"{a},01,{x}\n{a},02,{y}\n" for a, (x, y) in pairs)


def costs(study):
    return study.problem.spatial_rows(slice(None)).tolist()


def write_layer(path, ids, mask=None):
    fields = [np.array(ids), *np.transpose(MASS)]
    points = shapely.to_wkb(shapely.points(AREA_LONLAT))
    options = {"geometry_type": "Point", "crs": "EPSG:4326", "field_mask": [mask, None, None]}
    pyogrio.raw.write(path, points, fields, ["code", "older", "younger"], **options)


def test_ids_that_fit_another_column_are_not_joined_to_row_positions(tmp_path):
    demand = DEMAND.replace("id,name", "TAZ,label").replace("007", "3").replace("012", "1")
    study = load(tmp_path, TRAVEL, demand_csv=demand.replace("103", "2"), t_csv=trips("312"))
    assert costs(study) == MINUTES and "TAZ" in notes(study)


def test_positions_from_zero_are_refused_with_a_way_past(tmp_path):
    demand = FRAME.drop(columns=["id", "name"]).to_csv(index=False)
    assert "demand.id" in refusal(tmp_path, TRAVEL, demand_csv=demand, t_csv=trips("012"))


def test_a_wide_table_is_joined_by_its_ids_and_not_its_row_numbers(tmp_path):
    demand = DEMAND.replace("007", "3").replace("012", "1").replace("103", "2")
    wide = "FID,ID,01,02\n1,3,1,2\n2,1,3,4\n3,2,5,6\n"
    assert costs(load(tmp_path, TRAVEL, demand_csv=demand, t_csv=wide)) == MINUTES


def test_a_gap_among_the_ids_of_a_map_file_costs_no_digit_and_no_join(tmp_path):
    ids = [600000000000000011, 0, 600000000000262155]
    write_layer(tmp_path / "d.gpkg", ids, np.array([False, True, False]))
    assert "feature 2" in refusal(tmp_path, "demand.file=d.gpkg")
    table = trips(ids[::-2], MINUTES[:2])
    study = load(tmp_path, "demand.file=d.gpkg", "demand.incomplete=skip", TRAVEL, t_csv=table)
    assert study.area_ids == tuple(map(str, ids[::2])) and costs(study) == MINUTES[1::-1]


def test_an_id_may_be_split_over_columns(tmp_path):
    demand = FRAME.assign(county=["0", "0", "1"], parish=["07", "12", "03"]).drop(columns="id")
    split = "demand.id=['county','parish']"
    study = load(tmp_path, TRAVEL, split, demand_csv=demand.to_csv(index=False), t_csv=trips())
    assert study.area_ids == ("007", "012", "103") and costs(study) == MINUTES


def test_shapes_under_an_unusual_heading_name_their_key(tmp_path):
    shapes = FRAME[["id", "lon", "lat"]].rename(columns={"id": "WD21CD"}).to_csv(index=False)
    assert "demand.shapes.id" in refusal(tmp_path, "demand.shapes.file=s.csv", s_csv=shapes)


def test_exclude_is_the_opposite_of_where(tmp_path):
    assert load(tmp_path, "stations.exclude.id=['01']").station_ids == ("02",)
    assert "no row" in refusal(tmp_path, "stations.exclude.id=['01','02']")


def closing(text):
    return {"stations_csv": f'id,lon,lat,capacity,closed\n01,-79.39,43.69,10,"{text}"\n'}


@pytest.mark.parametrize(
    "text",
    [
        *("2027-03-02..2027-03-03", "2027-03-02 - 2027-03-03", "2027-03-02/2027-03-03", "2-3"),
        *("2 March 2027 to 3 March 2027", "2–3 March 2027", "02.03.2027-03.03.2027", "Tue-Wed"),
        *("March 2 - March 3, 2027", "from 2027-03-02 until 2027-03-03"),
    ],
)
def test_a_range_of_dates_closes_all_that_it_covers(tmp_path, text):
    study = load(tmp_path, "capacity.closed_column=closed", **closing(text))
    assert study.problem.capacity.tolist() == [[10, 0, 0, 10]]


@pytest.mark.parametrize(
    "text", ["2027-03-01 09:00-11:30", "2027-03-01 09:00..2027-03-01 11:30", "Mon 9-11:30 am"]
)
def test_a_range_of_hours_closes_all_that_it_covers(tmp_path, text):
    hourly = "time.unit=hour", "time.start=2027-03-01T08:00:00", "capacity.closed_column=closed"
    assert load(tmp_path, *hourly, **closing(text)).problem.capacity.tolist() == [[10, 0, 0, 5]]
    assert "time of day" in refusal(tmp_path, hourly[2], **closing(text))


def test_a_word_among_closed_days_names_the_key_that_gets_past_it(tmp_path):
    column = "capacity.closed_column=closed"
    assert "stations.blank" in refusal(tmp_path, column, **closing("TBC"))
    assert load(tmp_path, column, "stations.blank=TBC", **closing("TBC")).problem.capacity.all()


def test_slots_add_up_and_their_zones_get_a_note(tmp_path):
    table = "capacity.table.file=c.csv"
    slots = "station,date,time,capacity\n01,2027-03-01,09:00,4\n01,2027-03-01,09:30,5\n"
    assert load(tmp_path, table, c_csv=slots).problem.capacity[0].tolist() == [9, 0, 0, 0]
    zoned = "station,datetime,capacity\n01,2027-03-01T20:00:00-05:00,4\n01,2027-03-02T01:30:00Z,5\n"
    assert "without their zones" in notes(load(tmp_path, table, c_csv=zoned))


def test_a_weekly_profile_holds_for_the_days_of_its_week(tmp_path):
    weeks = "date,factor\n2027-02-24,1\n2027-03-03,2\n"
    study = load(tmp_path, "capacity.profile.file=p.csv", p_csv=weeks)
    assert study.problem.capacity[1].tolist() == [500, 500, 1000, 1000]


def test_totals_among_their_parts_are_found_and_chance_is_not():
    nested = np.array([210, 60, 10, 20, 30, 150, 40, 50, 60.0])[:, None]
    assert total_rows(nested) == [0, 5, 1] and total_rows(nested[::-1]) == [8, 3, 7]
    rng = np.random.default_rng(0)
    assert not any(
        total_rows(rng.integers(0, top, (200, 1)) * 1.0) for top in (2, 5, 50, 5000) * 20
    )


def test_what_is_implausible_gets_a_note(tmp_path):
    assert not load(tmp_path, TRAVEL, t_csv=trips()).notes
    instant = notes(load(tmp_path, TRAVEL, t_csv=trips(values=[[1, 0], [0, 4], [5, 6]])))
    assert "0 for 1 of its trips" in instant and "'007'" in instant and "no_route = [0]" in instant
    origin = notes(load(tmp_path, demand_csv=DEMAND.replace("-79.385,43.702", "0,0")))
    assert "row 3" in origin and "(0, 0)" in origin and "demand.exclude" in origin
    marked = notes(load(tmp_path, demand_csv=DEMAND.replace("950", "99999")))
    assert "row 3" in marked and "demand.zero = [99999]" in marked


def test_a_mark_for_no_position_can_be_skipped(tmp_path):
    demand = DEMAND.replace("-79.385,43.702", "0,99.999999")
    assert "demand.incomplete" in refusal(tmp_path, demand_csv=demand)
    assert load(tmp_path, "demand.incomplete=skip", demand_csv=demand).area_ids == ("007", "103")


def test_travel_may_be_written_as_lengths_of_time(tmp_path):
    table = trips(values=[["00:12:30", "12 mins"], ["1 h 5 min", "90 s"], ["PT3M", 7]])
    study = load(tmp_path, TRAVEL, t_csv=table)
    assert costs(study) == [[12.5, 12], [65, 1.5], [3, 7]] and "in minutes" in notes(study)
    assert "not a number" in refusal(tmp_path, TRAVEL, t_csv=table.replace("00:12:30", "12:30"))


def test_headings_that_dbase_has_cut_short(tmp_path):
    rows = [f"{k},{a} - 01,{k + 1},1,1,{k + 4},900" for k, a in enumerate(FRAME["id"])]
    table = "\n".join(["FID,Name,OriginID,Destinatio,Destinat_1,Total_Trav,Shape_Leng", *rows])
    assert [row[0] for row in costs(load(tmp_path, TRAVEL, t_csv=table))] == [4, 5, 6]


@pytest.mark.parametrize("smallest", [0, 2**20], ids=["bulk", "plain"])
def test_a_large_file_reads_as_a_small_one(tmp_path, monkeypatch, smallest):
    monkeypatch.setattr(delimited, "SMALLEST_FILE", smallest)
    monkeypatch.setattr(delimited, "SAMPLE_ROWS", 0)
    rows = [f'"a{k}",-79.4,43.7,0.0000000000000001234,{k}.5' for k in range(300)]
    rows.insert(200, '"","","","",""')
    study = load(tmp_path, demand_csv="\n".join(["id,lon,lat,older,younger", *rows]))
    assert np.asarray(study.problem.demand)[:, 0].tolist() == [1.234e-16] * 300


KML = """<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{}</Document></kml>"""
PLACEMARK = """<Placemark><name>{name}</name><ExtendedData><Data name="capacity"><value>{capacity}
</value></Data></ExtendedData><Point><coordinates>{lon},{lat},0</coordinates></Point></Placemark>"""


def test_kml_and_kmz(tmp_path):
    sites = pd.read_csv(io.StringIO(STATIONS)).to_dict("records")
    marks = [PLACEMARK.format(**site) for site in sites]
    with zipfile.ZipFile(tmp_path / "s.kmz", "w") as archive:
        archive.writestr("doc.kml", KML.format("".join(marks)))
    for name in ("s.kml", "s.kmz"):
        study = load(tmp_path, f"stations.file={name}", s_kml=KML.format("".join(marks)))
        assert study.station_ids == ("North", "East")
        assert study.problem.capacity[:, 0].tolist() == [1500, 500]
        np.testing.assert_allclose(study.station_lonlat, STATION_LONLAT, atol=1e-7)
    folders = KML.format("".join(f"<Folder><name>F{k}</name>{marks[k]}</Folder>" for k in (0, 1)))
    assert "Choose one with 'layer'" in refusal(tmp_path, "stations.file=s.kml", s_kml=folders)
    assert load(tmp_path, "stations.file=s.kml", "stations.layer=F1").station_ids == ("East",)
    for text, cause in [(KML[:-9], "not valid KML"), (KML, "no placemark"), ("<a/>", "not KML")]:
        assert cause in refusal(tmp_path, "stations.file=s.kml", s_kml=text)


def test_topojson(tmp_path):
    square = {
        "type": "Polygon",
        "arcs": [[0]],
        "properties": {"id": "07", "older": 9, "younger": 1},
    }
    topology = {
        "type": "Topology",
        "transform": {"scale": [0.01, 0.01], "translate": [-79.4, 43.6]},
        "arcs": [[[0, 0], [2, 0], [0, 2], [-2, 0], [0, -2]]],
        "objects": {"wards": {"type": "GeometryCollection", "geometries": [square]}},
    }
    study = load(tmp_path, "demand.file=d.json", "demand.spacing=1", d_json=json.dumps(topology))
    assert study.area_ids == ("07",) and float(study.problem.demand.sum()) == pytest.approx(10)
    centre = np.average(study.point_lonlat, axis=0, weights=study.problem.demand[:, 0])
    np.testing.assert_allclose(centre, [-79.39, 43.61], atol=1e-4)


def test_parquet_and_geoparquet(tmp_path, monkeypatch):
    table = pa.table({name: column.tolist() for name, column in FRAME.items()})
    pq.write_table(
        table.set_column(0, "id", table["id"].dictionary_encode()), tmp_path / "d.parquet"
    )
    assert_reads_as_clean(load(tmp_path, "demand.file=d.parquet"))
    geo = {"primary_column": "geom", "columns": {"geom": {"encoding": "WKB"}}}
    shapes = pa.array(shapely.to_wkb(shapely.points(AREA_LONLAT)).tolist())
    table = table.drop_columns(["lon", "lat"]).append_column("geom", shapes)
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), tmp_path / "g.parquet")
    assert_reads_as_clean(load(tmp_path, "demand.file=g.parquet"))
    pairs = {"from_id": [7, 12, 103, 7], "to_id": [1, 1, 2, 2], "travel_time": [1, 3, 6, None]}
    pq.write_table(pa.table(pairs), tmp_path / "t.parquet")
    study = load(tmp_path, "spatial_cost.table.file=t.parquet")
    assert costs(study) == [[1, np.inf], [3, np.inf], [np.inf, 6]]
    assert "damaged" in refusal(tmp_path, "demand.file=d.parquet", d_parquet=b"PAR1 and no more")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "stjax[parquet]" in refusal(tmp_path, "demand.file=d.parquet")


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (b'{"durations": [[310.5], [184.0]]}', "as CSV"),
        (b"\x1f\x8b\x08\x00", "Unpack it"),
        (b"%PDF-1.7", "as CSV"),
        (b"\x89HDF\r\n", "GeoTIFF"),
        (b"<gml:FeatureCollection/>", "GeoJSON"),
        (b"binary\x00\x01\x02 data", "as CSV"),
    ],
)
def test_a_file_that_cannot_be_read_says_what_to_convert_it_to(tmp_path, content, advice):
    assert advice in refusal(tmp_path, "demand.file=d.dat", d_dat=content)


def people(folder, *settings, **files):
    return float(load(folder, *ALONE, *settings, **files).problem.demand.sum())


def test_the_companions_of_a_raster_count(tmp_path):
    path, marked = tmp_path / "p.tif", np.where(PEOPLE == 0, np.float32(7777), PEOPLE)
    write_raster(path, marked)
    aux = '<PAMDataset><PAMRasterBand band="1"><NoDataValue>7777</NoDataValue></PAMRasterBand>'
    (tmp_path / "p.tif.aux.xml").write_text(aux + "</PAMDataset>")
    assert people(tmp_path) == PEOPLE.sum()
    assert "p.tif.aux.xml" in load(tmp_path, *ALONE).inputs
    (tmp_path / "p.tif.aux.xml").unlink()
    assert people(tmp_path) == marked.sum()
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(PEOPLE > 0)
    assert (tmp_path / "p.tif.msk").exists() and people(tmp_path) == PEOPLE.sum()
    (tmp_path / "p.tif.msk").write_text("<VRTDataset/>")
    assert "The mask of p.tif is not a GeoTIFF" in refusal(tmp_path, *ALONE)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_world_file_places_a_raster(tmp_path):
    write_raster(tmp_path / "p.tif", PEOPLE[:1, :1] + 1, transform=None)
    world = "\n".join(map(str, [CELL, 0, 0, -CELL, WEST, NORTH]))
    study = load(tmp_path, *ALONE, p_tfw=world)
    np.testing.assert_allclose(study.point_lonlat[0], TO_DEGREES(WEST, NORTH), atol=1e-7)


def test_a_fourth_band_of_bytes_is_a_count_and_no_mask(tmp_path):
    counts = PEOPLE.astype("uint8")
    write_raster(tmp_path / "p.tif", counts, counts, counts, 0 * counts)
    assert people(tmp_path, "types.older.column=1") == PEOPLE.sum()


@pytest.mark.parametrize("mark", ["-3.402823466e+38", "-9999.9"])
def test_a_mark_is_compared_as_the_band_stores_it(tmp_path, mark):
    write_raster(tmp_path / "p.tif", np.where(PEOPLE == 0, np.float32(mark), PEOPLE))
    assert people(tmp_path, f"demand.zero=[{mark}]") == PEOPLE.sum()


@pytest.mark.parametrize("dtype", ["int32", "uint16", "float32"])
def test_the_largest_number_of_a_band_is_no_count(tmp_path, dtype):
    top = (np.finfo if dtype == "float32" else np.iinfo)(dtype).max
    write_raster(tmp_path / "p.tif", np.where(PEOPLE == 0, top, PEOPLE.astype(dtype)))
    assert people(tmp_path) == PEOPLE.sum()
    assert "cells without data" in notes(load(tmp_path, *ALONE))
    write_raster(tmp_path / "p.tif", np.where(PEOPLE == 0, 9999, PEOPLE.astype(dtype)))
    assert "demand.zero = [9999]" in notes(load(tmp_path, *ALONE))


def test_a_raster_must_lie_near_its_areas_and_an_empty_one_is_named(tmp_path):
    write_raster(tmp_path / "p.tif", PEOPLE, crs="EPSG:32705")
    assert "km from the first" in refusal(tmp_path, *ALONE[1:])
    write_raster(tmp_path / "p.tif", PEOPLE)
    small, large = (shapely.box(WEST, NORTH - side, WEST + side, NORTH) for side in (30, 900))
    areas = f'id,wkt\nhamlet,"{small}"\nrest,"{large - small}"\n'
    study = load(tmp_path, *ALONE[1:], "demand.crs=32617", demand_csv=areas)
    assert "row 2: the raster gives nobody to 'hamlet'" in notes(study)


def test_a_draft_tells_codes_and_totals_from_counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    codes = {"STATEFP": 36, "TRACTCE": [100, 200, 300], "ALAND20": [5000, 7000, 6000]}
    counts = {"Men": [4, 5, 6], "Women": [5, 7, 6], "Persons": [9, 12, 12], "Cars": [3, 9, 1]}
    demand = FRAME[["id", "lon", "lat"]].assign(**codes, **counts).to_csv(index=False)
    assert study_of(draft(tmp_path, demand, STATIONS)).type_ids == ("men", "women")


def test_a_draft_finds_long_form_and_a_list_without_headings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        f"B{k % 2},W{k},{age},{3 * k + 5 + n},{k + 2},{2 * k + 3 + n}"
        for n, age in enumerate(["0~4y", "5~9y", "10~14y"])
        for k in range(4)
    ]
    demand = "\n".join(["borough,quarter,age_band,total,male,female", *rows])
    table = "area,station,minutes\n" + "".join(f"W{k},{i},5\n" for k in range(4) for i in (1, 2))
    study = study_of(draft(tmp_path, demand, "1,North ward,3,90\n2,South ward,3,40\n", table))
    assert study.area_ids == ("W0", "W1", "W2", "W3") and study.station_ids == ("1", "2")
    assert study.problem.demand.sum(0).tolist() == [38, 42, 46]
    assert study.problem.capacity[:, 0].tolist() == [90, 40]


def test_a_draft_guesses_among_sheets(tmp_path, monkeypatch):
    from stjax.cli import main

    monkeypatch.chdir(tmp_path)
    with pd.ExcelWriter("d.xlsx") as book:
        for year in ("2026", "2027"):
            FRAME.to_excel(book, sheet_name=year, index=False)
    (tmp_path / "s.csv").write_text(STATIONS)
    assert main(["init", "--from", "d.xlsx", "s.csv"]) == 0
    assert "GUESSED: the first of '2026', '2027'" in (tmp_path / "config.toml").read_text("utf-8")
    assert_reads_as_clean(study_of(tmp_path / "config.toml"))


def test_ctrl_c_while_the_command_starts_is_no_traceback():
    script = """
import sys
class Interrupt:
    def find_spec(self, name, *_):
        if name == "cyclopts":
            raise KeyboardInterrupt
sys.meta_path.insert(0, Interrupt())
from stjax.cli import main
sys.exit(main())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "Interrupted.\n")
