"""What `TreeFQI`, `TabularFQI` and `PolicyTree` share: their options, tests and files."""

from abc import abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import asdict, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from agents.base import Agent, is_fitted
from agents.estimating.budget import checked_budget, gain_threshold, within_budget
from agents.estimating.states import availability
from agents.learner import Declaration, HeldOut, QModel, design_for, refitted
from agents.nuisance.shared_noise import RandomEffects, random_effects
from agents.specification.trial import (
    CONFOUNDED_WITH_PERIODS,
    METHOD,
    NOTHING_FOUND,
    InterferenceOption,
    Lasting,
    Options,
    TrialDesign,
    specify,
)
from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import FitWarning, InputError, warn
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.stored import stored_array, stored_record, stored_texts
from clustered_mdp.data.allowed import AllowedActions
from clustered_mdp.data.dataset import ClusteredDataset

TestsOption: TypeAlias = Literal["auto", "none"]

UNSETTLED = Finding(
    "convergence",
    "withhold",
    "The Q-values did not settle within what the rewards can reach.",
    "Lower gamma (--gamma), or add data.",
)
SETTLED = Finding("convergence", "ok", "The Q-values settled.")


class NonparametricAgent(Agent):
    """A subclass is a dataclass with these parameters, and writes the four abstract methods."""

    correlation: Any
    budget: float | None
    lasting: TestsOption
    carryover: InterferenceOption
    spillover: InterferenceOption
    allowed_: AllowedActions

    @abstractmethod
    def _learn(self, data: ClusteredDataset, correlation: RandomEffects) -> None:
        """Fit the model. Set `rho_` and `converged_`, and add to `notes_`."""

    @abstractmethod
    def _unmasked_q_values(self, states: FloatArray, available: BoolArray) -> FloatArray:
        """(n, K), with any number where an action is not allowed."""

    @abstractmethod
    def _learned_to_json(self) -> dict[str, Any]: ...

    @abstractmethod
    def _learned_from_json(self, model: dict[str, Any]) -> None: ...

    def _options(self) -> Options:
        return options_of(type(self).__name__, self.lasting, self.carryover, self.spillover)

    def _allowed_for(self) -> tuple[str, ...]:
        """The findings of the specification tests that the fit allows for."""
        return ("probabilities",)

    def _fit(self, data: ClusteredDataset) -> None:
        checked_budget(self.budget)
        options = self._options()
        self.allowed_ = data.allowed
        self.notes_: list[str] = []
        self.converged_ = True
        trial = specify(data, self.gamma, options)
        self._learn(trial.credited(data), random_effects(self.correlation))
        self._trial: TrialDesign | None = design_as_used(
            type(self).__name__, trial, self._allowed_for()
        )
        self.lasting_ = self._trial.lasting
        of_tests = tuple(each for each in trial.decisions if each.question != METHOD)
        self._decisions = of_tests + self._decisions
        for message in (*self.notes_, self.lasting_.caution):
            if message:
                warn(message, FitWarning)
        if not self.converged_:
            warn(f"Do not rely on this policy. {UNSETTLED.text}", ConvergenceWarning)

    def _q_values(self, states: FloatArray, available: BoolArray | None) -> FloatArray:
        allowed = self.allowed_.at(states, available)
        available = availability(available, len(states))
        return np.where(allowed, self._unmasked_q_values(states, available), -np.inf)

    def declaration(self) -> Declaration:
        declared = replace(
            super().declaration(),
            correlation=self.correlation,
            budget=self.budget,
            options=self._options(),
            hold_out=self._hold_out,
        )
        if not is_fitted(self):
            return declared
        return replace(
            declared,
            trial=self._trial,
            lasting=self.lasting_,
            notes=tuple(self.notes_),
            convergence=SETTLED if self.converged_ else UNSETTLED,
        )

    def _hold_out(self, data: ClusteredDataset, fold: IntArray) -> Iterator[HeldOut]:
        """The specification tests are run once, and the folds share their credited rewards."""
        options = self._options()
        data = design_for(self.declaration(), data, self.gamma, options).credited(data)
        untested = clone(self).set_params(**asdict(Options()))
        for k in range(fold.max() + 1):
            agent = refitted(untested, data.subset(fold != k))
            yield HeldOut(agent, agent.converged_)

    def _model_to_json(self) -> dict[str, Any]:
        return {
            "rho": self.rho_,
            "converged": self.converged_,
            "notes": self.notes_,
            "lasting": asdict(self.lasting_),
            **self._learned_to_json(),
        }

    def _model_from_json(self, model: dict[str, Any]) -> None:
        checked_budget(self.budget)
        self._trial = None
        self.rho_ = float(stored_array("rho", model["rho"], ()))
        self.converged_ = bool(stored_array("converged", model["converged"], (), bool))
        self.notes_ = stored_texts("notes", model["notes"])
        self.lasting_ = stored_record("lasting", model["lasting"], Lasting)
        self._learned_from_json(model)


class QLearner(NonparametricAgent):
    """One that is greedy in its Q-values, as far as its budget goes."""

    @property
    @abstractmethod
    def _q_model(self) -> QModel: ...

    def _unmasked_q_values(self, states: FloatArray, available: BoolArray) -> FloatArray:
        return self._q_model.q_values(states, available)

    def declaration(self) -> Declaration:
        return replace(super().declaration(), model=self._q_model if is_fitted(self) else None)

    def _fit(self, data: ClusteredDataset) -> None:
        super()._fit(data)
        self.threshold_ = 0.0
        if self.budget is not None:
            q = self._q_values(data.states, data.available)
            self.threshold_ = gain_threshold(q, self.budget)

    def _actions(self, states: FloatArray, available: ArrayLike | None) -> IntArray:
        """The best action, or the baseline where that gains too little."""
        return within_budget(self.q_values(states, available), self.threshold_)

    def _model_to_json(self) -> dict[str, Any]:
        return super()._model_to_json() | {"threshold": self.threshold_}

    def _model_from_json(self, model: dict[str, Any]) -> None:
        super()._model_from_json(model)
        self.threshold_ = float(stored_array("threshold", model["threshold"], ()))


# What these learners do about the specification tests: they run them, and say what they ignore.
#
# They learn from the credited rewards, which allows for carry-over and spill-over. They have no
# instruments, so they cannot allow for most other findings. `evaluate` still does, because the
# specification keeps its adjustments.


# Each finding of the tests, as the user is told of it.
FINDINGS = {
    "subjects": "subjects differ in lasting ways that the state misses",
    "clusters": "clusters differ in lasting ways that the state misses",
    "periods": "outcomes or actions change with the calendar",
    "probabilities": "the recorded probabilities of the actions vary",
}
# And in the field's terms.
TERMS = {
    "subjects": "subject effects",
    "clusters": "cluster effects",
    "periods": "period effects",
    "probabilities": "varying probabilities",
}


def options_of(
    name: str, lasting: TestsOption, carryover: InterferenceOption, spillover: InterferenceOption
) -> Options:
    """The options of the learner with this name."""
    options = Options(lasting, carryover, spillover)
    if lasting not in get_args(TestsOption):
        raise InputError(
            f"{name} cannot use {option('lasting', lasting)}. Pass 'auto' or 'none', or use GFQI."
        )
    return options


def design_as_used(name: str, trial: TrialDesign, allowed_for: Collection[str]) -> TrialDesign:
    """The tests' result, as it bears on a learner that allows only for the given findings."""
    if not trial.lasting.message:  # nothing was looked for
        return trial
    tested = trial.lasting
    recorded, note = trial.assignment.recorded
    cautions = [note] if recorded is None else []
    if any(finding not in allowed_for for finding in tested.found):
        cautions.append(_cannot_allow(name, tested.found, allowed_for))
    if trial.credit and trial.credit.tests.finds("dose by action"):
        cautions.append(
            f"{name} cannot allow for the treatment history that its own policy keeps up, so it "
            f"may treat too many or too few. Use GFQI, or {option('dose', True)}."
        )
    codes: tuple[str, ...] = ()
    if CONFOUNDED_WITH_PERIODS.code in tested.codes:
        cautions.append(CONFOUNDED_WITH_PERIODS.message)
        codes = (CONFOUNDED_WITH_PERIODS.code,)
    message = NOTHING_FOUND
    if tested.found:
        message = f"The tests found that {_listed(tested.found)}."
    own = Lasting(tested.found, "none", tested.fades, message, " ".join(cautions).strip(), codes)
    return replace(trial, lasting=own)


def _cannot_allow(name: str, found: tuple[str, ...], allowed_for: Collection[str]) -> str:
    ignored = " or ".join(TERMS[finding] for finding in found if finding not in allowed_for)
    return (
        f"{name} cannot allow for the {ignored} in these data, so its policy may be biased. GFQI "
        "can: compare the two with select, or add state variables."
    )


def _listed(findings: Collection[str]) -> str:
    return ", and that ".join(FINDINGS[finding] for finding in findings)
