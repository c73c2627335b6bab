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

from stjax.kernels import bitset
from stjax.kernels.choice import Pairs, Scalar

_product = partial(jnp.matmul, precision="highest")


class Bounds(NamedTuple):
    """low ≤ cost − tilt · u ≤ high, where u is a point's place in its tile, in [−1, 1]^dims."""

    low: Float[Array, "*tiles stations"]
    high: Float[Array, "*tiles stations"]
    tilt: Float[Array, "*tiles dims stations"]


def fit(
    costs: Float[Array, "stations size"], places: Float[Array, "dims size"], ceiling: Scalar
) -> Bounds:
    """One tile's bounds, by least squares. A cost that no plane halves is bounded flat."""
    first, last = places.min(axis=1, keepdims=True), places.max(axis=1, keepdims=True)
    unit = jnp.clip(jnp.nan_to_num((2 * places - first - last) / (last - first)), -1, 1)
    centred = unit - unit.mean(axis=1, keepdims=True)
    gram = _product(centred, centred.T) + 1e-3 * jnp.eye(len(unit), dtype=unit.dtype)
    tilt = jnp.stack([(costs * row[None]).sum(axis=1) for row in jnp.linalg.solve(gram, centred)])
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


def screen(
    bounds: Bounds, worth: Pairs, margin: Scalar | float
) -> tuple[UInt32[Array, "tiles types words"], Bool[Array, "tiles types"]]:
    """The stations that may come within `margin` of the best option, and whether opting out may."""
    assured = worth.T[None] - bounds.high[:, None]
    best = assured.max(axis=-1)
    index = jax.lax.broadcasted_iota(jnp.uint32, assured.shape, 2)
    leader = jnp.where(assured == best[..., None], index, 0).max(axis=-1)
    lead = jnp.take_along_axis(bounds.tilt, leader[:, None], axis=-1, mode="clip")
    lead = jnp.where(best[:, None] > 0, lead, 0)  # opting out leads, and its plane is flat
    bar = jnp.maximum(best, 0) - margin

    hoped = bitset.by_word(worth.T, -jnp.inf)[None] - bitset.by_word(bounds.low, jnp.inf)[:, None]
    for own, other in zip(jnp.unstack(bounds.tilt, axis=1), jnp.unstack(lead, axis=1), strict=True):
        hoped += abs(bitset.by_word(own, 0)[:, None] - other[..., None, None])
    return bitset.pack(hoped >= bar[..., None, None]), abs(lead).sum(axis=1) >= bar
