"""What a run is doing, on standard error: a live line on a terminal, plain lines in a log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from stjax.cli.terminal import console
from stjax.report import words

_LOG_INTERVAL = 2.0  # seconds between the lines of a log about work that reports very often


class Display:
    """Shows the current phase and, during a solve, the gap."""

    def __init__(self, progress: Progress, *, log: bool) -> None:
        self._progress, self._log = progress, log
        self._task = progress.add_task("")
        self._next_line = 0.0

    def phase(self, text: str) -> None:
        """Say what is being done now."""
        self._progress.update(self._task, description=text)
        if self._log:
            self._progress.console.print(text)

    def solving(self, state: Any) -> None:
        """The `progress` callback of `stjax.solve`."""
        self.phase(
            f"Solving: step {int(state.steps)}, smoothing {float(state.smoothing):.1e}, "
            f"gap {words.gap(float(state.gap))}"
        )

    def searching(self, state: Any) -> None:
        """The `progress` callback of `stjax.locate`."""
        self.tick(
            f"Choosing stations: {state.open.sum()} open, gap {words.gap(state.gap)}, "
            f"nodes {state.nodes:,}, solves {state.solves:,} (Ctrl-C keeps this choice)"
        )

    def tick(self, text: str) -> None:
        """As `phase`, for one of very many updates, most of which a log leaves out."""
        if not self._log or time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LOG_INTERVAL
            self.phase(text)


@contextmanager
def display(*, visible: bool) -> Iterator[Display]:
    """A display that clears itself at the end of the block."""
    screen = console(stderr=True)
    live = screen.is_interactive
    spinner = SpinnerColumn("line" if screen.options.ascii_only else "dots")
    columns = spinner, TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=screen, transient=True, disable=not (visible and live)) as bar:
        yield Display(bar, log=visible and not live)
