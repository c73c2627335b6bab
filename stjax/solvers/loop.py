"""The one loop of a solve: ε-scaling, with a pass, a certificate and a step in every turn.

Each turn linearises F_ε at the current η, updates the two bounds, decides whether ε should change,
and asks the solver for a step. ε is part of the state, so the loop batches as it stands. A run of
turns at one ε is called a stage.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from stjax.kernels.choice import Scalar, TwoPart
from stjax.kernels.space import Resolution
from stjax.solvers import certificate
from stjax.solvers.certificate import Bound, SoftPlan
from stjax.solvers.dual import Dual, Iterate, Linearisation
from stjax.solvers.hessian import Hessian
from stjax.solvers.options import Options
from stjax.solvers.shared_hessian import SharedHessian
from stjax.solvers.status import RUNNING, Status
from stjax.solvers.step import Scaling, blank, select
from stjax.solvers.supply import Unknowns, negligible

_MORE_SAMPLES = 8  # of a sampled Hessian: their growth at a retreat, and where doubling ends
_MOST_SAMPLES = 64  # after any number of retreats
_SHORT_STEP = 5.0  # in units of ε; with an exact Hessian, such a step would halve the imbalance

_HISTORY = 48  # stages that are recorded; any further ones overwrite the last


class LoopStage(NamedTuple):
    """How the minimisation at the current ε is going."""

    number: Int[Array, ""]
    steps: Int[Array, ""]
    shrink: Scalar  # the factor that led to this ε
    lowest: Scalar  # imbalance so far
    futile: Int[Array, ""]  # tiny steps in a row that did not lower it
    limit: Scalar  # on the imbalance that this stage or any later one may leave
    samples: Int[Array, ""]  # of a sampled Hessian, with which this stage begins

    @staticmethod
    def first(like: Scalar, scaling: Scaling) -> "LoopStage":
        none, infinite = jnp.int32(0), jnp.full_like(like, jnp.inf)
        shrink = jnp.full_like(like, scaling.shrink)
        return LoopStage(none, none, shrink, infinite, none, infinite, jnp.int32(1))


class State(NamedTuple):
    at: Iterate  # where the next pass will be
    tangent: Unknowns  # dη/dε
    moved: Scalar  # the length of the last step, in units of ε
    solver: PyTree
    stage: LoopStage
    plan: SoftPlan  # the best so far; with a given smoothing, the latest
    bound: Bound  # the lowest so far
    gap: Scalar
    smoothed: tuple[Scalar, Hessian | SharedHessian] | None  # at the plan, for derivatives
    history: Float[Array, "stages 3"]  # steps, ε and gap at the end of each stage
    steps: Int[Array, ""]
    status: Int[Array, ""]


def run(dual: Dual, options: Options, state: State, stages: Array | int = 2**30) -> State:
    """Take turns until the solve ends, or until that many stages have."""
    return jax.lax.while_loop(
        lambda state: (state.status == RUNNING) & (state.stage.number < stages),
        lambda state: turn(dual, options, state),
        state,
    )


def begin(dual: Dual, options: Options) -> State:
    (guess, smoothing, prices), scaling = options.start, options.solver.scaling
    valid = dual.valid & jnp.isfinite(guess).all() & (options.tolerance >= 0)
    cold = smoothing == jnp.inf
    smoothing = jnp.where(smoothing > 0, smoothing, scaling.warm_start * dual.scale)
    smoothing = jnp.minimum(smoothing, scaling.cold_start * dual.scale)
    smoothing = jnp.maximum(smoothing, _last_smoothing(dual, options))
    if options.smoothing is not None:
        valid &= (options.smoothing > 0) & (options.smoothing < jnp.inf)
    # More than a few ε outside these two ends, one side would offer nothing at all.
    ends = dual.supply.cheapest(), dual.reward - dual.costs.nearest
    reach = 20 * dual.blur(smoothing)
    low, high = jnp.minimum(*ends) - reach, jnp.maximum(*ends) + reach
    guess = jnp.where(cold, (ends[0] + ends[1]) / 2, jnp.clip(guess, low, high))
    guess = dual.supply.join(guess, prices)
    unknowns = TwoPart.of(jnp.where(jnp.isfinite(guess), guess, 0))
    exact = jnp.asarray(dual.space.always_exact) | (options.max_steps <= 1)
    exact |= _is_held(dual, smoothing)
    resolution = Resolution(
        jnp.where(exact, 0, _level(dual, scaling, smoothing)), exact, jnp.int32(1)
    )
    at = Iterate(unknowns, smoothing, resolution)

    infinite = jnp.full_like(smoothing, jnp.inf)
    local = blank(dual.linearise, at, unknowns.hi)
    plan = blank(lambda: certificate.lower(dual, at, local, smoothed=True))
    if options.smoothing is None:  # a given smoothing defines the answer, so it must not be changed
        at = at._replace(earlier=local.offer.decision)
    return State(
        at=at,
        tangent=unknowns.lo,
        moved=infinite,
        solver=options.solver.init(unknowns.hi),
        stage=LoopStage.first(smoothing, scaling),
        plan=plan,
        bound=Bound(unknowns.lo, infinite, infinite),
        gap=infinite,
        smoothed=None if options.smoothing is None else (local.value, local.hessian),
        history=jnp.zeros((_HISTORY, 3), smoothing.dtype),
        steps=jnp.int32(0),
        status=jnp.where(valid, RUNNING, Status.INVALID_INPUT).astype(jnp.int32),
    )


def turn(dual: Dual, options: Options, state: State) -> State:
    """One pass over the demand, and one step."""
    at, solver, reach = state.at, options.solver, dual.supply.pace.reach
    scaling = solver.scaling
    # The path of minimisers, extended to ε = 0, gives a far tighter bound than η itself.
    probe = at.unknowns.total - at.smoothing * jnp.clip(state.tangent, -reach, reach)
    local = dual.linearise(at, probe)
    judge = _judge_gap if options.smoothing is None else _judge_balance
    state, converged, bias = judge(dual, options, state, local, probe)

    stage, steps, imbalance = state.stage, state.steps + 1, local.imbalance
    futile = (state.moved < scaling.tiny_step) & (imbalance > 0.9 * stage.lowest)
    stage = stage._replace(
        steps=stage.steps + 1,
        lowest=jnp.minimum(stage.lowest, imbalance),
        futile=jnp.where(futile, stage.futile + 1, 0),
    )
    smoothing, following, stalled = _next_stage(
        dual, options, state._replace(stage=stage), local, bias
    )
    if options.smoothing is not None:
        stalled &= ~_is_gaining(state, local)
    resolution = _next_resolution(dual, options, at, smoothing, steps, bias)
    restart = (smoothing != at.smoothing) | (resolution.exact != at.resolution.exact)
    restart |= stage.steps >= scaling.patience
    samples = jnp.where(restart, following.samples, _next_samples(state, imbalance))
    resolution = resolution._replace(samples=samples)
    smoothing, restart = options.devices.agreed((smoothing, restart))
    # The tangent is of no use on the way back to a larger ε.
    step = solver.step(dual, at, local, state.solver, jnp.minimum(smoothing, at.smoothing), restart)

    if dual.noise is not None:
        step = step._replace(change=_caught_up(dual, scaling, at, local, step.change, restart))

    status = jnp.where(stalled, Status.STALLED, RUNNING)
    status = jnp.where(steps >= options.max_steps, Status.MAX_STEPS, status)
    status = jnp.where(converged, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(imbalance), status, Status.NONFINITE)
    record = jnp.stack([steps.astype(smoothing.dtype), at.smoothing, state.gap])
    current = jnp.arange(_HISTORY) == jnp.minimum(stage.number, _HISTORY - 1)
    unknowns = at.unknowns.moved(step.change, smoothing)
    course = {
        "at": Iterate(unknowns, smoothing, resolution, dual.earlier(at, local, smoothing)),
        "tangent": step.tangent,
        "moved": abs(step.change).max() / smoothing,
        "solver": step.state,
        "stage": select(restart, following, stage),
        "status": status.astype(jnp.int32),
    }
    return state._replace(
        **options.devices.agreed(course),
        history=jnp.where(current[:, None], record[None], state.history),
        steps=steps,
    )


def _judge_gap(
    dual: Dual, options: Options, state: State, local: Linearisation, probe: Unknowns
) -> tuple[State, Bool[Array, ""], Scalar]:
    """Without smoothing, the solve ends once the bounds meet.

    Returns the state with its bounds updated, whether they meet, and the *bias*: the part of the
    gap that only a smaller ε can remove, in units of what the tolerance allows for it.
    """
    at, exact, tolerance = state.at, state.at.resolution.exact, options.tolerance
    scaling = options.solver.scaling
    plan = certificate.lower(dual, at, local, smoothed=False)
    latest = certificate.upper(dual, probe, local)
    bound = select(exact & (latest.value < state.bound.value), latest, state.bound)

    unserved_excess, sharp = jnp.zeros_like(tolerance), jnp.asarray(True)
    if dual.narrowing is not None:
        unserved_excess = jnp.sum(dual.narrowing.excess[None] * abs(local.gradient))
        # The true bounds are rounded when they are stated, which must not tip them over.
        welfare = abs(certificate.true_welfare(dual, plan))
        unserved_excess += certificate.rounding(welfare) / 2 * welfare
        sharp = ~dual.narrowing.cut.any() | (at.smoothing <= scaling.sharp * dual.narrowing.step)
    gap = certificate.gap(dual, plan, bound.value, bound.value - plan.welfare + unserved_excess)
    better = exact & ~(gap > jnp.maximum(state.gap, tolerance))

    # This is what the plan's welfare would be, if its imbalance could be traded away at its prices.
    relaxed = local.offer._replace(flow=local.wanted).income(dual.reward) - local.offer.expense
    relaxed += jnp.sum(at.unknowns.total * local.gradient) - local.spatial_cost.sum()
    difference = jnp.minimum(bound.value, latest.value) - relaxed
    bias = certificate.relative(dual, difference, plan) / (scaling.bias_share * tolerance)

    met = exact & (gap <= tolerance)
    final = sharp & dual.supply.settled(at.earlier, plan.service)
    final |= at.smoothing <= dual.least_smoothing
    bias = jnp.where(met | ~sharp, jnp.maximum(bias, 1 / scaling.shrink), bias)
    plan, gap = select(better, (plan, gap), (state.plan, state.gap))
    return state._replace(plan=plan, bound=bound, gap=gap), met & final, bias


def _judge_balance(
    dual: Dual, options: Options, state: State, local: Linearisation, probe: Unknowns
) -> tuple[State, Bool[Array, ""], Scalar]:
    """With a given smoothing, the solve ends at that ε, once the two flows agree."""
    at = state.at
    plan = certificate.lower(dual, at, local, smoothed=True)
    arrived = at.smoothing == options.smoothing
    if dual.noise is not None:  # a large reward may not leave room for the ε that was aimed at
        arrived = at.smoothing == _last_smoothing(dual, options)
        arrived &= at.smoothing <= options.solver.scaling.hard * dual.noise.min()
    arrived &= at.resolution.exact
    converged = arrived & (local.imbalance <= options.tolerance * dual.demand.sum())
    # A tiny station or type is lost in that total, but the gain from its next unit is not tiny.
    size = dual.supply.size_of_pairs(dual.demand)
    lags = abs(dual.supply.split(local.gradient)[0]) > jnp.sqrt(options.tolerance) * size
    waits = jnp.any(lags & (size > negligible(dual.demand))) & _is_gaining(state, local)
    converged &= ~waits | (state.steps + 1 >= options.max_steps)
    state = state._replace(plan=plan, smoothed=(local.value, local.hessian))
    return state, converged, jnp.full_like(at.smoothing, jnp.inf)


def _is_gaining(state: State, local: Linearisation) -> Bool[Array, ""]:
    """Whether the last step halved the imbalance, as even one along an exponential does."""
    return local.imbalance < state.stage.lowest / 2


def _last_smoothing(dual: Dual, options: Options) -> Scalar:
    if options.smoothing is None:
        return dual.least_smoothing
    return jnp.maximum(dual.least_smoothing, options.smoothing)


def _is_held(dual: Dual, smoothing: Scalar) -> Bool[Array, ""] | bool:
    """Whether ε is below the noise. It then hides no error of a pass, so each must be exact."""
    return dual.noise is not None and smoothing < dual.noise.max()


def _caught_up(
    dual: Dual,
    scaling: Scaling,
    at: Iterate,
    local: Linearisation,
    change: Unknowns,
    restart: Array,
) -> Unknowns:
    """A step in which each pair that is offered far less than it wants makes up the difference.

    Below the noise, such a pair would fall ever more ε behind. Neither of its flows changes faster
    than an exponential, so a step on their logarithms cannot go too far.
    """
    tiny = jnp.finfo(change.dtype).tiny
    behind = jnp.log(local.wanted.clip(min=tiny)) - jnp.log(local.offer.flow.clip(min=tiny))
    lift = at.smoothing * behind / (1 + at.smoothing / dual.blur(at.smoothing))
    eta, prices = dual.supply.split(change)
    counts = local.wanted > jnp.finfo(change.dtype).eps * dual.demand.sum()
    lifted = jnp.where((behind > scaling.behind) & counts & ~restart, jnp.maximum(eta, lift), eta)
    return dual.supply.join(lifted, prices)


def _next_stage(
    dual: Dual, options: Options, state: State, local: Linearisation, bias: Scalar
) -> tuple[Scalar, LoopStage, Bool[Array, ""]]:
    """The next turn's ε, the stage that would begin with it, and whether the solve has stalled."""
    smoothing, resolution, stage = state.at.smoothing, state.at.resolution, state.stage
    imbalance, scaling = local.imbalance, options.solver.scaling
    noise = jnp.finfo(imbalance.dtype).eps * local.wanted.sum()
    # Some points stay split between stations at any ε. They must not excuse a fixed imbalance all
    # the way down, so the demand that counts as undecided is made to fall with ε.
    undecided = local.hessian.space_diagonal.sum()
    counted = jnp.minimum(
        undecided, scaling.undecided * dual.demand.sum() * smoothing / dual.spread
    )
    if len(local.wanted) > scaling.many_stations:
        counted = jnp.minimum(counted, undecided * (undecided / dual.demand.sum()))
    counted /= dual.supply.pace.strictness
    balanced = imbalance <= jnp.minimum(scaling.balanced * counted, stage.limit) + 100 * noise
    balanced &= (state.moved <= scaling.lag) | (stage.steps >= scaling.lag_steps)
    stuck = stage.futile >= scaling.futile_steps
    tired = stage.steps >= scaling.patience

    last = _last_smoothing(dual, options)
    small_enough = (bias <= 1) & (resolution.level == 0)
    falls = (balanced & (tired | ~small_enough)) | stuck
    # ε falls faster after a stage of one step, and keeps its pace after a stage of two.
    shrink = jnp.where(stage.steps == 2, stage.shrink, scaling.shrink)
    faster = jnp.maximum(scaling.shrink * stage.shrink, scaling.fastest_shrink)
    shrink = jnp.where(stage.steps == 1, faster, shrink)
    # The bias is at worst proportional to ε, so there is no need to go much below its allowance.
    lower = jnp.maximum(jnp.clip(0.5 / bias, shrink, scaling.shrink) * smoothing, last)

    # The first pass shows how far a warm start is from the path, and so at which ε to begin.
    retreat = jnp.where(state.steps == 0, imbalance / (scaling.warm_reach * undecided), 1)
    retreat = jnp.where(tired & ~balanced, scaling.retreat, retreat)
    moved = state.moved / dual.supply.pace.leeway
    retreat = jnp.where((stage.steps > 1) & (moved > scaling.far), moved / 3, retreat)
    higher = jnp.fmax(jnp.fmin(retreat * smoothing, scaling.cold_start * dual.scale), smoothing)
    # An imbalance that a larger ε excused once must not be excused again, or the solve cycles.
    retreats = ~falls & (higher > smoothing) & (state.steps > 0)
    limit = jnp.where(
        retreats, scaling.stricter * jnp.minimum(stage.lowest, stage.limit), stage.limit
    )
    # The noise of a sampled Hessian averages out over many points, but not over a few heavy ones.
    samples = jnp.minimum(jnp.where(retreats, _MORE_SAMPLES, 1) * stage.samples, _MOST_SAMPLES)

    # Where stages may run long, nothing else would end the search from a start that is far off.
    is_lost = (stage.steps >= scaling.warm_steps) & (stage.steps >= state.steps) & ~balanced
    higher = jnp.where(is_lost, jnp.fmax(scaling.cold_start * dual.scale, smoothing), higher)

    bottom = (smoothing <= last) & resolution.exact
    stalled = bottom & (stuck | (tired & (balanced | (smoothing <= dual.least_smoothing))))
    following = LoopStage.first(smoothing, scaling)._replace(
        number=stage.number + 1,
        shrink=jnp.where(falls, shrink, scaling.shrink),
        limit=limit,
        samples=samples,
    )
    return jnp.where(falls, lower, higher), following, stalled


def _level(dual: Dual, scaling: Scaling, smoothing: Scalar) -> Int[Array, ""]:
    """The coarsest level of the demand whose error this ε still hides."""
    least = jnp.maximum(scaling.coarse * dual.costs.coarsening_error, scaling.fine * dual.scale)
    return jnp.sum(smoothing >= least, dtype=jnp.int32)


def _next_resolution(
    dual: Dual, options: Options, at: Iterate, smoothing: Scalar, steps: Array, bias: Scalar
) -> Resolution:
    """Passes are coarse and inexact until the end is in sight. The last one is always exact."""
    if dual.space.always_exact:
        return at.resolution
    level = _level(dual, options.solver.scaling, smoothing)
    # A coarse level may be what led the solve astray, so only a warm start can go back to one.
    level = jnp.where(steps > 1, jnp.minimum(level, at.resolution.level), level)
    near = (at.resolution.level == 0) & (bias * (smoothing / at.smoothing) ** 1.5 <= 1)
    exact = (at.resolution.exact | near) & (smoothing <= at.smoothing)
    exact |= (smoothing <= _last_smoothing(dual, options)) & (
        (level == 0) | (smoothing == at.smoothing)
    )
    exact |= (steps + 1 >= options.max_steps) | _is_held(dual, smoothing)
    return at.resolution._replace(level=jnp.where(exact, 0, level), exact=exact)


def _next_samples(state: State, imbalance: Scalar) -> Int[Array, ""]:
    """Within a stage, a sampled Hessian gets twice the samples whenever its noise stalls a step."""
    samples = state.at.resolution.samples
    noisy = (state.moved < _SHORT_STEP) & (imbalance > state.stage.lowest / 2)
    return jnp.where(noisy & (samples < _MORE_SAMPLES), 2 * samples, samples)
