"""Write each topic's figure and table, and the page that shows them all."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd

from stjax.io.spreadsheets import write_csv
from stjax.plot.style import house_style
from stjax.report.pages import embedded, templates
from stjax.report.sweeps import PAGE, Publish
from stjax.report.sweeps.figures import topic_figure
from stjax.report.sweeps.tables import latex, printed
from stjax.report.sweeps.topics import Caption, topics_of
from stjax.sweeps.means import CONFIDENCE, means_of
from stjax.sweeps.points import text_of
from stjax.sweeps.table import ANSWERED, CONVERGED, Columns

_MOST_FAILURES = 50


def write_page(
    table: Columns,
    caption: Caption,
    publish: Publish,
    description: str,
    notes: Sequence[str],
    credits: Sequence[str],
) -> None:
    """Publish `NAME.png`, `NAME.pdf` and `NAME.tex` for each topic, any means, and the page."""
    if caption.over is not None:
        means = pd.DataFrame(means_of(table, caption.keys, caption.over))
        publish("means.csv", partial(write_csv, means))
    remarks, sections = figure_notes(table, caption), []
    for topic in topics_of(table, caption):
        # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
        with house_style(), mpl.rc_context({"pdf.fonttype": 42}):
            figure = topic_figure(topic, caption, remarks)
            figure.get_layout_engine().execute(figure)  # pyright: ignore[reportOptionalMemberAccess]
            figure.set_layout_engine(None)  # or each format would lay it out again
            picture = publish(f"{topic.name}.png", figure.savefig)
            publish(f"{topic.name}.pdf", partial(figure.savefig, metadata={"CreationDate": None}))
        cells, about = printed(topic), "; ".join([f"{caption.title}: {topic.title}", *remarks])
        publish(f"{topic.name}.tex", partial(_write, latex(cells, about)))
        sections.append({"topic": topic, "image": picture, "cells": cells})

    failed = np.flatnonzero(~np.isin(table["status"], ANSWERED))
    failures = [
        [text_of(table[key].item(row)) for key in (*caption.keys, "status", "message")]
        for row in failed[:_MOST_FAILURES]
    ]
    environment = templates()
    environment.filters["embedded"] = embedded
    text = environment.get_template("report/sweeps/page.html").render(
        caption=caption,
        description=description,
        notes=notes,
        credits=credits,
        sections=sections,
        points=len(table["point"]),
        converged=int((table["status"] == CONVERGED).sum()),
        largest_gap=max(table["gap"][np.isin(table["status"], ANSWERED)], default=None),
        counts={key: len(set(table[key].tolist())) for key in caption.keys},
        confidence=f"{CONFIDENCE:.0%}",
        failed=len(failed),
        failures=failures,
    )
    publish(PAGE, partial(_write, text))


def figure_notes(table: Columns, caption: Caption) -> list[str]:
    """What a reader must know to trust a figure or a table that stands alone."""
    notes, status = ["synthetic data"] * caption.synthetic, table["status"]
    failed = ~np.isin(status, ANSWERED)
    if caption.over is not None:
        count = len(set(table[caption.over].tolist()))
        notes.append(
            f"means over {count} values of {caption.over}, with {CONFIDENCE:.0%} intervals"
        )
    if short := (~failed & (status != CONVERGED)).sum():
        notes.append(f"{short} of {len(status)} searches stopped short of their tolerance")
    if failed.any():
        fate = "marked ×" if caption.over is None else "and are left out"
        notes.append(f"{failed.sum()} of {len(status)} points failed, {fate}")
    return notes


def _write(text: str, path: Path) -> None:
    path.write_text(text, "utf-8")
