"""Dates and timestamps in their many spellings, with no guess between day and month.

Each text is first rewritten with the year in front, and only then parsed by pandas. Left to
itself, pandas would choose between day and month anew for each cell.
"""

import re
import warnings
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.checks import option, unknown
from clustered_mdp.tables.cells import Column

DATE_ORDERS = ("dmy", "mdy", "ymd")
# Two-digit years from this one on are in the 1900s, and lower ones in the 2000s, as in `strptime`.
CENTURY_PIVOT = 69
# Parsing what is not a date is slow, so only this many distinct texts are tried to tell dates
# from labels. One date among them is enough.
N_TEXTS_SAMPLED = 50
MONTHS_PER_YEAR = 12

_THREE_NUMBERS = re.compile(
    r"(?P<first>\d{1,4})[./-] ?(?P<second>\d{1,2})[./-] ?(?P<third>\d{1,4})(?:[T, ]+(?P<time>.*))?"
)
_ISO_WEEK = re.compile(r"(?P<year>\d{4})-?W(?P<week>\d{1,2})", re.IGNORECASE)
_TIME_ZONE = re.compile(r"(?P<end_of_time>:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
# Four digits, or the likes of 31 Jan 24 and Jan 31, 24. Without a year, the parser would quietly
# fill one in.
_HAS_YEAR = re.compile(
    r"\d{4}|\d{1,2}\W*[a-z]{3,}\W*\d\d|[a-z]{3,}\W*\d{1,2}\W+\d\d", re.IGNORECASE
)


class Seconds(NamedTuple):
    """Each row's time as (n,) seconds since 1970, with NaN where it is missing."""

    utc: FloatArray
    wall_clock: FloatArray  # the time as it is written, without regard to its time zone


def holds_dates(column: Column) -> bool:
    """Whether any of a sample of the column's texts is a date."""
    readings = []
    for text in column.text.texts[:N_TEXTS_SAMPLED]:
        readings.append(_year_first(text, "dmy"))
        readings.append(_year_first(text, "mdy"))
    return not np.isnan(_parse(readings)).all()


def to_seconds(column: Column, order: str | None) -> Seconds:
    """Read a column of dates. `order` is one of `DATE_ORDERS`, or None to infer it."""
    if order is None:
        texts = _year_first_in_inferred_order(column)
    elif order in DATE_ORDERS:
        texts = [_year_first(text, order) for text in column.text.texts]
    else:
        raise unknown("date order", order, DATE_ORDERS)

    utc = _parse(texts)
    is_unreadable = np.isnan(utc)
    if is_unreadable.any():
        raise column.error(
            column.first_row_with(is_unreadable),
            "is neither a number nor a date. Write times as 1, 2, 3 or as 2024-01-31 09:00.",
        )
    without_zones = [_TIME_ZONE.sub(r"\g<end_of_time>", text) for text in texts]
    wall_clock = utc if without_zones == texts else _parse(without_zones)
    return Seconds(
        utc=column.text.per_row(utc, if_missing=np.nan),
        wall_clock=column.text.per_row(wall_clock, if_missing=np.nan),
    )


def _year_first_in_inferred_order(column: Column) -> list[str]:
    """The column's distinct texts with the year first, in the order that makes more of them dates.

    If they are all dates in both orders, and the order matters, the user must say which it is.
    """
    texts = column.text.texts
    day_first = [_year_first(text, "dmy") for text in texts]
    month_first = [_year_first(text, "mdy") for text in texts]
    order_matters = np.array(day_first) != np.array(month_first)
    if not order_matters.any():
        return day_first

    day_first_failures = np.isnan(_parse(day_first)).sum()
    month_first_failures = np.isnan(_parse(month_first)).sum()
    both_fit = day_first_failures == 0 and month_first_failures == 0
    # With dots the day comes first: no country writes month.day.year.
    all_dotted = all(_has_dot_after_day(texts[code]) for code in np.flatnonzero(order_matters))
    if both_fit and not all_dotted:
        raise column.error(
            column.first_row_with(order_matters),
            "is ambiguous: the day or the month could come first. Say which, with "
            f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}.",
        )
    return day_first if day_first_failures <= month_first_failures else month_first


def _has_dot_after_day(text: str) -> bool:
    return "." in text[: len("31.")]


def _year_first(text: str, order: str) -> str:
    """The text in a form that has only one reading, or "" if it cannot be a date in this order."""
    if week := _ISO_WEEK.fullmatch(text):
        return _monday_of(int(week["year"]), int(week["week"]))

    match = _THREE_NUMBERS.fullmatch(text)
    if match is None:  # the month may be a word, which leaves no doubt
        return text if _HAS_YEAR.search(text) else ""

    if len(match["first"]) == len("2024"):
        order = "ymd"
    numbers = map(int, match.group("first", "second", "third"))
    part = dict(zip(order, numbers, strict=True))
    if part["m"] > MONTHS_PER_YEAR:  # the parser would swap it with the day
        return ""
    time_of_day = match["time"] or ""
    return f"{_full_year(part['y'])}-{part['m']:02}-{part['d']:02} {time_of_day}".strip()


def _monday_of(year: int, week: int) -> str:
    """The date on which an ISO week begins, or "" for a placeholder such as 0000-W00."""
    try:
        first_monday = date.fromisocalendar(year, week=1, day=1)
        return str(first_monday + timedelta(weeks=week - 1))
    except (ValueError, OverflowError):  # the date is outside the years 1 to 9999
        return ""


def _full_year(year: int) -> int:
    if year < CENTURY_PIVOT:
        return 2000 + year
    if year < 100:
        return 1900 + year
    return year


def _parse(texts: list[str]) -> FloatArray:
    """Seconds since 1970 in UTC, with NaN for a text that is not a date."""
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on the formats that it meets
        moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if moments.hasnans:  # only then is the slower, general parser needed
            moments = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    # An origin in whole seconds keeps the unit of the moments. Nanoseconds overflow in 2262.
    since_1970 = moments - pd.Timestamp(0, tz="UTC").as_unit("s")
    return since_1970.total_seconds().to_numpy()
