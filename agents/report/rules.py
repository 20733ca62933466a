"""A policy as a few rules that read naturally, from a small tree that imitates it."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from agents.inference.wording import number
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import rows_by_group
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.schema import state_variables
from clustered_mdp.tables.shaping import VISIT

FEW = 6  # a variable with no more values than this is described by them
# For each variable that it names: a set of labels, or an interval (above, at most).
Box: TypeAlias = dict[str, Any]


def _labelled(
    data: ClusteredDataset, states: Array
) -> Iterator[tuple[str, dict[str, float] | None]]:
    """For each column: its variable and, if that is discrete, its value under each label."""
    columns = iter(states.T)
    for variable in state_variables(data.schema, data.state_names):
        for place, _ in enumerate(variable.value_names, 1):
            levels = np.unique(next(columns))
            if variable.categories:
                yield (
                    variable.name,
                    {c: float(i == place) for i, c in enumerate(variable.categories)},
                )
            else:
                yield variable.name, {number(x): x for x in levels} if len(levels) <= FEW else None
        if variable.marked:
            next(columns)
            yield f"{variable.name} ", {"known": 0.0, "unknown": 1.0}


def _leaves(tree: Any, columns: list, node: int, box: Box) -> Iterator[tuple[Box, int]]:
    if (j := tree.feature[node]) < 0:
        yield box, int(tree.value[node].argmax())
        return
    (name, labels), cut = columns[j], tree.threshold[node]
    if labels:
        kept = box.get(name, frozenset(labels))
        below = frozenset(label for label in kept if labels[label] <= cut)
        sides: tuple[Any, Any] = below, kept - below
    else:
        low, high = box.get(name, (-np.inf, np.inf))
        sides = (low, cut), (cut, high)
    for child, side in zip(
        (tree.children_left[node], tree.children_right[node]), sides, strict=True
    ):
        yield from _leaves(tree, columns, child, box | {name: side})


def _union(one: Box, other: Box, whole: Box) -> Box | None:
    """The two as one box, if they differ in one variable alone and meet there."""
    one, other = whole | one, whole | other
    if len(differing := [name for name in whole if one[name] != other[name]]) != 1:
        return None
    a, b = one[name := differing[0]], other[name]
    if isinstance(a, frozenset):
        return one | {name: a | b}
    return (
        one | {name: (min(a[0], b[0]), max(a[1], b[1]))} if a[1] == b[0] or b[1] == a[0] else None
    )


def _merged(leaves: list[tuple[Box, int]], whole: Box) -> list[tuple[Box, int]]:
    for (i, (one, action)), (j, (other, same)) in combinations(enumerate(leaves), 2):
        if action == same and (union := _union(one, other, whole)):
            return _merged(
                [*leaves[:i], (union, action), *leaves[i + 1 : j], *leaves[j + 1 :]], whole
            )
    return leaves


def _phrase(name: str, part: Any, order: list[str]) -> str:
    name = name.strip()
    if isinstance(part, frozenset):
        inside, outside = ([x for x in order if (x in part) == side] for side in (True, False))
        return (
            f"{name} is not {' or '.join(outside)}"
            if len(inside) > len(outside) + 2
            else f"{name} is {' or '.join(inside)}"
        )
    low, high = map(number, part)
    if np.isinf(part).any():
        return f"{name} is at most {high}" if np.isinf(part[0]) else f"{name} is above {low}"
    return f"{name} is between {low} and {high}"


def _imitation(
    data: ClusteredDataset, states: Array, actions: Array, stage: int | None
) -> tuple[list[tuple[str, str]], float]:
    model = DecisionTreeClassifier(max_depth=2 if stage else 3, ccp_alpha=0.005, random_state=0)
    columns = list(_labelled(data, states))
    whole = {name: frozenset(labels) if labels else (-np.inf, np.inf) for name, labels in columns}
    order, found = {name: list(labels or ()) for name, labels in columns}, []
    for box, leaf in _merged(
        list(_leaves(model.fit(states, actions).tree_, columns, 0, {})), whole
    ):
        named = [name for name in whole if box.get(name, whole[name]) != whole[name]]
        parts = [_phrase(at_stage(name, data, stage), box[name], order[name]) for name in named]
        text = f"Stage {stage}: " * bool(stage) + (", and ".join(parts) or "always")
        found.append((text, data.action_labels[model.classes_[leaf]]))
    return found, model.score(states, actions) * len(states)


def at_stage(name: str, data: ClusteredDataset, stage: int | None) -> str:
    """In a wide table, the stage's own column."""
    lagged, parts = name.startswith("previous "), name.removeprefix("previous ").split("/")
    wide = stage and data.schema and data.schema.time == VISIT and len(parts) == data.n_stages
    return parts[stage - 1 - lagged] if stage and wide else name


def rules(
    data: ClusteredDataset, states: Array, actions: Array
) -> tuple[list[tuple[str, str]], float]:
    """(condition, action) pairs, for each stage if there are few, and how often they agree."""
    stages = states[:, -1].astype(int) if 1 < data.n_stages <= FEW else np.zeros(len(states), int)
    parts = [
        _imitation(data, states[rows], actions[rows], t or None)
        for t, rows in rows_by_group(stages)
    ]
    return [rule for found, _ in parts for rule in found], sum(n for _, n in parts) / len(states)
