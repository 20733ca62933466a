"""The user's row filter: which rows meet it, and the gaps that the others leave."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import BoolArray, IntArray
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError, ignoring
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.schema import Step
from clustered_mdp.tables.cells import Column
from clustered_mdp.tables.clock import parse_step, positions
from clustered_mdp.tables.conditions import (
    OPERATORS,
    Relation,
    as_number,
    holds,
    names_in,
    parse_filter,
)
from clustered_mdp.tables.dates import to_seconds
from clustered_mdp.tables.numbers import is_numeric
from clustered_mdp.tables.panel import Panel, link
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.request import Request

_WORDS_FOR_BLANK = ("missing", "blank")  # as in "weight is missing"
DUPLICATE = "(copy)"  # a column of our own, which tells excluded duplicates from their originals


def can_filter(table: Table, where: str) -> bool:
    """Whether the table has the condition's columns. One for a fitted policy may lack them."""
    return all(name in table.columns for name in names_in(where))


def meets(table: Table, where: str, date_order: str | None) -> BoolArray:
    """Whether each row meets the condition."""
    return holds(parse_filter(where), partial(_compare, table, date_order))


def _compare(table: Table, date_order: str | None, comparison: Relation) -> BoolArray:
    """A missing value equals nothing, and so differs from everything."""
    name, operator, value = comparison
    column = table[name]
    if operator == "==":
        return _equals(column, value)
    if operator == "!=":
        return ~_equals(column, value)
    compare = OPERATORS[operator]
    if is_numeric(column) or column.codes is not None:
        return compare(table.numbers(name), as_number(comparison))
    _, wall_clock = to_seconds(column, date_order)
    _, threshold = to_seconds(Column(name, pd.Series([value])), date_order)
    return compare(wall_clock, threshold)


def _equals(column: Column, value: str) -> BoolArray:
    if value.lower() in _WORDS_FOR_BLANK:
        return column.blank
    same = column.matched([value]) == 0
    if not same.any() and not is_numeric(column):  # a label that no row has is likely misspelt
        raise unknown(f"value in {column.name!r} such as", value, column.text[1])
    return same


def link_unfiltered(
    table: Table,
    subject: Sequence[str],
    time: str,
    cluster: str | None,
    step: Step,
    where: str | None,
    date_order: str | None,
) -> Panel:
    """Link all rows, those that the filter excludes too. Excluded duplicates stand alone."""
    key = list(subject)
    if where is not None and can_filter(table, where):
        numbers = _number_excluded_duplicates(table, [*subject, time], where, date_order)
        table.columns[DUPLICATE] = Column(DUPLICATE, pd.Series(numbers, table.rows))
        key.append(DUPLICATE)
    return link(table, key, time, cluster, step, date_order)


def _number_excluded_duplicates(
    table: Table, subject_and_time: Sequence[str], where: str, date_order: str | None
) -> IntArray:
    """Give each duplicate row that the filter excludes a number of its own, and others 0.

    As a part of the subject's key, the number keeps such a row out of everyone's history.
    """
    moments = number_groups(*(table[name].text[0] for name in subject_and_time))
    duplicated = np.bincount(moments)[moments] > 1
    set_apart = duplicated & ~meets(table, where, date_order)
    return np.where(set_apart, np.cumsum(set_apart), 0)


@dataclass(frozen=True, eq=False)
class Filtered:
    """What a filter did.

    Attributes:
        whole: the table as it was before.
        kept: which of its rows met the condition.
    """

    whole: Table
    kept: BoolArray

    @property
    def n_excluded(self) -> int:
        return int(np.count_nonzero(~self.kept))

    def gap_follows(self, key: tuple[str, ...], request: Request) -> BoolArray:
        """For each kept row, whether the filter took every row of its subject's next time."""
        no_gaps = np.zeros(np.count_nonzero(self.kept), bool)
        if not self.n_excluded:
            return no_gaps
        step = parse_step(request.step)
        try:
            with ignoring(Warning):  # the kept rows have raised theirs, and the rest do not matter
                times, _, _ = positions(self.whole, request.time, step, request.date_order)
        except InputError:
            return no_gaps  # rows may be excluded just because their time cannot be read

        subjects = number_groups(*(self.whole[name].text[0] for name in key))
        subjects[np.isnan(times)] = -1
        # A moment is a subject at a time. They are numbered by subject, and then in time.
        moments = number_groups(subjects, np.nan_to_num(times))
        subject_of_moment = np.empty(moments.max() + 1, int)
        subject_of_moment[moments] = subjects
        emptied = np.bincount(moments, weights=self.kept) == 0
        next_is_same_subject = np.diff(subject_of_moment) == 0
        next_is_emptied = np.append(next_is_same_subject & emptied[1:], False)
        return next_is_emptied[moments[self.kept]]


def apply_filter(table: Table, where: str | None, date_order: str | None) -> Filtered:
    """Take the rows that fail the condition out of the table, if it has the columns to tell."""
    whole = copy.copy(table)
    whole.notes = []  # what is read of the excluded rows is no news to the user
    if where is None or not can_filter(table, where):
        return Filtered(whole, kept=np.ones(len(table), bool))
    kept = meets(table, where, date_order)
    if not kept.any():
        raise InputError("No row meets the filter. Check its columns and values.")
    table.keep(np.flatnonzero(kept))
    return Filtered(whole, kept)
