import pyproj
import pytest
import shapely

from stjax.study.results.service_areas import on_globe


@pytest.mark.parametrize(("centre", "parts"), [(179.95, 2), (-179.95, 2), (180, 2), (10, 1)])
def test_a_region_is_cut_at_the_date_line(centre, parts):
    local = f"+proj=laea +lon_0={centre} +lat_0=-17 +datum=WGS84 +units=km +type=crs"
    to_globe = pyproj.Transformer.from_crs(local, 4326, always_xy=True)
    region = on_globe(shapely.box(-20, -10, 20, 10), to_globe)
    pieces = shapely.get_parts(shapely.orient_polygons(region))
    assert len(pieces) == parts and shapely.box(-180, -90, 180, 90).covers(region)
    assert all(piece.bounds[2] - piece.bounds[0] < 0.5 for piece in pieces)
    km2 = sum(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(p)[0] for p in pieces) / 1e6
    assert km2 == pytest.approx(800, rel=1e-3)
