"""Bounds on each station's cost over a tile, and the stations that they rule out.

Across a tile, the costs of rival stations often rise and fall together. So each cost is bounded
about a plane of its own, and a comparison of two stations pays only for the angle between theirs.
Any plane gives true bounds: a good fit only makes them tight.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from stjax.kernels import bitset, linear
from stjax.kernels.choice import Pairs, Scalar
from stjax.kernels.ordering import MAX_DIMS
from stjax.model import spatial
from stjax.model.ranges import CostRange
from stjax.model.spatial import Distance, SpatialCost
from stjax.model.travel import Travel

_product = partial(jnp.matmul, precision="highest")


class Bounds(NamedTuple):
    """low ≤ cost − tilt · u ≤ high, where u is a point's place in its tile, in [−1, 1]^dims."""

    low: Float[Array, "*tiles stations"]
    high: Float[Array, "*tiles stations"]
    tilt: Float[Array, "*tiles dims stations"]


def is_analytic(cost: object) -> bool:
    """Whether the cost can be bounded over a tile without evaluating it at the tile's points."""
    return type(cost) is Distance and cost.stations.shape[1] <= MAX_DIMS


def of_tiles(
    cost: SpatialCost,
    data: Float[Array, "tiles features size"],
    places: Float[Array, "tiles dims size"],
    ceiling: Scalar,
) -> tuple[Bounds, Array, Array, tuple[Array, Array]]:
    """Bounds about a plane; flat lower and upper bounds; and each tile's part of a `CostRange`."""
    if is_analytic(cost):
        found, least, most = of_distance(cost, data)
        highest = most.max(axis=1)
        return found, least, most, (jnp.minimum(highest, ceiling), highest >= ceiling)
    costs = jax.vmap(spatial.evaluate, (None, 0))(cost, data)
    found = jax.vmap(fit, (0, 0, None))(costs, places, ceiling)
    ranges = jax.vmap(CostRange.of, (0, None))(costs, ceiling)
    return found, costs.min(axis=-1), costs.max(axis=-1), (ranges.high, ranges.forbids)


def fit(
    costs: Float[Array, "stations size"], places: Float[Array, "dims size"], ceiling: Scalar
) -> Bounds:
    """One tile's bounds, by least squares. A cost that no plane halves is bounded flat."""
    first, last = places.min(axis=1, keepdims=True), places.max(axis=1, keepdims=True)
    unit = jnp.clip(jnp.nan_to_num((2 * places - first - last) / (last - first)), -1, 1)
    centred = unit - unit.mean(axis=1, keepdims=True)
    gram = _product(centred, centred.T) + 1e-3 * jnp.eye(len(unit), dtype=unit.dtype)
    weights = linear.solve_positive_definite(gram, centred)
    tilt = jnp.stack([(costs * row[None]).sum(axis=1) for row in weights])
    rest = costs - _product(tilt.T, unit)
    low, high = rest.min(axis=1), rest.max(axis=1)
    least, most = costs.min(axis=1), costs.max(axis=1)
    # A plane through a forbidding cost would drown the others in its rounding errors.
    helps = (high - low < (most - least) / 2) & (most < ceiling)
    return Bounds(
        low=jnp.where(helps, low, least),
        high=jnp.where(helps, high, most),
        tilt=jnp.where(helps[None], tilt, 0),
    )


def of_distance(
    cost: SpatialCost, data: Float[Array, "tiles dims size"]
) -> tuple[Bounds, Float[Array, "tiles stations"], Float[Array, "tiles stations"]]:
    """Bounds over boxes by Taylor's theorem, which needs no point's cost; and the flat bounds.

    The second derivatives of |v|^p are p·(p − 1)·|v|^(p − 2) along v, and p·|v|^(p − 2) across it.
    """
    assert isinstance(cost, Distance)
    low, high = data.min(axis=-1), data.max(axis=-1)
    power, centre = spatial.power_of(cost), (low + high) / 2
    half = jnp.maximum(high - centre, centre - low)
    offsets = centre[:, :, None] - cost.stations.T[None]
    distance = jnp.sqrt(sum(offset**2 for offset in jnp.unstack(offsets, axis=1)))
    radius = jnp.sqrt(jnp.sum(half**2, axis=1, keepdims=True))
    near, far = jnp.maximum(distance - radius, 0), distance + radius
    least, middle, most = (cost.scale * x**power for x in (near, distance, far))
    bend = power * radius**2 / 2 * jnp.maximum(least / near**2, most / far**2)
    below, above = bend * jnp.minimum(power - 1, 0), bend * jnp.maximum(power - 1, 1)
    helps = above - below < (most - least) / 2  # false where the box touches the station
    tilt = (power * middle / distance**2)[:, None] * offsets * half[:, :, None]
    bounds = Bounds(
        low=jnp.where(helps, middle + below, least),
        high=jnp.where(helps, middle + above, most),
        tilt=jnp.where(helps[:, None], tilt, 0),
    )
    return bounds, least, most


def screen(
    bounds: Bounds, net_reward: Pairs, margin: Scalar | float, travel: Travel
) -> tuple[UInt32[Array, "tiles types words"], Bool[Array, "tiles types"]]:
    """The stations that may come within `margin` of the best option, and whether opting out may."""
    weight = 1 if travel.weight is None else travel.weight[None, :, None]
    low, high = (
        Travel(travel.weight).at(None, slice(None), None).paid(x[:, None]) for x in bounds[:2]
    )
    if travel.limit is not None:
        # A station is assured if all of the tile is within the limit, and possible if any is.
        swing = abs(bounds.tilt).sum(axis=1)
        swing += (
            64 * jnp.finfo(swing.dtype).eps * jnp.where(bounds.high < jnp.inf, abs(bounds.high), 0)
        )
        longest = travel.at(None, slice(None), None).longest
        low = jnp.where((bounds.low - swing)[:, None] > longest, jnp.inf, low)
        high = jnp.where((bounds.high + swing)[:, None] > longest, jnp.inf, high)

    assured = net_reward.T[None] - high
    best = assured.max(axis=-1)
    index = jax.lax.broadcasted_iota(jnp.uint32, assured.shape, 2)
    leader = jnp.where(assured == best[..., None], index, 0).max(axis=-1)
    lead = jnp.take_along_axis(bounds.tilt, leader[:, None], axis=-1, mode="clip")
    lead = jnp.where(best[:, None] > 0, lead, 0)  # opting out leads, and its plane is flat
    bar = (jnp.maximum(best, 0) - margin)[..., None]

    planes = zip(jnp.unstack(bounds.tilt, axis=1), jnp.unstack(lead, axis=1), strict=True)
    angle = sum(abs(own[:, None] - other[..., None]) for own, other in planes)
    possible = net_reward.T[None] - low + weight * angle >= bar
    may_opt_out = weight * abs(lead).sum(axis=1)[..., None] >= bar
    return bitset.pack(possible), may_opt_out[..., 0]
