"""`stjax.sweep` against the LP and its differences."""

import itertools
import math
from unittest import mock

import jax
import numpy as np
import pytest
from scipy import stats

import stjax
from stjax.sweeps.points import list_points, solving_order
from stjax.sweeps.slopes import slopes
from tests.oracles import primal_lp, random_problem

PROBLEM = random_problem(0)
EPS = np.finfo(float).eps
EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory allocating 400000000000000 bytes."


def optimum(reward, scale=1.0):
    return primal_lp(PROBLEM.replace(reward=reward, capacity=scale * PROBLEM.capacity))


def difference(function, value, step=1e-5):
    return (function(value + step) - function(value - step)) / (2 * step)


def test_a_grid_matches_the_lp_and_its_differences():
    rewards, scales = [3, 30, 6], [0.45, 1.1]
    table = stjax.sweep(PROBLEM, {"reward": rewards, "capacity_scale": scales}, tolerance=1e-9)
    assert list(table["point"]) == list(range(6))
    for k, (reward, scale) in enumerate(itertools.product(rewards, scales)):
        row, best = {name: column[k] for name, column in table.items()}, optimum(reward, scale)
        assert (row["reward"], row["capacity_scale"], row["status"]) == (reward, scale, "converged")
        assert row["welfare"] == pytest.approx(best.welfare, rel=1e-8)
        assert row["gap"] <= 1e-9
        assert row["demand"] == pytest.approx(float(PROBLEM.demand.sum()))
        assert row["spatial_cost"] + row["temporal_cost"] == pytest.approx(best.cost, rel=1e-5)
        assert row["coverage"] == pytest.approx(best.plan.sum() / row["demand"], rel=1e-5)
        assert row["d_welfare/d_reward"] == pytest.approx(best.plan.sum(), rel=1e-5)
        by_scale = difference(lambda s, r=reward: optimum(r, s).welfare, scale)
        assert row["d_welfare/d_capacity_scale"] == pytest.approx(by_scale, rel=1e-4)


def test_rewards_by_type_have_the_derivative_of_the_lp():
    def build(bonus):
        return PROBLEM.replace(reward=4 + bonus * np.array([1, -1, 3]))

    table = stjax.sweep(build, {"bonus": [0.3]}, tolerance=1e-9)
    expected = difference(lambda bonus: primal_lp(build(bonus)).welfare, 0.3)
    assert table["d_welfare/d_bonus"][0] == pytest.approx(expected, rel=1e-4)


def test_a_failed_point_marks_only_its_row():
    def build(bonus):
        return PROBLEM.replace(reward=8 + 1 / bonus)

    values = {"bonus": [1, np.nan, 2, 0, 4, 5], "max_steps": [500, 500, 500, 500, 1, 500]}
    table = stjax.sweep(build, values, mode="list")
    good = "converged"
    assert list(table["status"]) == [good, "invalid_input", good, "error", "max_steps", good]
    assert "reward" in table["message"][1]
    assert "ZeroDivisionError" in table["message"][3]
    assert np.isnan(table["welfare"][[1, 3]]).all()
    assert table["welfare"][4] <= optimum(8.25).welfare <= table["upper_bound"][4]
    assert np.isnan(table["d_welfare/d_bonus"][[1, 3, 4]]).all()
    for k in (0, 2, 5):
        bonus = values["bonus"][k]
        best = optimum(8 + 1 / bonus)
        assert table["welfare"][k] == pytest.approx(best.welfare, rel=1e-6)
        assert table["d_welfare/d_bonus"][k] == pytest.approx(-best.plan.sum() / bonus**2, rel=1e-3)


def test_a_builder_that_accepts_only_the_swept_values_keeps_its_rows(tmp_path):
    for scale in (1, 2):
        np.save(tmp_path / f"{scale}.npy", scale * PROBLEM.capacity)

    def from_file(scale):
        return PROBLEM.replace(reward=6.0, capacity=np.load(tmp_path / f"{scale}.npy"))

    def with_assertion(scale):
        assert scale in (1, 2)
        return from_file(scale)

    for build in (
        from_file,
        with_assertion,
        lambda scale: from_file(scale) if scale % 1 == 0 else 0,
    ):
        table = stjax.sweep(build, {"scale": [1, 2]})
        expected = [optimum(6.0, scale).welfare for scale in (1, 2)]
        np.testing.assert_allclose(table["welfare"], expected, rtol=1e-6)
        assert np.isnan(table["d_welfare/d_scale"]).all()


def test_a_gradient_that_fails_leaves_only_the_derivative_empty():
    with mock.patch("jax.grad", side_effect=NotImplementedError("no differentiation rule")):
        table = stjax.sweep(PROBLEM, {"reward": [6.0]})
    assert table["welfare"] == pytest.approx(optimum(6.0).welfare, rel=1e-6)
    assert np.isnan(table["d_welfare/d_reward"]).all()


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError(EXHAUSTED), ValueError(EXHAUSTED)]
)
@pytest.mark.parametrize("place", ["builder", "difference", "solve"])
def test_running_out_of_memory_stops_the_sweep(error, place):
    def build(reward):
        if place == "builder" or (place == "difference" and reward != 6):
            raise error
        return PROBLEM.replace(reward=reward)

    failure = error if place == "solve" else AssertionError
    with (
        mock.patch("stjax.sweeps.decisions.solve", side_effect=failure),
        pytest.raises(type(error)),
    ):
        stjax.sweep(build, {"reward": [6]})


def test_other_errors_of_xla_fail_one_row():
    error = jax.errors.JaxRuntimeError("INTERNAL: no such kernel")
    with mock.patch("stjax.sweeps.decisions.solve", side_effect=error):
        assert list(stjax.sweep(PROBLEM, {"reward": [6]})["status"]) == ["error"]


@pytest.fixture
def compilations():
    """The programs that any thread lowers. `jax.log_compiles` would see this thread's only."""
    seen = []

    def listen(event, _, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_compilation_in_a_sweeps_thread_is_seen(compilations):
    def compiling_solve(*arguments, **options):
        jax.jit(lambda: 0)()
        return stjax.solve(*arguments, **options)

    stjax.sweep(PROBLEM, {"reward": [5.0]})
    compilations.clear()
    with mock.patch("stjax.sweeps.decisions.solve", compiling_solve):
        stjax.sweep(PROBLEM, {"reward": [5.0]})
    assert compilations


def test_further_points_compile_nothing_and_start_warm(compilations):
    stjax.sweep(PROBLEM, {"reward": [5.0]})
    compilations.clear()
    rewards = np.linspace(5, 6, 8)
    table = stjax.sweep(PROBLEM, {"reward": rewards})
    assert not compilations
    cold = [int(stjax.solve(PROBLEM.replace(reward=reward)).steps) for reward in rewards]
    assert table["steps"][1:].sum() < 0.75 * sum(cold[1:])


def test_scales_keep_forbidden_pairs_forbidden_and_differentiate_from_zero():
    temporal = random_problem(1, "forbidden").temporal_cost
    problem = PROBLEM.replace(temporal_cost=temporal, reward=6.0)

    def welfare(scale):
        scaled = np.where(np.isinf(temporal), np.inf, scale * np.nan_to_num(temporal, posinf=0))
        return primal_lp(problem.replace(temporal_cost=scaled)).welfare

    table = stjax.sweep(problem, {"temporal_cost_scale": [0, 0.7]}, tolerance=1e-9)
    np.testing.assert_allclose(table["welfare"], [welfare(0), welfare(0.7)], rtol=1e-8)
    slope = table["d_welfare/d_temporal_cost_scale"]
    assert slope[1] == pytest.approx(difference(welfare, 0.7), rel=1e-4)
    assert slope[0] < slope[1]


def test_other_units_of_cost_and_mass_scale_welfare():
    names = (
        "reward",
        "spatial_cost_scale",
        "temporal_cost_scale",
        "demand_scale",
        "capacity_scale",
    )
    values = dict(zip(names, [[12.0], [2], [2], [5], [5]], strict=True))
    table = stjax.sweep(PROBLEM, values, derivatives=False)
    assert table["welfare"] == pytest.approx(10 * optimum(6.0).welfare, rel=1e-6)
    assert not [column for column in table if column.startswith("d_welfare")]


def test_a_budget_sweep_matches_the_joint_lp():
    unit_cost = np.array([1.0, 2.0, 1.5, 0.7])

    def welfare(budget):
        return primal_lp(PROBLEM, budget=budget, unit_cost=unit_cost).welfare

    budgets = [1.3, 4.2]
    table = stjax.sweep(PROBLEM, {"budget": budgets}, unit_cost=unit_cost, tolerance=1e-9)
    np.testing.assert_allclose(table["welfare"], [welfare(b) for b in budgets], rtol=1e-8)
    expected = [difference(welfare, b) for b in budgets]
    np.testing.assert_allclose(table["d_welfare/d_budget"], expected, rtol=1e-4)


def test_the_derivative_in_smoothing_is_that_of_the_welfare_column():
    table = stjax.sweep(PROBLEM, {"smoothing": [0.499, 0.5, 0.501]}, tolerance=1e-11)
    expected = (table["welfare"][2] - table["welfare"][0]) / 0.002
    assert table["d_welfare/d_smoothing"][1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "value", "expected"),
    [
        (lambda v: np.array([v**3, np.inf, 1.0]), 2.0, [12, 0, 0]),
        (lambda v: np.array([np.log(v)]), 1e-9, [1e9]),
        (lambda v: np.array([2 * math.sqrt(v) ** 2]) if v >= 0 else None, 0.0, [2]),
        (lambda v: np.array([abs(v - 1), v]), 1.0, [0, 1]),
        (lambda v: np.array([float(int(v))]), 3, None),
        (lambda v: np.zeros(int(v)), 3, None),
        (lambda v: np.zeros(3) if v == 3 else None, 3, None),
        (lambda v: np.array([np.inf if v > 1 else v]), 1.0, None),
    ],
    ids=["inf", "tiny", "edge", "kink", "jump", "shape", "whole", "forbids"],
)
def test_slopes_of_a_builder(build, value, expected):
    found = slopes(build, value, build(value), [value], EPS)
    if expected is None:
        assert found is None
    else:
        np.testing.assert_allclose(found[0], expected, rtol=1e-8, atol=1e-8)


def test_words_and_booleans_reach_the_builder_as_they_are(tmp_path):
    def build(level, doubled, noise):  # a builder's own `noise` is not the solver's
        assert type(doubled) is bool and noise == tmp_path
        return PROBLEM.replace(reward=(3.0 if level == "low" else level) * (1 + doubled))

    table = stjax.sweep(
        build, {"level": ["low", 4.0], "doubled": np.array([False, True]), "noise": [tmp_path]}
    )
    assert table["level"].tolist() == ["low", "low", 4, 4] and table["doubled"].dtype == bool
    best = [optimum(reward) for reward in (3.0, 6.0, 4.0, 8.0)]
    np.testing.assert_allclose(table["welfare"], [each.welfare for each in best], rtol=1e-6)
    slopes = [np.nan, np.nan, best[2].plan.sum(), 2 * best[3].plan.sum()]
    np.testing.assert_allclose(table["d_welfare/d_level"], slopes, rtol=1e-3)
    assert "d_welfare/d_doubled" not in table


def test_metrics_add_columns_and_one_that_fails_keeps_its_row():
    def metrics(solution):
        reward = float(solution.problem.reward)
        return {"by_type": np.sum(solution.flow, 0), "word": f"r={reward:g}", "x": 1 / (reward - 4)}

    table = stjax.sweep(PROBLEM, {"reward": [3.0, 4.0, 6.0]}, metrics=metrics)
    assert table["word"].tolist() == ["r=3", "", "r=6"] and set(table["status"]) == {"converged"}
    np.testing.assert_array_equal(table["x"], [-1, np.nan, 0.5])
    assert "ZeroDivisionError" in table["message"][1]
    found = [table[f"by_type[{j}]"][2] for j in range(3)]
    np.testing.assert_allclose(found, optimum(6.0).plan.sum((0, 2, 3)), rtol=1e-3, atol=1e-3)


def test_means_have_students_intervals_and_leave_out_failures():
    def build(seed, reward):
        return PROBLEM.replace(reward=reward + np.random.default_rng(seed).uniform())

    values = {"seed": [0, 1, -1, 2], "reward": [3.0, 6.0]}
    table = stjax.sweep(build, values, average_over="seed")
    assert table["points_averaged"].tolist() == [3] * 8
    for k, reward in enumerate(values["reward"]):
        each = [primal_lp(build(seed, reward)).welfare for seed in range(3)]
        low, high = stats.ttest_1samp(each, 0).confidence_interval(0.95)
        for part, expected in {"mean": np.mean(each), "low": low, "high": high}.items():
            np.testing.assert_allclose(table[f"welfare_{part}"][k::2], expected, rtol=1e-5)
    alone = stjax.sweep(build, values | {"seed": [0]}, average_over="seed")
    assert (
        np.isnan(alone["welfare_low"]).all() and (alone["welfare_mean"] == alone["welfare"]).all()
    )


def test_words_change_seldom_along_the_path():
    axes = {"a": [2, 0, 1], "b": ["x", "y"]}
    points = list_points(axes, "grid")
    path = ["{b}{a}".format(**points[index]) for index in solving_order(axes, "grid")]
    assert path == ["x0", "x1", "x2", "y2", "y1", "y0"]


def test_the_path_visits_every_point_by_single_steps():
    axes = {"a": [2, 0, 1], "b": [0, 1], "c": [3, 2, 1, 0]}
    points, order = list_points(axes, "grid"), solving_order(axes, "grid")
    assert sorted(order) == list(range(24))
    path = np.array([list(points[index].values()) for index in order])
    assert (abs(np.diff(path, axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    ("problem", "values", "options", "message"),
    [
        (PROBLEM, {"rewad": [1]}, {}, "rewad.*Sweepable: reward"),
        (PROBLEM, {}, {}, "at least one value"),
        (PROBLEM, {"reward": []}, {}, "at least one value"),
        (PROBLEM, {"reward": 3.0}, {}, "flat list of numbers"),
        (PROBLEM, {"reward": ["high"]}, {}, "flat list of numbers"),
        (PROBLEM, {"reward": [1, 2], "smoothing": [1]}, {"mode": "list"}, "equally many"),
        (PROBLEM, {"reward": [1]}, {"mode": "zip"}, "mode must be"),
        (PROBLEM, {"reward": range(2000), "budget": range(2000)}, {}, "4,000,000 points"),
        (PROBLEM, {"reward": [1]}, {"unit_cost": 2}, "Unknown option 'unit_cost'"),
        (PROBLEM, {"smoothing": [1]}, {"smoothing": 2}, "both as an option and in values"),
        (PROBLEM, {"reward": [1]}, {"devices": []}, "devices must be"),
        (PROBLEM, {"reward": [6.0]}, {"metrics": {"a": len}}, "one function"),
        (PROBLEM, {"reward": [6.0]}, {"metrics": lambda s: s.welfare}, "must return a dict"),
        (PROBLEM, {"reward": [6.0]}, {"metrics": lambda s: {"a": s}}, "'a' must be a real number"),
        (PROBLEM, {"reward": [6.0]}, {"metrics": lambda s: {"gap": 1}}, "'gap' is a column"),
        (PROBLEM, {"reward": [6.0]}, {"average_over": "seed"}, "one of the swept names"),
        (PROBLEM, {"reward": [6.0]}, {"scenarios": [1]}, "must be a stjax.Scenarios"),
        (PROBLEM, {"scenarios": [1]}, {}, "list of stjax.Scenarios"),
        (lambda a: PROBLEM, {"a": [None]}, {}, "numbers, words, booleans or paths"),
        (lambda a, b: PROBLEM, {"a": [1]}, {}, "missing .* 'b'"),
        (lambda demand: PROBLEM, {"demand": [1]}, {}, "'demand' is a column"),
    ],
)
def test_mistakes_that_would_fail_every_point_are_refused(problem, values, options, message):
    with pytest.raises(ValueError, match=message):
        stjax.sweep(problem, values, **options)
