"""Allowed actions as a user states them, in rules such as "boost or switch if responded is 0".

    rule = action {"or" action} "if" condition

The first rule whose condition holds decides, and where none does any action is allowed. The
conditions are those of `conditions.py`, on the state variables and the stage. A comparison does
not hold where its variable is unknown. The single word "any" allows every action in every state.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clustered_mdp.common.arrays import BoolArray
from clustered_mdp.common.checks import option, unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.allowed import (
    ANY,
    NO_DECISION,
    STAGE_COLUMN,
    UNBOUNDED,
    AllowedActions,
    Situation,
    overlap,
)
from clustered_mdp.data.schema import STAGE, Variable, column_positions
from clustered_mdp.tables.cells import label_position
from clustered_mdp.tables.conditions import END, Condition, Parser, Relation, as_number
from clustered_mdp.tables.header import fold

MAX_SITUATIONS = 256  # of one rule. Each "or" inside an "and" multiplies them.

_OPPOSITES = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}


class Restriction(NamedTuple):
    """Only the actions with these labels are allowed where the condition holds."""

    text: str
    labels: list[str]
    condition: Condition


def parse_restrictions(texts: Sequence[str]) -> list[Restriction]:
    if ANY in texts and len(texts) > 1:
        raise InputError(f"{option('allowed', ANY)} allows every action, so give no other rule.")
    restrictions = []
    for text in texts:
        if text == ANY:
            continue
        parser = Parser(text, example="boost or switch if responded is 0")
        labels = [parser.phrase("an action")]
        while parser.accept("or", ","):
            labels.append(parser.phrase("an action"))
        parser.expect("if")
        restrictions.append(Restriction(text, labels, parser.condition()))
        parser.expect(END)
        if NO_DECISION in labels and len(labels) > 1:
            raise InputError(f"{NO_DECISION!r} cannot be one of several actions, as in {text!r}.")
    return restrictions


def stated_actions(
    texts: Sequence[str],
    variables: Sequence[Variable],
    labels: Sequence[str],
    is_study: bool,
    strict: bool,
) -> AllowedActions:
    """The table that the rules give, for states of these variables and actions of these labels.

    Unless it is `strict`, an action or a category that is not among them matches nothing.
    """
    states = _States(variables, is_study, strict)
    listed = []
    for restriction in parse_restrictions(texts):
        mask = np.zeros(len(labels), bool)
        for label in restriction.labels:
            mask |= _is_named(label, labels, "action", strict)
        if mask.any():
            listed += [(situation, mask) for situation in states.where(restriction.condition)]
    return AllowedActions.of(listed, np.ones(len(labels), bool), source="stated")


def _is_named(label: str, labels: Sequence[str], kind: str, strict: bool) -> BoolArray:
    try:
        return np.arange(len(labels)) == label_position(label, labels, kind)
    except InputError:
        if strict:
            raise
        return np.zeros(len(labels), bool)


@dataclass(frozen=True)
class _States:
    variables: Sequence[Variable]
    is_study: bool
    strict: bool

    def where(self, condition: Condition, holds: bool = True) -> list[Situation]:
        """The situations in which the condition holds, or else those in which it fails."""
        if isinstance(condition, Relation):
            sign = condition.operator if holds else _OPPOSITES[condition.operator]
            return self._compared(condition._replace(operator=sign))
        if condition.word == "not":
            return self.where(condition.parts[0], not holds)
        parts = [self.where(part, holds) for part in condition.parts]
        if (condition.word == "or") == holds:
            return [situation for part in parts for situation in part]
        situations: list[Situation] = [{}]
        for part in parts:
            overlaps = (overlap(first, second) for first in situations for second in part)
            situations = [situation for situation in overlaps if situation is not None]
            if len(situations) > MAX_SITUATIONS:
                raise InputError(
                    "A rule for the allowed actions has too many cases. Work them out in a column "
                    "of the table, and name that in the rule."
                )
        return situations

    def _compared(self, comparison: Relation) -> list[Situation]:
        variable, columns, known = self._find(comparison.name)
        if variable.marked:
            known[columns[-1]] = (0, 0)
        if variable.categories is None:
            ranges = _ranges(comparison.operator, as_number(comparison))
            return [known | {columns[0]: bounds} for bounds in ranges]

        if comparison.operator not in ("==", "!="):
            raise InputError(f"{variable.name} holds categories, so use 'is' or 'is not' with it.")
        kind = f"value of {variable.name}"
        is_named = _is_named(comparison.value, variable.categories, kind, self.strict)
        situations = []
        for category in range(len(variable.categories)):
            if is_named[category] == (comparison.operator == "=="):
                indicators = np.arange(len(variable.value_names)) + 1 == category
                values = zip(columns, indicators.astype(float).tolist(), strict=False)
                situations.append(known | {column: (value, value) for column, value in values})
        return situations

    def _find(self, name: str) -> tuple[Variable, tuple[int, ...], Situation]:
        """The variable and its columns. A wide table's own column also fixes the stage."""
        positions = column_positions(self.variables)
        for variable, columns in zip(self.variables, positions, strict=True):
            if fold(variable.name) == fold(name) and "/" not in variable.name:
                return variable, columns, {}
        for variable, columns in zip(self.variables, positions, strict=True):
            if variable.name == name:
                return variable, columns, {}
            parts = variable.column.split("/")
            stages = [k + 1 + variable.lagged for k, x in enumerate(parts) if fold(x) == fold(name)]
            if self.is_study and len(parts) > 1 and stages:
                return variable, columns, {STAGE_COLUMN: (min(stages), max(stages))}
        if self.is_study and fold(name) in (STAGE, fold("study stage")):
            return Variable(STAGE), (STAGE_COLUMN,), {}
        names = [variable.name for variable in self.variables] + [STAGE] * self.is_study
        raise InputError(
            f"{unknown('state variable', name, names)} A rule for the allowed actions can name "
            f"only what the policy sees, so add the column with {option('state', 'COLUMN')}."
        )


def _ranges(sign: str, value: float) -> list[tuple[float, float]]:
    below = (-UNBOUNDED, float(np.nextafter(value, -np.inf)))
    above = (float(np.nextafter(value, np.inf)), UNBOUNDED)
    return {
        "==": [(value, value)],
        "!=": [below, above],
        "<": [below],
        "<=": [(-UNBOUNDED, value)],
        ">": [above],
        ">=": [(value, UNBOUNDED)],
    }[sign]
