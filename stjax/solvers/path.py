"""Follow the minimiser of F_ε as ε falls, until the bounds meet.

One stage minimises roughly at a fixed ε, takes the tangent of the path there, and uses it twice:
extended to ε = 0 it gives the η of the upper bound, and extended to the next ε, the next start.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from stjax.kernels.choice import Pairs, Scalar, Split
from stjax.kernels.dense import Dense, Detail
from stjax.solvers import certificate, hessian
from stjax.solvers.certificate import Bound, Plan
from stjax.solvers.dual import Dual, Local
from stjax.solvers.minimiser import AbstractMinimiser, Descent, Task, blank, select
from stjax.solvers.status import Status

RUNNING = -1

_SHRINK = 0.3  # of ε, from one stage to the next
_BIAS = 0.15  # what that does to the gap's part from ε, which is nearly quadratic
_ROUGH = 0.04  # a stage may leave this share of its undecided demand out of balance
_BAND = 5000.0  # times ε over the spread of costs: the most of the demand that counts as undecided
_REACH = 30.0  # how many ε off the path a warm start may be, for Newton to go on from there
_COLD = 0.1  # the first ε, over the scale of the problem
_UNKNOWN = 1e-3  # the same for a warm start that does not say which ε it came from


class Start(NamedTuple):
    """A guess at η, and the ε it belongs to: 0 if unknown, inf if there is no guess."""

    eta: Pairs
    smoothing: Scalar


class Options(eqx.Module):
    solver: AbstractMinimiser
    tolerance: Scalar
    smoothing: Scalar | None
    max_steps: Int[Array, ""]
    start: Start


class Stage(NamedTuple):
    """Where the next minimisation starts, and how far it has to go."""

    eta: Split
    smoothing: Scalar
    level: Int[Array, ""]
    target: Scalar  # imbalance; inf while a rough answer will do
    patience: Int[Array, ""]


class State(NamedTuple):
    stage: Stage
    plan: Plan  # the best so far; with a given smoothing, the latest
    exact: Bool[Array, ""]  # whether the plan is more than a sketch
    bound: Bound
    gap: Scalar
    local: Local | None  # at the plan, where derivatives will need it
    steps: Int[Array, ""]
    status: Int[Array, ""]


def begin(dual: Dual, options: Options) -> State:
    guess, at = options.start
    valid = dual.valid & jnp.isfinite(guess).all() & (options.tolerance >= 0)
    cold = at == jnp.inf
    at = jnp.minimum(jnp.where(at > 0, at, _UNKNOWN * dual.scale), _COLD * dual.scale)
    if options.smoothing is not None:
        valid &= (options.smoothing > 0) & (options.smoothing < jnp.inf)
        at = jnp.maximum(at, options.smoothing)
    at = jnp.maximum(at, dual.resolution)
    # Outside these ends, one side would offer nothing.
    ends = jnp.stack([dual.supply.cheapest(), dual.reach])
    guess = jnp.clip(guess, ends.min(axis=0) - 20 * at, ends.max(axis=0) + 20 * at)
    guess = jnp.where(cold, ends.mean(axis=0), guess)
    eta = Split.of(jnp.where(jnp.isfinite(guess), guess, 0))

    infinite = jnp.full_like(at, jnp.inf)
    # A warm start gets one pass, which shows how far off it is.
    patience = jnp.where(cold, options.solver.patience, 1).astype(jnp.int32)
    stage = Stage(eta, at, dual.level(at), infinite, patience)
    local = blank(dual.expand, eta, at, Detail(stage.level, jnp.asarray(False)))
    plan = blank(lambda: certificate.lower(dual, eta, at, local, trim=False))
    return State(
        stage=stage,
        plan=plan._replace(eta=eta, smoothing=at, welfare=-infinite),
        exact=jnp.asarray(False),
        bound=Bound(eta.anchor, infinite, infinite, infinite),
        gap=infinite,
        local=None if options.smoothing is None else local,
        steps=jnp.int32(0),
        status=jnp.where(valid, RUNNING, Status.INVALID_INPUT).astype(jnp.int32),
    )


def follow(dual: Dual, options: Options) -> State:
    return jax.lax.while_loop(
        lambda state: state.status == RUNNING,
        lambda state: advance(dual, options, state),
        begin(dual, options),
    )


class _Verdict(NamedTuple):
    converged: Bool[Array, ""]
    stalled: Bool[Array, ""]
    smoothing: Scalar  # for the next stage
    target: Scalar


def advance(dual: Dual, options: Options, state: State) -> State:
    """Run one stage."""
    stage, left = state.stage, options.max_steps - state.steps
    # Only an exact pass gives a plan, so the last step is kept for one.
    exact = (stage.target < jnp.inf) | (left <= 1) | isinstance(dual.space, Dense)
    stage = stage._replace(level=jnp.where(exact, 0, stage.level))

    def rough(local: Local) -> Bool[Array, ""]:
        # Points that stay split at any ε would otherwise excuse the same imbalance all the way.
        band = _BAND * dual.demand * stage.smoothing / jnp.minimum(dual.spread, dual.scale)
        return local.imbalance <= _ROUGH * jnp.fmin(local.undecided, band) + 100 * local.noise

    def done(local: Local) -> Bool[Array, ""]:
        return jnp.where(stage.target < jnp.inf, local.imbalance <= stage.target, rough(local))

    descent = options.solver.minimise(
        Task(
            expand=lambda eta: dual.expand(eta, stage.smoothing, Detail(stage.level, exact)),
            done=done,
            start=stage.eta,
            smoothing=stage.smoothing,
            max_steps=jnp.minimum(stage.patience, left - ~exact),
            predict=partial(dual.predict, smoothing=stage.smoothing),
            rehearsals=dual.rehearsals(stage.level),
        )
    )
    local = descent.local
    damping = hessian.damping(local.drift, 1e3)
    slope = -jnp.nan_to_num(local.hessian.solve(local.drift, damping, rtol=1e-3, steps=400))

    judge = _judge_gap if options.smoothing is None else _judge_balance
    state, verdict = judge(dual, options, state._replace(stage=stage), descent, slope, exact)
    shift = descent.step + (verdict.smoothing - stage.smoothing) * slope
    following = Stage(
        eta=descent.eta.moved(shift, verdict.smoothing),
        smoothing=verdict.smoothing,
        level=jnp.minimum(stage.level, dual.level(verdict.smoothing)),
        target=verdict.target,
        patience=jnp.maximum(stage.patience, options.solver.patience),
    )
    lost = ~done(local) & (descent.steps >= stage.patience)
    following = select(lost, _retreat(dual, options, stage, descent), following)

    steps = state.steps + descent.steps
    status = jnp.select(
        [
            ~jnp.isfinite(local.imbalance),
            verdict.converged,
            steps >= options.max_steps,
            verdict.stalled & ~lost,
        ],
        [Status.NONFINITE, Status.CONVERGED, Status.MAX_STEPS, Status.STALLED],
        RUNNING,
    )
    return state._replace(stage=following, steps=steps, status=status.astype(jnp.int32))


def _retreat(dual: Dual, options: Options, stage: Stage, descent: Descent) -> Stage:
    """η is far from the path for this ε: go back to an ε at which it is within reach."""
    probe = stage.patience == 1
    excess = descent.local.imbalance / (_REACH * descent.local.undecided)
    smoothing = stage.smoothing * jnp.where(probe, jnp.maximum(excess, 1), 10)
    smoothing = jnp.maximum(jnp.minimum(smoothing, _COLD * dual.scale), stage.smoothing)
    patience = options.solver.patience
    return Stage(
        eta=Split.of(descent.eta.total + descent.step),
        smoothing=smoothing,
        level=jnp.where(probe, dual.level(smoothing), stage.level),
        target=jnp.full_like(smoothing, jnp.inf),
        patience=jnp.where(probe, patience, stage.patience + patience),
    )


def _judge_balance(
    dual: Dual, options: Options, state: State, descent: Descent, slope: Pairs, exact: Array
) -> tuple[State, _Verdict]:
    """With a given smoothing, the path ends there, once the two flows agree."""
    del slope
    assert options.smoothing is not None
    stage, local = state.stage, descent.local
    plan = certificate.lower(dual, descent.eta, stage.smoothing, local, trim=False)
    end = jnp.maximum(options.smoothing, dual.resolution)
    allowed = options.tolerance * dual.demand
    arrived = (stage.smoothing == options.smoothing) & exact
    smoothing = jnp.maximum(_SHRINK * stage.smoothing, end)
    verdict = _Verdict(
        converged=arrived & (local.imbalance <= allowed),
        stalled=(stage.target < jnp.inf) & (descent.steps < stage.patience),
        smoothing=smoothing,
        target=jnp.where(smoothing == end, allowed, jnp.inf),
    )
    return state._replace(plan=plan, exact=exact, local=local), verdict


def _judge_gap(
    dual: Dual, options: Options, state: State, descent: Descent, slope: Pairs, exact: Array
) -> tuple[State, _Verdict]:
    """Without smoothing, the path ends once the bounds meet."""
    stage, local, tolerance = state.stage, descent.local, options.tolerance

    def certify() -> tuple[State, _Verdict]:
        latest = certificate.lower(dual, descent.eta, stage.smoothing, local, trim=True)
        bound = certificate.upper(dual, descent.eta.total + descent.step - stage.smoothing * slope)
        bound = select(bound.lowered < state.bound.lowered, bound, state.bound)
        gap = certificate.gap(dual, latest, bound)
        earlier = certificate.gap(dual, state.plan, bound)
        better = ~state.exact | (exact & (gap <= jnp.maximum(earlier, tolerance)))
        plan = select(better, latest, state.plan)

        # The gap has a part from ε, which `relaxed` isolates, and a part from the imbalance.
        welfare = latest.full_welfare(dual.excess)
        bias = certificate.relative(dual, bound.lowered - local.relaxed, welfare, latest)
        floor = certificate.relative(
            dual, certificate.rounding(dual) * abs(bound.lowered) / 4, welfare, latest
        )
        bottom = stage.smoothing <= dual.resolution
        ready = (bias <= jnp.maximum(0.7 * tolerance, floor)) | (gap <= tolerance) | bottom
        polished = stage.target < jnp.inf
        stay = ready & ~polished & ((gap > tolerance) | ~exact)
        target = local.imbalance * jnp.where(gap > tolerance, 0.2 * tolerance / gap, 1.1)
        target = jnp.maximum(target, local.noise)
        smoothing = jnp.maximum(_SHRINK * stage.smoothing, dual.resolution)

        certified = jnp.where(better, gap, earlier)
        settled = _settled(state.plan, latest) | bottom
        verdict = _Verdict(
            converged=(exact | state.exact) & (certified <= tolerance) & settled,
            stalled=polished & (bottom | (certified <= floor)) & (certified > tolerance),
            smoothing=jnp.where(stay, stage.smoothing, smoothing),
            target=jnp.where(ready | (_BIAS * bias <= 0.7 * tolerance), target, jnp.inf),
        )
        found = state._replace(plan=plan, exact=exact | state.exact, bound=bound, gap=certified)
        return found, verdict

    def carry_on() -> tuple[State, _Verdict]:
        no = jnp.asarray(False)
        return state, _Verdict(no, no, _SHRINK * stage.smoothing, stage.target)

    return jax.lax.cond(stage.level == 0, certify, carry_on)


def _settled(earlier: Plan, latest: Plan) -> Bool[Array, ""]:
    """Whether no station is still on its way to being closed."""
    before, now = earlier.service.scale, latest.service.scale
    if before is None or now is None:
        return jnp.asarray(True)
    # Tiny stations that shrink with ε are an artefact of the smoothing.
    fading = (now > 0) & ((now < 0.5 * before) | (earlier.smoothing <= latest.smoothing))
    load = latest.service.flow.sum(axis=1)
    return ~jnp.any(fading & (load < 1e-3 * load.mean()))
