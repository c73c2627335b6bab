"""`Simplex` against HiGHS, under every rule, with bounds recomputed in NumPy."""

import jax
import numpy as np
import pytest

import stjax
from stjax import analysis
from stjax.io import Config, InputError, load_study, with_values
from tests.oracles import KINDS, arrays, dual_objective, primal_lp, random_problem, ruled_arrays

SHAPE = (24, 3, 9, 6)


def simplex(problem, **options):
    return stjax.solve(problem, solver=stjax.Simplex(), **options)


def listed(problem, count=2, seed=0):
    """Each point's nearest stations only, with the pairs in a random order."""
    cost = arrays(problem)[2]
    x, i = np.nonzero(cost.argsort(axis=1).argsort(axis=1) < count)
    order = np.random.default_rng(seed).permutation(len(x))
    pairs = x[order], i[order], cost[x, i][order].astype(problem.demand.dtype)
    return problem.replace(spatial_cost=stjax.SparseCost(*pairs, cost.shape))


def ruled(problem, seed):
    rng = np.random.default_rng(seed)
    by_station = rng.uniform(0.5, 2, (SHAPE[2], 1, 1)) * np.asarray(problem.temporal_cost)
    rules = {
        "travel_weight": rng.uniform(0, 2, 3),
        "travel_limit": rng.uniform(2, 6, 3),
        "duration": rng.uniform(0.5, 3, 3),
        "temporal_cost": np.where(rng.random((SHAPE[2], 3, 1)) < 0.3, np.inf, by_station),
    }
    return problem.replace(**{name: rule for name, rule in rules.items() if rng.random() < 0.6})


def assert_certified(problem):
    solution, best = simplex(problem), primal_lp(problem).welfare
    demand, capacity, paid, waiting, reward, duration = ruled_arrays(problem)
    where, when = np.asarray(solution.assignment()), np.asarray(solution.schedule)
    assert (where.sum(2) <= demand + 1e-12).all() and (duration @ when <= capacity + 1e-12).all()
    np.testing.assert_allclose(where.sum(0).T, when.sum(2), atol=1e-12)
    welfare = where.sum((0, 2)) @ reward - where[where > 0] @ paid[where > 0]
    welfare -= when[when > 0] @ waiting[when > 0]
    found = [welfare, dual_objective(problem, solution.eta), solution.welfare, solution.upper_bound]
    np.testing.assert_allclose(found, best, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_the_lp_under_every_rule(kind):
    problem = random_problem(1, kind, shape=SHAPE, matrix=kind in ("table", "forbidden"))
    for seed in range(2):
        assert_certified(ruled(listed(problem) if seed else problem, KINDS.index(kind) + seed))


@pytest.mark.stress
@pytest.mark.parametrize("seed", range(20))
def test_many_random_problems(seed):
    for k, kind in enumerate(KINDS * 5):
        problem = ruled(listed(random_problem(100 * seed + k, kind, shape=SHAPE, matrix=True)), k)
        assert_certified(
            problem.replace(reward=problem.full_service_reward()) if k % 2 else problem
        )


def test_edges():
    problem = listed(random_problem(2, "scarce", shape=SHAPE))
    for changes in (
        {"reward": -1.0},
        {"reward": 1e7},
        {"demand": 0 * problem.demand},
        {"capacity": 0 * problem.capacity},
        {"capacity": 1e30 * problem.capacity},
        {"temporal_cost": problem.temporal_cost - 50},
    ):
        solution = simplex(problem.replace(**changes))
        reference = stjax.solve(problem.replace(**changes))
        slack = 1e-9 + 1e-14 * reference.upper_bound
        assert reference.welfare - slack <= solution.welfare <= reference.upper_bound + slack
    single = simplex(listed(random_problem(2, "scarce", shape=SHAPE, dtype=np.float32)))
    assert single.eta.dtype == np.float32
    assert single.welfare == pytest.approx(primal_lp(problem).welfare, rel=1e-5)


def test_marginal_values_are_the_gains_from_a_little_more():
    problem = listed(random_problem(3, "closed", shape=SHAPE))
    problem = problem.replace(capacity=problem.capacity.at[4].set(0))
    solution, base, step = simplex(problem), primal_lp(problem).welfare, 1e-5
    marginal = stjax.sensitivities(solution)
    for slot in [(0, 0), (1, 3), (4, 0), (4, 5), *np.argwhere(problem.capacity == 0)[:3].tolist()]:
        more = primal_lp(problem.replace(capacity=problem.capacity.at[tuple(slot)].add(step)))
        assert marginal.capacity[tuple(slot)] == pytest.approx(
            (more.welfare - base) / step, abs=1e-3
        )
    for item in [(0, 0), (5, 2), *np.argwhere(problem.demand == 0)[:2].tolist()]:
        more = primal_lp(problem.replace(demand=problem.demand.at[tuple(item)].add(step)))
        assert solution.surplus()[tuple(item)] == pytest.approx(
            (more.welfare - base) / step, abs=1e-3
        )


def test_a_sweep_has_the_derivatives_of_newton():
    problem = listed(random_problem(4, "scarce", shape=SHAPE)).replace(duration=1.5)
    names = ("reward", "demand_scale", "capacity_scale", "spatial_cost_scale")
    values = {name: [1.1] for name in (*names, "temporal_cost_scale", "duration")} | {"reward": [9]}
    own, other = stjax.sweep(problem, values, solver=stjax.Simplex()), stjax.sweep(problem, values)
    for name in values:
        column = f"d_welfare/d_{name}"
        assert own[column] == pytest.approx(other[column], rel=2e-3), name


def test_the_analyses_read_its_plan():
    problem = listed(random_problem(5, "scarce", shape=SHAPE))
    problem = problem.replace(demand=20 * problem.demand, capacity=20 * problem.capacity)
    solution = simplex(problem)
    whole = problem.replace(demand=np.floor(problem.demand), capacity=np.floor(problem.capacity))
    assert analysis.whole_bookings(solution).welfare == pytest.approx(primal_lp(whole).welfare)
    assert analysis.check_laguerre(solution) and analysis.audit_prices(solution).envy < 1e-9
    where, cells = np.asarray(solution.assignment()), np.asarray(solution.cells())
    served = where.max(2) > problem.demand - where.sum(2)
    np.testing.assert_array_equal(cells, np.where(np.asarray(served), where.argmax(2), -1))
    np.testing.assert_array_equal(solution.assignment(slice(3, 7)), where[3:7])
    assert analysis.access(solution).table()["served"] == pytest.approx(where.sum((0, 2)))
    assert stjax.solve(problem, init=solution).welfare == pytest.approx(float(solution.welfare))


def test_it_compiles_nothing(caplog):
    problem = listed(random_problem(6, shape=(23, 3, 9, 5))).replace(duration=2.0)
    with jax.log_compiles():
        simplex(problem)
        assert not caplog.records
        jax.jit(lambda: 0)()
    assert caplog.records


def test_what_a_flow_network_cannot_state_is_refused():
    problem = random_problem(0)
    for call, cause in [
        (lambda: jax.jit(simplex)(problem), "under jit"),
        (
            lambda: jax.grad(lambda p: stjax.welfare(p, solver=stjax.Simplex()))(problem),
            "under jit",
        ),
        (lambda: simplex(problem, smoothing=0.1), "no smoothing"),
        (lambda: simplex(problem, mesh=jax.make_mesh((1,), ("x",))), "no mesh"),
        (lambda: stjax.allocate(problem, budget=1.0, solver=stjax.Simplex()), "given capacity"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def tied_study(seed):
    """Every trip costs 1 or 2 and capacity is short, so nearly every choice is a tie."""
    rng, shuffled = np.random.default_rng(0), np.random.default_rng(seed).permutation
    trips = [
        {"area": f"a{x}", "station": f"s{i}", "minutes": int(rng.integers(1, 3))}
        for x in range(24)
        for i in rng.choice(9, 2, replace=False)
    ]
    return Config(
        time={"periods": 2},
        demand={"rows": [{"id": f"a{x}", "people": 10} for x in shuffled(24)]},
        types={"people": {}},
        stations={"rows": [{"id": f"s{i}", "capacity": 8} for i in shuffled(9)]},
        spatial_cost={"table": {"rows": [trips[k] for k in shuffled(len(trips))]}},
    )


def test_a_config_takes_it_for_listed_pairs_and_its_ties_ignore_the_order_of_rows():
    one, other = (stjax.run(tied_study(seed)) for seed in (1, 2))
    newton = stjax.run(tied_study(1), {"solver.method": "newton"})
    assert [each.summary["method"] for each in (one, newton)] == ["simplex", "newton"]
    assert "does not spread ties" in repr(one) and "ties" not in repr(newton)
    assert one.summary.keys() == newton.summary.keys()
    assert one.summary["files"] == newton.summary["files"]
    assert one.summary["welfare"] == pytest.approx(newton.summary["welfare"], rel=1e-6)
    trips = (each.tables["catchments"].set_index(["area", "station"]) for each in (one, other))
    assert next(trips)["served"].to_dict() == next(trips)["served"].to_dict()


def test_a_config_keeps_newton_where_the_simplex_cannot_serve():
    for key in ("budget.total", "solver.smoothing", "siting.count"):
        assert "solver" not in load_study(with_values(tied_study(0), {key: 3})).settings
        with pytest.raises(InputError, match="The simplex solves one exact plan"):
            with_values(tied_study(0), {key: 3, "solver.method": "simplex"})
