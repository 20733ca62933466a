"""One column's cells: as tidy text, identifiers, categories, or yes and no."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.tables.header import fold, tidy

# "None" is absent on purpose: it is often the label of an action.
MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", "\\n", "missing"}
MISSING |= {".", "..", "-", "--", "–", "—", "?", "#null!"}
_YES = {"1.0", "yes", "y", "true", "t", "on", "ja", "oui", "sí", "si", "wahr", "vrai", "checked"}
_NO = {"0.0", "no", "n", "false", "f", "off", "nein", "non", "falsch", "faux", "unchecked"}
_INTEGERS = re.compile(r"(?:(?:[1-9][0-9]{0,17}|0) )*+")
_PLAIN_NUMBER = re.compile(r"[+-]?\d{1,15}(?:[.,]\d+)?")


def _as_text(value: Any) -> str:
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if whole else tidy(value)


def _distinct(cells: pd.Series) -> tuple[Array, pd.Index]:
    """`pandas.factorize`, without the work that a categorical has already done."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes, values = cells.cat.codes.to_numpy(np.int64), cells.cat.categories
        if np.bincount(codes + 1, minlength=len(values) + 1)[1:].all():
            return codes, values
        cells = cells.astype(object)
    return pd.factorize(cells)


def _key(text: str) -> str:
    plain = text.replace("−", "-")
    return (
        repr(float(plain.replace(",", ".")) + 0) if _PLAIN_NUMBER.fullmatch(plain) else fold(text)
    )


def truth_values(texts: Sequence[str]) -> list[bool] | None:
    """What each text means, if they are all ways to say yes or no."""
    keys = [_key(text) for text in texts[:64]]
    letters = {key for key in keys if len(key) == 1}
    # F and N together are two categories (free lunch and not), and no pair of noes.
    consistent = letters <= {"t", "f"} or letters <= {"y", "n"}
    if len(texts) > 64 or not consistent or not set(keys) <= _YES | _NO:
        return None
    return [key in _YES for key in keys]


def category_keys(texts: Sequence[str]) -> list[tuple[int, float, str]]:
    """Keys that sort categories, and are equal for spellings of the same one."""
    if (truths := truth_values(texts)) is not None:
        return [(0, float(truth), "") for truth in truths]
    keys = map(_key, texts)
    return [(0, float(k), "") if _PLAIN_NUMBER.fullmatch(k) else (1, 0.0, k) for k in keys]


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: pd.Series
    also_missing: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # known labels, which count even if they look like a missing value
    codes: pd.Series | None = None  # the numbers behind the cells, if those are value labels

    def error(self, position: int | np.integer, problem: str) -> InputError:
        row, value = self.cells.index[position], _as_text(self.cells.iloc[position])
        return InputError(f"Row {row}, column {self.name!r}: {value[:60]!r} {problem}")

    @property
    def is_typed(self) -> bool:
        """Whether the cells are numbers or booleans already."""
        return self.cells.dtype.kind in "biuf"

    @cached_property
    def text(self) -> tuple[Array, list[str]]:
        """Each row's position among the distinct texts, or −1 if missing, and those texts."""
        codes, values = _distinct(self.cells)
        if values.inferred_type in ("integer", "string") and not self.also_missing:
            texts = list(map(str, values.tolist()))
            if all(texts) and "".join(texts).isdigit():  # nothing to tidy, and nothing missing
                return codes, texts
        texts = list(map(_as_text, values.tolist()))
        meant = {label.casefold() for label in self.labels} | (
            {"-", "–"} if "+" in texts else set()
        )
        missing = (MISSING - meant) | {_key(token) for token in self.also_missing}
        key = _key if self.also_missing else str.casefold
        places: dict[str, int] = {}
        renumbered = [
            -1 if key(text) in missing else places.setdefault(text, len(places)) for text in texts
        ]
        return np.array([*renumbered, -1])[codes], list(places)

    @cached_property
    def blank(self) -> Array:
        return self.cells.isna().to_numpy() if self.is_typed else self.text[0] < 0

    def take(self, rows: Array, index: pd.Index) -> "Column":
        """The cells at these positions, under other row numbers."""
        cells, codes = (
            x if x is None else x.iloc[rows].set_axis(index) for x in (self.cells, self.codes)
        )
        return replace(self, cells=cells, codes=codes)

    @cached_property
    def identifiers(self) -> Array:
        """The distinct texts, as integers only if nothing is lost by that."""
        texts = self.text[1]
        plain = texts and _INTEGERS.fullmatch(" ".join(texts) + " ") and " " not in "".join(texts)
        return np.fromiter(map(int, texts), np.int64) if plain else np.array(texts, object)

    def first_row_with(self, distinct: Array) -> int:
        """The first position whose text is among those that the mask `distinct` picks."""
        return int(np.append(distinct, False)[self.text[0]].argmax())

    def categories(self) -> tuple[Array, list[str]]:
        """Like `text`, but sorted, and with spellings merged under the commonest."""
        codes, texts = self.text
        keys = category_keys(texts)
        labels: dict[tuple[int, float, str], str] = {}
        for i in np.argsort(-np.bincount(codes + 1, minlength=len(texts) + 1)[1:], kind="stable"):
            labels.setdefault(keys[i], re.sub(r"^(-?\d+)[.,]0+$", r"\1", texts[i]))
        order = {key: place for place, key in enumerate(sorted(labels))}
        return np.array([*(order[key] for key in keys), -1])[codes], [labels[key] for key in order]

    def likely_typos(self) -> list[str]:
        """A note for each label that is very rare, and all but spelt like a common one."""
        codes, labels = self.categories()
        counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
        common = [label for label, count in zip(labels, counts, strict=True) if count >= 10]
        return [
            str(
                self.error(
                    np.argmax(codes == i), f"is kept as a label of its own. Is it {near[0]!r}?"
                )
            )
            for i in np.flatnonzero(counts <= 2)
            if (near := difflib.get_close_matches(labels[i], common, n=1, cutoff=0.7))
        ]

    def matched(self, labels: Sequence[str]) -> Array:
        """Each row's position among known `labels`: −1 if missing, and −2 if it is none of them."""
        doubtful = tuple(label for label in labels if label.casefold() in MISSING)
        codes, texts = (replace(self, labels=doubtful) if doubtful else self).text
        keys = category_keys([*labels, *texts])
        known = {key: place for place, key in enumerate(keys[: len(labels)])}
        return np.array([*(known.get(key, -2) for key in keys[len(labels) :]), -1])[codes]

    def flags(self) -> Array:
        """1 for yes, 0 for no, and NaN if missing."""
        codes, texts = self.text
        if (truths := truth_values(texts)) is None:
            odd = np.array([_key(text) not in _YES | _NO for text in texts])
            raise self.error(self.first_row_with(odd), "is not yes or no. Use 1 and 0 throughout.")
        return np.array([*truths, np.nan])[codes]
