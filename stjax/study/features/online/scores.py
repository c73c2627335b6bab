"""The tables that compare the policies' trials."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from stjax.online.trial import Trial, TypeTotals
from stjax.study.feature import ResultFile
from stjax.study.features.online.arrivals import Replay
from stjax.study.features.scenarios.risk import interval
from stjax.study.results.solved import SolvedStudy

Trials = Mapping[str, Sequence[Trial]]
"""For each policy, its trial on each list of requests."""

_MEANS = {
    "requests, booked": "The means over the draws.",
    "refused_share": "The share of the requests that were refused.",
    "wait": "The mean of those booked, in `time.unit`, from the first period that their round "
    "could book.",
    "spatial_cost_per_head, temporal_cost_per_head": "The means of those booked.",
}
FILES = (
    ResultFile(
        "online.csv",
        "A row for each `policy` of booking, and a last one for the best plan in `hindsight`.",
        {
            "welfare": "The mean over the draws.",
            "loss, loss_low, loss_high": "The mean share of hindsight's welfare that is lost, and "
            "its 95% confidence interval, which needs two draws.",
            "loss_per_request": "The welfare lost, over the number of requests.",
            **_MEANS,
        },
        sheet=True,
    ),
    ResultFile("online_types.csv", "The same for each `policy` and type.", _MEANS, sheet=True),
    ResultFile(
        "online_draws.csv",
        "A row for each `policy` and `draw`.",
        {
            "requests, booked, welfare, loss": "As in `online.csv`.",
            "hindsight, upper_bound": "The certificate of the best plan for those requests.",
        },
    ),
    ResultFile(
        "online_requests.csv",
        "With a table of requests, a row for each `policy` and person. The station and the period "
        "of a refusal are empty.",
        {"row": "The request's row in the file."},
    ),
)


def score(plan: SolvedStudy, trials: Trials) -> dict[str, pd.DataFrame]:
    """All tables but that of the single requests."""
    draws = pd.DataFrame(
        {"policy": policy, "draw": k + 1}
        | {name: int(getattr(trial.by_type, name).sum()) for name in ("requests", "booked")}
        | {n: float(getattr(trial, n)) for n in ("welfare", "loss", "hindsight", "upper_bound")}
        for policy, own in trials.items()
        for k, trial in enumerate(own)
    )
    totals: dict[str, TypeTotals] = {
        policy: jax.tree.map(lambda *each: np.mean(each, axis=0), *(t.by_type for t in own))
        for policy, own in trials.items()
    }
    first, hindsight = next(iter(totals.values())), draws["hindsight"].mean()
    unknown = np.full(len(first.requests), np.nan)
    totals["hindsight"] = first._replace(
        booked=first.hindsight_booked,
        wait=first.hindsight_wait,
        spatial_cost=unknown,
        temporal_cost=unknown,
    )
    step, overall, by_type = plan.study.config.time.step, [], []
    for policy, own in totals.items():
        losses = np.array([trial.loss for trial in trials.get(policy, ())], float)
        welfare = own.welfare.sum() if policy in trials else hindsight
        ends = interval(losses, least=0) if len(losses) > 1 else {}
        overall.append(
            {
                "policy": policy,
                "welfare": welfare,
                "loss": losses.mean() if len(losses) else 0.0,
                "loss_low": ends.get("low", np.nan),
                "loss_high": ends.get("high", np.nan),
                "loss_per_request": _over(hindsight - welfare, own.requests.sum()),
            }
            | _means(jax.tree.map(np.sum, own), step)
        )
        by_type.append(plan.table(policy=policy, type=np.arange(len(unknown)), **_means(own, step)))
    return {
        "online": pd.DataFrame(overall),
        "online_types": pd.concat(by_type, ignore_index=True),
        "online_draws": draws,
    }


def answers(plan: SolvedStudy, replay: Replay, trials: Trials) -> pd.DataFrame:
    """What each policy answers to each person in a table of requests."""
    who = {name: getattr(replay, name).repeat(replay.people) for name in ("row", "area", "type")}
    parts = []
    for policy, (trial,) in trials.items():
        table = plan.table(policy=policy, **who, station=trial.station, period=trial.period)
        table.loc[trial.station < 0, ["station", "period", "station_name"]] = ""
        parts.append(table)
    return pd.concat(parts, ignore_index=True)


def _means(totals: TypeTotals, step: float) -> dict[str, Any]:
    return {
        "requests": totals.requests,
        "booked": totals.booked,
        "refused_share": np.maximum(1 - _over(totals.booked, totals.requests), 0),
        "wait": step * _over(totals.wait, totals.booked),
        "spatial_cost_per_head": _over(totals.spatial_cost, totals.booked),
        "temporal_cost_per_head": _over(totals.temporal_cost, totals.booked),
    }


def _over(total: Any, count: Any) -> np.ndarray:
    """NaN where nobody is counted, or only the solver's traces."""
    return total / np.where(count > 1e-3, count, np.nan)
