"""Dates, times and ranges of them, as people and spreadsheets spell them."""

import contextlib
import datetime as dt
import re
import warnings
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")
DAY = dt.timedelta(days=1)
TO = r" ?(?:\.{2,3}|…|--?|[–—]|\b(?:to|until|till?|through|thru|bis)\b|/(?=\d{4}-)) ?"
"""What stands between the two ends of a range."""

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NUMERIC = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})(?![\d:])(.*)")
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
_EXCEL_SERIALS = (20_000, 80_000)  # the years 1954 to 2119
_LONGEST = 100  # characters
_CLOCK = r"\d\d?(?::\d\d(?::\d\d)?|h(?:\d\d)?\b|(?= ?[ap]\.?m\b))(?: ?[ap]\.?m\b\.?)?"
_TIME = re.compile(
    rf"(?i)(?:(?:(?<=\d)T|(?<!\d)){_CLOCK}"
    rf"|(?<=\d)T\d{{2,6}}|(?<=\d{{4}}-\d\d-\d\d) (?:[01]\d)?\d\d$)"
    r"(?:[.,]\d+)? ?(?P<zone>(?-i:Z|[A-Z]{2,3}[TC])?(?: ?[+-]\d\d?(?::?\d\d)?(?![\d./-]))?)"
)
_HOURS = re.compile(rf"(?i)(|.*?[ ,])(?:from )?({_CLOCK}|\d\d?){TO}({_CLOCK})")
_RANGE = re.compile(rf"(?i)(?!-\w){TO}|\b(from|since|after|before|ab|and)\b|&")

Hours = tuple[dt.timedelta, dt.timedelta]


class Span(NamedTuple):
    """One moment, or a range of dates or times."""

    start: dt.datetime
    stop: dt.datetime
    """The first instant after a range. For one moment it is the start."""
    hours: Hours | None = None
    """If only these hours of each of the days are meant."""


def spans(cell: object) -> dict[str, Span]:
    """What a cell covers, under each order of day, month and year that can spell it."""
    text, hours = split_hours(" ".join(str(cell).split())[: _LONGEST + 1])
    if found := readings(text):
        return {
            order: Span(m, m + DAY * bool(hours), hours)
            for order, m in found.items()
            if m.year < 9999
        }
    text = re.sub(r"(?i)^from ", "", text)
    marks = list(re.finditer(TO, text, re.IGNORECASE))
    marks = [mark for mark in marks if mark[0] != "-"] or marks
    for mark in marks:
        left, right = text[: mark.start()].rstrip("."), text[mark.end() :]
        # Either end may leave out what it shares with the other, as in 22-24 March 2027.
        shares = len(marks) == 1 and left and right and not has_time(text)
        tails = [right[m.end() :] for m in re.finditer(r"\w+", right) if shares][::-1]
        heads = [left[: m.start()] for m in re.finditer(r"\w+", left) if shares]
        starts = next(filter(None, (readings(left + tail) for tail in ("", *tails))), {})
        ends = next(filter(None, (readings(head + right) for head in ("", *heads))), {})
        last_day = DAY * (not has_time(right))
        orders = [o for o in starts if o in ends and starts[o] <= ends[o] and ends[o].year < 9999]
        if orders:
            return {order: Span(starts[order], ends[order] + last_day, hours) for order in orders}
    return {}


def split_hours(text: str) -> tuple[str, Hours | None]:
    """The text before a closing range such as `09:00-12:00`, and that range."""
    if not (match := _HOURS.fullmatch(text)) or match[2].count(":") > max(1, match[3].count(":")):
        return text, None  # in 09:00:00-05:00, the second part is a zone
    start, stop = time_of_day(match[2] + ":00" * match[2].isdecimal()), time_of_day(match[3])
    if start is None or stop is None or has_time(match[1]):
        return text, None
    if "p" in match[3].lower() and "m" not in match[2].lower() and start + DAY / 2 < stop:
        start += DAY / 2  # 2-5 pm
    elif re.fullmatch(r"[1-9]:\d\d", match[3]) and stop <= start < stop + DAY / 2:
        stop += DAY / 2  # 9:00-5:00
    return match[1].rstrip(" ,"), (start, stop + DAY * (stop <= start))


def time_of_day(text: str) -> dt.timedelta | None:
    """The time since midnight of `09:30`, `9h30` or `9:30 pm`."""
    if not re.fullmatch(_CLOCK, text := text.lower()):
        return None
    hour, minute, second, *_ = *map(int, re.findall(r"\d+", text)), 0, 0
    if "m" in text and hour <= 12:
        hour = hour % 12 + 12 * ("p" in text)
    time = dt.timedelta(hours=hour, minutes=minute, seconds=second)
    return time if time <= DAY and max(minute, second) < 60 else None


def weekdays(text: str) -> list[int]:
    """The days, from Monday as 0, of a name such as `Sundays` or a range such as `Fri-Mon`."""
    text = re.sub("^weekends?$", "sat-sun", re.sub("^weekdays$", "mon-fri", text.casefold()))
    names = [name.rstrip(".") for name in re.split(TO, text)]
    ends = [
        k for n in names for k, day in enumerate(_WEEKDAYS) if n[1:] and f"{day}s".startswith(n)
    ]
    if not len(names) == len(ends) <= 2:
        return []
    return [(ends[0] + k) % 7 for k in range((ends[-1] - ends[0]) % 7 + 1)]


def has_time(text: str) -> bool:
    return bool(_TIME.search(text))


def zone(text: str) -> str:
    """The time zone that a date and time names, if any."""
    found = _TIME.search(split_hours(text)[0])
    return re.sub(r"^(Z|GMT|\+00:?0*)$", "UTC", found["zone"].strip()) if found else ""


def readings(cell: object) -> dict[str, dt.datetime]:
    """The moment that `cell` names under each order of day, month and year that can spell it.

    A time zone is dropped, which keeps the time on the clock.
    """
    if isinstance(cell, dt.datetime):
        moment = cell
    elif isinstance(cell, dt.date):
        moment = dt.datetime.combine(cell, dt.time())
    elif len(text := " ".join(str(cell).split())) > _LONGEST or _is_more_than_a_date(text):
        return {}
    elif match := _NUMERIC.fullmatch(text):
        return _numeric(*match.groups())
    else:
        moment = _serial(text) or _worded(text)
    return {} if moment is None else dict.fromkeys(ORDERS, moment.replace(tzinfo=None))


def _is_more_than_a_date(text: str) -> bool:
    """dateutil would make a time, a zone or a year of whatever follows the first date."""
    date = _TIME.sub("", re.sub(rf" - (?={_CLOCK}$)", " ", text), count=1).strip()
    month = not _NUMERIC.match(date) and re.search(r"[^\W\d]{3}", date)
    too_long = len(re.findall(r"\d+", date)) > (2 if month else 3)
    return bool(too_long or _RANGE.search(date) or (month and re.search(r"\d-\d", date)))


def _numeric(first: str, mark: str, second: str, third: str, clock: str) -> dict[str, dt.datetime]:
    def moment(year: str, month: str, day: str) -> dt.datetime | None:
        if len(year) not in (2, 4) or len(day) > 2:
            return None
        date = f"{('20' + year)[-4:]}-{month:0>2}-{day:0>2}"
        # dateutil would swap a month of 13 with the day, which is the very thing to find out.
        return _worded(f"{date} {clock.lstrip('T,. ')}") if int(month) <= 12 else None

    if len(first) == 4:
        found = dict.fromkeys(ORDERS, moment(first, second, third))
    elif mark == "." and len(third) == 4:  # dots are never written month first
        found = dict.fromkeys(ORDERS, moment(third, second, first))
    else:
        found = {
            "dmy": moment(third, second, first),
            "mdy": moment(third, first, second),
            "ymd": moment(first, second, third),
        }
    return {order: m.replace(tzinfo=None) for order, m in found.items() if m is not None}


def _serial(text: str) -> dt.datetime | None:
    """A spreadsheet date that lost its format: days since the end of 1899."""
    if not re.fullmatch(r"\d{5}([.,]\d+)?", text):
        return None
    days = float(text.replace(",", "."))
    if not _EXCEL_SERIALS[0] <= days <= _EXCEL_SERIALS[1]:
        return None
    return _EXCEL_EPOCH + dt.timedelta(seconds=round(days * 86_400))


def _worded(text: str) -> dt.datetime | None:
    if re.fullmatch(r"\d{6}|\d{8}\.0", text):
        return _worded(text[:8]) if "." in text else None
    if re.match(r"\d{4}-\d\d-\d\d", text):
        with contextlib.suppress(ValueError):
            return dt.datetime.fromisoformat(text.strip())
    from dateutil import parser

    # dateutil fills a missing part from its default: two defaults show whether it had to.
    try:
        with warnings.catch_warnings(action="ignore"):
            one, other = (
                parser.parse(text, default=default, ignoretz=True)
                for default in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3))
            )
    except (ValueError, ArithmeticError):
        return None
    return one if one == other else None
