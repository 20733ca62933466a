"""`select`: which of several agents to use on one dataset, with no simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator

from agents.base import Agent, warn_of_data
from agents.estimating.jackknife import Over
from agents.inference.selection import Screening, ranking
from agents.learner import discount, refitted
from agents.linear.learners import GFQI
from agents.nuisance import rollout
from agents.specification.trial import InterferenceOption, LastingOption, Options
from agents.trees.policy_tree import PolicyTree
from agents.trees.tabular_fqi import MANY_UNSEEN, TabularFQI, share_seen_once
from agents.trees.tree_fqi import TreeFQI
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset

# More variables than this would hardly ever repeat by chance. If they do, they are a code for a
# finite state, such as a one-hot one. Trees need minutes to come near what a table holds exactly.
MAX_FREE_VARIABLES = 20
# Errors of extrapolation compound over the horizon, so planning for a shorter one can give the
# better policy (Jiang, Kulesza, Singh and Lewis, 2015). These look 20 and 10 steps ahead.
LOWER_DISCOUNTS = (0.95, 0.9)


def select(
    candidates: Mapping[str, Any] | Sequence[Any] | ClusteredDataset | None = None,
    data: ClusteredDataset | None = None,
    gamma: float | None = None,
    *,
    folds: int = 5,
    level: float = 0.95,
    over: Over = "clusters",
    correlation: Any = "exchangeable",
    lasting: LastingOption = "auto",
    carryover: InterferenceOption = "auto",
    spillover: InterferenceOption = "auto",
) -> pd.DataFrame:
    """The candidates from best to worst, by their cross-fitted values on the same folds.

    The columns are `value` and its `value_se`, then the `estimate`, `se`, `lower` and `upper` of
    the candidate's gain over the first, which is paired. An interval that holds 0 is a tie. The
    first one's value is on the high side for having won, so quote `evaluate` on new data.

    Where the rollout check applies, our agents also get a `simulated` total reward. Those that fall
    far behind the behaviour or another candidate in that simulation come last.

    Args:
        candidates: agents with `fit` and `predict`, by name or in a list. They stay as they are.
            `select(data)` compares `GFQI`, `TreeFQI`, `PolicyTree` and, where states repeat,
            `TabularFQI`. It leaves out the trees where states of over 20 variables repeat. Where
            the rollout check applies, it adds `GFQI` with lower discounts.
        gamma: of the value that ranks them. By default the first candidate's, if it is ours.
        folds: each candidate is fitted this many times.
        level, over, correlation, lasting, carryover, spillover: as for `evaluate`.
    """
    if isinstance(candidates, ClusteredDataset) and data is None:
        data = candidates
        candidates = None
    if isinstance(candidates, ClusteredDataset) or not isinstance(data, ClusteredDataset):
        raise InputError(
            "select takes some candidates that differ, and then a ClusteredDataset. To compare our "
            "usual learners, pass the dataset alone, and name any other argument."
        )
    if candidates is None:
        candidates = usual_candidates(data, discount(gamma, data))
    return ranking(
        candidates,
        data,
        gamma,
        folds=folds,
        level=level,
        over=over,
        correlation=correlation,
        options=Options(lasting, carryover, spillover),
    )


def usual_candidates(data: ClusteredDataset, gamma: float) -> dict[str, Agent]:
    """A learner for each kind of effect: smooth, with thresholds, simple, and state by state.

    They are in the order in which to prefer them where their values tie.
    """
    states_repeat = share_seen_once(data) <= MANY_UNSEEN
    candidates: dict[str, Agent] = {"GFQI": GFQI(gamma)}
    if not states_repeat and rollout.applies_to(data):
        lower = [each for each in LOWER_DISCOUNTS if each < gamma]
        candidates |= {f"GFQI, gamma {each}": GFQI(each) for each in lower}
    is_a_code = states_repeat and data.states.shape[1] > MAX_FREE_VARIABLES
    if not is_a_code:
        candidates |= {"TreeFQI": TreeFQI(gamma), "PolicyTree": PolicyTree(gamma)}
    if states_repeat:
        candidates["TabularFQI"] = TabularFQI(gamma)
    return candidates


# `select` as an agent, so that a benchmark can score the choice that it makes.


@dataclass(eq=False)
class Selected(BaseEstimator):
    """One of the candidates of `select(data)`, by the one-standard-error rule.

    Attributes:
        agent_: that candidate, fitted on all the data.
    """

    gamma: float = 0.9
    folds: int = 5

    def fit(self, data: ClusteredDataset) -> Self:
        candidates = usual_candidates(data, self.gamma)
        fitted = {name: refitted(agent, data) for name, agent in candidates.items()}
        # Those that `select` would put last need no cross-fitting, which is most of its work.
        screening = Screening.of(fitted, data)
        running = {name: agent for name, agent in fitted.items() if not screening.lags(name)}
        self.agent_ = fitted[self._choice(_distinct(running or fitted, data), data)]
        self.converged_ = self.agent_.converged_
        warn_of_data(self.agent_)
        return self

    def _choice(self, candidates: dict[str, Agent], data: ClusteredDataset) -> str:
        """The earliest candidate within one standard error of the best. Smaller leads are noise."""
        if len(candidates) == 1:
            return next(iter(candidates))
        ranking = select(candidates, data, self.gamma, folds=self.folds)
        is_close = ranking["estimate"] >= -ranking["se"]
        return next(name for name in candidates if is_close[name])

    def predict(self, states: FloatArray) -> IntArray:
        return self.agent_.predict(states)


def _distinct(fitted: dict[str, Agent], data: ClusteredDataset) -> dict[str, Agent]:
    """Without those that act just as an earlier one does, as a table and GFQI's own table do."""
    first_with: dict[bytes, str] = {}
    for name, agent in fitted.items():
        first_with.setdefault(agent.predict(data.states).tobytes(), name)
    return {name: fitted[name] for name in first_with.values()}
