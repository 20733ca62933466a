"""One column's cells, read as tidy text, identifiers, categories, or yes and no.

A long column usually has few distinct values. So each distinct text is examined once, and the
result is then spread over the rows: see `Coded`.
"""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from clustered_mdp.common.arrays import Array, BoolArray, IntArray
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.precision import as_typed
from clustered_mdp.tables.header import fold, tidy

MISSING_CODE = -1  # the code of a row whose cell is missing, as in pandas
UNKNOWN_CODE = -2  # the code of a row whose label is none of the known ones

# The spellings of a missing value, in lower case. "None" is absent on purpose: it is often the
# label of an action.
MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", "\\n", "missing"}
MISSING |= {".", "..", "-", "--", "–", "—", "?", "#null!"}
_MINUS_SIGNS = {"-", "–"}

# These hold comparison keys, in which 1 and 0 are "1.0" and "0.0" however they were written.
_YES = {"1.0", "yes", "y", "true", "t", "on", "ja", "oui", "sí", "si", "wahr", "vrai", "checked"}
_NO = {"0.0", "no", "n", "false", "f", "off", "nein", "non", "falsch", "faux", "unchecked"}
# A column with more distinct texts is not yes and no in any mix of spellings, so is not examined.
MAX_YES_NO_SPELLINGS = 64

# A label is a likely typo if it is this rare, and this similar (from 0 to 1, by difflib) to a
# common one. Looser bounds would catch more slips, but also query more labels that are right.
MAX_TYPO_COUNT = 2
MIN_COMMON_COUNT = 10
MIN_TYPO_SIMILARITY = 0.7

MAX_TYPED_LENGTH = 9  # a longer decimal may be a short one that was held in single precision
MAX_CELL_SHOWN = 60  # characters: enough to find the cell, without flooding a message

# Integers, each followed by a space. They have no leading zero, and 18 digits always fit int64.
_INTEGERS = re.compile(r"(?:(?:[1-9][0-9]{0,17}|0) )*+")
# A float holds any 15 digits exactly. Longer numbers are compared as text.
_PLAIN_NUMBER = re.compile(r"[+-]?\d{1,15}(?:[.,]\d+)?")
_ZERO_DECIMALS = re.compile(r"^(-?\d+)[.,]0+$")  # such as 2.0, which is shown as 2


class Coded(NamedTuple):
    """A column as its distinct `texts`, and `codes` (n,): each row's position among them, or −1."""

    codes: IntArray
    texts: list[str]

    def counts(self) -> IntArray:
        """How many rows have each text."""
        with_missing_first = np.bincount(self.codes + 1, minlength=len(self.texts) + 1)
        return with_missing_first[1:]

    def per_row(self, per_text: ArrayLike, if_missing: float) -> Array:
        """Spread a value for each text over the rows. The result has the type of `if_missing`."""
        values = np.asarray(per_text, dtype=type(if_missing))
        return np.append(values, if_missing)[self.codes]  # the code −1 picks the last value


class CategoryKey(NamedTuple):
    """Sorts numbers by their size, and then text by the alphabet."""

    is_text: bool
    number: float = 0.0
    text: str = ""


def _as_text(value: object) -> str:
    """A cell's tidy text. A whole float loses its ".0", which pandas adds to integers."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return tidy(value)


def _factorize(cells: pd.Series) -> tuple[IntArray, pd.Index]:
    """`pandas.factorize`, without the work that a categorical has already done."""
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        return pd.factorize(cells)
    codes = cells.cat.codes.to_numpy(np.int64)
    categories = cells.cat.categories
    counts = np.bincount(codes + 1, minlength=len(categories) + 1)[1:]
    if counts.all():
        return codes, categories
    return pd.factorize(cells.astype(object))  # which leaves out the unused categories


def _comparison_key(text: str) -> str:
    """One spelling for texts that mean the same, such as 1 and 1,0, or Low and LOW."""
    with_plain_minus = text.replace("−", "-")
    if not _PLAIN_NUMBER.fullmatch(with_plain_minus):
        return fold(text)
    number = float(_as_typed(with_plain_minus).replace(",", "."))
    return repr(number + 0.0)  # adding zero turns −0.0 into 0.0


def _as_typed(text: str) -> str:
    """The text, or its short form if it is a decimal that passed through single precision."""
    if len(text) <= MAX_TYPED_LENGTH or not _PLAIN_NUMBER.fullmatch(text):
        return text
    number = float(text.replace(",", "."))
    typed = as_typed(np.array([number])).item()
    return text if typed == number else np.format_float_positional(typed)


def truth_values(texts: Sequence[str]) -> list[bool] | None:
    """What each text means if they are all ways to say yes or no, and otherwise None."""
    if len(texts) > MAX_YES_NO_SPELLINGS:
        return None
    keys = [_comparison_key(text) for text in texts]
    if not set(keys) <= _YES | _NO:
        return None
    # F and N together are two categories (free lunch and not), and no pair of noes.
    letters = {key for key in keys if len(key) == 1}
    if not (letters <= {"t", "f"} or letters <= {"y", "n"}):
        return None
    return [key in _YES for key in keys]


def category_keys(texts: Sequence[str]) -> list[CategoryKey]:
    """Keys that sort categories, and are equal for spellings of the same one. No precedes yes."""
    truths = truth_values(texts)
    if truths is not None:
        return [CategoryKey(is_text=False, number=float(truth)) for truth in truths]
    return [_category_key(text) for text in texts]


def _category_key(text: str) -> CategoryKey:
    key = _comparison_key(text)
    if _PLAIN_NUMBER.fullmatch(key):
        return CategoryKey(is_text=False, number=float(key))
    return CategoryKey(is_text=True, text=key)


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a table, whose errors name the row and the cell.

    Attributes:
        name: the name by which the user asked for it.
        cells: the (n,) cells as they were read, indexed by their row numbers.
        also_missing: the user's own spellings of a missing value, such as "-999".
        labels: known labels, which count even if they look like a missing value.
        codes: the numbers behind the cells, if those are value labels from Stata or SPSS.
    """

    name: str
    cells: pd.Series
    also_missing: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    codes: pd.Series | None = None

    def error(self, position: int | np.integer, problem: str) -> InputError:
        """The error for the cell at this position. `problem` goes on from it, as in "is odd"."""
        row = self.cells.index[position]
        cell = _as_text(self.cells.iloc[position])[:MAX_CELL_SHOWN]
        return InputError(f"Row {row}, column {self.name!r}: {cell!r} {problem}")

    @property
    def is_typed(self) -> bool:
        """Whether the cells are numbers or booleans already."""
        return self.cells.dtype.kind in "biuf"

    @cached_property
    def text(self) -> Coded:
        """The cells as tidy text, with the code −1 for every spelling of a missing value."""
        raw_codes, raw_values = _factorize(self.cells)
        if raw_values.inferred_type in ("integer", "string") and not self.also_missing:
            # Identifiers are many, and often just digits: nothing to tidy, and nothing missing.
            texts = list(map(str, raw_values.tolist()))
            if all(texts) and "".join(texts).isdigit():
                return Coded(raw_codes, texts)

        tidied = Coded(raw_codes, list(map(_as_text, raw_values.tolist())))
        return self._merged_without_missing(tidied)

    def _merged_without_missing(self, tidied: Coded) -> Coded:
        """Merge the texts that tidying made equal, and drop those that mean missing."""
        missing = MISSING - {label.casefold() for label in self.labels}
        if "+" in tidied.texts:  # beside a plus, a minus is a label
            missing -= _MINUS_SIGNS
        missing |= {_comparison_key(spelling) for spelling in self.also_missing}
        # The slower key is needed only so that the user's -999 also matches -999.0.
        key_of = _comparison_key if self.also_missing else str.casefold

        code_of_text: dict[str, int] = {}
        new_codes = []
        for text in tidied.texts:
            if key_of(text) in missing:
                new_codes.append(MISSING_CODE)
            else:
                new_codes.append(code_of_text.setdefault(text, len(code_of_text)))
        return Coded(tidied.per_row(new_codes, MISSING_CODE), list(code_of_text))

    @cached_property
    def blank(self) -> BoolArray:
        """Whether each row's cell is missing."""
        if self.is_typed:
            return self.cells.isna().to_numpy()
        return self.text.codes == MISSING_CODE

    def take(self, rows: IntArray, index: pd.Index) -> "Column":
        """The cells at the positions `rows`, under the row numbers `index`."""
        cells = self.cells.iloc[rows].set_axis(index)
        codes = None if self.codes is None else self.codes.iloc[rows].set_axis(index)
        return replace(self, cells=cells, codes=codes)

    @cached_property
    def identifiers(self) -> Array:
        """The distinct texts, as integers only if nothing is lost by that: 007 is not 7."""
        texts = self.text.texts
        # One match over the joined texts is faster than a match for each of them.
        if texts and _INTEGERS.fullmatch(" ".join(texts) + " ") and " " not in "".join(texts):
            return np.fromiter(map(int, texts), np.int64)
        return np.array(texts, object)

    def first_row_with(self, is_picked: BoolArray) -> int:
        """The position of the first row with a picked text, given a flag for each distinct text."""
        return int(self.text.per_row(is_picked, if_missing=False).argmax())

    def categories(self) -> Coded:
        """Like `text`, but sorted, and with a category's spellings merged under the commonest."""
        texts = self.text.texts
        keys = category_keys(texts)
        label_of_key: dict[CategoryKey, str] = {}
        commonest_first = np.argsort(-self.text.counts(), kind="stable")
        for code in commonest_first:
            label_of_key.setdefault(keys[code], _ZERO_DECIMALS.sub(r"\1", _as_typed(texts[code])))

        sorted_keys = sorted(label_of_key)
        rank_of_key = {key: rank for rank, key in enumerate(sorted_keys)}
        codes = self.text.per_row([rank_of_key[key] for key in keys], MISSING_CODE)
        return Coded(codes, [label_of_key[key] for key in sorted_keys])

    def likely_typos(self) -> list[str]:
        """A note for each label that is very rare, and spelt almost like a common one."""
        categories = self.categories()
        counts = categories.counts()
        common = [categories.texts[code] for code in np.flatnonzero(counts >= MIN_COMMON_COUNT)]
        notes = []
        for code in np.flatnonzero(counts <= MAX_TYPO_COUNT):
            rare = categories.texts[code]
            similar = difflib.get_close_matches(rare, common, n=1, cutoff=MIN_TYPO_SIMILARITY)
            if similar:
                first_row = np.argmax(categories.codes == code)
                problem = f"is kept as a label of its own. Is it {similar[0]!r}?"
                notes.append(str(self.error(first_row, problem)))
        return notes

    def matched(self, labels: Sequence[str]) -> IntArray:
        """Each row's position among known `labels`: −1 if missing, and −2 if it is none of them."""
        spelt_like_missing = tuple(label for label in labels if label.casefold() in MISSING)
        column = replace(self, labels=spelt_like_missing) if spelt_like_missing else self
        # The keys are made together, so that the label "yes" matches the cell "1".
        keys = category_keys([*labels, *column.text.texts])
        label_keys = keys[: len(labels)]
        text_keys = keys[len(labels) :]
        position_of_key = {key: position for position, key in enumerate(label_keys)}
        positions = [position_of_key.get(key, UNKNOWN_CODE) for key in text_keys]
        return column.text.per_row(positions, MISSING_CODE)

    def flags(self) -> NDArray[np.float64]:
        """For each row, 1 for yes, 0 for no, and NaN if missing. Any other cell is refused."""
        texts = self.text.texts
        truths = truth_values(texts)
        if truths is None:
            is_neither = np.array([_comparison_key(text) not in _YES | _NO for text in texts])
            position = self.first_row_with(is_neither)
            raise self.error(position, "is not yes or no. Use 1 and 0 throughout.")
        return self.text.per_row(truths, if_missing=np.nan)


def label_position(label: object, labels: Sequence[str], kind: str) -> int:
    """Find a label that the user typed, in any spelling that a cell could have."""
    position = int(Column("", pd.Series([label])).matched(labels)[0])
    if position < 0:
        raise unknown(kind, label, labels)
    return position
