"""The file of a study's results: a tidy table with one row per cell."""

from pathlib import Path
from typing import Any

import pandas as pd

from agents.benchmark.study import SETTING_NAMES
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import VERSIONS, PathLike, check_stamp, existing, reading, stamp
from clustered_mdp.tables.write import read_escaped_csv, write_table

RESULTS_FILE = "results.csv"
METRICS = ("regret", "regret_discounted", "value", "value_discounted", "fit_seconds")

_LABEL_COLUMNS = ("gamma", "sweep", "agent", "seed")
_NOTE_COLUMNS = ("against", "error", "warnings", "versions")  # Text that a cell may lack.
_OUTCOME_COLUMNS = (*METRICS, "converged", *_NOTE_COLUMNS)
_TEXT_COLUMNS = ("scenario", "sweep", "agent", *_NOTE_COLUMNS)
_COLUMN_TYPES = {"converged": "boolean", "seed": int} | dict.fromkeys(METRICS, float)


def setting_columns(results: pd.DataFrame) -> list[str]:
    """Return the names of the columns that describe a setting."""
    return [name for name in SETTING_NAMES if name in results]


def save_results(rows: list[dict[str, Any]], path: Path) -> None:
    """Write the table. It is made from the stored cells, so replacing it loses nothing."""
    table = pd.DataFrame(rows)
    table = table.reindex(columns=[*setting_columns(table), *_LABEL_COLUMNS, *_OUTCOME_COLUMNS])
    # A CSV has no header to hold these two, so every row repeats them.
    table = table.assign(cells=len(table), format_version=VERSIONS["results"])
    write_table(table, path, overwrite=True)


def _check_is_whole(table: pd.DataFrame, file: Path) -> None:
    """Refuse a table that lacks a column or a row, or has a newer format."""
    for name in ("format_version", "cells", *_LABEL_COLUMNS, *_OUTCOME_COLUMNS, "scenario"):
        if name not in table:
            raise InputError(
                f"{file} has no column {name!r}, so it is no whole table of results. Run its "
                "study again."
            )
    with reading(file, "benchmark results"):
        version = int(table["format_version"].iloc[0])
    check_stamp(stamp("results") | {"version": version}, "results", file)
    with reading(file, "benchmark results"):
        has_cut_row = table["format_version"].isna().any()  # It is the last column.
        if has_cut_row or len(table) != table["cells"].iloc[0]:
            raise InputError("some of its rows are missing")


def load_results(path: PathLike) -> pd.DataFrame:
    """Open a study's folder or its results.csv. `error` is missing where a cell succeeded."""
    file = existing(Path(path) / RESULTS_FILE if Path(path).is_dir() else path)
    with reading(file, "benchmark results"):
        table = read_escaped_csv(file.read_bytes(), _TEXT_COLUMNS)
    _check_is_whole(table, file)
    with reading(file, "benchmark results"):
        table = table.astype(_COLUMN_TYPES)
    notes = table[list(_NOTE_COLUMNS)]
    table[list(_NOTE_COLUMNS)] = notes.mask(notes == "")
    return table.drop(columns="cells")
