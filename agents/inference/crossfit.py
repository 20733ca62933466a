"""Cross-fitting: each fold of the data judges a policy that was learned without it.

A policy that is judged on its own training data looks better than it is, because it has fitted
their noise. Source: Chernozhukov and others (2018), with whole clusters in each fold.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from agents.inference.values.choices import Choices
from agents.inference.values.estimator import Estimate
from agents.learner import HeldOut, Learner, Training, declaration_of, owner_of, refitted
from clustered_mdp.common.arrays import IntArray
from clustered_mdp.common.exceptions import FitWarning, InputError, warn
from clustered_mdp.common.progress import track
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import shuffled_ranks
from clustered_mdp.policies import Policy

MOST_FOLDS = 10  # each policy then has nine tenths of the data, and is much like the whole fit
LONG = 20_000  # rows, from which a progress bar is shown
NEARLY_EVERYONE = 0.9
# Two datasets overlap if this share of the rows that carry the same labels are the same. Separate
# simulations share their labels too, and where states are few, some rows by chance.
SAME_ROWS = 0.9


def folds_of_units(data: ClusteredDataset, units: IntArray, most: int = MOST_FOLDS) -> IntArray:
    """(n,) each unit's fold."""
    n_units = units.max() + 1
    if n_units < 2:
        raise InputError(
            "One block is too few to judge a policy learned on it. Add clusters or times."
        )
    fold = np.empty(n_units, int)
    fold[units] = shuffled_ranks(data, units) % min(n_units, most)
    return fold


def has_seen(training: Training, data: ClusteredDataset) -> bool:
    """Whether a learner was fitted on these data or, as far as can be told, on some of them."""
    if training.data is data or training.fingerprint() == data.fingerprint:
        return True
    if training.data is None:
        return False
    shared = _labelled_rows(training.data).merge(_labelled_rows(data), on="label")
    return len(shared) > 0 and (shared["row_x"] == shared["row_y"]).mean() > SAME_ROWS


def _labelled_rows(data: ClusteredDataset) -> pd.DataFrame:
    """A hash of each row's labels, and one of its values."""
    labels = pd.DataFrame({"cluster": data.clusters, "subject": data.subjects, "time": data.times})
    values = pd.DataFrame(np.column_stack([data.states, data.actions, data.rewards]))
    return pd.DataFrame(
        {
            "label": pd.util.hash_pandas_object(labels, index=False),
            "row": pd.util.hash_pandas_object(values, index=False),
        }
    )


def held_out_policies(learner: Policy, data: ClusteredDataset, fold: IntArray) -> list[Policy]:
    """The policy without each fold, given the (N,) fold of each row."""
    learner = owner_of(learner)
    if not isinstance(learner, Learner):
        raise InputError("Cross-fitting learns the policy anew, so the policy needs a fit(data).")
    hold_out = declaration_of(learner).hold_out
    held_out = hold_out(data, fold) if hold_out else _refits(learner, data, fold)
    n_folds = fold.max() + 1
    found = list(track(held_out, "Cross-fitting", n_folds, long=len(data) > LONG))
    n_unconverged = sum(not each.converged for each in found)
    if n_unconverged:
        warn(f"{n_unconverged} of {n_folds} cross-fitted policies did not converge.", FitWarning)
    return [each.policy for each in found]


def _refits(learner: Learner, data: ClusteredDataset, fold: IntArray) -> Iterator[HeldOut]:
    for k in range(fold.max() + 1):
        policy = refitted(learner, data.subset(fold != k))
        convergence = declaration_of(policy).convergence
        yield HeldOut(policy, convergence is None or convergence.severity == "ok")


def combined(by_fold: Sequence[Estimate], fold: IntArray | None) -> Estimate:
    """The mean of each unit's jackknife pseudo-value, under the policy learned without its fold.

    To first order a pseudo-value holds its own unit's noise alone, which that policy never saw.
    The folds still depend on each other through their policies, which adds some variance. It grows
    with the share of states whose action is in doubt, and between independent datasets that share
    is √(K − 1) times what it is between K folds.
    """
    if fold is None:
        return by_fold[0]
    n_units = len(fold)
    values = np.array([each.value for each in by_fold])
    influences = np.array([each.influence for each in by_fold])
    pseudo_values = values[fold] + influences[fold, np.arange(n_units)]
    between_folds = influences - influences.mean(axis=0)
    extra_variance = np.sqrt(len(by_fold) - 1) * between_folds.var(axis=1, ddof=1).mean() / n_units
    mean = pseudo_values.mean()
    return Estimate(mean, pseudo_values - mean, float(extra_variance))


def picks_one_action(by_fold: Sequence[Choices], n_actions: int) -> bool:
    """Whether all folds give nearly everyone the same action.

    Holding data out then protects against nothing: the action that looks best is picked, and is
    judged on the same contrast. A gain by chance is twice as likely, since either action could have
    won. So the interval must leave half as much in each tail.
    """
    arms = [each.now if each.now.ndim == 1 else each.now.argmax(axis=0) for each in by_fold]
    counts = np.bincount(np.hstack(arms), minlength=n_actions)[:n_actions]
    return bool(counts.max() > NEARLY_EVERYONE * counts.sum())
