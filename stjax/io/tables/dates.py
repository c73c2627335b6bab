"""Dates as people and spreadsheets spell them."""

import contextlib
import datetime as dt
import re
import warnings

ORDERS = ("dmy", "mdy", "ymd")

_NUMERIC = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})(?![\d:])(.*)")
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
_EXCEL_SERIALS = (20_000, 80_000)  # the years 1954 to 2119
_LONGEST = 100  # characters


def readings(cell: object) -> dict[str, dt.datetime]:
    """The moment that `cell` names under each order of day, month and year that can spell it.

    A time zone is dropped, which keeps the time on the clock.
    """
    if isinstance(cell, dt.datetime):
        moment = cell
    elif isinstance(cell, dt.date):
        moment = dt.datetime.combine(cell, dt.time())
    elif len(str(cell)) > _LONGEST:
        return {}
    elif match := _NUMERIC.fullmatch(text := " ".join(str(cell).split())):
        return _numeric(*match.groups())
    else:
        moment = _serial(text) or _worded(text)
    return {} if moment is None else dict.fromkeys(ORDERS, moment.replace(tzinfo=None))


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
