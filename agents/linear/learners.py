"""FQI, AGTD and GFQI: one linear learner with three sets of defaults.

Estimand: the optimal Q-function, and the policy that is greedy in it.
Equation: Σ φ*ᵀ V⁻¹ δ(β) = Λβ over the blocks, where δ holds the temporal-difference errors of one
    cluster at one time, V is their working covariance, and Λ is zero unless there is a prior.
Assumptions: Q is linear in the basis, and clusters are independent. The state is Markov, unless
    the specification tests find otherwise and the instruments are changed to suit.
Source: Hu, Wang, Wu and Shi, "Generalized Fitted Q-Iteration with Clustered Data".
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from agents.base import ACTING_METHODS, Agent, is_fitted, mean_where_finite, require_fit
from agents.estimating import jackknife
from agents.estimating.budget import checked_budget, gain_threshold, within_budget
from agents.estimating.correlation import (
    INDEPENDENCE,
    Exchangeable,
    Structure,
    WorkingCorrelation,
    working_correlation,
)
from agents.estimating.stages import Staged, has_separate_stages
from agents.estimating.transformers import Transformed
from agents.learner import Declaration, HeldOut, refitted
from agents.linear import adaptive, caution, comparison, intervals, selection
from agents.linear.adjustment import balanced
from agents.linear.caution import BehaviourPolicy, best_usual_actions, cell_frequencies
from agents.linear.cells import CellIntervals, TableFit, TableQ, table_of
from agents.linear.holdout import without_each_fold
from agents.linear.intervals import Intervals
from agents.linear.model import QFunction
from agents.linear.personal import Personalisation, evidence_in
from agents.linear.problem import Fit, Settings
from agents.nuisance.missing import completed
from agents.nuisance.table import ROUNDS as TABLE_ROUNDS
from agents.personal.components import LEVELS, Level
from agents.personal.deviations import Personalise
from agents.personal.online import Personalised
from agents.personal.worth import units_of
from agents.specification.trial import (
    InterferenceOption,
    Lasting,
    LastingOption,
    Options,
    TrialDesign,
)
from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import as_actions, option, unknown, whole_number
from clustered_mdp.common.exceptions import (
    FewClustersWarning,
    FitWarning,
    InputError,
    ignoring,
    warn,
)
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.stored import stored_array, stored_record, stored_texts
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import sample_rows


@dataclass(eq=False, repr=False)
class LinearAgent(Agent):
    """What the three estimators share. `GFQI` describes the arguments."""

    gamma: float = 0.9
    degree: int | Literal["auto", "cv"] = "auto"
    variance: Literal["model", "constant"] = "model"
    correlation: Structure | WorkingCorrelation = "exchangeable"
    phi_star: Any = "linear"
    basis: Any = None
    lasting: LastingOption | None = None
    cautious: bool = False
    _: KW_ONLY
    carryover: InterferenceOption | None = None
    spillover: InterferenceOption | None = None
    safe: bool = False
    budget: float | None = None

    # Fitting

    def _settings(self) -> Settings:
        if not isinstance(self.degree, str):
            whole_number("degree", self.degree, least=0)
        elif self.degree not in ("auto", "cv"):
            raise unknown("degree", self.degree, ["auto", "cv", "a whole number"])
        if self.basis is not None and self.degree not in ("auto", 1):
            raise InputError('With a basis, use degree="auto" for a prior, or degree=1 for none.')
        if self.variance not in ("model", "constant"):
            raise unknown("variance", self.variance, ["model", "constant"])
        if self.phi_star not in ("linear", "kernel") and not hasattr(self.phi_star, "fit"):
            choices = ["linear", "kernel", "a scikit-learn regressor"]
            raise unknown("phi_star", self.phi_star, choices)
        if self.cautious and self.safe:
            raise InputError(
                "Give cautious or safe, not both. The first keeps to the baseline action, and the "
                "second to what the behaviour did."
            )
        if checked_budget(self.budget) is not None and (self.cautious or self.safe):
            raise InputError("A budget sets its own bar for a gain. Leave out cautious and safe.")
        method: Any = "anova" if self.degree == "auto" else "moments"
        return Settings(
            gamma=self.gamma,
            correlation=working_correlation(self.correlation, method),
            model_variance=self.variance == "model",
            phi_star=self.phi_star,
            options=self._options(),
        )

    def _options(self) -> Options:
        """An option that is left unset follows the degree: the paper's keep its assumptions."""
        usual: Any = "auto" if self.degree == "auto" else "none"
        return Options(self.lasting or usual, self.carryover or usual, self.spillover or usual)

    def _fit(self, data: ClusteredDataset) -> None:
        settings = self._settings()
        if self.degree == "auto" and self.basis is None:
            # FQI and AGTD are the paper's baselines, so a failed rollout only makes them warn.
            fit = adaptive.fit(data, settings, isinstance(self, GFQI) and self.is_greedy)
        else:
            fit = selection.fit(data, self.degree, self.basis, settings)
        self.fit_: Fit | TableFit | None = fit
        if isinstance(fit, TableFit):
            self._adopt_table(fit)
        else:
            self._adopt(fit)
        self.lasting_ = fit.trial.lasting
        self._habits = None
        if self.safe and not isinstance(fit, TableFit):
            self._habits = BehaviourPolicy.of(data, fit.q.arms)
        self._departs = (self.cautious or self.safe) and self._has_clear_gains(data)
        self._decisions = (*fit.trial.decisions, *fit.decisions)
        if self.cautious or self.safe:
            self._decisions += (caution.decision(self._departs),)
        self._threshold = 0.0
        if self.budget is not None:
            q = self.model_.q_values(data.states, data.available)
            self._threshold = gain_threshold(q, self.budget)
        for message in _fit_warnings(fit):
            warn(message, FitWarning)
        if not self.converged_:
            warn(
                f"{type(self).__name__} did not converge: it found no stable solution of the "
                "Bellman equation in this basis. Do not rely on the policy. Lower the degree or "
                "gamma, or add data.",
                ConvergenceWarning,
            )

    def _adopt(self, fit: Fit) -> None:
        q = balanced(fit.q, fit.trial.credit)
        self.model_: QFunction | TableQ = q
        self._intervals: Intervals | CellIntervals = Intervals(q, lambda: fit)
        self.correlation_ = fit.solution.weights.correlation
        self.rho_ = float(getattr(self.correlation_, "rho", np.nan))
        self.converged_ = fit.solution.converged
        self.n_iter_ = fit.solution.rounds
        self.degree_ = int(fit.q.basis.orders.max())
        self.notes_ = list(fit.notes)

    def _adopt_table(self, fit: TableFit) -> None:
        self.model_ = fit.q
        self._intervals = fit.intervals
        self.correlation_ = Exchangeable(fit.rho, "anova")
        self.rho_ = fit.rho
        self.converged_ = fit.converged
        self.n_iter_ = TABLE_ROUNDS
        self.degree_ = 0
        self.notes_ = [fit.note]

    def _rollout_findings(self, data: ClusteredDataset) -> tuple[Finding, ...] | None:
        is_checked = isinstance(self.fit_, Fit) and not self._overrides(*ACTING_METHODS)
        known = getattr(self.fit_, "rollout", None) if is_checked else None
        return super()._rollout_findings(data) if known is None else known

    def _has_clear_gains(self, data: ClusteredDataset) -> bool:
        if data.n_clusters < jackknife.MIN_UNITS:
            warn(
                f"Too few clusters for an interval: it takes {jackknife.MIN_UNITS}. So the "
                f"policy keeps to {'what the behaviour did' if self.safe else 'the baseline'}.",
                FewClustersWarning,
            )
            return False
        states = data.states[sample_rows(len(data), caution.SAMPLE)]
        q = self.model_.q_values(states)
        return caution.departs(partial(self._clear_gains, states, q, self._baselines(states, q)))

    # Acting

    def _q_values(self, states: FloatArray, available: BoolArray | None) -> FloatArray:
        return self.model_.q_values(states, available)

    def _actions(self, states: FloatArray, available: ArrayLike | None) -> IntArray:
        """The greedy actions. A cautious or safe agent needs a clear gain to depart."""
        q = self.q_values(states, available)
        if self.budget is not None:
            return within_budget(q, self._threshold)
        if not self.cautious and not self.safe:
            return q.argmax(axis=1)
        baselines = self._baselines(states, q)
        if not self._departs:
            return baselines
        clear = self._clear_gains(states, q, baselines, caution.LEVEL)
        return caution.cautious_actions(q, clear, baselines)

    @property
    def is_greedy(self) -> bool:
        is_restrained = self.cautious or self.safe or self.budget is not None
        return not is_restrained and not self._overrides("predict")

    def _baselines(self, states: FloatArray, q: FloatArray) -> IntArray:
        """(N,) what the policy does where no gain is clear."""
        if not self.safe:
            return np.isfinite(q).argmax(axis=1)
        if isinstance(self._intervals, CellIntervals):
            return best_usual_actions(q, cell_frequencies(self._intervals, states))
        if self._habits is None:
            raise InputError("This agent was fitted without safe=True. Fit it again.")
        return best_usual_actions(q, self._habits.frequencies(states, q.shape[1]))

    def _clear_gains(
        self, states: FloatArray, q: FloatArray, baselines: IntArray, level: float
    ) -> BoolArray:
        contrast = partial(self._intervals.contrast, level=level, over="clusters")

        def lower_bounds(actions: IntArray) -> FloatArray:
            gains = intervals.gains(contrast, self.model_.arms, states, actions, baselines)
            return gains["lower"].to_numpy()

        with ignoring(FewClustersWarning):  # the fit has said so
            return caution.clear_gains(q, lower_bounds)

    # Intervals

    def gains(self, states: ArrayLike, actions: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """`contrast` of each state's own action with the baseline, or its stage's first action."""
        copies = self._completions(states)
        chosen = as_actions(actions, self.n_actions_, len(copies[0]))
        contrast = partial(self._intervals.contrast, level=level, over="clusters")
        return _mean([intervals.gains(contrast, self.model_.arms, each, chosen) for each in copies])

    def contrast(
        self,
        states: ArrayLike,
        action: int | str = 1,
        baseline: int | str = 0,
        *,
        level: float = 0.95,
        over: jackknife.Over = "clusters",
    ) -> pd.DataFrame:
        """Q(s, action) − Q(s, baseline) at each state: `estimate`, `se`, `lower` and `upper`.

        Actions are numbers or labels. The jackknife leaves out one cluster at a time.
        `over="blocks"` gives shorter intervals, valid only if shared noise does not persist.
        Under `degree="auto"` the interval allows for shrinkage, so the estimate is not its middle.
        """
        copies = self._completions(states)
        arms = self._arm(action), self._arm(baseline)
        return _mean([self._intervals.contrast(each, *arms, level, over) for each in copies])

    def _unshrunk_contrast(
        self, states: FloatArray, action: int, baseline: int, over: str
    ) -> pd.DataFrame:
        """For plots: the estimates of the fit that the intervals surround."""
        arms = (self._arm(action), self._arm(baseline))
        return self._intervals.contrast(states, *arms, caution.LEVEL, over, shrunk=False)

    def summary(self, *, level: float = 0.95, over: jackknife.Over = "clusters") -> pd.DataFrame:
        """The coefficients with intervals: the first action's, then each other one's difference.

        Terms are in standardised states. One that the data cannot tell from others is left out.
        Under `degree="auto"` these are the coefficients of the hardly shrunk fit behind the
        intervals, and not the policy's own. For a table, the terms are its states.
        """
        require_fit(self)
        return self._intervals.summary(self.action_labels_, self.state_names_, level, over)

    def _arm(self, action: int | str) -> int:
        labels = self.action_labels_
        with_arms = self.model_.arms.actions.tolist()
        number = labels.index(action) if action in labels else action
        if not isinstance(number, Integral | int) or number not in with_arms:
            raise unknown("action in the fitted data", action, [labels[a] for a in with_arms])
        return with_arms.index(number)

    # What inference may know

    def declaration(self) -> Declaration:
        declared = replace(
            super().declaration(),
            correlation=self.correlation,
            budget=self.budget,
            options=self._options(),
        )
        if self.is_greedy and not self._overrides(*ACTING_METHODS, "fit", "_fit"):
            declared = replace(declared, hold_out=self._hold_out)
        if declared.training is None:
            return declared
        against_fqi = partial(
            comparison.against_fqi,
            gamma=self.gamma,
            correlation=getattr(self, "correlation_", INDEPENDENCE),
            rho=self.rho_,
        )
        return replace(
            declared,
            trial=self.fit_.trial if self.fit_ else None,
            model=self.model_,
            lasting=self.lasting_,
            gains=self.gains,
            contrast=self._unshrunk_contrast,
            coefficients=self.summary,
            notes=tuple(self.notes_),
            convergence=self._convergence(),
            simpler="" if self.degree in (0, 1) else option("degree", 1),
            own_checks=None if self.model_.is_table else against_fqi,
        )

    def _convergence(self) -> Finding:
        if self.converged_:
            message = f"The solver found a stable solution in {self.n_iter_} rounds."
            if self.model_.is_table:
                message = "The fit is a table of the states that were seen, and its values settled."
            return Finding("convergence", "ok", message, statistic=self.n_iter_)
        message = "The fit found no stable solution."
        return Finding("convergence", "withhold", message, statistic=self.n_iter_)

    def _hold_out(self, data: ClusteredDataset, fold: IntArray) -> Iterator[HeldOut]:
        """Only the Q-functions are handed on, since they hold no copy of the data."""
        if self.degree == "auto" and self.phi_star == "linear":
            fit = getattr(self, "fit_", None)
            if fit is None or self._data is not data:
                fit = refitted(self, data).fit_
            if isinstance(fit, TableFit):
                for k in range(fold.max() + 1):
                    yield HeldOut(*table_of(data.subset(fold != k), self._settings()))
                return
            for q in without_each_fold(fit, fold):
                yield HeldOut(balanced(q, fit.trial.credit), fit.solution.converged)
        else:
            for k in range(fold.max() + 1):
                agent = refitted(self, data.subset(fold != k))
                yield HeldOut(agent.model_, agent.converged_)

    # Saving

    def _parameters_to_json(self) -> dict[str, Any]:
        return super()._parameters_to_json() | {"gamma": self.model_.gamma}

    def _model_to_json(self) -> dict[str, Any]:
        return {
            "rho": None if np.isnan(self.rho_) else self.rho_,
            "converged": self.converged_,
            "rounds": self.n_iter_,
            "notes": self.notes_,
            "departs": self._departs,
            "threshold": 0.0 if self.budget is None else self._threshold,
            "habits": self._habits.to_json() if self.safe and self._habits else None,
            "lasting": asdict(self.lasting_),
            **self.model_.to_json(),
            "uncertainty": self._intervals.to_json(),
        }

    def _model_from_json(self, model: dict[str, Any]) -> None:
        self.fit_ = None
        if "table" in model:
            shape = (len(self.state_names_), self.n_actions_)
            self.model_ = TableQ.from_json(model, self.gamma, *shape)
            self._intervals = CellIntervals.from_json(model["uncertainty"], self.model_)
            self.degree_ = 0
        else:
            self._basis_from_json(model)
        self.safe = bool(stored_array("safe", self.safe, (), bool))
        self._habits = None
        if self.safe and isinstance(self.model_, QFunction):
            self._habits = BehaviourPolicy.from_json(model["habits"], self.model_.arms)
        self.rho_ = np.nan if model["rho"] is None else float(stored_array("rho", model["rho"], ()))
        self.cautious = bool(stored_array("cautious", self.cautious, (), bool))
        checked_budget(self.budget)
        self._threshold = float(stored_array("threshold", model["threshold"], ()))
        self._departs = bool(stored_array("departs", model["departs"], (), bool))
        self.lasting_ = stored_record("lasting", model["lasting"], Lasting)
        self.converged_ = bool(stored_array("converged", model["converged"], (), bool))
        self.n_iter_ = whole_number("rounds", model["rounds"], least=0)
        self.notes_ = stored_texts("notes", model["notes"])

    def _basis_from_json(self, model: dict[str, Any]) -> None:
        self.model_ = QFunction.from_json(model, self.gamma, self.n_actions_)
        self._intervals = Intervals.from_json(model["uncertainty"], self.model_)
        basis = self.model_.basis
        self.degree_ = int(basis.orders.max())
        inner = basis.inner if isinstance(basis, Staged) else basis
        if isinstance(inner, Transformed):
            self.basis = clone(inner.transformer)


def _mean(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """A mean's standard error is at most the mean of theirs, so the mean interval holds too."""
    means = mean_where_finite([table.to_numpy() for table in tables], otherwise=np.nan)
    return pd.DataFrame(means, columns=tables[0].columns)


def _fit_warnings(fit: Fit | TableFit) -> Iterator[str]:
    if isinstance(fit, Fit):
        if _lacks_states(fit.q, fit.data.n_stages) or fit.solution.n_params >= len(fit.data):
            yield (
                "The data have too few distinct states under some action to fit this basis, so its "
                'Q-values are a guess. Lower the degree, or use degree="auto".'
            )
        yield from fit.notes
    if fit.trial.lasting.caution:
        yield fit.trial.lasting.caution


def _lacks_states(q: QFunction, n_stages: int) -> bool:
    """A feature that all arms lack is redundant in the basis. One that only some lack is not."""
    lacking = q.aliased & ~q.aliased.all(axis=0)
    if has_separate_stages(q.basis):  # an action lacks nothing at a stage that does not allow it
        by_stage = q.arms.allowed.at_stages(n_stages)[:, q.arms.actions].T
        n_terms = lacking.shape[1] // by_stage.shape[1]
        lacking = lacking[: len(by_stage)] & np.tile(by_stage, n_terms)
    return bool(lacking.any())


@dataclass(eq=False, repr=False)
class GFQI(LinearAgent):
    """Generalized fitted Q-iteration: estimating equations with a working correlation.

    Args:
        gamma: the discount factor.
        degree: "auto" averages over smooth polynomials under a prior, adds the thresholds and
            boxes that the data call for, and gives way to a table for finite states that defeat
            those. If its policy fails the rollout check, it tries smaller bases. "cv" is the
            paper's protocol, which picks a degree from 1 to 4. A number fixes it, unpenalised.
        variance: "model" lets the TD error's variance depend on state and action, where the data
            show that it does. "constant" does not.
        correlation: "exchangeable", "independence", "nested", or a `WorkingCorrelation`.
        phi_star: the regressor in φ*: "linear", "kernel" or a scikit-learn regressor.
        basis: a scikit-learn transformer, in place of polynomials. `degree="auto"` shrinks its
            coefficients, and `degree=1` leaves them unpenalised.
        lasting: "auto" tests for subject, cluster and period effects and for recorded probabilities
            that vary, and allows for those that it finds. "none" is the paper's assumption that
            the state is Markov. "within" uses forward orthogonal deviations, and "steps" uses
            G-estimation. By default it is "auto" under `degree="auto"`, and otherwise "none".
        cautious: leave the baseline only where the lower bound of the gain over it is
            positive, and nowhere if that holds in so few states that it may be chance.
        carryover: "auto" tests whether earlier actions matter beyond the state, and allows for
            that. "none" is the paper's assumption. The default follows the degree, as above.
        spillover: the same for the actions of cluster mates. If those matter, the policy serves
            the cluster's total.
        budget: the largest share of decisions that may leave the baseline. It goes to those who
            gain most.
        safe: take the best of the actions that the behaviour usually took in the state, and a
            rarer one only where the lower bound of its gain over that is positive.
        personalise: "cluster", "subject" or "both" give each of those its own deviation in the
            effects, shrunk by empirical Bayes. "auto" does so where that would pay. `predict` stays
            the population's policy, while `recommend` and `collect` learn the deviations.
        keep_units: remember the training data's subjects, by their ids, also in the policy's file.

    Attributes:
        rho_: the estimated correlation of TD errors within a block.
        correlation_: the fitted working correlation. A policy file keeps only `rho_`.
        converged_, n_iter_: whether a stable root was found, and in how many rounds.
        degree_: the highest order in the basis, or 0 for a table.
        lasting_: the heterogeneity `found`, the `method` against it, a `message` and any `caution`.
        notes_: what the fit did beyond its settings, in plain words.
        personalise_: "none", "cluster", "subject" or "both".
        variance_components_: for each level and action, the `sd` of the effect at that level, with
            its 95% bounds `lower` and `upper`. It is None unless the policy is personal.
    """

    _: KW_ONLY
    personalise: Personalise = "none"
    keep_units: bool = False
    _personal = Personalisation()  # for a policy that was pickled before there were any

    def _fit(self, data: ClusteredDataset) -> None:
        is_restrained = self.cautious or self.safe or self.budget is not None
        if self.personalise != "none" and is_restrained:
            raise InputError("A personal policy is greedy. Leave out cautious, safe and budget.")
        if self.keep_units and self.personalise == "none":
            raise InputError(
                f"keep_units is for a personal policy. Pass {option('personalise', 'auto')}."
            )
        super()._fit(data)
        self._personal = Personalisation()
        if self.personalise != "none" or (self.degree == "auto" and not data.ends_early):
            assert self.fit_ is not None
            self._personal = Personalisation.of(
                self.personalise,
                self.model_.q_values,
                self.model_.gamma,
                data,
                self.fit_.trial,
                is_correlated=self._settings().correlation != INDEPENDENCE,
                keeps_units=self.keep_units,
            )
        self._decisions += self._personal.decisions

    @property
    def personalise_(self) -> str:
        require_fit(self)
        return self._personal.model.choice if self._personal.model else "none"

    @property
    def variance_components_(self) -> pd.DataFrame | None:
        return None if self.personalise_ == "none" else self._personal.table(self.action_labels_)

    def deviations(self, data: ClusteredDataset, level: Level = "subject") -> pd.DataFrame:
        """Each subject's or cluster's effects less the population's, given all its rows here.

        The `estimate` has the 95% bounds `lower` and `upper`. A subject's includes their cluster's.
        A positive one is an improvement, also when minimising.
        """
        if self.personalise_ == "none" or self._personal.model is None:
            raise InputError(
                f"One policy serves all here. Fit with {option('personalise', 'both')}."
            )
        if level not in LEVELS:
            raise unknown("level", level, LEVELS)
        data = completed(data)
        everyone = np.ones(len(data), bool)
        trial = TrialDesign.untested(data)
        evidence, rows = evidence_in(data, self.model_.q_values, self.gamma, trial, everyone)
        evidence = evidence.renumbered()
        examples = np.unique(units_of(evidence, level), return_index=True)[1]
        keys = {"cluster": data.clusters, "subject": data.subjects}
        names = ["cluster", "subject"] if level == "subject" else ["cluster"]
        units = pd.DataFrame({name: keys[name][rows][examples] for name in names})
        index = units.merge(pd.Series(self.action_labels_[1:], name="action"), how="cross")
        return self._personal.model.after_all(evidence, level).set_axis(
            pd.MultiIndex.from_frame(index)
        )

    def start_online(self, clusters: IntArray, n_actions: int) -> Personalised | None:
        """For `collect`: a personal policy at work on new subjects, who are in these clusters."""
        model = self.declaration().personal
        return Personalised(self.q_values, self.gamma, model, clusters) if model else None

    def __dir__(self) -> list[str]:
        hidden = () if is_fitted(self) else ("personalise_", "variance_components_")
        return [name for name in super().__dir__() if name not in hidden]

    def declaration(self) -> Declaration:
        declared = replace(super().declaration(), may_personalise=self.personalise != "none")
        if not is_fitted(self):
            return declared
        if self._personal.model is None:
            return replace(declared, advice=self._personal.advice)
        components = partial(self._personal.table, self.action_labels_)
        return replace(declared, personal=self._personal.model, components=components)

    def _model_to_json(self) -> dict[str, Any]:
        return super()._model_to_json() | {"personal": self._personal.to_json()}

    def _model_from_json(self, model: dict[str, Any]) -> None:
        super()._model_from_json(model)
        self.keep_units = bool(stored_array("keep_units", self.keep_units, (), bool))
        self._personal = Personalisation.from_json(model.get("personal", {}), self.n_actions_)


@dataclass(eq=False, repr=False)
class AGTD(LinearAgent):
    """Adapted generalized TD: `GFQI` with subjects taken to be independent."""

    correlation: Structure | WorkingCorrelation = "independence"
    lasting: LastingOption | None = "none"
    _: KW_ONLY
    carryover: InterferenceOption | None = "none"
    spillover: InterferenceOption | None = "none"

    def _settings(self) -> Settings:
        settings = super()._settings()
        if settings.correlation != INDEPENDENCE:
            raise InputError(f"{type(self).__name__} has no working correlation. Use GFQI for one.")
        return settings


@dataclass(eq=False, repr=False)
class FQI(AGTD):
    """Fitted Q-iteration: `GFQI` with independent subjects, constant variance and φ for φ*."""

    variance: Literal["model", "constant"] = "constant"

    def _settings(self) -> Settings:
        settings = super()._settings()
        if settings.model_variance or self.phi_star != "linear":
            raise InputError("FQI has no variance model and no φ*. Use AGTD or GFQI for those.")
        return settings
