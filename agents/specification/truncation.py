"""The truncation horizon: for how many steps an action's effect on the state is followed."""

import numpy as np

from agents.specification.heterogeneity import HeterogeneityTests
from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.autocorrelation import TINY

SHARE_LEFT = 0.05  # steps are followed until this share of the discounted effect is left
FEWEST_STEPS = 2
MOST_STEPS = 20  # each one more adds noise, and by then the discount has taken most of the effect
DECAY_RANGE = (0.01, 0.99)  # keeps its logarithm finite and negative
STEPS_TO_SETTLE = 4  # after which the slowest direction of the state dominates
RANK_TOLERANCE = 1e-8


def truncation_horizon(tests: HeterogeneityTests, gamma: float) -> int:
    data = tests.data
    if data.is_brief:
        return data.n_stages - 1
    # A third of the longest series must live to see the last step.
    longest = int(np.clip(2 * tests.series.n_earlier.max() // 3, 1, MOST_STEPS))
    if not (tests.series.lags == 1).any():
        return longest
    center, scale, _ = standardisation(data.next_states)
    states = (data.states - center) / scale
    decay = gamma * min(_decay_by_model(tests, states), _decay_by_randomisation(tests, states))
    steps = np.log(SHARE_LEFT) / np.log(np.clip(decay, *DECAY_RANGE)) - 1
    return int(min(max(np.ceil(steps), FEWEST_STEPS), longest))


def _decay_by_model(tests: HeterogeneityTests, states: FloatArray) -> float:
    """How much of an action's effect on the state a step leaves, in a linear model."""
    arms = tests.residuals.arms
    regressors = np.column_stack([tests.residuals.taken.T, states])
    of_outcomes, _ = tests.regress_within_subjects(regressors)
    of_next_states = of_outcomes[:, 1:]
    effects = of_next_states[1 : len(arms.actions)] - of_next_states[0]
    transition = of_next_states[len(arms) :]
    later_effects = effects @ np.linalg.matrix_power(transition, STEPS_TO_SETTLE)
    share_left = float(np.linalg.norm(later_effects) / (np.linalg.norm(effects) + TINY))
    return share_left ** (1 / STEPS_TO_SETTLE)


def _decay_by_randomisation(tests: HeterogeneityTests, states: FloatArray) -> float:
    """The same, from what follows the random part of an action. Noise can only raise it."""
    consecutive = tests.series.lags == 1
    first = tests.series.earlier[consecutive]
    second = tests.series.later[consecutive]
    next_states = tests.net_of_periods(tests.residuals.outcomes[:, 1:])
    controls = np.column_stack([np.ones(len(first)), states[first]])
    outcomes = np.hstack([next_states[first], next_states[second]])
    outcomes -= controls @ np.linalg.lstsq(controls, outcomes, rcond=RANK_TOLERANCE)[0]
    actions = tests.net_of_periods(tests.residuals.of_actions)[first]
    after_one_step, after_two_steps = np.hsplit(actions.T @ outcomes, 2)
    return float(np.linalg.norm(after_two_steps) / (np.linalg.norm(after_one_step) + TINY))
