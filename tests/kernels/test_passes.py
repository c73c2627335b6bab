"""The tiled pass against the dense one, and both against NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import stjax
from stjax.kernels import bitset, ordering, tiled
from stjax.kernels.choice import TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.kernels.exponential import exp
from stjax.kernels.space import PROBE_REACH, Resolution
from stjax.model.problem import demand_side_of
from tests.oracles import arrays, random_problem

SMALL = Devices(None, chunk_terms=2**11, slab_terms=2**12, dense_terms=2**14, batch_terms=1)
EXACT = Resolution(jnp.int32(0), jnp.asarray(True))


@eqx.filter_jit
def sums(demand_side, net_reward, smoothing, probe, tile):
    space = (
        tiled.prepare(demand_side, jnp.inf, SMALL, valued=True)[0]
        if tile
        else Dense(demand_side, SMALL)
    )
    assert isinstance(space, tiled.Tiled) == tile
    found = space.sums(TwoPart.of(net_reward), smoothing, net_reward + probe * smoothing, EXACT)
    return (
        (found.moments, found.curvature),
        found.probed,
        found.value,
        space.value(net_reward),
        space.surplus(net_reward, smoothing),
        space.cost_gradient(TwoPart.of(net_reward), smoothing, jnp.ones_like(net_reward)),
    )


@pytest.mark.core
@pytest.mark.parametrize("smoothing", [3.0, 0.1, 0.01, 1e-5])
def test_tiled_pass_gives_the_dense_sums(smoothing):
    for seed, kind in enumerate(["sensitivities", "closed"]):
        problem = random_problem(seed, kind, shape=(1003, 3, 45, 2))
        net_reward = np.random.default_rng(seed).normal([3, 0.7, 0], 0.3, (45, 3))
        net_reward[::5, 0] = -np.inf
        probe = PROBE_REACH * np.random.default_rng(seed).choice([-1.0, 1.0], (45, 3))
        inputs = demand_side_of(problem), jnp.asarray(net_reward), jnp.asarray(smoothing), probe
        fast, plain = sums(*inputs, True), sums(*inputs, False)
        for found, expected in zip(jax.tree.leaves(fast), jax.tree.leaves(plain), strict=True):
            assert_allclose(found, expected, rtol=1e-9, atol=1e-8)

        demand, _, spatial, _, _ = arrays(problem)
        scores = np.pad(net_reward.T[None] - spatial[:, None], ((0, 0), (0, 0), (0, 1)))
        mass = demand[..., None] * softmax(scores / smoothing, axis=-1)[..., :-1]
        assert_allclose(plain[0][0].flow, mass.sum(0).T, rtol=1e-8, atol=1e-9)
        assert_allclose(plain[3], np.sum(demand * scores.max(-1)), rtol=1e-13)
        scores[..., :-1] += smoothing * probe.T[None]
        assert_allclose(plain[1], np.sum(demand * scores.max(-1)), rtol=1e-13)


def test_an_inexact_pass_keeps_thousands_of_stations_that_all_trail_opting_out():
    """Each has a share under 0.1%, but together they serve most of the demand."""
    problem = random_problem(0, shape=(64, 1, 3000, 1))
    side, smoothing = demand_side_of(problem), jnp.asarray(1e4)  # so that costs hardly count
    net_reward = jnp.full((3000, 1), -7.5 * smoothing)

    @jax.jit
    def served(exact):
        space, resolution = tiled.prepare(side, jnp.inf, SMALL)[0], Resolution(0, exact)
        return space.sums(TwoPart.of(net_reward), smoothing, net_reward, resolution).moments.flow

    share = 1 - 1 / (1 + 3000 * np.exp(-7.5))
    for exact in (True, False):
        assert_allclose(served(exact).sum(), share * problem.demand.sum(), rtol=1e-2)


def test_the_exponential_is_numpys_and_vanishes_exactly():
    x = np.linspace(-40, 3, 10001)
    assert_allclose(jax.jit(exp)(x), np.exp(x), rtol=1e-14)
    assert_allclose(jax.vmap(jax.grad(exp))(x), np.exp(x), rtol=1e-14)
    assert_array_equal(exp(np.array([-np.inf, -1000.0, 0.0, np.nan])), [0, 0, 1, np.nan])


def test_more_than_two_billion_triples():
    points, types, stations = 2**19, 17, 256
    assert points * types * stations > 2**31
    line, sites = np.linspace(0, 1, points, dtype="f"), np.linspace(0, 1, stations, dtype="f")
    demand = np.broadcast_to(np.arange(1, types + 1, dtype="f"), (points, types))
    ones = jnp.ones((stations, types), "f")
    problem = stjax.Problem(demand, ones, stjax.Distance(line, sites), ones[:types], 1)

    @jax.jit
    def flow(demand_side):
        space, _ = tiled.prepare(demand_side, jnp.float32(jnp.inf), Devices.of(), coarsen=False)
        return space.sums(TwoPart.of(ones), jnp.float32(1e-6), ones, EXACT).moments.flow

    counts = np.bincount(np.rint(np.float64(line) * (stations - 1)).astype(int))
    assert_allclose(flow(demand_side_of(problem)), np.outer(counts, demand[0]), rtol=1e-3)


@pytest.mark.parametrize("members", [1, 32, 33, 300])
def test_bit_sets_list_their_members(members):
    rng = np.random.default_rng(members)
    chosen = rng.random((200, members)) < rng.random((200, 1))
    chosen[:, -1] = True
    rank = rng.integers(chosen.sum(1)).astype(np.uint32)

    @jax.jit
    def read(chosen):
        sets = bitset.pack(chosen)
        tallies, which = bitset.tally(sets), np.arange(200, dtype=np.uint32)
        return tallies[:, -1], *(
            bitset.nth(sets, tallies, which, k) for k in (rank, tallies[:, -1])
        )

    size, member, past_the_last = read(chosen)
    assert past_the_last.min() >= members
    assert_array_equal(size, chosen.sum(1))
    assert_array_equal(
        member, [np.flatnonzero(row)[k] for row, k in zip(chosen, rank, strict=True)]
    )


@pytest.mark.parametrize("matrix", [False, True])
def test_the_order_keeps_neighbours_together(matrix):
    problem = random_problem(0, shape=(4096, 1, 12, 1))
    points = np.asarray(problem.spatial_cost.points)
    cost = jnp.asarray(arrays(problem)[2]) if matrix else problem.spatial_cost
    places = jax.jit(ordering.locate)(cost, cost if matrix else points, jnp.inf)
    order = np.asarray(jax.jit(ordering.order)(places))
    assert_array_equal(np.sort(order), np.arange(4096))
    # The points are 0.16 apart; in random order, a step would be 5.
    assert np.linalg.norm(np.diff(points[order], axis=0), axis=1).mean() < 0.3
