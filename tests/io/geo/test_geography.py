"""Ground distances, misplaced rows, and shapes spread on a grid."""

import jax
import numpy as np
import pyproj
import pytest
import shapely

from stjax.io.geo import geography
from stjax.study.inputs.costs import Arc
from tests.io.small_study import (
    AREA_LONLAT,
    DEMAND,
    MASS,
    STATION_LONLAT,
    STATIONS,
    load,
    notes,
    refusal,
)

GEOD = pyproj.Geod(ellps="WGS84")


def geodesic_km(points, stations):
    return np.array([[GEOD.inv(*p, *s)[2] / 1000 for s in stations] for p in points])


def tables(points, stations, header="lon,lat"):
    return {
        "demand_csv": f"id,{header},older,younger\n"
        + "".join(f"a{k},{x:.9f},{y:.9f},1,1\n" for k, (x, y) in enumerate(points)),
        "stations_csv": f"id,{header},capacity\n"
        + "".join(f"s{k},{x:.9f},{y:.9f},1\n" for k, (x, y) in enumerate(stations)),
    }


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:32617", "EPSG:2262", "EPSG:3347"])
def test_every_coordinate_system_gives_ground_distances(tmp_path, crs):
    convert = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    projected = (np.column_stack(convert(*places.T)) for places in (AREA_LONLAT, STATION_LONLAT))
    study = load(tmp_path, f"demand.crs={crs}", f"stations.crs={crs}", **tables(*projected, "x,y"))
    expected = geodesic_km(AREA_LONLAT, STATION_LONLAT)
    np.testing.assert_allclose(study.problem.spatial_rows(slice(None)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("points", "stations"),
    [
        ([(-123.1, 49.3), (-52.7, 47.6), (-68.5, 63.7)], [(-79.4, 43.7), (-114.4, 62.5)]),
        ([(-70.3, -18.5), (-70.9, -53.2), (-70.7, -33.4)], [(-70.4, -23.6), (-73.0, -41.5)]),
        ([(179.9, -16.8), (-179.9, -16.9), (179.5, -16.5)], [(-179.8, -16.7), (179.8, -16.6)]),
        ([(15.0, 78.0), (18.0, 78.9), (11.9, 78.9)], [(15.6, 78.2), (16.3, 78.7)]),
        ([(8.1, 50.0), (11.9, 50.0), (10.0, 51.0)], [(8.2, 50.3), (11.8, 50.4)]),
    ],
    ids=["Canada", "Chile", "date line", "Arctic", "widest flat map"],
)
def test_distances_hold_over_large_and_awkward_regions(tmp_path, points, stations):
    scaled = ("spatial_cost.scale=3", "spatial_cost.power=2")
    cost = load(tmp_path, *scaled, **tables(points, stations)).problem.spatial_rows(slice(None))
    np.testing.assert_allclose(
        np.sqrt(np.asarray(cost) / 3), geodesic_km(points, stations), rtol=2e-4
    )


def test_an_arc_of_no_length_has_finite_derivatives():
    place = np.array([1.0, 2.0, 3.0])
    arc = Arc(np.array(1.0), np.array(1.0))
    assert np.isfinite(jax.jit(jax.hessian(lambda p: arc(p, place)))(place)).all()


def test_a_plane_is_taken_as_it_is(tmp_path):
    files = tables([(0, 0), (3, 4), (6, 8)], [(0, 0), (3, 0)], "x,y")
    assert "Set demand.crs" in refusal(tmp_path, **files)
    study = load(tmp_path, "demand.crs=plane", "stations.crs=plane", **files)
    np.testing.assert_allclose(study.problem.spatial_rows(slice(2)), [[0, 3], [5, 4]])
    assert study.point_lonlat is None
    assert "both be 'plane'" in refusal(
        tmp_path, "demand.crs=plane", demand_csv=files["demand_csv"]
    )


@pytest.mark.parametrize(
    ("files", "place"),
    [
        ({"stations_csv": STATIONS.replace("-79.32,43.68", "43.68,-79.32")}, "stations.csv, row 3"),
        ({"demand_csv": DEMAND.replace("-79.385,43.702", "43.702,-79.385")}, "demand.csv, row 3"),
        ({"stations_csv": STATIONS.replace("lon,lat", "lat,lon")}, "stations.csv, row 2"),
        ({"demand_csv": DEMAND.replace("lon,lat", "lat,lon")}, "in demand.csv"),
        (tables(AREA_LONLAT[:, ::-1], STATION_LONLAT[:, ::-1]), "Antarctica"),
        (tables([(35.7, 139.7)] * 3, [(139.7, 35.7)] * 2), "demand.csv, row 2, column 'lat'"),
        (tables([(13.4, 52.5)] * 3, [(13.3, 52.4), (52.5, 13.5)]), "stations.csv, row 3"),
    ],
)
def test_swapped_coordinates_are_named(tmp_path, files, place):
    message = refusal(tmp_path, **files)
    assert place in message and "swapped" in message


@pytest.mark.parametrize("position", ["79.32,43.68", "0,0", "-78.0,43.68"])
def test_a_far_station_is_named(tmp_path, position):
    study = load(tmp_path, stations_csv=STATIONS.replace("-79.32,43.68", position))
    assert "stations.csv, row 3: station 'East' (id 02) is far from all demand" in notes(study)


def test_a_far_area_is_named(tmp_path):
    study = load(tmp_path, demand_csv=DEMAND.replace("-79.301", "-75.301"))
    assert "demand.csv, row 4: area 'Rivière' is far" in notes(study)


def test_coordinates_that_contradict_their_system_are_refused(tmp_path):
    assert "look like degrees" in refusal(tmp_path, "demand.crs=EPSG:3857")
    assert "not a known coordinate system" in refusal(tmp_path, "demand.crs=EPSG:0")
    assert "degrees are not a plane" in refusal(tmp_path, "demand.crs=plane")
    assert "x and y are swapped" in refusal(tmp_path, "demand.x=lat", "demand.y=lon")
    metres = DEMAND.replace("-79.412,43.651", "628000,4834000")
    assert "set demand.crs" in refusal(tmp_path, demand_csv=metres)
    assert "has no coordinates" in refusal(tmp_path, demand_csv=DEMAND.replace("lon,lat", "a,b"))


@pytest.mark.parametrize("seed", range(4))
def test_spreading_keeps_mass_centroid_and_evenness(seed):
    rng = np.random.default_rng(seed)
    blob = shapely.MultiPoint(rng.normal(0, 3, (12, 2))).convex_hull
    islet = shapely.box(40, 40, 40.01, 40.02)
    shapes = np.array([blob.difference(shapely.Point(0, 0).buffer(1)).union(islet), islet])
    spacing = rng.uniform(0.1, 0.5)
    points, area, share = geography.spread(shapes, spacing)
    for k, shape in enumerate(shapes):
        own = area == k
        assert share[own].sum() == pytest.approx(1, abs=1e-14)
        np.testing.assert_allclose(share[own] @ points[own], shape.centroid.coords[0], atol=1e-8)
        corner = np.floor(points[own] / spacing).T * spacing
        inside = shapely.intersection(shape, shapely.box(*corner, *corner + spacing))
        np.testing.assert_allclose(share[own], shapely.area(inside) / shape.area, atol=1e-9)


def test_a_line_is_cut_into_equal_steps():
    points, _, share = geography.spread(np.array([shapely.LineString([(0, 0), (1, 0)])]), 0.25)
    np.testing.assert_allclose(points, [[0.125, 0], [0.375, 0], [0.625, 0], [0.875, 0]])
    np.testing.assert_allclose(share, 0.25)


def outlines(boxes):
    return "id,wkt\n" + "".join(f'{key},"{shape.wkt}"\n' for key, shape in boxes.items())


BOXES = {
    k: shapely.Point(c).buffer(0.01, cap_style="square")
    for k, c in zip((7, 12, 103), AREA_LONLAT, strict=True)
}
SHAPES = ("demand.shapes.file=s.csv", "demand.shapes.crs=EPSG:4326")


def test_polygons_joined_by_id_keep_each_area_s_demand(tmp_path):
    unused = {999: shapely.box(-79.5, 43.6, -79.49, 43.61)}
    study = load(tmp_path, *SHAPES, s_csv=outlines(unused | dict(reversed(BOXES.items()))))
    by_area = [np.asarray(study.problem.demand)[study.area_of_point == k].sum(0) for k in range(3)]
    np.testing.assert_allclose(by_area, MASS, rtol=1e-12)
    true_km2 = [abs(GEOD.geometry_area_perimeter(box)[0]) / 1e6 for box in BOXES.values()]
    np.testing.assert_allclose(shapely.area(study.area_shapes), true_km2, rtol=1e-5)
    assert shapely.contains_xy(BOXES[12], *study.point_lonlat[study.area_of_point == 1].T).all()
    assert 9000 < study.problem.shape.points < 12000
    assert "left out 1 shapes" in notes(study)
    assert "over the limit of 10,000,000" in refusal(tmp_path, *SHAPES, "demand.spacing=1e-4")
    assert "there is no area '012'" in refusal(tmp_path, *SHAPES, s_csv=outlines({7: BOXES[7]}))


def test_a_crossed_outline_is_repaired(tmp_path):
    corners = np.array(BOXES[7].exterior.coords)
    bow_tie = BOXES | {7: shapely.Polygon(corners[[0, 2, 1, 3]])}
    study = load(tmp_path, *SHAPES, "demand.spacing=1", s_csv=outlines(bow_tie))
    assert "s.csv, row 2: repaired" in notes(study)
    assert study.area_shapes[0].area == pytest.approx(study.area_shapes[1].area / 2, rel=2e-3)


def test_a_polygon_across_the_date_line_stays_small(tmp_path):
    box = shapely.Polygon([(179.9, -17), (-179.9, -17), (-179.9, -16.9), (179.9, -16.9)])
    files = tables([], [(179.95, -16.95), (-179.95, -16.95)])
    files["demand_csv"] = f'id,wkt,older,younger\na,"{box.wkt}",1,1\n'
    study = load(tmp_path, "demand.crs=4326", "demand.spacing=5", **files)
    true_km2 = abs(GEOD.geometry_area_perimeter(box)[0]) / 1e6
    assert study.area_shapes[0].area == pytest.approx(true_km2, rel=1e-4)
