import numpy as np
import pytest
from scipy.optimize import linprog

from stjax.analysis.transshipment import Arcs, balance


def network(seed, nodes=14):
    rng = np.random.default_rng(seed)
    tail, head = np.nonzero(np.triu(rng.random((nodes, nodes)) < 0.5, 1))
    flip = rng.random(len(tail)) < 0.3
    tail, head = np.where(flip, head, tail), np.where(flip, tail, head)
    limit = rng.integers(1, 9, len(tail))
    cost = rng.uniform(0, 5, len(tail)) * (rng.random(len(tail)) < 0.7)
    incidence = np.eye(nodes, dtype=int)[:, tail] - np.eye(nodes, dtype=int)[:, head]
    start = np.where(cost == 0, rng.integers(0, limit + 1), 0)
    arcs = Arcs(tail, head, cost, limit, start, start, rng.random(len(tail)) < 0.5)
    return arcs, incidence, incidence @ rng.integers(0, limit + 1)


@pytest.mark.parametrize("seed", range(25))
def test_flow_is_as_cheap_as_the_linear_programs(seed):
    arcs, incidence, supply = network(seed)
    flow = balance(arcs, supply)
    best = linprog(arcs.cost, A_eq=incidence, b_eq=supply, bounds=np.c_[0 * flow, arcs.limit])
    np.testing.assert_array_equal(incidence @ flow, supply)
    assert ((flow >= 0) & (flow <= arcs.limit)).all()
    assert arcs.cost @ flow == pytest.approx(best.fun, rel=1e-6, abs=1e-9)


def one_arc(limit):
    return Arcs(*(np.array([value]) for value in (0, 1, 1.0, limit, 0, 0.0, True)))


def test_flows_beyond_32_bits():
    assert balance(one_arc(10**10), np.array([5 * 10**9, -5 * 10**9])) == 5 * 10**9


def test_a_supply_that_cannot_be_met_is_refused():
    with pytest.raises(ValueError, match="meets the supply"):
        balance(one_arc(2), np.array([3, -3]))
