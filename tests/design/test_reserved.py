"""Budgets with places that are already promised, against the extensive-form LP."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from tests.certificates import assert_feasible
from tests.design.extensive_form import assert_optimal, extensive_form, uncertain
from tests.oracles import KINDS, random_problem


def case(seed, kind="scarce"):
    """Reservations that take up to most of the money, with scenarios of demand alone."""
    problem = random_problem(seed, kind, matrix=True)
    problem, terms = uncertain(problem.replace(reward=np.broadcast_to(problem.reward, 3)), seed, 5)
    rng, capacity = np.random.default_rng(seed), np.asarray(problem.capacity)
    terms["scenarios"] = stjax.Scenarios(terms["scenarios"].demand)
    terms["reserved"] = capacity * rng.uniform(-0.4, 0.6, capacity.shape).clip(0)
    terms["reserved"][0] = 0.3 * capacity[0]  # a station that they fill in every period
    terms["upper"] = np.maximum(terms["upper"], 0.6) + np.zeros(len(capacity))
    terms["budget"] = 0.61 * terms["unit_cost"].sum() + rng.uniform(0, 3)
    return problem, terms


@pytest.mark.parametrize("kind", KINDS)
def test_the_scales_hold_the_reserved_places_and_are_optimal(kind):
    for seed in range(3):
        problem, terms = case(seed, kind)
        assert_optimal(stjax.allocate(problem, **terms), problem, terms)


@jax.jit
@jax.value_and_grad
def welfare(reserved, problem, terms):
    return stjax.allocate(problem, **terms, reserved=reserved, tolerance=1e-9).solution.welfare


def test_welfare_falls_with_reserved_places_as_in_the_lp():
    for seed in range(6):
        problem, terms = case(seed)
        del terms["scenarios"]
        reserved, known = terms.pop("reserved"), stjax.Scenarios(problem.demand[None])
        reserved[0] *= np.linspace(0.5, 1, 6)  # at a tie between periods, welfare has a kink
        change = reserved * np.random.default_rng(seed).normal(size=reserved.shape)
        value, slope = welfare(reserved, problem, terms)
        best, moved = (
            extensive_form(problem, **terms, scenarios=known, reserved=reserved + step * change)
            for step in (0, 1e-5)
        )
        assert_allclose(value, best, rtol=1e-8)
        assert_allclose(np.sum(slope * change), (moved - best) / 1e-5, rtol=1e-3, atol=1e-3)
    assert np.isnan(welfare(100 * reserved, problem, terms)[0])


@pytest.mark.stress
def test_the_plan_fits_into_what_is_left():
    for seed in range(40):
        problem, terms = case(seed, KINDS[seed % len(KINDS)])
        del terms["scenarios"]
        design = stjax.allocate(problem, **terms)
        assert_feasible(design.solution)
        whole = design.scale[:, None] * problem.capacity
        assert_allclose(design.solution.problem.capacity + terms["reserved"], whole, rtol=1e-14)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"reserved": [1.0, 0.0]}, r"reserved must have shape \(stations, periods\)"),
        ({"reserved": [[-1.0, 0.0]]}, r"reserved\[0, 0\] is -1"),
        ({"reserved": [[0.0, 1.0]]}, r"closed \(see index \[0, 1\]"),
        ({"reserved": [[4.0, 0.0]], "upper": 1.0}, "above the upper limit"),
        ({"reserved": [[8.0, 0.0]]}, "cannot pay for the reserved"),
        ({"reserved": [[1, 0]], "scenarios": stjax.Scenarios(capacity=[[[0, 0]]])}, "closed"),
    ],
)
def test_places_that_cannot_be_held_are_refused(terms, message):
    problem = stjax.Problem([[4.0]], [[2.0, 0.0]], [[1.0]], [[0.0, 0.0]], reward=5.0)
    with pytest.raises(ValueError, match=message):
        stjax.allocate(problem, budget=3.0, **terms)
