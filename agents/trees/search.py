"""The search for the tree whose actions have the highest total score.

Estimand: the best tree of a given depth, among those that keep to a budget.
Equation: maximise Σ Γ(π(S)). For depth 1 and 2 the search is exhaustive over a grid of cuts, from
    cumulative sums of two-way histograms. For depth 3 it is exhaustive below some likely roots.
    Splits are then moved one at a time on a finer grid. A budget puts a price on each departure
    from the baseline, which is found by bisection, and the moves then keep to it exactly.
Source: Zhou, Athey and Wager (2023), whose package is policytree.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from clustered_mdp.common.arrays import Array, FloatArray, IntArray

N_BINS = 128  # of the fine grid
# The exhaustive search has as many bins as keep its tables to this many cells, within these limits.
MAX_CELLS = 2_000_000
COARSE_BINS = (8, 64)
MAX_FEATURES = 50  # pairs cost their square, so more are screened by their effect alone
MAX_ROOTS = 12  # features that are tried as the root at depth 3, at two cuts each
MAX_MOVES = 20
BISECTIONS = 8
# A split must add this share of what the tree gains over one action for all. Otherwise spare depth
# goes to corners with a few lucky rows, which only make the rule longer.
LEAST_SHARE_OF_GAIN = 0.01
ROUNDING = 1e-9  # a move must gain this share of the scores' total size


class Split(NamedTuple):
    """A row goes left if its bin of the feature is at most `cut`."""

    feature: int
    cut: int
    left: "Node"
    right: "Node"


Node: TypeAlias = Split | int
"""A leaf is the position of its action."""


@dataclass(frozen=True, eq=False)
class TreeProblem:
    """n decisions among K actions, of which the first is the baseline.

    Attributes:
        bins: (F, n) each feature, as a number below `N_BINS`.
        gains: (K, n) each action's score, less the baseline's.
        departures: (K, n) 1 where the action leaves the baseline, and otherwise 0.
    """

    bins: Array
    gains: FloatArray
    departures: FloatArray

    def take(self, rows: Array) -> "TreeProblem":
        return TreeProblem(self.bins[:, rows], self.gains[:, rows], self.departures[:, rows])

    def goes_left(self, split: Split) -> Array:
        return self.bins[split.feature] <= split.cut

    def actions(self, tree: Node) -> IntArray:
        if not isinstance(tree, Split):
            return np.full(self.gains.shape[1], tree)
        return np.where(self.goes_left(tree), self.actions(tree.left), self.actions(tree.right))

    def under(self, tree: Node) -> tuple[FloatArray, FloatArray]:
        """(1, n) the gains and the departures of the tree's own actions."""
        chosen = self.actions(tree)[None]
        return np.take_along_axis(self.gains, chosen, 0), np.take_along_axis(
            self.departures, chosen, 0
        )

    def gain(self, tree: Node) -> float:
        return float(self.under(tree)[0].sum())

    def n_departures(self, tree: Node) -> float:
        return float(self.under(tree)[1].sum())


def best_tree(problem: TreeProblem, depth: int, most_departures: float) -> Node:
    is_affordable = problem.departures.sum(axis=1) <= most_departures
    for_all = int(np.where(is_affordable, problem.gains.sum(axis=1), -np.inf).argmax())
    if not len(problem.bins) or not problem.gains.any():
        return for_all
    kept = _screened(problem)
    problem = replace(problem, bins=problem.bins[kept])
    tree = _moved(problem, _searched(problem, depth), np.inf)
    if problem.n_departures(tree) > most_departures:
        tree = _within_budget(problem, depth, most_departures, tree)

    least_gain = LEAST_SHARE_OF_GAIN * max(problem.gain(tree) - problem.gain(for_all), 0)
    tree = _moved(problem, _pruned(problem, tree, least_gain, most_departures), most_departures)
    return _renumbered(_pruned(problem, tree, 0, most_departures), kept)


def _screened(problem: TreeProblem) -> IntArray:
    """The features to search, those first along which the gains' mean changes most clearly."""
    centred = problem.gains - problem.gains.mean(axis=1, keepdims=True)
    drifts = [np.abs(_running_sums(bins, centred)).max() for bins in problem.bins]
    return np.argsort(np.negative(drifts), kind="stable")[:MAX_FEATURES]


def _running_sums(bins: Array, values: FloatArray) -> FloatArray:
    """(k, N_BINS) the sums of the (k, n) values up to each bin."""
    return np.cumsum([np.bincount(bins, row, N_BINS) for row in values], axis=1, dtype=float)


# The exhaustive search


def _searched(problem: TreeProblem, depth: int) -> Node:
    if depth == 1:
        return Split(0, 0, 0, 0)  # one move then tries every tree
    if depth == 2:
        return _best_by_root(problem, MAX_CELLS)[0]
    cuts = set()
    for tree in _best_by_root(problem, MAX_CELLS)[:MAX_ROOTS]:
        median = int(np.median(problem.bins[tree.feature]))
        cuts |= {(tree.feature, tree.cut), (tree.feature, median)}
    trees = []
    for feature, cut in sorted(cuts):
        goes_left = problem.bins[feature] <= cut
        sides = (problem.take(goes_left), problem.take(~goes_left))
        left, right = (_best_by_root(side, MAX_CELLS // len(cuts))[0] for side in sides)
        trees.append(Split(feature, cut, left, right))
    return max(trees, key=problem.gain)


def _best_by_root(problem: TreeProblem, most_cells: int) -> list[Split]:
    """For each feature, the best tree of depth 2 with that root. The best of all comes first."""
    n_features = len(problem.bins)
    n_actions = len(problem.gains)
    n_bins = int(np.clip(np.sqrt(most_cells / n_actions) / n_features, *COARSE_BINS))
    # The coarse cuts are evenly spaced among each feature's bins, and include its last.
    n_fine = problem.bins.max(axis=1, initial=0)[:, None] + 1
    cuts = np.ceil(n_fine * np.arange(1, n_bins + 1) / n_bins).astype(int) - 1
    coarse = np.arange(N_BINS)[:, None, None] > cuts
    bins = np.take_along_axis(coarse.sum(axis=2).T, problem.bins, axis=1)
    has_gains = np.flatnonzero(problem.gains.any(axis=1))

    found = []
    for root in range(n_features):
        # The axes are the action, the root's bin, the second feature and its bin.
        sums = np.zeros((n_actions, n_bins, n_features, n_bins))
        first_cells = n_bins * bins[root]
        for second in range(n_features):
            cells = first_cells + bins[second]
            for action in has_gains:
                table = np.bincount(cells, problem.gains[action], n_bins**2)
                sums[action, :, second] = table.reshape(n_bins, n_bins)
        left = sums.cumsum(axis=1).cumsum(axis=3)
        right = left[:, -1:] - left
        totals = _stump_gains(left).max(axis=(1, 2)) + _stump_gains(right).max(axis=(1, 2))
        best = totals.argmax()
        children = (_stump(left[:, best], cuts), _stump(right[:, best], cuts))
        found.append((totals[best], Split(root, int(cuts[root, best]), *children)))
    return [tree for _, tree in sorted(found, key=lambda pair: -pair[0])]


def _stump_gains(sums: FloatArray) -> FloatArray:
    """Of each single split, from running sums with the action first and the bin last."""
    return sums.max(axis=0) + (sums[..., -1:] - sums).max(axis=0)


def _stump(sums: FloatArray, cuts: IntArray) -> Split:
    """The best single split, from (K, F, bins) running sums."""
    feature, place = np.unravel_index(_stump_gains(sums).argmax(), cuts.shape)
    left = sums[:, feature, place]
    right = sums[:, feature, -1] - left
    return Split(int(feature), int(cuts[feature, place]), int(left.argmax()), int(right.argmax()))


# Moving one split at a time


def _moved(problem: TreeProblem, tree: Node, most_departures: float) -> Node:
    """Take the best move until none helps. A tree that no move makes affordable is the baseline."""
    least_gain = ROUNDING * np.abs(problem.gains).sum()
    is_affordable = problem.n_departures(tree) <= most_departures
    best = tree if is_affordable else 0
    best_gain = problem.gain(tree) if is_affordable else -np.inf
    for _ in range(MAX_MOVES):
        tree = max(_moves(problem, tree, most_departures), key=problem.gain, default=best)
        if problem.gain(tree) <= best_gain + least_gain:
            break
        best = tree
        best_gain = problem.gain(tree)
    return best


def _moves(problem: TreeProblem, tree: Node, most_departures: float) -> Iterator[Node]:
    """For each split, the tree with the best affordable one in its place."""
    if not isinstance(tree, Split):
        return
    yield from _with_best_root(problem, tree, most_departures)
    goes_left = problem.goes_left(tree)
    left = problem.take(goes_left)
    right = problem.take(~goes_left)
    for child in _moves(left, tree.left, most_departures - right.n_departures(tree.right)):
        yield tree._replace(left=child)
    for child in _moves(right, tree.right, most_departures - left.n_departures(tree.left)):
        yield tree._replace(right=child)


def _with_best_root(problem: TreeProblem, tree: Split, most_departures: float) -> Iterator[Split]:
    """The best affordable root, if there is one. A child that is a leaf may change its action."""
    left_options, left_gains, left_departures = _options(problem, tree.left)
    right_options, right_gains, right_departures = _options(problem, tree.right)
    found = []
    for feature, bins in enumerate(problem.bins):
        gains = _totals(bins, left_gains, right_gains)
        if np.isfinite(most_departures):
            gains[_totals(bins, left_departures, right_departures) > most_departures] = -np.inf
        i, j, cut = np.unravel_index(gains.argmax(), gains.shape)
        found.append((gains.max(), Split(feature, int(cut), left_options[i], right_options[j])))
    gain, best = max(found, key=lambda pair: pair[0])
    if np.isfinite(gain):
        yield best


def _options(problem: TreeProblem, child: Node) -> tuple[list[Node], FloatArray, FloatArray]:
    """What may stand in a child's place, with the rows' gains and departures under each."""
    if isinstance(child, Split):
        return [child], *problem.under(child)
    return list(range(len(problem.gains))), problem.gains, problem.departures


def _totals(bins: Array, on_left: FloatArray, on_right: FloatArray) -> FloatArray:
    """(left options, right options, N_BINS) the sum over both sides of each cut."""
    right = _running_sums(bins, on_right)
    return _running_sums(bins, on_left)[:, None] + (right[:, -1:] - right)


def _within_budget(problem: TreeProblem, depth: int, most_departures: float, free: Node) -> Node:
    """The best of the trees that each price gives, once they are moved to fit the budget."""
    trees = [0, _moved(problem, free, most_departures)]
    # Those who gain most seldom gain more than twice the mean of those who leave the baseline.
    price = 2 * problem.gain(free) / problem.n_departures(free)
    low = 0.0
    high = np.inf
    for _ in range(BISECTIONS if depth > 1 else 0):
        priced = replace(problem, gains=problem.gains - price * problem.departures)
        tree = _searched(priced, depth)
        if problem.n_departures(tree) > most_departures:
            low = price
        else:
            high = price
        price = (low + high) / 2 if np.isfinite(high) else 2 * price
        trees.append(_moved(problem, tree, most_departures))
    return max(trees, key=problem.gain)


def _pruned(problem: TreeProblem, tree: Node, least_gain: float, most_departures: float) -> Node:
    """Without the splits that gain no more than this, as far as the budget allows."""
    if not isinstance(tree, Split):
        return tree
    goes_left = problem.goes_left(tree)
    on_left = problem.take(goes_left)
    on_right = problem.take(~goes_left)
    left = _pruned(
        on_left, tree.left, least_gain, most_departures - on_right.n_departures(tree.right)
    )
    right = _pruned(on_right, tree.right, least_gain, most_departures - on_left.n_departures(left))
    tree = tree._replace(left=left, right=right)
    for child in sorted((left, right), key=problem.gain, reverse=True):
        is_as_good = problem.gain(tree) - problem.gain(child) <= least_gain
        if is_as_good and problem.n_departures(child) <= most_departures:
            return _pruned(problem, child, least_gain, most_departures)
    return tree


def _renumbered(tree: Node, features: IntArray) -> Node:
    if not isinstance(tree, Split):
        return tree
    children = (_renumbered(tree.left, features), _renumbered(tree.right, features))
    return Split(int(features[tree.feature]), tree.cut, *children)
