"""Times that are labels, such as V1, Baseline or month_3_arm_1, in their natural order."""

import calendar
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.checks import option
from clustered_mdp.tables.cells import Column

SortKey: TypeAlias = tuple[float, ...]

# Jan-25, Jan-26 and Jan-27 lie twelve months apart if the number is a year, and are far more
# likely to be days. So labels are read as months only up to this median distance.
MOST_MONTHS_APART = 6
EPOCH_YEAR = 1970  # months are counted from it, and two-digit years fall in the century after it
MOST_LABELS_SHOWN = 8  # enough for an error message to show how visits are listed

_NUMBER = re.compile(r"(?:(?<![\w-])-)?\d+(?:\.\d+)?")  # "day -1" is negative, and "day-1" is not
_UNIT = re.compile(
    r"(?<![a-z])(h|hrs?|hours?|d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)(?![a-z])"
)
_DAYS_BY_INITIAL = {"h": 1 / 24, "d": 1, "w": 7, "m": 30.44, "y": 365.25}
# Visits with a name and no number come before or after all the numbered ones.
_NAMED_VISITS = {
    "screen|enrol": -2e9,
    "base ?line|^pre": -1e9,
    "^post": 1e9,
    "follow.?up|final|^end|exit": 2e9,
}
_REDCAP_ARM = re.compile(r"(?i)_arm_\d+$| \(arm \d+.*\)$")
_MONTHS = [name.lower() for name in calendar.month_abbr[1:]]
_MONTH_AND_YEAR = re.compile(rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\W{{1,2}}(?P<year>\d\d)")


def months_of(column: Column) -> FloatArray | None:
    """Each row's months since 1970, if the labels are the likes of Jan-25. Otherwise None."""
    codes, texts = column.text
    months = []
    for text in texts:
        match = _MONTH_AND_YEAR.fullmatch(text.lower())
        if match is None:
            return None
        years = (int(match["year"]) - EPOCH_YEAR) % 100
        months.append(12 * years + _MONTHS.index(match["month"]))
    if len(months) > 1 and np.median(np.diff(np.unique(months))) > MOST_MONTHS_APART:
        return None
    return np.append(months, np.nan)[codes]  # −1 picks the NaN


def in_order(column: Column) -> tuple[str, ...]:
    """The column's labels, from the first visit to the last."""
    codes, texts = column.text
    visits = [_without_arm(text) for text in texts]
    one_spelling_each = {visit.casefold(): visit for visit in visits}
    labels = list(one_spelling_each.values())
    if getattr(column.cells.dtype, "ordered", False):  # an ordered categorical, or a factor from R
        declared = [str(category) for category in column.cells.dtype.categories]
        return tuple(label for label in declared if label in labels)

    keys = _sort_keys(labels)
    if keys is None:
        example = "<".join(labels[:MOST_LABELS_SHOWN])
        raise column.error(
            int(np.argmax(codes >= 0)),
            "is neither a number nor a date, and the labels show no order. List the visits, as in "
            f"{option('step', example)}, or write times as 1, 2, 3 or as 2024-01-31.",
        )
    return tuple(label for _, label in sorted(zip(keys, labels, strict=True)))


def ranks(column: Column, visits: Sequence[str]) -> FloatArray:
    """Each row's place among the visits, and NaN if it is none of them."""
    codes, texts = column.text
    places = {label.casefold(): place for place, label in enumerate(visits)}
    place_of_text = [places.get(_without_arm(text).casefold(), np.nan) for text in texts]
    return np.array([*place_of_text, np.nan])[codes]


def _without_arm(text: str) -> str:
    """The visit's name without the arm that REDCap adds to it."""
    return _REDCAP_ARM.sub("", text)


def _sort_keys(labels: list[str]) -> list[SortKey] | None:
    """A key for each label, or None if they cannot all be put in a strict order."""
    texts = [label.lower().replace("_", " ") for label in labels]
    patterns = {_NUMBER.sub("#", text).rstrip("s") for text in texts if _NUMBER.search(text)}
    keys = []
    for text in texts:
        key = _sort_key(text, one_pattern=len(patterns) <= 1)
        if key is None:
            return None
        keys.append(key)
    return keys if len(set(keys)) == len(keys) else None


def _sort_key(text: str, one_pattern: bool) -> SortKey | None:
    """Labels of one pattern, such as "cycle # day #", sort by their numbers. Others need units."""
    numbers = tuple(float(number) for number in _NUMBER.findall(text))
    if not numbers:
        for name, place in _NAMED_VISITS.items():
            if re.search(name, text):
                return (place,)
        return None
    if one_pattern:
        return numbers
    unit = _UNIT.search(text)
    if unit is None or len(numbers) > 1:
        return None
    initial = unit.group()[0]
    return (numbers[0] * _DAYS_BY_INITIAL[initial],)
