"""From a table's columns to state vectors, the same way for fitting and for recommending."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option, within_limit
from clustered_mdp.data.schema import Variable
from clustered_mdp.tables.numbers import is_numeric
from clustered_mdp.tables.read import Table

UNSEEN = -2
_WITH_UNITS = re.compile(r"[-(]?[$€£¥]? ?-?\d[\d.,:]*\D{0,8}")


def _has_units(texts: list[str]) -> bool:
    """Many values such as 12 kg and 30 lb are a quantity to be refused, and no categories."""
    return len(texts) > 20 and 2 * sum(bool(_WITH_UNITS.fullmatch(t)) for t in texts) > len(texts)


def describe(table: Table, column: str, lagged: bool, categorical: bool) -> Variable:
    if not categorical and (is_numeric(table[column]) or _has_units(table[column].text[1])):
        return Variable(column, lagged)
    remedy = f"Is column {column!r} a date or an identifier? Recode it, or merge categories."
    within_limit("categories", len(table[column].text[1]) // 3, remedy)  # before merging spellings
    labels = table[column].categories()[1]
    within_limit("categories", len(labels), remedy)
    return Variable(column, lagged, tuple(labels))


@dataclass(frozen=True, eq=False)
class Values:
    """One variable in every row: a number, a category's position or UNSEEN. NaN if missing."""

    variable: Variable
    values: Array
    filled: Array  # where a value stands in for a missing one

    @staticmethod
    def read(table: Table, variable: Variable, previous: Array | None) -> "Values":
        if variable.column not in table.columns:
            values = np.full(len(table), np.nan)
        elif variable.categories is None:
            remedy = f" If it holds categories, pass {option('categorical', variable.column)}."
            values = table.numbers(variable.column, remedy)
        else:
            codes = table[variable.column].matched(variable.categories)
            values = np.where(codes == -1, np.nan, codes)
        values = np.append(values, np.nan)[previous] if variable.lagged else values
        return Values(variable, values, np.zeros(len(values), bool))

    @property
    def unseen(self) -> Array:
        return bool(self.variable.categories) & (self.values == UNSEEN)

    def with_stand_in(self, times: Array, stages: Array | None) -> "Values":
        """The middle value at the first time that has any, which owes nothing to the future."""
        known, fill = ~np.isnan(self.values), 0.0
        if known.any():
            first = self.values[known & (times == times[known].min())]
            fill = float(np.quantile(first, 0.5, method="lower"))
        absent = [] if stages is None else np.setdiff1d(stages[stages > 0], stages[known]).tolist()
        return replace(self, variable=replace(self.variable, fill=fill, absent=tuple(absent)))

    def completed(self, before: Array | None, stages: Array | None, every: bool) -> "Values":
        """Fill lags and what is not measured yet or, with `every`, all gaps by the last value."""
        variable, missing = self.variable, np.isnan(self.values)
        if variable.fill is None:
            return self
        wanted = np.full(len(missing), every) | np.isin(
            0 if stages is None else stages, variable.absent
        )
        wanted |= variable.lagged
        values, sources = np.append(self.values, variable.fill), np.arange(len(missing))
        sources = np.append(
            np.where(missing, before if every and before is not None else -1, sources), -1
        )
        while (sources[sources] != sources).any():  # each pass looks twice as far back
            sources = sources[sources]
        return Values(
            variable, np.where(wanted, values[sources[:-1]], self.values), missing & wanted
        )

    def as_seen_in(self, rows: Array) -> "Values":
        """Without the categories that these rows lack, and marked if any of them was filled."""
        variable, values = replace(self.variable, marked=bool(self.filled[rows].any())), self.values
        if variable.categories:
            seen = np.unique(values[rows]).astype(int)
            fill = variable.fill and float(np.searchsorted(seen[:-1], variable.fill))
            kept = tuple(variable.categories[i] for i in seen)
            variable, values = (
                replace(variable, categories=kept, fill=fill),
                np.searchsorted(seen, values),
            )
        return Values(variable, values, self.filled)


def encode(variables: Sequence[Values], rows: Array, stages: Array | None = None) -> Array:
    """(len(rows), d) states. The first category is the one with all its indicators at zero."""
    width = sum(len(each.variable.state_names) for each in variables)
    within_limit("state variables", width, "Use fewer columns, or merge categories.")
    within_limit("design entries", width * len(rows), "Use fewer columns or rows.")
    columns = []
    for each in variables:
        places = 1 + np.arange(len(each.variable.value_names))
        plain = each.variable.categories is None
        columns.append(each.values[rows] if plain else each.values[rows, None] == places)
        columns += [each.filled[rows]] * each.variable.marked
    columns += [] if stages is None else [stages[rows]]
    return np.column_stack(columns or [np.zeros(len(rows))]).astype(float, copy=False)
