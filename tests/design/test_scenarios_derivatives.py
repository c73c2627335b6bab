"""Derivatives of an allocation over scenarios, against finite differences."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from tests.awkward import RULES, with_rules
from tests.design.extensive_form import extensive_form, uncertain
from tests.oracles import random_problem

pytestmark = pytest.mark.stress  # each of these compiles a program of its own


def case(seed, count=3, matrix=True):
    problem, terms = uncertain(random_problem(seed, "scarce", matrix=matrix), seed, count)
    return problem, terms | {"upper": np.broadcast_to(terms["upper"], 4)}


def with_weights(terms, weights):
    return terms | {"scenarios": dataclasses.replace(terms["scenarios"], weights=weights)}


def expected_welfare(problem, terms):
    design = stjax.allocate(problem, **terms, tolerance=1e-9)
    return design.expected_welfare, design


gradient = jax.jit(jax.grad(expected_welfare, (0, 1), has_aux=True))


def assert_differences_of_the_lp(inputs):
    found, design = gradient(*inputs)
    assert_allclose(found[1]["budget"], design.budget_value, rtol=1e-12)
    (leaves, structure), rng = jax.tree.flatten(inputs), np.random.default_rng(0)
    for k, slope in enumerate(jax.tree.leaves(found)):
        change = rng.normal(size=slope.shape) * (leaves[k] != 0) * np.isfinite(leaves[k])
        ends = []
        for step in 1e-5, -1e-5:
            moved = [*leaves[:k], leaves[k] + step * change, *leaves[k + 1 :]]
            problem, terms = jax.tree.unflatten(structure, moved)
            ends.append(extensive_form(problem, **terms))
        assert_allclose(np.sum(slope * change), (ends[0] - ends[1]) / 2e-5, 1e-4, 1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_gradients_in_every_input_are_differences_of_the_extensive_form(seed):
    assert_differences_of_the_lp(case(seed))


def test_a_weight_of_zero_has_the_derivative_of_its_first_rise():
    problem, terms = case(0)
    found, _ = gradient(problem, with_weights(terms, [0.5, 0.0, 0.5]))
    low, high = (extensive_form(problem, **with_weights(terms, [0.5, w, 0.5])) for w in (0, 1e-6))
    assert_allclose(found[1]["scenarios"].weights[1], (high - low) / 1e-6, rtol=1e-4)


@pytest.mark.parametrize("name", ["weights", "demand", "capacity"])
def test_a_bad_traced_input_gives_its_status_and_no_number(name):
    problem, terms = case(0)
    terms = with_weights(terms, [1, 0, 1])
    leaf = getattr(terms["scenarios"], name)
    bad = -leaf if name == "weights" else leaf.at[1].set(-1)  # where it has no weight
    found, design = gradient(*jax.tree.map(lambda x: bad if x is leaf else x, (problem, terms)))
    assert design.status == stjax.Status.INVALID_INPUT
    assert np.isnan(design.expected_welfare) and np.isnan(found[1]["budget"])


def test_gradients_with_rules_and_coordinates():
    problem, terms = case(1, matrix=False)
    assert_differences_of_the_lp((with_rules(problem, 1, RULES), terms))


@pytest.mark.parametrize(
    "read", [lambda d: d.scale[0], lambda d: d.solution.welfare[0], lambda d: d.scenario(1).served]
)
def test_what_has_no_derivative_without_smoothing_is_refused(read):
    problem, terms = case(0)
    with pytest.raises(ValueError, match="needs smoothing"):
        jax.grad(lambda b: read(stjax.allocate(problem, **terms | {"budget": b})))(3.0)


def test_the_weights_alone_have_a_first_derivative_and_no_second():
    problem, terms = case(0)

    def welfare(weights):
        return expected_welfare(problem, with_weights(terms, weights))

    slopes, design = jax.grad(welfare, has_aux=True)(np.ones(3))
    assert_allclose(slopes, (design.solution.welfare - design.expected_welfare) / 3, rtol=1e-9)
    with pytest.raises(ValueError, match="needs smoothing"):
        jax.hessian(welfare, has_aux=True)(np.ones(3))


def test_budgets_can_be_mapped_over():
    (problem, terms), budgets = case(0), np.array([1.0, 3.0])
    designs = jax.vmap(lambda b: stjax.allocate(problem, **terms | {"budget": b}))(budgets)
    expected = [extensive_form(problem, **terms | {"budget": b}) for b in budgets]
    assert_allclose(designs.expected_welfare, expected, rtol=1e-6)
    assert_allclose(designs.scenario(2).welfare, designs.solution.welfare[:, 2])


def test_with_smoothing_every_result_has_the_derivatives_of_its_numbers():
    problem, terms = case(1)
    futures, turn = terms["scenarios"], np.random.default_rng(0).random((3, 24, 3))

    def results(steps, weights):
        budget, unit_cost, reward, weight, demand, capacity = steps
        moved = stjax.Scenarios(
            futures.demand + demand * turn,
            futures.capacity * (1 + capacity * turn[:, :4, :1]),
            weights + weight * np.array([0.0, 1.0, 0.3]),
        )
        changes = {
            "budget": terms["budget"] + budget,
            "unit_cost": terms["unit_cost"] + unit_cost * np.arange(4),
            "scenarios": moved,
        }
        changed = problem.replace(reward=problem.reward + reward)
        design = stjax.allocate(changed, **terms | changes, smoothing=0.3, tolerance=1e-13)
        plans = design.solution
        return design.scale, design.budget_value, design.expected_welfare, plans.prices, plans.flow

    both = jax.jit(lambda x, change, w: jax.jvp(lambda x: results(x, w), (x,), (change,)))
    for weights in np.array([[0.2, 0.3, 0.5], [0.5, 0.0, 0.5]]):
        for change in np.eye(6):
            # A one-sided difference of second order, since a weight of zero can only rise.
            (here, slopes), (near, _), (far, _) = (
                both(step * change, change, weights) for step in (0, 3e-5, 6e-5)
            )
            for slope, a, b, c in zip(slopes, here, near, far, strict=True):
                assert_allclose(slope, (4 * b - 3 * a - c) / 6e-5, rtol=1e-4, atol=1e-4)

    weights, zero = np.array([0.2, 0.3, 0.5]), np.zeros(6)
    backward = jax.jit(jax.grad(lambda x: results(x, weights)[2]))(zero)
    assert_allclose(backward, [both(zero, change, weights)[1][2] for change in np.eye(6)], 1e-8)
