"""The effects of one decision on the reward now and later, for each set of open actions."""

from dataclasses import replace

import numpy as np

from agents.inference.effects.comparison import Comparison, among
from agents.inference.effects.estimates import Estimates
from agents.inference.effects.options import Options
from agents.inference.effects.outcomes import later_actions, later_rewards
from agents.inference.effects.proximal import excursion_effects
from agents.inference.effects.within import within_effects
from agents.nuisance.propensity import open_together
from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.words import counted
from clustered_mdp.data.dataset import ClusteredDataset

# Within subjects, the actions between a decision and its outcome are controls. More than these
# would be slow, and the farthest matter least.
MOST_LATER_ACTIONS = 10


def excursions(data: ClusteredDataset, options: Options) -> Estimates:
    """Between subjects, as a randomised trial allows."""
    comparisons = [
        (rows, Comparison.of(data, rows, options.strata).with_mates(options))
        for rows in open_together(data)
    ]
    found = Estimates(rows=sum(len(each.data) for _, each in comparisons))
    for steps, rewards in enumerate(later_rewards(data, options.delay)):
        for rows, comparison in comparisons:
            if part := comparison.on(data.sign * rewards[rows]):
                part = part.with_periods() if data.is_brief else part.with_confounding_periods()
                where = among(part)
                if data.n_stages and not data.allowed.varies_within_stages:
                    where = f" (from stage {data.stages[rows].min() + 1})"
                found.add(part, excursion_effects, options, _later(steps), where)
    return found


def excursions_within(
    data: ClusteredDataset, choices: list[BoolArray], options: Options
) -> Estimates:
    """Within subjects and periods, in each of those sets of rows. Later actions are held fixed."""
    comparisons = [
        (rows, Comparison.of(data, rows, options.strata).with_mates(options)) for rows in choices
    ]
    found = Estimates(rows=sum(len(each.data) for _, each in comparisons))
    since: list[FloatArray] = [np.empty((0, len(data)))]
    later = zip(later_rewards(data, options.delay), later_actions(data, options.delay), strict=True)
    for steps, (rewards, actions) in enumerate(later):
        if steps:
            since = [*since, actions][-MOST_LATER_ACTIONS:]
        for rows, comparison in comparisons:
            controlled = replace(comparison, covariates=np.vstack(since)[:, rows])
            if part := controlled.on(data.sign * rewards[rows]):
                found.add(part.with_periods(), within_effects, options, _later(steps), among(part))
    return found


def _later(steps: int) -> str:
    return f", {counted(steps, 'step')} later" if steps else ""
