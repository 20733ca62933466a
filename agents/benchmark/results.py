"""The file of a study's results: a tidy table with one row per cell."""

from pathlib import Path
from typing import Any

import pandas as pd

from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import VERSIONS, PathLike, check_stamp, existing, reading, stamp
from clustered_mdp.scenarios.presets import OPTIONS
from clustered_mdp.tables.write import read_escaped_csv, write_table

RESULTS_FILE = "results.csv"
# A study's own settings, in the order of the columns. The agents' and the environment's follow.
SETTING_NAMES = (
    *("scenario", "n_clusters", "cluster_size", "horizon", *OPTIONS, "behaviour", "epsilon"),
    *("dropout", "noise_free_rewards", "transitions_shared", "shock", "data", "online_steps"),
)
_FIRST_METRICS = ("regret", "regret_discounted", "value", "value_discounted", "fit_seconds")
METRICS = (*_FIRST_METRICS, "score")
# Each evaluator has a column "field:label" for each of these.
EVALUATOR_FIELDS = ("estimate", "lower", "upper", "withheld", "truth", "truth_se", "error")

_LABEL_COLUMNS = ("gamma", "sweep", "agent", "seed")
_FIRST_NOTES = ("against", "error", "warnings", "versions")
_FIRST_COLUMNS = (*_LABEL_COLUMNS, *_FIRST_METRICS, "converged", *_FIRST_NOTES)  # of version 1
_LATER_NUMBERS = ("score", "random_value", "random_value_discounted")
_LATER_NOTES = ("tuned", "policy", "batches")
_COLUMNS = (*_FIRST_COLUMNS, *_LATER_NUMBERS, *_LATER_NOTES)
RESERVED_COLUMNS = (*_COLUMNS, "cells", "format_version")
_COLUMN_TYPES = {"converged": "boolean", "seed": int} | dict.fromkeys(
    (*_FIRST_METRICS, *_LATER_NUMBERS), float
)


def setting_columns(results: pd.DataFrame) -> list[str]:
    """Return the names of the columns that describe a setting. `gamma` is one only if it varies."""
    columns = list(results.columns)
    leading = columns[: columns.index("sweep")] if "sweep" in columns else []
    names = [name for name in SETTING_NAMES if name in columns]
    names += [name for name in leading if name not in (*names, *RESERVED_COLUMNS)]
    if "gamma" in results and (results["gamma"].nunique() > 1 or on_sweep(results, "gamma").any()):
        names.append("gamma")
    return names


def on_sweep(results: pd.DataFrame, name: str) -> pd.Series:
    """Say for each row whether its setting lies on the sweep of `name`."""
    sweeps = results.get("sweep", pd.Series("", results.index))
    return sweeps.map(lambda names: f" {name} " in f" {names} ").astype(bool)


def evaluator_labels(results: pd.DataFrame) -> list[str]:
    return [name.removeprefix("estimate:") for name in results if name.startswith("estimate:")]


def save_results(
    rows: list[dict[str, Any]], settings: list[str], evaluators: list[str], path: Path
) -> None:
    """Write the table. It is made from the stored cells, so replacing it loses nothing."""
    ours = [name for name in SETTING_NAMES if name in settings]
    others = [name for name in settings if name not in (*ours, *_LABEL_COLUMNS)]
    estimates = [f"{field}:{label}" for label in evaluators for field in EVALUATOR_FIELDS]
    table = pd.DataFrame(rows).reindex(columns=[*ours, *others, *_COLUMNS, *estimates])
    # A CSV has no header to hold these two, so every row repeats them.
    table = table.assign(cells=len(table), format_version=VERSIONS["results"])
    write_table(table, path, overwrite=True)


def _check_is_whole(table: pd.DataFrame, file: Path) -> None:
    """Refuse a table that lacks a column or a row, or has a newer format."""
    for name in ("format_version", "cells", *_FIRST_COLUMNS, "scenario"):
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
    """Open a benchmark's folder or its results.csv. `error` is missing where a cell succeeded."""
    file = existing(Path(path) / RESULTS_FILE if Path(path).is_dir() else path)
    with reading(file, "benchmark results"):
        table = _read(file.read_bytes())
    _check_is_whole(table, file)
    with reading(file, "benchmark results"):
        table = table.astype({name: kind for name, kind in _COLUMN_TYPES.items() if name in table})
    return table.drop(columns="cells")


def _read(raw: bytes) -> pd.DataFrame:
    """A setting is text if any of its labels is, and only a first reading can tell."""
    always_given = ["scenario", "sweep", "agent"]
    table = read_escaped_csv(raw, always_given)
    notes = [name for name in (*_FIRST_NOTES, *_LATER_NOTES) if name in table]
    notes += [name for name in table if name.startswith("error:")]
    for name in setting_columns(table):
        if name not in always_given and pd.api.types.infer_dtype(table[name]) == "string":
            notes.append(name)
    table = read_escaped_csv(raw, [*always_given, *notes])
    table[notes] = table[notes].mask(table[notes] == "")
    return table
