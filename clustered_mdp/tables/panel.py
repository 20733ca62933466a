"""Who and when: each row's subject and time, and the rows just before and after it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.schema import Step
from clustered_mdp.tables.clock import Clock, positions
from clustered_mdp.tables.read import Table


@dataclass(frozen=True, eq=False)
class Panel:
    """`previous` and `following` are row positions, and −1 where there is no row one step away."""

    key: tuple[str, ...]
    placed: Array  # whether the row has a subject and a time
    subjects: Array
    ticks: Array
    previous: Array
    following: Array
    before: Array  # the subject's row before, however long ago
    is_last: Array
    step: Step

    def previous_in_episode(self, ends: Array) -> Array:
        """`previous`, but no lag crosses a row at which `ends` is 1."""
        return np.where(ends[self.previous] == 1, -1, self.previous)


def labels(table: Table, names: Sequence[str], rows: Array, groups: Array | None = None) -> Array:
    """The identifiers of `rows`. A key of several columns needs `groups`, and is joined by /."""
    if len(names) == 1:
        column = table[names[0]]
        return column.identifiers[column.text[0][rows]]
    assert groups is not None
    examples = np.zeros(groups.max() + 1, int)
    examples[groups[rows]] = rows
    parts = [
        np.array([t.replace("\\", "\\\\").replace("/", "\\/") for t in texts], object)[
            codes[examples]
        ]
        for codes, texts in (table[name].text for name in names)
    ]
    return np.array(["/".join(each) for each in zip(*parts, strict=True)], object)[groups[rows]]


def _subject_key(
    table: Table, subject: Sequence[str], cluster: str | None, time: Array
) -> tuple[tuple[str, ...], list[str]]:
    """Tell numbers that restart in each cluster from subjects who move between clusters."""
    if cluster is None or cluster in subject:
        return tuple(subject), []
    codes = [table[name].text[0] for name in (cluster, *subject)]
    known = np.flatnonzero((np.min(codes, axis=0) >= 0) & ~np.isnan(time))
    if not len(known):
        return tuple(subject), []
    clusters, subjects = codes[0][known], number_groups(*(each[known] for each in codes[1:]))
    home = np.zeros(subjects.max() + 1, int)
    home[subjects] = clusters
    shared = np.bincount(subjects, clusters != home[subjects]) > 0
    if not shared.any():
        return tuple(subject), []
    rows = shared[subjects]
    moments = number_groups(subjects[rows], time[known][rows])
    if np.mean(np.bincount(moments)[moments] > 1) > 0.5:  # nobody is in two places at once
        key = (cluster, *subject)
        return key, [f"Subject numbers restart in each cluster, so their key is {', '.join(key)}."]
    note = (
        f"{shared.sum():,} of {len(shared):,} subjects appear in several clusters, and are taken "
        f"to have moved. If numbers restart in each cluster, add {cluster!r} to the subject's key."
    )
    if shared.mean() > 0.25:
        warnings.warn(note, stacklevel=5)
    return tuple(subject), [note]


def _refuse_repeats(table: Table, key: Sequence[str], time: str, pairs: Array, what: str) -> None:
    if pairs.size:
        first, second = sorted(pairs[:, 0])
        who = ", ".join(f"{name} {table[name].cells.iloc[first]}" for name in key)
        raise table[time].error(
            second,
            f"is {what} as row {table.rows[first]} for the same subject ({who}). Remove the "
            f"duplicate row, or leave it out with a filter such as {option('where', 'use')}. If "
            "they "
            "are different subjects, add a column (such as the cluster) to the subject's key.",
        )


def link(
    table: Table,
    subject: Sequence[str],
    time: str,
    cluster: str | None,
    step: Step | None,
    date_order: str | None,
    study: bool = False,
) -> Panel:
    when, unit, step = positions(table, time, step, date_order)
    key, notes = _subject_key(table, subject, cluster, when)
    for name in dict.fromkeys(filter(None, [cluster, *key])):
        texts = table[name].identifiers
        if texts.dtype == object and len(set(map(str.casefold, texts))) < len(texts):
            notes.append(f"Some of {name} differ only in letter case, and are kept apart.")
    codes = [table[name].text[0] for name in key]
    placed, subjects = (np.min(codes, axis=0) >= 0) & ~np.isnan(when), number_groups(*codes)
    if not placed.any():
        raise InputError(f"No row has both a subject ({', '.join(key)}) and a time ({time}).")

    rows = np.flatnonzero(placed)
    whole = when[rows].astype(np.int64)  # integers are ranked much faster
    ranks = number_groups(subjects[rows], whole if (whole == when[rows]).all() else when[rows])
    order = np.empty_like(rows)
    order[ranks] = rows
    if ranks.max() + 1 < len(rows):  # ranks tie only for duplicates, which are refused below
        order = rows[np.argsort(ranks, kind="stable")]
    same = np.flatnonzero(np.diff(subjects[order]) == 0)
    pairs = np.stack([order[same], order[same + 1]])
    distances = when[pairs[1]] - when[pairs[0]]
    _refuse_repeats(table, key, time, pairs.compress(distances == 0, axis=1), "the same time")
    when, step = Clock(table[time], unit, np.where(placed, when, np.nan), pairs).counted(
        step, study
    )
    placed = ~np.isnan(when)  # a time may be off the calendar that the step brings
    pairs = pairs.compress(placed[pairs].all(axis=0), axis=1)
    distances = when[pairs[1]] - when[pairs[0]]
    ticks = np.floor(np.where(placed, when, 0) / step.size + 1e-6).astype(np.int64)
    apart = ticks[pairs[1]] - ticks[pairs[0]]
    _refuse_repeats(
        table, key, time, pairs.compress(apart == 0, axis=1), f"in the same step of {step}"
    )

    adjacent = (apart == 1) & (step.binned | (np.abs(distances / step.size - 1) < 1e-4))
    (previous, following), is_last = np.full((2, len(table)), -1), np.ones(len(table), bool)
    earlier, later = pairs.compress(adjacent, axis=1)
    previous[later], following[earlier], is_last[pairs[0]] = earlier, later, False
    before = np.full(len(table), -1)
    before[pairs[1]] = pairs[0]
    table.notes += notes
    return Panel(key, placed, subjects, ticks, previous, following, before, is_last, step)
