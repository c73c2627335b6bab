"""Inputs that break transport solvers, in both precisions."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stjax
from stjax import Status
from stjax.runtime import memory
from tests.certificates import assert_bounds, assert_certified
from tests.marks import long
from tests.oracles import arrays, primal_lp, random_problem

FIELDS = "demand", "capacity", "spatial_cost", "temporal_cost", "reward"
TOLERANCE = {np.float64: 1e-6, np.float32: 1e-4}


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    return request.param


def base(seed=0, kind="sensitivities", **options):
    problem = random_problem(seed, kind, matrix=True, **options)
    return dict(zip(FIELDS, arrays(problem), strict=True))


def make(fields, dtype, **changes):
    with np.errstate(over="ignore"):
        return stjax.Problem(**{k: np.asarray(v, dtype) for k, v in (fields | changes).items()})


def solve_like_the_lp(problem, reference=None, **options):
    solution = stjax.solve(problem, **options)
    tolerance = TOLERANCE[problem.demand.dtype.type]
    assert solution.welfare.dtype == problem.demand.dtype
    assert_certified(solution, tolerance)
    assert_allclose(solution.welfare, primal_lp(reference or problem).welfare, rtol=tolerance)
    return solution


def assert_readable(solution):
    names = "welfare upper_bound gap eta flow schedule prices served spatial_cost temporal_cost"
    values = [getattr(solution, name) for name in names.split()]
    values += [solution.assignment(), solution.surplus(), solution.cells(), solution.time_cells()]
    assert all(np.isfinite(value).all() for value in values)


@pytest.mark.parametrize("smoothing", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
def test_large_costs_with_little_smoothing(dtype, smoothing):
    fields = base()
    problem = make(fields, dtype, spatial_cost=fields["spatial_cost"] + 1000, reward=[1030] * 3)
    solution = stjax.solve(problem, smoothing=smoothing, throw=False)
    assert_readable(solution)
    if dtype == np.float64 or smoothing >= 1e-2:
        assert solution.converged
    if solution.converged:
        loss = (3 * smoothing + 0.011 * (dtype == np.float32)) * fields["demand"].sum()
        assert abs(solution.welfare - primal_lp(problem).welfare) <= loss
    else:
        assert solution.status == Status.STALLED


@pytest.mark.parametrize(
    ("options", "status"),
    [({"tolerance": 1e-20}, Status.STALLED), ({"max_steps": 1}, Status.MAX_STEPS)],
)
def test_failure_is_prompt_and_gives_the_true_gap(dtype, options, status):
    for seed in range(5):
        problem = make(base(seed), dtype)
        with pytest.raises(stjax.SolveError, match="The gap is") as error:
            stjax.solve(problem, **options)
        solution = error.value.solution
        assert solution.status == status and not solution.converged and solution.steps < 200
        assert_bounds(solution)
        assert stjax.solve(problem, throw=False, **options).gap == solution.gap


@pytest.mark.parametrize(
    ("name", "index"),
    [("demand", np.s_[3]), ("demand", np.s_[:, 1]), ("capacity", 2), ("capacity", np.s_[:, 0])],
    ids=["point", "type", "station", "period"],
)
def test_zero_mass_is_the_same_as_absence(dtype, name, index):
    fields = base()
    fields[name][index] = 0
    demand, capacity, spatial, temporal, reward = fields.values()
    x, j, i, t = demand.any(1), demand.any(0), capacity.any(1), capacity.any(0)
    without = stjax.Problem(
        demand[x][:, j], capacity[i][:, t], spatial[x][:, i], temporal[j][:, t], reward[j]
    )
    solution = solve_like_the_lp(make(fields, dtype), without)
    assert_readable(solution)
    expected = np.zeros(solution.schedule.shape)
    expected[np.ix_(i, j, t)] = primal_lp(without).plan.sum(0).transpose(1, 0, 2)
    # Two types at one point may swap stations at no cost, so only these sums are unique.
    for axis in 0, 1:
        found = solution.schedule.sum(axis)
        assert_allclose(found, expected.sum(axis), atol=2e-3 if dtype == np.float64 else 0.2)


@pytest.mark.parametrize("forbidden", [np.inf, 1e9, 1e30, 1e300])
def test_forbidden_pairs_carry_nothing(dtype, forbidden):
    for seed in range(4):
        fields = base(seed, "forbidden")
        fields["spatial_cost"][5] = fields["spatial_cost"][:, seed] = np.inf
        if seed % 2:
            fields["temporal_cost"][1] = np.inf
        costs = {name: np.minimum(fields[name], forbidden) for name in FIELDS[2:4]}
        solution = solve_like_the_lp(make(fields, dtype, **costs), make(fields, np.float64))
        assert_readable(solution)
        assert not np.asarray(solution.assignment()).sum(1)[np.isinf(fields["spatial_cost"])].any()
        assert not np.asarray(solution.schedule).sum(0)[np.isinf(fields["temporal_cost"])].any()


def test_everything_forbidden(dtype):
    fields = base()
    solution = stjax.solve(make(fields, dtype, spatial_cost=np.inf + fields["spatial_cost"]))
    assert solution.welfare == solution.upper_bound == solution.served == 0
    assert_readable(solution)


def test_integers_lists_and_numpy_scalars_act_as_floats():
    whole = {name: np.ceil(3 * value).astype(np.int32) for name, value in base().items()}
    expected = stjax.solve(make(whole, np.float64))
    listed = {name: value.tolist() for name, value in whole.items()}
    for fields in whole, listed:
        found = stjax.solve(
            stjax.Problem(**fields), tolerance=np.float64(1e-6), max_steps=np.int8(99)
        )
        assert_array_equal(found.schedule, expected.schedule)


@pytest.mark.parametrize(("mass", "cost"), [(1e-9, 1), (1e9, 1), (1, 1e-9), (1, 1e9), (1e7, 1e-7)])
def test_other_units_give_the_same_plan(dtype, mass, cost):
    fields = base()
    optimum = primal_lp(make(fields, np.float64))
    scaled = {k: v * (mass if k in FIELDS[:2] else cost) for k, v in fields.items()}
    solution = stjax.solve(make(scaled, dtype))
    assert_certified(solution, TOLERANCE[dtype])
    assert_allclose(solution.welfare / (mass * cost), optimum.welfare, rtol=TOLERANCE[dtype])
    usual = stjax.solve(make(fields, dtype)).schedule
    assert_allclose(solution.schedule / mass, usual, atol=10 * TOLERANCE[dtype])


@pytest.mark.parametrize("ratio", [0, 0.5, 1, 2])
def test_capacity_short_of_or_beyond_demand(dtype, ratio):
    for seed in range(4):
        fields = base(seed, "balanced")
        solution = solve_like_the_lp(make(fields, dtype, capacity=ratio * fields["capacity"]))
        assert_readable(solution)
        wanted = min(ratio, 1) * fields["demand"].sum()
        assert_allclose(solution.served, wanted, rtol=TOLERANCE[dtype])


def test_zero_reward_serves_nobody(dtype):
    solution = stjax.solve(make(base(), dtype, reward=[0] * 3))
    assert solution.served == solution.welfare == solution.upper_bound == 0
    assert_readable(solution)


@pytest.mark.parametrize("reward", [1e4, 1e9, 1e15])
@pytest.mark.parametrize("kind", ["sensitivities", "scarce", "balanced", "forbidden"])
def test_enormous_reward_gives_the_cheapest_fullest_plan(dtype, kind, reward):
    for seed in range(3):
        fields = base(seed, kind)
        optimum = primal_lp(make(fields, dtype, reward=[2e3] * 3))
        solution = stjax.solve(make(fields, dtype, reward=[reward] * 3))
        assert_readable(solution)
        assert_allclose(solution.served, optimum.plan.sum(), rtol=TOLERANCE[dtype])
        cost = solution.spatial_cost + solution.temporal_cost
        assert_allclose(cost, optimum.cost, rtol=2 * TOLERANCE[dtype])


@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1), *long([(2, 2, 2, 2)], [(1, 2, 1, 2)], [(2, 1, 2, 1)])], ids=str
)
def test_axes_of_length_one_or_two(dtype, shape):
    for seed, kind in enumerate(["sensitivities", "scarce", "balanced", "table"]):
        assert_readable(solve_like_the_lp(make(base(seed, kind, shape=shape), dtype)))


@pytest.mark.parametrize("cost", [0.0, 2.0])
def test_all_costs_equal(dtype, cost):
    for kind in "sensitivities", "scarce", "balanced":
        fields = base(0, kind)
        costs = {name: np.full_like(fields[name], cost) for name in FIELDS[2:4]}
        assert_readable(solve_like_the_lp(make(fields, dtype, **costs)))


def test_twins_share_equally(dtype):
    fields = base()
    for name in "demand", "spatial_cost":
        fields[name][:, 1] = fields[name][:, 0]
    for name in "capacity", "temporal_cost":
        fields[name][1] = fields[name][0]
    solution = solve_like_the_lp(make(fields, dtype))
    assert_readable(solution)
    assert_allclose(solution.flow[0], solution.flow[1], atol=0.02)
    assert_allclose(solution.flow[:, 0], solution.flow[:, 1], atol=0.02)


@pytest.mark.parametrize("size", [0, 10, 1e6, 1e30])
def test_a_warm_start_far_off_converges(dtype, size):
    for seed in range(3):
        init = size * np.random.default_rng(seed).normal(size=(4, 3))
        solve_like_the_lp(make(base(seed), dtype), init=init)
    solve_like_the_lp(make(base(), dtype), init=stjax.solve(make(base(7, "scarce"), dtype)))


def test_a_good_warm_start_saves_steps(dtype):
    problem = make(base(), dtype)
    cold = stjax.solve(problem)
    assert solve_like_the_lp(problem, init=cold).steps <= cold.steps / 3


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_warm_start_that_is_not_finite_fails_at_once(dtype, bad):
    problem, init = make(base(), dtype), np.zeros((4, 3))
    init[2, 1] = bad
    with pytest.raises(ValueError, match=r"init\[2, 1\]"):
        stjax.solve(problem, init=init)
    solution = stjax.solve(problem, init=init, throw=False)
    assert solution.status == Status.INVALID_INPUT and solution.steps == 0


@pytest.mark.core
def test_one_bad_row_of_a_vmap_keeps_to_itself(dtype):
    problem = make(base(), dtype)

    @jax.jit
    @jax.vmap
    def run(scale, steps):
        changed = problem.replace(capacity=scale * problem.capacity)
        return stjax.solve(changed, max_steps=steps)

    scales = jnp.array([1, jnp.nan, 0.5, -1, 2], dtype)
    rows = run(scales, jnp.array([500, 500, 500, 500, 1]))
    ok, invalid = Status.CONVERGED, Status.INVALID_INPUT
    assert_array_equal(rows.status, [ok, invalid, ok, invalid, Status.MAX_STEPS])
    assert np.isnan(rows.welfare[1::2]).all()
    clean = run(jnp.array([1, 1, 0.5, 1, 2], dtype), jnp.full(5, 500))
    assert_array_equal(rows.schedule[:3:2], clean.schedule[:3:2])
    half = primal_lp(problem.replace(capacity=problem.capacity / 2))
    assert_allclose(rows.welfare[2], half.welfare, rtol=TOLERANCE[dtype])


def test_a_hundred_solves_compile_once_and_keep_nothing(dtype, caplog):
    stjax.solve(make(base(), dtype))
    gc.collect()
    before = len(jax.live_arrays())
    with jax.log_compiles():
        for seed in range(100):
            stjax.solve(make(base(seed), dtype), tolerance=1e-3 + seed * 1e-6, max_steps=500 + seed)
        assert not caplog.records
        jax.jit(lambda: 1)()
        assert caplog.records  # so a compilation would have shown
    gc.collect()
    assert len(jax.live_arrays()) <= before


def test_a_cost_function_that_gives_nan_is_named():
    cost = stjax.PairCost(lambda x, y: jnp.sqrt(x[0] - y[0]), [3.0, 1.0], [0.0, 2.0])
    problem = stjax.Problem([[1], [1]], [[1], [1]], cost, [[0]], 5)
    with pytest.raises(ValueError, match="point 1 and station 1"):
        stjax.solve(problem)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": -1}, "tolerance is -1"),
        ({"smoothing": 0}, "smoothing is 0"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"solver": "newton"}, "solver must be"),
        ({"init": np.zeros((3, 4))}, "init must have shape"),
        ({"mesh": 4}, "mesh must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        stjax.solve(make(base(), np.float64), **options)


def test_a_problem_past_the_limits_is_refused_with_its_memory(monkeypatch):
    monkeypatch.setattr(memory, "memory_available", lambda devices: 8 * 2**30)
    cost = stjax.Distance(np.zeros(2), np.zeros(40_000))
    problem = stjax.Problem(np.ones((2, 50)), np.ones((40_000, 1)), cost, np.ones((50, 1)), 5)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GiB, but there are 8\.0 GiB"):
        stjax.solve(problem)
