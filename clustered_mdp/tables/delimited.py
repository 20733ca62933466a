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

import pandas as pd

from clustered_mdp.checks import within_limit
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
        raise ValueError(f"The table has a quote that is never closed ({error}).") from None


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


def _check_widths(raw: bytes, delimiter: str, top: int, width: int) -> None:
    """pandas pads a short row with blanks, which would hide a truncated file."""
    for number, row in enumerate(islice(_records(raw, delimiter), top + 1, None), top + 2):
        if (len(row) < width and any(map(tidy, row))) or any(map(tidy, row[width:])):
            raise ValueError(
                f"Row {number} has {len(row)} cells, but the header has {width}. The file is "
                f"truncated, the row is a note, or a value that holds {delimiter!r} lacks quotes. "
                "Mend or remove the row."
            )


def read(
    path: Path, wanted: Wanted, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, int], str]:
    """The table, indexed by row number; the wanted columns' positions; and the delimiter."""
    raw = utf8(path, encoding)
    within_limit("rows", raw.count(b"\n"), "Use a sample of the clusters.")
    names = wanted.required + wanted.optional
    delimiter, sample = _layout(raw, names)
    top = header_row(sample, names)
    header = sample[top]
    while len(header) > 1 and not tidy(header[-1]):
        header = header[:-1]
    places = locate(header, wanted.required, wanted.optional)

    # Where commas may be decimal, pandas must not decide what 1.234 means.
    cells = (
        row[i]
        for row in sample[top + 1 :]
        for n, i in places.items()
        if n in wanted.numeric and i < len(row)
    )
    plain = delimiter != ";" and not any(re.search(r"\d,\d", cell) for cell in cells)
    inferred = {places[name] for name in wanted.numeric if plain}
    inferred -= {place for name, place in places.items() if name not in wanted.numeric}
    options = {
        "sep": delimiter,
        "header": None,
        "names": range(len(header)),
        "index_col": False,
        "skiprows": top + 1,
        "skip_blank_lines": False,  # so that row numbers are the spreadsheet's
        "skipinitialspace": True,
        "keep_default_na": False,
        "na_values": {i: ["", "NA"] if i in inferred else [""] for i in range(len(header))},
        "dtype": dict.fromkeys(set(places.values()) - inferred, object),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            table = pd.read_csv(io.BytesIO(raw), **options)
        except (pd.errors.ParserError, pd.errors.ParserWarning, TypeError) as error:
            _check_widths(raw, delimiter, top, len(header))
            if "EOF inside" in str(error):
                raise ValueError(f"{path} ends inside a quoted value. It is truncated.") from None
            # Only empty cells were in excess.
            table = pd.read_csv(
                io.BytesIO(raw), **options, usecols=range(len(header)), low_memory=False
            )
    if table[len(header) - 1].isna().any():
        _check_widths(raw, delimiter, top, len(header))
    table.index += top + 2
    return table, places, delimiter
