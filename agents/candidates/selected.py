"""`select` as an agent, so that a benchmark can score the choice that it makes."""

from dataclasses import dataclass
from typing import Self

from sklearn.base import BaseEstimator

from agents.base import Agent, warn_of_data
from agents.candidates.selection import select, usual_candidates
from agents.inference.screening import Screening
from agents.learner import refitted
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.data.dataset import ClusteredDataset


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
