"""`locate` against enumeration and HiGHS: no false bound, and the optimum on small cases."""

import dataclasses
import functools
import itertools
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stjax
from experiments.benchmarks import siting as benchmark
from experiments.benchmarks.cities import city
from experiments.benchmarks.siting import PUBLISHED, Warehouses, highs
from stjax.design.siting import bound, relaxation
from stjax.design.siting.pricing import Pricer
from stjax.design.siting.request import Cut, Request, table
from stjax.design.siting.swaps import Incumbent
from stjax.kernels.devices import Devices
from tests.awkward import RULES, listed, with_rules
from tests.certificates import assert_bounds
from tests.oracles import KINDS, primal_lp, random_problem

SHAPE = 16, 2, 6, 3
CHOICES = np.array(list(itertools.product([False, True], repeat=SHAPE[2])))
Status = stjax.Siting.Status


def candidates(seed, kind="sensitivities", shape=SHAPE, rules=RULES, **options):
    """A problem in which under half of the stations could serve everyone."""
    problem = random_problem(seed, kind, shape=shape, **options)
    problem = problem.replace(capacity=np.asarray(problem.capacity) * 2.5)
    return with_rules(problem, seed, rules) if rules is not None else problem


def only(problem, chosen):
    return problem.replace(capacity=np.asarray(problem.capacity) * chosen[:, None])


@functools.cache
def enumerated(seed, kind="sensitivities"):
    """A problem, with some rules if the seed is odd, and the welfare of each of its choices."""
    problem = candidates(seed, kind, rules=RULES if seed % 2 else (), matrix=True)
    return problem, np.array([primal_lp(only(problem, chosen)).welfare for chosen in CHOICES])


def requests(seed, stations, welfare):
    """Each sensible combination, with opening costs of about what a station can bring."""
    rng = np.random.default_rng(seed)
    cost = rng.uniform(0.1, 1, stations) * welfare / stations + 1e-3
    count, keep = int(rng.integers(2, stations // 2 + 1)), [int(rng.integers(stations))]
    budget = cost[keep].sum() + rng.uniform(0.1, 0.4) * cost.sum()
    money = [{}, {"opening_cost": cost}, {"opening_cost": cost, "budget": budget}]
    parts = itertools.product([{}, {"count": count}], money, [{}, {"keep": keep}])
    return [first | second | third for first, second, third in parts]


def net_welfare(welfare, choices, count=np.inf, opening_cost=0.0, budget=None, keep=()):
    """The net welfare of each choice, or −inf if the request forbids it."""
    spent = (choices * np.atleast_2d(opening_cost)).sum(axis=1)
    allowed = (choices.sum(axis=1) <= count) & choices[:, list(keep)].all(axis=1)
    if budget is None:
        return np.where(allowed, welfare - spent, -np.inf)
    return np.where(allowed & (spent <= budget), welfare, -np.inf)


def assert_sound(siting, welfare, request):
    """Whatever the status, the choice is feasible and its numbers and proofs are true."""
    values, slack = net_welfare(welfare, CHOICES, **request), 1e-11 * (1 + abs(welfare).max())
    (own,) = values[np.all(siting.open[None] == CHOICES, axis=1)]
    assert own - 1e-6 * abs(welfare).max() <= siting.net_welfare <= own + slack
    assert siting.upper_bound >= values.max() - slack
    for best in CHOICES[values >= values.max() - slack]:
        assert_array_equal(best[siting.proved], siting.open[siting.proved])
    assert siting.proved[request.get("keep", [])].all()
    return values.max()


def check_against_enumeration(seed, kind):
    problem, welfare = enumerated(seed, kind)
    for request in requests(seed, SHAPE[2], welfare.max()):
        seen = []
        siting = stjax.locate(problem, tolerance=1e-6, progress=seen.append, **request)
        best = assert_sound(siting, welfare, request)
        assert siting.converged and siting.gap <= 1e-6
        assert_allclose(siting.net_welfare, best, rtol=1e-6, atol=1e-9)
        bounds, found = np.array([(step.upper_bound, step.net_welfare) for step in seen]).T
        assert np.all(np.diff(bounds) <= 0) and np.all(np.diff(found) >= 0)


CASES = [(0, "sensitivities"), (1, "scarce")]


@pytest.mark.parametrize(("seed", "kind"), CASES)
def test_the_choice_is_the_best_of_all(seed, kind):
    check_against_enumeration(seed, kind)


@pytest.mark.stress
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4, 8))
def test_the_choice_is_the_best_of_all_on_many_problems(seed, kind):
    check_against_enumeration(seed, kind)


def test_branching_alone_finds_the_best_choice(monkeypatch):
    """Good heuristics would hide a node that was wrongly ruled out."""
    monkeypatch.setattr(Request, "rounded", lambda request, *_: request.keep)
    monkeypatch.setattr(Incumbent, "improve", lambda *_: None)
    problem, welfare = enumerated(*CASES[0])
    for request in requests(5, SHAPE[2], welfare.max())[2::2]:
        siting = stjax.locate(problem, tolerance=1e-6, **request)
        assert_allclose(siting.net_welfare, assert_sound(siting, welfare, request), rtol=1e-6)


def test_every_cut_bounds_every_choice():
    problem, welfare = enumerated(*CASES[1])
    request = Request.of(SHAPE[2], 2, 0.5, None, None)
    pricer = Pricer(problem, request, 1e-3)
    relaxed = relaxation.Relaxation(pricer.side, pricer.timetable, request)
    eta = np.random.default_rng(0).uniform(0, 20, (SHAPE[2], SHAPE[1]))
    cuts = relaxed.first_cuts() + [cut for cut, _ in relaxed.cuts(CHOICES[::9], eta, 1.0)]
    descent = relaxed.start()._replace(least=CHOICES[0])
    for _ in range(12):
        (stage,) = relaxed.advance([descent])
        descent, cuts = stage.descent, [*cuts, stage.cut]
    for cut in cuts:
        assert np.all(cut.base + CHOICES @ cut.worth >= welfare - 0.5 * CHOICES.sum(1) - 1e-10)


def test_a_cut_bounds_each_state_of_each_station_and_exactly_so_without_a_budget():
    rng = np.random.default_rng(0)
    for seed in range(10):
        for asked in requests(seed, SHAPE[2], 10.0):
            full = {"count": None, "opening_cost": 0.0, "budget": None, "keep": None} | asked
            request, worth = Request.of(SHAPE[2], **full), rng.normal(1, 2, SHAPE[2])
            cut = Cut(3.0, worth - request.charge, rng.random(2))
            bounds = request.tightened(request.within_limits(table(request.keep, CHOICES[-1])), cut)
            values = net_welfare(3.0 + CHOICES @ worth, CHOICES, **asked)[:, None]
            true = np.array([np.where(side == CHOICES, values, -np.inf).max(0) for side in (0, 1)])
            assert np.all(bounds >= true - 1e-12)
            if "budget" not in asked:
                assert_allclose(bounds, true)


def test_the_solution_is_an_ordinary_one_over_all_candidates():
    problem, _ = enumerated(*CASES[1])
    siting = stjax.locate(problem, count=2, opening_cost=0.25)
    solution, chosen = siting.solution, only(problem, siting.open)
    assert type(solution) is stjax.Solution and solution.converged
    assert_array_equal(solution.problem.capacity, chosen.capacity)
    assert_bounds(solution)
    cost = float(solution.spatial_cost + solution.temporal_cost) + 0.5
    assert_allclose([siting.net_welfare, siting.total_cost], [solution.welfare - 0.5, cost])
    difference = siting.upper_bound - siting.net_welfare
    assert_allclose(siting.gap, difference / min(cost, siting.net_welfare))
    # The price of a closed station's period is the gain from its first unit of capacity.
    gains, welfare = [], primal_lp(chosen).welfare
    for station in np.flatnonzero(~siting.open):
        more = np.array(chosen.capacity)
        more[station, 0] = 1e-4
        gains.append((primal_lp(chosen.replace(capacity=more)).welfare - welfare) / 1e-4)
    assert max(gains) > 0
    assert_allclose(np.asarray(solution.prices)[~siting.open, 0], gains, atol=1e-2)


def test_swaps_are_the_best_moves_of_each_candidate():
    problem, welfare = enumerated(*CASES[0])
    for request in requests(0, SHAPE[2], welfare.max())[3::2]:
        siting = stjax.locate(problem, **request)
        swaps, rough = siting.swaps(tries=None), siting.swaps(tries=1)
        gains = net_welfare(welfare, CHOICES, **request) - siting.net_welfare
        changed = siting.open[None] != CHOICES
        is_move = ((changed & CHOICES).sum(1) <= 1) & ((changed & ~CHOICES).sum(1) <= 1)
        best = np.where(changed & is_move[:, None], gains[:, None], -np.inf).max(axis=0)
        assert_allclose(swaps.gain, np.where(best > -np.inf, best, np.nan), atol=1e-3)
        assert_allclose(swaps.bound, best, atol=1e-3)
        assert np.all(rough.bound >= best - 1e-9) and not np.any(rough.gain > best + 1e-9)
        for station in np.flatnonzero(best > -np.inf):
            move = np.isin(range(SHAPE[2]), [station, swaps.partner[station]])
            assert_allclose(gains[np.all(changed == move[None], axis=1)], best[station], atol=1e-3)
    assert np.isnan(siting.swaps(time_limit=0).gain).all()


def test_a_search_that_is_cut_short_keeps_a_true_choice_and_bound():
    (problem, welfare), request = enumerated(*CASES[0]), {"count": 3}
    late = stjax.locate(problem, tolerance=0, time_limit=0, **request)
    assert late.status == Status.TIME_LIMIT and not late.converged and "time_limit" in late.message
    assert_sound(late, welfare, request)

    for turns in 1, 2, 3:
        seen = []

        def interrupt(step, seen=seen, turns=turns):
            seen.append(step)
            if len(seen) == turns:
                raise KeyboardInterrupt

        stopped = stjax.locate(problem, tolerance=0, progress=interrupt, **request)
        assert stopped.status == Status.INTERRUPTED
        assert (stopped.net_welfare, stopped.gap) == (seen[-1].net_welfare, seen[-1].gap)
        assert_sound(stopped, welfare, request)


def test_an_interruption_within_a_turn_loses_no_node(monkeypatch):
    (problem, welfare), request = enumerated(*CASES[0]), {"count": 3}
    usual = Request.within_limits
    for last in 2, 5, 8:
        calls = itertools.count(1)

        def interrupted(*args, calls=calls, last=last):
            if next(calls) == last:
                raise KeyboardInterrupt
            return usual(*args)

        monkeypatch.setattr(Request, "within_limits", interrupted)
        stopped = stjax.locate(problem, tolerance=0, **request)
        assert stopped.status == Status.INTERRUPTED
        assert_sound(stopped, welfare, request)


def test_a_tolerance_below_the_precision_of_the_solves_exhausts_the_search():
    (problem, welfare), request = enumerated(*CASES[0]), {"count": 3}
    first, second = (stjax.locate(problem, tolerance=0, **request) for _ in range(2))
    assert first.status == Status.EXHAUSTED and 0 < first.gap < 1e-8 and first.proved.all()
    assert_sound(first, welfare, request)
    for name in "open", "net_welfare", "upper_bound", "nodes", "solves":
        assert_array_equal(getattr(first, name), getattr(second, name))


def test_nothing_is_opened_where_nothing_pays():
    problem, _ = enumerated(*CASES[0])
    worthless = problem.replace(reward=0.0), problem.replace(demand=np.zeros(SHAPE[:2]))
    cases = [(problem, {"count": 0}), (problem, {"opening_cost": 1e6})]
    cases += [(problem, {"opening_cost": 2.0, "budget": 1.0})]
    for each, request in cases + [(each, {"opening_cost": 1.0}) for each in worthless]:
        siting = stjax.locate(each, **request)
        assert siting.converged and not siting.open.any()
        assert (siting.net_welfare, siting.upper_bound, siting.gap) == (0, 0, 0)
    assert stjax.locate(worthless[0], count=3).nodes == 1


def test_a_request_may_take_several_forms():
    problem, welfare = enumerated(*CASES[0])
    mask = np.arange(SHAPE[2]) == 4
    for keep in [4], 4, {4}, mask, list(mask), jax.device_put(mask):
        assert_array_equal(stjax.locate(problem, count=1.0, keep=keep).open, mask)
    assert stjax.locate(problem, count=99, keep=[]).net_welfare > (1 - 1e-3) * welfare.max()
    assert stjax.locate(problem, opening_cost=0.1, budget=0.3).open.sum() == 3
    at_a_loss = stjax.locate(problem, opening_cost=1e4, keep=[0])
    assert at_a_loss.converged and at_a_loss.net_welfare < 0 <= at_a_loss.gap


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"count": 1, "keep": [0, 1]}, "keep has 2 stations, but count allows only 1"),
        ({"opening_cost": 2, "budget": 3, "keep": [0, 1]}, "cost 4 to open, but budget is 3"),
        ({"budget": 3.0}, "opening_cost is zero"),
        ({"opening_cost": 1.0, "budget": -1.0}, "budget must be zero or more"),
        ({"count": 2.5}, "count must be a whole number"),
        ({"count": True}, "count must be a whole number"),
        ({"count": -1}, "count must be zero or more"),
        ({"count": "3"}, "count must hold real numbers"),
        ({"opening_cost": [1.0, 2.0]}, "one value for each of the 6 stations"),
        ({"opening_cost": [1, 1, np.nan, 1, 1, 1]}, r"opening_cost\[2\] is nan"),
        ({"keep": [6]}, "station 6, but they run from 0 to 5"),
        ({"keep": [-1]}, "station -1, but they run from 0 to 5"),
        ({"keep": [0, 1, 0, 0, 1, 0]}, "station 0 twice. A mask must hold booleans"),
        ({"keep": [True, False]}, "a boolean for each of the 6 stations"),
        ({"keep": [0.5]}, "flat list of station numbers"),
        ({"tolerance": np.nan}, "tolerance is nan"),
        ({"time_limit": -1}, "time_limit must be zero or more"),
        ({"progress": True}, "progress must be callable"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(request_, message):
    with pytest.raises(ValueError, match=message):
        stjax.locate(enumerated(*CASES[0])[0], **request_)


def test_transforms_and_other_things_than_a_problem_are_refused():
    problem, _ = enumerated(*CASES[0])
    calls = [
        lambda: jax.jit(lambda: stjax.locate(problem, count=1).net_welfare)(),
        lambda: jax.grad(lambda p: stjax.locate(p, count=1).net_welfare)(problem),
        lambda: jax.vmap(lambda count: stjax.locate(problem, count=count).gap)(np.arange(2)),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="cannot run under jit, vmap or grad"):
            call()
    with pytest.raises(TypeError, match=r"Expected a stjax\.Problem"):
        stjax.locate({})


def check_against_highs(problem, request, tolerance, slack=1e-8):
    siting = stjax.locate(problem, tolerance=tolerance, **request)
    best = highs(problem, 1e-9, **request)["net_welfare"]
    own = primal_lp(only(problem, siting.open)).welfare
    (own,) = net_welfare(own, siting.open[None], **request)
    assert siting.converged and siting.upper_bound >= best - 1e-8 * abs(best)
    assert best - tolerance * abs(best) - 1e-9 <= siting.net_welfare <= own + slack * abs(own)
    assert_bounds(siting.solution)


def test_listed_costs_in_float32_reach_the_optimum_of_highs():
    problem = listed(candidates(1, shape=(30, 2, 13, 2), dtype=np.float32), 2)
    single = jax.tree.map(lambda x: x.astype(np.float32), problem)
    for request in requests(1, 13, primal_lp(single).welfare)[3::3]:
        check_against_highs(single, request, 1e-3, slack=1e-6)


@pytest.mark.stress
@pytest.mark.parametrize("seed", [1, 2])
def test_the_bound_closes_without_branching_where_capacity_only_just_covers_demand(seed):
    problem, reports = city(100, 2, 12, 10, seed=seed), []
    profile = problem.capacity / problem.capacity.sum(axis=1, keepdims=True)
    problem = problem.replace(capacity=profile * 1.04 * problem.demand.sum() / 5, reward=1000.0)
    siting = stjax.locate(problem, count=5, progress=reports.append)
    assert siting.converged and reports[-1].nodes == 1
    assert siting.upper_bound >= highs(problem, 1e-9, count=5)["net_welfare"] * (1 - 1e-9)


def p_median(seed, places):
    """Every place is a candidate, and the capacity of `count` of them is close to the demand."""
    rng = np.random.default_rng(seed)
    where, count = rng.integers(0, 100, (places, 2)), int(rng.integers(2, 7))
    demand = rng.integers(1, 21, (places, 1)).astype(float)
    cost = np.linalg.norm(where[:, None] - where[None], axis=-1)
    if rng.random() < 0.5:  # each place's trip counts once, however many make it
        cost = np.floor(cost) / demand
    spare = rng.choice([0.995, 1.0, 1.01, 1.05, 1.1, 1.3, 2.0])
    size = rng.uniform(0.9, 1.02, (places, 1)) if rng.random() < 0.25 else np.ones((places, 1))
    capacity = np.floor(size * spare * demand.sum() / count + (spare >= 1))
    problem = stjax.Problem(demand, capacity, cost, [[0.0]], reward=1.0)
    return problem.replace(reward=problem.full_service_reward()), count


def check_p_median(seed, places, times):
    """A search without a bound would need thousands of turns, so it is stopped long before."""
    (problem, count), turns = p_median(seed, places), itertools.count()
    problem = problem.replace(reward=times * problem.reward)

    def stop(_):
        if next(turns) > 20 * places:
            raise KeyboardInterrupt

    siting = stjax.locate(problem, count=count, progress=stop)
    best, cost = highs(problem, 1e-12, count=count)["net_welfare"], siting.total_cost
    assert siting.converged and siting.open.sum() <= count
    assert best - 1e-3 * cost <= siting.net_welfare <= best + 1e-6 * cost
    assert siting.upper_bound >= best - 1e-6 * cost


REWARDS = 0.1, 1, 10, 1000  # over the reward that serves everyone


@pytest.mark.parametrize("seed", range(24))
def test_capacitated_p_medians_reach_the_optimum_of_highs(seed):
    check_p_median(seed, 20, REWARDS[seed % 4])


@pytest.mark.stress
@pytest.mark.parametrize(("places", "first"), [(20, k) for k in range(24, 424, 40)])
def test_many_capacitated_p_medians_reach_the_optimum_of_highs(places, first):
    for seed in range(first, first + 40):
        check_p_median(seed, places, REWARDS[seed % 4])


@pytest.fixture
def coarsened(monkeypatch):
    """Give even a small problem a coarse level, and several chunks."""
    small = dataclasses.replace(Devices.of(), chunk_terms=1, dense_terms=1)
    usual = bound.levels_of

    def levels_of(side, _):
        levels = usual(side, small)
        assert len(levels) == 2 and len(levels[0].demand) > 1
        return levels

    monkeypatch.setattr(bound, "levels_of", levels_of)


def test_the_bound_holds_on_a_coarse_level_and_is_tight_on_the_fine_one(coarsened):
    problem = candidates(2, shape=(75, 1, 3, 2), rules=None)
    request = Request.of(3, 1, 0.0, None, None)
    pricer = Pricer(problem, request, 1e-3)
    relaxed = relaxation.Relaxation(pricer.side, pricer.timetable, request)
    descent, points, bounds = relaxed.start()._replace(least=np.zeros(3, bool)), [], []
    for _ in range(14):
        (stage,) = relaxed.advance([descent])
        descent = stage.descent
        points.append(descent.at.willing.size)
        bounds.append(stage.cut.base + stage.cut.worth.max())
    best = highs(problem, 1e-9, count=1)["net_welfare"]
    assert (points[0], points[-1]) == (10, 76) and best <= min(bounds) <= 1.0001 * best


@pytest.mark.stress
def test_float32_on_coarsened_demand_reaches_the_optimum_of_highs(coarsened):
    problem = candidates(2, shape=(149, 1, 6, 2), rules=None, dtype=np.float32)
    for request in requests(2, 6, primal_lp(problem).welfare)[4::3]:
        check_against_highs(problem, request, 1e-3, slack=1e-6)


@pytest.mark.stress
@pytest.mark.parametrize("form", ["coordinates", "listed", "float32"])
@pytest.mark.parametrize("kind", KINDS)
def test_larger_problems_reach_the_optimum_of_highs(kind, form):
    seed, single = KINDS.index(kind), form == "float32"
    problem = candidates(seed, kind, (40, 2, 16, 3), dtype=np.float32 if single else np.float64)
    problem = listed(problem, 3) if form == "listed" else problem
    for request in requests(seed, 16, primal_lp(problem).welfare)[2::2]:
        check_against_highs(problem, request, *((2e-3, 1e-5) if single else (1e-5, 1e-8)))


@pytest.mark.stress
def test_a_setting_for_one_thread_reaches_the_thread_that_compiles():
    with jax.enable_x64(False):
        problem = stjax.Problem([[4.0]], [[3.0], [4.0]], [[1.0, 2.0]], [[0.0]], reward=9.0)
        siting = stjax.locate(problem, count=1)
    assert siting.solution.welfare.dtype == np.float32
    assert_allclose(siting.net_welfare, 28, rtol=1e-4)


@pytest.mark.stress
def test_a_cost_function_that_gives_nan_is_named():
    cost = stjax.PairCost(lambda x, y: (x - y).sum() ** 0.5, [[1.0], [2.0]], [[0.0], [1.5]])
    problem = stjax.Problem([[1.0], [1.0]], [[1.0], [1.0]], cost, [[0.0]], reward=5.0)
    with pytest.raises(ValueError, match="NaN or -inf for point 0 and station 1"):
        stjax.locate(problem, count=1)


def assert_near_least_cost(instance, least_cost):
    facts = benchmark.warehouses(instance, least_cost, time_limit=None)
    assert facts["status"] == "ok"
    assert -1e-8 <= facts["cost_excess"] <= 1e-3 and -1e-8 <= facts["bound_shortfall"] <= 1e-2


@pytest.mark.stress
@pytest.mark.parametrize(("seed", "spare"), [(0, 1.5), (1, 2), (2, 3), (3, 5), (4, 10)])
def test_drawn_warehouses_reach_the_least_cost(seed, spare):
    assert_near_least_cost(Warehouses.drawn(50, 20, spare=spare, seed=seed), None)


@pytest.mark.stress
@pytest.mark.parametrize(("name", "capacity"), PUBLISHED)
def test_published_warehouses_reach_the_least_cost(name, capacity):
    folder = os.environ.get("STJAX_WAREHOUSES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set STJAX_WAREHOUSES to a folder with the OR-Library's cap41, cap131 and capb")
    instance = Warehouses.read(Path(folder, f"{name}.txt"), capacity)
    assert_near_least_cost(instance, PUBLISHED[name, capacity])


def test_a_warehouse_file_is_read_or_refused(tmp_path):
    path = tmp_path / "cap.txt"
    path.write_text("2 1\ncapacity 7.\ncapacity 9.\n4\n8. 12.\n")
    problem, opening_cost = Warehouses.read(path, 5)
    assert_array_equal([opening_cost, *problem.spatial_cost], [[7, 9], [2, 3]])
    assert_array_equal(problem.capacity, [[5], [5]])
    with pytest.raises(ValueError, match="leaves the capacity open"):
        Warehouses.read(path)
    path.write_text("2 1\n5 7.\n5 9.\n4\n8.")
    with pytest.raises(ValueError, match="not a warehouse file"):
        Warehouses.read(path)
