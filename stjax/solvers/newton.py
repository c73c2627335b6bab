"""Damped Newton steps on the smoothed objective."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from stjax.kernels.choice import Pairs, Scalar
from stjax.solvers.dual import Dual, Iterate, Linearisation
from stjax.solvers.step import AbstractSolver, Step, select

_FIRST_RADIUS = 6.0  # the trust radius at each new ε, in units of ε
_LEAST_RADIUS = 0.25  # within this, a softmax is so nearly quadratic that no step overshoots
_GROWTH = 3.0  # of the radius after a step that was too short
_MEAN_DAMPING = 1e-3  # of the mean gradient: holds pairs that have no gradient of their own
_STEEPEST_TANGENT = (
    100.0  # dη/dε is minus the logarithm of a share, so only empty pairs exceed this
)

# A step is judged by the slope of F_ε at its end, over the slope at its start. That ratio is 0 at
# the minimum along the step, positive short of it and negative beyond it.
_TOO_SHORT = 0.3
_TOO_LONG = -0.3
_OVERSHOT = -0.7
_KEPT = 0.3, 0.5  # the least and the most that is kept of a step that overshot

_MAX_INNER_STEPS = 10
_INNER_AIM = 0.01  # inner steps end at this share of the imbalance that they began with
_INNER_STEP_TERMS = 5000  # the fixed cost of an inner step's kernels, in terms of a pass
_CG_TOLERANCE = 1e-2  # Newton's own error is larger than this until the last steps
_CG_STEPS = 200


class _Search(NamedTuple):
    """The last step, as the trust region remembers it."""

    step: Pairs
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

    max_steps: ClassVar[int] = 1000
    patience: ClassVar[int] = 30
    futile_steps: ClassVar[int] = 4
    imbalance: ClassVar[tuple[float, float]] = (1e-5, 1e-11)
    needs_value: ClassVar[bool] = False

    def init(self, eta: Pairs) -> _Search:
        """The trust region before the first step. Only the solve's own loop calls this."""
        zero = jnp.zeros((), eta.dtype)
        return _Search(
            jnp.zeros_like(eta), zero, zero + _FIRST_RADIUS, jnp.asarray(False), jnp.asarray(True)
        )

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
        counts = inner_step_counts(dual)
        if not counts[0]:
            step = _newton_step(local, search, at.smoothing, smoothing)
        else:
            count = jnp.asarray(counts, jnp.int32)[at.resolution.level]
            step = _refined_step(dual, at, local, search, smoothing, count)
        return step._replace(state=step.state._replace(slope=step.state.slope * ~restart))


def _newton_step(local: Linearisation, last: _Search, old: Scalar, new: Scalar) -> Step:
    """Step towards the minimiser at a `new` ε, or take back part of a last step that overshot."""
    judged = last.slope < 0
    ratio = jnp.where(judged, jnp.sum(local.gradient * last.step) / last.slope, 0)
    length = abs(last.step).max() / old
    radius = jnp.where((ratio > _TOO_SHORT) & ~last.shortened, _GROWTH * last.radius, last.radius)
    radius = jnp.where(ratio < _TOO_LONG, jnp.minimum(radius, length) / 2, radius)
    radius = jnp.clip(radius, _LEAST_RADIUS, 1e9)

    # The Hessian is an M-matrix, so this damping moves no coordinate further than the radius.
    size = abs(local.gradient)
    damping = (size + _MEAN_DAMPING * size.mean()) / radius
    right = jnp.stack([local.gradient, local.gradient_slope])
    solved = local.hessian.solve(right, damping, rtol=_CG_TOLERANCE, steps=_CG_STEPS)
    correction, tangent = jnp.unstack(jnp.where(jnp.isfinite(solved), -solved, 0))
    tangent = jnp.clip(tangent, -_STEEPEST_TANGENT, _STEEPEST_TANGENT)
    forward = old * correction + (new - old) * tangent

    overshot = ratio < _OVERSHOT
    kept = jnp.clip(1 / (1 - ratio), *_KEPT)  # where the secant puts the minimum
    search = _Search(
        step=jnp.where(overshot, kept * last.step, forward),
        slope=jnp.where(overshot, kept * last.slope, jnp.sum(local.gradient * forward)),
        radius=radius,
        shortened=overshot,
        trusted=last.trusted & (ratio >= _TOO_LONG),
    )
    return Step(jnp.where(overshot, (kept - 1) * last.step, forward), tangent, search)


def inner_step_counts(dual: Dual) -> list[int]:
    """How many steps on the time side alone cost less than a pass, at each level."""
    stations, types = dual.live.shape
    step = 2 * (_INNER_STEP_TERMS + stations * types * (dual.supply.periods + stations + types))
    return [min(terms // step, _MAX_INNER_STEPS) for terms in dual.space.terms_by_level]


def _refined_step(
    dual: Dual, at: Iterate, local: Linearisation, last: _Search, smoothing: Scalar, count: Array
) -> Step:
    """A Newton step, followed by up to `count` inner steps that need no pass.

    With many points the space sum is costly but nearly quadratic, while the time sum is cheap but
    far from it. So the inner steps are on the true time sum and a quadratic model of the space sum.
    """

    class Inner(NamedTuple):
        steps: Array
        going: Array
        total: Pairs
        latest: Step
        first: _Search
        aim: Scalar

    def advance(inner: Inner) -> Inner:
        first = inner.steps == 0
        old = jnp.where(first, at.smoothing, smoothing)
        model = dual.predict(at, local, at.eta.moved(inner.total, old), old)
        step = _newton_step(model, inner.latest.state, old, smoothing)
        step = step._replace(state=step.state._replace(slope=step.state.slope * (old == smoothing)))
        outer = select(first, step.state, inner.first)
        aim = jnp.maximum(inner.aim, _INNER_AIM * model.imbalance)
        going = outer.trusted & (inner.steps < count) & (model.imbalance > aim)
        return Inner(inner.steps + 1, going, inner.total + step.change, step, outer, aim)

    zero = jnp.zeros_like(last.step)
    start = Inner(
        jnp.int32(0), jnp.asarray(True), zero, Step(zero, zero, last), last, 0 * smoothing
    )
    end = jax.lax.while_loop(lambda inner: inner.going, advance, start)
    whole = end.first._replace(step=end.total, slope=jnp.sum(local.gradient * end.total))
    return Step(end.total, end.latest.tangent, select(end.steps > 1, whole, end.first))
