"""The requests of `[online]`: when their rounds are, and their draws or their table."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from stjax.analysis.areas import by_area
from stjax.io.errors import InputError, gather, suggestion
from stjax.io.notes import note
from stjax.io.tables.ids import OUTSIDE
from stjax.io.tables.matrix import Axis
from stjax.io.tables.rows import complete, without_totals
from stjax.io.tables.table import InputTable
from stjax.io.tables.timeline import PERIOD_NAMES, Timeline, containing
from stjax.io.tables.values import read_numbers
from stjax.online.requests import Requests, room_for
from stjax.study.features.booked.reading import AREA_NAMES, COUNTS, people_in, positions_in
from stjax.study.features.online import OnlineSection
from stjax.study.inputs.layers import Layers
from stjax.study.inputs.parts import StudyInputs
from stjax.study.inputs.rules import TYPE_NAMES
from stjax.study.study import PosedStudy

_TIMES = ("requested", "requested_at", "arrival", "timestamp", *PERIOD_NAMES)


class Window(NamedTuple):
    """When the rounds begin and end, in periods after the start of the first period."""

    edges: Float[np.ndarray, " rounds+1"]
    periods: int

    @staticmethod
    def of(
        spec: OnlineSection, timeline: Timeline, times: np.ndarray | None = None
    ) -> "Window | None":
        """None if all requests come beforehand. The `times` of a table give the default ends."""
        if spec.closes is None and times is None:
            if spec.opens is not None:
                raise InputError("online.opens needs online.closes, when the last round ends.")
            return None
        ends = [0, 0] if times is None else [containing(times).min(), containing(times).max() + 1]
        for k, key in enumerate(("opens", "closes")):
            if (moment := getattr(spec, key)) is not None:
                since = timeline.offset(moment, f"online.{key}") - timeline.edges[0]
                ends[k] = since / timeline.time.step
        if ends[1] <= ends[0]:
            default = "time.start" if times is None else "the period of the first request"
            raise InputError(f"online.closes must be after online.opens (by default, {default}).")
        return Window(np.linspace(ends[0], ends[1], spec.rounds + 1), len(timeline))

    @property
    def opening(self) -> Int[np.ndarray, " rounds"]:
        """The period in which each round begins."""
        return containing(self.edges[:-1].clip(0, self.periods))

    @property
    def closing(self) -> Int[np.ndarray, " rounds"]:
        """The period in which each round ends, so that none of its requests is made after it."""
        return -containing(-(self.edges[1:] - 1).clip(0, self.periods))


@dataclasses.dataclass(frozen=True, eq=False)
class Draws:
    """Seeded Poisson draws around the forecast."""

    spec: OnlineSection
    window: Window | None
    error: Float[np.ndarray, " types"]

    @staticmethod
    def of(spec: OnlineSection, inputs: StudyInputs) -> "Draws":
        error, types = spec.forecast_error, inputs.type_index().ids
        if not isinstance(error, dict):
            error = dict.fromkeys(types, error)
        for name in sorted(error.keys() - set(types)):
            raise InputError(
                f"online.forecast_error: there is no type {name!r}.{suggestion(name, types)}"
            )
        by_type = np.array([error.get(kind, 0.0) for kind in types])
        return Draws(spec, Window.of(spec, inputs.timeline()), by_type)

    @property
    def runs(self) -> int:
        return self.spec.draws

    def size(self, forecast: np.ndarray) -> int:
        return room_for(forecast.sum(axis=0, dtype=float) @ (1 + self.error))

    def lists(self, study: PosedStudy, forecast: np.ndarray) -> Iterator[Requests]:
        for draw in range(self.runs):
            random = np.random.default_rng([self.spec.seed, draw])
            true = forecast * (1 + self.error * random.uniform(-1, 1, len(self.error)))
            yield Requests.draw(
                true.astype(forecast.dtype),
                jax.random.key(random.integers(2**31)),
                rounds=self.spec.rounds,
                size=self.size(forecast),
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Replay:
    """The rows of a table of requests, in their order of arrival."""

    spec: OnlineSection
    window: Window | None
    area: Int[np.ndarray, " rows"]
    type: Int[np.ndarray, " rows"]
    round: Int[np.ndarray, " rows"] | None
    people: Int[np.ndarray, " rows"]
    row: Int[np.ndarray, " rows"]
    """The number of the row in its file."""

    runs = 1

    @staticmethod
    def of(spec: OnlineSection, inputs: StudyInputs) -> "Replay":
        named = (spec.area, spec.type, spec.time, spec.round, spec.count)
        usual = (*AREA_NAMES, *TYPE_NAMES, *_TIMES, "round", *COUNTS)
        table = inputs.reader.read(spec, "online", (*named, *usual))
        areas, types, timeline = inputs.area_index(), inputs.type_index(), inputs.timeline()
        by_type = Axis("type", spec.type, (*TYPE_NAMES, "type_name"), types)
        area, kind, number, count = gather(
            lambda: Axis("area", spec.area, AREA_NAMES, areas).require(table),
            lambda: by_type.find(table) if len(types) == 1 else by_type.require(table),
            lambda: None if spec.time else table.choose(spec.round, ["round"], "online.round"),
            lambda: table.choose(spec.count, COUNTS, "online.count"),
        )
        when = Axis("time", spec.time, _TIMES, timeline)
        time = when.find(table) if number is None else None
        table = without_totals(table, lambda cell: areas.get(cell) is not None)
        amounts = [column for column in (number, count) if column is not None]
        table = complete(table, texts=[area, kind, time], amounts=amounts)

        def rounds() -> tuple[Window | None, np.ndarray | None]:
            if time is not None:
                return _by_time(table, time, when.column_positions(table, time), spec, timeline)
            return Window.of(spec, timeline), _numbered(table, number, spec.rounds)

        at_area, of_type, (window, in_round), people = gather(
            lambda: positions_in(table, area, areas),
            lambda: positions_in(table, kind, types),
            rounds,
            lambda: people_in(table, count),
        )
        if (elsewhere := at_area == OUTSIDE).any():
            note(
                f"{table.label}: left out the requests of {people[elsewhere].sum():,} from areas "
                "that the study leaves out."
            )
        people = np.where(elsewhere, 0, people)
        return Replay(spec, window, at_area, of_type, in_round, people, table.rows)

    def size(self, forecast: np.ndarray) -> int:
        return int(self.people.sum())

    def lists(self, study: PosedStudy, forecast: np.ndarray) -> Iterator[Requests]:
        """The one list. Each person comes from a point of their area, drawn by its demand."""
        area, kind = (column.repeat(self.people) for column in (self.area, self.type))
        order = np.argsort(study.area_of_point, kind="stable")
        # Each area's weights add up to 1, so that area a takes the stretch from a to a + 1.
        running = homes(study)[order].cumsum(axis=0)
        level = area + np.random.default_rng(self.spec.seed).uniform(1e-6, 1 - 1e-6, len(area))
        point = np.zeros_like(area)
        for j, own in enumerate(running.T):
            point[kind == j] = order[np.searchsorted(own, level[kind == j])]
        evenly = np.arange(len(area)) * self.spec.rounds // max(len(area), 1)
        yield Requests(
            point, kind, evenly if self.round is None else self.round.repeat(self.people)
        )


def homes(study: PosedStudy) -> Float[np.ndarray, "points types"]:
    """The share of an area's type that lives at each point. Where none do, the points are equal."""
    demand, areas = np.asarray(study.whole.demand, float), study.area_of_point
    layers, count = Layers.of(study.config), len(study.area_ids)
    anyone = layers.demand(np.ones((len(demand) // len(layers), demand.shape[1])))
    demand = np.where(by_area(demand, areas, count)[areas] > 0, demand, anyone)
    return demand / by_area(demand, areas, count)[areas]


def _numbered(table: InputTable, column: int | None, rounds: int) -> np.ndarray | None:
    if column is None:
        note(
            f"{table.label} has no column 'time' or 'round', so its requests are divided evenly "
            f"among the {rounds:,} rounds. See online.time."
        )
        return None
    number = read_numbers(table, column)
    table.refuse(
        ~np.isin(number, np.arange(rounds) + 1),
        column,
        lambda row: (
            f"{table.shown(row, column)} is not a round from 1 to {rounds}. "
            "online.rounds says how many there are."
        ),
    )
    _require_order(table, column, number)
    return number.astype(np.int64) - 1


def _by_time(
    table: InputTable, column: int, times: np.ndarray, spec: OnlineSection, timeline: Timeline
) -> tuple[Window, Int[np.ndarray, " rows"]]:
    _require_order(table, column, times)
    window = Window.of(spec, timeline, times)
    assert window is not None
    number = containing((times - window.edges[0]) / (window.edges[1] - window.edges[0]))
    table.refuse(
        (number < 0) | (number >= spec.rounds),
        column,
        lambda row: (
            f"{table.shown(row, column)} is "
            + ("before online.opens." if number[row] < 0 else "not before online.closes.")
        ),
    )
    return window, number


def _require_order(table: InputTable, column: int, times: np.ndarray) -> None:
    table.refuse(
        np.diff(times, prepend=times[0]) < 0,
        column,
        lambda row: (
            f"{table.shown(row, column)} is earlier than {table.shown(row - 1, column)} in "
            f"{table.row_word} {table.rows[row - 1]}. List the requests in their order of arrival."
        ),
    )
