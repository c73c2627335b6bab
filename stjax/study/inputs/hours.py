"""Opening hours, as they are written on a door or in OpenStreetMap."""

import calendar
import datetime as dt
import re

from stjax.io.errors import InputError
from stjax.io.notes import note
from stjax.io.tables import dates

Week = tuple[tuple[dates.Hours, ...], ...]
"""The hours that begin on each day, from Monday. They may run past midnight."""

_EVERY_DAY = frozenset(range(7))
_ALL_DAY = (dt.timedelta(), dates.DAY)
_LONGEST = 1000  # characters
_NIGHT_OR_AFTERNOON = rf"(?<![\d:])[1-6](:\d\d)?{dates.TO}\d:\d\d$"  # as in 2-5
_SPELLINGS = {
    r"24/7|\b24 ?(?:h|hrs|hours)$|all day": "00:00-24:00",
    r"\b(?:daily|every ?day)\b": "mo-su",
    r"(?<=[a-z]\.):|(?<=[a-z]):|\b(?:open|uhr)\b": " ",
    r"\bnoon\b": "12:00",
    r"\bmidnight\b": "00:00",
    r"(?<![\d.])(?:(\d\d?)\.|(\d\d))(\d\d)(?![\d.])": r"\1\2:\3",  # 9.00 and 0900
    rf"(\d{dates.TO}\d\d?)$": r"\1:00",  # 9-17
    r"\s+": " ",
}


def read_week(text: str, place: str) -> Week:
    """The hours in a text such as `Mo-Fr 09:00-12:00, 13:00-17:00; Sa 09:00-12:00`.

    A rule replaces the earlier ones on its days, unless it names the same days as the last.
    """
    week: list[list[dates.Hours]] = [[] for _ in _EVERY_DAY]
    named, last = set(), frozenset()
    for days, hours in _rules(text, place):
        if replaced := sorted(named & days if days != last else ()):
            day = calendar.day_name[replaced[0]]
            note(f"{place}: {text[:80]!r} names {day} twice. The later hours replace the earlier.")
        if any(stop > dates.DAY for _, stop in hours):
            note(f"{place}: {text[:80]!r} is read as open through midnight, into the next day.")
        for day in days:
            week[day] = hours + week[day] if hours and days == last else hours
        named, last = named | days, days
    return tuple(map(tuple, week))


def _rules(text: str, place: str) -> list[tuple[frozenset[int], list[dates.Hours]]]:
    """The days and the hours of each rule. A rule that closes its days has no hours."""
    rules = []
    for part in filter(str.strip, re.split(r"[;|\n]", text.casefold())):
        days: set[int] = set()
        for piece in filter(str.strip, re.split(r",|&|\band\b", part)):
            if len(text) > _LONGEST or (found := _days_and_hours(piece)) is None:
                raise _unreadable(piece, place)
            days.update(found[0])
            if found[1] is not None:
                # Hours without days go on from those before them, as in "Sa 9-12, 14-16".
                goes_on = rules and not days and not part.startswith(piece)
                rules.append((rules[-1][0] if goes_on else frozenset(days or _EVERY_DAY), found[1]))
                days = set()
        if days:
            rules.append((frozenset(days), [_ALL_DAY]))
    if not rules:
        raise _unreadable(text, place)
    return rules


def _days_and_hours(piece: str) -> tuple[list[int], list[dates.Hours] | None] | None:
    """What stands between two commas: days, hours or both. None if it is anything else."""
    for written, meant in _SPELLINGS.items():
        piece = re.sub(written, meant, piece.strip())
    days, closed = re.subn(r" ?\b(?:off|closed)$", "", piece.strip())
    days, hours = (days, None) if closed else dates.split_hours(days)
    if (days and not dates.weekdays(days)) or re.search(_NIGHT_OR_AFTERNOON, piece):
        return None
    if hours and hours[1] - hours[0] == dates.DAY and hours[0]:  # 09:00-09:00 is likelier a slip
        return None
    return dates.weekdays(days), [] if closed else hours and [hours]


def _unreadable(text: str, place: str) -> InputError:
    return InputError(
        f"{place}: {text.strip()[:60]!r} cannot be read as opening hours. Write '09:00-17:00', "
        "'Mo-Fr 09:00-12:00, 13:00-17:00; Sa 09:00-12:00', '24/7' or 'closed'. Dates and holidays "
        "go in capacity.closed."
    )
