"""Temporal costs: tables of what one unit of each type loses by being served at each time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from stjax.model.validation import (
    Numbers,
    floats,
    in_given_precision,
    one_length,
    require,
    scalar_valued,
    vector,
)


@in_given_precision
def linear_cost(
    times: Numbers,
    sensitivity: Numbers,
    *,
    early: Numbers = 1.0,
    late: Numbers = 1.0,
    preferred: Numbers = 0.0,
) -> Float[Array, "types periods"]:
    """A temporal cost that is linear on each side of a preferred time.

        ℓ(t) = sensitivity · (early · (preferred − t)⁺ + late · (t − preferred)⁺)

    Every argument after `times` is one number, or one for each type. An infinite slope forbids that
    side of the preferred time, whatever the sensitivity.

    Args:
        times: The time of each period, such as its midpoint.
        sensitivity: The factor by which a type's whole cost is multiplied.
        early: The cost of each unit of time before the preferred time.
        late: The cost of each unit of time after it.
        preferred: The time at which service costs nothing.

    Examples:
        >>> print(stjax.build.linear_cost([-1, 0, 2], [1, 3], early=np.inf))
        [[inf  0.  2.]
         [inf  0.  6.]]
    """
    times = _finite_vector("times", times)
    given = {"sensitivity": sensitivity, "early": early, "late": late, "preferred": preferred}
    per_type = one_length(given, "type")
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


@in_given_precision
def preferred_time_cost(
    times: Numbers,
    preferred: Numbers,
    *,
    cost: Callable[[Float[Array, ""]], ArrayLike] = jnp.square,
) -> Float[Array, "types periods"]:
    """One cost of delay, shifted to each type's preferred time: ℓ(t) = cost(t − preferred).

    With a strictly convex `cost`, each station serves the types in order of preferred time.

    Args:
        times: The time of each period.
        preferred: The preferred time of each type.
        cost: A function of the delay, which is negative for service that is early.

    Examples:
        >>> print(stjax.build.preferred_time_cost([0, 1, 2], preferred=[0, 2]))
        [[0. 1. 4.]
         [4. 1. 0.]]
    """
    cost = scalar_valued("cost", cost)
    return time_cost(lambda t, best: cost(t - best), times, _finite_vector("preferred", preferred))


@in_given_precision
def time_cost(
    function: Callable[[Float[Array, ""], Float[Array, "..."]], ArrayLike],
    times: Numbers,
    types: Numbers,
) -> Float[Array, "types periods"]:
    """Tabulate any temporal cost for each type and period.

    Args:
        function: A function of one time and one type's parameter. It may be an Equinox module.
        times: The time of each period.
        types: One entry, or one row of parameters, for each type.

    Examples:
        >>> def deadline(t, last):
        ...     return jnp.where(t <= last, t, jnp.inf)
        >>> print(stjax.build.time_cost(deadline, [0, 1, 2], types=[1, 2]))
        [[ 0.  1. inf]
         [ 0.  1.  2.]]
    """
    over_times = jax.vmap(scalar_valued("function", function), in_axes=(0, None))
    over_types = jax.vmap(over_times, in_axes=(None, 0))
    return over_types(_finite_vector("times", times), jnp.atleast_1d(floats("types", types)))


def _finite_vector(name: str, value: Numbers) -> Float[Array, " n"]:
    array = vector(name, value)
    require(jnp.isfinite(array), f"{name} must be finite")
    return array
