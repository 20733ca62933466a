"""Policy trees as a rule that people can read, and that `evaluate` reads as the same policy."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from agents.trees.features import Feature
from agents.trees.tree import Leaf, Tree
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.schema import STAGE
from clustered_mdp.tables.conditions import Parser

QUOTES = "\"'`"
ANY_VALUE = (-np.inf, np.inf)

Box: TypeAlias = dict[Feature, tuple[float, float]]
"""For each feature that it names, an interval: above the first number, and at most the second."""


class Clause(NamedTuple):
    """An action, to be taken if any of the alternatives holds. With none, it is always taken."""

    action: int
    alternatives: list[str]


def rule_text(trees: list[Tree], labels: list[str]) -> str:
    """One rule for a single tree, or for a tree for each stage."""
    phrases = []
    for stage, tree in enumerate(trees, start=1):
        is_last = stage == len(trees)  # earlier clauses have then caught every other stage
        at_stage = f"{STAGE} is {stage}"
        for action, alternatives in _clauses(tree):
            condition = _any_of(alternatives)
            if len(trees) > 1 and alternatives:
                inner = f"({condition})" if len(alternatives) > 1 else condition
                condition = f"{at_stage} and {inner}"
            elif not is_last:
                condition = at_stage
            label = _quoted(labels[action])
            phrases.append(f"{label} if {condition}" if condition else label)
    return ", else ".join(phrases) if len(phrases) > 1 else f"always {phrases[0]}"


def _clauses(tree: Tree) -> list[Clause]:
    """The action with the most leaves comes last, where it needs no condition."""
    boxes = defaultdict(list)
    for action, box in _boxes(tree, {}):
        boxes[action].append(" and ".join(_comparisons(box)))
    *first, last = sorted(boxes, key=lambda action: (len(boxes[action]), -action))
    return [*(Clause(action, boxes[action]) for action in first), Clause(last, [])]


def _any_of(alternatives: list[str]) -> str:
    if len(alternatives) == 1:
        return alternatives[0]
    return " or ".join(f"({each})" if " and " in each else each for each in alternatives)


def _boxes(tree: Tree, box: Box) -> Iterator[tuple[int, Box]]:
    if isinstance(tree, Leaf):
        yield tree.action, box
        return
    low, high = box.get(tree.feature, ANY_VALUE)
    yield from _boxes(tree.at_most, box | {tree.feature: (low, min(high, tree.threshold))})
    yield from _boxes(tree.above, box | {tree.feature: (max(low, tree.threshold), high)})


def _comparisons(box: Box) -> Iterator[str]:
    # Where a variable is one category, it goes without saying that it is not another.
    settled = {feature.variable for feature, (low, _) in box.items() if np.isfinite(low)}
    for feature, (low, high) in box.items():
        name = _quoted(feature.variable)
        if feature.category is None:
            if np.isfinite(low):
                yield f"{name} > {_number(low)}"
            if np.isfinite(high):
                yield f"{name} <= {_number(high)}"
        elif np.isfinite(low):
            yield f"{name} is {_quoted(feature.category)}"
        elif feature.variable not in settled:
            yield f"{name} is not {_quoted(feature.category)}"


def _number(value: float) -> str:
    """With all of its digits, so that the text is exactly the policy."""
    return repr(value).removesuffix(".0")


def _quoted(text: str) -> str:
    """In quotes only if the parser would otherwise read something else."""
    with suppress(InputError):
        if Parser(text, example="").phrase("a name") == text:
            return text
    quote = next((each for each in QUOTES if each not in text), QUOTES[0])
    return f"{quote}{text}{quote}"
