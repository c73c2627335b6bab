"""Run the policies at the plan's capacity, and list the places to offer."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np

from stjax.io.errors import InputError
from stjax.model.problem import Problem
from stjax.online.policies import posted_by
from stjax.online.quotes import whole_places
from stjax.online.rounds import Rounds
from stjax.online.simulate import expected, simulate
from stjax.report.scene import Picture
from stjax.runtime.memory import Workload, check_size, memory_available
from stjax.solvers.options import Settings
from stjax.solvers.run import SolveError
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.online import OnlineSection, scores
from stjax.study.features.online.arrivals import Draws, Replay
from stjax.study.features.online.offers import OFFERS, list_offers
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.solved import SolvedStudy
from stjax.study.running import not_converged
from stjax.study.study import PosedStudy
from stjax.sweeps.table import Row, columns_by

_NAMES = {
    "first_come": "First come, first served",
    "prices": "The forecast's prices",
    "resolve": "New prices in each round",
    "hindsight": "Hindsight",
}
_BYTES_OF_A_REQUEST = 200  # at the peak of a draw and its trial


class OnlineFeature(Feature):
    labels: ClassVar = {"online": _NAMES}
    files = (
        OFFERS,
        *scores.FILES,
        ResultFile(
            "summary.json",
            entries={
                "online.rounds, online.draws": "Their numbers. A table of requests is one draw.",
                "online.policies": "The rows of `online.csv`, by policy.",
            },
        ),
    )

    def __init__(self, section: OnlineSection, inputs: StudyInputs) -> None:
        self.spec = section
        self.arrivals = (Replay if section.has_table else Draws).of(section, inputs)

    def pose(self, study: PosedStudy) -> PosedStudy:
        size, room = self.arrivals.size(np.asarray(study.problem.demand)), memory_available(None)
        if self.spec.policies and size * _BYTES_OF_A_REQUEST > room:
            raise InputError(
                f"[online]: {size:,} requests need about {size * _BYTES_OF_A_REQUEST / 2**30:,.1f} "
                f"GiB, but there are {room / 2**30:,.1f} GiB. Scale demand and capacity down, or "
                "set online.policies = [] to list only the offers."
            )
        if self.arrivals.window is not None:
            work = Workload.of(study.problem)
            shape = work.shape._replace(types=work.shape.types * self.spec.rounds)
            try:
                check_size(work._replace(shape=shape))
            except ValueError as error:
                raise InputError(
                    f"[online]: each round has types of its own, so lower online.rounds. {error}"
                ) from None
        return study

    def review(self, study: PosedStudy, review: Review) -> None:
        arrivals, forecast = self.arrivals, np.asarray(study.problem.demand)
        if isinstance(arrivals, Replay):
            what = f"{arrivals.size(forecast):,} to replay"
        else:
            what = f"{arrivals.runs:,} draws of about {forecast.sum():,.0f}"
        when = "before the first period" if arrivals.window is None else "while the campaign runs"
        review.facts["Requests"] = f"{what}, in {self.spec.rounds:,} rounds {when}"

    def measure(self, study: PosedStudy, solution: Solution) -> Row:
        trials = self._trials(study, _bookable(solution.problem), study.settings, lambda _: None)
        means = {
            name: [np.mean([getattr(trial, name) for trial in own]) for own in trials.values()]
            for name in ("loss", "welfare")
        }
        return columns_by("online", list(trials), means)

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        problem, settings = _bookable(plan.solution.problem), plan.runner.again()
        window, spec = self.arrivals.window, self.spec
        # Offers are for a request that comes now, at the very start of the first round.
        rounds = Rounds.of(problem, spec.rounds, None, window and window.opening)
        try:
            posted = posted_by(solve(expected(problem, rounds), **settings))
            trials = self._trials(plan.study, problem, settings, plan.runner.tick)
        except SolveError as error:
            raise not_converged("A solve for [online]", str(error), error.solution) from None
        found.tables["offers"] = list_offers(plan, problem, rounds, posted, spec.offers)
        found.summary["online"] = {"rounds": spec.rounds, "draws": 0, "policies": {}}
        found.variables |= {"online_names": _NAMES, "during_campaign": window is not None}
        if trials:
            self._compare(plan, found, trials)

    def _trials(
        self, study: PosedStudy, problem: Problem, settings: Settings, say: Callable[[str], object]
    ) -> scores.Trials:
        arrivals, trials = self.arrivals, {policy: [] for policy in self.spec.policies}
        options = settings | Settings(smoothing=None)
        first = arrivals.window and arrivals.window.closing
        lists = arrivals.lists(study, np.asarray(problem.demand)) if trials else ()
        for k, requests in enumerate(lists):
            for policy in self.spec.policies:
                say(f"Booking requests as they arrive: {policy}, list {k + 1} of {arrivals.runs}")
                trial = simulate(
                    problem,
                    requests,
                    policy=policy,
                    rounds=self.spec.rounds,
                    first_period=first,
                    **options,
                )
                if isinstance(arrivals, Draws):  # only its totals are kept
                    large = dict.fromkeys(("station", "period", "schedule", "prices"))
                    trial = dataclasses.replace(trial, **large)
                trials[policy].append(jax.device_get(trial))
        return trials

    def _compare(self, plan: SolvedStudy, found: Assessment, trials: scores.Trials) -> None:
        found.tables |= scores.score(plan, trials)
        if isinstance(self.arrivals, Replay):
            found.tables["online_requests"] = scores.answers(plan, self.arrivals, trials)
        overall, by_type = found.tables["online"], found.tables["online_types"]
        rows = overall.set_index("policy").to_dict("index")
        found.summary["online"] |= {"draws": self.arrivals.runs, "policies": rows}
        losses = (f"{max(rows[name]['loss'], 0):.2%} by {name}" for name in trials)
        found.lines.append(("Online", f"welfare lost against hindsight: {', '.join(losses)}"))
        data = {
            "names": [_NAMES[policy] for policy in overall["policy"]],
            "loss": overall[["loss", "loss_low", "loss_high"]].to_numpy(),
            "wait": by_type["wait"].to_numpy().reshape(len(overall), -1),
            "refused": by_type["refused_share"].to_numpy().reshape(len(overall), -1),
            "unit": plan.study.config.time.unit,
        }
        title = "What each policy of booking loses, and who waits or is refused"
        found.pictures.append(Picture("online", title, "online.png", self.figure, data))


@jax.jit
def _bookable(problem: Problem) -> Problem:
    """Hindsight gets only whole places too, so that no policy is blamed for the fractions."""
    return problem.replace(capacity=whole_places(problem, problem.capacity))


FEATURE = OnlineFeature
