"""Recorded randomisation probabilities: of the action taken, or of one fixed action?

Trials record either, and users mix the two up. With two actions the data can tell. If the
probabilities are read rightly, the less probable action is taken about as often as they predict.
"""

import numpy as np

from clustered_mdp.common.arrays import FloatArray, IntArray

# In standard errors. Sound probabilities all but never miss by this much, so that we seldom
# overrule a user who was right.
CLEAR_MISFIT = 4.0
# Another reading must fit this many times better. If all readings fit badly, the probabilities are
# simply wrong, and the least bad reading is no remedy.
BETTER_FIT_FACTOR = 3


def probabilities_of_taken(
    actions: IntArray, recorded: FloatArray, described: int | None
) -> FloatArray:
    """The (N,) probabilities of the actions taken.

    `recorded` holds the probabilities of the action `described`, which is one of two. If that is
    None, they are those of the actions taken already.
    """
    if described is None:
        return recorded
    return np.where(actions == described, recorded, 1 - recorded)


def calibration_misfit(probabilities: FloatArray) -> float:
    """By how many standard errors the less probable of two actions came too often or too seldom.

    `probabilities` are those of the actions taken. Rows with even odds say nothing.
    """
    if (probabilities == 0).any():
        return np.inf
    smaller = np.minimum(probabilities, 1 - probabilities)[probabilities != 0.5]
    observed = np.count_nonzero(probabilities < 0.5)
    expected = smaller.sum()
    variance = smaller @ (1 - smaller) + 1  # the 1 keeps a handful of rows from looking decisive
    return float(abs(observed - expected) / np.sqrt(variance))


def described_action(actions: IntArray, recorded: FloatArray, assumed: int | None) -> int | None:
    """Which of two actions the probabilities are of, or None for the action taken.

    It is the one `assumed`, unless that clearly misfits and another reading fits much better.
    """
    misfits = {
        reading: calibration_misfit(probabilities_of_taken(actions, recorded, reading))
        for reading in (assumed, None, 1, 0)
    }
    best = min(misfits, key=lambda reading: misfits[reading])
    if misfits[assumed] > max(CLEAR_MISFIT, BETTER_FIT_FACTOR * misfits[best]):
        return best
    return assumed
