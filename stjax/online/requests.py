"""Requests in their order of arrival, given or drawn from a forecast."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from stjax.model import validation
from stjax.model.problem import Problem, Shape
from stjax.online.rounds import checked_shares, count_rounds

MOST_REQUESTS = 2**31 - 2  # they are numbered in 32 bits


class Requests(eqx.Module):
    """Requests for one person each, in their order of arrival.

    Entries at the end whose `point` and `type` are both -1 are padding, with which lists of unequal
    length can be batched. Any leading axes are for `jax.vmap`.

    Args:
        point: The point that each request comes from, as a row number of the demand.
        type: Its type, as a column number of the demand.
        round: The round in which it arrives, from 0. Prices can change only between rounds. By
            default there is one round.

    Examples:
        >>> requests = stjax.Requests(point=[2, 0, -1], type=[0, 1, -1], round=[0, 1, -1])
        >>> print(requests.count)
        2
    """

    point: Int[Array, " requests"]
    type: Int[Array, " requests"]
    round: Int[Array, " requests"]

    def __init__(self, point: Any, type: Any, round: Any = None) -> None:
        self.point, self.type = _whole("point", point), _whole("type", type)
        self.round = _whole("round", np.zeros(self.point.shape) if round is None else round)
        if not self.point.shape == self.type.shape == self.round.shape:
            raise ValueError(
                "point, type and round must have one entry for each request, but have shapes "
                f"{self.point.shape}, {self.type.shape} and {self.round.shape}."
            )
        check(self, Shape(*[MOST_REQUESTS] * 4), MOST_REQUESTS)

    @property
    def count(self) -> Int[Array, ""]:
        """The number of requests, without the padding."""
        return jnp.sum(self.point >= 0, axis=-1)

    @staticmethod
    def draw(
        forecast: Any,
        key: PRNGKeyArray,
        *,
        rounds: int | None = None,
        shares: Any = None,
        size: int | None = None,
    ) -> "Requests":
        """Poisson arrivals from each point and type, in random order. Works under `jit` and `vmap`.

        Args:
            forecast: The expected requests, of shape (points, types), or a `Problem` whose demand
                they are.
            key: A key from `jax.random.key`.
            rounds: The number of rounds. By default there is one, or one for each of `shares`.
            shares: How the arrivals are spread over the rounds, of shape (rounds,) or (rounds,
                types). Only the proportions matter. The default is an even spread.
            size: The length with padding. The default is seven standard deviations above the mean,
                and needs a forecast that is not traced. A draw that does not fit raises an error,
                or under a transform is one that `simulate` finds invalid.

        Examples:
            >>> requests = stjax.Requests.draw([[60.0, 40.0]], jax.random.key(0), rounds=4)
            >>> print(requests.point.shape, 70 < requests.count < 130)
            (180,) True
        """
        demand = forecast.demand if isinstance(forecast, Problem) else forecast
        demand = validation.as_array("forecast", demand)
        validation.check_axes("forecast", demand, "points", "types")
        validation.check(validation.Field("forecast", demand, validation.MASS))
        if size is None and validation.is_traced(demand):
            raise ValueError("The forecast is traced, so give the length of a draw as size.")
        if size is None:
            size = room_for(float(np.asarray(demand).sum(dtype=float)))
        if (size := validation.positive_count("size", size)) > MOST_REQUESTS:
            raise ValueError(f"A draw holds at most {MOST_REQUESTS:,} requests, not {size:,}.")
        demand = validation.as_float("forecast", demand, validation.common_dtype(demand))
        rounds = count_rounds(rounds, shares=shares) or 1
        shares = checked_shares(shares, rounds, demand.shape[1], demand.dtype)
        requests, count = _draw(demand, shares, key, size)
        if not validation.is_traced(count) and int(count) > size:
            raise ValueError(f"The draw has {int(count):,} requests, but size is {size:,}.")
        return requests


def room_for(mean: float) -> int:
    """A length that a Poisson count with this mean exceeds in under one draw of 10¹¹."""
    return math.ceil(mean + 7 * math.sqrt(mean)) + 10


def check(requests: Requests, shape: Shape, rounds: int) -> None:
    """Raise for the first concrete entry that breaks a rule. Traced ones are left to `obey`."""
    if validation.is_traced(requests):
        return
    on_host = jax.device_get(requests)
    for name, faulty, rule in _faults(on_host, shape, rounds, np):
        for index in np.argwhere(faulty)[:1].tolist():
            value = getattr(on_host, name)[tuple(index)]
            raise ValueError(f"requests.{name}{index} is {value}, but {rule}.")


def obey(requests: Requests, shape: Shape, rounds: int) -> Bool[Array, ""]:
    """Whether every entry obeys the rules, as a value that works under any transform."""
    return ~jnp.stack([faulty for _, faulty, _ in _faults(requests, shape, rounds, jnp)]).any()


def _faults(
    requests: Requests, shape: Shape, rounds: int, xp: Any
) -> Iterator[tuple[str, Any, str]]:
    """For each rule, the field that it is about, the entries that break it, and its wording."""
    given = (requests.point != -1) | (requests.type != -1)
    for name, count in {"point": shape.points, "type": shape.types, "round": rounds}.items():
        values = getattr(requests, name)
        padding = f"{name}s are numbered from 0, and padding has -1 for both point and type"
        yield name, given & (values < 0), padding
        yield name, given & (values >= count), f"the last {name} is {count - 1}"

    def falls(values: Any) -> Any:
        return xp.diff(values, prepend=values[..., :1]) < 0

    yield "point", falls(xp.where(given, 0, 1)), "it follows padding, which must come last"
    order = "the one before is of a later round. List requests in their order of arrival"
    yield "round", given & falls(requests.round), order


def _whole(name: str, value: Any) -> Int[Array, "*batch requests"]:
    array = validation.as_array(name, value)
    if not array.ndim or array.dtype.kind == "b":
        raise ValueError(f"{name} must be an array with a whole number for each request.")
    if validation.is_traced(array):  # what does not survive the conversion must stay a fault
        return jnp.where(array.astype(jnp.int32) == array, array.astype(jnp.int32), -2)
    array = np.asarray(array)
    for index in np.argwhere(~(abs(array) < MOST_REQUESTS) | (array != array.round()))[:1].tolist():
        raise ValueError(
            f"requests.{name}{index} is {array[tuple(index)]}, but must be a whole number that "
            "fits in 32 bits."
        )
    return jax.device_put(array.astype(np.int32))


@functools.partial(jax.jit, static_argnames="size")
def _draw(
    demand: Float[Array, "points types"],
    shares: Float[Array, "rounds types"],
    key: PRNGKeyArray,
    size: int,
) -> tuple[Requests, Int[Array, ""]]:
    for_counts, for_types, for_points = jax.random.split(key, 3)
    expected = shares * demand.sum(axis=0)[None]
    ends = jax.random.poisson(for_counts, expected.sum(axis=1)).cumsum()
    entry = jnp.arange(size)
    round = jnp.searchsorted(ends, entry, side="right")

    def pick(key: PRNGKeyArray, weights: Float[Array, "rows options"], row: Array) -> Array:
        """An option for each entry, by the weights in that entry's row."""
        running = weights.cumsum(axis=1)
        level = (1 - jax.random.uniform(key, (size,), demand.dtype)) * running[row, -1]

        def halve(step: Array, found: Array) -> Array:
            further = found + (1 << (steps - 1 - step))
            return jnp.where(running[row, further - 1] < level, further, found)

        steps = weights.shape[1].bit_length()  # past the end, a read gives the total
        return jax.lax.fori_loop(0, steps, halve, jnp.zeros_like(row))

    type = pick(for_types, expected, round)
    point = pick(for_points, demand.T, type)
    fits = (
        (ends[-1] <= size) & jnp.all((expected >= 0) & (expected < jnp.inf)) & (demand >= 0).all()
    )
    point, type, round = (jnp.where(entry < ends[-1], x, -1) for x in (point, type, round))
    return Requests(jnp.where(fits, point, -2), type, round), ends[-1]
