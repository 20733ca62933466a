"""Dates and timestamps in their many spellings, with no guess between day and month."""

import re
import warnings
from datetime import date

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option, unknown
from clustered_mdp.tables.cells import Column

ORDERS = ("dmy", "mdy", "ymd")
_THREE_NUMBERS = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})[./-] ?(\d{1,4})(?:[T, ]+(.*))?")
_ISO_WEEK = re.compile(r"(\d{4})-?W(\d{1,2})", re.IGNORECASE)
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
# Without a year, the parser would quietly fill one in.
_HAS_YEAR = re.compile(
    r"\d{4}|\d{1,2}\W*[a-z]{3,}\W*\d\d|[a-z]{3,}\W*\d{1,2}\W+\d\d", re.IGNORECASE
)


def _year_first(text: str, order: str) -> str:
    if week := _ISO_WEEK.fullmatch(text):
        return str(date.fromisocalendar(int(week[1]), 1, 1) + pd.Timedelta(weeks=int(week[2]) - 1))
    if not (match := _THREE_NUMBERS.fullmatch(text)):
        return text if _HAS_YEAR.search(text) else ""
    part = dict(
        zip("ymd" if len(match[1]) == 4 else order, map(int, match.group(1, 3, 4)), strict=True)
    )
    year = part["y"] + (0 if part["y"] >= 100 else 2000 if part["y"] < 69 else 1900)
    if part["m"] > 12:  # the parser would swap it with the day
        return ""
    return f"{year}-{part['m']:02}-{part['d']:02} {match[5] or ''}".strip()


def _seconds(texts: list[str]) -> Array:
    """Since 1970 in UTC, and NaN for what is no date."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if moments.hasnans:
            moments = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    return (moments - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()


def _unambiguous(column: Column, order: str | None) -> list[str]:
    """The column's distinct texts with the year first."""
    texts = column.text[1]
    if order is not None:
        return [_year_first(text, order) for text in texts]
    day_first, month_first = ([_year_first(text, o) for text in texts] for o in ("dmy", "mdy"))
    differ = np.array(day_first) != np.array(month_first)
    if not differ.any():
        return day_first
    failures = [np.isnan(_seconds(reading)).sum() for reading in (day_first, month_first)]
    dotted = all("." in text[:3] for text, d in zip(texts, differ, strict=True) if d)
    if failures[0] == failures[1] == 0 and not dotted:  # no country writes month.day.year
        raise column.error(
            column.first_row_with(differ),
            "is ambiguous: the day or the month could come first. Say which, with "
            f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}.",
        )
    return day_first if failures[0] <= failures[1] else month_first


def holds_dates(column: Column) -> bool:
    """Whether any of a sample of the texts is a date."""
    readings = [_year_first(text, order) for text in column.text[1][:50] for order in ORDERS[:2]]
    return not np.isnan(_seconds(readings)).all()


def to_seconds(column: Column, order: str | None) -> tuple[Array, Array]:
    """Each row's time in seconds: in UTC, and on its own wall clock. NaN where missing."""
    if order not in (None, *ORDERS):
        raise unknown("date order", order, ORDERS)
    texts = _unambiguous(column, order)
    utc = _seconds(texts)
    if np.isnan(utc).any():
        raise column.error(
            column.first_row_with(np.isnan(utc)),
            "is neither a number nor a date. Write times as 1, 2, 3 or as 2024-01-31 09:00.",
        )
    local = [_OFFSET.sub(r"\1", text) for text in texts]
    wall, codes = utc if local == texts else _seconds(local), column.text[0]
    return np.append(utc, np.nan)[codes], np.append(wall, np.nan)[codes]
