"""The Hessian of F_ε over scenarios, and linear solves with it.

At fixed capacity the scenarios are independent, so that part A is block diagonal. They meet only in
the stations' expected yields y = Uᵀη, which move the money by K y. So H = A + U K Uᵀ, whose second
term has no higher rank than the number of stations, and Woodbury's identity solves with it.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from stjax.kernels.choice import Pairs, identity
from stjax.kernels.curvature import Blocks, Curvature
from stjax.kernels.linear import solve_positive_definite
from stjax.runtime.batching import Groups
from stjax.solvers.hessian import Hessian, Sides
from stjax.solvers.supply import Spending

ByStation = Float[Array, " stations"]

# Up to this many unknowns in a scenario, its block is factorised. Beyond it the solve iterates.
_DIRECT_LIMIT = 384
# Where A is singular and H is not, the identity subtracts two huge terms. Damping A by this many
# rounding errors of U K Uᵀ leaves their difference about two correct digits at the worst.
_CANCELLATION = 64


class ScenarioHessian(eqx.Module):
    """ε times the Hessian, with the interface of `Hessian`."""

    by_type: Curvature  # from the space sum
    by_station: Float[Array, "stations scenarios*types types"]  # a block for each scenario
    spending: Spending  # U and K
    groups: Groups

    @property
    def space_diagonal(self) -> Pairs:
        """The demand that a change in η of about ε would send elsewhere."""
        return self.by_type.diagonal

    @property
    def diagonal(self) -> Pairs:
        """The diagonal at a fixed price of money."""
        lever, slope = self.spending
        in_time = jnp.diagonal(self._station_blocks, axis1=-2, axis2=-1).reshape(lever.shape)
        return self.space_diagonal + in_time + slope[:-1, None] * lever**2

    @property
    def _station_blocks(self) -> Float[Array, "stations scenarios types types"]:
        stations, _, types = self.by_station.shape
        return self.by_station.reshape(stations, -1, types, types)

    def __call__(self, vector: Pairs) -> Pairs:
        lever, slope = self.spending
        money = _moved(slope[:-1], slope[-1], jnp.sum(lever * vector, axis=1))
        return self.by_type(vector) + _apply(self._station_blocks, vector) + lever * money[:, None]

    def solve(self, right: Sides, damping: Pairs | float, *, rtol: float, steps: int) -> Sides:
        """Solve (H + diag(damping)) x = right. Only large blocks need `rtol` and `steps`."""
        (lever, slope), diagonal = self.spending, self.diagonal
        eps = float(jnp.finfo(right.dtype).eps)
        row_sums = slope[:-1, None] * lever * lever.sum(axis=1, keepdims=True)
        damping = damping + eps * (8 * diagonal + _CANCELLATION * row_sums + eps * diagonal.max())
        damping = jnp.where(damping > 0, damping, 1)
        stations, _, types = self.by_station.shape
        if isinstance(self.by_type, Blocks) and stations * types <= _DIRECT_LIMIT:
            return self._factorised(self.by_type, right, damping)
        return self._iterated(right, damping, rtol, steps)

    def solve_exactly(self, right: Pairs, exact: Callable[[Pairs], Pairs]) -> Pairs:
        """Solve H x = right to rounding level, or return NaN. See `Hessian.solve_exactly`."""
        eps, diagonal = float(jnp.finfo(right.dtype).eps), self.diagonal
        damping = 1e-14 * diagonal.mean()
        product = self if isinstance(self.by_type, Blocks) else exact

        def nearly(right: Pairs) -> Pairs:
            return self.solve(right[None], damping, rtol=1e-4, steps=20 * right.size)[0]

        found = _cg(lambda x: product(x) + damping * x, right, nearly, eps**0.75, 200)
        size = abs(right).sum() + jnp.sum(diagonal * abs(found))
        return jnp.where(abs(product(found) - right).sum() <= eps**0.4 * size, found, jnp.nan)

    def _factorised(self, by_type: Blocks, right: Sides, damping: Pairs) -> Sides:
        (lever, slope), sides = self.spending, len(right)
        stations, scenarios, types, _ = self._station_blocks.shape

        def rows(pairs: Array) -> Array:
            return jnp.moveaxis(pairs.reshape(*pairs.shape[:-1], scenarios, types), -2, 0)

        def one(own: tuple[Array, ...]) -> tuple[Array, Array]:
            """A⁻¹ of the right sides and of the columns of U, and Uᵀ times that."""
            in_space, in_time, lever, right, damping = own
            columns = jnp.where(identity((stations, stations))[..., None], lever[None], 0)
            block, both = (
                Hessian(Blocks(in_space), in_time, None),
                jnp.concatenate([right, columns]),
            )
            solved = block.solve(both, damping, rtol=1e-10, steps=10 * lever.size)
            return solved, jnp.sum(lever[None] * solved, axis=-1)

        blocks = (
            by_type.matrix.reshape(scenarios, types, stations, stations),
            self._station_blocks.swapaxes(0, 1),
        )
        root = jnp.sqrt(slope[:-1])  # scales U so that K is the identity, at a fixed price of money
        own = *blocks, *map(rows, (root[:, None] * lever, right, damping))
        solved, yields = self.groups.map(one, own)
        yields = yields.sum(axis=0)

        # The last right side is for a change in the price of money, which keeps to the budget.
        capacitance = yields[sides:] + identity((stations, stations))
        moved = solve_positive_definite(
            capacitance, jnp.concatenate([yields[:sides], root[None]]).T
        )
        spent = jnp.sum(root[:, None] * moved, axis=0)
        price = _ratio(spent[:-1], spent[-1] + slope[-1])
        money = moved[:, :-1] - moved[:, -1:] * price[None]
        found = solved[:, :sides] - jnp.einsum(
            "in,sikj->snkj", money, solved[:, sides:], precision="highest"
        )
        return jnp.moveaxis(found, 0, -2).reshape(right.shape)

    def _iterated(self, right: Sides, damping: Pairs, rtol: float, steps: int) -> Sides:
        """Conjugate gradients, preconditioned by H without the couplings in space."""
        (lever, slope), blocks = self.spending, self._station_blocks
        eye = identity(blocks.shape)
        blocks += jnp.where(eye, (self.space_diagonal + damping).reshape(*blocks.shape[:-1], 1), 0)
        inverse = solve_positive_definite(blocks, eye.astype(blocks.dtype))
        response = _apply(inverse, lever)
        eased = slope[:-1] / (1 + slope[:-1] * jnp.sum(lever * response, axis=1))
        unit = jax.lax.rsqrt(self.diagonal + damping)  # so that small pairs count in the residual

        def precondition(vector: Pairs) -> Pairs:
            vector /= unit
            money = _moved(eased, slope[-1], jnp.sum(response * vector, axis=1))
            return (_apply(inverse, vector) - response * money[:, None]) / unit

        def product(vector: Pairs) -> Pairs:
            return unit * (self(unit * vector) + damping * unit * vector)

        return jax.lax.map(
            lambda b: unit * _cg(product, unit * b, precondition, rtol, steps), right
        )


def _moved(slope: ByStation, unspent: Array, yields: ByStation) -> ByStation:
    """K y: money goes to the stations whose yield rises by more than its price."""
    return slope * (yields - _ratio(jnp.sum(slope * yields), slope.sum() + unspent))


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / jnp.where(denominator > 0, denominator, jnp.inf)


def _apply(blocks: Float[Array, "stations scenarios types types"], vector: Pairs) -> Pairs:
    by_block = vector.reshape(*blocks.shape[:2], 1, -1)
    return jnp.sum(blocks * by_block, axis=-1).reshape(vector.shape)


def _cg(product: Callable, right: Pairs, precondition: Callable, rtol: float, steps: int) -> Pairs:
    size = jnp.max(abs(right))  # keeps squared norms clear of underflow
    scaled = right / jnp.where(size > 0, size, 1)
    return size * cg(product, scaled, M=precondition, tol=rtol, maxiter=steps)[0]
