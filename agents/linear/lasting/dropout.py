"""Weights that let those who stay in a study stand in for those like them who left."""

import numpy as np
from scipy import optimize, special

from agents.linear.design import stage_means
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import less_means, number_groups
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.dataset import ClusteredDataset

LEVEL, LARGEST = 0.05, 20


def _inverse_chances(stays: Array, stages: Array, covariates: Array) -> Array:
    """Of staying. They are all 1 if nothing but the stage predicts it.

    The logistic model is fitted so that the weighted covariates of those who stay add up to
    everyone's. Unlike the likelihood, that keeps the means right if the model is somewhat wrong.
    """
    stages, weights = number_groups(stages), np.ones(len(stays))
    rates = (np.bincount(stages, stays) / np.bincount(stages))[stages]
    if (rows := (rates > 0) & (rates < 1)).sum() < 30:
        return weights
    stays, stages, rates = stays[rows], number_groups(stages[rows]), rates[rows]
    x = less_means(stages, covariates[rows])
    x = np.clip(x / standardisation(x)[1], -4, 4)
    scores, information = x.T @ (stays - rates), (x.T * rates * (1 - rates)) @ x
    statistic = scores @ np.linalg.pinv(information, 1e-8, hermitian=True) @ scores
    if not special.chdtrc(np.linalg.matrix_rank(information), statistic) < LEVEL:
        return weights
    x = np.column_stack([x, np.abs(x), np.ones(len(x))])
    odds, left = ((1 - rates) / rates)[stays], x[~stays].sum(axis=0)

    def loss(theta: Array) -> tuple[float, Array]:
        stand_ins = odds * np.exp(np.minimum(x[stays] @ theta, 30))
        return stand_ins.sum() - left @ theta + 2 * theta @ theta, stand_ins @ x[
            stays
        ] - left + 4 * theta

    theta = optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, method="L-BFGS-B").x
    weights[rows] = np.minimum(1 + (1 - rates) / rates * np.exp(np.minimum(x @ theta, 30)), LARGEST)
    return weights


def _known(data: ClusteredDataset, *more: Array) -> Array:
    actions = np.eye(data.n_actions)[data.actions]
    return np.column_stack([data.states[:, :-1], actions, data.rewards, *more])


def of_rows(data: ClusteredDataset) -> Array:
    """(N,) for having a next state, given the state, the action and the reward."""
    if not data.dropouts:
        return np.ones(len(data))
    every, weights = data.with_dropouts(), np.ones(len(data))
    rows, followed = ~every.terminals, np.arange(len(every)) < len(data)
    found = _inverse_chances(followed[rows], every.stages[rows], _known(every)[rows])
    weights[~data.terminals] = found[followed[rows]]
    return weights


def previous_rows(data: ClusteredDataset) -> Array:
    """(N,) the same subject's transition one stage earlier, or −1."""
    subjects, previous = number_groups(data.cluster_index, data.subjects), np.full(len(data), -1)
    order = np.lexsort((data.stages, subjects))
    before, after = order[:-1], order[1:]
    joined = (subjects[before] == subjects[after]) & (data.stages[before] + 1 == data.stages[after])
    joined &= ~data.terminals[before]
    previous[after[joined]] = before[joined]
    return previous


def cumulative(factors: Array, previous: Array) -> Array:
    """(..., N) the product of the factors along each episode so far."""
    products, back = (
        np.concatenate([factors, np.ones_like(factors[..., :1])], -1),
        np.append(previous, -1),
    )
    while (back >= 0).any():  # each pass reaches twice as far
        products, back = np.minimum(products * products[..., back], 1e50), back[back]
    return products[..., :-1]


def occupancy(data: ClusteredDataset, gamma: float) -> Array:
    """(N,) each row's weight in the behaviour's mean return, had no one left."""
    previous, going = previous_rows(data), ~data.terminals
    stays = np.isin(np.arange(len(data)), previous_rows(data.with_dropouts()))
    returning = np.ones(len(data) + 1)  # for having a next row, given the next state too
    known = _known(data, data.next_states[:, :-1])[going]
    returning[:-1][going] = (
        _inverse_chances(stays[going], data.stages[going], known) if going.any() else 1
    )
    weights = np.minimum(cumulative(of_rows(data) * returning[previous], previous), 1e3)
    goes_on = gamma * np.where(
        np.bincount(data.stages, minlength=data.n_stages), stage_means(data, going, weights), 1
    )
    mass = np.cumprod(np.append(1, goes_on[:-1]))
    return (
        weights
        * (mass / np.maximum(np.bincount(data.stages, weights, data.n_stages), 1e-300))[data.stages]
    )
