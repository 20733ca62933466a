"""Datasets as episodes, which is how d3rlpy and Minari store them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, reading
from clustered_mdp.common.groups import number_groups
from clustered_mdp.formats.header import Arrays, Stored, describe, parse, restore

_IN_EPISODES = ("states", "actions", "rewards", "next_states", "terminals")


class Episode(NamedTuple):
    """T transitions: T + 1 observations, T actions and T rewards."""

    observations: Array
    actions: Array
    rewards: Array
    terminated: bool


def episode_rows(arrays: Arrays) -> list[Array]:
    """The rows of each episode: one subject in one cluster, each step leading to the next."""
    subjects, times = number_groups(arrays["clusters"], arrays["subjects"]), arrays["times"]
    order = np.lexsort((times, subjects))
    before, after = order[:-1], order[1:]
    joined = (
        (subjects[before] == subjects[after])
        & (times[before] + 1 == times[after])
        & (arrays["next_states"][before] == arrays["states"][after]).all(axis=1)
        & ~arrays["terminals"][before]
    )
    return np.split(order, np.flatnonzero(~joined) + 1)


def split(arrays: Arrays) -> list[Episode]:
    states, actions, rewards, next_states, terminals = (arrays[name] for name in _IN_EPISODES)
    return [
        Episode(
            np.concatenate([states[rows], next_states[rows[-1:]]]),
            actions[rows],
            rewards[rows],
            bool(terminals[rows[-1]]),
        )
        for rows in episode_rows(arrays)
    ]


def join(episodes: Iterable[Episode]) -> dict[str, Array]:
    """Flat columns, with subjects numbered by episode and times by step."""
    parts = [
        (
            seen[:-1],
            actions,
            rewards,
            seen[1:],
            ended & (steps == len(steps) - 1),
            0 * steps + i,
            steps,
        )
        for i, (seen, actions, rewards, ended) in enumerate(episodes)
        for steps in [np.arange(len(rewards))]
    ]
    if not parts:
        raise InputError("There are no episodes to read. Collect some transitions first.")
    names = (*_IN_EPISODES, "subjects", "times")
    return dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))


def write_extras(stored: Stored, h5: Any) -> None:
    """Put all that episodes cannot hold into a group of an open h5 file."""
    arrays, group = stored.arrays, h5.create_group("clustered_mdp")
    group["header"] = describe(stored)
    group["order"] = np.concatenate(episode_rows(arrays))
    group["final_states"] = arrays["next_states"][arrays["terminals"]]
    for name, column in arrays.items():
        if name not in _IN_EPISODES:
            group[name] = column


def read_extras(columns: dict[str, Array], h5: Any, path: PathLike) -> Stored | None:
    """All the arrays, from the joined episodes and the extras. None if there are no extras."""
    if "clustered_mdp" not in h5:
        return None
    with reading(path, "a dataset"):
        extras = {
            name: item.asstr()[()] if item.dtype == object else item[()]
            for name, item in h5["clustered_mdp"].items()
        }
    header = parse(extras.pop("header", ""), path)
    with reading(path, "a dataset"):
        if len(extras["order"]) != len(columns["rewards"]):
            raise InputError("its episodes were changed after it was saved")
        original = np.argsort(extras["order"])
        arrays = {name: columns[name][original] for name in _IN_EPISODES}
        arrays["next_states"][arrays["terminals"]] = extras["final_states"]
    return restore(header, arrays | extras, path)
