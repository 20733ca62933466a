"""Numbers as people write them, with no guess where a separator could mean two things.

The decimal mark is a dot or a comma, and the other one may then group the thousands. So 1,5 and
1.234,5 need the comma, while 1,234 is a number under either mark.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.checks import option
from clustered_mdp.data.precision import as_typed
from clustered_mdp.tables.cells import MISSING_CODE, Column, truth_values

DECIMAL_MARKS = (".", ",")
# With this share of numbers, a column's other cells are mistakes to report. With a lower one,
# categories such as "1", "2" and "3+" would be refused more often.
MIN_NUMERIC_SHARE = 0.5
MAX_SUGGESTION_LENGTH = 30  # characters of a cell that a message suggests as a missing value


def _number_pattern(decimal_mark: str, group_mark: str) -> re.Pattern[str]:
    """The pattern of a number. Spaces and apostrophes may also group its digits."""
    separator = f"[{group_mark} '’]"
    # Inner groups may have two digits, as in India's 12,34,567.
    grouped_digits = rf"[1-9]\d{{0,2}}(?:{separator}\d{{2,3}})*{separator}\d{{3}}"
    sign = "[+−-]?"
    digit_ahead = rf"(?=[{decimal_mark}]?\d)"
    whole_part = rf"(?:{grouped_digits}|\d*)"
    fraction = rf"(?:[{decimal_mark}]\d*)?"
    exponent = r"(?:[eE][+-]?\d+)?"
    return re.compile(sign + digit_ahead + whole_part + fraction + exponent)


# By decimal mark: the pattern of a number, and the translation to what `float` reads.
_NUMBER = {
    ".": _number_pattern(decimal_mark=".", group_mark=","),
    ",": _number_pattern(decimal_mark=",", group_mark="."),
}
_TO_PLAIN = {
    ".": str.maketrans("−", "-", ", '’"),
    ",": str.maketrans("−,", "-.", ". '’"),
}
_DECIMALS_OR_THOUSANDS = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING_AMONG_NUMBERS = {"none", "nil"}  # elsewhere these are labels

_CLOCK_TIME = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?")
_HOURS_PER_PART = (1, 1 / 60, 1 / 3600)  # an hour, a minute and a second
# Any short word after a space is a unit. With no space only a few are, since 2b may be a label.
_WITH_UNIT = re.compile(
    r"(?P<currency>[$€£¥]?) ?"
    r"(?P<number>[+−-]?\d[\d.,]*)"
    r"(?P<unit> ?[%$€£¥]| [^\W\d]\D{0,11}|h|min|[mk]?g|[ck]?m)?"
)


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def _are_numbers(texts: Sequence[str], mark: str) -> BoolArray:
    """Whether each text is a number under this decimal mark."""
    pattern = _NUMBER[mark]
    return np.fromiter((pattern.fullmatch(text) is not None for text in texts), bool)


def decimal_marks(texts: Sequence[str]) -> set[str]:
    """The marks that some text needs, in that it is a number under no other."""
    under_dot = _are_numbers(texts, ".")
    under_comma = _are_numbers(texts, ",")
    marks = set()
    if (under_dot & ~under_comma).any():
        marks.add(".")
    if (under_comma & ~under_dot).any():
        marks.add(",")
    return marks


class _Unitless(NamedTuple):
    """A bare number for each distinct text, and what they are, in words for the user."""

    numbers: Sequence[float | str]
    description: str


def _as_hours(texts: Sequence[str]) -> _Unitless | None:
    """Hours, if all the texts are clock times such as 7:30 or 7:30:15."""
    if not all(map(_CLOCK_TIME.fullmatch, texts)):
        return None
    parts = np.zeros((len(texts), len(_HOURS_PER_PART)), int)
    for row, text in enumerate(texts):
        given = [int(part) for part in text.split(":")]
        parts[row, : len(given)] = given
    return _Unitless(list(parts @ _HOURS_PER_PART), "hours, so that 7:30 is 7.5")


def _without_shared_unit(texts: Sequence[str]) -> _Unitless | None:
    """The bare numbers, if all the texts are numbers and just one unit occurs among them."""
    numbers = []
    units = set()
    for text in texts:
        match = _WITH_UNIT.fullmatch(text)
        if match is None:
            return None
        numbers.append(match["number"])
        unit = match["currency"] + (match["unit"] or "")
        if unit:
            units.add(unit.strip())
    if len(units) != 1:
        return None
    return _Unitless(numbers, f"numbers, in {units.pop()}")


def without_units(column: Column) -> tuple[Column, str]:
    """The column with cells such as "12%" or "7:30" made plain numbers, and a note that says so.

    Any other column comes back as it is, with an empty note.
    """
    if column.is_typed or not column.text.texts:
        return column, ""
    codes, texts = column.text
    unitless = _as_hours(texts) or _without_shared_unit(texts)
    if unitless is None:
        return column, ""
    values = pd.Series([*unitless.numbers, None])  # a missing cell's code, −1, picks the None
    cells = values.iloc[codes].set_axis(column.cells.index)
    return replace(column, cells=cells), f"{column.name} is read as {unitless.description}."


def is_numeric(column: Column) -> bool:
    """Whether a column holds a quantity, and not categories. Yes and no count as 1 and 0."""
    if column.is_typed:
        return True
    unitless, _ = without_units(column)
    codes, texts = unitless.text
    truths = truth_values(texts)
    if truths is not None and set(truths) == {True, False}:
        return True
    text_is_number = _are_numbers(texts, ".") | _are_numbers(texts, ",")
    n_numbers = unitless.text.per_row(text_is_number, if_missing=False).sum()
    n_filled = (codes != MISSING_CODE).sum()
    return bool(n_numbers >= MIN_NUMERIC_SHARE * n_filled)


def to_numbers(
    column: Column,
    decimal: str | None,
    marks_in_table: Callable[[], set[str]],
    dots_may_group: bool,
    remedy: str,
) -> FloatArray:
    """The (n,) cells as finite floats, with NaN where missing. Yes and no are 1 and 0.

    Args:
        column: the cells, without units.
        decimal: the decimal mark, or None to infer it.
        marks_in_table: gives the decimal marks that the table's numeric columns need. It is called
            only if this column does not settle the mark, because it reads all of them.
        dots_may_group: whether 1.234 could be over a thousand, as in a file with semicolons.
        remedy: more advice for the message about a cell that is not a number.
    """
    if column.is_typed:
        values = _from_typed_cells(column)
    elif truth_values(column.text.texts) is not None:
        return column.flags()
    else:
        mark = decimal or _infer_decimal_mark(column, marks_in_table, dots_may_group)
        values = _from_text(column, mark, remedy)

    is_infinite = np.isinf(values)
    if is_infinite.any():
        raise column.error(is_infinite.argmax(), "is not finite. Correct it or leave it blank.")
    return values


def _from_typed_cells(column: Column) -> FloatArray:
    """Cells that are numbers already, with NaN for the user's missing values, such as −999."""
    values = column.cells.to_numpy(float, na_value=np.nan)
    missing_values = pd.to_numeric(pd.Series(column.also_missing), errors="coerce").dropna()
    if missing_values.empty:
        return values
    return np.where(np.isin(values, missing_values), np.nan, values)


def _from_text(column: Column, mark: str, remedy: str) -> FloatArray:
    codes, texts = column.text
    is_valid = _are_numbers(texts, mark)
    means_missing = np.array([text.casefold() in _MISSING_AMONG_NUMBERS for text in texts])
    is_mistake = ~is_valid & ~means_missing
    if is_mistake.any():
        position = column.first_row_with(is_mistake)
        suggestion = texts[codes[position]][:MAX_SUGGESTION_LENGTH]
        raise column.error(
            position,
            f"is not a number (with {mark!r} as the decimal mark). Correct it or, if it means "
            f"missing, pass {option('missing', suggestion)}.{remedy}",
        )
    numbers = [
        float(text.translate(_TO_PLAIN[mark])) if valid else np.nan
        for text, valid in zip(texts, is_valid, strict=True)
    ]
    return column.text.per_row(as_typed(np.array(numbers, float)), if_missing=np.nan)


def _infer_decimal_mark(
    column: Column, marks_in_table: Callable[[], set[str]], dots_may_group: bool
) -> str:
    """The mark that the column's own cells need or, failing that, the table's other cells."""
    texts = column.text.texts
    needed = decimal_marks(texts)
    if len(needed) == 1:
        return needed.pop()
    if needed:  # both are needed, so the rarer mark's cells will be refused
        return max(DECIMAL_MARKS, key=lambda mark: _are_numbers(texts, mark).sum())

    is_ambiguous = np.array([_is_ambiguous(text, dots_may_group) for text in texts])
    if is_ambiguous.any():
        needed_elsewhere = marks_in_table()
        if len(needed_elsewhere) == 1:
            return next(iter(needed_elsewhere))
        raise column.error(
            column.first_row_with(is_ambiguous),
            "is ambiguous: its separator could mark decimals or thousands. Name the decimal "
            f"mark with {option('decimal', ',')} or {option('decimal', '.')}.",
        )
    if any("." in text for text in texts) and marks_in_table() == {","}:
        return ","
    return "."


def _is_ambiguous(text: str, dots_may_group: bool) -> bool:
    """Whether the text could be a thousand times larger or smaller, as 1,234 could."""
    if not _DECIMALS_OR_THOUSANDS.fullmatch(text):
        return False
    return dots_may_group or "," in text
