"""The tidy table of a study's results: saving it, opening it, and summarising it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agents.benchmark.study import SETTINGS
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import VERSIONS, PathLike, check_stamp, existing, reading, stamp
from clustered_mdp.tables.write import read_escaped_csv, write_table

RESULTS_FILE = "results.csv"
METRICS = ("regret", "regret_discounted", "value", "value_discounted", "fit_seconds")
_TEXT = ("scenario", "sweep", "agent", "against", "error", "warnings", "versions")
_OUTCOMES = (*METRICS, "converged", "against", "error", "warnings", "versions")


def save_results(rows: list[dict[str, Any]], path: Path) -> None:
    """The table is made from the stored cells, so replacing it loses nothing."""
    table = pd.DataFrame(rows)
    columns = [name for name in SETTINGS if name in table] + ["gamma", "sweep", "agent", "seed"]
    table = table.reindex(columns=[*columns, *_OUTCOMES])
    write_table(table.assign(cells=len(table), format_version=VERSIONS["results"]), path, True)


def load_results(path: PathLike) -> pd.DataFrame:
    """Open a study's folder or its results.csv. `error` is missing where a cell succeeded."""
    file = existing(Path(path) / RESULTS_FILE if Path(path).is_dir() else path)
    with reading(file, "benchmark results"):
        table = read_escaped_csv(file.read_bytes(), _TEXT)
    for name in ("format_version", "cells", "gamma", "sweep", "agent", "seed", *_OUTCOMES):
        if name not in table:
            raise InputError(
                f"{file} has no column {name!r}, so it is no whole table of results. Run its "
                "study again."
            )
    with reading(file, "benchmark results"):
        version = int(table["format_version"].iloc[0])
    check_stamp(stamp("results") | {"version": version}, "results", file)
    with reading(file, "benchmark results"):
        if table["format_version"].isna().any() or len(table) != table["cells"].iloc[0]:
            raise InputError("some of its rows are missing")
        table = table.astype({"converged": "boolean", "seed": int} | dict.fromkeys(METRICS, float))
    optional = ["against", "error", "warnings", "versions"]
    table[optional] = table[optional].mask(table[optional] == "")
    return table.drop(columns="cells")


def setting_columns(results: pd.DataFrame) -> list[str]:
    return [name for name in SETTINGS if name in results]


def _paired(ours: Array, theirs: Array) -> dict[str, float]:
    """The difference and ratio of means, with 95% percentile intervals from resampling seeds."""
    both = np.isfinite(ours) & np.isfinite(theirs)
    pairs = np.stack([ours[both], theirs[both]])
    count = pairs.shape[1]
    if count == 0:
        return {}
    resamples = np.random.default_rng(0).integers(count, size=(2000, count))
    means = np.column_stack([pairs.mean(axis=1), pairs[:, resamples].mean(axis=2)])
    found: dict[str, float] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, draws in (("difference", means[0] - means[1]), ("ratio", means[0] / means[1])):
            low, high = np.quantile(draws[1:], [0.025, 0.975]) if count > 1 else (np.nan, np.nan)
            found |= {name: draws[0], f"{name}_lower": low, f"{name}_upper": high}
    return found


def usable(results: pd.DataFrame, metric: str) -> str:
    """The value takes the place of regret where no optimum is known."""
    if metric not in METRICS:
        raise unknown("metric", metric, METRICS)
    value = metric.replace("regret", "value")
    return value if (results[metric].isna() & results[value].notna()).any() else metric


def summarise(
    results: pd.DataFrame, baseline: str | None = None, metric: str = "regret"
) -> pd.DataFrame:
    """One row per setting and agent: `seeds`, `failed`, `unconverged`, `mean` and `se`.

    The mean is over the seeds that finished, so read it beside `failed`. With a `baseline` agent
    there are also the `difference` and `ratio` of means on the seeds that both finished, each
    with a 95% bootstrap interval from `_lower` to `_upper`. Where no optimum is known, the value
    takes the place of regret.
    """
    metric = usable(results, metric)
    if baseline is not None and baseline not in set(results["agent"]):
        raise unknown("agent", baseline, results["agent"].unique())
    keys, rows = [*setting_columns(results), "sweep"], []
    for setting, cells in results.groupby(keys, sort=False, dropna=False):
        if cells.duplicated(["agent", "seed"]).any():
            raise InputError("Two settings look alike. Give each Scenario its own name.")
        by_seed = cells.pivot(index="seed", columns="agent", values=metric).astype(float)
        for agent, own in cells.groupby("agent", sort=False):
            row = dict(zip(keys, setting, strict=True)) | {
                "agent": agent,
                "seeds": len(own),
                "failed": int(own["error"].notna().sum()),
                "unconverged": int(own["converged"].eq(False).sum()),
                "mean": by_seed[agent].mean(),
                "se": by_seed[agent].sem(),
            }
            if baseline in by_seed:
                row |= _paired(by_seed[agent].to_numpy(), by_seed[baseline].to_numpy())
            rows.append(row)
    return pd.DataFrame(rows)
