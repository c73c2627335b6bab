"""What the commands print. Text from user files is never read as markup or control codes."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console


def escape_unencodable() -> None:
    """Make the standard streams escape a character that their encoding lacks, rather than raise."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def console(*, stderr: bool = False) -> Console:
    """A console on the current stream that prints text as it is."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: object) -> str:
    """`text` without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))


@contextmanager
def display(*, visible: bool) -> Iterator[Callable[[str], None]]:
    """Show progress on standard error: a live line on a terminal, and plain lines in a log."""
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    screen = console(stderr=True)
    live = screen.is_interactive
    spinner = SpinnerColumn("line" if screen.options.ascii_only else "dots")
    columns = spinner, TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=screen, transient=True, disable=not (visible and live)) as bar:
        task = bar.add_task("")

        def say(text: str) -> None:
            bar.update(task, description=printable(text))
            if visible and not live:
                screen.print(printable(text))

        yield say
