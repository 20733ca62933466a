"""The one way in for a table, be it a DataFrame or a file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, existing
from clustered_mdp.tables import binary, delimited
from clustered_mdp.tables.cells import MISSING, Column
from clustered_mdp.tables.header import fold, locate, tidy
from clustered_mdp.tables.numbers import (
    decimal_marks,
    is_number,
    is_numeric,
    to_numbers,
    without_units,
)


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    empty = np.arange(len(frame))
    for _, column in sorted(frame.items(), key=lambda item: item[1].dtype.kind == "O"):
        cells = column if len(empty) == len(frame) else column.iloc[empty]
        blank = cells.isna().to_numpy()
        if column.dtype.kind == "O":
            blank = blank | (cells.astype(str).str.strip() == "").to_numpy()
        if not len(empty := empty[blank]):
            return frame
    return frame.iloc[np.setdiff1d(np.arange(len(frame)), empty)]


def _label_rows(frame: pd.DataFrame, numeric: list[int]) -> int:
    """How many rows under the header hold questions or units: text where numbers should be."""
    count, below = 0, frame.iloc[3:500]
    if all(frame.iloc[:, place].dtype.kind != "O" for place in numeric):
        return 0
    texts = [[tidy(cell) for cell in cells.dropna()] for _, cells in below.items()]
    numbers = [2 * sum(map(is_number, each)) > len(each) for each in texts]
    for row in frame.head(3).to_numpy():
        cells = [(i, tidy(c)) for i, c in enumerate(row) if pd.notna(c) and fold(c) not in MISSING]
        like_data = any(is_number(cell) or cell in texts[i] for i, cell in cells)
        if like_data or len(texts) < 2 or not any(numbers[i] for i, _ in cells):
            break
        count += 1
    return count


class Table:
    """The wanted columns by the names that the user gave, with `rows` as a spreadsheet counts."""

    def __init__(
        self,
        source: pd.DataFrame | PathLike,
        wanted: delimited.Wanted,
        missing: Sequence[str] = (),
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(
                f"The decimal mark is {option('decimal', ',')} or '.', not {decimal!r}."
            )
        self._decimal, self._numeric, delimiter, places = decimal, wanted.numeric, None, None
        if isinstance(source, pd.DataFrame):
            frame = source
            if in_index := [n for n in source.index.names if n is not None and n not in source]:
                frame = source.reset_index(in_index)
        elif not isinstance(source, str | os.PathLike):
            raise InputError(
                f"A table is a DataFrame or a file's path, not {type(source).__name__}."
            )
        elif reader := binary.READERS.get(existing(source).suffix.lower()):
            frame = reader(existing(source), sheet, wanted.required, encoding)
        else:
            as_text = delimited.Wanted(wanted.required, wanted.optional, [])
            frame, places, delimiter = delimited.read(
                existing(source), as_text if decimal == "," else wanted, encoding
            )
        within_limit("rows", len(frame), "Use a sample of the clusters.")
        places = places or locate(list(frame.columns), wanted.required, wanted.optional)
        frame = _without_empty_rows(frame)
        self.notes: list[str] = []
        if count := _label_rows(frame, [places[n] for n in wanted.numeric if n in places]):
            skipped, frame = ", ".join(map(str, frame.index[:count])), frame.iloc[count:]
            self.notes.append(f"Labels or units under the header were skipped, in row {skipped}.")
        if frame.empty:
            raise InputError("The table has a header but no rows.")
        self._dots_may_group = delimiter == ";"
        self.rows = frame.index
        self.columns = {
            name: Column(
                name,
                frame.iloc[:, place],
                tuple(map(tidy, missing)),
                codes=frame.get(f"{binary.CODES}{frame.columns[place]}"),
            )
            for name, place in places.items()
        }

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def keep(self, rows: Array) -> None:
        self.rows = self.rows[rows]
        self.columns = {name: each.take(rows, self.rows) for name, each in self.columns.items()}

    def note(self, text: str) -> None:
        self.notes += [text] * (bool(text) and text not in self.notes)

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        columns = (self[name] for name in self._numeric if name in self.columns)
        texts = (column.text[1] for column in columns if not column.is_typed)
        return set().union(*map(decimal_marks, texts))

    def numbers(self, name: str, remedy: str = "") -> Array:
        """A column as floats, with NaN where it is missing. Yes and no are 1 and 0."""
        column, note = without_units(self[name])
        if column.codes is not None and not is_numeric(column):
            column = replace(column, cells=column.codes)
            note = f"{name} is read by the codes behind its labels."
        self.note(note)
        return to_numbers(
            column, self._decimal, lambda: self._marks_elsewhere, self._dots_may_group, remedy
        )
