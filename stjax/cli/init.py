"""`stjax init`: a study to start from."""

import shlex
from pathlib import Path

from stjax.cli.terminal import console, printable
from stjax.io.study.starter import write_starter


def init(folder: Path, /) -> None:
    """Write a commented config and small synthetic tables that run as they are.

    Parameters
    ----------
    folder
        Where to write them. No existing file is replaced.
    """
    written = write_starter(folder)
    config = shlex.quote(str(written[0]))
    lines = [
        f"Wrote {', '.join(path.name for path in written)} in {folder}. The tables are synthetic.",
        "Next:",
        f"  stjax check {config}",
        f"  stjax run {config} --out {shlex.quote(str(folder / 'results'))}",
    ]
    console().print(printable("\n".join(lines)))
