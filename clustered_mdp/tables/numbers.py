"""Numbers as people write them, with no guess where a separator could mean two things."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option
from clustered_mdp.tables.cells import Column, truth_values


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{2,3}})*[{group} '’]\d{{3}}"
    return re.compile(rf"[+−-]?(?=[{mark}]?\d)(?:{grouped}|\d*)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("−", "-", ", '’"),
    ",": str.maketrans("−,", "-.", ". '’"),
}
_EITHER = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")
_ALSO_MISSING = {"none", "nil"}
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?")
_WITH_UNIT = re.compile(
    r"([$€£¥]?) ?([+−-]?\d[\d.,]*)( ?[%$€£¥]| [^\W\d]\D{0,11}|h|min|[mk]?g|[ck]?m)?"
)


def _valid(texts: Sequence[str], mark: str) -> Array:
    return np.fromiter((_GRAMMARS[mark].fullmatch(text) is not None for text in texts), bool)


def decimal_marks(texts: Sequence[str]) -> set[str]:
    """The marks that some text needs, in that it is a number under no other."""
    dot, comma = _valid(texts, "."), _valid(texts, ",")
    return {mark for mark, only in ((".", dot & ~comma), (",", comma & ~dot)) if only.any()}


def without_units(column: Column) -> tuple[Column, str]:
    """Plain numbers, if all cells with a unit have the same, or all are times such as 7:30."""
    if column.is_typed or not (texts := column.text[1]):
        return column, ""
    if all(map(_CLOCK.fullmatch, texts)):
        parts = np.array([[*map(int, text.split(":")), 0][:3] for text in texts])
        plain, unit = list(parts @ [1, 1 / 60, 1 / 3600]), "hours, so that 7:30 is 7.5"
    else:
        found = list(takewhile(bool, map(_WITH_UNIT.fullmatch, texts)))
        units = {(m[1] + (m[3] or "")).strip() for m in found if m} - {""}
        if len(found) < len(texts) or len(units) != 1:
            return column, ""
        plain, unit = [m[2] for m in found if m], f"numbers, in {units.pop()}"
    cells = pd.Series([*plain, None]).iloc[column.text[0]].set_axis(column.cells.index)
    return replace(column, cells=cells), f"{column.name} is read as {unit}."


def is_number(text: str) -> bool:
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


def is_numeric(column: Column) -> bool:
    """Whether a state is a quantity. With half its cells numbers, the rest count as mistakes."""
    if column.is_typed:
        return True
    codes, texts = without_units(column)[0].text
    if len(set(truth_values(texts) or ())) == 2:
        return True
    numeric = np.append(_valid(texts, ".") | _valid(texts, ","), False)[codes]
    return bool(2 * numeric.sum() >= (codes >= 0).sum())


def _decimal_mark(column: Column, elsewhere: Callable[[], set[str]], dots_may_group: bool) -> str:
    texts = column.text[1]
    if len(marks := decimal_marks(texts)) == 2:  # the rarer mark's cells are then refused
        return max(".,", key=lambda mark: _valid(texts, mark).sum())
    unclear = [bool(_EITHER.fullmatch(t)) and (dots_may_group or "," in t) for t in texts]
    if not marks and any(unclear) and len(marks := elsewhere()) != 1:
        raise column.error(
            column.first_row_with(np.array(unclear)),
            "is ambiguous: its separator could mark decimals or thousands. Name the decimal "
            f"mark with {option('decimal', ',')} or {option('decimal', '.')}.",
        )
    if not marks and any("." in text for text in texts) and elsewhere() == {","}:
        return ","
    return next(iter(marks), ".")


def to_numbers(
    column: Column,
    decimal: str | None,
    elsewhere: Callable[[], set[str]],
    dots_may_group: bool,
    remedy: str,
) -> Array:
    """`elsewhere` gives the decimal marks that the table's other columns need."""
    if column.is_typed:
        values = column.cells.to_numpy(float, na_value=np.nan)
        codes = pd.to_numeric(pd.Series(column.also_missing), errors="coerce").dropna()
        values = np.where(np.isin(values, codes), np.nan, values) if len(codes) else values
    elif truth_values(column.text[1]) is not None:
        return column.flags()
    else:
        codes, texts = column.text
        mark = decimal or _decimal_mark(column, elsewhere, dots_may_group)
        valid = _valid(texts, mark)
        bad = ~valid & np.array([text.casefold() not in _ALSO_MISSING for text in texts])
        if bad.any():
            position = column.first_row_with(bad)
            raise column.error(
                position,
                f"is not a number (with {mark!r} as the decimal mark). Correct it or, if it means "
                f"missing, pass {option('missing', texts[codes[position]][:30])}.{remedy}",
            )
        plain = [
            text.translate(_TO_PLAIN[mark]) if ok else "nan"
            for text, ok in zip(texts, valid, strict=True)
        ]
        values = np.array([*map(float, plain), np.nan])[codes]
    if np.isinf(values).any():
        raise column.error(
            np.isinf(values).argmax(), "is not finite. Correct it or leave it blank."
        )
    return values
