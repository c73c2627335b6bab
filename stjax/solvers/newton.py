"""Damped Newton steps on the smoothed objective."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from stjax.kernels.choice import Scalar
from stjax.solvers.dual import Dual, Iterate, Linearisation
from stjax.solvers.step import AbstractSolver, Scaling, Step, select
from stjax.solvers.supply import Unknowns


class TrustRegion(NamedTuple):
    """How far a step may go, in units of ε, and how closely its linear system is solved."""

    first_radius: float = 6.0  # at each new ε
    least_radius: float = 0.25  # within this, a softmax is so nearly quadratic that no step fails
    growth: float = 3.0  # of the radius after a step that was too short
    mean_damping: float = 1e-3  # of the mean gradient: holds pairs that have none of their own
    steepest_tangent: float = 100.0  # dη/dε is minus the log of a share; only empty pairs exceed it

    # A step is judged by the slope of F_ε at its end, over the slope at its start. That ratio is 0
    # at the minimum along the step, positive short of it and negative beyond it.
    too_short: float = 0.3
    too_long: float = -0.3
    overshot: float = -0.7
    kept: tuple[float, float] = 0.3, 0.5  # the least and the most of a step that overshot

    cg_tolerance: float = 1e-2  # Newton's own error is larger than this until the last steps
    cg_steps: int = 200

    def for_shared_prices(self) -> "TrustRegion":
        """A price follows a share's logarithm divided by a use, which may be small."""
        return self._replace(steepest_tangent=1e4)

    def for_noise(self) -> "TrustRegion":
        """An unknown with little flow must keep up, or it would later have very many ε to go."""
        return self._replace(mean_damping=1e-10)


class InnerSteps(NamedTuple):
    """The steps on a model of the space sum that may follow a pass."""

    most: int = 10
    aim: float = 0.01  # they end at this share of the imbalance that they began with
    overhead: int = 5000  # the fixed cost of one's kernels, in terms of a pass

    def counts(self, dual: Dual) -> list[int]:
        """How many of them cost less than a pass, at each level."""
        stations, types = dual.live.shape
        step = 2 * (self.overhead + stations * types * (dual.supply.periods + stations + types))
        step += dual.supply.pace.work
        return [min(terms // step, self.most) for terms in dual.space.terms_by_level]


class _Search(NamedTuple):
    """The last step, as the trust region remembers it."""

    step: Unknowns
    slope: Scalar  # of F_ε along the step at its start; 0 if the step is not to be judged
    radius: Scalar
    shortened: Bool[Array, ""]  # whether part of it has been taken back
    trusted: Bool[Array, ""]  # whether no step at this ε has been too long


class Newton(AbstractSolver):
    """The default solver: Newton's method in a trust region, one pass over the demand per step.

    A step is judged by the slopes at its two ends, not by the change in F_ε. That change drowns in
    rounding long before the flows balance, and the value would cost a logarithm for every point.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> print(stjax.solve(problem, solver=stjax.Newton()).converged)
        True
    """

    # These constants are for tests and experiments, and may change between releases.
    scaling: Scaling = eqx.field(static=True, kw_only=True, repr=False, default=Scaling())
    region: TrustRegion = eqx.field(static=True, kw_only=True, repr=False, default=TrustRegion())
    inner: InnerSteps = eqx.field(static=True, kw_only=True, repr=False, default=InnerSteps())

    max_steps: ClassVar[int] = 1000
    imbalance: ClassVar[tuple[float, float]] = (1e-5, 1e-11)
    needs_value: ClassVar[bool] = False

    def init(self, eta: Unknowns) -> _Search:
        """The trust region before the first step. Only the solve's own loop calls this."""
        zero = jnp.zeros((), eta.dtype)
        radius = zero + self.region.first_radius
        return _Search(jnp.zeros_like(eta), zero, radius, jnp.asarray(False), jnp.asarray(True))

    def step(
        self,
        dual: Dual,
        at: Iterate,
        local: Linearisation,
        state: _Search,
        smoothing: Scalar,
        restart: Bool[Array, ""],
    ) -> Step:
        """One step towards the minimiser at `smoothing`. Only the solve's own loop calls this."""
        search = select(restart, self.init(state.step), state)
        counts = self.inner.counts(dual)
        if not counts[0]:
            step = _newton_step(self.region, local, search, at.smoothing, smoothing)
        else:
            count = jnp.asarray(counts, jnp.int32)[at.resolution.level]
            step = _refined_step(self, dual, at, local, search, smoothing, count)
        return step._replace(state=step.state._replace(slope=step.state.slope * ~restart))


def _newton_step(
    region: TrustRegion, local: Linearisation, last: _Search, old: Scalar, new: Scalar
) -> Step:
    """Step towards the minimiser at a `new` ε, or take back part of a last step that overshot."""
    judged = last.slope < 0
    ratio = jnp.where(judged, jnp.sum(local.gradient * last.step) / last.slope, 0)
    length = abs(last.step).max() / old
    radius = jnp.where(
        (ratio > region.too_short) & ~last.shortened, region.growth * last.radius, last.radius
    )
    radius = jnp.where(ratio < region.too_long, jnp.minimum(radius, length) / 2, radius)
    radius = jnp.clip(radius, region.least_radius, 1e9)

    # The Hessian is an M-matrix, so this damping moves no coordinate further than the radius.
    size = abs(local.gradient)
    damping = (size + region.mean_damping * size.mean()) / radius
    right = jnp.stack([local.gradient, local.gradient_slope])
    solved = local.hessian.solve(right, damping, rtol=region.cg_tolerance, steps=region.cg_steps)
    correction, tangent = jnp.unstack(jnp.where(jnp.isfinite(solved), -solved, 0))
    tangent = jnp.clip(tangent, -region.steepest_tangent, region.steepest_tangent)
    forward = old * correction + (new - old) * tangent

    overshot = ratio < region.overshot
    kept = jnp.clip(1 / (1 - ratio), *region.kept)  # where the secant puts the minimum
    search = _Search(
        step=jnp.where(overshot, kept * last.step, forward),
        slope=jnp.where(overshot, kept * last.slope, jnp.sum(local.gradient * forward)),
        radius=radius,
        shortened=overshot,
        trusted=last.trusted & (ratio >= region.too_long),
    )
    return Step(jnp.where(overshot, (kept - 1) * last.step, forward), tangent, search)


def _refined_step(
    newton: Newton,
    dual: Dual,
    at: Iterate,
    local: Linearisation,
    last: _Search,
    smoothing: Scalar,
    count: Array,
) -> Step:
    """A Newton step, followed by up to `count` inner steps that need no pass.

    With many points the space sum is costly but nearly quadratic, while the time sum is cheap but
    far from it. So the inner steps are on the true time sum and a quadratic model of the space sum.
    """

    class Inner(NamedTuple):
        steps: Array
        going: Array
        total: Unknowns
        latest: Step
        first: _Search
        aim: Scalar

    def advance(inner: Inner) -> Inner:
        first = inner.steps == 0
        old = jnp.where(first, at.smoothing, smoothing)
        model = dual.predict(at, local, at.unknowns.moved(inner.total, old), old)
        step = _newton_step(newton.region, model, inner.latest.state, old, smoothing)
        step = step._replace(state=step.state._replace(slope=step.state.slope * (old == smoothing)))
        outer = select(first, step.state, inner.first)
        aim = jnp.maximum(inner.aim, newton.inner.aim * model.imbalance)
        going = outer.trusted & (inner.steps < count) & (model.imbalance > aim)
        return Inner(inner.steps + 1, going, inner.total + step.change, step, outer, aim)

    zero = jnp.zeros_like(last.step)
    start = Inner(
        jnp.int32(0), jnp.asarray(True), zero, Step(zero, zero, last), last, 0 * smoothing
    )
    end = jax.lax.while_loop(lambda inner: inner.going, advance, start)
    whole = end.first._replace(step=end.total, slope=jnp.sum(local.gradient * end.total))
    return Step(end.total, end.latest.tangent, select(end.steps > 1, whole, end.first))
