"""From a config to a study."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stjax.io import datasets
from stjax.io.config.schema import Config
from stjax.io.errors import InputError
from stjax.io.geo import places
from stjax.io.geo.geography import Geography, locate
from stjax.io.study import capacity as capacities
from stjax.io.study import costs
from stjax.io.study.study import Study
from stjax.io.tables.reading import Reader
from stjax.io.tables.table import Table
from stjax.io.tables.timeline import Timeline
from stjax.model.problem import Problem, Shape
from stjax.solvers.limits import check_size


def load_study(config: Config) -> Study:
    """Read a config's files and build its problem. Any mistake in them is an `InputError`.

    Files are parsed and gridded once, so loading again with other numbers is cheap. The arrays
    are float32 if `solver.precision` says so, or if JAX's 64-bit mode is off.
    """
    dataset = None if config.dataset is None else datasets.prepare(config.dataset)
    reader = Reader(dataset and dataset.folder)
    timeline = Timeline(config.time)
    areas, stations = _read_areas(config, reader), _read_stations(config, reader)
    by_area = config.spatial_cost.table is not None
    geography = locate(areas, stations, config.demand.spacing, by_area=by_area)

    dtype = np.dtype(jax.dtypes.canonicalize_dtype(config.solver.precision))
    shape = Shape(len(geography.share), len(config.types), len(stations.ids), len(timeline))
    allocation = None
    try:
        check_size(shape, itemsize=dtype.itemsize, matrix=by_area, devices=jax.device_count())
        with np.errstate(over="raise"):
            capacity = capacities.read_capacity(config.capacity, stations, timeline, reader)
            problem = _problem(config, areas, stations, geography, capacity, reader, dtype)
            if config.budget is not None:
                allocation = capacities.read_allocation(config.budget, stations.table, capacity)
    except FloatingPointError:
        raise InputError(f"A mass or cost is too large for {dtype}. Use larger units.") from None
    except InputError:
        raise
    except ValueError as error:  # the model's own checks, of size and of values
        raise InputError(str(error)) from error

    located = {f.name: getattr(geography, f.name) for f in dataclasses.fields(geography)}
    del located["share"], located["notes"]
    notes = [note for table in reader.tables for note in table.notes]
    return Study(
        config=config,
        problem=problem,
        allocation=allocation,
        type_ids=tuple(config.types),
        type_names=tuple(kind.name or key for key, kind in config.types.items()),
        station_ids=stations.ids,
        station_names=stations.names,
        area_ids=areas.ids,
        area_names=areas.names,
        period_labels=timeline.labels,
        period_edges=timeline.edges,
        period_dates=timeline.dates,
        synthetic=config.synthetic or (dataset is not None and dataset.synthetic),
        credits=(*config.credits, *(dataset.credits if dataset else ())),
        inputs=(dataset.sources if dataset else {}) | _hashes(reader),
        notes=tuple(dict.fromkeys([*notes, *geography.notes])),
        **located,
    )


def _read_areas(config: Config, reader: Reader) -> places.Places:
    spec = config.demand
    columns = [kind.column or key for key, kind in config.types.items()]
    table = reader.read(spec, "demand", [*places.expected_columns(spec, "area"), *columns])
    areas = places.read_places(table, spec, "area")
    if spec.shapes is None:
        return areas
    table = reader.read(spec.shapes, "demand.shapes", places.expected_columns(spec.shapes, "area"))
    return places.with_shapes(areas, places.read_places(table, spec.shapes, "area"))


def _read_stations(config: Config, reader: Reader) -> places.Places:
    spec, capacity = config.stations, config.capacity
    named = [c for c in (capacity.per_period, capacity.share_by) if isinstance(c, str)]
    expected = [*places.expected_columns(spec, "station"), *capacities.USUAL_COLUMNS, *named]
    return places.read_places(reader.read(spec, "stations", expected), spec, "station")


def _problem(
    config: Config,
    areas: places.Places,
    stations: places.Places,
    geography: Geography,
    capacity: capacities.Schedule,
    reader: Reader,
    dtype: np.dtype,
) -> Problem:
    def array(values: object) -> jax.Array:
        return jnp.asarray(np.asarray(values, dtype))

    if config.spatial_cost.table is None:
        spatial_cost = costs.distance_cost(config.spatial_cost, geography, dtype)
    else:
        spatial_cost = array(costs.travel_cost(config.spatial_cost, areas, stations, reader))
    by_area = _demand_by_area(config, areas.table)
    problem = Problem(
        demand=array(by_area[geography.area_of_point] * geography.share[:, None]),
        capacity=array(capacity),
        spatial_cost=spatial_cost,
        temporal_cost=array(costs.temporal_cost(config, Timeline(config.time), reader)),
        reward=array(0.0),
    )
    own = [kind.reward for kind in config.types.values()]
    common = config.reward
    if common == "serve_all" and None in own:
        common = float(np.max(problem.full_service_reward()))
    if all(reward is None for reward in own):
        return problem.replace(reward=array(common))
    return problem.replace(reward=array([common if reward is None else reward for reward in own]))


def _demand_by_area(config: Config, table: Table) -> Float[np.ndarray, "areas types"]:
    columns = [
        table.require(kind.column or key, f"types.{key}.column")
        for key, kind in config.types.items()
    ]
    demand = np.column_stack([table.numbers(column) for column in columns])
    return capacities.rescaled(demand, config.demand.total, "demand") * config.demand.scale


def _hashes(reader: Reader) -> dict[str, str]:
    """By file name, which stays the same when a study moves; by path where two names clash."""
    hashes = {Path(path): sha for table in reader.tables for path, sha in table.hashes.items()}
    names = [path.name for path in hashes]
    return {p.name if names.count(p.name) == 1 else str(p): sha for p, sha in hashes.items()}
