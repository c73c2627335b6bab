"""Screening against brute force: it may keep a station too many, but never drop one."""

import jax
import numpy as np
import pytest

import stjax
from stjax.kernels import bounds
from stjax.model.travel import Travel

TILES, STATIONS, TYPES, SIZE = 300, 40, 3, 16
CEILING = 100.0


def city(seed, shape):
    """Small tiles of a 10 by 10 square: places, costs (tiles, stations, size), and worths."""
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(0, 0.3, (TILES, 2, SIZE))
    if shape == "line":
        offsets[:, 1] = offsets[:, 0]
    if shape == "point":
        offsets *= 0
    places = rng.uniform(0, 10, (TILES, 2, 1)) + offsets
    sites = rng.uniform(0, 10, (1, STATIONS, 2, 1))
    costs = np.linalg.norm(places[:, None] - sites, axis=2)
    if shape == "noisy":
        costs *= rng.uniform(1, 1.02, costs.shape)
    if shape == "forbidden":
        costs[rng.random(costs.shape) < 0.03] = np.inf
        costs[rng.random(costs.shape) < 0.03] = 1e30
    # Everyone is served in the first type, and few in the last.
    worth = rng.normal([20, 1.5, 0], 0.5, (STATIONS, TYPES))
    worth[::7, 0] = -np.inf
    return places, costs, worth


@jax.jit
def screened(places, costs, worth, margin):
    fitted = jax.vmap(bounds.fit, (0, 0, None))(costs, places, CEILING)
    return bounds.screen(fitted, worth, margin, Travel())


def kept(*inputs):
    words, may_opt_out = map(np.asarray, screened(*inputs))
    bits = np.unpackbits(words.view(np.uint8), axis=-1, bitorder="little")
    return bits[..., :STATIONS] == 1, may_opt_out


@pytest.mark.core
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", ["square", "line", "point", "noisy", "forbidden"])
def test_whatever_comes_within_the_margin_is_kept(shape, dtype):
    for seed, margin in enumerate(map(dtype, [0, 1e-3, 0.1, 2])):
        places, costs, worth = (array.astype(dtype) for array in city(seed, shape))
        stations, may_opt_out = kept(places, costs, worth, margin)

        scores = worth.T[None, :, :, None] - costs[:, None]
        bar = scores.max(axis=2, initial=0) - margin
        assert np.all(stations >= (scores >= bar[:, :, None]).any(axis=-1))
        assert np.all(may_opt_out >= (bar <= 0).any(axis=-1))
        assert stations.mean() < 0.5 and 0 < may_opt_out.mean() < 1


@pytest.mark.parametrize("power", [0.5, 1.0, 2.0, 3.5])
def test_bounds_on_a_distance_hold_at_every_point(power):
    places = city(0, "square")[0]
    sites = np.r_[np.random.default_rng(1).uniform(0, 10, (STATIONS, 2)), places[0].T[:1]]
    found, least, most = jax.jit(bounds.of_distance)(
        stjax.Distance(sites, sites, power=power, scale=1.7), places
    )
    costs = 1.7 * np.linalg.norm(places[:, None] - sites[None, :, :, None], axis=2) ** power
    low, high = places.min(axis=-1, keepdims=True), places.max(axis=-1, keepdims=True)
    rest = costs - np.einsum("tds,tdp->tsp", found.tilt, (2 * places - low - high) / (high - low))
    slack = 1e-12 * costs.max(axis=-1)
    assert np.all((found.low - slack <= rest.min(-1)) & (rest.max(-1) <= found.high + slack))
    assert np.all((least - slack <= costs.min(-1)) & (costs.max(-1) <= most + slack))
    assert np.median((found.high - found.low) / (most - least)) < 0.1


def test_planes_rule_out_stations_that_flat_bounds_cannot():
    # Seen from afar, two stations side by side differ by nearly the same cost across a tile.
    places = np.random.default_rng(0).uniform(0, 1, (1, 2, SIZE))
    sites = np.array([[50, 20], [50.05, 20.02]])[None, :, :, None]
    costs = np.linalg.norm(places[:, None] - sites, axis=2)
    assert costs[0, 1].min() < costs[0, 0].max() - 0.5

    stations, may_opt_out = kept(places, costs, np.full((2, 1), 90.0), 0.0)
    assert np.flatnonzero(stations).tolist() == [0] and not may_opt_out.any()
