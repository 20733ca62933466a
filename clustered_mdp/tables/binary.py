"""Parquet, Excel, R, Stata, SAS and SPSS files as DataFrames, each through its own library."""

import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clustered_mdp.common.checks import option, unknown, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import reading
from clustered_mdp.common.imports import require
from clustered_mdp.tables.header import count_named, header_row

CODES = "\0"  # before a name: the column of numbers behind its value labels
_FEWER = "Keep the rows and columns that you need."


def _choose(tables: dict[str, pd.DataFrame], sheet: str | None, wanted: list[str]) -> pd.DataFrame:
    """The named table, or the only one with the wanted columns."""
    if sheet is not None:
        if sheet not in tables:
            raise unknown("sheet or R object", sheet, tables)
        return tables[sheet]
    if not tables:
        raise InputError("The file holds no table. Save a sheet or a data frame in it.")
    named = {name: count_named(table.columns, wanted) for name, table in tables.items()}
    best = [name for name in named if named[name] == max(named.values())]
    if len(best) > 1:
        raise InputError(
            f"The file holds several tables that could be meant: {', '.join(best)}. "
            f"Choose one, as in {option('sheet', best[0])}."
        )
    return tables[best[0]]


def _parquet(
    path: Path, sheet: str | None, wanted: list[str], encoding: str | None
) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "files", "Reading Parquet")
    with reading(path, "Parquet"):
        size = parquet.read_metadata(path)
    within_limit("rows", size.num_rows, _FEWER)
    within_limit("columns", size.num_columns, _FEWER)
    with reading(path, "Parquet"):  # as objects, long integers keep their digits beside a null
        return _numbered(parquet.read_table(path).to_pandas(integer_object_nulls=True))


def _merged(path: Path) -> dict[str, list[tuple[slice, int]]]:
    """Each sheet's cells that are merged down one column. Their value holds for all those rows."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as parts:  # loading the whole workbook is slow, so look first
        if not any(b"mergeCell " in parts.read(name) for name in parts.namelist()):
            return {}
    return {
        sheet.title: [
            (slice(cells.min_row - 1, cells.max_row), cells.min_col - 1)
            for cells in sheet.merged_cells.ranges
            if cells.min_col == cells.max_col
        ]
        for sheet in require("openpyxl", "files", "Reading Excel").load_workbook(path).worksheets
    }


def _excel(path: Path, sheet: str | None, wanted: list[str], encoding: str | None) -> pd.DataFrame:
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "files", "Reading Excel")
    with reading(path, "Excel"):
        grids = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
        merged = _merged(path)
    tables = {}
    for name, grid in grids.items():
        for rows, column in merged.get(name, []):
            if rows.start < grid.shape[0] and column < grid.shape[1]:
                grid.iloc[rows, column] = grid.iloc[rows.start, column]
        if not grid.empty:
            top = header_row(grid.head(200).to_numpy().tolist(), wanted)
            body = grid.iloc[top + 1 :].set_axis(grid.iloc[top].tolist(), axis=1)
            tables[name] = body.set_axis(body.index + 1).where(lambda cells: cells != "")
    return _choose(tables, sheet, wanted)


def _r_time(unit: str) -> Callable[[Any, Any], Any]:
    def convert(values: Any, attributes: Any) -> Any:
        numbers: Any = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        zone = str(np.ravel(attributes.get("tzone", [""]))[0])
        moments = pd.to_datetime(numbers, unit=unit, utc=bool(zone))
        return moments.tz_convert(zone) if zone else moments

    return convert


def _r(path: Path, sheet: str | None, wanted: list[str], encoding: str | None) -> pd.DataFrame:
    rdata = require("rdata", "files", "Reading R data")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_time("D"), "POSIXct": _r_time("s")}
    with reading(path, "R data"), warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # about classes, such as tibbles, that it reads as their base
        parsed = rdata.parser.parse_file(path)
        content = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {path.stem: content}
    tables = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    return _numbered(_choose(tables, sheet, wanted))


def _readstat(
    path: Path, sheet: str | None, wanted: list[str], encoding: str | None
) -> pd.DataFrame:
    library = require("pyreadstat", "files", "Reading Stata, SAS or SPSS data")
    kind = {".zsav": "sav", ".xpt": "xport"}.get(path.suffix.lower(), path.suffix.lower()[1:])
    reader = getattr(library, f"read_{kind}")
    options = {"encoding": encoding} if encoding else {}
    with reading(path, "Stata, SAS or SPSS data"):
        _, size = reader(str(path), metadataonly=True, **options)
    within_limit("rows", size.number_rows or 0, _FEWER)
    within_limit("columns", size.number_columns, _FEWER)
    with reading(path, "Stata, SAS or SPSS data"):
        table, meta = reader(str(path), **options)
        if len(table) < (size.number_rows or 0) or (kind == "xport" and path.stat().st_size % 80):
            raise InputError("some of its rows are missing")
    codes = {}
    for name, labels in meta.variable_value_labels.items():
        # A variable is categorical only if each of its values has a label of its own.
        if table[name].dropna().isin(labels).all() and len(set(labels.values())) == len(labels):
            codes[CODES + name], table[name] = table[name], table[name].map(labels)
    return _numbered(table.assign(**codes))


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    table = table.reset_index() if any(table.index.names) else table
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


READERS = {
    **dict.fromkeys([".parquet", ".pq"], _parquet),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls"], _excel),
    **dict.fromkeys([".rds", ".rda", ".rdata"], _r),
    **dict.fromkeys([".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt"], _readstat),
}
