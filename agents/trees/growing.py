"""From doubly robust scores to a policy tree, in the data's own variables and actions."""

from dataclasses import dataclass

import numpy as np

from agents.estimating.budget import baselines, most_departures
from agents.trees.features import Feature, roundest, thresholds_of
from agents.trees.search import N_BINS, Node, Problem, Split, best_tree
from agents.trees.tree import Branch, Leaf, Tree
from clustered_mdp.common.arrays import FloatArray, IntArray

# Where the choice of actions depends on the state, as in the branches of a sequential trial, each
# situation gets a tree of its own. More than this many would not be read, so they share one.
MOST_SITUATIONS = 6


@dataclass(frozen=True, eq=False)
class Grower:
    """`deciding` holds the columns of the state that settle which actions are allowed."""

    features: list[Feature]
    deciding: tuple[int, ...]
    depth: int
    budget: float | None

    def grow(self, states: FloatArray, scores: FloatArray) -> Tree:
        """The tree for these decisions. Their (n, K) scores are −∞ where not allowed."""
        allowed = np.isfinite(scores)
        has_options = allowed.sum(axis=1) > 1
        if not has_options.any():
            only_action = int(baselines(scores)[0]) if len(scores) else 0
            return Leaf(only_action, _mean_scores(scores))
        states = states[has_options]
        scores = scores[has_options]
        options_differ = (allowed[has_options] != allowed[has_options][0]).any()
        feature = self._dividing_feature(states) if options_differ else None
        if feature is None:
            return self._searched(states, scores)
        values = feature.of(states)
        threshold = roundest(*np.unique(values)[:2].tolist())
        is_above = values > threshold
        sides = (self.grow(states[side], scores[side]) for side in (~is_above, is_above))
        return Branch(feature, threshold, *sides)

    def _dividing_feature(self, states: FloatArray) -> Feature | None:
        """One that tells the situations apart, if they are few."""
        if len(np.unique(states[:, self.deciding], axis=0)) > MOST_SITUATIONS:
            return None
        for feature in self.features:
            if set(feature.columns) <= set(self.deciding) and np.ptp(feature.of(states)):
                return feature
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
