# %% [markdown]
# # A sweep
#
# `stjax.sweep` solves a problem at many values of its parameters, and returns a table. This example
# asks how the town's coverage depends on the reward for a routine patient and on its capacity.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from town import town

import stjax

problem = town()

# %% [markdown]
# ## Say what varies
#
# The sweep calls a function with each combination of the values. The function gets plain numbers,
# so it may use any Python code.


# %%
def variant(reward: float, size: float) -> stjax.Problem:
    return problem.replace(reward=[14.0, reward], capacity=size * problem.capacity)


values = {"reward": np.linspace(1, 12, 12), "size": [0.6, 1.0, 1.4]}
table = pd.DataFrame(stjax.sweep(variant, values))
assert (table["status"] == "converged").all()
print(table[["reward", "size", "welfare", "coverage", "d_welfare/d_size"]].head(6).round(2))

# %% [markdown]
# ## Read the table
#
# Coverage grows with the reward until either the capacity is full or everyone is served. Each row
# also has the derivative of welfare in each swept value, at the cost of no further solve. The right
# panel shows that a higher reward makes capacity more valuable only for as long as it is scarce.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for size, rows in table.groupby("size"):
    left.plot(rows["reward"], 100 * rows["coverage"], "o-", label=f"Capacity × {size}")
    right.plot(rows["reward"], rows["d_welfare/d_size"], "o-")
    assert (rows["coverage"].diff().dropna() > -1e-4).all()
left.set(xlabel="Reward for a routine patient", ylabel="Served (%)")
right.set(xlabel="Reward for a routine patient", ylabel="Derivative of welfare in the size")
left.legend()
plt.show()
