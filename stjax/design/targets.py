"""Targets that come before welfare: a share of some types served by a date.

Each target is a resource whose bonus outweighs all else. A resource tells types apart but not
places, so a target for each group or each area divides a type into parts: one for each group, and
within it one for the share of every point that the target covers. The results merge them again.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.design.allocate import Allocation
from stjax.design.scenarios import Scenarios, arrays_of
from stjax.kernels.choice import Scalar, best
from stjax.model import resources
from stjax.model.problem import Problem, demand_side_of
from stjax.solvers.solution import Solution, planned

Demand = Float[Array, "points types"]
Answer = TypeVar("Answer", Solution, Allocation)

_MET = 1e-6  # a smaller share of the bonuses may be missed through the solver's tolerance


class Target(eqx.Module):
    """`share` of some `types` are to have their first visit by the period `last`."""

    share: Scalar
    types: tuple[int, ...] = eqx.field(static=True)
    last: int = eqx.field(static=True)
    within: Literal["all", "group", "area"] = eqx.field(static=True)
    owed: Demand | None = None  # what is needed beyond that share, for demand that was settled

    def need(self, demand: Demand) -> Demand:
        """How many it asks of each point and type. They count together unless it is by area."""
        named = np.isin(np.arange(demand.shape[1]), self.types)[None]
        return jnp.where(named, self.share * demand + (0 if self.owed is None else self.owed), 0)


class Part(NamedTuple):
    """A part of a type. Those of rank 0 to k hold what its k-th target by area needs."""

    type: int
    group: int | None
    rank: int


class Quota(NamedTuple):
    """What one target needs in one group, or in all."""

    amount: Scalar
    parts: np.ndarray  # which of them count
    target: Target


class Targets(eqx.Module):
    """Those by area come in order of their shares."""

    each: tuple[Target, ...]
    member: Float[Array, "points groups"]  # 1 in the column of a point's group
    bonus: Scalar

    def by_area(self, kind: int) -> list[Target]:
        return [each for each in self.each if each.within == "area" and kind in each.types]

    def parts(self, types: int) -> list[Part]:
        """Every type's first part comes first, in the order of the types."""

        def of_type(j: int) -> list[Part]:
            grouped = any(each.within == "group" and j in each.types for each in self.each)
            groups = range(self.member.shape[1]) if grouped else [None]
            return [Part(j, g, k) for k in range(len(self.by_area(j)) + 1) for g in groups]

        layers = itertools.zip_longest(*map(of_type, range(types)))
        return [part for layer in layers for part in layer if part is not None]

    def divide(self, demand: Demand) -> tuple[Float[Array, "points parts"], list[Quota]]:
        """The demand of each part, and what the targets need."""
        parts = self.parts(demand.shape[1])

        def of_part(j: int, group: int | None, rank: int) -> Array:
            needs = [each.need(demand)[:, j] for each in self.by_area(j)]
            edges = jax.lax.cummax(jnp.stack([0 * demand[:, j], *needs, demand[:, j]]), axis=0)
            low, high = jnp.where(edges > demand[None, :, j], demand[None, :, j], edges)[rank:][:2]
            return (high - low) * (1 if group is None else self.member[:, group])

        divided = jnp.stack([of_part(*part) for part in parts], axis=1)
        kind, group, rank = (np.array(column) for column in zip(*parts, strict=True))
        quotas = []
        for each in self.each:
            named, need = np.isin(kind, each.types), each.need(demand).sum(axis=1)
            if each.within == "area":
                ranks = [[other is each for other in self.by_area(j)] for j in kind]
                named &= rank <= [np.argmax([*own, True]) for own in ranks]
                quotas.append(Quota(divided[:, named].sum(), named, each))
            elif each.within == "all":
                quotas.append(Quota(need.sum().clip(min=0), named, each))
            else:
                amounts = (need[:, None] * self.member).sum(axis=0).clip(min=0)
                quotas += [Quota(x, named & (group == g), each) for g, x in enumerate(amounts)]
        return divided, quotas

    @eqx.filter_jit
    def pose(self, problem: Problem) -> tuple[Problem, Scalar]:
        """The problem over the parts, with a resource for each quota; and all bonuses together."""
        (_, types, _, periods), (demand, quotas) = problem.shape, self.divide(problem.demand)
        # A target by area has parts of just its size. A lot of that size too would tie with them.
        sizes = [jnp.inf if each.within == "area" else amount for amount, _, each in quotas]
        bonuses = tuple(
            resources.target(size, each.last, periods, bonus=self.bonus, use=parts)
            for size, (_, parts, each) in zip(sizes, quotas, strict=True)
        )
        divided = with_types(problem, np.array([part.type for part in self.parts(types)]), demand)
        posed = divided.replace(resources=(*(divided.resources or ()), *bonuses))
        return posed, self.bonus * sum(quota.amount for quota in quotas)

    def solve(self, solve: Callable[[Problem], Answer], problem: Problem) -> Answer:
        """`solve` or `allocate` with the targets first. Its welfare leaves the bonuses out."""
        posed, offered = self.pose(problem)
        answer = solve(posed)
        parts = answer.solution if isinstance(answer, Allocation) else answer
        solution = _merged(self, parts, problem, offered)
        if not isinstance(answer, Allocation):
            return solution  # pyright: ignore[reportReturnType]
        bound = _without(answer.upper_bound, _earned(parts), offered)
        return dataclasses.replace(answer, solution=solution, upper_bound=bound)

    def allocate(
        self,
        allocate: Callable[[Problem, Scenarios], Allocation],
        problem: Problem,
        scenarios: Scenarios,
    ) -> Allocation:
        """The same over scenarios of demand, each of which has its own share to serve."""
        demand, _, weights = arrays_of(scenarios, problem)

        def pose(own: Problem) -> tuple:
            posed, offered = self.pose(own)
            return posed.demand, tuple(each.amount for each in posed.resources or ()), offered

        divided, amounts, offered = scenarios.map(pose, problem)
        design = allocate(
            self.pose(problem)[0], Scenarios(divided, scenarios.capacity, weights, amounts=amounts)
        )
        assert design._decision is not None
        totals = weights @ jax.lax.stop_gradient(_earned(design.solution)), weights @ offered

        def merge(parts: Solution, demand: Demand, offered: Scalar, problem: Problem) -> Solution:
            return _merged(self, parts, eqx.tree_at(lambda p: p.demand, problem, demand), offered)

        each = jax.lax.stop_gradient((design.solution, demand, offered, problem))
        welfare = _without(design.expected_welfare, *totals)
        return dataclasses.replace(
            design,
            solution=jax.vmap(merge, (0, 0, 0, None))(*each),
            upper_bound=_without(design.upper_bound, *totals),
            _decision=design._decision._replace(expected_welfare=welfare),
        )


class MergedSolution(Solution):
    """A plan that meets targets, by whole types.

    Its `upper_bound` holds for every plan that meets them as nearly. Its `eta` is that of the
    demand beyond any target by area. Where a target is missed, prices include its bonus, and
    welfare has no derivative.
    """

    parts: Solution
    targets: Targets

    __repr__ = Solution.__repr__

    @property
    def origin(self) -> np.ndarray:
        """The type of each part."""
        return np.array([part.type for part in self.targets.parts(self.problem.shape.types)])

    @property
    def resource_prices(self) -> tuple[Array, ...]:
        return self.parts.resource_prices[: len(self.problem.resources or ())]

    @property
    def lots(self) -> tuple[Array, ...]:
        return self.parts.lots[: len(self.problem.resources or ())]

    def surplus(self) -> Demand:
        """The marginal value of demand, which brings its share of the targets with it."""
        return _marginal(self.targets, self.problem, self.parts, self.parts.surplus())


def with_types(problem: Problem, origin: np.ndarray, demand: Array | np.ndarray) -> Problem:
    """A problem with this `demand`, whose type k is like type `origin[k]` in all else."""

    def picked(by_type: Array | None) -> Array | None:
        return (
            by_type if by_type is None or by_type.shape[-1:] in ((), (1,)) else by_type[..., origin]
        )

    names = "reward", "travel_weight", "travel_limit", "duration"
    return problem.replace(
        demand=demand.astype(problem.demand.dtype),
        temporal_cost=problem.temporal_cost[..., origin, :],
        resources=[dataclasses.replace(r, use=picked(r.use)) for r in problem.resources or ()],
        visits=problem.visits and [problem.visits[j] for j in origin],
        **{name: picked(getattr(problem, name)) for name in names},
    )


def _earned(parts: Solution) -> Scalar:
    assert parts._result.service.drawn is not None
    return parts._result.service.drawn.bonus


@jax.custom_jvp
def _without(welfare: Scalar, earned: Scalar, offered: Scalar) -> Scalar:
    """Welfare less the bonuses. The envelope theorem gives their change only if all are earned."""
    return welfare - earned


@_without.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    _, earned, offered = primals
    known = jnp.where(earned >= (1 - _MET) * offered, jnp.ones_like(earned), jnp.nan)
    return _without(*primals), known * (tangents[0] - tangents[2])


@eqx.filter_jit
def _merged(targets: Targets, parts: Solution, problem: Problem, offered: Scalar) -> MergedSolution:
    types, found = problem.shape.types, parts._result
    bounds = (_without(x, _earned(parts), offered) for x in (found.welfare, found.upper_bound))
    result = found._replace(**dict(zip(("welfare", "upper_bound"), bounds, strict=True)))
    origin = np.array([part.type for part in targets.parts(types)])
    if len(origin) > types:
        side, fixed = jax.lax.stop_gradient((demand_side_of(parts.problem), found))

        def total(values: Array) -> Array:
            return jnp.stack([values[:, origin == j].sum(axis=1) for j in range(types)], axis=1)

        service, tiny = fixed.service, jnp.finfo(side.demand.dtype).eps ** 2
        is_rest = [rank == len(targets.by_area(j)) for j, _, rank in targets.parts(types)]
        weight = jnp.where(np.array([is_rest]), service.flow + tiny, 0)
        weight /= total(weight)[:, origin]
        eta, net_reward = total(weight * fixed.duals.eta), fixed.duals.net_reward[:, :types]
        result = result._replace(
            service=service._make([*jax.tree.map(total, service[:3]), *service[3:]]),
            duals=fixed.duals._replace(eta=eta, net_reward=net_reward),
            net_reward=jax.tree.map(lambda x: x[:, :types], fixed.net_reward),
            primal_scale=fixed.primal_scale[:, :types],
            sent=total(planned(side, fixed)[1].transpose(2, 0, 1)),
        )
    problem = eqx.tree_at(lambda p: p.capacity, problem, parts.problem.capacity)
    return MergedSolution(result, problem, parts, targets)


@eqx.filter_jit
def _marginal(targets: Targets, problem: Problem, parts: Solution, surplus: Array) -> Demand:
    own = len(problem.resources or ())
    lots = zip((parts.problem.resources or ())[own:], parts.resource_prices[own:], strict=True)
    worth = [best((price - lot.cost[0])[:, None])[0] - targets.bonus for lot, price in lots]

    def linear(demand: Demand) -> Scalar:
        divided, quotas = targets.divide(demand)
        needs = sum(quota.amount * each for quota, each in zip(quotas, worth, strict=True))
        return jnp.sum(divided * surplus) + needs

    # At a point with no demand, the parts' edges coincide and have no derivative.
    return jax.grad(linear)(jnp.maximum(problem.demand, 1e-9 * problem.demand.max()))
