"""`Scenarios`: the demands and capacities that may come to pass."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.model import validation
from stjax.model.problem import Problem
from stjax.model.validation import LIMIT, MASS, Field
from stjax.runtime import memory

T = TypeVar("T")

_AXES = {"demand": ("points", "types"), "capacity": ("stations", "periods")}


class Scenarios(eqx.Module):
    """Possible demands and capacities, of which one will come to pass.

    Each scenario replaces the `demand` or the `capacity` of a problem, or both. `allocate` then
    buys one set of scales for all of them, and plans each one knowing its demand.

    Args:
        demand: The demand in each scenario, of shape (scenarios, points, types). The default is
            the problem's.
        capacity: The capacity in each, of shape (scenarios, stations, periods), with zeros for an
            outage. As in a problem, `allocate` takes it as what one unit of scale provides.
        weights: How likely each scenario is. They are divided by their sum, and are equal by
            default. A scenario of weight zero is planned, but has no say in what is bought.
        amounts: For each of the problem's resources, the sizes of its lots in each scenario, of
            shape (scenarios, lots). The default is the problem's.

    Examples:
        >>> futures = stjax.Scenarios(demand=[[[2.0]], [[6.0]]], weights=[3, 1])
        >>> print(len(futures), futures.weights)
        2 [0.75 0.25]
    """

    demand: Float[Array, "scenarios points types"] | None
    capacity: Float[Array, "scenarios stations periods"] | None
    weights: Float[Array, " scenarios"]
    amounts: tuple[Float[Array, "scenarios lots"], ...] | None

    def __init__(
        self, demand: Any = None, capacity: Any = None, weights: Any = None, *, amounts: Any = None
    ) -> None:
        dtype = validation.common_dtype(demand, capacity)
        self.demand = _masses("demand", demand, dtype)
        self.capacity = _masses("capacity", capacity, dtype)
        self.amounts = None
        if amounts is not None:
            self.amounts = tuple(validation.as_float("amounts", each, dtype) for each in amounts)
        for each in self.amounts or ():
            validation.check_axes("Each of amounts", each, "scenarios", "lots")
            validation.check(Field("amounts", each, LIMIT))
        given = [("demand", self.demand), ("capacity", self.capacity)]
        given += [("amounts", each) for each in self.amounts or ()]
        counts = [(name, len(array)) for name, array in given if array is not None]
        if not counts:
            raise ValueError("Scenarios need a demand or a capacity for each scenario, or both.")
        (first, count), *others = counts
        for name, found in (other for other in others if other[1] != count):
            raise ValueError(f"{first} has {count} scenarios, but {name} has {found}.")
        self.weights = _weights(weights, count, dtype)

    def __len__(self) -> int:
        return self.weights.shape[-1]

    def mean(self, problem: Problem) -> Problem:
        """The problem with the expected demand and capacity.

        Args:
            problem: The problem that the scenarios vary.

        Examples:
            >>> problem = stjax.Problem([[4.0]], [[5.0]], [[1.0]], [[0.0]], reward=5.0)
            >>> futures = stjax.Scenarios(demand=[[[2.0]], [[6.0]]], weights=[3, 1])
            >>> print(futures.mean(problem).demand)
            [[3.]]
        """
        demand, capacity, weights = arrays_of(self, problem)
        demand, capacity = (
            jnp.tensordot(weights, x, 1, precision="highest") for x in (demand, capacity)
        )
        share = weights[:, None]
        amounts = [
            jnp.sum(share * jnp.where(share > 0, x, 0), 0) for x in amounts_of(self, problem)
        ]
        return with_masses(problem, demand, capacity, amounts)

    def map(self, function: Callable[[Problem], T], problem: Problem) -> T:
        """`function` of the problem in each scenario, under `vmap`.

        Solves are then worked in groups, and one that fails gives its status instead of an error.
        Return only what you need: a whole solution holds a copy of the costs for each scenario.

        Args:
            function: What to compute from a problem, such as `stjax.welfare`.
            problem: The problem that the scenarios vary.

        Examples:
            >>> problem = stjax.Problem([[4.0]], [[5.0]], [[1.0]], [[0.0]], reward=5.0)
            >>> futures = stjax.Scenarios(demand=[[[2.0]], [[6.0]]])
            >>> print(futures.map(stjax.welfare, problem).round(2))
            [ 8. 20.]
        """
        demand, capacity, _ = arrays_of(self, problem)
        each = demand, capacity, amounts_of(self, problem)
        return jax.vmap(lambda *masses: function(with_masses(problem, *masses)))(*each)


def check_fit(scenarios: Scenarios, problem: Problem) -> None:
    """Raise unless these are scenarios of this problem."""
    if not isinstance(scenarios, Scenarios):
        raise TypeError(f"scenarios must be a stjax.Scenarios, not {type(scenarios).__name__}.")
    for name, axes in _AXES.items():
        given, expected = getattr(scenarios, name), (len(scenarios), *getattr(problem, name).shape)
        if given is not None and given.shape != expected:
            raise ValueError(
                f"scenarios.{name} must have shape (scenarios, {', '.join(axes)}) = {expected} to "
                f"fit the problem, but has shape {given.shape}."
            )


def fields_of(scenarios: Scenarios) -> list[Field]:
    """The inputs and their rules."""
    named = ((name, getattr(scenarios, name)) for name in (*_AXES, "weights"))
    return [Field(name, value, MASS) for name, value in named if value is not None]


def arrays_of(scenarios: Scenarios, problem: Problem) -> tuple[Array, Array, Array]:
    """The demand, capacity and probability of each scenario, in the problem's precision."""
    check_fit(scenarios, problem)
    dtype = problem.demand.dtype

    def masses(given: Array | None, own: Array) -> Array:
        chosen = own if given is None else given.astype(dtype)
        return jnp.broadcast_to(chosen, (len(scenarios), *own.shape))

    return (
        masses(scenarios.demand, problem.demand),
        masses(scenarios.capacity, problem.capacity),
        _normalised(scenarios.weights).astype(dtype),  # an update to the pytree may change the sum
    )


def amounts_of(scenarios: Scenarios, problem: Problem) -> list[Float[Array, "scenarios lots"]]:
    """The sizes of each resource's lots in each scenario."""
    own = [jnp.tile(each.amount, (len(scenarios), 1)) for each in problem.resources or ()]
    if scenarios.amounts is None:
        return own
    expected, found = ([each.shape for each in arrays] for arrays in (own, scenarios.amounts))
    if expected != found:
        raise ValueError(
            f"scenarios.amounts must have the shapes (scenarios, lots) = {expected} to fit the "
            f"problem's resources, but has {found}."
        )
    return [each.astype(problem.demand.dtype) for each in scenarios.amounts]


def with_masses(problem: Problem, demand: Array, capacity: Array, amounts: list[Array]) -> Problem:
    """`problem.replace`, without its checks."""
    return eqx.tree_at(masses_of, problem, (demand, capacity, *amounts))


def masses_of(problem: Problem) -> tuple[Array, ...]:
    """The arrays that may differ by scenario."""
    return problem.demand, problem.capacity, *(each.amount for each in problem.resources or ())


def _masses(name: str, value: Any, dtype: np.dtype) -> Array | None:
    if value is None:
        return None
    array = validation.as_array(name, value)
    validation.check_axes(name, array, "scenarios", *_AXES[name])
    # A view, or an array in a file, may be far larger than memory.
    needed, available = array.size * dtype.itemsize, memory.memory_available(None)
    if needed > available:
        raise ValueError(
            f"The {name} of {len(array):,} scenarios takes {needed / 2**30:,.1f} GiB, but there "
            f"are {available / 2**30:,.1f} GiB. Use fewer scenarios."
        )
    array = validation.as_float(name, array, dtype)
    validation.check(Field(name, array, MASS))
    return array


def _weights(weights: Any, count: int, dtype: np.dtype) -> Float[Array, " scenarios"]:
    weights = validation.as_float("weights", np.ones(count) if weights is None else weights, dtype)
    if weights.shape != (count,):
        raise ValueError(
            f"weights must have one value for each of the {count} scenarios, "
            f"but has shape {weights.shape}."
        )
    validation.check(Field("weights", weights, MASS))
    if not validation.is_traced(weights) and not np.any(np.asarray(weights)):
        raise ValueError("weights are all zero, but at least one must be positive.")
    return _normalised(weights)


@jax.jit
def _normalised(weights: Float[Array, " scenarios"]) -> Float[Array, " scenarios"]:
    """Weights that add up to 1. If any is invalid they are NaN, which a solve then reports."""
    weights = weights / jax.lax.stop_gradient(jnp.maximum(weights.max() / 4, 1))  # no overflow
    return jnp.where(jnp.all(weights >= 0), weights / weights.sum(), jnp.nan)
