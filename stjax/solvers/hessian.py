"""The Hessian of F_ε, kept as blocks plus a few dense rows, and linear solves with it.

    ε·H = A + UᵀU − VᵀV

A has a block for each type, from the space sum, and one for each station, from the time sum. V has
a row for each price that clears a market between stations, such as the price of a budget's money.
Scenarios lie side by side as types, and A keeps them apart. They meet only in U, which has a row
for each station.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, PyTree

from stjax.kernels import choice
from stjax.kernels.band import Band, Sides
from stjax.kernels.choice import Pairs, identity
from stjax.kernels.curvature import Blocks, Curvature, Graph
from stjax.kernels.linear import solve_positive_definite
from stjax.kernels.multilevel import Clusters, Links
from stjax.runtime.batching import Groups

StationBlocks = Float[Array, "stations *scenarios types types"]
Operator = Callable[[Pairs], Pairs]

# Up to this many unknowns in a scenario, a Cholesky factor is quicker than conjugate gradients.
_DIRECT_LIMIT = 384
# Among more stations than this, a preconditioner must move whole clusters of them.
_WIDE = 192
# Where A is singular and H is not, Woodbury's identity subtracts two huge terms. Damping A by this
# many rounding errors of UᵀU leaves their difference about two correct digits at the worst.
CANCELLATION = 64


class TimeCurvature(NamedTuple):
    """The time sum's part of the Hessian."""

    blocks: StationBlocks
    shared: Float[Array, "prices stations types"] | None = None  # V
    joining: Pairs | None = None  # U, whose row i is zero away from station i
    groups: Groups | None = None  # in which the scenarios are factorised

    def plus(self, own: Pairs, shared: Float[Array, "prices stations types"]) -> "TimeCurvature":
        """These blocks, with U = `own` and V = `shared`. Without scenarios, U fits into them."""
        if self.groups is not None:
            return self._replace(shared=shared, joining=own)
        return TimeCurvature(self.blocks + own[:, :, None] * own[:, None], shared)

    def with_space(self, by_type: Curvature) -> "Hessian":
        return Hessian(by_type, self)


class Hessian(NamedTuple):
    """ε times the Hessian."""

    by_type: Curvature
    time: TimeCurvature

    @property
    def space_diagonal(self) -> Pairs:
        """The demand that a change in η of about ε would send elsewhere."""
        return self.by_type.diagonal

    @property
    def diagonal(self) -> Pairs:
        """The diagonal at fixed prices, which is that of A + UᵀU."""
        in_space, (blocks, _, joining, _) = self.space_diagonal, self.time
        diagonal = in_space + choice.diagonal(_listed(blocks)).reshape(in_space.shape)
        return diagonal if joining is None else diagonal + joining**2

    def __call__(self, vector: Pairs) -> Pairs:
        blocks, shared, joining, _ = self.time
        result = self.by_type(vector) + _apply(blocks, vector)
        if joining is not None:
            result += joining * jnp.sum(joining * vector, axis=1, keepdims=True)
        if shared is not None:
            moved = jnp.sum(shared * vector[None], axis=(1, 2), keepdims=True)
            result -= jnp.sum(shared * moved, axis=0)
        return result

    def solve(
        self,
        right: Sides,
        damping: Pairs | float,
        *,
        rtol: float,
        steps: int,
        direct: float = _DIRECT_LIMIT,
    ) -> Sides:
        """Solve (H + diag(damping)) x = right. Past `direct` pairs, `rtol` and `steps` count."""
        eps, diagonal = float(jnp.finfo(right.dtype).eps), self.diagonal
        blocks, _, joining, _ = self.time
        # A few units of rounding keep the matrix positive definite where a direction is flat.
        damping = damping + 8 * eps * diagonal + eps**2 * diagonal.max()
        if joining is not None:
            damping += CANCELLATION * eps * joining * joining.sum(axis=1, keepdims=True)
        damping = jnp.where(diagonal + damping > 0, damping, 1)
        unit = jax.lax.rsqrt(diagonal + damping)  # scales the system to a unit diagonal
        if isinstance(self.by_type, Band):
            return self._solve_by_band(right, damping)
        if len(unit) * blocks.shape[-1] <= direct and isinstance(self.by_type, Blocks):
            if joining is not None:
                return self._solve_by_scenario(right, damping)
            columns = (unit[None] * right).reshape(len(right), -1).T
            solved = solve_positive_definite(self._matrix(unit), columns)
            return unit[None] * solved.T.reshape(right.shape)

        inverse = self._preconditioner(damping)

        def product(vector: Pairs) -> Pairs:
            return unit * (self(unit * vector) + damping * unit * vector)

        def iterate(right: Pairs) -> Pairs:
            return unit * _cg(
                product, unit * right, lambda x: inverse(x / unit) / unit, rtol, steps
            )

        return jax.lax.map(iterate, right)

    def solve_exactly(self, right: Pairs, exact: Operator, size: Pairs | float = 1.0) -> Pairs:
        """Solve H x = right to rounding level, or return NaN.

        `exact` multiplies by the true H at the price of a pass, and is used only where this Hessian
        is a sample. That, like a solve over scenarios, is refined by conjugate gradients.
        """
        product = exact if isinstance(self.by_type, Graph) else self
        return refined(
            self, right, product, product is exact or self.time.joining is not None, size
        )

    def _preconditioner(self, damping: Pairs) -> Operator:
        """An approximate inverse of the damped Hessian, from each station's block and clusters."""
        blocks, joining = _listed(self.time.blocks), self.time.joining
        eye, rest = identity(blocks.shape), (self.space_diagonal + damping).reshape(len(blocks), -1)
        damped = blocks + jnp.where(eye, rest[..., None], 0)
        inverse = solve_positive_definite(damped, eye.astype(blocks.dtype))
        response = clusters = None
        if joining is not None:  # by Sherman and Morrison's formula, at each station
            response = _apply(inverse, joining)
            response *= jax.lax.rsqrt(1 + jnp.sum(joining * response, axis=1, keepdims=True))
        if len(damping) > _WIDE:
            pair = jnp.arange(damping.size, dtype=jnp.uint32).reshape(damping.shape)
            assert not isinstance(self.by_type, Band)
            both = self.by_type.links(pair), Links.of_blocks(blocks, pair.reshape(rest.shape))
            links = jax.tree.map(lambda *parts: jnp.concatenate(parts), *both)
            clusters = Clusters.of(links, self.diagonal.ravel(), damping.ravel())

        def apply(residual: Pairs) -> Pairs:
            step = _apply(inverse, residual)
            if response is not None:
                step -= response * jnp.sum(response * residual, axis=1, keepdims=True)
            if clusters is not None:
                step += clusters(residual.ravel()).reshape(step.shape)
            return step

        return apply

    def _matrix(self, unit: Pairs) -> Float[Array, "pairs pairs"]:
        """The damped Hessian of one scenario, scaled to a unit diagonal."""
        assert isinstance(self.by_type, Blocks)
        stations, types = unit.shape
        same_station = identity((stations, stations))[:, None, :, None]
        same_type = identity((types, types))[None, :, None, :]
        within = unit[:, :, None] * self.time.blocks * unit[:, None]
        across = unit.T[:, :, None] * self.by_type.matrix * unit.T[:, None]
        matrix = jnp.where(
            same_station,
            jnp.where(same_type, 1, within[:, :, None]),
            jnp.where(same_type, across.transpose(1, 0, 2)[..., None], 0),
        ).reshape(unit.size, unit.size)
        if self.time.shared is None:
            return matrix
        rows = (unit[None] * self.time.shared).reshape(-1, unit.size)
        return matrix - jnp.matmul(rows.T, rows, precision="highest")

    def _solve_by_band(self, right: Sides, damping: Pairs) -> Sides:
        """A factor of A, with Woodbury's identity for the rows of V."""
        assert isinstance(self.by_type, Band)
        blocks, shared, _, _ = self.time
        inverse = self.by_type.factor(
            blocks + jnp.where(identity(blocks.shape), damping[..., None], 0)
        )
        if shared is None:
            return inverse(right)
        solved, response = jnp.split(inverse(jnp.concatenate([right, shared])), [len(right)])
        with jax.default_matmul_precision("highest"):
            slack = jnp.eye(len(shared), dtype=right.dtype) - jnp.einsum(
                "pij,qij->pq", shared, response
            )
            prices = solve_positive_definite(slack, jnp.einsum("pij,sij->ps", shared, solved))
            return solved + jnp.einsum("ps,pij->sij", prices, response)

    def _solve_by_scenario(self, right: Sides, damping: Pairs) -> Sides:
        """Woodbury's identity, around a factor of each scenario's part of A.

        Prices reach scenarios only through the stations, so V = W U. Working with W avoids a second
        cancellation.
        """
        blocks, shared, joining, groups = self.time
        assert isinstance(self.by_type, Blocks) and groups is not None
        assert shared is not None and joining is not None
        stations, types = len(joining), blocks.shape[-1]
        eye = identity((stations, stations))

        def by_scenario(pairs: Array) -> Array:
            return jnp.moveaxis(pairs.reshape(*pairs.shape[:-1], -1, types), -2, 0)

        def one(own: tuple[Array, ...]) -> tuple[Array, Array]:
            """A⁻¹ of the right sides and of the rows of U, and U times that."""
            in_space, in_time, joining, right, damping = own
            both = jnp.concatenate([right, jnp.where(eye[..., None], joining[None], 0)])
            block = Hessian(Blocks(in_space), TimeCurvature(in_time))
            solved = block.solve(both, damping, rtol=0, steps=0)
            return solved, jnp.sum(joining[None] * solved, axis=-1)

        in_space = self.by_type.matrix.reshape(-1, types, stations, stations)
        in_time = blocks.swapaxes(0, 1)
        own = in_space, in_time, *map(by_scenario, (joining, right, damping))
        solved, seen = groups.map(one, own)
        size = jnp.sum(joining**2, axis=1)
        mix = jnp.sum(shared * joining[None], axis=-1) / jnp.where(size > 0, size, 1)[None]
        return jnp.moveaxis(with_stations_joined(solved, seen, mix), 0, -2).reshape(right.shape)


@jax.default_matmul_precision("highest")
def with_stations_joined(
    solved: PyTree,
    seen: Float[Array, "scenarios sides_and_stations stations"],
    mix: Float[Array, "prices stations"],
) -> PyTree:
    """The solutions with A + UᵀU − (WU)ᵀ(WU), where W is `mix`, by Woodbury's identity.

    `solved` has each scenario's A⁻¹ of the right sides and then of the rows of U. `seen` is U times
    that.
    """
    seen, eye = seen.sum(axis=0), identity((seen.shape[-1],) * 2)
    sides = len(seen) - len(eye)
    moved = solve_positive_definite(seen[sides:] + eye, jnp.concatenate([seen[:sides], mix]).T)
    spent, whole = mix @ moved, jnp.eye(len(mix), dtype=mix.dtype)
    slack = whole * (1 + 4 * jnp.finfo(mix.dtype).eps) - mix @ mix.T
    prices = solve_positive_definite(slack + spent[:, sides:], spent[:, :sides])
    moved = moved[:, :sides] - moved[:, sides:] @ prices
    return jax.tree.map(
        lambda x: x[:, :sides] - jnp.einsum("in,si...->sn...", moved, x[:, sides:]), solved
    )


def refined(
    hessian: Any, right: Array, product: Operator, iterate: bool, size: Array | float = 1.0
) -> Array:
    """Solve `product(x) = right` by the Hessian's own solve, which may only precondition it.

    A slight damping holds the unknowns without flow. It is smaller by the `size` of each.
    """
    eps, diagonal = float(jnp.finfo(right.dtype).eps), hessian.diagonal
    damping, rtol = 1e-14 * size * diagonal.mean(), eps**0.75

    def solve(right: Array, rtol: float = 1e-4) -> Array:
        return hessian.solve(right[None], damping, rtol=rtol, steps=20 * right.size)[0]

    if iterate:
        found = _cg(lambda x: product(x) + damping * x, right, solve, rtol, 200)
    else:
        found = solve(right, rtol)
    scale = abs(right).sum() + jnp.sum(diagonal * abs(found))
    return jnp.where(abs(product(found) - right).sum() <= eps**0.4 * scale, found, jnp.nan)


def _apply(blocks: StationBlocks, vector: Pairs) -> Pairs:
    by_block = vector.reshape(*blocks.shape[:-2], 1, -1)
    return jnp.sum(blocks * by_block, axis=-1).reshape(vector.shape)


def _listed(blocks: StationBlocks) -> Float[Array, "blocks types types"]:
    return blocks.reshape(-1, *blocks.shape[-2:])


def _cg(product: Operator, right: Pairs, inverse: Operator, rtol: float, steps: int) -> Pairs:
    size = jnp.max(abs(right))  # keeps squared norms clear of underflow
    scaled = right / jnp.where(size > 0, size, 1)
    return size * cg(product, scaled, M=inverse, tol=rtol, maxiter=steps)[0]
