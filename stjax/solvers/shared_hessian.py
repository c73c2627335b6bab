"""The Hessian in η and the shared prices, and linear solves with it.

The prices are eliminated in three rounds, each by Cholesky factors of small blocks: those of each
station's places, those of the resources, and the lots' own values. The lots' Hessian is the Schur
complement of those values, so keeping them as unknowns spares a dense matrix over all periods.
What is left is a `Hessian` in η, with a dense row for each price of a resource and each lot.

Visits tie together only periods that lie a multiple of a stride apart. Such periods form a class,
and the blocks are by class. Without later visits, each period is a class of its own.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Float

from stjax.kernels import choice
from stjax.kernels.choice import Choice, Pairs, identity
from stjax.kernels.curvature import Blocks, Curvature, Graph
from stjax.model.sharing import Rows, SharedPrices, Sharing
from stjax.runtime.batching import Groups, over_rows
from stjax.solvers.hessian import (
    CANCELLATION,
    Hessian,
    TimeCurvature,
    with_stations_joined,
)

Vector = Float[Array, " unknowns"]
Parts = tuple[Float[Array, "*batch stations types"], SharedPrices]

# The dense rows make conjugate gradients slow, so a factor is the quicker up to this many pairs.
_DIRECT_LIMIT = 1024
_ROUNDING = 16  # errors in the mass that pays a price; less damping could not survive elimination


class Elastic(NamedTuple):
    """U and W of a budget, which adds UᵀU − (WU)ᵀ(WU). Row i of U has only what station i sees."""

    pairs: Float[Array, "scenarios stations types"]
    prices: Rows
    share: Float[Array, " stations"]


class _Scenario(NamedTuple):
    """The time side's blocks at a fixed capacity. All scenarios' are stacked."""

    pairs: Float[Array, "stations types types"]
    across: Float[Array, "stations classes rows_tied types"]
    places: Float[Array, "stations classes tied rows_tied"]
    resources: Float[Array, "classes resources_tied resources_tied"]
    lots: Float[Array, "classes resources_tied lots"]
    amount: Float[Array, " lots"]


class SharedCurvature(NamedTuple):
    """The part of the Hessian that comes from the periods and the lots."""

    blocks: _Scenario
    mass: Parts  # that each unknown is the price of, which bounds the diagonal
    elastic: Elastic | None
    groups: Groups | None  # in which the scenarios are factorised

    @staticmethod
    def of(
        sharing: Sharing,
        chosen: Choice,
        capacity: Float[Array, "scenarios stations periods"],
        drawn: Float[Array, "scenarios periods lots"],
        elastic: Elastic | None,
        groups: Groups | None,
    ) -> "SharedCurvature":
        """A soft choice's Hessian is the covariance of what its options need."""
        types, kept, stride = len(sharing.visits), sharing.kept, sharing.stride
        mass, idle = capacity[:, :, None] * chosen.share, capacity * chosen.opt_out
        needs = sharing.needs[None, ..., None]
        mean = jnp.sum(chosen.share[:, :, :, None, None] * needs, axis=2)
        excess = needs - mean[:, :, None]
        weighted = mass[:, :, :, None, None] * excess

        def outer(left: Array, right: Array) -> Array:
            return left[..., None, None, :] * right[..., None, None, :, :, :]

        spread = outer(weighted, excess).sum(axis=2) + outer(idle[:, :, None, None] * mean, mean)
        opt_out = jnp.sum(mass * chosen.opt_out[:, :, None], axis=-1)
        pairs = choice.curvature(choice.coupling(chosen, capacity), opt_out)
        across = -sharing.delayed(weighted[:, :, :types]).sum(axis=-2)
        lots = jnp.where(sharing.owns[None, :, None], drawn[:, None], 0)
        supplied = lots.sum(axis=-1)
        resources = _by_class(spread[:, :, kept:, :, kept:].sum(axis=1), sharing)
        blocks = _Scenario(
            pairs=pairs[..., :types, :types],
            across=_folded(jnp.moveaxis(across, 2, -1), stride),
            places=_by_class(spread[:, :, :kept], sharing),
            resources=_plus_diagonal(resources, _folded(supplied[..., None], stride)[..., 0]),
            lots=_folded(lots, stride),
            amount=sharing.amount,
        )
        squares = sharing.delayed(jnp.sum(mass[:, :, :, None, None] * needs**2, axis=2)).sum(-2)
        paying = SharedPrices.of(squares, len(sharing.counts))
        paying = paying._replace(resources=paying.resources + supplied)
        return SharedCurvature(blocks, (mass[:, :, :types].sum(axis=-1), paying), elastic, groups)

    def with_space(self, by_type: Curvature) -> "SharedHessian":
        if self.elastic is not None and isinstance(by_type, Graph):
            raise ValueError(
                "Among this many stations, a budget cannot be combined with resources or visits."
            )
        return SharedHessian(by_type, self)


class SharedHessian(NamedTuple):
    """ε times the Hessian. It solves as `Hessian` does, for one vector of all unknowns."""

    by_type: Curvature
    time: SharedCurvature

    @property
    def space_diagonal(self) -> Pairs:
        return self.by_type.diagonal

    @property
    def diagonal(self) -> Vector:
        """A bound on the diagonal."""
        pairs, prices = self.time.mass
        in_space = self.space_diagonal.reshape(-1, len(pairs), pairs.shape[-1]).swapaxes(0, 1)
        return ravel_pytree((pairs + in_space, prices))[0]

    def solve(
        self, right: Float[Array, "sides unknowns"], damping: Vector | float, **iteration: float
    ) -> Float[Array, "sides unknowns"]:
        blocks, mass, elastic, groups = self.time
        eps, diagonal = float(jnp.finfo(right.dtype).eps), self.diagonal
        damping = damping + _ROUNDING * eps * diagonal + eps**2 * diagonal.max()
        unravel = ravel_pytree(mass)[1]
        own = jax.vmap(unravel, out_axes=1)(right), unravel(damping)
        by_type = jax.tree.map(lambda x: x[None], self.by_type)
        if groups is not None:
            assert isinstance(self.by_type, Blocks)
            matrix = self.by_type.matrix
            by_type = Blocks(matrix.reshape(groups.places, -1, *matrix.shape[1:]))
        each = over_rows if groups is None else groups.map
        if elastic is None:
            solve = partial(_solve, direct=_DIRECT_LIMIT, iteration=iteration)
            found = each(lambda system: solve(*system), (by_type, blocks, *own))
        else:
            solved, seen = each(_solve_elastic, (by_type, blocks, *own, elastic[:2]))
            found = with_stations_joined(solved, seen, elastic.share[None])
        return jax.vmap(lambda parts: ravel_pytree(parts)[0], in_axes=1)(found)


def _solve_elastic(own: tuple) -> tuple[Parts, Array]:
    """One scenario's A⁻¹ of the right sides and of the rows of U, and U times that."""
    by_type, blocks, right, damping, (pairs, prices) = own
    eye, kept = identity((len(pairs),) * 2), damping[1].places.shape[1]
    places = jnp.where(eye[..., None, None], prices[None, :, :kept], 0)
    rows = jnp.where(eye[..., None], pairs[None], 0), SharedPrices(prices[:, kept:], places)
    size = CANCELLATION * jnp.finfo(pairs.dtype).eps * (pairs.sum(1) + abs(prices).sum((1, 2)))
    damping = jax.tree.map(lambda d, row: d + jnp.tensordot(size, abs(row), 1), damping, rows)
    both = jax.tree.map(lambda *sides: jnp.concatenate(sides), right, rows)
    solved = _solve(by_type, blocks, both, damping, np.inf, {"rtol": 0, "steps": 0})
    seen = jnp.sum(pairs[None] * solved[0], axis=-1)
    return solved, seen + jnp.sum(prices[None] * solved[1].rows, axis=(2, 3))


@jax.default_matmul_precision("highest")
def _solve(
    by_type: Curvature,
    blocks: _Scenario,
    right: Parts,
    damping: Parts,
    direct: float,
    iteration: dict,
) -> Parts:
    """One scenario's system at a fixed capacity. `right` has a leading axis of sides."""
    (stations, classes, kept, _), types = blocks.places.shape, blocks.pairs.shape[-1]
    sides, periods = len(right[0]), right[1].resources.shape[-1]
    to_resources, to_places = (_folded(jnp.moveaxis(x, 0, -1), classes) for x in right[1])
    on_resources, on_places = (_folded(x[..., None], classes)[..., 0] for x in damping[1])

    own, to_others = jnp.split(blocks.places, [kept], axis=-1)
    across = blocks.across[:, :, :kept]
    places, (p_pairs, p_resources, p_right) = _factor(own, on_places, across, to_others, to_places)
    pairs = blocks.pairs - jnp.einsum("icpj,icpk->ijk", p_pairs, p_pairs)
    across = blocks.across[:, :, kept:] - jnp.einsum("icpr,icpj->icrj", p_resources, p_pairs)
    across = jnp.moveaxis(across, 0, 2).reshape(classes, -1, stations * types)
    own = blocks.resources - jnp.einsum("icpr,icpq->crq", p_resources, p_resources)
    to_resources -= jnp.einsum("icpr,icps->crs", p_resources, p_right)

    resources, reduced = _factor(own, on_resources, across, blocks.lots, to_resources)
    r_pairs, r_lots, r_right = (x.reshape(classes * x.shape[1], x.shape[2]) for x in reduced)
    lots, (l_pairs, l_right) = _factor(
        -r_lots.T @ r_lots, blocks.amount, -r_lots.T @ r_pairs, -r_lots.T @ r_right
    )

    to_pairs = right[0] - jnp.einsum("icpj,icps->sij", p_pairs, p_right)
    to_pairs -= (r_right.T @ r_pairs + l_right.T @ l_pairs).reshape(to_pairs.shape)
    rows = jnp.concatenate([r_pairs, l_pairs]).reshape(-1, stations, types)
    rest = Hessian(by_type, TimeCurvature(pairs, rows if len(rows) else None))
    eta = rest.solve(to_pairs, damping[0], direct=direct, **iteration)

    columns = eta.reshape(sides, -1).T
    values = _back(lots, l_right - l_pairs @ columns)
    left = r_right - r_pairs @ columns - r_lots @ values
    of_resources = _back(resources, left.reshape(to_resources.shape))
    left = p_right - jnp.einsum("icpj,sij->icps", p_pairs, eta)
    of_places = _back(places, left - jnp.einsum("icpr,crs->icps", p_resources, of_resources))
    return eta, SharedPrices(*(_unfolded(x, periods) for x in (of_resources, of_places)))


def _factor(matrix: Array, diagonal: Array, *columns: Array) -> tuple[Array, list[Array]]:
    """The Cholesky factor L of `matrix` plus `diagonal`, and L⁻¹ times each set of columns."""
    if not matrix.size:
        return matrix, list(columns)
    damped = _plus_diagonal(matrix, jnp.where(diagonal > 0, diagonal, 1))
    lower = cholesky(damped, symmetrize_input=False)
    solved = triangular_solve(lower, jnp.concatenate(columns, axis=-1), left_side=True, lower=True)
    return lower, jnp.split(solved, np.cumsum([x.shape[-1] for x in columns[:-1]]), axis=-1)


def _back(lower: Array, columns: Array) -> Array:
    if not lower.size:
        return columns
    return triangular_solve(lower, columns, left_side=True, lower=True, transpose_a=True)


def _plus_diagonal(matrix: Array, diagonal: Array) -> Array:
    return matrix + jnp.where(identity(matrix.shape), diagonal[..., None], 0)


def _folded(
    values: Float[Array, "*batch rows periods columns"], classes: int
) -> Float[Array, "*batch classes rows_tied columns"]:
    *batch, rows, periods, columns = values.shape
    tied = -(-periods // classes)
    values = jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, tied * classes - periods), (0, 0)])
    values = values.reshape(*batch, rows * tied, classes, columns)
    return values.swapaxes(-3, -2)


def _unfolded(
    values: Float[Array, "*batch classes rows_tied sides"], periods: int
) -> Float[Array, "sides *batch rows periods"]:
    *batch, classes, size, sides = values.shape
    tied = -(-periods // classes)
    values = values.swapaxes(-3, -2).reshape(*batch, size // tied, tied * classes, sides)
    return jnp.moveaxis(values[..., :periods, :], -1, 0)


def _by_class(
    spread: Float[Array, "*batch rows lags others lags periods"], sharing: Sharing
) -> Float[Array, "*batch classes rows_tied others_tied"]:
    """Add the covariances of each period's first visits at the periods that they refer to."""
    *batch, rows, _, others, _, periods = spread.shape
    classes, tied = sharing.stride, -(-periods // sharing.stride)
    terms = jnp.pad(spread, [(0, 0)] * (spread.ndim - 1) + [(0, tied * classes - periods)])
    terms = jnp.einsum("...albkmc->lkm...cab", terms.reshape(*spread.shape[:-1], tied, classes))
    place = np.array(sharing.lags)[:, None] // classes + np.arange(tied)
    total = jnp.zeros((tied, tied, *terms.shape[3:]), terms.dtype)
    total = total.at[place[:, None], place[None]].add(terms, mode="drop")
    return jnp.einsum("uv...ab->...aubv", total).reshape(
        *batch, classes, rows * tied, others * tied
    )
