"""Redraw the paper's figures and table: `python -m experiments.paper --out DIR`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from matplotlib.figure import Figure

import stjax
from experiments.paper import hotelling, illustration, pricing, toronto
from stjax.io import InputError
from stjax.plot.style import house_style


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder to write to")
    parser.add_argument("--quick", action="store_true", help="write small drafts and no PDF")
    options = parser.parse_args(arguments)
    try:
        redraw(options.out, quick=options.quick)
    except InputError as error:
        print(f"The Toronto figures and table are missing. {error}", file=sys.stderr)
        return 1
    except OSError as error:
        print(f"Could not write to {options.out}: {error}", file=sys.stderr)
        return 1
    return 0


def redraw(folder: Path, *, quick: bool) -> None:
    """Write everything. Toronto comes last, since only it needs data."""
    folder.mkdir(parents=True, exist_ok=True)

    def save(name: str, figure: Figure) -> None:
        for suffix in (".png",) if quick else (".png", ".pdf"):
            figure.savefig(folder / f"{name}{suffix}", dpi=60 if quick else 200)
            print(f"Wrote {folder / name}{suffix}")

    with house_style():
        save("pricing", pricing.draw())
        save("hotelling", hotelling.draw(quick=quick))
        save("illustration", illustration.draw(quick=quick))
        study = toronto.load()
        solution = stjax.solve(study.problem)
        save("toronto_maps", toronto.draw_maps(study, solution))
        save("toronto_schedules", toronto.draw_schedules(study, solution))
    table = toronto.table(study, solution)
    table.to_csv(folder / "toronto.csv", index=False)
    print(f"Wrote {folder / 'toronto.csv'}\n\n{toronto.side_by_side(table)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
