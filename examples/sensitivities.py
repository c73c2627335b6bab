# %% [markdown]
# # Sensitivities
#
# What is one more appointment worth, and which way should a station move? One gradient of the
# optimal welfare answers such questions for every input at once.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from town import STATIONS, town

import stjax
from stjax import plot

problem = town()
solution = stjax.solve(problem)

# %% [markdown]
# ## The gradient is a problem
#
# `jax.grad(stjax.welfare)` returns a `Problem` that holds a derivative in place of each number.
# By the envelope theorem, the derivative in the reward is the mass served, and the derivative in
# capacity is the price.

# %%
marginal = jax.grad(stjax.welfare)(problem)
print("Served, by type:", marginal.reward.round(1))
assert jnp.allclose(marginal.reward, solution.flow.sum(axis=0), rtol=1e-4)
assert jnp.allclose(marginal.capacity, solution.prices, atol=1e-3)

# %% [markdown]
# ## How far a derivative holds
#
# Suppose that station 1 gets more places on every day. Welfare is concave in capacity, so the
# tangent is accurate for small changes and too hopeful for large ones.

# %%
extra = jnp.linspace(-100, 200, 13)
changed = [problem.replace(capacity=problem.capacity.at[1].add(places)) for places in extra]
gain = jnp.array([stjax.solve(each).welfare for each in changed]) - solution.welfare
tangent = marginal.capacity[1].sum() * extra
assert (gain <= tangent + 1).all()

_, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.plot(extra, tangent, "--", color="grey", label="Predicted by the gradient")
ax.plot(extra, gain, "o", label="Solved again")
ax.set(xlabel="Extra places a day at station 1", ylabel="Welfare gained")
ax.legend()

# %% [markdown]
# ## Gradients on the map
#
# The derivative in demand is the surplus that one more person would keep at each place. The
# derivative in the stations' coordinates points the way in which each of them should move.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
surplus = marginal.demand[:, 1].reshape(48, 32)
image = left.imshow(surplus.T, origin="lower", extent=(0, 12, 0, 8))
left.set_title("Welfare from one more routine patient")
plt.colorbar(image, shrink=0.8)

plot.cells(solution, 1, ax=right).set_title("Where each station should move")
right.quiver(*STATIONS.T, *marginal.spatial_cost.stations.T, angles="xy", zorder=3)
plt.show()
