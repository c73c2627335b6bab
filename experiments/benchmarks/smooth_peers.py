"""Smoothed peers in JAX. They cannot certify, so each reports the best upper bound it reached.

Each stops when its bound falls to `target`, a known optimum that stjax's own solve is not given,
or when `seconds` run out. Compilation and the checks of the bound are not timed.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

import stjax
from experiments.benchmarks.timing import repeated, timed

SHRINK = 0.3
# Entries of points × types × stations in one chunk: 2 MB, to stay in cache.
CHUNK = 2**18


def direct_objective(
    problem: stjax.Problem, eta: Float[Array, "stations types"], smoothing: Array | None
) -> Float[Array, ""]:
    """The dual objective as the paper prints it, a chunk of points at a time."""
    points, types, stations, _ = problem.shape

    def best(options: Array) -> Array:
        if smoothing is None:
            return jax.nn.relu(options.max(axis=0))
        return smoothing * jax.nn.softplus(jax.nn.logsumexp(options / smoothing, axis=0))

    gain = jnp.broadcast_to(problem.reward, (1, types)) - eta

    @jax.checkpoint
    def space_side(point: Array) -> Array:
        cost = problem.spatial_rows(point[None])[0]
        return problem.demand[point] @ best(gain - cost[:, None])

    batch = min(points, max(1, CHUNK // (types * stations)))
    space = jax.lax.map(space_side, jnp.arange(points), batch_size=batch).sum()
    prices = best(eta.T[:, :, None] - problem.temporal_cost[:, None, :])
    return space + jnp.sum(problem.capacity * prices)


def direct_gradient(problem: stjax.Problem, start: Callable[[], None]) -> dict[str, float]:
    """One `value_and_grad` of the smoothed objective: a single step of any first-order method."""
    arguments = problem, _first_eta(problem), jnp.array(0.01)
    gradient = jax.jit(jax.value_and_grad(direct_objective, 1)).lower(*arguments).compile()
    start()
    return {"seconds": repeated(gradient, *arguments)[1]}


def lbfgs(
    problem: stjax.Problem, start: Callable[[], None], *, seconds: float, target: float
) -> dict[str, float]:
    """The paper's recipe, with optax's L-BFGS and a smoothing that falls as each stage settles."""
    optimiser = optax.lbfgs(memory_size=30)

    def step(problem: stjax.Problem, eta: Array, state: Any, smoothing: Array) -> tuple:
        def loss(eta: Array) -> Array:
            return direct_objective(problem, eta, smoothing) / problem.demand.sum()

        value, grad = optax.value_and_grad_from_state(loss)(eta, state=state)
        update, state = optimiser.update(grad, state, eta, value=value, grad=grad, value_fn=loss)
        return eta + update, state, abs(optax.tree.get(state, "grad")).sum()

    eta, scale = _first_eta(problem), _cost_scale(problem)
    state, smoothing = optimiser.init(eta), scale / 10
    compiled = jax.jit(step).lower(problem, eta, state, jnp.array(smoothing)).compile()
    bound = jax.jit(direct_objective)
    best, spent, steps = float(bound(problem, eta, None)), 0.0, 0
    start()
    while spent < seconds and best > target:
        (eta, state, imbalance), taken = timed(compiled, problem, eta, state, jnp.array(smoothing))
        spent, steps = spent + taken, steps + 1
        settled = imbalance < max(smoothing / scale, 1e-6)
        if settled or steps % 10 == 0 or spent >= seconds:
            best = min(best, float(bound(problem, eta, None)))
        if settled:
            state, smoothing = optimiser.init(eta), smoothing * SHRINK
    return {"seconds": spent, "welfare": best}


def ott(
    problem: stjax.Problem, start: Callable[[], None], *, seconds: float, target: float
) -> dict[str, float]:
    """OTT-JAX's Sinkhorn from (point, type) to (station, period), warm-started down a falling ε.

    One more source fills idle capacity and one more target takes the unserved. Sinkhorn has two
    marginals and no middle layer, so the cost is the dense four-index table.
    """
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    demand, capacity = problem.demand.ravel(), problem.capacity.ravel()
    total = demand.sum() + capacity.sum()
    sources = jnp.append(demand, capacity.sum()) / total
    targets = jnp.append(capacity, demand.sum()) / total
    waiting = problem.temporal_cost - jnp.reshape(problem.reward, (-1, 1))
    cost = problem.spatial_rows(slice(None))[:, None, :, None] + waiting[None, :, None, :]
    cost = jnp.pad(cost.reshape(len(demand), len(capacity)), (0, 1))
    sinkhorn = Sinkhorn(inner_iterations=5, min_iterations=5, max_iterations=5)

    def iterate(cost: Array, potentials: tuple[Array, Array], smoothing: Array) -> tuple:
        transport = LinearProblem(Geometry(cost_matrix=cost, epsilon=smoothing), sources, targets)
        result = sinkhorn(transport, init=potentials)
        return (result.f, result.g), result.errors[0]

    @jax.jit
    def bound(cost: Array, g: Array, smoothing: Array) -> Array:
        g = jnp.where(targets > 0, g - smoothing * jnp.log(targets), -jnp.inf)
        prices = jax.nn.relu(g[-1] - g)
        surplus = jnp.max(-cost[:-1] - prices[None, :], axis=1)
        return demand @ surplus + capacity @ jnp.where(capacity > 0, prices[:-1], 0)

    potentials, scale = (jnp.zeros_like(sources), jnp.zeros_like(targets)), _cost_scale(problem)
    best, spent, smoothing = math.inf, 0.0, scale / 10
    compiled = jax.jit(iterate).lower(cost, potentials, jnp.array(smoothing)).compile()
    start()
    while spent < seconds and best > target:
        (potentials, error), taken = timed(compiled, cost, potentials, jnp.array(smoothing))
        spent += taken
        best = min(best, float(bound(cost, potentials[1], jnp.array(smoothing))))
        if error < max(smoothing / scale, 1e-6):
            # OTT's potentials hold ε·log(mass), which must shrink with ε.
            potentials = tuple(
                jnp.where(mass > 0, f - (1 - SHRINK) * smoothing * jnp.log(mass), f)
                for f, mass in zip(potentials, (sources, targets), strict=True)
            )
            smoothing *= SHRINK
    return {"seconds": spent, "welfare": best}


def _cost_scale(problem: stjax.Problem) -> float:
    return float(jnp.ptp(problem.temporal_cost) + jnp.ptp(problem.spatial_rows(slice(100))))


def _first_eta(problem: stjax.Problem) -> Float[Array, "stations types"]:
    return jnp.tile(problem.temporal_cost.mean(axis=1), (problem.shape.stations, 1))
