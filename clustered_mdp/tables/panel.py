"""A table as a panel: each row's subject and time, and the rows just before and after it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.schema import Step
from clustered_mdp.tables.clock import Clock, positions
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.subjects import has_key, subject_key

# Both are in steps, and forgive rounding.
ROUNDING_NUDGE = 1e-6  # 0.3 / 0.1 is just under 3, and must still fall in step 3
DISTANCE_TOLERANCE = 1e-4  # times such as twelfths of a year are written with few digits


@dataclass(frozen=True, eq=False)
class Panel:
    """Where each of a table's N rows stands. Links are row positions, or −1 for no such row.

    Attributes:
        key: the columns that identify a subject.
        step: the time from one decision to the next.
        placed: (N,) whether the row has a subject and a time.
        subjects: (N,) the number of its subject.
        ticks: (N,) its time, in whole steps.
        previous: (N,) the link to the subject's row one step earlier.
        following: (N,) the link to the subject's row one step later.
        before: (N,) the link to the subject's row before, however long ago.
        is_last: (N,) whether the subject has no later row at all.
    """

    key: tuple[str, ...]
    step: Step
    placed: BoolArray
    subjects: IntArray
    ticks: IntArray
    previous: IntArray
    following: IntArray
    before: IntArray
    is_last: BoolArray

    @property
    def is_first(self) -> BoolArray:
        """Whether the subject has no earlier row at all."""
        return self.before < 0

    def previous_in_episode(self, terminals: FloatArray) -> IntArray:
        """Like `previous`, but with no link back to a row that ended an episode."""
        return np.where(terminals[self.previous] == 1, -1, self.previous)

    def stages(self, start: int) -> IntArray:
        """Each row's stage in a study whose stage 1 is at tick `start`, or 0 if it has none."""
        return np.where(self.placed, np.maximum(self.ticks - start + 1, 0), 0)


def link(
    table: Table,
    subject: Sequence[str],
    time: str,
    cluster: str | None,
    step: Step | None,
    date_order: str | None,
    study: bool = False,
) -> Panel:
    """Put each subject's rows in order of time, and link those that are one step apart.

    With no `step`, it is inferred. The times of a `study` may then be unevenly spaced.
    """
    times, unit, step = positions(table, time, step, date_order)
    key = subject_key(table, subject, cluster, times)
    subjects = number_groups(*(table[name].text[0] for name in key))
    placed = has_key(table, key) & ~np.isnan(times)
    if not placed.any():
        raise InputError(f"No row has both a subject ({', '.join(key)}) and a time ({time}).")

    pairs = _successive_pairs(subjects, times, placed)
    _refuse_duplicates(table, key, time, pairs, _differences(times, pairs), "the same time")

    clock = Clock(table[time], unit, np.where(placed, times, np.nan), pairs)
    times, step = clock.counted(step, study)
    placed = ~np.isnan(times)  # a time may be off the calendar that the step brings
    pairs = pairs.compress(placed[pairs].all(axis=0), axis=1)
    ticks = np.floor(np.where(placed, times, 0) / step.size + ROUNDING_NUDGE).astype(np.int64)
    ticks_apart = _differences(ticks, pairs)
    _refuse_duplicates(table, key, time, pairs, ticks_apart, f"in the same step of {step}")

    adjacent = ticks_apart == 1
    if not step.binned:
        steps_apart = _differences(times, pairs) / step.size
        adjacent &= np.abs(steps_apart - 1) < DISTANCE_TOLERANCE
    earlier, later = pairs
    adjacent_earlier, adjacent_later = pairs.compress(adjacent, axis=1)
    n_rows = len(table)
    is_last = np.ones(n_rows, bool)
    is_last[earlier] = False
    return Panel(
        key=key,
        step=step,
        placed=placed,
        subjects=subjects,
        ticks=ticks,
        previous=_links(n_rows, sources=adjacent_later, targets=adjacent_earlier),
        following=_links(n_rows, sources=adjacent_earlier, targets=adjacent_later),
        before=_links(n_rows, sources=later, targets=earlier),
        is_last=is_last,
    )


def _successive_pairs(subjects: IntArray, times: FloatArray, placed: BoolArray) -> IntArray:
    """The (2, n) positions of each row and of its subject's next, by subject and then time."""
    rows = np.flatnonzero(placed)
    row_times = times[rows]
    whole_times = row_times.astype(np.int64)  # integers are ranked much faster
    all_whole = (whole_times == row_times).all()
    ranks = number_groups(subjects[rows], whole_times if all_whole else row_times)
    if ranks.max() + 1 == len(rows):  # with no ties the ranks are a permutation, and need no sort
        order = np.empty_like(rows)
        order[ranks] = rows
    else:
        order = rows[np.argsort(ranks, kind="stable")]
    same_subject = np.flatnonzero(np.diff(subjects[order]) == 0)
    return np.stack([order[same_subject], order[same_subject + 1]])


def _differences(times: FloatArray | IntArray, pairs: IntArray) -> FloatArray | IntArray:
    earlier, later = pairs
    return times[later] - times[earlier]


def _links(n_rows: int, sources: IntArray, targets: IntArray) -> IntArray:
    links = np.full(n_rows, -1)
    links[sources] = targets
    return links


def _refuse_duplicates(
    table: Table,
    key: Sequence[str],
    time: str,
    pairs: IntArray,
    distances: FloatArray | IntArray,
    relation: str,
) -> None:
    """Refuse the first pair of rows that are no distance apart."""
    coincide = distances == 0
    if not coincide.any():
        return
    first, second = sorted(pairs[:, coincide.argmax()])
    who = ", ".join(f"{name} {table[name].cells.iloc[first]}" for name in key)
    raise table[time].error(
        second,
        f"is {relation} as row {table.rows[first]} for the same subject ({who}). Remove the "
        f"duplicate row, or leave it out with a filter such as {option('where', 'use')}. If they "
        "are different subjects, add a column (such as the cluster) to the subject's key.",
    )
