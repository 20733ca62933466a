"""What a study's results say: of its agents in `summarise`, and in `score_evaluators` of those.

Seeds are independent, and within a seed all agents get the same data. So comparisons are paired.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from agents.benchmark.intervals import (
    aligned,
    batches_of,
    evaluation_error,
    interval,
    ratio_interval,
)
from agents.benchmark.results import (
    EVALUATOR_FIELDS,
    METRICS,
    evaluator_labels,
    setting_columns,
)
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError

COMPARISON_COLUMNS = [
    *("difference", "difference_lower", "difference_upper", "ratio", "ratio_lower", "ratio_upper"),
    *("paired_seeds", "paired_mean", "baseline_mean"),
]
EVALUATOR_SCORES = ("bias", "rmse", "coverage", "width", "rank_correlation", "regret")


def _by_setting(results: pd.DataFrame) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    keys = [*setting_columns(results), "sweep"]
    for values, cells in results.groupby(keys, sort=False, dropna=False):
        if cells.duplicated(["agent", "seed"]).any():
            raise InputError(
                "An agent has two rows for one setting and seed. If you joined studies, give their "
                "agents or their settings different labels."
            )
        yield dict(zip(keys, values, strict=True)), cells


def available_metric(results: pd.DataFrame, metric: str) -> str:
    """Return `metric`, or the matching value in place of a regret whose optimum is unknown."""
    if metric not in METRICS:
        raise unknown("metric", metric, METRICS)
    if metric not in results:
        raise InputError(f"These results are from before the {metric}. Run their study again.")
    value_metric = metric.replace("regret", "value")
    lacks_optimum = results[metric].isna() & results[value_metric].notna()
    return value_metric if lacks_optimum.any() else metric


def with_scores(results: pd.DataFrame) -> pd.DataFrame:
    """Where no best value is known, the best agent's mean in that setting scores 1."""
    if "score" not in results:
        return results
    results = results.reset_index(drop=True).astype({"batches": object})
    for _, cells in _by_setting(results):
        gains = cells["value"] - cells["random_value"]
        room = abs(gains.groupby(cells["agent"]).mean().max())
        if cells["score"].isna().all() and room > 0:
            results.loc[cells.index, "score"] = gains / room
            for row, text in cells["batches"].dropna().items():
                batches = json.loads(text)
                batches["score"] = [gain / room for gain in batches["gain"]]
                results.at[row, "batches"] = json.dumps(batches)
    return results


def _compare(
    cells: pd.DataFrame, of_baseline: pd.DataFrame, metric: str, has_ratio: bool
) -> dict[str, float]:
    """Return the difference and ratio of two agents' means, over the seeds that both finished."""
    finished = [each[np.isfinite(each[metric])].set_index("seed") for each in (cells, of_baseline)]
    seeds = finished[0].index.intersection(finished[1].index).sort_values()
    comparison = dict.fromkeys(COMPARISON_COLUMNS, np.nan) | {"paired_seeds": len(seeds)}
    if seeds.empty:
        return comparison
    pairs = np.array([each.loc[seeds, metric] for each in finished], float)
    batches = aligned(*(batches_of(each.loc[seeds], metric) for each in finished))
    mean, baseline_mean = pairs.mean(axis=1)
    lower, upper = interval(np.subtract(*pairs), np.subtract(*batches))
    comparison |= {"paired_mean": mean, "baseline_mean": baseline_mean}
    comparison |= {"difference": mean - baseline_mean}
    comparison |= {"difference_lower": lower, "difference_upper": upper}
    if has_ratio and baseline_mean != 0 and mean * baseline_mean >= 0:
        lower, upper = ratio_interval(pairs, batches)
        comparison |= {"ratio": mean / baseline_mean, "ratio_lower": lower, "ratio_upper": upper}
    return comparison


def _agents_rows(cells: pd.DataFrame, baseline: str | None, metric: str) -> Iterator[dict]:
    """Return a row for each agent, from the cells of one setting."""
    # A simulated regret can dip below 0 by chance. Returns of both signs have no ratio at all.
    has_ratio = metric.startswith("regret") or not cells[metric].min() < 0 < cells[metric].max()
    for agent, own in cells.groupby("agent", sort=False):
        finished = own.dropna(subset=metric)
        values = finished[metric].astype(float)
        row = {
            "agent": agent,
            "seeds": len(own),
            "failed": int(own["error"].notna().sum()),
            "unconverged": int(own["converged"].eq(False).sum()),
            "mean": values.mean(),
            "se": np.hypot(values.sem(), evaluation_error(batches_of(finished, metric))),
        }
        if baseline is not None:
            row |= _compare(own, cells[cells["agent"] == baseline], metric, has_ratio)
        if "score" in cells:
            row |= {"score": own["score"].mean(), "random": _of_random_actions(cells, metric)}
        yield row


def _of_random_actions(cells: pd.DataFrame, metric: str) -> float:
    value = metric.replace("regret", "value")
    if not value.startswith("value"):
        return np.nan
    random = cells[f"random_{value}"]
    return (random if metric == value else cells[metric] + cells[value] - random).mean()


def summarise(
    results: pd.DataFrame, baseline: str | None = None, metric: str = "regret"
) -> pd.DataFrame:
    """One row per setting and agent: `seeds`, `failed`, `unconverged`, `mean` and `se`.

    The mean is over the seeds that finished, so read it beside `failed`. Where no optimum is known,
    the value takes the place of regret. `random` is the same metric for uniformly random actions.
    Those have a `score` of 0, and the best policy has 1. If that is unknown, the best agent has.

    With a `baseline` agent there are also the `difference` and `ratio` of means, each with a 95%
    interval from `_lower` to `_upper`. They use the `paired_seeds` that both finished, whose means
    are `paired_mean` and `baseline_mean`. Returns of both signs have no ratio. Standard errors and
    intervals count the noise of a simulated evaluation too.
    """
    metric = available_metric(results, metric)
    if baseline is not None and baseline not in set(results["agent"]):
        raise unknown("agent", baseline, results["agent"].unique())
    return pd.DataFrame(
        setting | row
        for setting, cells in _by_setting(with_scores(results))
        for row in _agents_rows(cells, baseline, metric)
    )


# Evaluators, scored as in DOPE (Fu and others, 2021)


def score_evaluators(results: pd.DataFrame) -> pd.DataFrame:
    """One row per setting and `evaluator`: how well it estimated the fitted policies' values.

    The truth is the return at the benchmark's discount, over the steps that the evaluator values.
    `bias` and `rmse` are over all the `policies` that it valued, and it `failed` on the others.
    `coverage` and the mean `width` are of its intervals, if it gives any. They count those whose
    verdict it `withheld` too. `rank_correlation` is Spearman's, between the estimates and the truth
    of one seed's policies. `regret` is what picking the highest estimate loses against the best of
    those. Both are means over seeds. `truth_se` is the error of a simulated truth.
    """
    labels = evaluator_labels(results)
    if not labels:
        raise InputError('These results have no estimates. Give the study evaluators=["evaluate"].')
    return pd.DataFrame(
        setting | {"evaluator": label} | _evaluators_row(cells, label)
        for setting, cells in _by_setting(results)
        for label in labels
    )


def _evaluators_row(cells: pd.DataFrame, label: str) -> dict[str, float]:
    own = pd.DataFrame({field: cells[f"{field}:{label}"] for field in EVALUATOR_FIELDS})
    valued = own.assign(seed=cells["seed"]).dropna(subset=["estimate", "truth"])
    errors = valued["estimate"] - valued["truth"]
    bounded = valued.dropna(subset=["lower", "upper"])
    rivals = [each for _, each in valued.groupby("seed") if len(each) > 1]
    return {
        "policies": len(valued),
        "failed": int(own["error"].notna().sum()),
        "bias": errors.mean(),
        "rmse": np.sqrt((errors**2).mean()),
        "coverage": bounded["truth"].between(bounded["lower"], bounded["upper"]).mean(),
        "width": (bounded["upper"] - bounded["lower"]).mean(),
        "rank_correlation": pd.Series(map(_rank_correlation, rivals), dtype=float).mean(),
        "regret": pd.Series(map(_regret_of_the_pick, rivals), dtype=float).mean(),
        "withheld": valued["withheld"].astype(float).mean(),
        "truth_se": valued["truth_se"].mean(),
    }


def _rank_correlation(policies: pd.DataFrame) -> float:
    """There is none among policies of equal worth. Equal estimates of others say nothing."""
    if policies["truth"].nunique() == 1:
        return np.nan
    if policies["estimate"].nunique() == 1:
        return 0.0
    return policies["estimate"].rank().corr(policies["truth"].rank())


def _regret_of_the_pick(policies: pd.DataFrame) -> float:
    """A tie is broken at random."""
    is_picked = policies["estimate"] == policies["estimate"].max()
    return policies["truth"].max() - policies["truth"][is_picked].mean()
