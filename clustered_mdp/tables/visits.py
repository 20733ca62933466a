"""Times that are labels, such as V1 or month_3_arm_1, in their natural order."""

import calendar
import re
from collections.abc import Sequence

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option
from clustered_mdp.tables.cells import Column

_NUMBER = re.compile(r"(?:(?<![\w-])-)?\d+(?:\.\d+)?")
_DAYS = {"h": 1 / 24, "d": 1, "w": 7, "m": 30.44, "y": 365.25}
_UNIT = re.compile(
    r"(?<![a-z])(h|hrs?|hours?|d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)(?![a-z])"
)
_PLACES = {
    "screen|enrol": -2e9,
    "base ?line|^pre": -1e9,
    "^post": 1e9,
    "follow.?up|final|^end|exit": 2e9,
}
_MONTHS = [name.lower() for name in calendar.month_abbr[1:]]
_MONTH_AND_YEAR = re.compile(rf"({'|'.join(_MONTHS)})[a-z]*\W{{1,2}}(\d\d)")


def _plain(text: str) -> str:
    """Without the arm that REDCap adds to an event's name."""
    return re.sub(r"(?i)_arm_\d+$| \(arm \d+.*\)$", "", text)


def months_of(column: Column) -> Array | None:
    """Months since 1970 from the likes of Jan-25, unless the number could be a day."""
    found = [_MONTH_AND_YEAR.fullmatch(text.lower()) for text in column.text[1]]
    if not all(found):
        return None
    months = [12 * ((int(m[2]) - 70) % 100) + _MONTHS.index(m[1]) for m in found if m]
    if len(months) > 1 and np.median(np.diff(np.unique(months))) > 6:
        return None
    return np.append(months, np.nan)[column.text[0]]


def _places(labels: list[str]) -> list[tuple[float, ...]] | None:
    """Sort keys, if the numbers in the labels can be compared."""
    texts = [label.lower().replace("_", " ") for label in labels]
    numbered = [text for text in texts if _NUMBER.search(text)]
    alike = len({_NUMBER.sub("#", text).rstrip("s") for text in numbered}) <= 1
    places: list[tuple[float, ...]] = []
    for text in texts:
        numbers, unit = tuple(map(float, _NUMBER.findall(text))), _UNIT.search(text)
        named = [place for word, place in _PLACES.items() if re.search(word, text)]
        if numbers and alike:
            places.append(numbers)
        elif len(numbers) == 1 and unit:
            places.append((numbers[0] * _DAYS[unit[1][0]],))
        elif named and not numbers:
            places.append((named[0],))
        else:
            return None
    return places if len(set(places)) == len(places) else None


def in_order(column: Column) -> tuple[str, ...]:
    """The column's labels, from the first visit to the last."""
    labels = list({_plain(text).casefold(): _plain(text) for text in column.text[1]}.values())
    if getattr(column.cells.dtype, "ordered", False):
        return tuple(str(each) for each in column.cells.dtype.categories if str(each) in labels)
    if (places := _places(labels)) is None:
        raise column.error(
            int(np.argmax(column.text[0] >= 0)),
            "is neither a number nor a date, and the labels show no order. List the visits, as in "
            f"{option('step', '<'.join(labels[:8]))}, or write times as 1, 2, 3 or as 2024-01-31.",
        )
    return tuple(label for _, label in sorted(zip(places, labels, strict=True)))


def ranks(column: Column, visits: Sequence[str]) -> Array:
    """Each row's place among the visits, and NaN if it is none of them."""
    places = {label.casefold(): i for i, label in enumerate(visits)}
    found = [places.get(_plain(text).casefold(), np.nan) for text in column.text[1]]
    return np.array([*found, np.nan])[column.text[0]]
