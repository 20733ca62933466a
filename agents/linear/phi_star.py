"""φ* = φ − γ E[φ(S′, π(S′)) | S, A], with a regressor that is richer than φ itself.

Regressing on φ alone makes φ* an invertible linear map of φ, which leaves the root unchanged. So
only what a richer regressor finds beyond that matters, and "linear" needs no work at all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import get_tags

from agents.estimating.correlation import INDEPENDENCE
from agents.estimating.design import Chunk, Design
from agents.estimating.equation import bellman_terms, total
from agents.estimating.weights import Weights
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import folds, shuffled_ranks

N_LANDMARKS = 100  # of the kernel's approximation, whose cost grows with their square
RIDGES = np.logspace(-3, 3, 7)
N_FOLDS = 3
MIN_ROWS = 20  # an arm with fewer keeps φ as its instrument
RANK_TOLERANCE = 1e-12
SAMPLE = 2**25  # the most numbers that a regressor is trained on


@dataclass(frozen=True, eq=False)
class Listed:
    """Instruments that are few enough to be kept: (P, N)."""

    values: Array

    def __call__(self, chunk: Chunk) -> Array:
        return self.values[:, chunk.rows]


@dataclass(frozen=True, eq=False)
class _Predicted:
    """φ*, mapped linearly so that its best linear part is φ."""

    models: dict[tuple[int, int], Any]  # by arm and fold
    inputs: Callable[[Array], Array]
    fold: Array
    mapping: Array

    def __call__(self, chunk: Chunk) -> Array:
        current = chunk.current.dense()
        inputs = self.inputs(chunk.data.states[chunk.rows])
        predicted = np.zeros(current.T.shape)
        for (arm, k), model in self.models.items():
            own = (chunk.arms == arm) & (self.fold[chunk.rows] == k)
            if own.any():
                predicted[own] = model.predict(inputs[own]).reshape(-1, len(current))
        return current - self.mapping @ predicted.T


def _inputs(center: Array, scale: Array, kernel: Any, states: Array) -> Array:
    z = (states - center) / scale
    return z if kernel is None else kernel.transform(z)


def _regression(choice: Any, data: ClusteredDataset, ranks: Array) -> tuple[Any, Callable]:
    """A regressor of several outputs, and the function of states that gives its inputs."""
    # These are slow to import, and a saved policy acts without them.
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import RidgeCV
    from sklearn.multioutput import MultiOutputRegressor

    center, scale, _ = standardisation(data.states)
    if choice != "kernel":
        several = get_tags(choice).target_tags.multi_output
        regressor = choice if several else MultiOutputRegressor(choice)
        return regressor, partial(_inputs, center, scale, None)
    # Kernel ridge through Nyström's approximation, whose cost is linear in the rows.
    landmarks = (data.states[ranks < N_LANDMARKS] - center) / scale
    kernel = Nystroem(gamma=1 / len(center), n_components=len(landmarks), random_state=0)
    regressor = RidgeCV(alphas=RIDGES)
    return regressor, partial(_inputs, center, scale, kernel.fit(landmarks))


def instruments(
    choice: Any, design: Design, next_arms: Array, gamma: float, ridge: float
) -> Callable[[Chunk], Array]:
    """`ridge` steadies the linear part in a basis that only a prior can carry."""
    data = design.data
    size = design.size
    sums = total(design, bellman_terms(design, Weights(INDEPENDENCE), next_arms))
    gram = sums["current"] + ridge * np.eye(size)
    linear = sums["following"].T @ np.linalg.pinv(gram, rcond=RANK_TOLERANCE, hermitian=True)
    ranks = shuffled_ranks(data, np.arange(len(data)))
    rows = np.flatnonzero(ranks < SAMPLE // (size + N_LANDMARKS))
    sample = design.chunk(rows, data.blocks.take(rows))
    beyond = (sample.following(next_arms).dense() - linear @ sample.current.dense()).T
    regressor, inputs = _regression(choice, data, ranks)
    # Predicted out of fold: a row's own next state would tie its instrument to its TD error.
    fold = folds(data, N_FOLDS)
    known = inputs(data.states[rows])
    models = {}
    for arm, k in np.ndindex(len(design.arms), N_FOLDS):
        training = (sample.arms == arm) & (fold[rows] != k)
        if training.sum() >= MIN_ROWS:
            models[arm, k] = clone(regressor).fit(known[training], beyond[training])
    mapping = gamma * np.linalg.inv(np.eye(size) - gamma * linear)
    predicted = _Predicted(models, inputs, fold, mapping)
    return Listed(predicted(sample)) if len(rows) == len(data) else predicted
