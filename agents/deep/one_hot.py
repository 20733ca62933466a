"""States that are one-hot codes, as Gymnasium's `Discrete` observations are once flattened.

Such a state says nothing of any other, so the network is in effect a table. How often a state is
drawn then changes the speed at which it is learned, and not the solution.
"""

import numpy as np

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.data.allowed import AllowedActions, counts_by_group
from clustered_mdp.data.dataset import ClusteredDataset


def balancing_weights(states: FloatArray) -> FloatArray:
    """(N,) weights that give each state the same total. A distant goal is rare in random data."""
    codes = states.argmax(axis=1)
    return 1 / np.bincount(codes)[codes]


def tried_actions(data: ClusteredDataset) -> AllowedActions:
    """In each state that was visited, the actions taken there. No row corrects another's Q."""
    n_states = data.states.shape[1]
    codes = data.states.argmax(axis=1)
    is_tried = counts_by_group(codes, data.actions, n_states, data.n_actions) > 0
    allowed = data.allowed.at(np.eye(n_states))
    both = is_tried & allowed
    masks = np.where(both.any(axis=1, keepdims=True), both, allowed)
    otherwise = data.allowed.otherwise
    exceptions = np.flatnonzero((masks != otherwise).any(axis=1)).tolist()
    return AllowedActions.of([({j: (1, 1)}, masks[j]) for j in exceptions], otherwise)
