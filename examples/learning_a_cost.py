# %% [markdown]
# # Learning a cost
#
# How much do people mind waiting? This example estimates it from head counts, by gradient descent
# through the solver. The counts say how many of each type went to each station in eight campaigns
# with different capacities. They say nothing about when anyone was served.

# %%
import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from town import DAYS, SENSITIVITY, TYPES, town

import stjax
from stjax import build

problem = town(cells=(9, 6))
random = np.random.default_rng(0)
capacities = problem.capacity[None] * random.uniform(0.3, 2.0, (8, 4, 1))
times = build.midpoints(DAYS)

# %% [markdown]
# ## The model
#
# The flows of an exact plan move in jumps, so their derivatives need `smoothing`. Here it is part
# of the model, as the scale of the tastes that we do not observe. `jax.vmap` solves all the
# campaigns in one call. The data is synthetic: Poisson draws around the flows at known
# sensitivities.


# %%
def flows(sensitivity: jax.Array, capacity: jax.Array) -> jax.Array:
    waiting = build.linear_cost(times, sensitivity)
    campaign = problem.replace(capacity=capacity, temporal_cost=waiting)
    return stjax.solve(campaign, smoothing=0.3).flow


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
def loss(logarithms: jax.Array, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The negative Poisson log-likelihood of the counts, and the flows that the model expects."""
    expected = jax.vmap(flows, in_axes=(None, 0))(jnp.exp(logarithms), capacities)
    return jnp.mean(expected - counts * jnp.log(expected)), expected


(_, truth), _ = loss(jnp.log(SENSITIVITY), jnp.zeros((8, 4, 2)))
counts = random.poisson(truth).astype(float)

# %% [markdown]
# ## The fit
#
# Adam works on the logarithms, which keeps the sensitivities positive. Each gradient comes from the
# implicit function theorem at the solution, and not from the solver's iterations.

# %%
steps = 80
optimiser = optax.adam(optax.cosine_decay_schedule(0.15, steps), b1=0.7)
logarithms = jnp.log(jnp.array([0.5, 0.5]))
state, path = optimiser.init(logarithms), []
for _ in range(steps):
    path.append(jnp.exp(logarithms))
    (_, expected), gradient = loss(logarithms, counts)
    update, state = optimiser.update(gradient, state)
    logarithms = optax.apply_updates(logarithms, update)

print("The true sensitivities are", SENSITIVITY, "and the estimates are", path[-1].round(3))
assert jnp.allclose(path[-1], SENSITIVITY, rtol=0.15)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for j, name in enumerate(TYPES):
    left.plot(np.array(path)[:, j], label=name)
    left.axhline(SENSITIVITY[j], color="grey", linestyle="--", linewidth=1)
    right.plot(expected[..., j].ravel(), counts[..., j].ravel(), ".")
left.set(xlabel="Step of Adam", ylabel="Sensitivity (the truth is dashed)")
left.legend()
right.axline((0, 0), slope=1, color="grey", linewidth=1)
right.set(xlabel="Fitted flow", ylabel="Head count")
plt.show()
