"""Tables as people have them: wide, with rows to leave out, or with a value given only once."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.groups import number_groups
from clustered_mdp.tables.cells import Column
from clustered_mdp.tables.conditions import OPERATORS, Comparison, as_number, holds, parse_filter
from clustered_mdp.tables.dates import to_seconds
from clustered_mdp.tables.delimited import Wanted
from clustered_mdp.tables.numbers import is_numeric
from clustered_mdp.tables.read import Table

ROW, VISIT = "(row)", "(stage)"  # the subject and the time of a wide table that has no such columns


def _parts(name: str, stages: int) -> list[str]:
    """`x1/x2` names a column for each stage. One that is left empty is not measured then."""
    return name.split("/") if name.count("/") + 1 == stages else [name] * stages


def unstacked(wanted: Wanted, stages: int, later_optional: bool = False) -> Wanted:
    """The columns of a wide table that hold the wanted ones."""

    def real(names: list[str], count: int = stages) -> list[str]:
        parts = (part for name in names for part in _parts(name, stages)[:count])
        return [part for part in dict.fromkeys(parts) if part not in ("", ROW, VISIT)]

    required = real(wanted.required, 1 if later_optional else stages)
    every = real(wanted.required + wanted.optional)
    return Wanted(required, every, real(wanted.numeric))


def refuse_leaks(states: Sequence[str], stages: int) -> None:
    """x1 and x2, each taken for all stages, would show the first decision its own future."""
    for stem in {re.sub(r"\d+", "{}", name, count=1) for name in states if "/" not in name}:
        series = [[stem.replace("{}", str(t + i)) for i in range(stages)] for t in (0, 1)]
        for names in series:
            if "{}" in stem and set(names) <= set(states):
                raise InputError(
                    f"{' and '.join(names)} would all count as known before the first action. If "
                    f"each belongs to one stage, write {'/'.join(names)}. If not, rename them."
                )


def stack(table: Table, wanted: Wanted, stages: int, at_the_end: Sequence[str] = ()) -> None:
    """Give a wide table a row for each subject and stage."""
    count, index = len(table), table.rows.append([table.rows] * (stages - 1))
    columns = {
        ROW: Column(ROW, pd.Series(np.tile(np.arange(count) + 1, stages), index)),
        VISIT: Column(VISIT, pd.Series(np.arange(stages).repeat(count) + 1, index)),
    }
    for name in {*wanted.required, *wanted.optional} - columns.keys():
        parts = _parts(name, stages)
        parts = [""] * (stages - 1) + [name] if name in at_the_end and name in parts else parts
        found = [table.columns.get(part) for part in parts]
        if known := [column for column in found if column]:
            typed = all(column.is_typed for column in known)
            blank = pd.Series(np.nan, table.rows, float if typed else object)
            cells = pd.concat(
                [
                    c.cells.astype(blank.dtype) if c and not typed else c.cells if c else blank
                    for c in found
                ]
            )
            coded = all(column.codes is not None for column in known)
            codes = pd.concat([c.codes if c else blank for c in found]) if coded else None
            columns[name] = replace(known[0], name=name, cells=cells, codes=codes)
    table.rows, table.columns = index, columns


def may_be_given_once(column: Column) -> bool:
    return bool(column.blank.mean() >= 0.4)


def _hold(table: Table, name: str, sources: Array, how: str) -> None:
    """Give each blank cell that of its source row, where that is not −1."""
    own = np.arange(len(table))
    sources = np.where(table[name].blank & (sources >= 0), sources, own)
    if (sources != own).any():
        table.columns[name] = table[name].take(sources, table.rows)
        table.note(f"{name} is given once {how}, and holds for the blank cells too.")


def _once_for_a_run(table: Table, name: str) -> None:
    """As merged cells are exported: never the same value twice in a row, and blanks below it."""
    if (blank := table[name].blank)[0] or blank.mean() < 0.4:
        return
    codes = table[name].text[0]
    if not ((codes[1:] == codes[:-1]) & ~blank[1:]).any():
        above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
        _hold(table, name, above, "for a run of rows")


def once_per_subject(
    table: Table, name: str, subjects: Array, allowed: Array | None = None
) -> None:
    """If no subject has the value twice, and only on the `allowed` rows."""
    if (blank := table[name].blank).mean() < 0.4 or blank.all():
        return
    given = np.flatnonzero(~blank)
    if np.bincount(subjects[given]).max() == 1 and (allowed is None or allowed[given].all()):
        sources = np.full(subjects.max() + 1, -1)
        sources[subjects[given]] = given
        _hold(table, name, sources[subjects], "for each subject")


def complete_keys(table: Table, subject: Sequence[str], others: Sequence[str]) -> None:
    """Fill in the subject's key, and `others` such as the cluster, where they are given once."""
    for name in subject:
        _once_for_a_run(table, name)
    for name in others:
        if table[name].blank.mean() >= 0.4:
            subjects = number_groups(*(table[key].text[0] for key in subject))
            codes = table[name].text[0]
            every_subject = len(np.unique(subjects[codes >= 0])) > 0.9 * (subjects.max() + 1)
            if every_subject or np.bincount(codes + 1)[1:].max(initial=0) > 1:
                once_per_subject(table, name, subjects)
            if table[name].blank.mean() >= 0.4 and (
                every_subject or np.bincount(codes + 1)[1:].max(initial=0) == 1
            ):
                _once_for_a_run(table, name)


def _compare(table: Table, date_order: str | None, comparison: Comparison) -> Array:
    """A missing value equals nothing, and so differs from everything."""
    name, sign, value = comparison
    column, asked = table[name], Column(name, pd.Series([value]))
    if sign in ("==", "!="):
        same = (
            column.blank if value.lower() in ("missing", "blank") else column.matched([value]) == 0
        )
        if not same.any() and not is_numeric(column) and value.lower() not in ("missing", "blank"):
            raise unknown(f"value in {name!r} such as", value, column.text[1])
        return same ^ (sign == "!=")
    if is_numeric(column) or column.codes is not None:
        return OPERATORS[sign](table.numbers(name), as_number(comparison))
    return OPERATORS[sign](to_seconds(column, date_order)[1], to_seconds(asked, date_order)[1])


def meets(table: Table, where: str, date_order: str | None) -> Array:
    return holds(parse_filter(where), partial(_compare, table, date_order))


def keep_where(table: Table, where: str, date_order: str | None) -> Array:
    """Keep the rows that meet the condition, and say which they were."""
    if not (met := meets(table, where, date_order)).any():
        raise InputError("No row meets the filter. Check its columns and values.")
    table.keep(np.flatnonzero(met))
    return met
