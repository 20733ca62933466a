"""Values that a table gives once, for a subject or for a run of rows, copied to the blank cells.

Spreadsheets with merged cells and exports with a baseline form both look like this. A blank is
filled only where the whole column has the pattern, since otherwise it is simply missing.
"""

from collections.abc import Sequence

import numpy as np

from clustered_mdp.common.arrays import BoolArray, IntArray
from clustered_mdp.common.groups import number_groups
from clustered_mdp.tables.cells import Column
from clustered_mdp.tables.read import Table

# A value given once for every two rows leaves half the cells blank. This is a little lower, since
# some subjects have one row.
LEAST_BLANK_SHARE = 0.4
# The share of subjects who must have a cluster written down for it to count as given for each. It
# leaves room for a few whose cluster is really missing.
NEARLY_EVERY_SUBJECT = 0.9
# An action on each subject's first row alone is an arm that holds throughout. With two rows each,
# it is rather one decision and a closing row, so more than half of the cells must be blank.
BLANK_SHARE_OF_AN_ARM = 0.6


def may_be_given_once(column: Column) -> bool:
    """Whether the column has enough blanks for that."""
    return bool(column.blank.mean() >= LEAST_BLANK_SHARE)


def complete_keys(table: Table, subject: Sequence[str], groups: Sequence[str]) -> None:
    """Fill in the columns of the subject's key, and then `groups` such as the cluster."""
    for name in subject:
        _fill_runs(table, name)
    for name in groups:
        if may_be_given_once(table[name]):
            _complete_group(table, name, subject)


def fill_within_subjects(
    table: Table, name: str, subjects: IntArray, given_in: BoolArray | None = None
) -> None:
    """Copy each subject's value to their other rows, if no subject has it twice.

    With `given_in`, every value must also stand in one of those rows.
    """
    column = table[name]
    if not may_be_given_once(column) or column.blank.all():
        return
    given = np.flatnonzero(~column.blank)
    if np.bincount(subjects[given]).max() > 1:
        return
    if given_in is not None and not given_in[given].all():
        return
    row_of_subject = np.full(subjects.max() + 1, -1)
    row_of_subject[subjects[given]] = given
    _fill_from(table, name, sources=row_of_subject[subjects], scope="for each subject")


def fill_arms(table: Table, action: str, subjects: IntArray, first_rows: BoolArray) -> None:
    """Copy the arm of a trial to a subject's other rows, if it is on their first row alone."""
    if table[action].blank.mean() > BLANK_SHARE_OF_AN_ARM:
        fill_within_subjects(table, action, subjects, given_in=first_rows)


def _complete_group(table: Table, name: str, subject: Sequence[str]) -> None:
    """A cluster may be written once for each subject, or once above all of its subjects."""
    subjects = number_groups(*(table[key].text[0] for key in subject))
    codes, _ = table[name].text
    n_with_label = len(np.unique(subjects[codes >= 0]))
    nearly_all_have_it = n_with_label > NEARLY_EVERY_SUBJECT * (subjects.max() + 1)
    most_repeats = np.bincount(codes[codes >= 0]).max(initial=0)
    if nearly_all_have_it or most_repeats > 1:
        fill_within_subjects(table, name, subjects)
    if nearly_all_have_it or most_repeats == 1:
        _fill_runs(table, name)


def _fill_runs(table: Table, name: str) -> None:
    """Copy each value down, if the column begins with one and never has the same twice running."""
    column = table[name]
    blank = column.blank
    if blank[0] or not may_be_given_once(column):
        return
    codes, _ = column.text
    repeats_row_above = (codes[1:] == codes[:-1]) & ~blank[1:]
    if repeats_row_above.any():
        return
    latest_given = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
    _fill_from(table, name, sources=latest_given, scope="for a run of rows")


def _fill_from(table: Table, name: str, sources: IntArray, scope: str) -> None:
    """Give each blank cell the value of its source row, unless that is −1."""
    fillable = table[name].blank & (sources >= 0)
    if fillable.any():
        rows = np.where(fillable, sources, np.arange(len(table)))
        table.columns[name] = table[name].take(rows, table.rows)
        table.note(f"{name} is given once {scope}, and holds for the blank cells too.")
