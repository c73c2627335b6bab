"""Run the scripts in `examples/`, and turn each into a page, pictures and a notebook.

The scripts are in Jupytext's percent format. What they produce is kept in `out/gallery`, so that
`make docs` does not repeat what `make test` has just run.
"""

import contextlib
import hashlib
import io
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import jupytext
import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
SCRIPTS = [path for path in sorted(EXAMPLES.glob("*.py")) if "# %%" in path.read_text("utf-8")]
_OUT = ROOT / "out" / "gallery"


def run(script: Path) -> list[Path]:
    """Run a script, cell by cell, and return the files of its page. A failed assertion raises."""
    folder = _OUT / script.stem
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    notebook = jupytext.read(script, fmt="py:percent")
    with (
        mock.patch.object(sys, "path", [str(EXAMPLES), *sys.path]),
        mock.patch.object(plt, "show"),
    ):
        plt.switch_backend("agg")
        plt.close("all")
        blocks = list(_blocks(notebook.cells, script, folder))
    blocks.append(
        f"Download this example as a [script]({script.name}) or a [notebook]({script.stem}.ipynb)."
    )
    (folder / f"{script.stem}.md").write_text("\n\n".join(blocks), "utf-8")
    jupytext.write(notebook, folder / f"{script.stem}.ipynb")
    (folder / _fingerprint(script)).touch()
    return sorted(folder.glob(f"{script.stem}*"))


def files(script: Path) -> list[Path]:
    """The files of a script's page. It is run only if it or the library has changed."""
    folder = _OUT / script.stem
    if (folder / _fingerprint(script)).exists():
        return sorted(folder.glob(f"{script.stem}*"))
    return run(script)


def _blocks(cells: list, script: Path, folder: Path) -> Iterator[str]:
    """The Markdown of each cell, followed by what it printed and drew."""
    names, pictures = {"__name__": "__main__"}, 0
    for number, cell in enumerate(cells, start=1):
        if cell.cell_type == "markdown":
            yield cell.source
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell.source, f"{script.name}, cell {number}", "exec"), names)
        yield f"```python\n{cell.source}\n```"
        if printed.getvalue():
            yield f'```text title="Output"\n{printed.getvalue()}```'
        for figure in map(plt.figure, plt.get_fignums()):
            pictures += 1
            name = f"{script.stem}-{pictures}.png"
            figure.savefig(folder / name, dpi=120, bbox_inches="tight")
            plt.close(figure)
            yield f"![The figure that the code above draws]({name})"


def _fingerprint(script: Path) -> str:
    sources = [script, EXAMPLES / "town.py", Path(__file__), *sorted(ROOT.glob("stjax/**/*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
