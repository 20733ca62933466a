"""`summarise`: each agent's mean over seeds, and its paired comparison with a baseline agent.

Seeds are independent, and within a seed all agents get the same data. So a comparison resamples
seeds, keeping each pair together, and takes the percentile bootstrap interval.
"""

import numpy as np
import pandas as pd

from agents.benchmark.results import METRICS, setting_columns
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError

# This leaves 50 resamples beyond each end of an interval. More would steady it, but cost memory.
N_RESAMPLES = 2000
# The ends of a 95% interval.
INTERVAL_QUANTILES = (0.025, 0.975)


def resample_seeds(shape: tuple[int, ...]) -> IntArray:
    """Return (N_RESAMPLES, *shape) bootstrap indices into a last axis, which counts the seeds.

    The draws are always the same, so the same results always give the same intervals.
    """
    n_seeds = shape[-1]
    return np.random.default_rng(0).integers(n_seeds, size=(N_RESAMPLES, *shape))


def percentile_interval(resampled: FloatArray, n_seeds: int) -> tuple[float, float]:
    """Return the 95% interval from a statistic's resampled values. One seed gives no interval."""
    if n_seeds < 2:
        return np.nan, np.nan
    lower, upper = np.quantile(resampled, INTERVAL_QUANTILES)
    return lower, upper


def _compare(scores: FloatArray, baseline_scores: FloatArray) -> dict[str, float]:
    """Return the difference and ratio of two agents' means, over the seeds that both finished."""
    both_finished = np.isfinite(scores) & np.isfinite(baseline_scores)
    pairs = np.stack([scores[both_finished], baseline_scores[both_finished]])
    n_seeds = pairs.shape[1]
    if n_seeds == 0:
        return {}
    means = pairs.mean(axis=1)  # (2,)
    resampled_means = pairs[:, resample_seeds((n_seeds,))].mean(axis=2)  # (2, N_RESAMPLES)

    comparison: dict[str, float] = {}
    with np.errstate(divide="ignore", invalid="ignore"):  # The baseline may have no regret.
        for name, contrast in (("difference", np.subtract), ("ratio", np.divide)):
            lower, upper = percentile_interval(contrast(*resampled_means), n_seeds)
            comparison[name] = contrast(*means)
            comparison[f"{name}_lower"] = lower
            comparison[f"{name}_upper"] = upper
    return comparison


def available_metric(results: pd.DataFrame, metric: str) -> str:
    """Return `metric`, or the matching value in place of a regret whose optimum is unknown."""
    if metric not in METRICS:
        raise unknown("metric", metric, METRICS)
    value_metric = metric.replace("regret", "value")
    lacks_optimum = results[metric].isna() & results[value_metric].notna()
    return value_metric if lacks_optimum.any() else metric


def _summarise_setting(cells: pd.DataFrame, baseline: str | None, metric: str) -> list[dict]:
    """Return a row for each agent, from the cells of one setting."""
    if cells.duplicated(["agent", "seed"]).any():
        raise InputError("Two settings look alike. Give each Scenario its own name.")
    scores = cells.pivot(index="seed", columns="agent", values=metric).astype(float)
    rows = []
    for agent, agent_cells in cells.groupby("agent", sort=False):
        row = {
            "agent": agent,
            "seeds": len(agent_cells),
            "failed": int(agent_cells["error"].notna().sum()),
            "unconverged": int(agent_cells["converged"].eq(False).sum()),
            "mean": scores[agent].mean(),
            "se": scores[agent].sem(),
        }
        if baseline in scores:
            row |= _compare(scores[agent].to_numpy(), scores[baseline].to_numpy())
        rows.append(row)
    return rows


def summarise(
    results: pd.DataFrame, baseline: str | None = None, metric: str = "regret"
) -> pd.DataFrame:
    """One row per setting and agent: `seeds`, `failed`, `unconverged`, `mean` and `se`.

    The mean is over the seeds that finished, so read it beside `failed`. With a `baseline` agent
    there are also the `difference` and `ratio` of means on the seeds that both finished, each
    with a 95% bootstrap interval from `_lower` to `_upper`. Where no optimum is known, the value
    takes the place of regret.
    """
    metric = available_metric(results, metric)
    if baseline is not None and baseline not in set(results["agent"]):
        raise unknown("agent", baseline, results["agent"].unique())
    keys = [*setting_columns(results), "sweep"]
    rows = []
    for values, cells in results.groupby(keys, sort=False, dropna=False):
        setting = dict(zip(keys, values, strict=True))
        for row in _summarise_setting(cells, baseline, metric):
            rows.append(setting | row)
    return pd.DataFrame(rows)
