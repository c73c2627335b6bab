"""The heaviest points, whose part of a sampled Hessian is kept exactly.

The noise of a sample averages out over many points, but not over one that fills dozens of stations.
Such a point joins its stations by the products of one vector, which is small enough to keep whole.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stjax.kernels.choice import Blur, Pairs, Scalar, TwoPart
from stjax.kernels.curvature import Graph
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.kernels.space import AbstractSpace, CostGradient, Resolution, SpaceSums
from stjax.kernels.trips import Trips
from stjax.model import spatial
from stjax.model.demand import DemandSide

_STATIONS_PER_POINT = 6  # a plan splits at most stations / k points among more than k stations
_MOST_POINTS = 256  # so that their products cost less than those of the sampled edges


def heavy_points(points: int, stations: int) -> int:
    """How many points to keep exactly."""
    return min(points, stations // _STATIONS_PER_POINT, _MOST_POINTS)


def split(side: DemandSide, devices: Devices) -> tuple[DemandSide, Dense, Int[Array, " heavy"]]:
    """The demand up to a ceiling, a pass over what exceeds it, and the points where it does."""
    cost, count = side.spatial_cost, heavy_points(*side.spatial_cost.shape)
    masses, rows = jax.lax.top_k(devices.replicate(side.demand.max(axis=1)), count)
    # The costs are summarised over the points that have demand, so each must keep some.
    ceiling = jnp.min(jnp.where(masses > 0, masses, jnp.inf))
    rest = dataclasses.replace(side, demand=jnp.minimum(side.demand, ceiling))
    excess = dataclasses.replace(
        side,
        demand=jnp.maximum(side.demand[rows] - ceiling, 0),
        spatial_cost=spatial.with_point_data(cost, spatial.point_data(cost)[rows]),
    )
    return rest, Dense(excess, dataclasses.replace(devices, mesh=None)), rows


class WithHeavy(AbstractSpace):
    """The sum of the passes over the two parts of a `split`."""

    rest: AbstractSpace
    excess: Dense
    rows: Int[Array, " heavy"]

    @property
    def terms_by_level(self) -> list[int]:
        return self.rest.terms_by_level

    @property
    def always_exact(self) -> bool:
        return self.rest.always_exact

    def sums(
        self, net_reward: TwoPart, smoothing: Blur, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        *rest, graph = self.rest.sums(net_reward, smoothing, probe, resolution)
        assert isinstance(graph, Graph)
        side = self.excess.demand_side
        trips = Trips.of(side.spatial_cost, side.travel, spatial.point_data(side.spatial_cost).T)
        demand, chosen = side.demand.T, trips.choose(net_reward, smoothing)
        own, *_ = excess = trips.sums(chosen, demand, probe, diagonal=True)
        assert own.diagonal is not None
        graph = graph._replace(
            grounding=graph.grounding + own.opt_out_curvature,
            diagonal=graph.diagonal + own.diagonal,
            cliques=trips.by_station(jnp.sqrt(demand)[:, None] * chosen.share).T,
        )
        moments, value, probed = jax.tree.map(jnp.add, tuple(rest), excess)
        return SpaceSums(moments, value, probed, graph)

    def value(self, net_reward: Pairs) -> Scalar:
        return self.rest.value(net_reward) + self.excess.value(net_reward)

    def surplus(self, net_reward: Pairs, smoothing: Blur | None) -> Float[Array, "points types"]:
        return self.rest.surplus(net_reward, smoothing)

    def cells(self, net_reward: Pairs) -> Int[Array, "points types"]:
        return self.rest.cells(net_reward)

    def cost_gradient(self, net_reward: TwoPart, smoothing: Blur, scale: Pairs) -> CostGradient:
        rest = self.rest.cost_gradient(net_reward, smoothing, scale)
        cost, weight = self.excess.cost_gradient(net_reward, smoothing, scale)
        data = jnp.zeros_like(spatial.point_data(rest[0]))
        cost = spatial.with_point_data(cost, data.at[self.rows].set(spatial.point_data(cost)))
        return jax.tree.map(jnp.add, rest, (cost, weight))
