"""The adapter to Minari datasets: a folder named like `trial-v0`."""

import os
import re
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate

from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import reading
from clustered_mdp.common.imports import require
from clustered_mdp.formats.episodes import Episode, join, read_extras, split, write_extras
from clustered_mdp.formats.header import Stored

_EXTRAS = "clustered_mdp.h5"


def _libraries() -> tuple[Any, Any]:
    minari, h5py, _ = (
        require(name, "minari", "A Minari dataset") for name in ("minari", "h5py", "PIL")
    )
    return minari, h5py


def _name(draft: Path) -> str:
    """Inside Minari's own folder, subfolders are namespaces, as in lab/trial-v1."""
    root = Path(
        os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets"
    ).resolve()
    target = draft.resolve().parent.parent / draft.name
    return target.relative_to(root).as_posix() if target.is_relative_to(root) else draft.name


def write(stored: Stored, path: Path) -> None:
    if not re.fullmatch(r"[-\w]+-v\d+", path.name):
        raise InputError(f"Minari wants a name and a version, such as trial-v0, not {path.name!r}.")
    minari, h5py = _libraries()
    path.mkdir()
    origin = stored.header.get("origin")
    storage = minari.dataset.minari_storage.MinariStorage.new(
        path.resolve() / "data",  # Minari mishandles relative paths
        spaces.Box(-np.inf, np.inf, stored.arrays["states"].shape[1:], np.float64),
        spaces.Discrete(stored.header["n_actions"]),
        origin and replace(gym.spec("ClusteredMDPSubject-v0"), kwargs=origin),
    )
    storage.update_metadata({"dataset_id": _name(path), "minari_version": minari.__version__})
    storage.update_episodes(
        minari.data_collector.EpisodeBuffer(
            observations=observations,
            actions=actions,
            rewards=rewards,
            terminations=last & terminated,
            truncations=last & (not terminated),
            infos={},
        )
        for observations, actions, rewards, terminated in split(stored.arrays)
        for last in [np.arange(len(rewards)) == len(rewards) - 1]
    )
    with h5py.File(path / _EXTRAS, "w") as h5:
        write_extras(stored, h5)


def _episodes(dataset: Any) -> Iterator[Episode]:
    states, actions = dataset.observation_space, dataset.action_space
    for each in dataset.iterate_episodes():
        seen = each.observations
        if not isinstance(states, spaces.Box):
            batched = batch_space(states, len(each.rewards) + 1)
            seen = np.array([spaces.flatten(states, one) for one in iterate(batched, seen)])
        numbers = each.actions - actions.start
        yield Episode(
            seen.reshape(len(seen), -1), numbers, each.rewards, bool(each.terminations[-1])
        )


def read(path: Path) -> Stored:
    """Where the dataset is not ours, each episode is a cluster."""
    minari, h5py = _libraries()
    with reading(path, "a Minari dataset"):
        dataset = minari.MinariDataset(path.resolve() / "data")
    if not isinstance(dataset.action_space, spaces.Discrete):
        raise InputError(f"The actions of {path} must be Discrete, not {dataset.action_space}.")
    with reading(path, "a Minari dataset"):
        columns = join(_episodes(dataset))
        h5 = h5py.File(path / _EXTRAS) if (path / _EXTRAS).exists() else nullcontext(())
    with h5 as extras:
        plain = Stored(
            columns | {"clusters": columns["subjects"]}, {"n_actions": int(dataset.action_space.n)}
        )
        return read_extras(columns, extras, path) or plain
