"""Doubly robust scores: for each row, an estimate of what each action would have returned.

Estimand: Q(S, a), the return of taking a now and acting optimally afterwards.
Equation: Γ(a) = Q(S, a) + 1{A = a} / p × (R + γ max Q(S′, ·) − Q(S, A) − b). Q and an unrecorded
    propensity p are fitted without the row's cluster, and the shared noise b is predicted from the
    other rows of its block.
Assumptions: the state is Markov. The effect on the reward and the next state is right if either
    Q or p is. What that next state is worth rests on Q.
Source: Robins, Rotnitzky and Zhao (1994), and Athey and Wager (2021) for their use in policies.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from agents.estimating.correlation import intraclass_correlation
from agents.nuisance.outcome import Decisions
from agents.nuisance.q_iteration import Predict, QIteration, blocks_of, decisions_of, next_values
from agents.nuisance.shared_noise import RandomEffects, shared_noise_from_others
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.blocks import Blocks
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import folds

# With more folds each nuisance has more rows. Past PLENTY, half of them are enough. An endless
# process also gets two folds, because each of its fits takes many rounds.
N_FOLDS = 4
PLENTY = 10_000
# Above this correlation of actions within blocks, the other rows' residuals hold much of the very
# error that the score must correct, so they are not subtracted.
SHARED_ACTIONS = 0.5

Choose: TypeAlias = Callable[[IntArray, FloatArray], Predict]
"""From the positions of a stage's rows and their scores, to that stage's policy."""


class Scores(NamedTuple):
    values: FloatArray  # (N, K), with −∞ where an action is not allowed
    rho: float  # the correlation of the TD errors within a block
    converged: bool


def doubly_robust_scores(
    data: ClusteredDataset, gamma: float, correlation: RandomEffects, choose: Choose | None = None
) -> Scores:
    """In a brief study, later stages follow `choose` if it is given. It gets the last first."""
    if len(data) < N_FOLDS:
        raise InputError(f"Doubly robust scores need at least {N_FOLDS} rows. Add data.")
    n_folds = N_FOLDS if data.is_brief and len(data) <= PLENTY else 2
    fold = folds(data, n_folds)
    nuisances = []
    for k in range(n_folds):
        training = np.flatnonzero(fold != k)
        decisions = decisions_of(data, training)
        nuisances.append(QIteration(data, decisions, training, gamma, correlation))
    if data.is_brief:
        return _stage_by_stage(nuisances, fold, choose)

    fits = [nuisance.solve() for nuisance in nuisances]
    q_functions: list[Predict] = [fit.q.q_values for fit in fits]
    targets = np.empty(len(data))
    for k, q_values in enumerate(q_functions):
        rows = np.flatnonzero(fold == k)
        targets[rows] = data.rewards[rows] + gamma * next_values(data, rows, q_values)
    values, rho = _scores(nuisances, q_functions, np.arange(len(data)), fold, targets)
    return Scores(values, rho, all(fit.converged for fit in fits))


def _stage_by_stage(nuisances: list[QIteration], fold: IntArray, choose: Choose | None) -> Scores:
    data = nuisances[0].data
    values = np.empty((len(data), data.n_actions))
    rhos = []
    later: list[Predict] = []
    policy = None
    for stage in reversed(range(data.n_stages)):
        rows = np.flatnonzero(data.stages == stage)
        if not len(rows):
            continue
        held_out_targets = np.empty(len(rows))
        q_functions: list[Predict] = []
        for k, nuisance in enumerate(nuisances):
            targets = data.rewards[rows]
            if later:
                targets = targets + nuisance.gamma * next_values(data, rows, later[k], policy)
            is_held_out = fold[rows] == k
            held_out_targets[is_held_out] = targets[is_held_out]
            # If one fold holds the whole stage, there is nothing else to learn from.
            training = is_held_out if is_held_out.all() else ~is_held_out
            model, _ = nuisance.one_step(rows[training], targets[training])
            q_functions.append(model.predict)
        values[rows], rho = _scores(nuisances, q_functions, rows, fold[rows], held_out_targets)
        rhos.append(rho)
        later = q_functions
        policy = choose(rows, values[rows]) if choose else None
    return Scores(values, float(np.mean(rhos)), converged=True)


def _scores(
    nuisances: list[QIteration],
    q_functions: list[Predict],
    rows: IntArray,
    fold: IntArray,
    targets: FloatArray,
) -> tuple[FloatArray, float]:
    """The scores of these rows, which have these folds and targets, and ρ."""
    data = nuisances[0].data
    decisions = nuisances[0].decisions.take(rows)
    values = np.empty((len(rows), data.n_actions))
    taken_with = np.empty(len(rows))
    for k, (nuisance, q_values) in enumerate(zip(nuisances, q_functions, strict=True)):
        own = fold == k
        values[own] = q_values(decisions.states[own], decisions.available[own])
        taken_with[own] = nuisance.decisions.taken_with[rows[own]]

    taken = (np.arange(len(rows)), decisions.actions)
    residuals = targets - values[taken]
    blocks = blocks_of(data, rows)
    shared, rho = shared_noise_from_others(residuals, blocks, nuisances[0].correlation)
    if not _blocks_share_actions(decisions, blocks):
        residuals -= shared
    values[taken] += decisions.weights / taken_with * residuals
    allowed = data.allowed.at(decisions.states, decisions.available)
    return np.where(allowed, values, -np.inf), rho


def _blocks_share_actions(decisions: Decisions, blocks: Blocks) -> bool:
    """As where whole clusters are randomised."""
    commonest = np.bincount(decisions.actions).argmax()
    centred = (decisions.actions == commonest) - decisions.propensities[:, commonest]
    components = blocks.variance_components(centred - centred.mean())
    return intraclass_correlation(*components) > SHARED_ACTIONS
