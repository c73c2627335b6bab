"""What a result's figures show, as plain arrays that can be sent to another process."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int, Shaped

from stjax.report.words import POLICY_NAMES, travel_unit

if TYPE_CHECKING:
    from stjax.study.results.risk import Risk
    from stjax.study.results.solved import SolvedStudy

# The time that a figure takes to draw, relative to a schedule. The overview comes first, and so
# also pays for the raster that all maps share.
_EFFORT = {"overview": 8, "value": 3, "schedule": 1}
_EFFORT |= dict.fromkeys(
    ("map", "unserved", "travel", "waiting", "policies", "siting", "scenarios"), 2
)
# Beyond this many stations, their service areas are too small to see on a page, and only those
# that matter most get a figure of their schedule.
CROWDED = 500
_CHOSEN = 24


class Picture(NamedTuple):
    """A figure of the result. Its `kind` says how it is drawn and where the report shows it."""

    kind: str
    title: str
    file: str
    number: int = 0
    """The index of a map's type or a schedule's station."""

    @property
    def effort(self) -> int:
        return _EFFORT[self.kind]


class Candidates(NamedTuple):
    """What a map of the choice of stations adds to one of the open stations."""

    closed: Float[np.ndarray, "closed 2"]
    kept: Float[np.ndarray, "kept 2"]
    type: int
    """The type whose service areas are drawn."""


class Sample(NamedTuple):
    """The outcomes of some scenarios."""

    weights: Float[np.ndarray, " scenarios"]
    welfare: Float[np.ndarray, " scenarios"]
    unserved: Float[np.ndarray, " scenarios"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """The labels and values that the figures need. Unpickling it loads neither JAX nor pandas.

    Where stations were chosen, its stations are the open ones, unless none is.
    """

    synthetic: bool
    mass_unit: str
    cost_unit: str
    period_unit: str
    time_label: str
    edges: Shaped[np.ndarray, " periods+1"]
    type_ids: tuple[str, ...]
    type_names: tuple[str, ...]
    station_ids: tuple[str, ...]
    station_labels: tuple[str, ...]
    basemap: dict[str, Any] | None
    """The arguments of a `Basemap`, if the study has coordinates."""

    station_of_point: Int[np.ndarray, "points types"]
    demand: Float[np.ndarray, " points"]
    unserved: Float[np.ndarray, " points"]
    schedule: Float[np.ndarray, "stations types periods"]
    capacity: Float[np.ndarray, "stations periods"]
    value: Float[np.ndarray, "stations periods"]
    value_by_station: Float[np.ndarray, " stations"]
    value_by_period: Float[np.ndarray, " periods"]
    policy_names: tuple[str, ...]
    policy_costs: Float[np.ndarray, "policies 2"]
    """Spatial and temporal cost per head."""
    policy_unserved: Float[np.ndarray, "policies types"]
    duration: Float[np.ndarray, "#types 1"] | None = None
    travel: Float[np.ndarray, " points"] | None = None
    """The mean over those served in the point's area, or NaN if nobody is."""
    waiting: Float[np.ndarray, " points"] | None = None
    travel_unit: str = "km"
    waiting_unit: str = "period"
    candidates: Candidates | None = None
    samples: Mapping[str, Sample] | None = None
    """By their names in the legend."""

    @classmethod
    def of(cls, plan: "SolvedStudy", by_area: Mapping[str, Any] | None = None) -> Self:
        """The scene of a solved study.

        `by_area` is the `Access.table` of its areas, with waiting in the study's unit of time. It
        adds the figures of the kinds "travel" and "waiting".
        """
        from stjax.study.results.map import basemap_of  # it loads pandas, which the worker must not

        study, config, policies = plan.study, plan.study.config, plan.policies
        dates, duration = study.period_dates, plan.solution.problem.duration
        travel, waiting = (
            None if by_area is None else np.asarray(by_area[column])[study.area_of_point]
            for column in ("travel_mean", "waiting_mean")
        )
        shown, basemap, candidates = plan.shown_stations, basemap_of(study), None
        if basemap is not None:
            places = basemap["stations"]
            basemap["stations"] = places[shown]
            if plan.choice and study.siting and (is_open := plan.choice.siting.open).any():
                largest = int(plan.demand.sum(0).argmax())
                candidates = Candidates(places[~is_open], places[study.siting["keep"]], largest)
        station = plan.catchments.station_of_point
        return cls(
            synthetic=study.synthetic,
            mass_unit=config.units.mass,
            cost_unit=config.units.cost,
            period_unit=config.time.unit if config.time.step == 1 else "period",
            time_label="Date" if dates else f"Time ({config.time.unit}s)",
            edges=np.array(dates, "datetime64[s]") if dates else study.period_edges,
            type_ids=study.type_ids,
            type_names=study.type_names,
            station_ids=tuple(study.station_ids[i] for i in shown),
            station_labels=tuple(f"{k}. {study.station_names[i]}" for k, i in enumerate(shown, 1)),
            basemap=basemap,
            station_of_point=np.where(station < 0, station, np.searchsorted(shown, station)),
            demand=plan.demand.sum(1),
            unserved=plan.unserved.sum(1),
            schedule=plan.schedule[shown],
            duration=None if duration is None else np.asarray(duration, float).reshape(-1, 1),
            capacity=plan.capacity[shown],
            value=np.asarray(plan.marginal.capacity)[shown],
            value_by_station=np.asarray(plan.marginal.capacity_by_station)[shown],
            value_by_period=np.asarray(plan.marginal.capacity_by_period),
            policy_names=tuple(POLICY_NAMES[outcome.policy] for outcome in policies),
            policy_costs=np.nan_to_num([(o.spatial_cost, o.temporal_cost) for o in policies]),
            policy_unserved=np.array([outcome.uncovered_by_type for outcome in policies]),
            travel=travel,
            waiting=waiting,
            travel_unit=travel_unit(config),
            waiting_unit=config.time.unit,
            candidates=candidates,
            samples=plan.risk and _samples(plan.risk),
        )

    @property
    def capacity_used(self) -> Float[np.ndarray, "stations types periods"]:
        return self.schedule if self.duration is None else self.schedule * self.duration

    def foremost(self, count: int) -> Int[np.ndarray, " count"]:
        """The stations where capacity is worth most, and then the busiest, in their own order."""
        worth = (self.value_by_station / (self.value_by_station.max() or 1)).round(4)
        return np.sort(np.lexsort((-self.schedule.sum((1, 2)), -worth))[:count])

    def pictures(self) -> list[Picture]:
        """Every figure that applies, with the maps first."""
        pictures = [Picture("overview", "The plan at a glance", "overview.png")]
        if self.samples:
            pictures.append(Picture("scenarios", "The spread of outcomes", "scenarios.png"))
        if self.candidates:
            pictures.append(Picture("siting", "Open and closed stations", "siting.png"))
        if self.basemap:
            for j, name in enumerate(self.type_names):
                pictures.append(Picture("map", name, _file("map", j, self.type_ids), j))
            if self.unserved.sum() > 1e-4 * self.demand.sum():
                pictures.append(Picture("unserved", "Share left unserved", "unserved.png"))
            for kind, values in (("travel", self.travel), ("waiting", self.waiting)):
                if values is not None and np.isfinite(values).any():
                    pictures.append(Picture(kind, f"Mean {kind} by area", f"{kind}.png"))
        pictures.append(
            Picture("value", "Where and when capacity is worth most", "capacity-value.png")
        )
        if self.policy_names:
            pictures.append(Picture("policies", "Cost and coverage of each policy", "policies.png"))
        stations = len(self.station_ids)
        for i in self.foremost(stations if stations <= CROWDED else _CHOSEN).tolist():
            label = self.station_labels[i]
            pictures.append(Picture("schedule", label, _file("schedule", i, self.station_ids), i))
        return pictures


def _samples(risk: "Risk") -> dict[str, Sample]:
    samples = {"Scenarios": Sample(risk.weights, risk.outcomes.welfare, risk.outcomes.unserved)}
    if (fresh := risk.fresh) is not None:
        weights = np.full(len(fresh.welfare), 1 / len(fresh.welfare))
        samples["Fresh draws"] = Sample(weights, fresh.welfare, fresh.unserved)
    return samples


def _file(kind: str, number: int, ids: tuple[str, ...]) -> str:
    """A file name that is safe on any system; the number keeps it unique."""
    letters = unicodedata.normalize("NFKD", ids[number]).encode("ascii", "ignore").decode()
    words = re.sub(r"[^a-z0-9]+", "-", letters.lower())[:40].strip("-")
    return f"{kind}-{number + 1:0{len(str(len(ids)))}}-{words}".rstrip("-") + ".png"
