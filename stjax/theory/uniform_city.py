"""The linear city with sensitivities uniform on [0, 1], where waiting costs α·w·t.

Station i serves sensitivity α up to a distance f_i(α). The two regions touch for α ≤ α̂, where
f_0'' = λ²(f_0 − c_0/(c_0 + c_1)), and are apart above it, where f_i'' = (w/c_i)·f_i. The paper's
cases 1 and 3 are α̂ = 0 and α̂ = 1, so one set of formulas serves all three. They are the paper's,
rearranged so that nothing is 0/0 at α̂ = 0 or w = 0 and nothing overflows at large w.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from stjax.model.validation import Numbers
from stjax.theory.numerics import hyperbolic, root
from stjax.theory.parameters import Pair, Scalar, city_parameters, parameter

_SIGNS = np.array([1, -1], np.int8)  # what one station's reach gains, the other's loses


class _Regions(eqx.Module):
    """The two service regions, given the sensitivity α̂ at which they part.

    Up to α̂ the boundary is f_0 = share + g, where g'' = λ²·g and g(0) = 1/2 − share. It meets the
    free parts smoothly if g' = intercept − feedback·g at α̂.
    """

    steepness: Pair  # w/c_i, whose mean is λ²
    shares: Pair  # c_i/(c_0 + c_1)
    contact: Scalar
    # The next three are g(0), intercept and g(0)·feedback, each over 1 + feedback·tanh(λα̂)/λ.
    start: Scalar
    intercept: Scalar
    feedback: Scalar
    split: Pair  # the reaches at α̂
    below: Pair  # the volumes below α̂
    above: Pair

    def __init__(self, rate: Pair, waiting_cost: Scalar, contact: Scalar) -> None:
        self.steepness, self.shares, self.contact = waiting_cost / rate, rate / rate.sum(), contact
        # One call for all five ratios keeps the derivatives quick to compile.
        cosh, sinh = hyperbolic(
            jnp.concatenate([self.steepness, jnp.full(3, self.steepness.mean())]),
            jnp.array([1 - contact, 1 - contact, contact, contact / 2, 0], contact.dtype),
            jnp.array([1 - contact, 1 - contact, contact, contact / 2, contact]),
        )
        tail, whole, half, sech = sinh[:2], sinh[2], sinh[3], cosh[4]
        slopes = self.steepness * tail
        scale = 1 + slopes.mean() * whole
        self.start = (0.5 - self.shares[0]) / scale
        self.intercept = -(_SIGNS * slopes * self.shares).sum() / (2 * scale)
        self.feedback = self.start * slopes.mean()
        self.split = self.shares + _SIGNS * (self.start * sech + self.intercept * whole)
        offset = whole * (self.start + (self.feedback + self.intercept) * half)
        self.below, self.above = self.shares * contact + _SIGNS * offset, self.split * tail

    def reach(self, sensitivity: Scalar) -> Pair:
        contact = self.contact
        apart = sensitivity > contact
        inner, outer = (
            jnp.where(apart, contact, sensitivity),
            jnp.where(apart, sensitivity, contact),
        )
        cosh, sinh = hyperbolic(
            jnp.concatenate([self.steepness, jnp.full(2, self.steepness.mean())]),
            jnp.array([1 - outer, 1 - outer, contact - inner, inner]),
            jnp.array([1 - contact, 1 - contact, contact, contact]),
        )
        offset = self.start * cosh[2] + self.feedback * sinh[2] + self.intercept * sinh[3]
        return (self.shares + _SIGNS * offset) * cosh[:2]

    def reward(self) -> Scalar:
        """The reward that makes these regions optimal: the generalised cost at (κ, α̂)."""
        return self._generalised_cost(
            self.split, self.contact * (self.above.sum() + self.contact / 2)
        )

    def boundary_cost(self) -> Scalar:
        """The generalised cost on the common boundary, integrated up to α̂."""
        return self._generalised_cost(
            self.below, self.contact**2 * (self.above.sum() / 2 + self.contact / 3)
        )

    def _generalised_cost(self, travel: Pair, queue: Scalar) -> Scalar:
        """Travel plus η. Both stations give the same, and their mean by rate has a closed form."""
        return (self.shares * travel).sum() + self.steepness[0] * self.shares[0] * queue


class UniformHotellingSolution(eqx.Module):
    """The best plan for the linear city with uniformly distributed sensitivity.

    Attributes:
        welfare: The total reward less the costs of travel and waiting.
        case: 1 if the two regions are apart, 2 if they touch in part, and 3 if everyone is served.
        volume: The mass that each station serves.
        complete_reward: r_c, the least reward at which everyone is served.
        contact: α̂, the sensitivity up to which the regions touch, from 0 (case 1) to 1 (case 3).
        split: κ, the reach of station 0 at α̂.

    Examples:
        >>> plan = theory.hotelling_uniform(**city, reward=0.65)
        >>> print(plan.reach(0.0).round(3), plan.station([0.1, 0.6, 0.95], sensitivity=0.5))
        [0.5 0.5] [ 0 -1  1]
    """

    welfare: Scalar
    case: Int[Array, ""]
    volume: Pair
    complete_reward: Scalar
    contact: Scalar
    split: Scalar
    _regions: _Regions
    _scale: Scalar

    def reach(self, sensitivity: Numbers) -> Float[Array, "*shape 2"]:
        """How far from itself each station serves a sensitivity: the paper's f₁(α) and f₂(α)."""
        sensitivity = parameter("sensitivity", sensitivity, None, most=1)
        return self._scale * _reach(self._regions, sensitivity)

    def station(self, position: Numbers, sensitivity: Numbers) -> Int[Array, "*shape"]:
        """The station that serves each customer, or −1 for none. The arguments broadcast."""
        position = parameter("position", position, None, most=1)
        position, sensitivity = jnp.broadcast_arrays(position, jnp.asarray(sensitivity))
        reach = self.reach(sensitivity)
        second = jnp.where(1 - position <= reach[..., 1], 1, -1)
        return jnp.where(position <= reach[..., 0], 0, second)


class Switch(NamedTuple):
    """The rewards at which a customer is first served, and changes station (inf if never)."""

    served: Float[Array, "*shape"]
    switched: Float[Array, "*shape"]


def hotelling_uniform(
    *, rate: Numbers, waiting_cost: ArrayLike, reward: ArrayLike
) -> UniformHotellingSolution:
    """Solve the linear city with a continuum of types in closed form (the paper's Proposition 11).

    The sensitivity α is uniform on [0, 1], and being served at time t costs α·w·t. Station i serves
    sensitivity α up to a distance fᵢ(α). The two regions touch for α up to α̂. Above it they are
    apart, and fᵢ'' = (w/cᵢ)·fᵢ.

    Args:
        rate: The service rates c₀ and c₁ of the two stations.
        waiting_cost: w, the cost of one unit of time.
        reward: r, the reward for each unit served.

    Examples:
        >>> plan = theory.hotelling_uniform(**city, reward=0.65)
        >>> print(plan.case, f"{plan.welfare:.4f} {plan.contact:.4f} {plan.split:.4f}")
        2 0.1756 0.1104 0.5388
    """
    return _solve(*city_parameters(rate, waiting_cost), parameter("reward", reward))


def switching_region(
    sensitivity: Numbers, *, rate: Numbers, waiting_cost: ArrayLike
) -> Float[Array, "*shape 2"]:
    """The positions in `hotelling_uniform` whose customers change station as the reward grows.

    They lie between the place where the two regions first meet at this sensitivity and the boundary
    under complete service. They move from the slower station to the faster one.

    Args:
        sensitivity: α, as one number or an array.
        rate: The service rates c₀ and c₁ of the two stations.
        waiting_cost: w, the cost of one unit of time.

    Returns:
        The lower and the upper end of the interval, along the last axis.

    Examples:
        >>> lower, upper = theory.switching_region(0.1, **city)
        >>> print(lower < 0.545 < upper)
        True
    """
    sensitivity = parameter("sensitivity", sensitivity, None, most=1)
    return _switching_region(sensitivity, *city_parameters(rate, waiting_cost))


def switching_rewards(
    position: Numbers, sensitivity: Numbers, *, rate: Numbers, waiting_cost: ArrayLike
) -> Switch:
    """The rewards at which a customer of `hotelling_uniform` is first served and changes station.

    Args:
        position: The customer's place on [0, 1].
        sensitivity: The customer's α. It broadcasts against `position`.
        rate: The service rates c₀ and c₁ of the two stations.
        waiting_cost: w, the cost of one unit of time.

    Returns:
        A named pair of rewards, `served` and `switched`. The second is inf for a customer who never
        changes station.

    Examples:
        >>> rewards = theory.switching_rewards(0.545, 0.1, **city)
        >>> print(f"{rewards.served:.4f} {rewards.switched:.4f}")
        0.6217 0.9324
    """
    position, sensitivity = jnp.broadcast_arrays(
        parameter("position", position, None, most=1),
        parameter("sensitivity", sensitivity, None, most=1),
    )
    return Switch(*_switching_rewards(position, sensitivity, *city_parameters(rate, waiting_cost)))


@jax.jit
def _solve(rate: Pair, waiting_cost: Scalar, reward: Scalar) -> UniformHotellingSolution:
    def reward_at(contact: Scalar) -> Scalar:
        return _Regions(rate, waiting_cost, contact).reward()

    zero = jnp.zeros((), jnp.result_type(rate, waiting_cost, reward))
    complete_reward = reward_at(zero + 1)
    case = jnp.where(reward <= 0.5, 1, jnp.where(reward < complete_reward, 2, 3))
    contact = root(lambda contact: reward_at(contact) - reward, zero, zero + 1)
    contact = jnp.where(case == 1, 0, jnp.where(case == 3, 1, contact))
    regions = _Regions(rate, waiting_cost, contact)
    # Until they touch, at r = 1/2, the regions keep their shape and grow in proportion to r.
    scale = jnp.where(case == 1, 2 * reward, 1)
    volume = scale * (regions.below + regions.above)
    # The objective is quadratic, so its optimum is half of r·volume plus half of the multipliers
    # of f_0 + f_1 ≤ 1, each of which is the surplus of a customer on the common boundary.
    welfare = (reward * (volume.sum() + contact) - regions.boundary_cost()) / 2
    split = scale * regions.split[0]
    return UniformHotellingSolution(
        welfare, case, volume, complete_reward, contact, split, regions, scale
    )


@jax.jit
def _reach(regions: _Regions, sensitivity: Array) -> Array:
    return jnp.vectorize(regions.reach, signature="()->(2)")(sensitivity)


@jax.jit
def _switching_region(sensitivity: Array, rate: Pair, waiting_cost: Scalar) -> Array:
    def ends(sensitivity: Scalar) -> Pair:
        meeting = _Regions(rate, waiting_cost, sensitivity).split
        final = _Regions(rate, waiting_cost, jnp.ones_like(sensitivity)).reach(sensitivity)
        return jnp.sort(jnp.stack([meeting[0], final[0]]))

    return jnp.vectorize(ends, signature="()->(2)")(sensitivity)


@jax.jit
def _switching_rewards(
    position: Array, sensitivity: Array, rate: Pair, waiting_cost: Scalar
) -> tuple[Array, Array]:
    def regions(contact: Scalar) -> _Regions:
        return _Regions(rate, waiting_cost, contact)

    def rewards(position: Scalar, sensitivity: Scalar) -> tuple[Scalar, Scalar]:
        zero = jnp.zeros((), jnp.result_type(position, sensitivity, rate, waiting_cost))
        distance = jnp.stack([position, 1 - position])
        first = jnp.argmax(regions(sensitivity).split - distance)

        def margin(contact: Scalar) -> Scalar:
            return (regions(contact).reach(sensitivity) - distance)[first]

        touching = regions(root(margin, zero, zero + sensitivity)).reward()
        reach = regions(zero).reach(sensitivity)[first]
        early = reach >= distance[first]
        apart = distance[first] / (2 * jnp.where(early & (reach > 0), reach, 1))
        switched = regions(root(lambda at: -margin(at), zero + sensitivity, zero + 1)).reward()
        return jnp.where(early, apart, touching), jnp.where(margin(zero + 1) < 0, switched, jnp.inf)

    return jnp.vectorize(rewards)(position, sensitivity)
