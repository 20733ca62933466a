"""A rule of one's own, such as "send if steps < 5000, else none", as a policy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.schema import state_variables
from clustered_mdp.tables.cells import Column
from clustered_mdp.tables.conditions import (
    OPERATORS,
    Comparison,
    Condition,
    Parser,
    as_number,
    comparisons,
    holds,
)
from clustered_mdp.tables.header import fold


@dataclass(frozen=True)
class Rule:
    """The action of the first condition that holds, or else the last action."""

    actions: list[str]
    conditions: list[Condition]

    @staticmethod
    def parse(text: str) -> "Rule":
        parser = Parser(text, "send if steps < 5000, else none")
        actions, conditions = [parser.phrase("an action").removeprefix("always ")], []
        while parser.takes("if"):
            conditions.append(parser.condition())
            parser.takes(",", ";")
            parser.expect("else")
            actions.append(parser.phrase("an action"))
        parser.expect("")
        return Rule(actions, conditions)

    @property
    def variables(self) -> list[str]:
        return [each.name for condition in self.conditions for each in comparisons(condition)]

    def on(self, data: ClusteredDataset) -> "BoundRule":
        numbers = [_position(label, data.action_labels, "action") for label in self.actions]
        return BoundRule(self, numbers, data)


def _position(label: str, labels: list[str], kind: str) -> int:
    if (place := int(Column("", pd.Series([label]), labels=(label,)).matched(labels)[0])) < 0:
        raise unknown(kind, label, labels)
    return place


@dataclass(frozen=True, eq=False)
class BoundRule:
    rule: Rule
    actions: list[int]
    data: ClusteredDataset

    def _compare(self, states: Array, comparison: Comparison) -> Array:
        variables = state_variables(self.data.schema, self.data.state_names)
        if fold(comparison.name) not in (names := [fold(each.name) for each in variables]):
            raise unknown("state variable", comparison.name, [each.name for each in variables])
        variable = variables[place := names.index(fold(comparison.name))]
        start = sum(len(each.state_names) for each in variables[:place])
        if variable.categories is None:
            return OPERATORS[comparison.operator](states[:, start], as_number(comparison))
        if comparison.operator not in ("==", "!="):
            raise InputError(f"{variable.name} holds categories, so use 'is' or 'is not' with it.")
        width = len(variable.value_names)
        codes = states[:, start : start + width] @ (1 + np.arange(width))
        wanted = _position(comparison.value, list(variable.categories), f"value of {variable.name}")
        return OPERATORS[comparison.operator](codes, wanted)

    def predict(self, states: Array) -> Array:
        met = [holds(each, lambda c: self._compare(states, c)) for each in self.rule.conditions]
        return np.select([*met, np.ones(len(states), bool)], self.actions)
