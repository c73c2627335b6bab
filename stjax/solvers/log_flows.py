"""The logarithms of the two sides' flows, for those that are too small to hold as numbers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.kernels import choice
from stjax.kernels.choice import Blur, Pairs, Scalar
from stjax.kernels.dense import Demand, Dense
from stjax.kernels.trips import Trips
from stjax.solvers.supply import Timetable

LOG_ZERO = -1e30  # finite, so that derivatives stay finite, and so that zero times it is zero

Scores = Float[Array, "batch options items"]


def wanted(space: Dense, net_reward: Pairs, rivals: Pairs, blur: Blur) -> Pairs:
    """The flow that demand wants at `net_reward`, where its choice is among those of `rivals`."""

    def visit(demand: Demand, trips: Trips, net_reward: Pairs, rivals: Pairs, blur: Blur) -> Pairs:
        blur = choice.of_types(blur, slice(None), None)
        terms = _mass(trips.scores(net_reward), trips.scores(rivals), demand, blur)
        top = jax.lax.stop_gradient(jnp.maximum(trips.collect(terms, jnp.maximum), LOG_ZERO))
        total = trips.collect(jnp.exp(terms - trips.spread(top)))
        return top + jnp.log(jnp.where(total > 0, total, 1))

    return space.fold(visit, net_reward, rivals, blur, merge=jnp.logaddexp, start=LOG_ZERO)


def offered(timetable: Timetable, eta: Pairs, rivals: Pairs, smoothing: Scalar) -> Scores:
    """The same for what each period offers, with a row for each station of each scenario."""
    capacity = timetable.capacity.reshape(-1, timetable.periods)
    own, others = (
        timetable.scores(x).reshape(len(capacity), -1, timetable.periods) for x in (eta, rivals)
    )
    return _mass(own, others, capacity, smoothing)


def shares(trips: Trips, net_reward: Pairs, blur: Blur) -> Float[Array, "types choices points"]:
    """The share of each point that takes each station, and last the share that takes none."""
    blur, score = choice.of_types(blur, slice(None), None), trips.scores(net_reward)
    is_open = trips.by_station(jnp.where(score > -jnp.inf, 1, jnp.zeros_like(score))) > 0
    score = trips.by_station(jnp.where(score > -jnp.inf, score, 0))
    score, is_open = (
        jnp.pad(x, ((0, 0), (0, 1), (0, 0)), constant_values=last)
        for x, last in ((score, 0), (is_open, True))
    )
    exponent = score / (blur[..., None] if blur.ndim else blur)
    return jax.nn.log_softmax(jnp.where(is_open, exponent, LOG_ZERO), axis=1)


def _mass(
    score: Scores, rivals: Scores, weight: Float[Array, "batch items"], blur: Array
) -> Scores:
    value = choice.choose(rivals, jnp.zeros_like(rivals[..., :1]), blur).value
    blur = blur[..., None] if blur.ndim else blur
    counts = (weight[:, None] > 0) & (score > LOG_ZERO * blur)
    exponent = jnp.where(counts, score - value[:, None], 0) / blur
    exponent += jnp.log(jnp.where(weight > 0, weight, 1))[:, None]
    return jnp.where(counts, exponent, LOG_ZERO)
