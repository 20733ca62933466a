"""What counts as a policy, and how to get action probabilities and actions from any of them."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import as_actions, as_floats
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.spaces import to_batch

# How far from 1 a row of probabilities may sum. It allows for rounding in single precision.
SUM_TOLERANCE = 1e-5


class Predictor(Protocol):
    """A policy that is an object, such as a fitted agent."""

    def predict(self, states: FloatArray, /) -> ArrayLike:
        """Map (N, d) states to (N,) actions, or to (N, K) action probabilities."""


PolicyLike: TypeAlias = Predictor | Callable[..., ArrayLike] | None
"""An object with `predict`, a function that does the same, or None for uniformly random actions."""

Policy: TypeAlias = Any
"""A `PolicyLike` that is not type-checked, for code that reads more of it than `predict`."""

QValues: TypeAlias = Callable[[FloatArray, BoolArray | None], FloatArray]
"""(n, d) states and (n,) availability -> (n, actions), with −∞ where one is not allowed."""


def cluster_size_of(policy: object) -> int:
    """The number of subjects on whom a policy acts at once.

    This is M for an agent that was trained on the cluster environment, and so observes (M, d)
    states. Any other policy acts on one subject at a time, even if it observes a grid.
    """
    shape = _observation_shape(policy)
    takes_one_action = isinstance(getattr(policy, "action_space", None), spaces.Discrete)
    if shape is not None and len(shape) == 2 and not takes_one_action:
        return shape[0]
    return 1


def action_probabilities(
    policy: PolicyLike, states: FloatArray, n_actions: int, sampling: bool = False
) -> FloatArray:
    """The (N, K) probabilities π(a | s). A policy that returns actions gives rows of 0 and 1.

    Args:
        policy: gets a copy of the states, which it may change.
        sampling: whether a Stable-Baselines3 agent gives its own probabilities, if it has any,
            in place of its greedy actions.
    """
    n_states = len(states)
    if policy is None:
        return np.full((n_states, n_actions), 1 / n_actions)

    answer = np.asarray(_ask(policy, states.copy(), sampling))
    # With a single action, a column is read as actions.
    gave_probabilities = n_actions > 1 and answer.shape == (n_states, n_actions)
    if not gave_probabilities:
        actions = as_actions(answer, n_actions, n_states)
        return np.eye(n_actions).take(actions, axis=0)

    probabilities = as_floats("The policy's probabilities", answer)
    if probabilities.min() < 0 or not np.allclose(probabilities.sum(axis=1), 1, atol=SUM_TOLERANCE):
        raise InputError(
            "A policy that returns one number per action must return probabilities that sum to 1. "
            "For Q-values, return their argmax."
        )
    return probabilities


def within_mask(probabilities: FloatArray, mask: BoolArray) -> FloatArray:
    """The (N, K) probabilities given that the action is allowed, or else uniform over those."""
    kept = probabilities * mask
    kept = np.where(kept.any(axis=1, keepdims=True), kept, mask)
    return kept / kept.sum(axis=1, keepdims=True)


def sample_actions(probabilities: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw an action for each row of (N, K) probabilities, by inverting its distribution function.

    Every row uses exactly one random number, even if its action is certain. Two policies that run
    from one seed therefore meet the same noise.
    """
    remaining = rng.random(len(probabilities))
    actions = np.zeros(len(probabilities), dtype=np.int64)
    # The action is the number of cumulative probabilities that the uniform draw reaches.
    for probability in probabilities.T[:-1]:
        remaining -= probability
        actions += remaining >= 0
    return actions


def _observation_shape(policy: object) -> tuple[int, ...] | None:
    """The shape of one observation, if the policy declares a Gymnasium space."""
    space = getattr(policy, "observation_space", None)
    return getattr(space, "shape", None)


def _ask(policy: PolicyLike, states: FloatArray, sampling: bool) -> ArrayLike:
    """The policy's answer for these states, not yet checked."""
    predict = getattr(policy, "predict", policy)
    if not callable(predict):
        raise InputError(
            f"A policy is an object with `predict` or a function of states, not {policy!r}."
        )
    is_object = predict is not policy
    if is_object and "deterministic" in inspect.signature(predict).parameters:
        return _ask_stable_baselines(policy, states, sampling)
    return predict(states)


def _ask_stable_baselines(model: Any, states: FloatArray, sampling: bool) -> ArrayLike:
    """A Stable-Baselines3 agent's (N,) greedy actions, or its own (N, K) probabilities."""
    cluster_size = cluster_size_of(model)
    if len(states) % cluster_size:
        raise InputError(
            f"This policy acts on whole clusters of {cluster_size}. Use that cluster_size, and "
            "monte_carlo_value or regret for its value."
        )
    observations = _as_observed_by(model, states)
    network = getattr(model, "policy", model)
    if sampling and hasattr(network, "get_distribution"):
        return _network_probabilities(network, observations, n_states=len(states))
    actions = model.predict(observations, deterministic=True)[0]
    return np.reshape(actions, -1)


def _as_observed_by(model: Any, states: FloatArray) -> Any:
    """The states in the form that the agent was trained on, which may be another environment's."""
    space = getattr(model, "observation_space", None)
    if isinstance(space, spaces.Space) and not isinstance(space, spaces.Box):
        return to_batch(space, states)
    shape = _observation_shape(model) or states.shape[1:]
    if np.prod(shape) != cluster_size_of(model) * states.shape[1]:
        raise InputError(
            f"The policy's observations have shape {shape}, but these states have "
            f"{states.shape[1]} variables. Use a policy of this environment."
        )
    return states.reshape(-1, *shape)


def _network_probabilities(network: Any, observations: Any, n_states: int) -> FloatArray:
    """The (N, K) action probabilities of a Stable-Baselines3 policy network."""
    tensor = network.obs_to_tensor(observations)[0]
    distributions = network.get_distribution(tensor).distribution
    # A network that acts on a whole cluster gives a list, with a distribution for each subject.
    if not isinstance(distributions, list):
        distributions = [distributions]
    by_subject = [distribution.probs.detach().cpu().numpy() for distribution in distributions]
    probabilities = np.stack(by_subject, axis=1).reshape(n_states, -1).astype(float)
    return probabilities / probabilities.sum(axis=1, keepdims=True)
