# %% [markdown]
# # A planner's week
#
# Two tables and a config become a booking list. Then a clinic closes, and the plan is made again
# around the invitations that have gone out. The commands `stjax init` and `stjax run` do the same.

# %%
import contextlib
import io
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import stjax
from stjax.cli import main

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
with contextlib.redirect_stdout(io.StringIO()):
    main(["init", str(folder / "town")])
config = folder / "town/config.toml"

# %% [markdown]
# ## Make the plan
#
# `stjax.run` reads the config and its files, and returns the tables that the command would write.

# %%
plan = stjax.run(config)
print(plan)
print(plan.tables["bookings"][["area", "type", "station", "period", "count"]].head())

# %% [markdown]
# ## Close a clinic
#
# The bookings at the other three clinics stand. Those of the East clinic are placed first.

# %%
plan.tables["bookings"].to_csv(folder / "sent.csv", index=False)
closure = {"stations.exclude.id": "E", "booked.file": "../sent.csv", "booked.replan": True}
again = stjax.run(config, closure)
displaced = again.tables["displaced"]
print(displaced[["area", "type", "period", "count", "new_station", "new_period"]].head())
assert displaced["count"].sum() == plan.tables["stations"].set_index("station").loc["E", "booked"]

# %% [markdown]
# ## See what it costs
#
# The early places are taken, so the displaced wait until the end of the campaign.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for ax, outcome, title in zip(axes, (plan, again), ("Four clinics", "Without East"), strict=True):
    rows = outcome.tables["bookings"]
    day = pd.to_datetime(rows["period"]).dt.day.rename("Day of March")
    by_day = rows.pivot_table("count", day, "station_name", "sum").reindex(range(1, 22))
    by_day.sort_index(axis=1, ascending=False).plot.bar(ax=ax, stacked=True, title=title, rot=0)
    ax.legend(fontsize=8)
axes[0].set_ylabel("People booked")
plt.show()
scratch.cleanup()
