"""The main effect of each stage's decision in a sequential trial (SMART).

Estimand: the mean change in the final outcome, or in the sum of the rewards still to come, from one
    action in place of another at one stage, among those who faced that choice. Later stages
    follow the trial's own randomisation.
Equation: that of a proximal effect, for each stage and each set of open actions by itself. So two
    stages may give one code to different treatments.
Assumptions: as for a proximal effect. A final outcome is missing at random, given the state.
Source: the main effects of Nahum-Shani and others (2012).
"""

from dataclasses import replace

import numpy as np

from agents.estimating.arms import arm_weights
from agents.inference.effects.comparison import Comparison, among
from agents.inference.effects.estimates import Estimates
from agents.inference.effects.options import Options
from agents.inference.effects.outcomes import remaining_rewards
from agents.inference.effects.proximal import excursion_effects
from agents.nuisance.propensity import open_together
from clustered_mdp.common.arrays import BoolArray, IntArray
from clustered_mdp.data.dataset import ClusteredDataset


def stage_effects(data: ClusteredDataset, options: Options) -> Estimates:
    outcomes = data.sign * remaining_rewards(data)
    choices = list(open_together(data))
    found = Estimates()
    for stage in range(data.n_stages):
        for choice in choices:
            rows = choice & (data.stages == stage)
            if not rows.any():
                continue
            if part := _given_earlier_actions(data, rows, stage, options).on(outcomes[rows]):
                found.add(part, excursion_effects, options, f", stage {stage + 1}", among(part))
                found.rows += len(part.data)
    return found


def _given_earlier_actions(
    data: ClusteredDataset, rows: BoolArray, stage: int, options: Options
) -> Comparison:
    earlier = courses_of(data)[data.people[rows], :stage].T
    indicators = [arm_weights(each + 1, data.n_actions + 1)[1:] for each in earlier]
    comparison = Comparison.of(data, rows, options.strata).with_mates(options)
    return replace(comparison, covariates=np.vstack([comparison.covariates, *indicators]))


def courses_of(data: ClusteredDataset) -> IntArray:
    """(subjects, stages) the action taken, or −1 where the subject has no row."""
    subjects = data.people
    courses = np.full((subjects.max() + 1, data.n_stages), -1)
    courses[subjects, data.stages] = data.actions
    return courses
