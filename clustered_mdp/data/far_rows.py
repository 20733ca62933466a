"""Where a table's far values ended up in its dataset."""

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.schema import column_positions
from clustered_mdp.tables.actions import action_costs


def far_states(data: ClusteredDataset, states: FloatArray) -> BoolArray:
    """(N, d) which entries of these states are far values."""
    are_far = np.zeros(states.shape, bool)
    if data.schema is None or data.intake is None or not data.intake.bounds:
        return are_far
    variables = data.schema.variables
    for variable, columns in zip(variables, column_positions(variables), strict=True):
        if variable.categories is None and not variable.is_dose:
            are_far[:, columns[0]] = data.intake.is_far(variable.column, states[:, columns[0]])
    return are_far


def far_rows(data: ClusteredDataset) -> BoolArray:
    """(N,) a table's transitions whose state, reward or next state holds a far value."""
    assert data.schema is not None and data.intake is not None
    in_states = far_states(data, data.states) | far_states(data, data.next_states)
    costs = action_costs(data.schema.cost, data.action_labels)[data.actions]
    outcomes = data.sign * (data.rewards + costs)
    # A stage with no outcome has a reward of 0 in all its rows.
    stages = number_groups(data.terminals, data.stages if data.n_stages else data.terminals)
    is_measured = np.bincount(stages, outcomes != 0)[stages] > 0
    return np.any(in_states, axis=1) | (
        is_measured & data.intake.is_far(data.schema.reward, outcomes)
    )
