# %% [markdown]
# # A first solve
#
# This example builds a synthetic town from a density, four service rates and a cost of waiting. It
# then solves the problem, and looks at who is served where and when.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import stjax
from stjax import build, plot

jax.config.update("jax_enable_x64", True)

# %% [markdown]
# ## Build the problem
#
# A `Problem` is made of arrays. The functions in `stjax.build` make them from continuous
# ingredients. Costs and rewards must share one unit, which here is the km of travel. An urgent
# patient would travel 0.9 km to be seen a day sooner, and a routine patient only 0.3 km.

# %%
space = build.box([0, 0], [12, 8], [48, 32])  # cells of 250 m
days = build.periods(0, 14, 14)
names = ["Urgent", "Routine"]


def density(x: jax.Array, share: jax.Array) -> jax.Array:
    """People per km², who become fewer towards the east."""
    return share * 180 * jnp.exp(-x[0] / 8)


problem = stjax.Problem(
    demand=build.demand(density, space, [0.25, 0.75]),
    capacity=build.capacity([150.0, 130.0, 190.0, 160.0], days),  # people per day
    spatial_cost=stjax.Distance(space.points, [[2, 2], [3.5, 6], [7, 3], [10, 6]]),
    temporal_cost=build.linear_cost(build.midpoints(days), sensitivity=[0.9, 0.3]),
    reward=[14.0, 6.5],
)
print(problem.shape)

# %% [markdown]
# ## Solve it
#
# The plan is feasible, so its `welfare` is a lower bound on the optimum. No plan can exceed
# `upper_bound`. The `gap` between the two proves how good the plan is.

# %%
solution = stjax.solve(problem)
coverage = solution.flow.sum(axis=0) / problem.demand.sum(axis=0)
print(f"Welfare is between {solution.welfare:,.2f} and {solution.upper_bound:,.2f}.")
print(f"{coverage[0]:.0%} of urgent and {coverage[1]:.0%} of routine demand is served.")
assert solution.gap <= 1e-6
assert coverage[0] > 0.999 > coverage[1]

# %% [markdown]
# ## Who goes where
#
# Each station serves a Laguerre cell, which is a Voronoi cell whose borders have moved by the
# differences in `solution.eta`. A busy station has a high η and therefore a small cell. In the grey
# regions, travel and η together would cost a routine patient more than the reward.

# %%
_, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for j, ax in enumerate(axes):
    plot.cells(solution, j, ax=ax).set_title(names[j])

# %% [markdown]
# ## Who goes when, and at what price
#
# Every station serves its urgent patients first. The prices are the ones at which people would
# choose this plan themselves. They fall quickly over the days that go to urgent patients, and
# slowly after that.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
plot.schedule(solution, names=names, ax=left)
plot.prices(solution, ax=right)
assert stjax.analysis.audit_prices(solution).envy < 0.05

# %% [markdown]
# ## How the solver got there
#
# The solver takes a few Newton steps on a smoothed problem, lowers the smoothing ε, and repeats
# until the gap meets the tolerance.

# %%
_, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
plot.convergence(solution, ax=ax)
plt.show()
