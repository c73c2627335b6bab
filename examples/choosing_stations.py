# %% [markdown]
# # Choosing stations
#
# The town keeps two of its stations, and has 15 sites for more. `stjax.locate` chooses among them,
# and bounds what any other choice could achieve.

# %%
import matplotlib.pyplot as plt
import numpy as np
from town import DAYS, STATIONS, town

import stjax
from stjax import build, plot

rng = np.random.default_rng(1)
present = town(cells=(24, 16))
plots = build.box([0, 0], [12, 8], (5, 3)).points + rng.uniform(-0.5, 0.5, (15, 2))
sites = np.concatenate([STATIONS[:2], plots])
problem = present.replace(
    capacity=build.capacity(rng.uniform(100, 180, 17), DAYS),
    spatial_cost=stjax.Distance(present.spatial_cost.points, sites),
)

# %% [markdown]
# ## Add the best four
#
# `count` includes the stations that are kept. There are 1,365 ways to add four, and the search
# solves only a few of them. The bound rules out the rest.

# %%
siting = stjax.locate(problem, count=6, keep=[0, 1])
print("The open stations are", np.flatnonzero(siting.open))
print(f"After {siting.solves} solves, the gap is {siting.gap:.2%}.")
print(f"{siting.proved.sum()} of the 17 candidates are proved open or closed.")
assert siting.converged and siting.open[:2].all()

# %% [markdown]
# ## See what the alternatives would lose
#
# If one of the chosen sites falls through, or a rejected one has merits that the model does not
# know, `swaps` gives the best exchange for it.

# %%
swaps = siting.swaps()
assert np.nanmax(swaps.gain) <= siting.upper_bound - siting.net_welfare

_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
plot.cells(siting.solution, 1, ax=left).set_title("Routine patients; open stations are ringed")
left.scatter(*sites[siting.open].T, s=320, facecolors="none", edgecolors="black", linewidths=2)
for label, colour, members in [("Open", "C0", siting.open), ("Closed", "grey", ~siting.open)]:
    right.bar(np.flatnonzero(members), -swaps.gain[members], color=colour, label=label)
right.set(xlabel="Candidate", ylabel="Welfare lost by its best swap", xticks=range(2, 17))
right.legend()

# %% [markdown]
# ## Decide how many to open
#
# Each further station brings less. Given an opening cost, `locate` stops short of `count` once
# one more would no longer pay for itself.

# %%
counts = np.arange(2, 10)
welfare = np.array([stjax.locate(problem, count=n, keep=[0, 1]).net_welfare for n in counts])
cost = 3_400.0
priced = stjax.locate(problem, count=9, opening_cost=cost, keep=[0, 1])
assert priced.open.sum() == counts[np.argmax(welfare - cost * counts)]

_, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.plot(counts, welfare, "o-", label="Welfare")
ax.plot(counts, welfare - cost * counts, "o-", label="Less 3,400 for each station")
ax.axvline(priced.open.sum(), color="grey", linestyle=":")
ax.set(xlabel="Open stations")
ax.legend()
plt.show()
