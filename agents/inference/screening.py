"""The rollout check among several candidates: which of them fall far behind in simulation?

Where actions add up over many steps, a cross-fitted value rests on a model of Q that a policy may
have outrun. The simulation needs no such model. It is too coarse to rank close rivals, so it only
sets aside those that lose much, against the behaviour or against another candidate.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from agents.learner import declaration_of, refitted
from agents.nuisance import rollout
from clustered_mdp.data.dataset import ClusteredDataset


@dataclass(frozen=True)
class Screening:
    """Only our own agents are simulated, and only where the check applies.

    Attributes:
        comparisons: each one's simulated episodes against the behaviour's, by its name.
        rivals: those that a candidate must keep up with.
    """

    comparisons: dict[str, rollout.Comparison]
    rivals: tuple[rollout.Comparison, ...] = ()

    @staticmethod
    def of(candidates: Mapping[str, Any], data: ClusteredDataset) -> "Screening":
        """A candidate that is not fitted on these data is judged as it would be."""
        if not rollout.applies_to(data):
            return Screening({})
        rollouts = rollout.Rollouts(data)
        comparisons = {}
        for name, candidate in candidates.items():
            declared = declaration_of(candidate)
            if declared.is_known:
                fitted = candidate if declared.is_fitted_on(data) else refitted(candidate, data)
                comparisons[name] = rollouts.compare(fitted.predict)
        # A table has fitted the very noise of the empirical model, so it is no yardstick there.
        if rollout.is_finite(data):
            return Screening(comparisons)
        rivals = tuple(each for each in comparisons.values() if each.passes)
        return Screening(comparisons, rivals)

    def is_harmful(self, name: str) -> bool:
        """Whether it may be far worse than the behaviour."""
        return name in self.comparisons and not self.comparisons[name].passes

    def lags(self, name: str) -> bool:
        """Whether it is far behind the behaviour or another candidate."""
        if name not in self.comparisons:
            return False
        own = self.comparisons[name]
        return not own.passes or any(own.is_far_behind(rival) for rival in self.rivals)
