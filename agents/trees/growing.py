"""From doubly robust scores to a policy tree, in the data's own variables and actions."""

from dataclasses import dataclass

import numpy as np

from agents.estimating.budget import baselines, is_decision, most_departures
from agents.trees.features import Feature, roundest, thresholds_of
from agents.trees.search import N_BINS, Node, Problem, Split, best_tree
from agents.trees.tree import Branch, Leaf, Tree
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.data.allowed import AllowedActions

# Where the choice of actions depends on the state, as in the branches of a sequential trial, each
# situation gets a tree of its own. More than this many would not be read, so they share one.
MOST_SITUATIONS = 6


@dataclass(frozen=True, eq=False)
class Grower:
    features: list[Feature]
    allowed: AllowedActions
    depth: int
    budget: float | None

    def grow(self, states: FloatArray, scores: FloatArray) -> Tree:
        """The tree for these available subjects. Their (n, K) scores are −∞ where not allowed."""
        if border := self._border(states):
            feature, threshold = border
            is_above = feature.of(states) > threshold
            sides = (self.grow(states[side], scores[side]) for side in (~is_above, is_above))
            return Branch(feature, threshold, *sides)
        decisions = is_decision(scores)
        if decisions.any():
            return self._searched(states[decisions], scores[decisions])
        only_action = int(baselines(scores)[0]) if len(scores) else 0
        return Leaf(only_action, _mean_scores(scores))

    def _border(self, states: FloatArray) -> tuple[Feature, float] | None:
        """A split between situations that allow different actions, if the situations are few."""
        present = np.unique(self.allowed.situation_of(states))
        options_differ = len(np.unique(self.allowed.table[present], axis=0)) > 1
        if not options_differ or len(present) > MOST_SITUATIONS:
            return None
        n_variables = states.shape[1]
        by_column = {each.columns[0]: each for each in self.features if not each.is_reference}
        for number in present[present < len(self.allowed.situations)]:
            for column, (low, high) in self.allowed.situations[number].items():
                feature = by_column.get(column % n_variables)
                values = states[:, column]
                for is_above in (values >= low, values > high):
                    if feature and is_above.any() and not is_above.all():
                        gap = (float(values[~is_above].max()), float(values[is_above].min()))
                        return feature, roundest(*gap)
        return None

    def _searched(self, states: FloatArray, scores: FloatArray) -> Tree:
        features = [feature for feature in self.features if np.ptp(feature.of(states))]
        thresholds = [thresholds_of(feature.of(states), N_BINS) for feature in features]
        bins = np.zeros((len(features), len(states)), int)
        for j, feature in enumerate(features):
            bins[j] = np.searchsorted(thresholds[j], feature.of(states))

        allowed = np.isfinite(scores)
        actions = np.flatnonzero(allowed.any(axis=0))
        departs = allowed & (np.arange(scores.shape[1]) != baselines(scores)[:, None])
        gains = _gains(scores)
        problem = Problem(bins, gains.T[actions], departs.T[actions].astype(float))
        most = np.inf if self.budget is None else most_departures(self.budget, len(states))

        def as_tree(node: Node, rows: IntArray) -> Tree:
            if not isinstance(node, Split):
                return Leaf(int(actions[node]), _mean_scores(scores[rows]))
            goes_left = problem.goes_left(node)[rows]
            return Branch(
                features[node.feature],
                float(thresholds[node.feature][node.cut]),
                as_tree(node.left, rows[goes_left]),
                as_tree(node.right, rows[~goes_left]),
            )

        return as_tree(best_tree(problem, self.depth, most), np.arange(len(states)))


def _of_baseline(scores: FloatArray) -> FloatArray:
    return scores[np.arange(len(scores)), baselines(scores)]


def _gains(scores: FloatArray) -> FloatArray:
    """Over the baseline, which is also taken where a leaf's action is not allowed."""
    return np.where(np.isfinite(scores), scores - _of_baseline(scores)[:, None], 0)


def _mean_scores(scores: FloatArray) -> FloatArray:
    if not len(scores):
        return np.zeros(scores.shape[1])
    return _of_baseline(scores).mean() + _gains(scores).mean(axis=0)
