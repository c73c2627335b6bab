"""How the capacity fares over the scenarios of `[scenarios]`, as a result describes it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import stdtrit

from stjax.analysis import host
from stjax.study.feature import ResultFile
from stjax.study.features.scenarios.plans import Plans
from stjax.study.results.solved import SolvedStudy

CONFIDENCE = 0.95
FULL = 0.99  # of a station's capacity over all periods
_TRACE = 1e-4  # of the mean capacity; a station that is given less is only the solver's remainder
_QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9}

Values = Float[np.ndarray, " scenarios"]

FILES = (
    ResultFile(
        "scenarios.csv",
        "A row for each `scenario`.",
        {
            "weight, demand, served, unserved, spatial_cost, temporal_cost, welfare, gap": "How "
            "likely it is, and the totals of its plan.",
            "welfare_if_mean, welfare_if_known": "With a budget, its welfare at the best capacity "
            "for mean demand, and at its own best capacity.",
        },
        sheet=True,
    ),
    ResultFile(
        "scenario_stations.csv",
        "A row for each `scenario` and station.",
        {
            "capacity, served, used, used_share": "As in `stations.csv`.",
            "full": f"Whether over {FULL:.0%} of the capacity of all periods is used.",
        },
        sheet=True,
    ),
    ResultFile(
        "scenario_types.csv",
        "A row for each `scenario` and type.",
        {"demand, served, unserved": "Its totals."},
        sheet=True,
    ),
    ResultFile(
        "stations.csv",
        entries={
            "full_probability, mean_used_share, least_used_share, most_used_share": "Over the "
            "scenarios. They are empty for a station with no capacity.",
            "scale_if_mean": "With a budget, its best scale for mean demand.",
        },
    ),
    ResultFile(
        "summary.json",
        entries={
            "scenarios.count, scenarios.expected_welfare": "Their number, and the weighted mean of "
            "their welfare.",
            "scenarios.upper_bound, scenarios.gap": "With a budget, no way to spend it has a "
            "higher expected welfare. Without one, the mean bound and the largest gap.",
            "scenarios.demand, scenarios.welfare, scenarios.unserved": "Each has its `mean`, "
            "standard `deviation`, `least`, `p10`, `median`, `p90` and `most`.",
            "scenarios.gain_over_mean": "With a budget, expected welfare less that with the best "
            "capacity for mean demand: the value of the stochastic solution.",
            "scenarios.value_of_information": "With a budget, what it would add to know the "
            "scenario before buying.",
            "scenarios.fresh": "The `count` of fresh draws, and on them the `welfare`, `unserved` "
            "and `gain_over_mean`. Each has its `mean`, and the `low` and `high` ends of Student's "
            f"interval at the `confidence` of {CONFIDENCE}.",
        },
    ),
)


class Alternatives(NamedTuple):
    """Two other ways to spend the budget: for the mean demand, and knowing the scenario."""

    mean_scale: Float[np.ndarray, " stations"]
    if_mean: Plans
    fresh_if_mean: Plans | None
    if_known: Plans


@dataclasses.dataclass(frozen=True, eq=False)
class Risk:
    """The scenarios' plans at one capacity, which is that of `plan`."""

    plan: SolvedStudy
    weights: Values
    plans: Plans
    fresh: Plans | None
    others: Alternatives | None

    @property
    def used(self) -> Float[np.ndarray, "scenarios stations"]:
        return self.plans.flow @ host.durations(self.plan.solution.problem)

    @property
    def used_share(self) -> Float[np.ndarray, "scenarios stations"]:
        """NaN at a station that has no capacity."""
        capacity = self.plan.capacity.sum(axis=1)
        return self.used / np.where(capacity > _TRACE * capacity.mean(), capacity, np.nan)

    def tables(self, names: Sequence[str]) -> dict[str, pd.DataFrame]:
        """The tables by scenario, by the stem of their file names."""
        plans, table, name = self.plans, self.plan.table, np.array(names, object)
        own = ("demand", "served", "unserved", "spatial_cost", "temporal_cost", "welfare", "gap")
        totals = {"weight": self.weights} | {column: getattr(plans, column) for column in own}
        if (others := self.others) is not None:
            totals["welfare_if_mean"] = others.if_mean.welfare
            totals["welfare_if_known"] = others.if_known.welfare
        share, served = self.used_share.ravel(), plans.flow.sum(1).ravel()
        at_station, station = np.indices(self.used.shape).reshape(2, -1)
        of_type, kind = np.indices(plans.by_type.shape).reshape(2, -1)
        return {
            "scenarios": table(scenario=name, **totals),
            "scenario_stations": table(
                scenario=name[at_station],
                station=station,
                capacity=self.plan.capacity.sum(axis=1)[station],
                served=plans.flow.sum(2).ravel(),
                used=self.used.ravel(),
                used_share=share,
                full=share > FULL,
            ),
            "scenario_types": table(
                scenario=name[of_type],
                type=kind,
                demand=plans.by_type.ravel(),
                served=served,
                unserved=(plans.by_type.ravel() - served).clip(min=0),
            ),
        }

    def by_station(self) -> dict[str, Any]:
        """The columns that the scenarios add to the table of stations."""
        share = self.used_share
        return ({"scale_if_mean": self.others.mean_scale} if self.others else {}) | {
            "full_probability": np.where(np.isnan(share[0]), np.nan, self.weights @ (share > FULL)),
            "mean_used_share": self.weights @ share,
            "least_used_share": share.min(axis=0),
            "most_used_share": share.max(axis=0),
        }

    def summary(self) -> dict[str, Any]:
        """The certificate of the expected welfare, the spreads, and the standard comparisons."""
        plans, others, weights = self.plans, self.others, self.weights
        expected = float(weights @ plans.welfare)
        bound, gap = weights @ plans.upper_bound, plans.gap.max()
        if (design := self.plan.allocation) is not None:
            bound, gap = float(design.upper_bound) + self.plan.settled.welfare, design.gap
        return {
            "count": len(weights),
            "expected_welfare": expected,
            "upper_bound": float(bound),
            "gap": float(gap),
            **{
                name: _spread(getattr(plans, name), weights)
                for name in ("demand", "welfare", "unserved")
            },
            "gain_over_mean": others and expected - float(weights @ others.if_mean.welfare),
            "value_of_information": others and float(weights @ others.if_known.welfare) - expected,
            "fresh": self._fresh(),
        }

    def _fresh(self) -> dict[str, Any] | None:
        if (fresh := self.fresh) is None:
            return None
        if_mean = self.others.fresh_if_mean if self.others else None
        return {
            "count": len(fresh.welfare),
            "confidence": CONFIDENCE,
            "welfare": interval(fresh.welfare),
            "unserved": interval(fresh.unserved, least=0.0),
            # Both choices meet the same draws, so most of the draws' own variation cancels.
            "gain_over_mean": if_mean and interval(fresh.welfare - if_mean.welfare),
        }


def _spread(values: Values, weights: Values) -> dict[str, float]:
    mean = weights @ values
    # Ten weights of 0.1 must reach each tenth, whichever way their sums are rounded.
    levels = np.array(list(_QUANTILES.values())) - 1e-7
    quantiles = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    return {
        "mean": float(mean),
        "deviation": float(np.sqrt(weights @ (values - mean) ** 2)),
        "least": float(values.min()),
        **dict(zip(_QUANTILES, quantiles.tolist(), strict=True)),
        "most": float(values.max()),
    }


def interval(sample: Float[np.ndarray, " fresh"], least: float = -np.inf) -> dict[str, float]:
    """The mean of independent draws, with Student's confidence interval."""
    mean, error = float(sample.mean()), sample.std(ddof=1) / np.sqrt(len(sample))
    reach = float(stdtrit(len(sample) - 1, (1 + CONFIDENCE) / 2) * error)
    return {"mean": mean, "low": max(mean - reach, least), "high": mean + reach}
