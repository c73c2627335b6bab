"""Move the stations of a synthetic city to raise welfare: `python -m experiments.move_stations`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

import stjax
from experiments.benchmarks.cities import city

Positions = Float[Array, "stations 2"]


def with_stations(problem: stjax.Problem, stations: Positions) -> stjax.Problem:
    return eqx.tree_at(lambda p: p.spatial_cost.stations, problem, stations)


def move_stations(
    problem: stjax.Problem, *, steps: int = 80, first_step: float = 1.0, smoothing: float = 0.1
) -> stjax.Problem:
    """The problem after Adam has moved its stations, by about `first_step` at first.

    Welfare is not concave in the positions, so this finds a local optimum.
    """
    optimiser = optax.adam(optax.cosine_decay_schedule(first_step, steps), b1=0.7)

    def loss(stations: Positions) -> Array:
        return -stjax.welfare(with_stations(problem, stations), smoothing=smoothing)

    @jax.jit
    def step(stations: Positions, state: optax.OptState) -> tuple[Positions, optax.OptState]:
        update, state = optimiser.update(jax.grad(loss)(stations), state)
        return stations + update, state

    stations = problem.spatial_cost.stations
    state = optimiser.init(stations)
    for _ in range(steps):
        stations, state = step(stations, state)
    return with_stations(problem, stations)


def main(size: tuple[int, int, int, int] = (2_500, 3, 8, 30), steps: int = 80) -> None:
    before = city(*size)
    after = move_stations(before, steps=steps)
    for label, problem in {"Before": before, "After": after}.items():
        solution = stjax.solve(problem)
        travel = solution.spatial_cost / solution.served
        print(f"{label}: welfare {solution.welfare:,.0f}, mean trip {travel:.2f} km")
    moved = jnp.linalg.norm(after.spatial_cost.stations - before.spatial_cost.stations, axis=1)
    print(f"The stations of this synthetic city moved {moved.mean():.1f} km on average.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
