"""`run`: plan a study's cells, run those not yet stored, and write the table."""

import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import fields
from pathlib import Path
from typing import Any

import gymnasium as gym
import pandas as pd

from agents.benchmark.cell import Cell, World
from agents.benchmark.entrants import entrant, resolve
from agents.benchmark.executors import run_locally, run_on_dask
from agents.benchmark.identity import Identity, our_code
from agents.benchmark.results import RESULTS_FILE, load_results, save_results
from agents.benchmark.store import Store
from agents.benchmark.study import Study, seed_list, settings
from clustered_mdp.common.checks import unknown, whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, clear_drafts
from clustered_mdp.common.progress import track
from clustered_mdp.envs.base import scenario_of, simulation_of
from clustered_mdp.scenarios import world as scenarios
from clustered_mdp.scenarios.presets import PRESETS
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.values.regret import Rollouts


def _scenario(value: Any, folder: Path) -> Any:
    """A built-in name, or a Scenario. A file is read here, since workers may not see it."""
    value = resolve(value, folder)
    value = scenario_of(value) if isinstance(value, gym.Env) else value
    is_file = isinstance(value, str | Path) and value not in PRESETS and (folder / value).is_file()
    return Scenario.load(folder / value) if is_file else value


def _rollouts(study: Study) -> Rollouts | None:
    if study.rollouts is None:
        return None
    names = [each.name for each in fields(Rollouts)]
    for name in study.rollouts.keys() - names:
        raise unknown("setting of the rollouts", name, names)
    return Rollouts(**study.rollouts)


def _shown(value: Any) -> Any:
    if isinstance(value, scenarios.World | gym.Env):
        return scenario_of(value).name
    if callable(value) or hasattr(value, "predict"):
        return getattr(value, "__name__", type(value).__name__)
    return json.dumps(value) if isinstance(value, list | tuple | dict) else value


def _plan(study: Study) -> Iterator[tuple[dict[str, Any], Cell]]:
    """Each cell, with its row's labels. A key covers all that the outcome depends on."""
    folder, seeds, entrants = Path(study.folder), seed_list(study), []
    for label, entry in study.agents.items():
        each = entrant(label, entry, folder)
        identity = Identity((each.recipe, each.parameters))
        entrants.append((each, identity.digest[:24], identity.pickled()))
    for setting, sweeps, is_base in settings(study):
        real = setting | {"scenario": _scenario(setting["scenario"], folder)}
        real |= (
            {"behaviour": resolve(setting["behaviour"], folder)} if "behaviour" in setting else {}
        )
        recipe = (real, study.gamma, _rollouts(study))
        (made := World(*recipe)).data(0)  # a bad setting fails here, before any work
        identity = Identity(recipe)
        world, labels = identity.pickled(), {name: _shown(v) for name, v in setting.items()}
        labels["horizon"] = simulation_of(made.env)[1]
        for each, digest, agent in entrants:
            count = each.base_seeds if is_base and each.base_seeds is not None else each.seeds
            for seed in seeds[:count]:
                key = f"{our_code()}/{identity.digest[:24]}/{digest}/{seed}"
                row = {"gamma": study.gamma, "sweep": " ".join(sweeps), "agent": each.label}
                yield labels | row | {"seed": seed}, Cell(key, world, agent, seed)


def run(
    study: Study | PathLike,
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
) -> pd.DataFrame:
    """Run a study, or resume it, and return its table with one row per cell.

    Args:
        study: a `Study`, a TOML file or a built-in study's name.
        out: a folder. It keeps every finished cell, and this study's table as results.csv.
        workers: local processes. By default there is one per core.
        scheduler: the address of a Dask scheduler, to run there instead.
        retry_failed: run again the cells whose agent raised an error.
    """
    if workers is not None:
        whole_number("workers", workers)
    plan = list(_plan(study if isinstance(study, Study) else Study.load(study)))
    if not plan:
        raise InputError("The study has no cells, because every agent has 0 seeds.")
    folder = Path(out)
    if (folder / RESULTS_FILE).exists() and not (folder / "cells.sqlite").exists():
        raise FileExistsError(f"{folder / RESULTS_FILE} would be lost. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    clear_drafts(folder)
    with closing(Store(folder / "cells.sqlite")) as store:
        done = {k for k, o in store.outcomes.items() if not (retry_failed and "error" in o)}
        cells = list({cell.key: cell for _, cell in plan if cell.key not in done}.values())
        finished = run_on_dask(cells, scheduler) if scheduler else run_locally(cells, workers)
        with closing(finished):
            for key, outcome in track(finished, "Benchmarking", len(cells)):
                store.add(key, outcome)
    save_results([row | store.outcomes[cell.key] for row, cell in plan], folder / RESULTS_FILE)
    return load_results(folder)
