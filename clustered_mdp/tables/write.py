"""Writing tables so that text stays text when a spreadsheet opens them.

A spreadsheet runs a cell such as =1+1 as a formula. In CSV and TSV such text gets an apostrophe in
front, and in a workbook it is stored as text.
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from clustered_mdp.common.checks import unknown
from clustered_mdp.common.files import PathLike, atomic
from clustered_mdp.common.imports import require

OUTPUT_ENDINGS = (".csv", ".tsv", ".parquet", ".xlsx")

_FORMULA = re.compile(
    r"""
    '*  # text that already has apostrophes gets one more, so that escaping can be undone
    (?:
        [\t\r]
        | \s* [=@]
        | \s* [+-] (?! \d+ (?:\.\d+)? $)  # a sign, unless it is that of a plain number
    )
    """,
    re.VERBOSE,
)

# A workbook cannot hold most control characters, so they become Unicode's pictures of them. Nor
# can it hold two non-characters, which become the replacement character.
_FIRST_CONTROL_PICTURE = ord("␀")
_TO_PRINTABLE = {
    code: _FIRST_CONTROL_PICTURE + code for code in range(ord(" ")) if chr(code) not in "\t\n\r"
}
_TO_PRINTABLE |= dict.fromkeys((0xFFFE, 0xFFFF), ord("\N{REPLACEMENT CHARACTER}"))

# From 3.1, pandas reads floats exactly without being asked.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


def write_table(table: pd.DataFrame, path: PathLike, overwrite: bool = False) -> None:
    """Write CSV, TSV, Parquet or Excel, by the name's ending. The index is left out."""
    ending = Path(path).suffix.lower()
    if ending not in OUTPUT_ENDINGS:
        raise unknown("output format", ending, OUTPUT_ENDINGS)
    with atomic(path, overwrite) as draft:
        if ending == ".xlsx":
            _write_excel(table, draft)
        elif ending == ".parquet":
            require("pyarrow", "files", "Writing Parquet")
            table.to_parquet(draft, index=False)
        else:
            delimiter = "," if ending == ".csv" else "\t"
            escape_formulas(table).to_csv(draft, index=False, sep=delimiter)


def escape_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """A copy with an apostrophe before any cell or column name that a spreadsheet would run."""
    escaped = table.rename(columns=_escape)
    for name, column in escaped.items():
        if column.dtype.kind == "O":
            escaped[name] = column.map(_escape)
    return escaped


def read_escaped_csv(raw: bytes, text_columns: Sequence[str], **options: object) -> pd.DataFrame:
    """Read back exactly what was written through `escape_formulas`.

    The `text_columns` stay text, even where they are blank or look like numbers. In the others, a
    blank is NaN. The `options` go to `pandas.read_csv`.
    """
    names = pd.read_csv(io.BytesIO(raw), nrows=0, **options).columns
    table = pd.read_csv(
        io.BytesIO(raw),
        dtype=dict.fromkeys(text_columns, object),
        keep_default_na=False,
        na_values={name: [""] for name in names if name not in text_columns},
        **(_EXACT_FLOATS | options),
    )
    unescaped = {name: table[name].map(_unescape) for name in text_columns if name in names}
    return table.assign(**unescaped)


def _escape(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def _unescape(text: str) -> str:
    if _FORMULA.match(text):
        return text.removeprefix("'")
    return text


def _printable(value: object) -> object:
    if isinstance(value, str):
        return value.translate(_TO_PRINTABLE)
    return value


def _write_excel(table: pd.DataFrame, path: Path) -> None:
    require("openpyxl", "files", "Writing Excel")
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        printable = table.rename(columns=_printable).map(_printable)
        printable.to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                # openpyxl takes some text for a formula (f) or an error (e). Make it a string (s).
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
