"""The steps from a config to the assessment of its plan."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jax.sharding import Mesh

from stjax.design.allocate import Allocation
from stjax.io.errors import InputError
from stjax.model.problem import Problem
from stjax.report import words
from stjax.solvers.options import Progress, Settings
from stjax.solvers.run import SolveError
from stjax.solvers.status import Status
from stjax.study.config import Config
from stjax.study.study import PosedStudy, pose_study
from stjax.sweeps.decisions import Answer, Decision
from stjax.sweeps.processes import spans_processes, together, whole

_QUIET = 2.0  # seconds between the reports of work that could report very often
_ADVICE = "The config keys are solver.tolerance and solver.max_steps."


class Runner:
    """Solves for one run, on its devices and with its settings, and says what it is doing."""

    def __init__(self, mesh: Mesh | None, progress: Callable[[str], object] | None) -> None:
        self.mesh, self._progress = mesh, progress
        self.devices: list[Any] | None = None if mesh is None else list(mesh.devices.flat)
        self.is_shared = self.devices is not None and spans_processes(self.devices)
        self.settings = Settings()
        self._watched, self._next_tick = False, 0.0

    def load(self, config: Config) -> PosedStudy:
        self.say("Reading the study")
        with together(self.is_shared):
            study = pose_study(config)
        if study.decision.searches and self.is_shared:  # a clock may end it, so they could disagree
            raise ValueError("A search runs in one process, so its mesh cannot span several.")
        self.settings = study.settings
        if self.mesh is not None and config.solver.method == "auto":
            self.settings.pop("solver", None)
        return study

    def say(self, text: str) -> None:
        self._next_tick = 0.0
        if self._progress:
            self._progress(text)

    def tick(self, text: str) -> None:
        """As `say`, for one of very many reports, most of which are left out."""
        if time.monotonic() >= self._next_tick:
            self.say(text)
            self._next_tick = time.monotonic() + _QUIET

    def solve(self, decision: Decision, problem: Problem, *, watched: bool = True) -> Answer:
        """The `Solve` that a decision's `plan` is given."""
        on_host = "solver" in self.settings
        self.say(
            f"Solving {'by the simplex' if on_host else '(the first run of a size also compiles)'}"
        )
        self._watched = watched and self._progress is not None and not on_host
        options = Settings(
            throw=False, mesh=self.mesh, progress=self._watch if self._watched else None
        )
        answer = whole(jax.block_until_ready(decision.solve(problem, **self.settings | options)))
        if not answer.converged:
            what = "The choice of capacity" if isinstance(answer, Allocation) else "The solve"
            raise not_converged(what, _how_far(answer, decision), answer)
        return answer

    def again(self) -> Settings:
        """The options with which an exact solve in this process reuses the last one's program."""
        options = self.settings | Settings(
            smoothing=None, noise=None, mesh=None if self.is_shared else self.mesh
        )
        return options | Settings(progress=(lambda _: None) if self._watched else None)

    def _watch(self, state: Progress) -> None:
        self.say(
            f"Solving: step {int(state.steps)}, smoothing {float(state.smoothing):.1e}, "
            f"gap {words.gap(float(state.gap))}"
        )


def not_converged(what: str, why: str, answer: Answer | None = None) -> SolveError:
    return SolveError(f"{what} did not converge, so nothing was written. {why}\n{_ADVICE}", answer)


@contextmanager
def precision_of(config: Config) -> Iterator[None]:
    """Compute in the config's precision, and report the model's refusals as faults of input."""
    with jax.enable_x64(config.solver.precision == "float64"):
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise InputError(str(error)) from error


def _how_far(answer: Answer, decision: Decision) -> str:
    gap, found = float(answer.gap), float(decision.objective(answer))
    bounds = f": the best welfare lies between {found:.10g} and {float(answer.upper_bound):.10g}"
    return (
        f"Its gap is {words.gap(gap)} at step {int(answer.steps)}{bounds * math.isfinite(found)}.\n"
        f"{Status(int(answer.status)).message}"
    )
