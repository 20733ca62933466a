"""`suite`: fixed tasks, each an ordinary study, with one choice of settings for all of them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from agents.benchmark.entrants import needs_amounts
from agents.benchmark.leaderboard import tabulated
from agents.benchmark.runner import TUNING_FOLDER, Runner
from agents.benchmark.tasks import Task
from agents.benchmark.tuning import Tuning
from agents.benchmark.versions import FIRST, Version, find_version
from clustered_mdp.common.checks import refuse_unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike

# The tuning budget, which is the same for every agent.
MAX_SETTINGS = 3
TUNING_SEEDS = 1

_RUN_COLUMNS = ["agent", "seed", "value", "fit_cpu_seconds", "error", "score", "tuned", "batches"]


def scored_runs(
    version: Version,
    out: Path,
    agents: Mapping[str, Any],
    seeds: int,
    tasks: Sequence[str],
    runner: Runner,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each task, agent and seed, and one for each task and tried setting."""
    refuse_unknown("task", tasks, version.tasks)
    studies = {}
    for name in tasks or version.tasks:  # A task's missing extra is reported before any long run.
        task = version.tasks[name]
        if able := _able_to_run(agents, task):
            studies[name] = task.study(able, seeds)
    if not studies:
        raise InputError("These agents take continuous actions, and none of these tasks has any.")
    # In version 1, "tune" may be a factory's own argument.
    tuning = Tuning.of(agents, Path(), always=version is not FIRST)
    for label, settings in tuning.candidates.items():
        if len(settings) > MAX_SETTINGS:
            raise InputError(
                f"An agent may try 1 to {MAX_SETTINGS} settings, but {label} has {len(settings)}."
            )

    tunings = {name: tuning.among(study.agents) for name, study in studies.items()}
    trial_runs = pd.DataFrame()
    chosen = {}
    if tuning.candidates:
        trial_runs = _joined(
            {
                name: runner.trial_runs(
                    studies[name], own, TUNING_SEEDS, out / TUNING_FOLDER / name
                )
                for name, own in tunings.items()
                if own.candidates
            }
        )
        chosen = tuning.winners(trial_runs)
    runs = _joined(
        {
            name: runner.cells(study, out / name, tunings[name], chosen)
            for name, study in studies.items()
        }
    )
    return runs.assign(tuned=runs["tuned"].fillna("untuned")), trial_runs


def _able_to_run(agents: Mapping[str, Any], task: Task) -> dict[str, Any]:
    """A discrete learner joins a continuous task on a grid. The reverse has no such way."""
    if task.simulator().scenario.action_bounds:
        return dict(agents)
    return {label: x for label, x in agents.items() if not needs_amounts(label, x, Path())}


def _joined(cells_by_task: Mapping[str, Any]) -> pd.DataFrame:
    tables = [
        pd.DataFrame(cells).reindex(columns=_RUN_COLUMNS).assign(task=name)
        for name, cells in cells_by_task.items()
    ]
    return pd.concat(tables, ignore_index=True)


def suite(
    out: PathLike,
    agents: Mapping[str, Any] | None = None,
    *,
    seeds: int = 10,
    tasks: Sequence[str] = (),
    version: int | str = 1,
    **running: Any,
) -> pd.DataFrame:
    """Run the suite, or resume it. A score is 0 for random actions and 1 for the best known.

    The table has a row for each agent: the interquartile mean `IQM` of all its scores, with `lower`
    and `upper` bounds, how many runs `failed`, and its mean score on each task. Version 2 adds the
    `mean` with `mean_lower` and `mean_upper`, the `worst` score with its `worst_task`, the mean
    processor time `fit_seconds`, and the setting that was `tuned`.

    Args:
        out: a folder, in which each task is a benchmark of its own.
        agents: as for a `Study`, and by default the version's own. In version 2, an agent's "tune"
            may list up to three settings to choose among, as in `[{"alpha": 0.1}, {"alpha": 1}]`.
        tasks: some of the tasks, by name. Their means cannot be compared with the whole suite's.
        version: 1, 2, 3, or "2-quick" for six of version 2's tasks. Version 3 adds four held-out
            tasks. An agent for continuous actions runs on two of them, and has no summaries.
        running: `workers`, `scheduler`, `retry_failed` and `save_policies`, as for `run`.
    """
    found = find_version(version)
    runs, _ = scored_runs(found, Path(out), agents or found.agents, seeds, tasks, Runner(**running))
    return tabulated(runs, found.name)
