# %% [markdown]
# # Buying capacity
#
# The town's capacity is not where its people are. `stjax.allocate` chooses the size of each station
# together with the plan, within a budget.

# %%
import jax.numpy as jnp
import matplotlib.pyplot as plt
from town import town

import stjax
from stjax import plot

problem = town()
present = stjax.solve(problem)

# %% [markdown]
# ## Spend the same budget better
#
# `allocate` multiplies each station's capacity by a scale. If one unit of scale costs as much as
# the station has places, the budget is a total number of places. Here it is the present total, so
# the present sizes are one of the choices and the result can be no worse.

# %%
places = problem.capacity.sum(axis=1)
design = stjax.allocate(problem, budget=places.sum(), unit_cost=places)
print(f"Welfare rises from {present.welfare:,.0f} to {design.solution.welfare:,.0f}.")
print("The scales are", design.scale.round(2))
assert design.solution.welfare > present.upper_bound

_, (bars, before, after) = plt.subplots(1, 3, figsize=(11, 2.9), layout="constrained")
bars.bar(jnp.arange(4) - 0.2, places, 0.4, color="lightgrey", label="Present")
bars.bar(jnp.arange(4) + 0.2, places * design.scale, 0.4, label="Chosen")
bars.set(xlabel="Station", ylabel="Places", xticks=range(4))
bars.legend()
plot.cells(present, 1, ax=before).set_title("Routine patients at present")
plot.cells(design.solution, 1, ax=after).set_title("With the chosen sizes")

# %% [markdown]
# ## Decide how much to spend
#
# `budget_value` is the welfare that one more place would bring. It falls as the budget grows, and
# the best budget is the one at which it meets the cost of a place.

# %%
budgets = jnp.linspace(3_000, 18_000, 11)
designs = [stjax.allocate(problem, budget=budget, unit_cost=places) for budget in budgets]
value = jnp.array([each.budget_value for each in designs])
assert (jnp.diff(value) < 1e-3).all()

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
left.plot(budgets, [each.solution.welfare for each in designs], "o-")
left.set(xlabel="Budget, in places", ylabel="Welfare")
right.plot(budgets, value, "o-")
right.set(xlabel="Budget, in places", ylabel="Welfare from one more place", ylim=0)
plt.show()
