"""A rule of one's own, such as "send if steps < 5000, else none", as a policy.

`Rule.parse` reads the text, and `Rule.on` ties its names to a dataset's actions and states. The
grammar of the conditions is in `clustered_mdp.tables.conditions`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.schema import Variable, state_variables
from clustered_mdp.tables.cells import label_position
from clustered_mdp.tables.conditions import (
    END,
    OPERATORS,
    Condition,
    Parser,
    Relation,
    as_number,
    comparisons,
    holds,
)
from clustered_mdp.tables.header import fold


@dataclass(frozen=True)
class Rule:
    """Take the action of the first condition that holds, or else the last action.

    Attributes:
        actions: the actions' labels, one for each condition and one more for when none holds.
        conditions: the conditions, in the order in which they are tried.
    """

    actions: list[str]
    conditions: list[Condition]

    @staticmethod
    def parse(text: str) -> "Rule":
        """Read "always A", or "A if CONDITION, else B", where B may be such a rule again."""
        parser = Parser(text, example="send if steps < 5000, else none")
        actions = [parser.phrase("an action").removeprefix("always ")]
        conditions = []
        while parser.accept("if"):
            conditions.append(parser.condition())
            parser.accept(",", ";")  # the punctuation is optional
            parser.expect("else")
            actions.append(parser.phrase("an action"))
        parser.expect(END)
        return Rule(actions, conditions)

    @property
    def variables(self) -> list[str]:
        """The state variables that the conditions name, once for each mention."""
        names = []
        for condition in self.conditions:
            names += [comparison.name for comparison in comparisons(condition)]
        return names

    def on(self, data: ClusteredDataset) -> "BoundRule":
        """The rule as a policy for the states and actions of this dataset."""
        actions = [label_position(label, data.action_labels, "action") for label in self.actions]
        return BoundRule(self, actions, data)


@dataclass(frozen=True, eq=False)
class BoundRule:
    """A rule as a policy. `actions` holds the dataset's number for each of the rule's actions."""

    rule: Rule
    actions: list[int]
    data: ClusteredDataset

    def predict(self, states: FloatArray) -> IntArray:
        """The (N,) actions that the rule takes in (N, d) states."""
        compare = partial(self._compare, states)
        is_met = [holds(condition, compare) for condition in self.rule.conditions]
        otherwise = np.ones(len(states), bool)
        return np.select([*is_met, otherwise], self.actions)

    def _compare(self, states: FloatArray, comparison: Relation) -> BoolArray:
        """Whether each state meets one comparison."""
        variable, first_column = self._find_variable(comparison.name)
        compare = OPERATORS[comparison.operator]
        if variable.categories is None:
            return compare(states[:, first_column], as_number(comparison))

        if comparison.operator not in ("==", "!="):
            raise InputError(f"{variable.name} holds categories, so use 'is' or 'is not' with it.")
        # Categories 1, 2, ... have an indicator each. In category 0, all the indicators are zero.
        n_indicators = len(variable.value_names)
        indicators = states[:, first_column : first_column + n_indicators]
        categories = indicators @ np.arange(1, n_indicators + 1)
        wanted = label_position(comparison.value, variable.categories, f"value of {variable.name}")
        return compare(categories, wanted)

    def _find_variable(self, name: str) -> tuple[Variable, int]:
        """The state variable of this name, and the first of its columns in a state."""
        variables = state_variables(self.data.schema, self.data.state_names)
        first_column = 0
        for variable in variables:
            if fold(variable.name) == fold(name):
                return variable, first_column
            first_column += len(variable.state_names)
        raise unknown("state variable", name, [variable.name for variable in variables])
