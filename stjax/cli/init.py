"""`stjax init`: a study to start from."""

import shlex
from pathlib import Path

from stjax.cli.terminal import console, printable
from stjax.io.errors import InputError
from stjax.study.inputs.starter import starter_files, write_new_files


def init_study(folder: Path | None, sources: list[Path] | None) -> None:
    """Write a config in `folder`: for the files `sources`, or else for the starter study."""
    if sources is None:
        if folder is None:
            raise InputError("Name a folder for the starter study, or your own files with --from.")
        files, remark = starter_files(), "The tables are synthetic."
    else:
        from stjax.study.inputs.draft import draft_config

        if len(sources) not in (2, 3):
            raise InputError("--from takes two or three files: DEMAND STATIONS [TRAVEL].")
        folder = folder or Path()
        draft = draft_config(folder, *sources)
        files = {"config.toml": draft.text}
        remark = "Review the keys marked GUESSED or DECIDE:\n  " + "\n  ".join(draft.guesses)
    write_new_files(folder, files)
    config = shlex.quote(str(folder / "config.toml"))
    lines = [
        f"Wrote {', '.join(files)} in {folder.absolute()}. {remark}",
        "Next:",
        f"  stjax check {config}",
        f"  stjax run {config} --out {shlex.quote(str(folder / 'results'))}",
    ]
    console().print(printable("\n".join(lines)))
