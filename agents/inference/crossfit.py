"""Cross-fitting: each fold of the data judges a policy that was learned without it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from agents.inference.choices import Choices
from agents.inference.values import Valued
from agents.linear.equation import Sums, positive_inverse
from agents.linear.estimators import LinearAgent
from agents.linear.fitting import Fit, prior_for
from agents.linear.prior import ADAPTIVE
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.progress import track
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import shuffled_ranks
from clustered_mdp.policies import Policy

MOST_FOLDS = 10


def folds_of_units(data: ClusteredDataset, units: Array, most: int = MOST_FOLDS) -> Array:
    """(n,) each unit's fold."""
    if (count := min(units.max() + 1, most)) < 2:
        raise InputError(
            "One block is too few to judge a policy learned on it. Add clusters or times."
        )
    fold = np.empty(units.max() + 1, int)
    fold[units] = shuffled_ranks(data, units) % count
    return fold


def _symmetric(part: Sums, whole: Sums, share: float) -> Sums:
    """The same equation as an information and a score, where only the whole one is symmetric."""
    mixing = part.current.T @ positive_inverse(whole.current) / share
    return Sums(*(mixing @ each for each in vars(part).values()))


def _by_subtraction(fit: Fit, fold: Array) -> list[Policy]:
    """One Newton step from the whole fit, with a fold's sums taken out and the prior weighed anew.

    The basis, the weights and the policy inside the targets stay the whole fit's. What they carry
    over from a fold is of the second order.
    """
    (sums, design, errors), gamma = fit.by_unit(fold), fit.q.gamma
    whole, variance = (
        Sums(**sums.total),
        fit.solution.weights.variance(errors, fit.solution.n_params),
    )
    targets, policies = whole.targets(fit.solution.beta, gamma), []
    prior = prior_for(design, ADAPTIVE).narrowed(whole.current, targets, variance)
    for stack in sums:
        for k in range(len(stack["reward"])):
            rest = whole - Sums(**stack)[k]
            rest = _symmetric(rest, whole, 1 - 1 / sums.count) if design.panels else rest
            penalty = prior.penalty(rest.current, rest.targets(fit.solution.beta, gamma), variance)
            beta = rest.penalised(penalty).root(gamma)
            policies.append(replace(fit.q, coefficients=design.in_reward_units(beta, gamma)))
    return policies


def _fitted(agent: Any, data: ClusteredDataset) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        learner = clone(agent, safe=False)  # a user's agent may be no estimator, and return nothing
        learner.fit(data)
        return learner


def held_out_policies(agent: Any, data: ClusteredDataset, fold: Array) -> list[Policy]:
    """The policy without each fold, given the (N,) fold of each row."""
    count = fold.max() + 1
    greedy = isinstance(agent, LinearAgent) and not agent.cautious
    if greedy and (agent.degree, agent.phi_star) == ("auto", "linear"):
        fit = getattr(agent, "fit_", None)
        fit = fit if fit and fit.data is data else _fitted(agent, data).fit_
        policies, unconverged = _by_subtraction(fit, fold), count * (not fit.solution.converged)
    else:
        policies, unconverged = [], 0
        for k in track(range(count), "Cross-fitting", count, long=len(data) > 20_000):
            learner = _fitted(agent, data.subset(fold != k))
            unconverged += not getattr(learner, "converged_", True)
            # A linear agent's model is all that is needed, and holds no copy of the data.
            policies.append(learner.model_ if greedy else learner)
    if unconverged:
        warnings.warn(
            f"{unconverged} of {count} cross-fitted policies did not converge.", stacklevel=3
        )
    return policies


def combined(valued: Sequence[Valued], fold: Array | None) -> tuple[Valued, float]:
    """Each unit's jackknife pseudo-value, under the policy learned without its fold.

    To first order a pseudo-value holds its own unit's noise alone, which that policy never saw.
    The folds still depend on each other through their policies, and the second result is the
    variance that this adds. It grows with the share of states whose action is in doubt, which
    between independent datasets is √(K − 1) times what it is between K folds.
    """
    if fold is None:
        return valued[0], 0.0
    influences = np.array([each.influence for each in valued])
    pseudo = (
        np.array([each.value for each in valued])[fold] + influences[fold, np.arange(len(fold))]
    )
    changes = influences - influences.mean(axis=0)
    extra = np.sqrt(len(valued) - 1) * changes.var(axis=1, ddof=1).mean() / len(fold)
    return Valued(pseudo.mean(), pseudo - pseudo.mean()), float(extra)


def picks_one_action(choices: Sequence[Choices], n_actions: int) -> bool:
    """Whether all folds give nearly everyone the same action.

    Holding data out then hides nothing: the action that looks best is picked, and judged on the
    same contrast. A gain by chance is twice as likely, so the interval's tails must be halved.
    """
    arms = np.hstack(
        [each.now.argmax(axis=0) if each.now.ndim > 1 else each.now for each in choices]
    )
    counts = np.bincount(arms, minlength=n_actions)[:n_actions]
    return bool(counts.max() > 0.9 * counts.sum())
