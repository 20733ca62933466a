"""The suite's tuning budget, which is the same for every agent.

An agent may list a few settings under "tune". Each runs once on every task, on a seed that is never
reported, and the one with the best mean score then serves on all tasks. Choosing for each task
apart would lean on its simulator, which is what offline learning has to do without.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd

from clustered_mdp.common.exceptions import InputError

Settings: TypeAlias = Mapping[str, Any]

MAX_SETTINGS = 3
TUNING_SEED = 1_000_000  # beyond any count of seeds that could be run


def _settings_to_try(label: str, entry: Any) -> list[Settings]:
    if not isinstance(entry, Mapping) or "tune" not in entry:
        return []
    settings = entry["tune"]
    is_list = isinstance(settings, list | tuple)
    if not is_list or not all(isinstance(setting, Mapping) for setting in settings):
        raise InputError(
            f"{label}'s tune must be a list of settings, as in [{{'alpha': 1}}, {{}}]."
        )
    if not 1 <= len(settings) <= MAX_SETTINGS:
        raise InputError(
            f"Every agent may try 1 to {MAX_SETTINGS} settings, but {label} has {len(settings)}."
        )
    return list(settings)


def _entry_with(label: str, entry: Settings, setting: Settings) -> dict[str, Any]:
    fixed = {name: value for name, value in entry.items() if name != "tune"}
    return {"agent": label, **fixed, **setting}


def describe(setting: Settings) -> str:
    return ", ".join(f"{name}={value}" for name, value in setting.items()) or "defaults"


def _trial_label(label: str, setting: Settings) -> str:
    return f"{label}: {describe(setting)}"


def trials(agents: Mapping[str, Any]) -> dict[str, Any]:
    """Return an entry of a study for each setting that an agent wants tried."""
    return {
        _trial_label(label, setting): _entry_with(label, entry, setting)
        for label, entry in agents.items()
        for setting in _settings_to_try(label, entry)
    }


def winners(agents: Mapping[str, Any], trial_scores: pd.Series) -> dict[str, Settings]:
    """Return each tuned agent's setting, given the trials' mean scores. The earlier wins a tie."""
    chosen = {}
    for label, entry in agents.items():
        settings = _settings_to_try(label, entry)
        if settings:
            scores = trial_scores[[_trial_label(label, setting) for setting in settings]]
            chosen[label] = settings[scores.argmax()]
    return chosen


def with_winners(agents: Mapping[str, Any], chosen: dict[str, Settings]) -> dict[str, Any]:
    """Return the agents as a study takes them, with nothing left to tune."""
    tuned = {label: _entry_with(label, agents[label], chosen[label]) for label in chosen}
    return {**agents, **tuned}
