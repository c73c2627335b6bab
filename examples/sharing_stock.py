# %% [markdown]
# # Shared stock, second doses and a target
#
# The town now gives two doses a week apart, from three deliveries that all stations share. Urgent
# patients are worth more, so the routine ones get only what is left. A target changes that.

# %%
import jax.numpy as jnp
import matplotlib.pyplot as plt
from town import TYPES, town

import stjax
from stjax import build

problem = town(cells=(24, 16))
doses = build.stock([900.0, 1500.0, 2600.0], arrival=[0, 3, 7], periods=14)
problem = problem.replace(capacity=2 * problem.capacity, visits=((0, 7), (0, 7)))


def plan(share: float) -> stjax.Solution:
    """The best plan that gives this share of the routine patients a first dose in five days."""
    wanted = share * problem.demand[:, 1].sum()
    target = build.target(wanted, by=4, periods=14, bonus=100.0, use=[0.0, 1.0])
    return stjax.solve(problem.replace(resources=(doses, target)))


free = plan(0.0)
print(f"{free.served:,.0f} people get both doses, of {problem.demand.sum():,.0f}.")
assert jnp.isclose(free.resource_use[0].sum(), 2 * free.served)

# %% [markdown]
# ## What one more dose is worth
#
# `resource_prices` has the gain from one more dose on each day. First doses are the scarce ones:
# the last delivery comes too late for anyone to start, so its doses are worth nothing.

# %%
print(free.resource_prices[0].round(2))
assert free.resource_prices[0][0] > 1 > free.resource_prices[0][-1]

# %% [markdown]
# ## The price of fairness
#
# A target is a resource that pays a bonus. Welfare includes that, so take it off to compare.

# %%
fair = plan(0.2)
reached = fair.lots[1][0].sum()
loss = free.welfare - (fair.welfare - 100 * reached)
print(f"{reached:,.0f} routine patients start in time, and welfare falls by {loss:,.0f}.")
assert jnp.isclose(reached, 0.2 * problem.demand[:, 1].sum(), rtol=1e-4) and loss > 0

_, axes = plt.subplots(1, 2, figsize=(10, 3), sharey=True, layout="constrained")
for ax, solution, title in zip(axes, (free, fair), ("No target", "With the target"), strict=True):
    urgent, routine = solution.schedule.sum(axis=0)
    ax.bar(range(14), urgent, label=TYPES[0])
    ax.bar(range(14), routine, bottom=urgent, label=TYPES[1])
    ax.bar(
        range(14), solution.resource_use[0] - urgent - routine, color="lightgrey", label="Second"
    )
    ax.set(title=title, xlabel="Day", ylabel="Doses")
axes[0].legend()
plt.show()
