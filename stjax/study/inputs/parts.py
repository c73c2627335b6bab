"""The steps that read the tables and maps of a config, and build its problem."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from stjax.io.errors import InputError, gather, listing
from stjax.io.geo import raster
from stjax.io.geo.coordinates import Geometry, joined_shapes, no_coordinates, read_geometry
from stjax.io.geo.geography import Geography, locate, name_far_places
from stjax.io.geo.places import Places, expected_columns, find_places, read_index, sound_index
from stjax.io.notes import note
from stjax.io.sections import as_tuple
from stjax.io.tables.ids import Index
from stjax.io.tables.reading import Reader
from stjax.io.tables.timeline import Timeline
from stjax.model.problem import Problem, Shape
from stjax.runtime.memory import Workload, check_size
from stjax.study.config import Config
from stjax.study.inputs import capacity as capacities
from stjax.study.inputs import costs, demand, rules, travel
from stjax.study.inputs.layers import Layers
from stjax.study.sections import TravelTableSection

_T = TypeVar("_T")


def _step(method: Callable[["StudyInputs"], _T]) -> Callable[["StudyInputs"], _T]:
    """Run a method once, and give every later caller the same result or the same error."""

    @functools.wraps(method)
    def once(parts: "StudyInputs") -> _T:
        if method not in parts.outcomes:
            try:
                with parts.refusing_overflow():
                    parts.outcomes[method] = method(parts)
            except InputError as error:
                parts.outcomes[method] = error
        if isinstance(outcome := parts.outcomes[method], InputError):
            raise outcome
        return outcome

    return once


class StudyInputs:
    """The steps of one load. Each asks only for the steps that it needs, so that a fault in one
    file or column leaves the rest to be checked."""

    def __init__(self, config: Config, reader: Reader) -> None:
        self.config, self.reader = config, reader
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(config.solver.precision))
        self.layers = Layers.of(config)
        self.outcomes: dict[Callable[..., Any], Any] = {}

    @contextlib.contextmanager
    def refusing_overflow(self) -> Iterator[None]:
        try:
            with np.errstate(over="raise"):
                yield
        except FloatingPointError:
            fault = f"A mass or cost is too large for {self.dtype}. Use larger units."
            raise InputError(fault) from None

    @_step
    def timeline(self) -> Timeline:
        return Timeline(self.config.time)

    @_step
    def type_index(self) -> Index:
        types = self.config.types
        return Index("type", list(types), [kind.name or key for key, kind in types.items()])

    @_step
    def stations(self) -> Places:
        return capacities.read_stations(self.config, self.reader)

    @_step
    def station_index(self) -> Index:
        return read_index(self.stations())

    @_step
    def demand_table(self) -> demand.DemandTable:
        return demand.read_demand_table(self.config.demand, self.config.types, self.reader)

    @_step
    def outlines(self) -> Places | None:
        if (spec := self.config.demand.shapes) is None:
            return None
        table = self.reader.read(spec, "demand.shapes", expected_columns(spec, "area"))
        return find_places(table, "area")

    @_step
    def rasters(self) -> tuple[raster.Raster, ...]:
        def read(key: str, name: str) -> raster.Raster:
            bands = as_tuple(self.config.types[key].column) or None
            return raster.Raster.read(self.reader, Path(name), key, bands, self.config.demand)

        files = [(key, f) for key, kind in self.config.types.items() for f in as_tuple(kind.raster)]
        return tuple(gather(*(functools.partial(read, *file) for file in files)))

    @_step
    def blocks(self) -> raster.RasterAreas:
        return raster.read_blocks(self.rasters(), self.config.demand.spacing)

    @_step
    def area_index(self) -> Index:
        if not self.config.demand.has_table:
            return self.blocks().areas
        return read_index(self.demand_table().areas)

    def area_names(self) -> tuple[str, ...]:
        """The names in the demand table, or else those in the table of shapes."""
        areas, outlines = self.area_index(), self.outlines()
        if outlines is None or areas.names != areas.ids:
            return areas.names
        names, geometry = read_index(outlines).names, self.area_geometry()
        assert geometry is not None
        return tuple(names[row] for row in geometry.rows)

    @_step
    def area_geometry(self) -> Geometry | None:
        if not self.config.demand.has_table:
            return self.blocks().geometry
        if (outlines := self.outlines()) is None:
            return self._geometry(self.demand_table().areas)
        areas, index, whole = gather(
            self.area_index,
            lambda: read_index(outlines),
            lambda: read_geometry(outlines.table, outlines.location),
        )
        if whole is None:
            raise no_coordinates(outlines.table)
        return joined_shapes(self.demand_table().areas.table, areas, index, whole)

    def _geometry(self, places: Places) -> Geometry | None:
        geometry = read_geometry(places.table, places.location)
        if geometry is None and not all(self.layers.tabulated):
            raise no_coordinates(places.table)
        return geometry

    @_step
    def geography(self) -> Geography:
        """The points of the problem."""
        return self.layers.geography(self._one_layer())

    @_step
    def _one_layer(self) -> Geography:
        spec, by_area = self.config.demand, any(self.layers.tabulated)
        areas, stations = gather(self.area_geometry, lambda: self._geometry(self.stations()))
        if areas is None or stations is None:
            count = len(self.area_index())
            return Geography(area_of_point=np.arange(count), share=np.ones(count))
        geography = locate(areas, stations, spec.spacing if spec.has_table else None, by_area)
        with contextlib.suppress(InputError):  # faulty ids are reported by their own steps
            name_far_places(geography, areas, self.area_index(), stations, self.station_index())
        return geography

    @_step
    def require_room(self) -> None:
        """Refuse a study that is too large before its arrays are made."""
        points = stations = 1
        with contextlib.suppress(InputError):
            stations = len(self.stations().table)
            points = len(self.geography().share)
        shape = Shape(points, len(self.config.types), stations, self.config.time.periods)
        matrix, listed = False, None
        with contextlib.suppress(InputError):
            if (trips := self.trips()) is not None:
                matrix, listed = trips.listed is None, trips.listed
        try:
            check_size(Workload(shape, self.dtype.itemsize, matrix=matrix, listed=listed))
        except ValueError as error:
            raise InputError(str(error)) from None

    @_step
    def demand(self) -> Float[np.ndarray, "points types"]:
        spec, types = self.config.demand, list(self.config.types)
        counts, rasters, geography, *_ = gather(
            lambda: demand.read_counts(self.demand_table()) if spec.has_table else {},
            self.rasters,
            self._one_layer,
            self.require_room,
            lambda: rules.visits(self.config),
        )
        mass = np.zeros((len(geography.share), len(types)))
        for kind, by_area in counts.items():
            mass[:, types.index(kind)] = by_area[geography.area_of_point] * geography.share
        for k, file in enumerate(rasters):
            mass[:, types.index(file.kind)] += (
                raster.counts_at_points(file, geography)
                if spec.has_table
                else self.blocks().counts[:, k]
            )
        if rasters and spec.has_table:
            self._note_empty_areas(mass[:, [types.index(file.kind) for file in rasters]].sum(1))
        mass = capacities.rescaled(mass, spec.total, "demand") * spec.scale
        return self.layers.demand(mass * rules.uptakes(self.config))

    def _note_empty_areas(self, people: Float[np.ndarray, " points"]) -> None:
        empty = np.flatnonzero(np.bincount(self._one_layer().area_of_point, people) == 0).tolist()
        if empty:
            note(
                f"{self.demand_table().areas.table.place(empty[0])}: the raster gives nobody to "
                f"{listing(self.area_index().ids[k] for k in empty)}. A cell counts only where its "
                "centre is. For small areas, name a finer raster in types.NAME.raster."
            )

    @_step
    def capacity(self) -> capacities.Schedule:
        timeline, _ = self.timeline(), self.require_room()
        return capacities.read_capacity(self.config.capacity, self.stations, timeline, self.reader)

    @_step
    def trips(self) -> travel.Routes | None:
        if not any(self.layers.tabulated):
            return None
        each = gather(*(functools.partial(self._trips, *table) for table in self.layers.tables))
        return self.layers.routes(each, len(self.demand_table().areas.table))

    def _trips(self, key: str, spec: TravelTableSection | None) -> travel.Routes:
        if spec is None:
            others = (name for name, kind in self.config.types.items() if not kind.travel_table)
            note(
                f"There is no travel table for type {listing(others)}, whose trips are km in a "
                f"straight line. If the other tables are not in km, give one in [{key}]."
            )
            return costs.straight_trips(self._one_layer())
        table = travel.read_travel_table(spec, self.reader, key)
        names = sound_index(self.demand_table().areas), sound_index(self.stations())
        trips = travel.read_trips(table, *names)
        with contextlib.suppress(InputError):  # faulty places are reported by their own steps
            travel.note_instant_trips(
                key, trips, self._one_layer(), self.area_index(), self.station_index()
            )
        return trips

    @_step
    def temporal_cost(self) -> Float[np.ndarray, "*stations types periods"]:
        timeline, _ = self.timeline(), self.require_room()
        return costs.temporal_cost(self.config, timeline, self.reader, self.stations)

    @_step
    def problem(self) -> Problem:
        def array(values: object) -> jax.Array:
            return jax.device_put(np.asarray(values, self.dtype))

        config, mass, capacity = self.config, self.demand(), self.capacity()
        costs.note_limits(config)
        given = {rule: array(values) for rule, values in rules.given_rules(config).items()}
        own, common = [kind.reward for kind in config.types.values()], config.reward
        try:
            if (trips := self.trips()) is None:
                spatial = costs.distance_cost(config.spatial_cost, self.geography(), self.dtype)
            else:
                shape = len(mass), len(capacity)
                spatial = costs.travel_cost(config.spatial_cost, trips, shape, self.dtype)
            temporal = array(self.temporal_cost())
            arrays = array(mass), array(capacity), spatial, temporal, array(0.0)
            problem = Problem(*arrays, **given, visits=rules.visits(config))
            if common == "serve_all" and None in own:
                common = float(np.max(problem.full_service_reward()))
            rewards = [common if reward is None else reward for reward in own]
            return problem.replace(reward=array(common if set(own) == {None} else rewards))
        except ValueError as error:  # the model's own checks of its values
            raise InputError(str(error)) from error
