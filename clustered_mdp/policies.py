"""What counts as a policy: an object with `predict`, or a function of states."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_actions, as_floats
from clustered_mdp.common.exceptions import InputError

Policy: TypeAlias = Any
"""Maps (N, d) states to (N,) actions or (N, n_actions) probabilities. None acts at random."""


def cluster_size_of(policy: Policy) -> int:
    """M, for a policy that was trained on the cluster environment and sees (M, d). Otherwise 1."""
    shape: Any = getattr(getattr(policy, "observation_space", None), "shape", None) or ()
    return shape[0] if len(shape) == 2 else 1


def _stable_baselines(model: Any, sampling: bool, states: Array) -> Array:
    """Its greedy actions or, if it is `sampling` and has them, its own probabilities."""
    size, network = cluster_size_of(model), getattr(model, "policy", model)
    if len(states) % size:
        raise InputError(
            f"This policy acts on whole clusters of {size}. Use that cluster_size, and "
            "monte_carlo_value or regret for its value."
        )
    seen = states.reshape(
        -1, *getattr(getattr(model, "observation_space", None), "shape", states.shape[1:])
    )
    if not (sampling and hasattr(network, "get_distribution")):
        return np.reshape(model.predict(seen, deterministic=True)[0], -1)
    laws = network.get_distribution(network.obs_to_tensor(seen)[0]).distribution
    chances = [
        law.probs.detach().cpu().numpy() for law in (laws if isinstance(laws, list) else [laws])
    ]
    found = np.stack(chances, axis=1).reshape(len(states), -1).astype(float)
    return found / found.sum(axis=1, keepdims=True)


def _as_function(policy: Policy, sampling: bool) -> Callable[[Array], Any]:
    predict = getattr(policy, "predict", policy)
    if not callable(predict):
        raise InputError(
            f"A policy is an object with `predict` or a function of states, not {policy!r}."
        )
    if predict is not policy and "deterministic" in inspect.signature(predict).parameters:
        return partial(_stable_baselines, policy, sampling)
    return predict


def action_probabilities(
    policy: Policy, states: Array, n_actions: int, sampling: bool = False
) -> Array:
    """π(a | s) as (N, n_actions). The policy gets a copy of the states, which it may change."""
    if policy is None:
        return np.full((len(states), n_actions), 1 / n_actions)
    answer = np.asarray(_as_function(policy, sampling)(states.copy()))
    if answer.shape != (len(states), n_actions) or n_actions == 1:
        return np.eye(n_actions).take(as_actions(answer, n_actions, len(states)), axis=0)
    answer = as_floats("The policy's probabilities", answer)
    if answer.min() < 0 or not np.allclose(answer.sum(axis=1), 1, atol=1e-5):
        raise InputError(
            "A policy that returns one number per action must return probabilities that sum to 1. "
            "For Q-values, return their argmax."
        )
    return answer


def sample_actions(probabilities: Array, rng: np.random.Generator) -> Array:
    """One action per row. It always uses one draw per row, so policies can share a seed."""
    remaining = rng.random(len(probabilities))
    actions = np.zeros(len(probabilities), dtype=np.int64)
    for column in probabilities.T[:-1]:
        remaining -= column
        actions += remaining >= 0
    return actions
