"""What is measured, at which sizes, and under which caps."""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from experiments.benchmarks.jobs import (
    LISTED_PAIRS,
    RELEASE,
    ROOT,
    TOLERANCE,
    Job,
    Size,
    run_isolated,
)

SUITES = (
    *("commands", "batch", "first-call", "table", "peers", "listed", "stations", "city"),
    *("kinds", "scaling", "gradients", "sweep", "siting", "scenarios"),
)
ON_REQUEST = ("region", "country", "extensive")

AXES = ("points", "types", "stations", "periods")
FLOW_PEERS = ("simplex", "lemon", "lemon_loop", "ortools")
ANYTIME = ("lbfgs", "ott")
PEERS = (*FLOW_PEERS, "pot", "highs", *ANYTIME)
LAYOUTS = ("grid", "clustered", "scarce")  # of many stations
DECISIONS = (
    *("locate", "locate_large", "milp", "all_open", "warehouses"),
    *("scenarios", "separately", "extensive"),
)
GRADIENTS = ("gradient_reward_capacity", "gradient_positions")
# The ends of each sweep of rewards. Once everyone is served, a sweep's next point is nearly free,
# so the second range stops short of that.
SWEEPS = {"grid": (1.0, 100.0), "low_reward": (2.0, 30.0)}
_EXTENSIVE_SECONDS = 600
_OWN_SECONDS = 3600  # the cap on stjax itself, which only ends a measurement that hangs

Results = dict[str, dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The sizes of one run of the benchmark."""

    small: Size
    """Of each problem in a batch, and of the smaller first call."""
    large: Size
    """Of the larger first call."""
    city: Size
    many_stations: Size
    country: Size
    peers: dict[Size, tuple[str, ...]]
    kinds: dict[str, Size]
    scaling: dict[str, list[Size]]
    sweep: Size
    table: Size
    """Of a study whose travel table lists every pair."""
    listed: Size
    """Of a study whose travel table lists nearby pairs only."""
    lists: dict[Size, str]
    """The kind of each city whose points list only their nearest stations."""
    nearby: Size
    """The first of `nearby_count` sizes, of which the last has twice the points."""
    siting: tuple[Size, int]
    """A size that HiGHS can solve, and the stations to open."""
    large_siting: tuple[Size, int]
    warehouses: dict[str, Size]
    """By the file of the OR-Library and the capacity that it leaves open, or "drawn"."""
    scenarios: tuple[Size, int]
    extensive: tuple[Size, int]
    """The size and the scenarios of an extensive form that HiGHS solves within ten minutes."""
    nearby_count: int
    batch_rows: int
    peer_seconds: float
    flow_seconds: float

    @property
    def tenth_of_country(self) -> Size:
        points, types, stations, periods = self.country
        return points // 10, types, stations // 10, periods

    def jobs(self, suite: str) -> Iterator[Job]:
        """A suite's jobs. Each peer comes after the job of stjax that checks its answer."""
        match suite:
            case "commands":  # their sizes are those of the config
                yield from _both(Job("help", (0, 0, 0, 0)), Job("second_run", (0, 0, 0, 0)))
            case "batch":
                yield from _both(Job("batch", self.small))
                yield from (Job("batch_mesh", self.small), Job("lemon_loop", self.small))
            case "listed":
                for size, kind in self.lists.items():
                    yield from _both(Job("stjax", size, kind))
                    yield from (Job(method, size, kind) for method in ("own_simplex", "lemon"))
            case "region":
                kind = f"grid, {LISTED_PAIRS} listed"
                yield from (Job(method, self.listed, kind) for method in ("own_simplex", "lemon"))
            case "first-call":
                yield from _both(Job("stjax", self.small), Job("stjax", self.large))
                yield Job("cached", self.large)
                yield from _both(Job("nearby", self.nearby))
            case "table":
                yield from (Job("table", self.table), Job("listed", self.listed))
            case "peers":
                for size, peers in self.peers.items():
                    yield from _both(Job("stjax", size))
                    yield from (Job(peer, size) for peer in peers)
            case "stations":
                yield from _both(Job("stjax", self.many_stations))
                for kind in ("clustered", "scarce"):
                    yield Job("stjax", self.many_stations, kind)
                yield from (Job("simplex", self.many_stations, kind) for kind in LAYOUTS)
            case "city":
                yield from _both(Job("stjax", self.city))
                yield Job("stjax", self.city, precision="float32")
                yield Job("direct_gradient", self.city)
            case "country":
                yield from (Job("stjax", size) for size in (self.tenth_of_country, self.country))
            case "kinds":
                for kind, size in self.kinds.items():
                    yield from _both(Job("stjax", size, kind))
                    # A matrix of costs has no map on which to lay a grid.
                    yield Job("ortools" if kind == "matrix" else "simplex", size, kind)
                yield from (Job("stjax", self.large, kind) for kind in ("grid", "limited"))
            case "scaling":
                yield from _both(*(Job("stjax", s) for line in self.scaling.values() for s in line))
            case "gradients":
                yield from (Job(m, self.city) for m in ("welfare", *GRADIENTS))
            case "sweep":
                yield from (Job("sweep", self.sweep, kind) for kind in SWEEPS)
            case "siting":
                for methods, (size, count) in [
                    (("locate", "milp"), self.siting),
                    (("locate_large", "all_open"), self.large_siting),
                ]:
                    yield from (Job(method, size, f"open {count}") for method in methods)
                yield from (Job("warehouses", size, name) for name, size in self.warehouses.items())
            case "scenarios":
                size, count = self.scenarios
                yield Job("scenarios", size, f"{count // 10} scenarios")
                yield from (Job(m, size, f"{count} scenarios") for m in ("scenarios", "separately"))
            case "extensive":
                size, count = self.extensive
                yield from (Job(m, size, f"{count} scenarios") for m in ("scenarios", "extensive"))

    def all_jobs(self) -> list[Job]:
        return list(dict.fromkeys(job for s in (*SUITES, *ON_REQUEST) for job in self.jobs(s)))


def _both(*jobs: Job) -> Iterator[Job]:
    """Each job and then the release's, so that the two meet the machine in the same state."""
    return (each for job in jobs for each in (job, job.released))


def _along(size: Size, axis: str, *counts: int) -> list[Size]:
    index = AXES.index(axis)
    return [(*size[:index], count, *size[index + 1 :]) for count in counts]  # type: ignore


_SMALL, _MEDIUM, _LARGE = (100, 3, 5, 12), (2_500, 4, 21, 300), (160_000, 4, 21, 300)
_GENERAL = ("simplex", "ortools", "pot", "highs", *ANYTIME)
_KINDS = ("scattered", "matrix", "preferred", "low_reward")
FULL = Plan(
    small=_SMALL,
    large=_LARGE,
    city=(1_000_000, 20, 100, 50),
    many_stations=(40_000, 2, 1_000, 14),
    country=(1_000_000, 2, 10_000, 14),
    peers={
        _SMALL: _GENERAL,
        _MEDIUM: _GENERAL,
        _LARGE: ("simplex",),
        (10_000, 20, 100, 50): ("simplex",),
    },
    # Toronto's size comes from its config; the entry only names it.
    kinds=dict.fromkeys(_KINDS, _LARGE) | {"toronto": (0, 4, 21, 300)},
    scaling={
        "points": _along(_LARGE, "points", 2_500, 160_000, 1_000_000, 10_000_000),
        "types": _along(_LARGE, "types", 4, 60),
        "stations": _along(_LARGE, "stations", 21, 150),
        "periods": _along(_LARGE, "periods", 300, 3_000),
    },
    sweep=_MEDIUM,
    table=(50_000, 1, 100, 2),
    listed=(200_000, 2, 5_000, 14),
    lists={
        (4_900, 2, 300, 14): "grid, 10 listed",
        (4_225, 2, 2_100, 14): "scarce, 8 listed",
        (35_000, 2, 2_500, 14): "grid, 20 listed",
    },
    nearby=(2_000, 3, 5, 12),
    siting=((900, 3, 60, 10), 10),
    large_siting=((40_000, 3, 200, 10), 20),
    warehouses={"cap41": (50, 1, 16, 1), "cap131": (50, 1, 50, 1), "drawn": (100, 1, 50, 1)}
    | {f"capb {capacity}": (1_000, 1, 100, 1) for capacity in (5000, 6000, 7000, 8000)},
    scenarios=((2_500, 4, 21, 30), 100),
    extensive=((2_500, 4, 21, 30), 10),
    nearby_count=20,
    batch_rows=1_024,
    peer_seconds=15,
    flow_seconds=300,
)
QUICK = Plan(
    small=_SMALL,
    large=_MEDIUM,
    city=_MEDIUM,
    many_stations=_MEDIUM,
    country=(2_500, 2, 50, 14),
    peers={_SMALL: _GENERAL, _MEDIUM: ("simplex", "ortools")},
    kinds={"matrix": _SMALL},
    scaling={"points": _along(_SMALL, "points", 100, 1_000)},
    sweep=_SMALL,
    table=(1_000, 1, 50, 2),
    listed=(2_000, 2, 100, 14),
    lists={(900, 2, 100, 14): "grid, 6 listed"},
    nearby=(200, 3, 5, 12),
    siting=((64, 2, 12, 4), 4),
    large_siting=((900, 3, 60, 10), 10),
    warehouses={"drawn": (30, 1, 12, 1)},
    scenarios=(_SMALL, 20),
    extensive=(_SMALL, 20),
    nearby_count=2,
    batch_rows=32,
    peer_seconds=2,
    flow_seconds=20,
)


def checker_of(peer: Job) -> Job:
    """The job of stjax that solves the same problem as `peer`."""
    method = {"lemon_loop": "batch", "lemon": "own_simplex"}.get(peer.method, "stjax")
    return dataclasses.replace(peer, method=method)


@dataclasses.dataclass
class Run:
    """Takes the measurements of a plan, and keeps them in `results` by their job's key."""

    plan: Plan
    results: Results
    device: str
    memory: float
    release: Path | None
    """The folder with the release's source, if it is at hand."""

    def take(self, suites: list[str], measured: Callable[[Job], None]) -> None:
        """Take each measurement of the suites that is not yet in `results`."""
        for job in (job for suite in suites for job in self.plan.jobs(suite)):
            if job.key not in self.results:
                reason = self._reason_to_skip(job)
                result = {"status": f"not run: {reason}"} if reason else self._measure(job)
                self.results[job.key] = result
                measured(job)

    def _measure(self, job: Job) -> dict[str, Any]:
        options: dict[str, Any] = {
            "memory": self.memory,
            "source": self.release if job.release else ROOT,
            "count": self.plan.nearby_count if job.method == "nearby" else self.plan.batch_rows,
        }
        if job.method in PEERS:
            return self._measure_peer(job, options)
        if job.method == "extensive":
            return run_isolated(job, seconds=_EXTENSIVE_SECONDS, **options)
        options |= {"seconds": _OWN_SECONDS, "device": self.device}
        if job.method != "cached":
            return run_isolated(job, **options)
        with tempfile.TemporaryDirectory() as cache:
            run_isolated(job, cache=Path(cache), **options)
            return run_isolated(job, cache=Path(cache), **options)

    def _measure_peer(self, job: Job, options: dict[str, Any]) -> dict[str, Any]:
        ours = self.results[checker_of(job).key]
        # A batch returns only its welfare.
        lower, upper = ours["welfare"], ours.get("upper_bound", ours["welfare"] * (1 + TOLERANCE))
        scale = min(lower, ours.get("total_cost", lower))
        allowed = self.plan.flow_seconds if job.method in FLOW_PEERS else self.plan.peer_seconds
        anytime = job.method in ANYTIME
        result = run_isolated(
            job,
            # The smoothed peers stop themselves between steps, and check their bound off the clock.
            seconds=3 * allowed + 10 if anytime else allowed,
            device=self.device if anytime else "cpu",
            allowed=allowed,
            target=upper + TOLERANCE * scale,
            **options,
        )
        if "welfare" in result:
            result["error"] = max(lower - result["welfare"], result["welfare"] - upper, 0) / scale
        return result

    def _reason_to_skip(self, job: Job) -> str | None:
        if job.release and self.release is None:
            return f"this checkout lacks commit {RELEASE}"
        if job.method in PEERS and self.results[checker_of(job).key]["status"] != "ok":
            return "no certified optimum to compare with"
        return None
