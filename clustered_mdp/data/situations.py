"""Situations in words, such as "at stage 2 after coach with responded = 0"."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.words import counted
from clustered_mdp.data.allowed import STAGE_COLUMN, UNBOUNDED, AllowedActions, Situation
from clustered_mdp.data.schema import Schema, Variable, column_positions, state_variables

MAX_LISTED = 12  # situations in a summary
SHOWN_DIGITS = 12  # a bound that changes when it is rounded to these stands for a strict inequality

_HEADINGS = {
    "inferred": "Allowed actions, inferred from those that were taken:",
    "stated": "Allowed actions, as stated and as far as they were taken:",
}


@dataclass(frozen=True)
class Wording:
    """The names that a dataset or a policy has for its state variables."""

    schema: Schema | None
    state_names: list[str]

    def of(self, situation: Situation) -> str:
        """The whole situation, or "" if any state is in it."""
        words = []
        if STAGE_COLUMN in situation:
            low, high = situation[STAGE_COLUMN]
            words.append(f"at stage {low:g}" if low == high else f"at {_range('stage', low, high)}")
        words += [f"after {label}" for label in self._previous_action(situation)]
        if conditions := self.conditions(situation):
            words.append(f"with {conditions}")
        return " ".join(words)

    def conditions(self, situation: Situation) -> str:
        """What it says of all but the stage and the previous action, such as "responded = 0"."""
        parts = []
        for variable, columns in self._variables_in(situation):
            name = _name_at_stage(variable, situation)
            if _is_unknown(variable, columns, situation):
                if not self._is_previous_action(variable):
                    parts.append(f"{name} unknown")
            elif variable.categories is None:
                if columns[0] in situation:
                    parts.append(_range(name, *situation[columns[0]]))
            elif not self._is_previous_action(variable):
                parts.append(f"{name} = {_category(variable, columns, situation)}")
        return " and ".join(parts)

    def _previous_action(self, situation: Situation) -> Iterator[str]:
        for variable, columns in self._variables_in(situation):
            if not self._is_previous_action(variable):
                continue
            if _is_unknown(variable, columns, situation):
                yield f"no known {variable.column}"
            else:
                yield _category(variable, columns, situation)

    def _is_previous_action(self, variable: Variable) -> bool:
        is_action = self.schema is not None and variable.column == self.schema.action
        return is_action and variable.lagged and variable.categories is not None

    def _variables_in(self, situation: Situation) -> Iterator[tuple[Variable, tuple[int, ...]]]:
        variables = state_variables(self.schema, self.state_names)
        for variable, columns in zip(variables, column_positions(variables), strict=True):
            if any(column in situation for column in columns):
                yield variable, columns

    def summary(
        self, allowed: AllowedActions, states: FloatArray, labels: Sequence[str]
    ) -> list[str]:
        """A heading, and a line for each situation that these states are in."""
        if allowed.source == "environment":
            return ["The environment's action mask sets the allowed actions."]
        counts = np.bincount(allowed.situation_of(states), minlength=len(allowed.table))
        situations = [*allowed.situations, {}]
        masks = allowed.table
        lines = []
        for row in np.flatnonzero(counts)[:MAX_LISTED]:
            where = self.of(situations[row]) or "otherwise"
            actions = ", ".join(compress(labels, masks[row]))
            lines.append(f"  {where}: {actions} ({counted(int(counts[row]), 'row')})")
        n_unlisted = np.count_nonzero(counts) - len(lines)
        if n_unlisted:
            lines.append(f"  and {counted(int(n_unlisted), 'more situation')}")
        return [_HEADINGS[allowed.source], *lines]


def _name_at_stage(variable: Variable, situation: Situation) -> str:
    """A wide table's own column, where the stage tells which of "x1/x2" it is."""
    low, high = situation.get(STAGE_COLUMN, (0, 0))
    parts = variable.column.split("/")
    is_wide = variable.is_current and len(parts) > 1
    if is_wide and low == high and 1 <= low <= len(parts):
        return parts[int(low) - 1] or variable.name
    return variable.name


def _is_unknown(variable: Variable, columns: tuple[int, ...], situation: Situation) -> bool:
    return variable.marked and situation.get(columns[-1]) == (1, 1)


def _category(variable: Variable, columns: tuple[int, ...], situation: Situation) -> str:
    """The first category has no indicator, so it is the one in which all are 0."""
    categories = variable.categories or ()
    for category, column in zip(categories[1:], columns, strict=False):
        if situation.get(column) == (1, 1):
            return category
    return categories[0]


def _range(name: str, low: float, high: float) -> str:
    if low == high:
        return f"{name} = {low:g}"
    parts = []
    for bound, sign in ((low, ">"), (high, "<")):
        if abs(bound) < UNBOUNDED:
            rounded = round(float(f"{bound:.{SHOWN_DIGITS}g}"), SHOWN_DIGITS) + 0.0
            parts.append(f"{name} {sign}{'=' if rounded == bound else ''} {rounded:g}")
    return " and ".join(parts)
