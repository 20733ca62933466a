"""From a study to its cells: every setting, agent and seed, each with a key to store it under."""

import json
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from agents.benchmark.cell import Cell
from agents.benchmark.entrants import read_entrant, resolve
from agents.benchmark.identity import Identity, library_versions, our_code
from agents.benchmark.simulator import Simulator
from agents.benchmark.study import Setting, Study, seed_list, settings
from clustered_mdp.common.checks import refuse_unknown
from clustered_mdp.envs.base import scenario_of, simulation_of
from clustered_mdp.scenarios.dosed import undosed
from clustered_mdp.scenarios.foreign import Foreign
from clustered_mdp.scenarios.makers import with_code
from clustered_mdp.scenarios.presets import PRESETS
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World
from clustered_mdp.values.regret import Rollouts

# Hexadecimal digits of each digest in a cell's key. With 96 bits, no two will collide by accident.
KEY_DIGEST_LENGTH = 24


class PlannedCell(NamedTuple):
    """A cell, and the `labels` that say which it is in the table of results."""

    labels: dict[str, Any]
    cell: Cell


class _Parcel(NamedTuple):
    """A value that is ready to be sent to a worker, and its part of a cell's key."""

    digest: str
    pickled: bytes


def _parcel(value: Any) -> _Parcel:
    identity = Identity(value)
    return _Parcel(identity.digest[:KEY_DIGEST_LENGTH], identity.pickled())


def _load_scenario(source: Any, folder: Path) -> Any:
    """Return a scenario, or the name of one that every worker knows."""
    source = resolve(source, folder)
    if isinstance(source, gym.Env):
        return scenario_of(source)
    if isinstance(source, str | Path) and source not in PRESETS and (folder / source).is_file():
        return Scenario.load(folder / source)
    is_id = isinstance(source, str) and source not in PRESETS and source in gym.registry
    if is_id or callable(source):
        return Foreign(env=source)
    return source


def _registration(world: World) -> EnvSpec | None:
    """Return what the id of someone else's environment stands for now, with its code."""
    scenario = undosed(world)
    if not isinstance(scenario, Foreign) or scenario.profile.env_id not in gym.registry:
        return None
    return with_code(gym.registry[scenario.profile.env_id])


def _load_references(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Load a setting's files and modules here, since workers may not see them."""
    loaded = dict(values)
    loaded["scenario"] = _load_scenario(values["scenario"], folder)
    if "behaviour" in values:
        loaded["behaviour"] = resolve(values["behaviour"], folder)
    return loaded


def _read_rollouts(sizes: Mapping[str, int] | None) -> Rollouts | None:
    if sizes is None:
        return None
    refuse_unknown("setting of the rollouts", sizes, [field.name for field in fields(Rollouts)])
    return Rollouts(**sizes)


def _label(value: Any) -> Any:
    """Return a setting's value as the table shows it."""
    if isinstance(value, World | gym.Env):
        return scenario_of(value).name
    if callable(value) or hasattr(value, "predict"):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, list | tuple | dict):
        return json.dumps(value)
    return value


def _setting_labels(setting: Setting, simulator: Simulator) -> dict[str, Any]:
    labels = {name: _label(value) for name, value in setting.values.items()}
    _, horizon = simulation_of(simulator.env)
    labels["horizon"] = horizon  # The scenario may have replaced the default with its own.
    labels["gamma"] = simulator.gamma
    labels["sweep"] = " ".join(setting.sweeps)
    return labels


def plan_cells(study: Study) -> list[PlannedCell]:
    """Return the study's cells, in the order of its table. A bad study is refused here."""
    folder = Path(study.folder)
    seeds = seed_list(study)
    entrants = [read_entrant(label, entry, folder) for label, entry in study.agents.items()]
    agent_parcels = [_parcel((entrant.recipe, entrant.parameters)) for entrant in entrants]
    rollouts = _read_rollouts(study.rollouts)

    libraries = Identity(library_versions()).digest[:KEY_DIGEST_LENGTH]
    software = f"{our_code()}/{libraries}"

    planned = []
    for setting in settings(study):
        values = _load_references(setting.values, folder)
        simulator = Simulator(values, study.gamma, rollouts)
        simulator.data(seed=0)  # A bad setting fails here, before any work.
        setting_labels = _setting_labels(setting, simulator)
        # A default horizon may stand for another number than the same one given by the user.
        values["horizon"] = setting_labels["horizon"]
        setting_parcel = _parcel((values, study.gamma, rollouts, _registration(simulator.scenario)))

        for entrant, agent_parcel in zip(entrants, agent_parcels, strict=True):
            for seed in seeds[: entrant.seed_limit(setting.is_base)]:
                cell = Cell(
                    key=f"{software}/{setting_parcel.digest}/{agent_parcel.digest}/{seed}",
                    simulator=setting_parcel.pickled,
                    agent=agent_parcel.pickled,
                    seed=seed,
                )
                labels = setting_labels | {"agent": entrant.label, "seed": seed}
                planned.append(PlannedCell(labels, cell))
    return planned
