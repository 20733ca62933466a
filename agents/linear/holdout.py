"""Cross-fitting without refitting: each fold's sums are taken out of the whole fit's equation."""

from dataclasses import replace

from agents.estimating.equation import Sums
from agents.estimating.linalg import positive_inverse
from agents.linear.fitting import Fit, prior_for
from agents.linear.model import QFunction
from agents.linear.prior import ADAPTIVE
from clustered_mdp.common.arrays import IntArray


def without_each_fold(fit: Fit, fold: IntArray) -> list[QFunction]:
    """One Newton step from the whole fit, with a fold's sums taken out and the prior weighed anew.

    The basis, the weights and the policy inside the targets stay the whole fit's. What they carry
    over from a fold is of the second order.
    """
    gamma = fit.q.gamma
    beta = fit.solution.beta
    sums, design, errors = fit.by_unit(fold)
    whole = Sums(**sums.total)
    variance = fit.solution.weights.variance(errors, fit.solution.n_params)
    prior = prior_for(design, ADAPTIVE).narrowed(
        whole.current, whole.targets(beta, gamma), variance
    )
    policies = []
    for stack in sums:
        for k in range(len(stack["reward"])):
            rest = whole - Sums(**stack)[k]
            if design.panels:
                rest = _symmetric(rest, whole, share=1 - 1 / sums.count)
            penalty = prior.penalty(rest.current, rest.targets(beta, gamma), variance)
            root = rest.penalised(penalty).root(gamma)
            policies.append(replace(fit.q, coefficients=design.in_reward_units(root, gamma)))
    return policies


def _symmetric(part: Sums, whole: Sums, share: float) -> Sums:
    """The same equation as an information and a score, where only the whole one is symmetric."""
    mixing = part.current.T @ positive_inverse(whole.current) / share
    return Sums(mixing @ part.current, mixing @ part.following, mixing @ part.reward)
