"""`TreeFQI`: fitted Q-iteration with boosted trees. `nuisance.q_iteration` has the method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.estimating.correlation import Structure
from agents.nuisance.outcome import takes_weights
from agents.nuisance.q_iteration import FittedQ, QIteration, decisions_of
from agents.nuisance.shared_noise import RandomEffects
from agents.specification.trial import InterferenceOption
from agents.trees.assumptions import TestsOption
from agents.trees.base import QLearner
from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike
from clustered_mdp.data.dataset import ClusteredDataset


@dataclass(eq=False, repr=False)
class TreeFQI(QLearner):
    """Fitted Q-iteration with boosted trees, for effects with thresholds and interactions.

    Args:
        gamma: the discount factor.
        correlation: "exchangeable", "independence" or "nested".
        regressor: a scikit-learn regressor in place of the boosted trees. One is fitted for each
            action. Such an agent can be pickled, but has no policy file.
        budget: the largest share of decisions that may leave the baseline. Those who gain most do.
        lasting: "auto" runs the specification tests, and warns of what the fit cannot allow for.
            "none" skips them.
        carryover, spillover: as for `GFQI`.

    Attributes:
        rho_: the estimated correlation of TD errors within a block.
        converged_, n_iter_: whether the Q-values settled, and in how many rounds.
        threshold_: the gain over the baseline that an action must exceed, to keep to the budget.
        lasting_: what the specification tests `found`, with a `message` and any `caution`.
    """

    gamma: float = 0.9
    correlation: Structure | RandomEffects = "exchangeable"
    regressor: Any = None
    budget: float | None = None
    lasting: TestsOption = "auto"
    carryover: InterferenceOption = "auto"
    spillover: InterferenceOption = "auto"

    def _learn(self, data: ClusteredDataset, correlation: RandomEffects) -> None:
        if self.regressor is not None:
            _check_regressor(self.regressor)
            if data.dropouts and not takes_weights(self.regressor):
                self.notes_.append(
                    "The regressor takes no sample_weight, so the fit does not allow for dropout."
                )
        rows = np.arange(len(data))
        iteration = QIteration(
            data, decisions_of(data), rows, self.gamma, correlation, self.regressor, with_care=True
        )
        self.model_, self.rho_, self.converged_, self.n_iter_ = iteration.solve()

    def _allowed_for(self) -> tuple[str, ...]:
        is_weighted = self.regressor is None or takes_weights(self.regressor)
        return super()._allowed_for() if is_weighted else ()

    def _unmasked_q_values(self, states: FloatArray, available: BoolArray) -> FloatArray:
        return self.model_.q_values(states, available)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the policy as JSON, which `agents.load` opens."""
        if self.regressor is not None:
            raise InputError(
                "A policy file holds no code, so it cannot hold a regressor of your own. Use "
                "pickle or joblib, or leave out regressor=."
            )
        super().save(path, overwrite=overwrite)

    def _learned_to_json(self) -> dict[str, Any]:
        return {"q": self.model_.to_json(), "rounds": self.n_iter_}

    def _learned_from_json(self, model: dict[str, Any]) -> None:
        self.model_ = FittedQ.from_json(model["q"], len(self.state_names_), self.n_actions_)
        self.n_iter_ = whole_number("rounds", model["rounds"])


def _check_regressor(regressor: Any) -> None:
    methods = ("fit", "predict", "get_params")
    if isinstance(regressor, type) or not all(hasattr(regressor, name) for name in methods):
        raise InputError(
            "regressor must be a scikit-learn regressor, such as ExtraTreesRegressor(), not "
            f"{regressor!r}."
        )
