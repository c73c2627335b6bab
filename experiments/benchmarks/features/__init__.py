"""Benchmarks of single features, one in each module of this folder.

A module has a `TITLE`, and a function `measure(quick)` that returns the rows of one table, as
dicts whose keys are its headings. It is run with 64-bit floats and no compilation cache.
"""

import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

from experiments.benchmarks.jobs import ROOT, environment_for

NAMES = tuple(module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_")


def run(name: str, quick: bool, device: str, out: Path) -> bool:
    """Print a module's table and write it to `out`, from a new process. Whether that worked."""
    path = out.resolve() / f"{name}.md"
    path.unlink(missing_ok=True)
    script = f"from {__name__} import write; write({name!r}, {quick}, {str(path)!r})"
    command = [sys.executable, "-P", "-c", script]
    return subprocess.run(command, env=environment_for(ROOT, device), check=False).returncode == 0


def write(name: str, quick: bool, path: str) -> None:
    """Take a module's measurements in this process."""
    module = importlib.import_module(f"{__name__}.{name}")
    rows = module.measure(quick)
    # Imported last, so that Matplotlib does not count in the memory that was measured.
    from experiments.benchmarks.report import records_table

    text = f"## {module.TITLE}\n\n{records_table(rows)}\n"
    Path(path).write_text(text, encoding="utf-8")
    print(text)
