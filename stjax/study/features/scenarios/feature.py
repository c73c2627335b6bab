"""Pose the scenarios, plan each of them, and describe how the capacity fares."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from stjax.design.scenarios import Scenarios
from stjax.io.errors import InputError, listing
from stjax.model.problem import Problem
from stjax.report import words
from stjax.report.scene import Picture
from stjax.runtime.memory import Workload, check_size
from stjax.study.feature import Assessment, Feature, Review
from stjax.study.features.scenarios import ScenariosSection
from stjax.study.features.scenarios.factors import Factors, read_factor_table, read_factors
from stjax.study.features.scenarios.plans import Plans, solve_each
from stjax.study.features.scenarios.risk import FILES, FULL, Alternatives, Risk
from stjax.study.features.scenarios.turnout import Turnout
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.page import LEADING, MOST_STATIONS
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import PosedStudy
from stjax.sweeps.decisions import Decision, OverScenarios, Purchase

_LEAST_FRESH = 30  # draws by default, since with fewer the interval leans on a normal distribution
_MOST_SCENARIOS = 20  # in the report


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """The named scenarios of a study and, if they were drawn, the source of further draws."""

    names: tuple[str, ...]
    scenarios: Scenarios
    turnout: Turnout | None

    @property
    def fresh_draws(self) -> int:
        """How many further draws a choice is to be scored on."""
        if self.turnout is None:
            return 0
        given = self.turnout.spec.fresh_draws
        return max(len(self.names), _LEAST_FRESH) if given is None else given


class ScenariosFeature(Feature):
    files = FILES

    def __init__(self, section: ScenariosSection, inputs: StudyInputs) -> None:
        types = inputs.type_index()
        if section.has_table:
            table = read_factor_table(section, inputs.reader, types)
            self.source: Factors | Turnout = read_factors(table, inputs.area_index(), types)
            self.names = self.source.names
        else:
            self.source = Turnout.of(section, types, inputs.geography())
            self.names = tuple(str(k + 1) for k in range(section.draws or 0))

    def pose(self, study: PosedStudy) -> PosedStudy:
        source, count = self.source, len(self.names)
        purchase = study.decision if isinstance(study.decision, Purchase) else None
        try:
            check_size(Workload.of(study.problem)._replace(scenarios=count, budget=bool(purchase)))
        except ValueError as error:
            raise InputError(f"[scenarios]: {error}") from None
        if isinstance(source, Factors):
            factors = source.dense(len(study.area_ids), len(study.type_ids))
            weights, turnout = source.weights, None
        else:
            factors, weights, turnout = np.array([*map(source.draw, range(count))]), None, source
        scenarios = Scenarios(_demand(study, factors), weights=weights)
        return study.replace(
            uncertainty=Uncertainty(self.names, scenarios, turnout),
            decision=OverScenarios(scenarios, purchase),
            allocation=study.allocation and study.allocation | {"scenarios": scenarios},
        )

    def review(self, study: PosedStudy, review: Review) -> None:
        assert study.uncertainty is not None
        scenarios, names = study.uncertainty.scenarios, self.names
        sums = np.asarray(scenarios.demand).sum(axis=(1, 2), dtype=float)
        review.facts["Scenarios"] = (
            f"{len(names):,} {'drawn' if study.uncertainty.turnout else f'({listing(names, 6)})'}, "
            f"with a demand from {words.full(sums.min())} to {words.full(sums.max())} and a mean "
            f"of {words.full(np.asarray(scenarios.weights) @ sums)}"
        )

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        risk = _score(plan)
        found.tables |= risk.tables(self.names)
        found.add_columns("stations", **risk.by_station())
        found.summary["scenarios"] = summary = risk.summary()
        resolution = words.resolution(found.summary, summary["gap"])
        found.filters["resolved"] = resolved = partial(words.resolved, resolution=resolution)
        found.lines[:0] = _lines(summary, found.summary["demand"], resolved)

        stations = plan.numbered(found.tables["stations"])
        if len(stations) > MOST_STATIONS:
            stations = stations.nlargest(LEADING, ["full_probability", "mean_used_share", "served"])
        found.variables |= {"fullest": stations, "full": FULL, "resolution": resolution}
        found.variables["most_scenarios"] = _MOST_SCENARIOS
        samples = {"Scenarios": np.array([risk.weights, risk.plans.welfare, risk.plans.unserved])}
        if (fresh := risk.fresh) is not None:
            weights = np.full(len(fresh.welfare), 1 / len(fresh.welfare))
            samples["Fresh draws"] = np.array([weights, fresh.welfare, fresh.unserved])
        title, data = "The spread of outcomes", {"samples": samples}
        found.pictures.append(Picture("scenarios", title, "scenarios.png", self.figure, data))


def _demand(
    study: PosedStudy, factors: Float[np.ndarray, "*scenarios areas types"]
) -> Float[np.ndarray, "*scenarios points types"]:
    """The factors multiply all demand. What was settled before is then taken off it."""
    whole, left = np.asarray(study.whole.demand), np.asarray(study.problem.demand)
    demand = factors[..., study.area_of_point, :] * whole - (whole - left)
    return demand.clip(min=0).astype(left.dtype)


def _score(plan: SolvedStudy) -> Risk:
    """Plan each scenario and fresh draw at the plan's capacity, and at any other of interest."""
    study, runner, chosen = plan.study, plan.runner, plan.solution.problem
    uncertainty = study.uncertainty
    assert uncertainty is not None
    scenarios, turnout, plain = uncertainty.scenarios, uncertainty.turnout, Decision()
    weights, demands = np.asarray(scenarios.weights, float), np.asarray(scenarios.demand)

    def listed(problem: Problem, doing: str = "Planning", decision: Decision = plain) -> Plans:
        tasks = [f"{doing} scenario {name!r}" for name in uncertainty.names]
        kept = study.keeping(decision)
        return solve_each(runner, kept, problem, demands.__getitem__, tasks).completed(plan)

    def fresh(problem: Problem, doing: str = "Planning") -> Plans | None:
        if turnout is None or uncertainty.fresh_draws == 0:
            return None
        draw = turnout.draw
        tasks = [f"{doing} fresh draw {k + 1}" for k in range(uncertainty.fresh_draws)]
        return solve_each(
            runner,
            study.keeping(plain),
            problem,
            lambda k: _demand(study, draw(k, fresh=True)),
            tasks,
        ).completed(plan)

    if plan.allocation is None:
        return Risk(plan, weights, listed(chosen), fresh(chosen), None)
    joint = plan.decision.find(OverScenarios)
    assert joint is not None and joint.purchase is not None
    purchase, mean = joint.purchase, scenarios.mean(study.problem).demand
    buying = ["Buying for mean demand"]
    best = solve_each(runner, study.keeping(purchase), study.problem, lambda _: mean, buying)
    for_mean = purchase.bought(study.problem, best.scale[0])
    testing = "Testing the capacity for mean demand on"
    others = Alternatives(
        mean_scale=best.scale[0],
        if_known=listed(study.problem, "Buying with foresight for", purchase),
        if_mean=listed(for_mean, testing),
        fresh_if_mean=fresh(for_mean, testing),
    )
    return Risk(plan, weights, Plans.of(plan.allocation).completed(plan), fresh(chosen), others)


def _lines(
    risk: dict[str, Any], demand: float, resolved: Callable[[float], str]
) -> list[tuple[str, str]]:
    welfare, unserved, fresh = risk["welfare"], risk["unserved"], risk["fresh"]
    amount = partial(words.amount, scale=demand)
    rows = {
        "Welfare": f"mean {words.number(welfare['mean'])}, gap {words.gap(risk['gap'])}; from "
        f"{words.number(welfare['least'])} to {words.number(welfare['most'])}",
        "Unserved": f"mean {amount(unserved['mean'])}, at most {amount(unserved['most'])}",
    }
    if risk["gain_over_mean"] is not None:
        rows["Gain"] = (
            f"{resolved(risk['gain_over_mean'])} over planning for mean demand; perfect "
            f"information would add {resolved(risk['value_of_information'])}"
        )
    if fresh:
        gain = fresh["gain_over_mean"]
        what, interval = ("gain", gain) if gain else ("mean welfare", fresh["welfare"])
        mean, low, high = (resolved(interval[key]) for key in ("mean", "low", "high"))
        rows["Fresh"] = (
            f"{what} {mean} on {fresh['count']:,} further draws "
            f"({fresh['confidence']:.0%} interval {low} to {high})"
        )
    return [
        ("", f"Over {risk['count']:,} scenario{'s' * (risk['count'] != 1)}:"),
        *rows.items(),
        ("", "For the demand as it was read, at that capacity:"),
    ]


FEATURE = ScenariosFeature
