"""Recover time sensitivities from head counts: `python -m experiments.recover_sensitivities`.

The counts are synthetic: Poisson draws around the flows at known sensitivities. They say how many
of each type went to each station, and nothing about when.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import stjax
from experiments.benchmarks.cities import HORIZON, city

ByType = Float[Array, " types"]


def flows(
    problem: stjax.Problem, sensitivity: ArrayLike, smoothing: float = 0.5
) -> Float[Array, "stations types"]:
    """Who goes where. Smoothing is part of the model: the scale of people's unseen tastes."""
    days = stjax.build.midpoints(stjax.build.periods(0, HORIZON, problem.shape.periods))
    delay = stjax.build.linear_cost(days, sensitivity)
    return stjax.solve(problem.replace(temporal_cost=delay), smoothing=smoothing).flow


def recover(
    problem: stjax.Problem, counts: Float[Array, "stations types"], guess: ByType, steps: int = 30
) -> tuple[ByType, ByType]:
    """The most likely sensitivities and their standard errors, by Fisher scoring in logarithms."""

    def expected(logs: ByType) -> tuple[Array, Array]:
        mean = flows(problem, jnp.exp(logs)).ravel()
        return mean, mean

    @jax.jit
    def score(logs: ByType) -> tuple[ByType, ByType]:
        jacobian, mean = jax.jacfwd(expected, has_aux=True)(logs)
        weighted = jacobian / (mean[:, None] + 1)  # the 1 keeps empty flows from dominating
        covariance = jnp.linalg.inv(weighted.T @ jacobian)
        return covariance @ weighted.T @ (counts.ravel() - mean), jnp.sqrt(jnp.diag(covariance))

    logs = jnp.log(guess)
    for _ in range(steps):
        step, error = score(logs)
        logs += step / jnp.maximum(1, 2 * abs(step).max())
        if jnp.all(abs(step) < 0.01 * error):
            return jnp.exp(logs), jnp.exp(logs) * error
    raise RuntimeError(f"The estimate did not settle in {steps} steps.")


def main(size: tuple[int, int, int, int] = (2_500, 3, 8, 30)) -> None:
    # At a low reward, how many of a type come at all depends on how much they mind the wait.
    problem = city(*size, kind="low_reward")
    truth = jnp.geomspace(0.6, 0.15, problem.shape.types)
    counts = jnp.asarray(np.random.default_rng(0).poisson(flows(problem, truth)))
    estimate, error = recover(problem, counts, guess=jnp.full_like(truth, 0.3))
    print("Cost of a day's wait, from synthetic counts:")
    for true, found, spread in zip(truth, estimate, error, strict=True):
        print(f"  true {true:.4f}, recovered {found:.4f} ± {spread:.4f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
