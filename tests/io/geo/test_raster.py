"""Population rasters."""

import sys

import numpy as np
import pyproj
import pytest
import rasterio
import shapely

from stjax.io.geo import raster
from tests.io.small_study import load, notes, refusal

ALONE = ("demand=", "types.younger=", "types.older.raster=p.tif")
WEST, NORTH, CELL = 625_000, 4_840_000, 100  # in UTM zone 17
TO_DEGREES = pyproj.Transformer.from_crs(32617, 4326, always_xy=True).transform
PEOPLE = np.random.default_rng(0).poisson(2.0, (23, 31)).astype("float32")


def write_raster(path, *bands, names=None, **options):
    placed = {"crs": "EPSG:32617", "transform": rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)}
    height, width = bands[0].shape
    shape = {"height": height, "width": width, "count": len(bands), "dtype": bands[0].dtype}
    with rasterio.open(path, "w", driver="GTiff", **shape, **placed | options) as file:
        file.write(np.array(bands))
        if names:
            file.descriptions = names


def centre(counts):
    rows, columns = (np.average(axis + 0.5, weights=counts) for axis in np.indices(counts.shape))
    return TO_DEGREES(WEST + CELL * columns, NORTH - CELL * rows)


@pytest.mark.parametrize(("spacing", "areas"), [(0.1, (PEOPLE > 0).sum()), (0.5, 35), (1e9, 1)])
def test_coarsening_keeps_everyone_and_their_centre(tmp_path, monkeypatch, spacing, areas):
    monkeypatch.setattr(raster, "_CELLS_AT_ONCE", 100)  # so that blocks span several strips
    write_raster(tmp_path / "p.tif", PEOPLE)
    study = load(tmp_path, *ALONE, f"demand.spacing={spacing}")
    demand = np.asarray(study.problem.demand)[:, 0]
    assert demand.sum() == PEOPLE.sum() and len(demand) == areas and "p.tif" in study.inputs
    found = np.average(study.point_lonlat, axis=0, weights=demand)
    np.testing.assert_allclose(found, centre(PEOPLE), atol=2e-6)


@pytest.mark.parametrize("mark", [-99999.0, 255.0, np.nan])
def test_cells_without_data_hold_nobody(tmp_path, mark):
    write_raster(tmp_path / "p.tif", np.where(PEOPLE == 1, mark, PEOPLE), nodata=mark)
    assert load(tmp_path, *ALONE).problem.demand.sum() == PEOPLE[PEOPLE > 1].sum()


def test_a_band_s_scale_and_offset_are_applied(tmp_path):
    write_raster(tmp_path / "p.tif", PEOPLE, nodata=0)
    with rasterio.open(tmp_path / "p.tif", "r+") as file:
        file.scales, file.offsets = [0.5], [1]
    assert load(tmp_path, *ALONE).problem.demand.sum() == (PEOPLE[PEOPLE > 0] / 2 + 1).sum()


def test_an_undeclared_mark_is_refused_until_the_config_lists_it(tmp_path):
    write_raster(tmp_path / "p.tif", np.where(PEOPLE == 0, -200, PEOPLE))
    assert "-200 is not a count" in refusal(tmp_path, *ALONE)
    assert load(tmp_path, *ALONE, "demand.zero=[-200]").problem.demand.sum() == PEOPLE.sum()


def test_bands_and_files_add_up(tmp_path):
    write_raster(tmp_path / "p.tif", PEOPLE, 2 * PEOPLE, 4 * PEOPLE, names=("f", "m", "child"))
    assert "types.older.column" in refusal(tmp_path, *ALONE)
    degrees = {"crs": "EPSG:4326", "transform": rasterio.Affine(1e-3, 0, -79.4, 0, -1e-3, 43.7)}
    write_raster(tmp_path / "q.tif", PEOPLE[:5], **degrees)
    write_raster(tmp_path / "r.tif", PEOPLE)
    keys = ("demand=", "types.older.raster=p.tif", "types.older.column=['f', 2]")
    study = load(tmp_path, *keys, "types.younger.raster=['q.tif', 'r.tif']")
    expected = [3 * PEOPLE.sum(), PEOPLE.sum() + PEOPLE[:5].sum()]
    np.testing.assert_array_equal(study.problem.demand.sum(axis=0), expected)
    assert len(set(study.area_ids)) == (PEOPLE > 0).sum() + (PEOPLE[:5] > 0).sum()


def test_polygons_take_the_cells_whose_centres_they_hold(tmp_path):
    write_raster(tmp_path / "p.tif", PEOPLE)
    boxes = [
        shapely.box(WEST + a, NORTH - 2000, WEST + b, NORTH) for a, b in ((0, 300), (300, 2500))
    ]
    table = "id,younger,wkt\n" + "".join(f'a{k},7,"{box}"\n' for k, box in enumerate(boxes))
    keys = ("types.older.raster=p.tif", "demand.crs=32617", "demand.spacing=0.5")
    study = load(tmp_path, *keys, demand_csv=table)
    found = [np.bincount(study.area_of_point, column) for column in study.problem.demand.T]
    np.testing.assert_allclose(found, [[PEOPLE[:20, :3].sum(), PEOPLE[:20, 3:25].sum()], [7, 7]])
    assert f"left out {PEOPLE.sum() - PEOPLE[:20, :25].sum():g} of" in notes(study)


@pytest.mark.parametrize("crs", ["EPSG:32617", None])
def test_points_take_their_nearest_cells(tmp_path, crs):
    write_raster(tmp_path / "p.tif", PEOPLE, crs=crs)
    table = f"id,x,y,younger\na,{WEST},{NORTH},1\nb,{WEST + 2000},{NORTH},1\n"
    study = load(tmp_path, "types.older.raster=p.tif", "demand.crs=32617", demand_csv=table)
    assert study.problem.demand[:, 0].tolist() == [PEOPLE[:, :10].sum(), PEOPLE[:, 10:].sum()]


def test_faulty_rasters_are_refused_with_the_way_out(tmp_path, monkeypatch):
    path = tmp_path / "p.tif"
    write_raster(path, PEOPLE, crs=None)
    assert "Set demand.crs" in refusal(tmp_path, *ALONE)
    assert load(tmp_path, *ALONE, "demand.crs=32617").problem.demand.sum() == PEOPLE.sum()
    assert "types.NAME.raster" in refusal(tmp_path, "demand.file=p.tif")
    assert "demand.file" in refusal(tmp_path, *ALONE, "spatial_cost.table.file=t.csv")
    write_raster(path, 0 * PEOPLE)
    assert "no cell has a count" in refusal(tmp_path, *ALONE)
    path.write_bytes(path.read_bytes()[:1500])
    assert "damaged" in refusal(tmp_path, *ALONE)
    assert "not a GeoTIFF" in refusal(tmp_path, *ALONE, p_tif="<VRTDataset/>")
    write_raster(path, PEOPLE)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "stjax[raster]" in refusal(tmp_path, *ALONE)
