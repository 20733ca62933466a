"""A dataset as a CSV or Parquet table with one row per transition."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import reading
from clustered_mdp.common.imports import require
from clustered_mdp.formats.header import Stored, describe, parse, restore
from clustered_mdp.tables.decode import utf8
from clustered_mdp.tables.write import escape_formulas, read_escaped_csv

HEADER = "clustered_mdp_header"  # the last column. Its first cell holds the JSON header.


def _name(column: str) -> str:
    return "probability" if column == "probabilities" else column.removesuffix("s")


def _table(stored: Stored) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name, values in stored.arrays.items():
        if values.ndim == 2:
            columns |= {f"{_name(name)}_{j}": column for j, column in enumerate(values.T)}
        else:
            columns[_name(name)] = values
    blanks = [""] * (len(stored.arrays["rewards"]) - 1)
    return pd.DataFrame(columns | {HEADER: [describe(stored), *blanks]})


def _restore(header: dict[str, Any], table: pd.DataFrame, path: Path) -> Stored:
    """Columns are found by name, wherever they stand."""
    width = 1 + max(
        (int(n) for n in re.findall(r"(?m)^(?:next_)?state_(\d+)$", "\n".join(table))), default=0
    )

    def array(name: str) -> Array:
        wide = name.endswith("states")
        names = [f"{_name(name)}_{j}" for j in range(width)] if wide else [_name(name)]
        if lacking := [each for each in names if each not in table]:
            raise InputError(f"it has no column {lacking[0]!r}")
        return table[names if wide else names[0]].to_numpy()

    with reading(path, "a dataset"):
        arrays = {name: array(name) for name in header["columns"]}
    return restore(header, arrays, path)


def write_csv(stored: Stored, path: Path) -> None:
    escape_formulas(_table(stored)).to_csv(path, index=False, compression=None)


def read_csv(path: Path) -> Stored:
    """Also after a spreadsheet has sorted it, added a column, or saved it with semicolons."""
    raw = utf8(path, None)
    with reading(path, "a dataset"):
        first, _, body = raw.partition(b"\n")
        how: dict[str, Any] = {"sep": max(",;\t", key=lambda mark: first.count(mark.encode()))}
        text = (
            pd.read_csv(io.BytesIO(raw), usecols=[HEADER], dtype=object, **how)[HEADER]
            .dropna()
            .iloc[0]
        )
    header = parse(text, path)
    with reading(path, "a dataset"):
        if how["sep"] != "," and re.search(rb"[;\t]-?\d+,\d+[;\t]", body):
            how["decimal"] = ","
        labels = [_name(name) for name in header["text_labels"]]
        table = read_escaped_csv(raw, [*labels, HEADER], **how)
        # A cut inside the last number would pass for another number.
        if not raw.endswith((b"\n", b"\r", b'"', how["sep"].encode())) and first.rstrip().endswith(
            HEADER.encode()
        ):
            raise InputError("its last row is incomplete")
    return _restore(header, table, path)


def write_parquet(stored: Stored, path: Path) -> None:
    require("pyarrow", "files", "Writing Parquet")
    _table(stored).to_parquet(path, index=False)


def parquet_has_header(path: Path) -> bool:
    parquet = require("pyarrow.parquet", "files", "Reading Parquet")
    with reading(path, "Parquet"):
        return HEADER in parquet.read_schema(path).names


def read_parquet(path: Path) -> Stored:
    with reading(path, "a dataset"):
        table = pd.read_parquet(path)
        text = table[HEADER].max()
    return _restore(parse(text, path), table, path)
