"""The commands and their help. Each imports its work only when it runs, so help comes at once."""

from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from stjax.cli.options import Flags, Overrides


def _version() -> str:
    from importlib.metadata import version

    return version("stjax")


app = App(
    name="stjax",
    help="Match demand to stations and times under capacity limits.",
    help_format="plaintext",
    version=_version,
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)


@app.command(sort_key=0)
def init(
    folder: Path | None = None,
    /,
    *,
    sources: Annotated[
        list[Path] | None, Parameter(name="--from", consume_multiple=True, negative=())
    ] = None,
) -> None:
    """Write a commented config, for your own files or with small synthetic tables.

    Args:
        folder: Where to write. No existing file is replaced. With --from, the default is this
            folder.
        sources: Your files, as DEMAND STATIONS or DEMAND STATIONS TRAVEL. The config marks what
            it guessed.
    """
    from stjax.cli.init import init_study

    init_study(folder, sources)


@app.command(sort_key=1)
def check(config: Path, /, *, overrides: Overrides = None) -> None:
    """Read a config and its files without solving, and show what they say or all faults.

    Args:
        config: The study's TOML file.
    """
    from stjax.cli.commands import check

    check(config, overrides or ())


@app.command(sort_key=2)
def run(config: Path, /, *, options: Flags) -> int:
    """Solve a study and write its plan, tables, figures and report.

    The folder appears only once it is complete.

    Args:
        config: The study's TOML file.
    """
    from stjax.report.worker import figure_worker

    # Started first, the worker loads matplotlib while this process loads JAX.
    with figure_worker():
        from stjax.cli.commands import run

        return run(config, options)


@app.command(sort_key=3)
def sweep(config: Path, /, *, options: Flags) -> int:
    """Solve a study at each point of its sweep, and write its table, figures and page.

    If the folder holds a sweep of the same study and keys, only the new points are solved.

    Args:
        config: The study's TOML file, with a sweep.values section.
    """
    from stjax.cli.commands import sweep

    return sweep(config, options)


@app.command(sort_key=4)
def compare(
    base: Path,
    /,
    *others: Path,
    out: Path,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
) -> None:
    """Compare results of `stjax run`, and write a page and tables of what changes.

    Args:
        base: The result folder that the others are compared with.
        others: One or more other result folders.
        out: The folder to write. It appears only once it is complete.
        overwrite: Discard an earlier comparison in that folder.
    """
    from stjax.cli.terminal import console, printable
    from stjax.study.compare.page import compare_results

    console().print(printable(compare_results([base, *others], out, overwrite=overwrite)))
