"""The adapter to Minari datasets. Each is a folder, named like `trial-v0`."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector.utils import batch_space, iterate

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import reading
from clustered_mdp.common.imports import require
from clustered_mdp.formats.episodes import (
    Episode,
    read_extras,
    to_columns,
    to_episodes,
    write_extras,
)
from clustered_mdp.formats.header import Stored

_EXTRAS_FILE = "clustered_mdp.h5"
_NAME_AND_VERSION = re.compile(r"[-\w]+-v\d+")


def _import_minari_and_h5py() -> tuple[Any, Any]:
    purpose = "A Minari dataset"
    minari = require("minari", "minari", purpose)
    h5py = require("h5py", "minari", purpose)
    require("PIL", "minari", purpose)  # Minari's storage imports it later.
    return minari, h5py


def _dataset_id(draft: Path) -> str:
    """Return Minari's name for the dataset.

    Inside Minari's own folder, subfolders are namespaces, as in lab/trial-v1.
    """
    default_root = Path.home() / ".minari" / "datasets"
    root = Path(os.environ.get("MINARI_DATASETS_PATH") or default_root).resolve()
    # The draft lies in a scratch folder, one level below where it will end up.
    target = draft.resolve().parent.parent / draft.name
    if target.is_relative_to(root):
        return target.relative_to(root).as_posix()
    return draft.name


def _environment_spec(stored: Stored) -> EnvSpec | None:
    """Return what lets Minari make the environment that simulated the data, if that is known."""
    origin = stored.header.get("origin")
    if not origin:
        return None
    return replace(gym.spec("ClusteredMDPSubject-v0"), kwargs=origin)


def _to_minari(episode: Episode, minari: Any) -> Any:
    truncated = not episode.terminated
    return minari.data_collector.EpisodeBuffer(
        observations=episode.observations,
        actions=episode.actions,
        rewards=episode.rewards,
        terminations=episode.is_last_step & episode.terminated,
        truncations=episode.is_last_step & truncated,
        infos={},
    )


def write(stored: Stored, path: Path) -> None:
    """Write a folder that Minari can load, with our extras in a file beside Minari's own."""
    if not _NAME_AND_VERSION.fullmatch(path.name):
        raise InputError(f"Minari wants a name and a version, such as trial-v0, not {path.name!r}.")
    minari, h5py = _import_minari_and_h5py()
    path.mkdir()
    state_shape = stored.arrays["states"].shape[1:]
    storage = minari.dataset.minari_storage.MinariStorage.new(
        path.resolve() / "data",  # Minari mishandles relative paths.
        observation_space=spaces.Box(-np.inf, np.inf, state_shape, np.float64),
        action_space=spaces.Discrete(stored.header["n_actions"]),
        env_spec=_environment_spec(stored),
    )
    storage.update_metadata({"dataset_id": _dataset_id(path), "minari_version": minari.__version__})
    storage.update_episodes(_to_minari(episode, minari) for episode in to_episodes(stored.arrays))
    with h5py.File(path / _EXTRAS_FILE, "w") as h5:
        write_extras(stored, h5)


def _flat_observations(episode: Any, space: spaces.Space) -> Array:
    """Return (T + 1, d) observations. Discrete ones are one-hot, and composite ones are joined."""
    observations = episode.observations
    if not isinstance(space, spaces.Box):
        batched = batch_space(space, len(episode.rewards) + 1)
        steps = iterate(batched, observations)
        observations = np.array([spaces.flatten(space, observation) for observation in steps])
    return observations.reshape(len(observations), -1)


def _episodes(dataset: Any) -> Iterator[Episode]:
    for episode in dataset.iterate_episodes():
        yield Episode(
            observations=_flat_observations(episode, dataset.observation_space),
            actions=episode.actions - dataset.action_space.start,
            rewards=episode.rewards,
            terminated=bool(episode.terminations[-1]),
        )


def read(path: Path) -> Stored:
    """Read any Minari dataset with discrete actions. Unless it is ours, an episode is a cluster."""
    minari, h5py = _import_minari_and_h5py()
    with reading(path, "a Minari dataset"):
        dataset = minari.MinariDataset(path.resolve() / "data")
    if not isinstance(dataset.action_space, spaces.Discrete):
        raise InputError(f"The actions of {path} must be Discrete, not {dataset.action_space}.")
    with reading(path, "a Minari dataset"):
        columns = to_columns(_episodes(dataset))

    if (path / _EXTRAS_FILE).exists():
        with reading(path, "a Minari dataset"):
            h5 = h5py.File(path / _EXTRAS_FILE)
        with h5:
            stored = read_extras(columns, h5, path)
        if stored is not None:
            return stored
    columns["clusters"] = columns["subjects"]
    return Stored(columns, {"n_actions": int(dataset.action_space.n)})
