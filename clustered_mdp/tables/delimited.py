"""CSV and its kin: find the delimiter and the header, then let pandas parse."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clustered_mdp.common.checks import LIMITS, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.tables.decode import utf8
from clustered_mdp.tables.header import count_named, header_row, locate, tidy

SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Wanted:
    """The columns to read. `numeric` ones may be left to pandas. The others stay text."""

    required: list[str]
    optional: list[str]
    numeric: list[str]


def _records(raw: bytes, delimiter: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8", newline="")
    try:
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"The table has a quote that is never closed ({error}).") from None


def _layout(raw: bytes, names: list[str]) -> tuple[str, list[list[str]]]:
    """The delimiter that shows the most wanted names, or else the most regular rows."""

    def sample(delimiter: str) -> list[list[str]]:
        try:
            return list(islice(_records(raw, delimiter), SAMPLE_ROWS))
        except ValueError:
            return []

    def fit(delimiter: str) -> tuple[int, int]:
        rows = samples[delimiter]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max((count_named(r, names) for r in rows[:50]), default=0), max(
            widths.values(), default=0
        )

    samples = {delimiter: sample(delimiter) for delimiter in "\t;,|"}
    best = max(samples, key=fit)
    best = best if fit(best)[1] else ","
    return best, samples[best] or list(islice(_records(raw, best), SAMPLE_ROWS))


def _short_texts(cells: pd.Series) -> pd.Categorical | None:
    """Text from cells read as 8 bytes, which hash like integers. None if any was cut short."""
    codes, numbers = pd.factorize(np.ascontiguousarray(cells, "S8").view(np.uint64))
    if numbers.view(np.uint8)[7::8].any():
        return None
    texts = b"\0".join(numbers.view("S8").tolist()).decode().split("\0")
    found = pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object), validate=False)
    return found.remove_categories("") if not numbers.all() else found


@dataclass(frozen=True)
class _Body:
    """The rows below the header, which is row `top` from 0 and has `width` cells."""

    path: Path
    raw: bytes
    delimiter: str
    top: int
    width: int

    def check_widths(self) -> None:
        """pandas pads a short row with blanks, which would hide a truncated file."""
        rows = islice(_records(self.raw, self.delimiter), self.top + 1, None)
        for number, row in enumerate(rows, self.top + 2):
            if (len(row) < self.width and any(map(tidy, row))) or any(map(tidy, row[self.width :])):
                raise InputError(
                    f"Row {number} has {len(row)} cells, but the header has {self.width}. The file "
                    f"is truncated, the row is a note, or a value that holds {self.delimiter!r} "
                    "lacks quotes. Mend or remove the row."
                )

    def parse(self, types: dict[int, Any]) -> pd.DataFrame:
        """Columns without one of the `types` are left to pandas."""
        options = {
            "sep": self.delimiter,
            "header": None,
            "names": range(self.width),
            "index_col": False,
            "skiprows": self.top + 1,
            "skip_blank_lines": False,  # so that row numbers are the spreadsheet's
            "skipinitialspace": True,
            "keep_default_na": False,
            "na_values": {i: [""] if i in types else ["", "NA"] for i in range(self.width)},
            "dtype": types,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            try:
                table = pd.read_csv(io.BytesIO(self.raw), **options)
            except (pd.errors.ParserError, pd.errors.ParserWarning, TypeError) as error:
                self.check_widths()
                if "EOF inside" in str(error):
                    raise InputError(f"{self.path} is truncated inside a quoted value.") from None
                # Only empty cells were in excess.
                options |= {"usecols": range(self.width), "low_memory": False}
                table = pd.read_csv(io.BytesIO(self.raw), **options)
        short = {i: _short_texts(table[i]) for i, kind in types.items() if kind == "S8"}
        if cut := [i for i, texts in short.items() if texts is None]:
            return self.parse(types | dict.fromkeys(cut, object))
        return pd.DataFrame(dict(table.items()) | short, copy=False)


def read(
    path: Path, wanted: Wanted, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, int], str]:
    """The table, indexed by row number; the wanted columns' positions; and the delimiter."""
    raw = utf8(path, encoding)
    if len(raw) > LIMITS["rows"]:
        within_limit("rows", raw.count(b"\n"), "Use a sample of the clusters.")
    names = wanted.required + wanted.optional
    delimiter, sample = _layout(raw, names)
    top = header_row(sample, names)
    header = sample[top]
    while len(header) > 1 and not tidy(header[-1]):
        header = header[:-1]
    places = locate(header, wanted.required, wanted.optional)

    cells = {n: [row[i] for row in sample[top + 1 :] if i < len(row)] for n, i in places.items()}
    # Where commas may be decimal, pandas must not decide what 1.234 means.
    commas = delimiter == ";" or any(
        re.search(r"\d,\d", " ".join(cells.get(n, []))) for n in wanted.numeric
    )
    types = {
        place: "S8" if max(map(len, cells[name]), default=0) < 8 else object
        for name, place in places.items()
        if commas or name not in wanted.numeric
    }
    body = _Body(path, raw, delimiter, top, len(header))
    table = body.parse(types)
    if table[body.width - 1].isna().any():
        body.check_widths()
    table.index += top + 2
    return table, places, delimiter
