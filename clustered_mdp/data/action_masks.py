"""Allowed actions from the masks that an environment gave in the states that were visited.

A policy sees only the state, so the mask is learned as a function of it, by a classification tree
that is grown until it makes no error. Each leaf is a situation.
"""

from dataclasses import replace

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.exceptions import DataWarning, ignoring, warn
from clustered_mdp.common.groups import group_sums, number_groups
from clustered_mdp.data.allowed import UNBOUNDED, AllowedActions, Situation, distinct_rows

MAX_SITUATIONS = 1024
MAX_STATES_FITTED = 20_000
# A tree can tell any measurements apart. It has found a rule only if its leaves are this full.
MIN_STATES_PER_LEAF = 20
# A tree that is fitted on a sample misplaces a few of the other states, near its thresholds.
MAX_MISFIT_SHARE = 0.01


def allowed_by_masks(states: FloatArray, masks: BoolArray) -> AllowedActions:
    """From (n, d) states and their (n, K) masks. It allows whatever any of those did."""
    anywhere = np.asarray(masks.any(axis=0))
    unrestricted = AllowedActions.of([], anywhere, "environment")
    if (masks == anywhere).all():
        return unrestricted
    examples, _ = distinct_rows(states)
    examples = examples[:: 1 + len(examples) // MAX_STATES_FITTED]
    leaves = _leaves(states[examples], masks[examples])

    is_discrete = not (states[examples] % 1).any()
    if is_discrete or len(leaves) * MIN_STATES_PER_LEAF <= len(examples):
        allowed = AllowedActions.of([(leaf, anywhere) for leaf in leaves], anywhere, "environment")
        situations = allowed.situation_of(states)
        allowed = replace(allowed, masks=group_sums(situations, masks.astype(float)) > 0)
        if (allowed.masks[situations] != masks).any(axis=1).mean() <= MAX_MISFIT_SHARE:
            return allowed
    warn(
        "The environment's action mask does not follow from these observations, so the dataset "
        "cannot hold it. Add the mask to the observation, or collect more. When acting, pass the "
        "mask to predict as available=.",
        DataWarning,
    )
    return unrestricted


def _leaves(states: FloatArray, masks: BoolArray) -> list[Situation]:
    """The side above each threshold comes first, so the side below needs no bound of its own."""
    from sklearn.tree import DecisionTreeClassifier

    kinds = number_groups(*masks.T.astype(int))
    classifier = DecisionTreeClassifier(max_leaf_nodes=MAX_SITUATIONS, random_state=0)
    with ignoring(UserWarning):  # that there are many classes for the rows
        tree = classifier.fit(states, kinds).tree_
    leaves = []
    to_visit: list[tuple[int, Situation]] = [(0, {})]
    while to_visit:
        node, situation = to_visit.pop()
        if tree.children_left[node] < 0:
            leaves.append(situation)
            continue
        bound = {int(tree.feature[node]): (float(tree.threshold[node]), UNBOUNDED)}
        to_visit.append((tree.children_left[node], situation))
        to_visit.append((tree.children_right[node], situation | bound))
    return leaves
