"""What carry-over and spill-over add to a linear fit of the credited rewards."""

from dataclasses import replace

import numpy as np

from agents.estimating.stages import has_separate_stages
from agents.linear.intervals import Uncertainty
from agents.linear.model import QFunction
from agents.nuisance.interference.credit import Credit
from clustered_mdp.common.arrays import FloatArray


def balanced(q: QFunction, credit: Credit | None) -> QFunction:
    """With each action's level moved to its price at the dose that the policy keeps up."""
    if credit is None:
        return q
    shifts = credit.balance(q.q_values)
    return replace(q, coefficients=q.coefficients + _as_coefficients(q, shifts))


def with_prices(spread: Uncertainty, plain: QFunction, q: QFunction, credit: Credit) -> Uncertainty:
    """The intervals of the `plain` fit, moved to the balanced `q` and widened by the prices' error.

    That error is taken as independent of the fit's: the exposures vary apart from the action.
    """
    shifts = credit.price_errors(q.q_values)
    extra = np.array([_as_coefficients(q, each).ravel() for each in shifts])
    center = spread.center + (q.coefficients - plain.coefficients).ravel()
    return replace(spread, center=center, root=np.vstack([spread.root, extra]))


def _as_coefficients(q: QFunction, shifts: FloatArray) -> FloatArray:
    """(arms, p) that add a constant to the Q-values of each action."""
    constant = np.arange(len(q.basis.orders)) == 0
    if has_separate_stages(q.basis):
        constant = q.basis.orders == 0
    by_arm = np.zeros(len(q.arms))
    by_arm[: len(q.arms.actions)] = shifts[q.arms.actions]
    return np.outer(by_arm, constant)
