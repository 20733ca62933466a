"""Writing tables so that text stays text when a spreadsheet opens them.

A spreadsheet runs a cell such as =1+1 as a formula. In CSV and TSV such text gets an apostrophe in
front, and in a workbook it is stored as text.
"""

import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.files import PathLike, atomic
from clustered_mdp.common.imports import require

OUTPUT_ENDINGS = (".csv", ".tsv", ".parquet", ".xlsx")
ROWS_AT_A_TIME = 20_000  # their texts stay in the cache, and take little memory
SPELT_ALIKE = (1e-4, 1e9)  # between these sizes, neither Arrow nor Python uses an exponent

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
            with draft.open("w", encoding="utf-8", newline="") as file:
                file.writelines(delimited_text(table, delimiter, os.linesep))


def delimited_text(table: pd.DataFrame, delimiter: str = ",", newline: str = "\n") -> Iterator[str]:
    """The table in pieces, with formulas escaped. It is pandas' text, in a fraction of its time."""
    specials = re.compile(f'[{delimiter}"\r\n]')

    def spell(value: object) -> str:
        text = str(_escape(value))
        return '"' + text.replace('"', '""') + '"' if specials.search(text) else text

    yield delimiter.join(map(spell, table.columns)) + newline
    for start in range(0, len(table), ROWS_AT_A_TIME):
        piece = table.iloc[start : start + ROWS_AT_A_TIME]
        columns = [_texts(column, spell) for _, column in piece.items()]
        if len(columns) == 1:  # a blank would be an empty line, which readers skip
            columns = [[text or '""' for text in columns[0]]]
        yield newline.join(map(delimiter.join, zip(*columns, strict=True))) + newline


def _texts(column: pd.Series, spell: Callable[[object], str]) -> list[str]:
    """Each cell's text. Each distinct value is spelt once."""
    if column.dtype == np.float64:
        return _float_texts(column.to_numpy())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return list(map(str, column.tolist()))
    if column.dtype.kind != "O":  # such as dates, which pandas spells to suit the whole column
        column = column.astype(str).where(column.notna())
    elif pd.api.types.infer_dtype(column) != "string":  # 1, 1.0 and True would count as one value
        cells = zip(column, column.isna(), strict=True)
        return ["" if is_blank else spell(cell) for cell, is_blank in cells]
    codes, distinct = pd.factorize(column)
    texts = distinct.tolist()
    if not "".join(texts).isalnum():  # identifiers are many, and seldom need escaping
        texts = list(map(spell, texts))
    return np.array([*texts, ""], object)[codes].tolist()


def _float_texts(values: FloatArray) -> list[str]:
    """The shortest texts that give these numbers back. Arrow finds them far faster than Python."""
    texts = np.full(len(values), "", object)
    is_zero = (values == 0) & ~np.signbit(values)
    texts[is_zero] = "0.0"
    to_spell = ~np.isnan(values) & ~is_zero
    if find_spec("pyarrow"):
        import pyarrow as pa

        smallest, largest = SPELT_ALIKE
        alike = (
            (np.abs(values) > smallest) & (np.abs(values) < largest) & (values != values.round())
        )
        texts[alike] = pa.array(values[alike]).cast(pa.string()).to_numpy(zero_copy_only=False)
        to_spell &= ~alike
    texts[to_spell] = list(map(repr, values[to_spell].tolist()))
    return texts.tolist()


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
