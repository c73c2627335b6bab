"""Temporal costs: tables of what one unit of each type loses by being served at each time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from stjax.model.arguments import Numbers, floats, require, scalar_valued, vector


def linear_cost(
    times: Numbers,
    sensitivity: Numbers,
    *,
    early: Numbers = 1.0,
    late: Numbers = 1.0,
    preferred: Numbers = 0.0,
) -> Float[Array, "types periods"]:
    """The two-piece cost `sensitivity · (early · (preferred − t)⁺ + late · (t − preferred)⁺)`.

    Every argument after `times` is a scalar or has one entry per type. An infinite slope forbids
    that side of the preferred time, whatever the sensitivity.

    >>> linear_cost([-1.0, 0.0, 2.0], [1.0, 3.0], early=jnp.inf).tolist()
    [[inf, 0.0, 2.0], [inf, 0.0, 6.0]]
    """
    times = _finite_vector("times", times)
    given = {"sensitivity": sensitivity, "early": early, "late": late, "preferred": preferred}
    per_type = {name: vector(name, value) for name, value in given.items()}
    sizes = {name: value.size for name, value in per_type.items() if value.size != 1}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"Give one value, or one per type; the lengths differ: {sizes}.")
    for name in ("sensitivity", "preferred"):
        require(jnp.isfinite(per_type[name]), f"{name} must be finite")
    for name in ("sensitivity", "early", "late"):
        require(per_type[name] >= 0, f"{name} must be zero or more")

    sensitivity, early, late, preferred = (value[:, None] for value in per_type.values())
    delay = times[None, :] - preferred
    slope = jnp.where(delay == 0, 0, jnp.where(delay < 0, early, late))
    forbidden = jnp.isposinf(slope)
    # The product never sees an infinity, which would turn a zero cotangent into NaN.
    cost = sensitivity * jnp.where(forbidden, 0, slope) * jnp.abs(delay)
    return jnp.where(forbidden, jnp.inf, cost)


def preferred_time_cost(
    times: Numbers,
    preferred: Numbers,
    *,
    cost: Callable[[Float[Array, ""]], ArrayLike] = jnp.square,
) -> Float[Array, "types periods"]:
    """One cost of delay, shifted to each type's preferred time: `cost(t − preferred)`.

    With a strictly convex `cost`, each station serves the types in order of preferred time.
    """
    cost = scalar_valued("cost", cost)
    return time_cost(lambda t, best: cost(t - best), times, _finite_vector("preferred", preferred))


def time_cost(
    function: Callable[[Float[Array, ""], Float[Array, "..."]], ArrayLike],
    times: Numbers,
    types: Numbers,
) -> Float[Array, "types periods"]:
    """Tabulate `function(t, type_parameter)`, which may be an Equinox module.

    `types` has one entry, or one row of parameters, per type.
    """
    over_times = jax.vmap(scalar_valued("function", function), in_axes=(0, None))
    over_types = jax.vmap(over_times, in_axes=(None, 0))
    return over_types(_finite_vector("times", times), jnp.atleast_1d(floats("types", types)))


def _finite_vector(name: str, value: Numbers) -> Float[Array, " n"]:
    array = vector(name, value)
    require(jnp.isfinite(array), f"{name} must be finite")
    return array
