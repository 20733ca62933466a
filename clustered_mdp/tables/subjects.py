"""Who is who: the columns that identify a subject, and the identifiers that a dataset keeps."""

from collections.abc import Sequence

import numpy as np

from clustered_mdp.common.arrays import Array, BoolArray, FloatArray, IntArray
from clustered_mdp.common.exceptions import DataWarning, warn
from clustered_mdp.common.groups import number_groups
from clustered_mdp.tables.read import Table

# Nobody is in two places at once. So if most rows of the numbers that occur in several clusters
# clash in time, these are different subjects. A few clashes are more likely duplicate rows.
CLASHING_SHARE = 0.5
# Some subjects do move, so a few movers get only a note. With more than this share, numbers that
# restart in each cluster are likely enough to warn of.
MANY_MOVERS_SHARE = 0.25


def subject_key(
    table: Table, subject: Sequence[str], cluster: str | None, times: FloatArray
) -> tuple[str, ...]:
    """The columns that identify a subject: with the cluster, if numbers restart in each."""
    key = tuple(subject)
    if cluster is not None and cluster not in subject:
        key = _with_cluster_if_needed(table, key, cluster, times)
    names = (cluster, *key) if cluster else key
    for name in dict.fromkeys(names):
        if _some_differ_only_in_case(table[name].identifiers):
            table.note(f"Some of {name} differ only in letter case, and are kept apart.")
    return key


def has_key(table: Table, key: Sequence[str]) -> BoolArray:
    """The rows in which none of these columns is missing."""
    return np.all([table[name].text[0] >= 0 for name in key], axis=0)


def _with_cluster_if_needed(
    table: Table, subject: tuple[str, ...], cluster: str, times: FloatArray
) -> tuple[str, ...]:
    """Tell numbers that restart in each cluster from subjects who move between clusters."""
    key_with_cluster = (cluster, *subject)
    rows = np.flatnonzero(has_key(table, key_with_cluster) & ~np.isnan(times))
    if not len(rows):
        return subject
    clusters = table[cluster].text[0][rows]
    subjects = number_groups(*(table[name].text[0][rows] for name in subject))
    one_of_their_clusters = np.zeros(subjects.max() + 1, int)
    one_of_their_clusters[subjects] = clusters
    elsewhere = clusters != one_of_their_clusters[subjects]
    in_several = np.bincount(subjects, weights=elsewhere) > 0
    if not in_several.any():
        return subject

    in_doubt = in_several[subjects]
    moments = number_groups(subjects[in_doubt], times[rows][in_doubt])
    clashes = np.bincount(moments)[moments] > 1
    if clashes.mean() > CLASHING_SHARE:
        listed = ", ".join(key_with_cluster)
        table.note(f"Subject numbers restart in each cluster, so their key is {listed}.")
        return key_with_cluster

    note = (
        f"{in_several.sum():,} of {len(in_several):,} subjects appear in several clusters, and are "
        f"taken to have moved. If numbers restart in each cluster, add {cluster!r} to the "
        "subject's key."
    )
    table.note(note)
    if in_several.mean() > MANY_MOVERS_SHARE:
        warn(note, DataWarning)
    return subject


def _some_differ_only_in_case(identifiers: Array) -> bool:
    if identifiers.dtype != object:
        return False
    return len({text.casefold() for text in identifiers}) < len(identifiers)


def identifiers_in(table: Table, name: str, rows: IntArray) -> Array:
    """One column's identifiers in these rows, as integers or as texts."""
    column = table[name]
    return column.identifiers[column.text[0][rows]]


def subject_identifiers(
    table: Table, key: Sequence[str], subjects: IntArray, rows: IntArray
) -> Array:
    """The identifiers of these rows' subjects. A key of several columns is joined by slashes.

    `subjects` numbers the subject of every row, so that each one's text is built only once.
    """
    if len(key) == 1:
        return identifiers_in(table, key[0], rows)
    example_rows = np.zeros(subjects.max() + 1, int)
    example_rows[subjects[rows]] = rows
    parts = []
    for name in key:
        codes, texts = table[name].text
        escaped = np.array([_escape_slashes(text) for text in texts], object)
        parts.append(escaped[codes[example_rows]])
    joined = np.array(["/".join(texts) for texts in zip(*parts, strict=True)], object)
    return joined[subjects[rows]]


def _escape_slashes(text: str) -> str:
    """So that the keys ("a/b", "c") and ("a", "b/c") stay apart when they are joined."""
    return text.replace("\\", "\\\\").replace("/", "\\/")
