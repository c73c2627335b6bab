"""What stjax aims for, as ratios between the measurements of one run."""

import dataclasses
import itertools
import statistics
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Literal, NamedTuple

from experiments.benchmarks.jobs import LISTED_PAIRS, Job
from experiments.benchmarks.suites import LAYOUTS, SWEEPS, Plan, Results

GIB = 2**30
NAMES = {
    "simplex": "Pruned network simplex (LEMON)",
    "lemon": "Network simplex (LEMON)",
    "own_simplex": "`solve` with `Simplex`",
    "batch_mesh": "`jit(vmap(welfare))` with a device for each core",
    "lemon_loop": "A loop over LEMON",
    "ortools": "OR-Tools min-cost flow",
    "pot": "POT sparse network simplex",
    "highs": "HiGHS interior point",
    "lbfgs": "optax L-BFGS on the smoothed dual",
    "ott": "OTT-JAX Sinkhorn",
    "direct_gradient": "One direct `value_and_grad`",
    "stjax": "`solve`",
    "cached": "`solve` in a later process, with a cache",
    "nearby": "`solve` at sizes up to twice the points",
    "batch": "`jit(vmap(welfare))`",
    "welfare": "Welfare alone, under `jit`",
    "gradient_reward_capacity": "Gradient in reward and capacity",
    "gradient_positions": "Gradient in station positions",
    "help": "`stjax --help`",
    "second_run": "`stjax run configs/city.toml`",
    "table": "`load_study` with a long travel table",
    "listed": "`stjax run` with a table of nearby pairs",
    "locate": "`locate` to a gap of 0.1%",
    "locate_large": "`locate` to a gap of 1%",
    "warehouses": "`locate` with opening costs",
    "milp": "HiGHS on the strong formulation",
    "all_open": "`solve` with all candidates open",
    "scenarios": "`allocate` over scenarios",
    "separately": "`allocate` for each scenario alone",
    "extensive": "HiGHS on the extensive form",
}


class Target(NamedTuple):
    label: str
    jobs: Sequence[Job]
    value: Callable[..., float]
    """The figure, from the results of `jobs`."""
    sign: Literal["≤", "≥"]
    limit: float


def targets(plan: Plan, results: Results) -> Iterator[Target]:
    """Every target. `results` only tells the size of a city that is read from files."""
    for group in (_waiting, _listed, _scale, _derivatives, _siting, _scenarios):
        yield from group(plan)
    for released in plan.all_jobs():
        if released.method == "stjax" and released.release:
            job = dataclasses.replace(released, release=False)
            pair, at = [job, released], f"over the release's at {city_label(job, results)}"
            yield Target(f"Compiled time {at}", pair, _time, "≤", 1)
            yield Target(f"First call {at}", pair, _first_call, "≤", 1)
            yield Target(f"Peak memory {at}", pair, _memory, "≤", 1)


def size_label(size: Sequence[int]) -> str:
    return " × ".join(f"{count:,}" for count in size)


def city_label(job: Job, results: Results) -> str:
    """A job's size, with its kind and precision unless they are the usual ones."""
    size = size_label(results.get(job.key, {}).get("shape", job.size))
    unusual = (word for word in (job.kind, job.precision) if word not in ("grid", "float64"))
    return ", ".join([size, *unusual])


def _waiting(plan: Plan) -> Iterator[Target]:
    """Batches, first calls, commands and large tables."""
    batch = Job("batch", plan.small)
    label = f"Batch of {plan.batch_rows:,} at {size_label(plan.small)}"
    pair = [Job("lemon_loop", plan.small), Job("batch_mesh", plan.small)]
    yield Target(f"{label}: times as fast as a loop over LEMON", pair, _time, "≥", 1)
    with_gradients = _within("gradient_seconds", "seconds")
    yield Target(
        f"{label}: with gradients, over the values' time", [batch], with_gradients, "≤", 1.3
    )
    label = f"First call with a cache over that without, at {size_label(plan.large)}"
    yield Target(
        label, [Job("cached", plan.large), Job("stjax", plan.large)], _first_call, "≤", 0.2
    )

    nearby, points = Job("nearby", plan.nearby), plan.nearby[0]
    usage, second_run = (job for job in plan.jobs("commands") if not job.release)
    for label, job, limit in [
        (f"{plan.nearby_count} sizes from {points:,} to {2 * points:,} points", nearby, 1),
        (NAMES["help"], usage, 1),
        (f"A second {NAMES['second_run']}", second_run, 1),
    ]:
        yield Target(f"{label}, over the release's time", [job, job.released], _time, "≤", limit)

    table = [Job("table", plan.table)]
    label = f"Reading {plan.table[0] * plan.table[2]:,} pairs"
    over_pandas = _within("seconds", "pandas_seconds")
    yield Target(f"{label}, over the time of `pandas.read_csv`", table, over_pandas, "≤", 5)
    yield Target(f"{label}: peak GiB", table, _peak, "≤", 1)


def _listed(plan: Plan) -> Iterator[Target]:
    """Travel tables of nearby pairs."""
    newton = [job for job in plan.jobs("listed") if job.method == "stjax"]

    def mean_ratio(*results: dict) -> float:
        return statistics.geometric_mean(map(_time, results[::2], results[1::2]))

    def over_allowance(ours: dict, lemon: dict) -> float:
        return ours["first_seconds"] / (1.5 * lemon["seconds"] + 0.5)

    yield Target(
        "Listed pairs: geometric mean of times over the release's", newton, mean_ratio, "≤", 1 / 3
    )
    for size, kind in plan.lists.items():
        pair = [Job(method, size, kind) for method in ("own_simplex", "lemon")]
        label = f"`Simplex` at {city_label(pair[0], {})}, over 1.5 times LEMON's time plus 0.5 s"
        yield Target(label, pair, over_allowance, "≤", 1)
    ours, lemon = plan.jobs("region")
    yield Target(f"Times as fast as LEMON at {city_label(ours, {})}", [lemon, ours], _time, "≥", 3)
    yield Target(f"Peak GiB at {city_label(ours, {})}", [ours], _peak, "≤", 4)


def _scale(plan: Plan) -> Iterator[Target]:
    """Many points and many stations."""
    cities = [(plan.large, "grid", 20), *((plan.many_stations, kind, 10) for kind in LAYOUTS)]
    for size, kind, factor in cities:
        pair = [Job("simplex", size, kind), Job("stjax", size, kind)]
        label = f"Times as fast as the pruned network simplex at {city_label(pair[1], {})}"
        yield Target(label, pair, _time, "≥", factor)
    pair = [Job("stjax", plan.large, kind) for kind in ("limited", "grid")]
    yield Target("Time with a travel limit, over that without", pair, _time, "≤", 1)
    country, at = Job("stjax", plan.country), f"at {size_label(plan.country)}"
    pair = [country, Job("stjax", plan.tenth_of_country)]
    yield Target(f"Time {at} over that of a tenth of its points and stations", pair, _time, "≤", 15)
    yield Target(f"Peak GiB {at}", [country], _peak, "≤", 4)
    label = f"From CSV to report at {size_label(plan.listed)}, {LISTED_PAIRS} pairs each: peak GiB"
    yield Target(label, [Job("listed", plan.listed)], _peak, "≤", 4)

    city, at = Job("stjax", plan.city), f"at {size_label(plan.city)}"
    pair = [city, Job("direct_gradient", plan.city)]
    yield Target(f"Solve over one direct gradient {at}", pair, _time, "≤", 0.5)
    yield Target(f"Peak GiB {at}", [city], _peak, "≤", 2)
    single = [Job("stjax", plan.city, precision="float32")]
    yield Target(f"Gap in float32 {at}", single, itemgetter("gap"), "≤", 1e-4)
    for small, large in itertools.pairwise(plan.scaling["points"]):
        pair, growth = [Job("stjax", large), Job("stjax", small)], large[0] / small[0]
        label = f"from {small[0]:,} to {large[0]:,} points"
        yield Target(f"Growth in time {label}", pair, _time, "≤", growth)
        yield Target(f"Growth in memory {label}", pair, _memory, "≤", growth)


def _derivatives(plan: Plan) -> Iterator[Target]:
    """Gradients and sweeps."""
    for method, most in [("gradient_reward_capacity", 1.3), ("gradient_positions", 2)]:
        pair = [Job(method, plan.city), Job("welfare", plan.city)]
        yield Target(f"{NAMES[method]}: time in solves", pair, _time, "≤", most)
        yield Target(f"{NAMES[method]}: memory in solves", pair, _memory, "≤", 1.5)
    for job in plan.jobs("sweep"):
        label = "Times faster to sweep rewards from {:g} to {:g}".format(*SWEEPS[job.kind])
        yield Target(label, [job], _within("separate_seconds", "seconds"), "≥", 2)


def _siting(plan: Plan) -> Iterator[Target]:
    """Choosing stations."""
    ours, highs, large, all_open, *warehouses = plan.jobs("siting")
    label, pair = city_label(ours, {}), [ours, highs]

    def loss(ours: dict, highs: dict) -> float:
        return (highs["net_welfare"] - ours["net_welfare"]) / ours["total_cost"]

    yield Target(f"{label}: net welfare below HiGHS's, over total cost", pair, loss, "≤", 1e-3)
    yield Target(f"{label}: compiled time over HiGHS's", pair, _time, "≤", 0.1)
    yield Target(f"{label}: first call over HiGHS's time", pair, _first_call, "≤", 0.1)
    label = city_label(large, {})
    yield Target(f"{label}: certified gap", [large], itemgetter("gap"), "≤", 0.01)
    yield Target(f"{label}: first call, in all-open solves", [large, all_open], _time, "≤", 200)
    yield Target(f"{label}: peak GiB", [large], _peak, "≤", 4)
    for job in warehouses:
        label, excess = f"Warehouses, {job.kind}", itemgetter("cost_excess")
        yield Target(f"{label}: cost above the least", [job], excess, "≤", 1e-3)
        shortfall = itemgetter("bound_shortfall")
        yield Target(f"{label}: bound below the least cost", [job], shortfall, "≤", 0.01)


def _scenarios(plan: Plan) -> Iterator[Target]:
    """Allocation under uncertain demand."""
    tenth, ours, separately = plan.jobs("scenarios")
    label = city_label(ours, {})
    yield Target(f"{label}: time over that of one call each", [ours, separately], _time, "≤", 1)
    yield Target(f"{label}: time over that of a tenth of them", [ours, tenth], _time, "≤", 12)
    ours, highs = plan.jobs("extensive")
    yield Target(f"{city_label(ours, {})}: times as fast as HiGHS", [highs, ours], _time, "≥", 20)


def _between(key: str) -> Callable[[dict, dict], float]:
    return lambda one, other: one[key] / other[key]


def _within(key: str, other_key: str) -> Callable[[dict], float]:
    return lambda result: result[key] / result[other_key]


def _peak(result: dict) -> float:
    return result["peak_bytes"] / GIB


_time, _first_call, _memory = map(_between, ("seconds", "first_seconds", "peak_bytes"))
