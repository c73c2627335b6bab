"""How the capacity fares over the scenarios of `[scenarios]`, as a result describes it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from stjax.analysis import host
from stjax.model.problem import Problem
from stjax.sweeps.outcomes import Outcomes

CONFIDENCE = 0.95
FULL = 0.99  # of a station's capacity over all periods
_TRACE = 1e-4  # of the mean capacity; a station that is given less is only the solver's remainder
_QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9}

Values = Float[np.ndarray, " scenarios"]


class Purchase(NamedTuple):
    """What a budget bought, and the welfare in each scenario of two other ways to spend it."""

    scale: Float[np.ndarray, " stations"]
    upper_bound: float
    gap: float
    budget_value: float
    mean_scale: Float[np.ndarray, " stations"]
    """The best scales for the mean demand."""
    if_mean: Values
    fresh_if_mean: Float[np.ndarray, " fresh"] | None
    if_known: Values
    """Each with the best scales for itself."""


@dataclasses.dataclass(frozen=True, eq=False)
class Risk:
    """The scenarios' plans at one capacity, which is that of `problem`."""

    problem: Problem
    weights: Values
    outcomes: Outcomes
    fresh: Outcomes | None
    purchase: Purchase | None

    @property
    def capacity(self) -> Float[np.ndarray, " stations"]:
        return np.asarray(self.problem.capacity).sum(axis=1, dtype=float)

    @property
    def used(self) -> Float[np.ndarray, "scenarios stations"]:
        return self.outcomes.flow @ host.durations(self.problem)

    @property
    def used_share(self) -> Float[np.ndarray, "scenarios stations"]:
        """NaN at a station that has no capacity."""
        capacity = self.capacity
        return self.used / np.where(capacity > _TRACE * capacity.mean(), capacity, np.nan)

    def by_scenario(self) -> dict[str, Values]:
        """The columns of the table of scenarios."""
        names = ("demand", "served", "unserved", "spatial_cost", "temporal_cost", "welfare", "gap")
        columns = {"weight": self.weights} | {name: getattr(self.outcomes, name) for name in names}
        if (bought := self.purchase) is not None:
            columns |= {"welfare_if_mean": bought.if_mean, "welfare_if_known": bought.if_known}
        return columns

    def by_station(self) -> dict[str, Float[np.ndarray, " stations"]]:
        """The columns that the scenarios add to the table of stations."""
        share = self.used_share
        columns = {
            "full_probability": np.where(np.isnan(share[0]), np.nan, self.weights @ (share > FULL)),
            "mean_used_share": self.weights @ share,
            "least_used_share": share.min(axis=0),
            "most_used_share": share.max(axis=0),
        }
        if self.purchase is None:
            return columns
        return {"scale": self.purchase.scale, "scale_if_mean": self.purchase.mean_scale} | columns

    def summary(self) -> dict[str, Any]:
        """The certificate of the expected welfare, the spreads, and the standard comparisons."""
        plans, bought, weights = self.outcomes, self.purchase, self.weights
        expected = float(weights @ plans.welfare)
        return {
            "count": len(weights),
            "expected_welfare": expected,
            "upper_bound": bought.upper_bound if bought else float(weights @ plans.upper_bound),
            "gap": bought.gap if bought else float(plans.gap.max()),
            **{
                name: _spread(getattr(plans, name), weights)
                for name in ("demand", "welfare", "unserved")
            },
            "gain_over_mean": bought and expected - float(weights @ bought.if_mean),
            "value_of_information": bought and float(weights @ bought.if_known) - expected,
            "fresh": self._fresh(),
        }

    def _fresh(self) -> dict[str, Any] | None:
        if (fresh := self.fresh) is None:
            return None
        if_mean = self.purchase.fresh_if_mean if self.purchase else None
        return {
            "count": len(fresh.welfare),
            "confidence": CONFIDENCE,
            "welfare": _interval(fresh.welfare),
            "unserved": _interval(fresh.unserved, least=0.0),
            # Both choices meet the same draws, so most of the draws' own variation cancels.
            "gain_over_mean": None if if_mean is None else _interval(fresh.welfare - if_mean),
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


def _interval(sample: Float[np.ndarray, " fresh"], least: float = -np.inf) -> dict[str, float]:
    """The mean of independent draws, with Student's confidence interval."""
    mean, error = float(sample.mean()), sample.std(ddof=1) / np.sqrt(len(sample))
    reach = float(stdtrit(len(sample) - 1, (1 + CONFIDENCE) / 2) * error)
    return {"mean": mean, "low": max(mean - reach, least), "high": mean + reach}
