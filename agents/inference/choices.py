"""What a policy would have done in the logged states, asked once and kept compactly."""

import math
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from agents.linear.arms import Arms, arm_weights
from agents.linear.basis import in_pieces
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.policies import Policy, action_probabilities

MOST_SEQUENCES = 16


class Choices(NamedTuple):
    """At S and at S′: the (N,) arms or, for a policy that randomises, their (K, N) chances."""

    now: Array
    then: Array


def _on_arms(
    chances: Array, available: Array, matters: Array, data: ClusteredDataset, arms: Arms
) -> Array:
    """The (n_actions, n) chances as the arms', with the baseline's where there is no choice."""
    chosen = np.flatnonzero((chances * (available & matters)).any(axis=1))
    for action in np.setdiff1d(chosen, arms.actions):
        raise InputError(
            f"The policy chooses action {data.action_labels[action]!r}, which was never "
            "taken in these data, so they cannot value it. Use data in which it was."
        )
    weights = np.zeros((len(arms), len(available)))
    weights[: len(arms.actions)] = chances[arms.actions] * available
    weights[arms.when_unavailable] += ~available
    certain = ((weights == 0) | (weights == 1)).all()
    return (np.arange(len(arms)) @ weights).astype(np.int8) if certain else weights


def _staged(chances: Array, states: Array, counts: Array, data: ClusteredDataset) -> Array:
    """A stage with one possible action forces it. At any other, the policy must keep to them."""
    possible = data.possible[states[:, -1].astype(int) - 1].T
    chances = np.where(possible.sum(axis=0) == 1, possible, chances)
    for action, row in np.argwhere((chances > 0) & ~possible & counts)[:1]:
        raise InputError(
            f"The policy chooses action {data.action_labels[action]!r} at stage "
            f"{states[row, -1]:g}, "
            "where it was never taken, so these data cannot value it. Choose among "
            f"{', '.join(compress(data.action_labels, possible[:, row]))} there."
        )
    return chances


def fixed_plans(data: ClusteredDataset, arms: Arms) -> dict[str, Array]:
    """By name, the arm at each stage: always one action or, if stages differ, each sequence."""
    labels = [data.action_labels[action] for action in arms.actions]
    possible = np.ones((1, len(labels)), bool) if arms.possible is None else arms.possible
    forced = possible.sum(axis=1) == 1
    plans = {
        f"always {label}": np.where(forced, possible.argmax(axis=1), arm)
        for arm, label in enumerate(labels)
        if (possible[:, arm] | forced).all()
    }
    if len(plans) < len(labels) and math.prod(possible.sum(axis=1).tolist()) <= MOST_SEQUENCES:
        sequences = product(*map(np.flatnonzero, possible))
        return {", then ".join(labels[arm] for arm in each): np.array(each) for each in sequences}
    return plans


def choices_by_stage(plan: Array, data: ClusteredDataset, arms: Arms) -> Choices:
    def at(states: Array, available: Array | None) -> Array:
        stages = states[:, -1].astype(int) - 1 if data.n_stages else np.zeros(len(states), int)
        chosen = plan.astype(np.int8)[stages]
        return chosen if available is None else np.where(available, chosen, arms.when_unavailable)

    return Choices(at(data.states, data.available), at(data.next_states, data.next_available))


def choices_of(policy: Policy, data: ClusteredDataset, arms: Arms) -> Choices:
    every = np.ones(len(data), bool)

    def at(states: Array, available: Array | None, matters: Array) -> Array:
        columns, pieces = (states, every if available is None else available, matters), []
        for piece, free, used in zip(*map(in_pieces, columns), strict=True):
            chances = action_probabilities(policy, piece, data.n_actions).T
            if data.n_stages and policy is None:
                chances = data.possible[piece[:, -1].astype(int) - 1].T * 1.0
                chances /= chances.sum(axis=0)
            chances = _staged(chances, piece, free & used, data) if data.n_stages else chances
            pieces.append(_on_arms(chances, free, used, data, arms))
        certain = all(piece.ndim == 1 for piece in pieces)
        return np.hstack(pieces if certain else [arm_weights(p, len(arms)) for p in pieces])

    return Choices(
        at(data.states, data.available, every),
        at(data.next_states, data.next_available, ~data.terminals),
    )
