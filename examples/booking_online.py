# %% [markdown]
# # Booking as requests arrive
#
# A plan knows all demand beforehand, but a booking system must answer each request at once.
# `stjax.simulate` tries a policy on a list of requests, and scores it against the best plan that
# hindsight allows. Here the town's demand is the forecast, and the requests come in ten rounds.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from town import TYPES, town

import stjax

problem = town()
requests = stjax.Requests.draw(problem, jax.random.key(0), rounds=10)
print(f"{requests.count:,} requests arrive.")

# %% [markdown]
# ## Three policies
#
# With `"first_come"`, routine patients fill the first days, and urgent ones who ask later wait.
# `"prices"` charges each place what it is worth to later requests, which steers routine patients to
# later days. Nobody pays these prices. `"resolve"` works them out again in each round.

# %%
POLICIES = ["first_come", "prices", "resolve"]
trials = [stjax.simulate(problem, requests, policy=policy, rounds=10) for policy in POLICIES]
for policy, trial in zip(POLICIES, trials, strict=True):
    wait = trial.by_type.wait / trial.by_type.booked
    print(f"{policy:>10} loses {trial.loss:.1%}, and urgent patients wait {wait[0]:.1f} days.")
    assert (trial.schedule.sum(axis=1) <= problem.capacity).all()
assert trials[0].loss > 0.1 and trials[2].loss < 0.02

_, panels = plt.subplots(1, 3, figsize=(11, 2.9), sharey=True, layout="constrained")
for ax, policy, trial in zip(panels, POLICIES, trials, strict=True):
    urgent, routine = trial.schedule.sum(axis=0)
    ax.bar(range(1, 15), urgent, label=TYPES[0])
    ax.bar(range(1, 15), routine, bottom=urgent, label=TYPES[1])
    ax.set(title=policy, xlabel="Day", xticks=range(2, 15, 2), ylim=(0, 700))
panels[0].set(ylabel="Booked")
panels[2].legend()

# %% [markdown]
# ## When the forecast is wrong
#
# The same requests arrive, but the forecast of urgent patients is off. Fixed prices then hold back
# too many early places, or too few. `"resolve"` rescales the forecast by the arrivals so far.

# %%
factors = [0.4, 0.7, 1.0, 1.3, 1.6]
forecasts = [problem.replace(demand=problem.demand * jnp.array([[f, 1.0]])) for f in factors]
losses = {
    policy: [
        100 * stjax.simulate(each, requests, policy=policy, rounds=10).loss for each in forecasts
    ]
    for policy in POLICIES
}
assert max(losses["resolve"]) < 0.5 * max(losses["prices"])

_, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
for policy, values in losses.items():
    ax.plot(factors, values, "o-", label=policy)
ax.set(xlabel="Forecast of urgent patients, over the truth", ylabel="Welfare lost (%)", ylim=0)
ax.legend()
plt.show()
