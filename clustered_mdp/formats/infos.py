"""Our labels in the infos of Minari's episodes.

Minari keeps an episode's infos when it combines or filters datasets, but no file of ours beside
them. So each episode carries its own clusters, times and other columns, and a number that tells
its export from others.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import number_groups
from clustered_mdp.formats.episodes import COLUMNS_IN_EPISODES, episode_rows
from clustered_mdp.formats.header import Stored

OUR_KEY = "clustered_mdp"
# An export's number has this many bytes of its digest, which is the most that fit a signed integer.
EXPORT_BYTES = 7
NOT_OURS = -1  # the export's number of an episode that another program wrote


def episode_infos(stored: Stored) -> Iterator[dict[str, Any]]:
    """Yield the infos of each episode, in the order of `to_episodes`."""
    arrays = stored.arrays
    n_rows = len(arrays["rewards"])
    columns = {name: column for name, column in arrays.items() if name not in COLUMNS_IN_EPISODES}
    columns["export"] = np.full(n_rows, _export_number(stored))
    columns["n_stages"] = np.full(n_rows, stored.header.get("n_stages", 0))
    for rows in episode_rows(arrays):
        # Minari's infos have an entry for each observation, and so one more than there are steps.
        padded = np.append(rows, rows[-1])
        yield {OUR_KEY: {name: column[padded] for name, column in columns.items()}}


def _export_number(stored: Stored) -> int:
    digest = hashlib.sha256()
    for column in stored.arrays.values():
        is_text = column.dtype == object
        digest.update(repr(column.tolist()).encode() if is_text else column.tobytes())
    return int.from_bytes(digest.digest()[:EXPORT_BYTES])


def read_labels(infos: Sequence[Any], lengths: Sequence[int]) -> tuple[dict[str, Array], int]:
    """Return the columns that all of these episodes have, and their number of stages.

    An episode that another program wrote is a cluster of its own, with one subject.
    """
    pieces = defaultdict(list)
    for number, (info, length) in enumerate(zip(infos, lengths, strict=True)):
        if is_ours(info):
            labels = {name: _decoded(column[:-1]) for name, column in info[OUR_KEY].items()}
        else:
            labels = _own_cluster(number, length)
        for name, column in labels.items():
            pieces[name].append(column)
    columns = {name: _joined(parts) for name, parts in pieces.items() if len(parts) == len(infos)}

    columns["clusters"] = _kept_apart(columns["clusters"], exports=columns.pop("export"))
    stage_counts = np.unique(columns.pop("n_stages"))
    n_stages = int(stage_counts[0]) if len(stage_counts) == 1 else 0
    return columns, n_stages


def is_ours(info: Any) -> bool:
    """Say whether an episode's infos hold our labels."""
    return isinstance(info, dict) and OUR_KEY in info


def _own_cluster(number: int, length: int) -> dict[str, Array]:
    return {
        "clusters": np.full(length, number),
        "subjects": np.full(length, number),
        "times": np.arange(length),
        "export": np.full(length, NOT_OURS),
        "n_stages": np.zeros(length, int),
    }


def _decoded(column: Array) -> Array:
    """Return text as text, although h5 gives it back as bytes."""
    column = np.asarray(column)
    if column.dtype == object and isinstance(column[0], bytes):
        return np.array([label.decode() for label in column], dtype=object)
    return column


def _joined(parts: list[Array]) -> Array:
    """Return one column. If some labels are text, all of them become text."""
    column = np.concatenate(parts)
    return column.astype(str).astype(object) if column.dtype == object else column


def _kept_apart(clusters: Array, exports: Array) -> Array:
    """Return the clusters' labels, or new numbers if two exports use the same label."""
    numbers = number_groups(number_groups(exports), clusters)
    labels_clash = numbers.max() > number_groups(clusters).max()
    return numbers if labels_clash else clusters
