"""A fitted policy tree: how it acts, and how it is stored."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from agents.trees.features import Feature
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.stored import stored_array


class Leaf(NamedTuple):
    action: int
    scores: FloatArray  # (K,) the mean over the decisions that fell in it


class Branch(NamedTuple):
    feature: Feature
    threshold: float
    at_most: "Tree"
    above: "Tree"


Tree: TypeAlias = Leaf | Branch


def leaves_of(tree: Tree, states: FloatArray, rows: IntArray) -> Iterator[tuple[Leaf, IntArray]]:
    """Each leaf, with those of the rows that fall in it."""
    if isinstance(tree, Leaf):
        yield tree, rows
        return
    is_above = tree.feature.of(states)[rows] > tree.threshold
    yield from leaves_of(tree.at_most, states, rows[~is_above])
    yield from leaves_of(tree.above, states, rows[is_above])


def actions_of(tree: Tree, states: FloatArray) -> IntArray:
    actions = np.empty(len(states), int)
    for leaf, rows in leaves_of(tree, states, np.arange(len(states))):
        actions[rows] = leaf.action
    return actions


def tree_to_json(tree: Tree, features: list[Feature]) -> dict[str, Any]:
    if isinstance(tree, Leaf):
        return {"action": tree.action, "scores": tree.scores}
    return {
        "feature": features.index(tree.feature),
        "threshold": tree.threshold,
        "at_most": tree_to_json(tree.at_most, features),
        "above": tree_to_json(tree.above, features),
    }


def tree_from_json(content: dict[str, Any], features: list[Feature], n_actions: int) -> Tree:
    if "action" in content:
        return Leaf(
            int(stored_array("action", content["action"], (), int, below=n_actions)),
            stored_array("scores", content["scores"], (n_actions,)),
        )
    return Branch(
        features[int(stored_array("feature", content["feature"], (), int, below=len(features)))],
        float(stored_array("threshold", content["threshold"], ())),
        tree_from_json(content["at_most"], features, n_actions),
        tree_from_json(content["above"], features, n_actions),
    )
