"""The part of `stjax run` that chooses the stations."""

from collections.abc import Mapping
from typing import Any

from stjax.cli.progress import Display
from stjax.design.locate import Siting, locate
from stjax.report import words
from stjax.study.results.choice import Choice
from stjax.study.study import Study

# Up to this many candidates have at most 225 swaps, so each one's best is worth finding exactly.
_FEW_CANDIDATES = 30


def choose_stations(study: Study, shown: Display) -> Choice:
    """Search and then try the swaps. Ctrl-C cuts either short, and keeps the choice."""
    assert study.siting is not None
    shown.phase("Choosing stations (the first run of a size also compiles)")
    siting = locate(study.problem, **study.siting, progress=shown.searching)
    if siting.status != Siting.Status.INTERRUPTED:
        try:
            shown.phase("Trying each candidate's best swap (Ctrl-C skips this)")
            tries = None if len(siting.open) <= _FEW_CANDIDATES else 3
            swaps = siting.swaps(tries=tries, time_limit=study.siting["time_limit"])
            return Choice(siting, swaps)
        except KeyboardInterrupt:
            pass
    shown.phase("Interrupted. Writing the best choice so far (Ctrl-C again discards it)")
    return Choice(siting, None)


def describe_choice(summary: Mapping[str, Any]) -> dict[str, str]:
    """The rows that a choice of stations adds to the summary on the terminal."""
    if (siting := summary.get("siting")) is None:
        return {}
    ids, cost = siting["open"], siting["opening_cost"]
    named = ", ".join(ids[:12]) + (f" and {len(ids) - 12:,} more" if len(ids) > 12 else "")
    return {
        "Open": f"{len(ids):,} of {summary['shape']['stations']:,} stations"
        + (f", at an opening cost of {words.number(cost)}" if cost else "")
        + (f": {named}" if ids else ""),
        "Choice": f"net welfare {words.number(siting['net_welfare'])}, gap "
        f"{words.gap(siting['gap'])}. {siting['message']}",
    }
