"""What a run is doing, on standard error: a live line on a terminal, plain lines in a log."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from stjax.cli.terminal import console
from stjax.report import words


class Display:
    """Shows the current phase and, during a solve, the gap."""

    def __init__(self, progress: Progress, *, log: bool) -> None:
        self._progress, self._log = progress, log
        self._task = progress.add_task("")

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


@contextmanager
def display(*, visible: bool) -> Iterator[Display]:
    """A display that clears itself at the end of the block."""
    screen = console(stderr=True)
    live = screen.is_interactive
    spinner = SpinnerColumn("line" if screen.options.ascii_only else "dots")
    columns = spinner, TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=screen, transient=True, disable=not (visible and live)) as bar:
        yield Display(bar, log=visible and not live)
