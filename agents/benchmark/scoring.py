"""`suite`: ten fixed tasks, one score for each run, and one table.

A run's score is (value − random) / (best − random), where "random" is the value of uniformly random
actions. An agent's summary is the interquartile mean of its scores on all tasks and seeds. The
tasks are fixed and only the seeds are a sample, so the interval resamples seeds within each task.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from agents.benchmark.runner import run
from agents.benchmark.simulator import Simulator
from agents.benchmark.study import Study
from agents.benchmark.summary import percentile_interval, resample_seeds
from agents.benchmark.tasks import AGENTS, TASKS, VERSION, Task
from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.checks import refuse_unknown
from clustered_mdp.common.files import PathLike
from clustered_mdp.values.regret import yardstick

# The columns of the suite's table that come before the tasks'.
SUMMARY_COLUMNS = ["IQM", "lower", "upper", "failed"]
# The interquartile mean leaves out this share of the scores at each end.
TRIMMED_SHARE = 0.25


class Anchors(NamedTuple):
    """A task's simulator, and the values that score 0 and 1 in it."""

    simulator: Simulator
    random: float
    best: float


def anchors(task: Task) -> Anchors:
    """Return the task's simulator, with the values of random actions and of the best policy."""
    simulator = Simulator({"scenario": task.scenario} | task.base, task.gamma, rollouts=None)
    measure, (computed_best, _) = yardstick(simulator.scenario, task.gamma, None)
    random, _ = measure.value(None)
    best = computed_best if task.best is None else task.best
    return Anchors(simulator, random, best)


def _interquartile_mean(scores: FloatArray) -> dict[str, float]:
    """Return the interquartile mean of (tasks, seeds) scores, and its 95% interval."""
    picks = resample_seeds(scores.shape)  # (resamples, tasks, seeds)
    resampled = np.take_along_axis(scores[None], picks, axis=2)
    pooled = resampled.reshape(len(picks), -1)
    resampled_means = stats.trim_mean(pooled, TRIMMED_SHARE, axis=1)
    lower, upper = percentile_interval(resampled_means, n_seeds=scores.shape[1])
    return {"IQM": stats.trim_mean(scores.ravel(), TRIMMED_SHARE), "lower": lower, "upper": upper}


def _agent_row(cells: pd.DataFrame) -> dict[str, float]:
    scores = cells.pivot(index="task", columns="seed", values="score")
    scores = scores.loc[cells["task"].unique()]  # Pivoting sorted the tasks by name.
    scores = scores.fillna(0)
    row = _interquartile_mean(scores.to_numpy())
    row["failed"] = cells["score"].isna().sum()
    return row | scores.mean(axis=1).to_dict()


def tabulated(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the suite's table, from a `score` for each `task`, `agent` and `seed`.

    A run that failed has no score, and counts as 0.
    """
    by_agent = cells.groupby("agent", sort=False)
    rows = {agent: _agent_row(agent_cells) for agent, agent_cells in by_agent}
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
    refuse_unknown("task", tasks, TASKS)
    # These come first, so that a task's missing extra is reported before any long run.
    anchors_by_task = {name: anchors(TASKS[name]) for name in tasks or TASKS}

    scored = []
    for name, (_, random, best) in anchors_by_task.items():
        task = TASKS[name]
        study = Study(
            agents=agents or AGENTS,
            scenario=task.scenario,
            base=task.base,
            seeds=seeds,
            gamma=task.gamma,
        )
        cells = run(study, Path(out, name), **running)
        score = (cells["value"] - random) / (best - random)
        scored.append(cells.assign(task=name, score=score))
    return tabulated(pd.concat(scored))
