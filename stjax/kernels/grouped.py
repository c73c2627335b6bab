"""The pass over listed costs that have a `Layout`. It gives the exact Hessian as a band."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from stjax.kernels import choice
from stjax.kernels.band import Band
from stjax.kernels.choice import Blur, Moments, Pairs, Scalar, TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import blocks, even_size
from stjax.kernels.space import AbstractSpace, CostGradient, Resolution, SpaceSums
from stjax.model.layout import Layout, Shelf
from stjax.model.sparse import Lists
from stjax.model.travel import Travel

Groups = tuple[
    Float[Array, "*axes types size"],  # the demand
    Float[Array, "*axes width size"],  # the spatial costs
    UInt32[Array, "*axes width"],  # the stations
]


class Grouped(AbstractSpace):
    """Steps take the groups, in chunks on each device. The rare other passes take the lists."""

    plain: Dense
    groups: tuple[Groups, ...]
    layout: Layout

    @staticmethod
    def of(plain: Dense, layout: Layout) -> "Grouped":
        return Grouped(plain, tuple(_gathered(plain, shelf) for shelf in layout.shelves), layout)

    @property
    def terms_by_level(self) -> list[int]:
        return self.plain.terms_by_level

    @property
    def always_exact(self) -> bool:
        return True

    def sums(
        self, net_reward: TwoPart, smoothing: Blur, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        (stations, types), block, devices = probe.shape, self.layout.block, self.plain.devices
        place, shape = (
            self.layout.place.astype(jnp.uint32),
            (-(-stations // block), types, block, 2 * block),
        )

        def on_shard(
            shelves: tuple[Groups, ...],
            travel: Travel,
            place: Array,
            table: Array,
            smoothing: Blur,
        ) -> PyTree:
            def add(total: tuple, chunk: Groups) -> tuple[tuple, None]:
                (sums, values, band), (demand, length, listed) = total, chunk
                hi, lo, probed = jnp.unstack(
                    table[listed].transpose(0, 2, 1, 3)[..., None], axis=-2
                )
                cost = travel.at(None, slice(None), None, None).paid(length[:, None])
                chosen = choice.choose(
                    hi - cost, lo, choice.of_types(smoothing, None, slice(None), None)
                )
                found = jnp.stack(choice.moments(chosen, demand, cost)[:4], axis=-1)
                gains = jnp.stack([chosen.value, choice.best(probed - cost)])
                entry = _entries(place[listed], shape)
                return (
                    sums.at[listed].add(found.swapaxes(1, 2), mode="promise_in_bounds"),
                    values + jnp.sum(demand[None] * gains, axis=(1, 2, 3)),
                    band.at[entry].add(choice.coupling(chosen, demand), mode="drop"),
                ), None

            sizes = (stations, types, 4), 2, shape[0] * types * 2 * block**2
            total = tuple(jnp.zeros(size, table.dtype) for size in sizes)
            for groups in shelves:
                total = jax.lax.scan(add, total, groups)[0]
            return total

        shared = (
            self.plain.demand_side.travel,
            place,
            jnp.stack([*net_reward, probe], axis=-1),
            smoothing,
        )
        sums, values, band = devices.merge(devices.each(on_shard, self.groups, *shared))
        moments = Moments._make([*jnp.unstack(sums, axis=-1), None])
        curvature = Band.of(place, band.reshape(shape), moments.opt_out_curvature)
        return SpaceSums(moments, values[0], values[1], curvature)

    def value(self, net_reward: Pairs) -> Scalar:
        return self.plain.value(net_reward)

    def surplus(self, net_reward: Pairs, smoothing: Blur | None) -> Float[Array, "points types"]:
        return self.plain.surplus(net_reward, smoothing)

    def cells(self, net_reward: Pairs) -> Int[Array, "points types"]:
        return self.plain.cells(net_reward)

    def cost_gradient(self, net_reward: TwoPart, smoothing: Blur, scale: Pairs) -> CostGradient:
        return self.plain.cost_gradient(net_reward, smoothing, scale)


def _gathered(plain: Dense, shelf: Shelf) -> Groups:
    """The arrays of a shelf's groups, along the axes (devices, chunks, groups)."""
    side, devices = plain.demand_side, plain.devices
    assert isinstance(side.spatial_cost, Lists)
    members, shared = (x.astype(jnp.int32) for x in shelf)
    costs, listed = jax.vmap(Lists.split)(side.spatial_cost.rows[members].mT)
    slot = jax.vmap(jnp.searchsorted)(shared, listed.astype(jnp.int32))
    (count, size), width = members.shape, shared.shape[1]
    where = jnp.arange(count)[:, None, None], slot, jnp.arange(size)[None, None]
    length = jnp.full((count, width, size), jnp.inf, costs.dtype).at[where].min(costs, mode="drop")
    demand = jnp.where(members[:, None] >= 0, side.demand[members].mT, 0)
    stations = jnp.minimum(shared, side.spatial_cost.stations - 1).astype(jnp.uint32)

    share = -(-count // devices.count)
    chunk = even_size(share, devices.dense_terms // (4 * demand[0].size * width))
    chunks = -(-share // chunk)

    def cut(rows: Array, mode: str) -> Array:
        whole = blocks(rows, chunk, mode, devices.count * chunks)
        return whole.reshape(devices.count, chunks, *whole.shape[1:])

    return cut(demand, "constant"), cut(length, "edge"), cut(stations, "edge")


def _entries(
    place: UInt32[Array, "groups width"], shape: tuple[int, ...]
) -> UInt32[Array, "groups types width width"]:
    """Where each pair of a group's stations lies in the flattened band, or past its end."""
    count, types, block, _ = shape
    place = place[:, None, :, None]
    number, row = jnp.divmod(place, block)
    kind = jnp.arange(types, dtype=jnp.uint32)[None, :, None, None]
    column = place.mT + block - number * block  # unsigned, so that any earlier block is far out
    start = ((number * types + kind) * block + row) * 2 * block
    return jnp.where(column < 2 * block, start + column, count * types * 2 * block**2)
