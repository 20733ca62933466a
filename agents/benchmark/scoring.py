"""`suite`: ten fixed tasks, one score for each run, and one table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from agents.benchmark.cell import World
from agents.benchmark.runner import run
from agents.benchmark.study import Study
from agents.benchmark.tasks import AGENTS, TASKS, VERSION, Task
from agents.style import COLOURS, literal, tidy
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.files import PathLike
from clustered_mdp.envs.base import simulation_of
from clustered_mdp.values.regret import yardstick

SUMMARY = ["IQM", "lower", "upper", "failed"]


def anchors(task: Task) -> tuple[World, float, float]:
    """The task's world, and the values that score 0 and 1."""
    world = World({"scenario": task.scenario} | task.base, task.gamma, None)
    stick, best = yardstick(simulation_of(world.env)[0].scenario, task.gamma, None)
    return world, stick.value(None)[0], task.best or best[0]


def _interquartile_mean(scores: Array) -> list[float]:
    """Of (tasks, seeds) scores, with a 95% interval from resampling each task's seeds."""
    picks = np.random.default_rng(0).integers(scores.shape[1], size=(2000, *scores.shape))
    draws = np.take_along_axis(scores[None], picks, axis=2).reshape(len(picks), -1)
    bounds = np.quantile(stats.trim_mean(draws, 0.25, axis=1), [0.025, 0.975])
    return [
        stats.trim_mean(scores.ravel(), 0.25),
        *(bounds if scores.shape[1] > 1 else [np.nan] * 2),
    ]


def tabulated(cells: pd.DataFrame) -> pd.DataFrame:
    """From a `score` for each `task`, `agent` and `seed`. A run that failed scores 0."""
    rows = {}
    for agent, own in cells.groupby("agent", sort=False):
        scores = (
            own.pivot(index="task", columns="seed", values="score")
            .loc[own["task"].unique()]
            .fillna(0)
        )
        summary = [*_interquartile_mean(scores.to_numpy()), own["score"].isna().sum()]
        rows[agent] = dict(zip(SUMMARY, summary, strict=True)) | scores.mean(axis=1).to_dict()
    table = pd.DataFrame(rows).T.astype({"failed": int}).rename_axis("agent")
    return table.sort_values("IQM", ascending=False).assign(suite_version=VERSION)


def suite(
    out: PathLike,
    agents: Mapping[str, Any] | None = None,
    *,
    seeds: int = 10,
    tasks: Sequence[str] = (),
    **running: Any,
) -> pd.DataFrame:
    """Run the suite, or resume it. A score is 0 for random actions and 1 for the best known.

    The table has a row for each agent: the interquartile mean `IQM` of all its scores, with `lower`
    and `upper` bounds, how many runs `failed`, and its mean score on each task.

    Args:
        out: a folder, in which each task is a study of its own.
        agents: as for a `Study`. By default GFQI, FQI, CQL and DQN, with and without correlation.
        tasks: some of the tasks, by name. Their IQM cannot be compared with the whole suite's.
        running: `workers`, `scheduler` and `retry_failed`, as for `run`.
    """
    for name in set(tasks) - TASKS.keys():
        raise unknown("task", name, TASKS)
    ranges, parts = {name: anchors(TASKS[name])[1:] for name in tasks or TASKS}, []
    for name, (random, best) in ranges.items():
        task = TASKS[name]
        study = Study(
            agents=agents or AGENTS,
            scenario=task.scenario,
            base=task.base,
            seeds=seeds,
            gamma=task.gamma,
        )
        cells = run(study, Path(out, name), **running)
        parts.append(cells.assign(task=name, score=(cells["value"] - random) / (best - random)))
    return tabulated(pd.concat(parts))


def plot_suite(table: pd.DataFrame) -> Figure:
    """Each agent's interquartile mean with its interval, beside its score on each task."""
    scores, places = table.drop(columns=[*SUMMARY, "suite_version"]), np.arange(len(table))
    figure = Figure(
        (5 + 0.65 * scores.shape[1], 1.9 + 0.36 * len(table)), dpi=130, layout="constrained"
    )
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[3.2, 0.65 * scores.shape[1]])
    left.hlines(places, table["lower"], table["upper"], color=COLOURS[2], linewidth=2.5)
    left.plot(table["IQM"], places, "o", color=COLOURS[2])
    left.set_yticks(places, map(literal, table.index))
    left.set(xlabel="interquartile mean, with 95% interval")
    tidy(left)
    right.imshow(scores, cmap="Blues", vmin=0, vmax=1.15, aspect="auto")
    for (row, column), score in np.ndenumerate(scores):
        colour = "white" if score > 0.7 else "black"
        right.text(
            column,
            row,
            f"{score:.2f}".replace("-", "−"),
            ha="center",
            va="center",
            color=colour,
            size=9,
        )
    right.set_xticks(range(scores.shape[1]), scores.columns, rotation=35, ha="right")
    right.tick_params(left=False)
    figure.suptitle(f"Suite version {VERSION}: 0 is random, and 1 the best known")
    return figure
