# %% [markdown]
# # Uncertain demand
#
# The town must size its stations before it knows how many people will come, or where. With
# `stjax.Scenarios`, `allocate` chooses the sizes that do best on average.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
from town import town

import stjax

problem = town((18, 12))
places = problem.capacity.sum(axis=1)
terms = {"budget": places.sum(), "unit_cost": places}

# %% [markdown]
# ## Describe what may happen
#
# In each scenario, turnout varies by type and tilts towards the east or the west. The central
# station is in a flood zone, and is lost one time in four.

# %%
COUNT = 40
east = np.sign(problem.spatial_cost.points[:, 0] - 6)


def draw(seed: int) -> stjax.Scenarios:
    rng = np.random.default_rng(seed)
    level, tilt = rng.normal(0, 0.2, (COUNT, 1, 2)), rng.normal(0, 0.3, (COUNT, 1, 1))
    working = np.ones((COUNT, 4, 1))
    working[rng.random(COUNT) < 0.25, 1] = 0
    turnout = np.exp(level + tilt * east[None, :, None])
    return stjax.Scenarios(turnout * problem.demand[None], working * problem.capacity[None])


futures = draw(seed=0)
design = stjax.allocate(problem, **terms, scenarios=futures)
print(f"Expected welfare is {design.expected_welfare:,.0f}, with a gap of {design.gap:.0e}.")
print("The scales are", design.scale.round(2))

# %% [markdown]
# ## The gain over planning for the mean
#
# The usual shortcut is to size the stations for mean demand and mean capacity. To see what those
# sizes achieve, hold them fixed and plan every scenario. The difference in expected welfare is
# known as the value of the stochastic solution.


# %%
@jax.jit
def welfare_at(scale: jax.Array, futures: stjax.Scenarios) -> jax.Array:
    def welfare(each: stjax.Problem) -> jax.Array:
        return stjax.welfare(each.replace(capacity=scale[:, None] * each.capacity))

    return futures.map(welfare, problem)


for_mean = stjax.allocate(futures.mean(problem), **terms)
shortcut = welfare_at(for_mean.scale, futures)
gain = design.expected_welfare - futures.weights @ shortcut
print(f"The shortcut promises {for_mean.expected_welfare:,.0f}.")
print(f"It achieves {futures.weights @ shortcut:,.0f}, which is {gain:,.0f} less than the best.")
assert gain > 0

# %% [markdown]
# ## The value of perfect information
#
# With a perfect forecast, the town would choose other sizes in each scenario. No forecast can be
# worth more than what that would add.

# %%
foresight = futures.map(lambda each: stjax.allocate(each, **terms).expected_welfare, problem)
information = futures.weights @ foresight - design.expected_welfare
print(f"A perfect forecast would add {information:,.0f}.")
assert (foresight >= design.solution.welfare * (1 - 1e-6)).all()

_, (bars, spread) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
bars.bar(np.arange(4) - 0.2, places * for_mean.scale, 0.4, color="darkgrey", label="For the mean")
bars.bar(np.arange(4) + 0.2, places * design.scale, 0.4, label="For all scenarios")
bars.set(xlabel="Station (1 may flood)", ylabel="Places", xticks=range(4))
bars.margins(y=0.2)
bars.legend(ncols=2, loc="upper center")
spread.ecdf(shortcut, color="darkgrey", label="For the mean")
spread.ecdf(design.solution.welfare, label="For all scenarios")
spread.ecdf(foresight, linestyle=":", label="With a perfect forecast")
spread.set(xlabel="Welfare", ylabel="Share of scenarios with no more")
spread.legend()

# %% [markdown]
# ## Check on fresh draws
#
# The sizes were fitted to these scenarios, which flatters them. New draws give a fair estimate of
# the gain, with a standard error.

# %%
fresh = [draw(seed) for seed in range(1, 6)]
gains = np.ravel([welfare_at(design.scale, f) - welfare_at(for_mean.scale, f) for f in fresh])
error = gains.std(ddof=1) / np.sqrt(gains.size)
print(f"On {gains.size} fresh draws the gain is {gains.mean():,.0f} ± {error:,.0f}.")
plt.show()
