"""Markers, names, colours and the scale bar, on seeded random maps."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from stjax.plot.landmarks import FONT, LEADING, Frame, Site, lay_out
from stjax.plot.style import station_colours


@pytest.mark.parametrize(
    ("count", "width"), [(1, 380), (21, 380), (60, 380), (60, 860), (200, 860)]
)
def test_markers_and_names_hide_nothing(count, width):
    rng = np.random.default_rng(count)
    xy = rng.normal(size=(count, 2)) * rng.choice([0.3, 5], (count, 1))
    xy[: count // 10] = xy[0]  # several at one address
    frame = Frame.around(xy)
    found = lay_out(frame, [Site(place, f"Clinic {k}") for k, place in enumerate(xy)], width)
    centres, radius = np.array([each.centre for each in found.markers]), found.markers[0].radius
    assert (pdist(centres) >= 2 * radius).all()
    assert ((centres >= radius) & (centres <= [width - radius, found.height - radius])).all()
    assert [each.number for each in found.markers if each.number] == [*range(1, count + 1)] * (
        count <= 60
    )

    boxes = []
    for each in (each for each in found.markers if each.lines):
        half = np.array([0.5 * FONT * len(each.lines[0]), LEADING]) / 2
        boxes.append((np.add(each.anchor, [each.side * half[0], 0]), half))
        assert (abs(centres - boxes[-1][0]) >= half + radius).any(axis=1).all()
    assert bool(boxes) == (count <= 60)
    for (one, half), (other, reach) in itertools.combinations(boxes, 2):
        assert (abs(one - other) >= half + reach).any()


def test_lone_markers_stay_put_and_the_bar_is_to_scale():
    xy = np.array([[0.0, 0.0], [30.0, 0.0], [0.0, 10.0]])
    found = lay_out(Frame.around(xy), [Site(place, "A") for place in xy], 800)
    origin, east, north = (np.array(each.centre) for each in found.markers)
    assert found.bar_text == "5 km"
    bar = found.bar[1] - found.bar[0]
    np.testing.assert_allclose(
        [east - origin, north - origin], [[6 * bar, 0], [0, -2 * bar]], atol=0.01
    )


@pytest.mark.parametrize("seed", range(4))
def test_service_areas_that_touch_differ_in_colour(seed):
    """Unequal prices move the areas far from their stations, and differently for each type."""
    rng = np.random.default_rng(seed)
    points, stations = np.indices((60, 60)).reshape(2, -1).T / 60, rng.random((40, 2))
    prices = 0.15 * rng.random((40, 1)) + 0.03 * rng.random((40, 2))
    cells = (cdist(points, stations)[..., None] + prices).argmin(axis=1)
    grid = cells.reshape(60, 60, 2)
    colour = np.array(station_colours(stations, points, cells))[grid]
    for one, other in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        assert ((grid[one] == grid[other]) == (colour[one] == colour[other])).all()
