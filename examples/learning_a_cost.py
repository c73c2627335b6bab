# %% [markdown]
# # Learning a cost
#
# How much do people mind waiting, and how much do their tastes vary? This example estimates both by
# maximum likelihood, with standard errors. The data says which station the people of each district
# chose, if any. It says nothing about when anyone was served, or at what price.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
from town import DAYS, SENSITIVITY, TYPES, town

import stjax
from stjax import build

problem = town(cells=(9, 6))
people = np.rint(problem.demand).astype(int)
problem = problem.replace(demand=people, reward=[9.0, 6.0])
times = build.midpoints(DAYS)

# %% [markdown]
# ## The model
#
# With `noise`, people choose a station, or stay away, by a logit. Capacity is
# hard, so a popular station has a long wait, and that feeds back into the choices. The parameters
# are the two sensitivities and the noise. The data is synthetic: each person draws a choice from
# the model at known parameters.


# %%
def log_shares(theta: jax.Array) -> jax.Array:
    waiting = build.linear_cost(times, theta[:2])
    return stjax.solve(problem.replace(temporal_cost=waiting), noise=theta[2]).log_shares()


@jax.jit
def model(theta: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The derivatives of the log shares in the parameters, and the log shares themselves."""
    return jax.jacfwd(lambda theta: (log_shares(theta),) * 2, has_aux=True)(theta)


truth = np.append(SENSITIVITY, 1.2)
counts = np.random.default_rng(0).multinomial(people, np.exp(model(truth)[1]))

# %% [markdown]
# ## The fit
#
# The log-likelihood is `(counts * log_shares(theta)).sum()`, and any optimiser can maximise it.
# Fisher scoring takes only a few steps, and the inverse of its information matrix is the covariance
# of the estimates. The derivatives come from the implicit function theorem at the solution, and not
# from the solver's iterations.

# %%
theta = np.array([0.6, 0.4, 1.0])
path = [theta]
for _ in range(8):
    score, logs = map(np.asarray, model(theta))
    expected = people[..., None] * np.exp(logs)
    covariance = np.linalg.inv(np.einsum("xjk,xjka,xjkb->ab", expected, score, score))
    step = covariance @ np.einsum("xjk,xjka->a", counts, score)
    for trial in (theta + step / 2**k for k in range(6)):  # a full step may overshoot a kink
        if np.sum(counts * (model(trial)[1] - logs)) > 0:
            theta = trial
            break
    path.append(theta)

errors = np.sqrt(np.diag(covariance))
names = [f"Sensitivity, {name.lower()}" for name in TYPES] + ["Noise"]
for name, estimate, error, true in zip(names, theta, errors, truth, strict=True):
    print(f"{name:<21} {estimate:.3f} (standard error {error:.3f}); the truth is {true}")
assert np.all(abs(theta - truth) < 3 * errors) and np.all(errors < 0.1 * truth)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for k, name in enumerate(names):
    left.plot(np.array(path)[:, k], label=name, color=f"C{k}")
    left.errorbar(len(path) - 1, theta[k], 1.96 * errors[k], color=f"C{k}", capsize=4)
    left.axhline(truth[k], color="grey", linestyle="--", linewidth=1)
left.set(xlabel="Step", ylabel="Estimate, with its 95% interval", title="The truth is dashed")
left.legend(loc="center", bbox_to_anchor=(0.6, 0.35))
right.plot(expected.ravel(), counts.ravel(), ".", color="grey")
right.axline((0, 0), slope=1, color="black", linewidth=1)
right.set(xlabel="Fitted count", ylabel="Observed count", title="By district, type and choice")
plt.show()
