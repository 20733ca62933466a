"""The adapter to d3rlpy's replay buffers and their h5 files."""

import contextlib
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_integers
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import existing, reading
from clustered_mdp.common.imports import require
from clustered_mdp.formats.episodes import Episode, join, read_extras, split, write_extras
from clustered_mdp.formats.header import Stored


def import_d3rlpy() -> Any:
    with contextlib.redirect_stderr(io.StringIO()):  # it prints a notice about the old `gym`
        return require("d3rlpy", "deep", "Working with d3rlpy")


def _to_d3rlpy(episode: Episode) -> tuple[Array, Array, Array, bool]:
    """d3rlpy takes no transition from the last row of a truncated episode, so pad one on."""
    observations, actions, rewards, terminated = episode
    if terminated:
        return observations[:-1], actions[:, None], rewards[:, None], True
    return observations, np.append(actions, 0)[:, None], np.append(rewards, 0)[:, None], False


def _from_d3rlpy(episode: Any) -> Episode:
    observations, count = episode.observations, episode.transition_count
    if not isinstance(observations, np.ndarray) or observations.ndim != 2:
        raise InputError("The buffer's observations must be flat vectors. Flatten them first.")
    if episode.terminated:  # nothing follows, so any next state will do
        observations = np.concatenate([observations, observations[-1:]])
    return Episode(
        observations, episode.actions[:count], episode.rewards[:count], bool(episode.terminated)
    )


def to_buffer(stored: Stored) -> Any:
    d3rlpy = import_d3rlpy()
    episodes = [d3rlpy.dataset.Episode(*_to_d3rlpy(episode)) for episode in split(stored.arrays)]
    # Whatever is not given here, d3rlpy guesses from the data, and logs.
    return d3rlpy.dataset.ReplayBuffer(
        d3rlpy.dataset.InfiniteBuffer(),
        episodes=episodes,
        observation_signature=episodes[0].observation_signature,
        action_signature=episodes[0].action_signature,
        reward_signature=episodes[0].reward_signature,
        action_space=d3rlpy.ActionSpace.DISCRETE,
        action_size=stored.header["n_actions"],
    )


def write(stored: Stored, path: Path) -> None:
    buffer = to_buffer(stored)
    with path.open("w+b") as file:
        buffer.dump(file)
    with require("h5py", "deep", "Writing h5").File(path, "a") as h5:
        write_extras(stored, h5)


def read(source: Any, clusters: Any = None, starts: Any = None) -> Stored:
    n_actions = None
    if isinstance(source, str | os.PathLike):
        library = import_d3rlpy().dataset
        with existing(source).open("rb") as file, reading(source, "a d3rlpy dataset"):
            episodes = library.load(library.Episode, file)
        if clusters is None:
            with require("h5py", "deep", "Reading h5").File(source) as h5:
                if stored := read_extras(join(map(_from_d3rlpy, episodes)), h5, source):
                    return stored
    elif hasattr(source, "episodes"):
        episodes, n_actions = source.episodes, source.dataset_info.action_size
    else:
        raise InputError(f"Expected a d3rlpy ReplayBuffer or an h5 file's path, not {source!r}.")

    starts = np.zeros(len(episodes), int) if starts is None else as_integers("starts", starts)
    if np.shape(clusters) != (len(episodes),) or starts.shape != (len(episodes),):
        raise InputError(
            f"These {len(episodes)} episodes carry no cluster labels. Call "
            "ClusteredDataset.from_d3rlpy with clusters= (and starts=, if any) of one per episode."
        )
    columns = join(map(_from_d3rlpy, episodes))
    episode = columns["subjects"]
    placed = {
        "clusters": np.asarray(clusters)[episode],
        "times": columns["times"] + starts[episode],
    }
    return Stored(columns | placed, {"n_actions": n_actions})
