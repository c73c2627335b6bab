"""Capacity bought before demand is known, against the extensive-form LP."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax.design import two_stage
from stjax.kernels.choice import TwoPart
from stjax.kernels.devices import Devices
from stjax.kernels.space import Resolution
from stjax.solvers.dual import Dual, Iterate
from tests.awkward import RULES, listed, with_rules
from tests.design.extensive_form import assert_optimal, extensive_form, uncertain
from tests.oracles import KINDS, primal_lp, random_problem


def case(seed, kind="sensitivities", *, count=5, dtype=np.float64):
    problem = random_problem(seed, kind, matrix=True, dtype=dtype)
    return uncertain(problem.replace(reward=np.broadcast_to(problem.reward, 3)), seed, count)


@pytest.mark.core
@pytest.mark.parametrize("kind", KINDS)
def test_the_scales_are_the_optimum_of_the_extensive_form(kind):
    for seed in range(4):
        problem, terms = case(seed, kind)
        assert_optimal(stjax.allocate(problem, **terms), problem, terms)


def test_a_newsvendor_buys_the_critical_fractile():
    """A station with uncertain demand competes for money with one whose every place earns 3."""
    demands = np.array([7.0, 1.0, 9.0, 3.0, 5.0])
    demand = np.zeros((5, 24, 3))
    demand[:, 0, 0], demand[:, 1, 0] = demands, 100.0
    capacity, cost = np.zeros((4, 6)), np.full((24, 4), np.inf)
    capacity[:2, 0], cost[0, 0], cost[1, 1] = 1, 0, 7
    problem = stjax.Problem(demand[0], capacity, cost, np.zeros((3, 6)), [10.0] * 3)
    design = stjax.allocate(problem, budget=20.0, scenarios=stjax.Scenarios(demand))
    # A place at the first is worth 10 times the chance that it is needed: 4 up to 7, and then 2.
    assert_allclose(design.scale, [7, 13, 0, 0], atol=1e-4)
    assert_allclose(design.solution.welfare, 10 * np.minimum(demands, 7) + 39, rtol=1e-5)
    assert_allclose(design.budget_value, 3, rtol=1e-5)


def test_one_scenario_repeated_gives_the_allocation_for_known_demand():
    for seed in range(3):
        problem, terms = case(seed, "scarce")
        del terms["scenarios"]
        known = stjax.allocate(problem, **terms, tolerance=1e-8)
        for weights in [1, 2, 3, 4, 5], [0, 0, 1, 0, 0]:
            same = stjax.Scenarios([problem.demand] * 5, weights=weights)
            design = stjax.allocate(problem, **terms, scenarios=same, tolerance=1e-8)
            assert_allclose(design.expected_welfare, known.expected_welfare, rtol=2e-8)
            assert_allclose(design.scale, known.scale, atol=1e-4)
            assert_allclose(design.budget_value, known.budget_value, rtol=1e-4)


@pytest.mark.parametrize(
    "weights", [[0, 1, 0, 2, 0], [1, 1e-3, 1e-6, 1e-12, 1e-200], [1e308, 1e308, 0, 1, 1e307]]
)
def test_every_scenario_is_planned_whatever_its_weight(weights):
    for seed in range(3):
        problem, terms = case(seed)
        terms["scenarios"] = dataclasses.replace(terms["scenarios"], weights=weights)
        assert_optimal(stjax.allocate(problem, **terms), problem, terms)


@pytest.mark.parametrize("name", ["demand", "capacity"])
@pytest.mark.parametrize("empty", [slice(1, 3), slice(None)])
def test_scenarios_may_be_empty(name, empty):
    problem, terms = case(1)
    masses = np.array(getattr(terms["scenarios"], name))
    masses[empty] = 0
    terms["scenarios"] = stjax.Scenarios(**{name: masses})
    design = stjax.allocate(problem, **terms)
    assert_optimal(design, problem, terms)
    assert not design.solution.served[empty].any()


@pytest.mark.parametrize(
    "changes",
    [
        {"budget": 0.0, "lower": 0.0},
        {"budget": 1e6},
        {"budget": 4.0, "unit_cost": 1.0, "lower": 1.0, "upper": 1.0},
    ],
)
def test_budgets_of_nothing_of_plenty_and_with_no_choice(changes):
    problem, terms = case(2)
    assert_optimal(stjax.allocate(problem, **terms | changes), problem, terms | changes)


@pytest.mark.stress
def test_warm_starts_save_steps_on_the_whole():
    saved = 0
    for seed in range(6):
        problem, terms = case(seed)
        cold = stjax.allocate(problem, **terms)
        warm = stjax.allocate(problem, **terms, init=cold.solution)
        assert_optimal(warm, problem, terms)
        saved += cold.steps - warm.steps
    assert saved > 0
    from_mean = stjax.allocate(problem, **terms, init=cold.solution.eta.mean(axis=0))
    assert_optimal(from_mean, problem, terms)


def test_a_solve_that_runs_out_of_steps_keeps_a_true_certificate():
    problem, terms = case(0)
    with pytest.raises(stjax.SolveError, match="ran out of steps") as error:
        stjax.allocate(problem, **terms, max_steps=4)
    design = error.value.solution
    assert design.status == stjax.Status.MAX_STEPS and design.gap > 1e-6
    assert design.expected_welfare < extensive_form(problem, **terms) < design.upper_bound


def test_the_solution_is_a_batch_of_ordinary_solutions():
    problem, terms = case(3)
    design = stjax.allocate(problem, **terms)
    assert isinstance(design, stjax.Allocation) and isinstance(design.solution, stjax.Solution)
    assert {len(leaf) for leaf in jax.tree.leaves(design.solution)} == {5}
    assert design.solution.problem.spatial_cost.strides[0] == 0  # one copy serves all scenarios
    mapped = jax.vmap(lambda solution: solution.assignment())(design.solution)
    assert_allclose(mapped[-1], design.scenario(-1).assignment(), atol=1e-12)
    with pytest.raises(ValueError, match=r"design\.scenario\(index\)"):
        design.solution.assignment()
    with pytest.raises(IndexError, match="no scenario 5"):
        design.scenario(5)


@pytest.mark.stress
def test_the_rules_and_listed_costs_apply():
    for seed in range(3):
        problem = listed(with_rules(random_problem(seed, matrix=True), seed, RULES), 2)
        problem, terms = uncertain(problem, seed, 3)
        assert_optimal(stjax.allocate(problem, **terms), problem, terms)


@pytest.mark.stress
@pytest.mark.parametrize("direct", [True, False])
def test_the_hessian_is_the_derivative_of_the_gradient_and_is_inverted(direct, monkeypatch):
    class Posed(Exception):
        pass

    def capture(inputs, *_):
        raise Posed(inputs)

    monkeypatch.setattr(two_stage.program, "find", capture)
    monkeypatch.setattr("stjax.solvers.hessian._DIRECT_LIMIT", 384 * direct)
    problem, terms = case(1)
    with pytest.raises(Posed) as posed:
        stjax.allocate(problem, **terms, smoothing=0.5)
    eta, vector = np.random.default_rng(0).uniform(1, 3, (2, 4, 15))

    @jax.jit
    def products(inputs):
        dual = Dual.of(inputs, Devices.of(), valued=False)

        def gradient(eta):
            at = Iterate(TwoPart.of(eta), inputs.smoothing, Resolution(0, True))
            local = dual.linearise(at, eta)
            return local.gradient, local.hessian

        _, change, hessian = jax.jvp(gradient, (eta,), (vector,), has_aux=True)
        right = hessian(vector) + 1e-3 * vector
        return (
            0.5 * change,
            hessian(vector),
            hessian.solve(right[None], 1e-3, rtol=1e-12, steps=500),
        )

    expected, found, (solved,) = products(posed.value.args[0])
    assert_allclose(found, expected, atol=1e-10)
    assert_allclose(solved, vector, rtol=1e-8)


def test_scenarios_average_a_problem_and_map_over_it():
    problem, terms = case(0)
    futures = terms["scenarios"]
    mean = futures.mean(problem)
    assert_allclose(mean.demand, np.average(futures.demand, 0, futures.weights))
    assert_allclose(mean.capacity, np.average(futures.capacity, 0, futures.weights))
    totals = futures.map(lambda each: each.demand.sum() + each.capacity.sum(), problem)
    assert_allclose(totals, futures.demand.sum((1, 2)) + futures.capacity.sum((1, 2)))


ONES = np.ones((2, 24, 3))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "need a demand or a capacity"),
        ({"demand": ONES[0]}, r"demand must have shape \(scenarios, points, types\)"),
        ({"demand": ONES[:0]}, "demand .* no empty axis"),
        ({"demand": -ONES}, r"demand\[0, 0, 0\] is -1"),
        ({"demand": [[[1]], [[1, 2]]]}, "demand must be a rectangular array"),
        ({"capacity": np.nan * ONES}, r"capacity\[0, 0, 0\] is nan"),
        ({"demand": ONES, "capacity": np.ones((3, 4, 6))}, "2 scenarios, but capacity has 3"),
        ({"demand": ONES[:, 1:]}, r"scenarios.demand .* \(2, 24, 3\) .* \(2, 23, 3\)"),
        ({"capacity": np.ones((2, 6, 4))}, r"scenarios.capacity .* \(2, 4, 6\)"),
        ({"demand": ONES, "weights": [1, 1, 1]}, "weights .* each of the 2 scenarios"),
        ({"demand": ONES, "weights": 1}, "weights .* each of the 2 scenarios"),
        ({"demand": ONES, "weights": [1, -1]}, r"weights\[1\] is -1"),
        ({"demand": ONES, "weights": [np.inf, 1]}, r"weights\[0\] is inf"),
        ({"demand": ONES, "weights": [0, 0]}, "weights are all zero"),
        ({"demand": ONES, "weights": ["a", "b"]}, "weights must hold real numbers"),
        ({"demand": np.broadcast_to(1.0, (10**12, 24, 3))}, "Use fewer scenarios"),
    ],
)
def test_bad_scenarios_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        stjax.allocate(random_problem(0), budget=2.0, scenarios=stjax.Scenarios(**given))


def test_other_mistakes_are_named():
    problem, terms = case(0)
    with pytest.raises(TypeError, match=r"must be a stjax\.Scenarios"):
        stjax.allocate(problem, budget=2.0, scenarios=ONES)
    with pytest.raises(ValueError, match="each of the 5 scenarios"):
        stjax.allocate(problem, **terms, init=np.zeros((2, 4, 3)))
    terms["scenarios"] = eqx.tree_at(
        lambda s: s.weights, terms["scenarios"], replace_fn=lambda w: -w
    )
    with pytest.raises(ValueError, match=r"weights\[0\] is -"):
        stjax.allocate(problem, **terms)


def test_too_many_scenarios_for_memory_are_refused_before_any_work():
    problem = random_problem(0, shape=(100_000, 10, 2, 1))
    outages = stjax.Scenarios(capacity=np.ones((10**6, 2, 1)))
    with pytest.raises(ValueError, match=r"1,000,000 scenarios .* which hold about \d"):
        stjax.allocate(problem, budget=1.0, scenarios=outages)


@pytest.mark.stress
def test_a_single_scenario_gives_the_allocation_for_known_demand():
    problem, terms = case(0, "scarce", count=1)
    alone = terms.pop("scenarios")
    assert_allclose(
        stjax.allocate(problem, **terms, scenarios=alone).expected_welfare,
        primal_lp(alone.mean(problem), **terms).welfare,
        rtol=1e-6,
    )
    known = stjax.allocate(alone.mean(problem), **terms, smoothing=0.1)
    design = stjax.allocate(problem, **terms, scenarios=alone, smoothing=0.1)
    assert_allclose(design.scale, known.scale, rtol=1e-8)
    assert_allclose(design.solution.schedule[0], known.solution.schedule, atol=1e-8)


@pytest.mark.stress
def test_float32():
    for seed in range(12):
        problem, terms = case(seed, KINDS[seed % len(KINDS)], dtype=np.float32)
        design = stjax.allocate(problem, **terms)
        assert design.scale.dtype == design.expected_welfare.dtype == np.float32
        assert_optimal(design, problem, terms, 1e-4)


@pytest.mark.stress
def test_progress_follows_the_choice_of_the_scales():
    (problem, terms), stages = case(0), []
    design = stjax.allocate(problem, **terms, progress=stages.append)
    assert_optimal(design, problem, terms)
    assert stages[-1].steps == design.steps


@pytest.mark.stress
def test_an_optax_optimiser_reaches_the_same_optimum():
    problem, terms = case(0, "low_reward")
    design = stjax.allocate(problem, **terms, solver=optax.lbfgs(), tolerance=1e-2)
    assert_optimal(design, problem, terms, 1e-2)
