"""What stations share, such as stock, staff or a target, and the builders of the usual kinds."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.model import validation
from stjax.model.ranges import CostRange, dearest_and_step
from stjax.model.validation import COST, FINITE, LIMIT, MASS, Field, Numbers, common_dtype

Lags: TypeAlias = tuple[tuple[int, ...], ...]
"""For each type, the periods in which a unit is served, counted from its first visit."""


class Resource(eqx.Module):
    """Something that all stations draw on, which comes in lots: deliveries, shifts or quotas.

    Whatever the visits of a period use must be taken from lots that can be used in that period,
    and welfare pays their cost. A lot may be divided among periods, and need not be used up.
    `stjax.build.stock`, `pool` and `target` make the usual kinds.

    Args:
        amount: The size of each lot, of shape (lots,). It may be inf.
        cost: The cost of using one unit of a lot in a period, of shape (lots, periods). It is inf
            where the lot cannot be used, and negative for a bonus.
        use: What one visit takes, whatever its duration. It broadcasts to (stations, types).
        once: Whether only the first of a unit's `visits` takes any.

    Examples:
        Three people could all come at once, but the second delivery arrives a period later.

        >>> doses = stjax.Resource(amount=[1.0, 5.0], cost=[[0, 0], [np.inf, 0]])
        >>> problem = stjax.Problem([[3.0]], [[4.0, 4.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> solution = stjax.solve(problem.replace(resources=(doses,)))
        >>> print(solution.schedule.round(2), solution.resource_prices[0].round(2))
        [[[1. 2.]]] [1. 0.]
    """

    amount: Float[Array, " lots"]
    cost: Float[Array, "lots periods"]
    use: Float[Array, "*stations_and_types"]
    once: bool = eqx.field(static=True)

    def __init__(self, amount: Any, cost: Any, use: Any = 1.0, *, once: bool = False) -> None:
        dtype = common_dtype(amount, cost, use)
        self.amount = validation.as_float("amount", amount, dtype)
        self.cost = validation.as_float("cost", cost, dtype)
        self.use = validation.as_float("use", use, dtype)
        self.once = bool(once)
        validation.check_axes("amount", self.amount, "lots")
        validation.check_axes("cost", self.cost, "lots", "periods")
        if len(self.amount) != len(self.cost):
            raise ValueError(f"amount has {len(self.amount)} lots, but cost has {len(self.cost)}.")
        validation.check(*fields_of(self))


def fields_of(resource: Resource, prefix: str = "") -> list[Field]:
    rules = {"amount": LIMIT, "cost": COST, "use": MASS}
    return [Field(prefix + name, getattr(resource, name), rule) for name, rule in rules.items()]


def checked_resources(
    resources: Any, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Resource, ...] | None:
    """The resources in the precision of a problem of this `shape`, or None if there are none."""
    if resources is None:
        return None
    if not isinstance(resources, Sequence) or not all(isinstance(r, Resource) for r in resources):
        raise TypeError("resources must be a tuple of stjax.Resource, as in (stock,).")
    _, types, stations, periods = shape
    for k, resource in enumerate(resources):
        if (found := resource.cost.shape[1]) != periods:
            raise ValueError(
                f"capacity has {periods} periods, but resources[{k}].cost has {found}."
            )
        sizes = zip(resource.use.shape[::-1], (types, stations), strict=False)
        if resource.use.ndim > 2 or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"resources[{k}].use must broadcast to (stations, types) = {(stations, types)}, "
                f"but has shape {resource.use.shape}."
            )
        validation.check(*fields_of(resource, f"resources[{k}]."))
    return jax.tree.map(lambda x: validation.as_float("", x, dtype), tuple(resources)) or None


def checked_visits(visits: Any, types: int, periods: int) -> Lags | None:
    """The lags as plain integers, or None if every type has one visit."""
    if visits is None:
        return None
    try:
        lags = tuple(tuple(map(operator.index, own)) for own in visits)
    except TypeError:
        raise ValueError(
            f"visits must hold whole numbers for each type, as in ((0, 28), (0,)), not {visits!r}."
        ) from None
    if len(lags) != types:
        raise ValueError(f"demand has {types} types, but visits has {len(lags)}.")
    for j, own in enumerate(lags):
        if own[:1] != (0,) or sorted(set(own)) != list(own):
            raise ValueError(f"visits[{j}] is {own}, but it must start with 0 and then rise.")
        if own[-1] >= periods:
            raise ValueError(
                f"visits[{j}] ends {own[-1]} periods after the first visit, which is past the last "
                f"of the {periods} periods for everyone."
            )
    return lags if any(len(own) > 1 for own in lags) else None


def exchange_rate(
    resources: Sequence[Resource] | None, visits: Lags | None, duration: Array | None
) -> Float[Array, ""]:
    """How many other units one unit can push out of the places and the resources that it takes."""
    most_visits = max(map(len, visits or [(0,)]))
    uses = [jnp.ones(()) if duration is None else duration, *(r.use for r in resources or ())]
    ratios = (use.max() / jnp.where(use > 0, use, jnp.inf).min() for use in uses)
    return most_visits * jnp.asarray(sum(ratios))


def full_service_with(
    resources: Sequence[Resource] | None,
    visits: Lags | None,
    duration: Array | None,
    space: CostRange,
    time: CostRange,
    pairs: int,
) -> Float[Array, ""]:
    """`Problem.full_service_reward` with resources or visits. The costs are those of a place.

    Their linear program is no flow network, so this is a generous estimate and not a bound.
    """
    most_visits, longest = (
        max(map(len, visits or [(0,)])),
        1 if duration is None else duration.max(),
    )
    dearest, step = (longest * x for x in dearest_and_step(space, time))
    for resource in resources or ():
        spread = jnp.where(resource.cost < jnp.inf, abs(resource.cost), 0).max()
        step += most_visits * resource.use.max() * spread
    reward = dearest + (pairs + 2) * exchange_rate(resources, visits, duration) * step
    return reward.astype(dearest.dtype)


def stock(
    amount: Numbers,
    arrival: Numbers,
    periods: int,
    *,
    keeps: Numbers = np.inf,
    holding_cost: Numbers = 0.0,
    use: Numbers = 1.0,
) -> Resource:
    """Deliveries that are carried over from one period to the next, with a lot for each.

    Args:
        amount: The size of each delivery, or one size for all.
        arrival: The first period in which each can be used, from 0.
        periods: The number of periods.
        keeps: The shelf life: in how many periods a delivery can be used. One number, or one for
            each delivery.
        holding_cost: The cost of each period that a unit waits before it is used, likewise. What
            is never used costs nothing.
        use: What one visit takes. It broadcasts to (stations, types).

    Examples:
        >>> print(stjax.build.stock(50, [0, 2], periods=4, keeps=3, holding_cost=0.5).cost)
        [[0.  0.5 1.  inf]
         [inf inf 0.  0.5]]
    """
    periods, arrival = validation.positive_count("periods", periods), _period("arrival", arrival)
    validation.require(arrival < periods, f"arrival must be one of the {periods} periods")
    amount, keeps, holding_cost = (
        validation.for_each(
            name, value, len(arrival), "deliveries", common_dtype(amount, holding_cost)
        )
        for name, value in {"amount": amount, "keeps": keeps, "holding_cost": holding_cost}.items()
    )
    validation.require(keeps >= 1, "keeps must be at least 1")
    validation.check(Field("holding_cost", holding_cost, FINITE))
    age = (jnp.arange(periods)[None] - arrival[:, None]).astype(amount.dtype)
    usable = (age >= 0) & (age + 1 <= keeps[:, None])
    return Resource(amount, jnp.where(usable, holding_cost[:, None] * age, jnp.inf), use)


def pool(
    amount: Numbers,
    *,
    overtime: Numbers | None = None,
    overtime_cost: Numbers = 0.0,
    use: Numbers = 1.0,
) -> Resource:
    """Staff or vans that can work at any station, but only in their own period.

    There is a lot for each period, and then one for each period's overtime.

    Args:
        amount: What is there in each period, of shape (periods,).
        overtime: How much more can be had: one number, or one for each period. It may be inf.
        overtime_cost: The cost of one unit of that, likewise.
        use: What one visit takes. It broadcasts to (stations, types).

    Examples:
        >>> staff = stjax.build.pool([8, 6], overtime=2, overtime_cost=1.5)
        >>> print(staff.amount, staff.cost[:, 0])
        [8. 6. 2. 2.] [0.  inf 1.5 inf]
    """
    dtype = common_dtype(amount, overtime, overtime_cost)
    amount = validation.as_float("amount", amount, dtype)
    validation.check_axes("amount", amount, "periods")
    periods, cost = len(amount), jnp.zeros_like(amount)
    if overtime is not None:
        extra, dearer = (
            validation.for_each(name, value, periods, "periods", dtype)
            for name, value in {"overtime": overtime, "overtime_cost": overtime_cost}.items()
        )
        validation.check(Field("overtime", extra, LIMIT), Field("overtime_cost", dearer, COST))
        amount, cost = jnp.concatenate([amount, extra]), jnp.concatenate([cost, dearer])
    own = np.arange(len(amount))[:, None] % periods == np.arange(periods)
    return Resource(amount, jnp.where(own, cost[:, None], jnp.inf), use)


def target(
    amount: Numbers, by: Numbers, periods: int, *, bonus: Numbers, use: Numbers = 1.0
) -> Resource:
    """A bonus for each of the first `amount` units that start their service by a given period.

    The first lot is the target, and the second is free and unlimited, so that nothing is
    forbidden. If the bonus outweighs all costs and rewards, the target is met as nearly as it can
    be. Welfare includes the bonuses, and `solution.lots[k][0].sum()` is how far the plan gets.

    Args:
        amount: How many are to be served.
        by: The last period that counts, from 0.
        periods: The number of periods.
        bonus: What each of them earns, on top of the reward.
        use: 1 for the stations and types that count, and 0 for the others. It broadcasts to
            (stations, types).

    Examples:
        >>> oldest = stjax.build.target(90, by=1, periods=3, bonus=100, use=[1, 0])
        >>> print(oldest.amount, oldest.cost[0])
        [90. inf] [-100. -100.   inf]
    """
    periods, dtype = validation.positive_count("periods", periods), common_dtype(amount, bonus)
    amount, bonus = (
        validation.scalar("amount", amount, dtype),
        validation.scalar("bonus", bonus, dtype),
    )
    validation.check(Field("amount", amount, LIMIT), Field("bonus", bonus, MASS))
    last = _period("by", validation.scalar("by", by, dtype))
    validation.require(last < periods, f"by must be one of the {periods} periods")
    cost = jnp.where(jnp.arange(periods) <= last, -bonus, jnp.inf)
    amounts = jnp.stack([amount, jnp.full_like(amount, jnp.inf)])
    return Resource(amounts, jnp.stack([cost, jnp.zeros_like(cost)]), use, once=True)


def _period(name: str, value: Numbers) -> Float[Array, " n"]:
    period = validation.vector(name, value)
    validation.require((period >= 0) & (period % 1 == 0), f"{name} must be a whole number from 0")
    return period
