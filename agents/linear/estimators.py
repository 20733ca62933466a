"""FQI, AGTD and GFQI: one linear agent with three sets of defaults."""

import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from agents.base import Agent, require_fit
from agents.inference import contrasts
from agents.inference.jackknife import too_few
from agents.linear import caution, selection
from agents.linear.correlation import INDEPENDENCE, working_correlation
from agents.linear.fitting import Fit, Settings
from agents.linear.lasting.plan import Lasting, Plans, plans
from agents.linear.model import QFunction
from agents.linear.transformers import Transformed
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_actions, unknown, whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.stored import check_fields, stored_array, stored_texts
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import sample_rows


class _ByDefault(str):
    """A choice left as it was. The paper's degrees then keep the paper's assumption."""

    def __repr__(self) -> str:
        return f"<{self}>"


@dataclass(eq=False, repr=False)
class LinearAgent(Agent):
    """What the three estimators share. `GFQI` describes the arguments."""

    gamma: float = 0.9
    degree: int | str = "auto"
    variance: str = "model"
    correlation: Any = "exchangeable"
    phi_star: Any = "linear"
    basis: Any = None
    lasting: str = _ByDefault("auto")
    cautious: bool = False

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
            raise unknown(
                "phi_star", self.phi_star, ["linear", "kernel", "a scikit-learn regressor"]
            )
        method = "anova" if self.degree == "auto" else "moments"
        correlation = working_correlation(self.correlation, method)
        return Settings(
            self.gamma, correlation, self.variance == "model", self.phi_star, lasting=self._lasting
        )

    @property
    def _lasting(self) -> str:
        papers = isinstance(self.lasting, _ByDefault) and self.degree != "auto"
        return "none" if papers else self.lasting[:]

    def _fit(self, data: ClusteredDataset) -> None:
        fit = selection.fit(data, self.degree, self.basis, self._settings())
        self.fit_: Fit | None = fit
        self.model_, self._intervals = fit.q, contrasts.Intervals(fit)
        self.correlation_ = fit.solution.weights.correlation
        self.rho_ = float(getattr(self.correlation_, "rho", np.nan))
        self.converged_, self.n_iter_ = fit.solution.converged, fit.solution.rounds
        self.degree_, self.notes_ = int(fit.q.basis.orders.max()), list(fit.notes)
        self.lasting_ = fit.plans.lasting
        self._departs = False
        if self.cautious:
            states = data.states[sample_rows(len(data), 2000)]
            self._departs = caution.departs(partial(self._clear, states, fit.q.q_values(states)))
        if self.cautious and (problem := too_few(data.n_clusters, "clusters")):
            warnings.warn(
                f"{problem.split('. ')[0]}. So the policy keeps to the baseline.", stacklevel=3
            )
        for message, category in _troubles(fit, type(self).__name__):
            warnings.warn(message, category, stacklevel=3)

    def _q_values(self, states: Array, available: Array | None) -> Array:
        return self.model_.q_values(states, available)

    def predict(self, states: ArrayLike, available: ArrayLike | None = None) -> Array:
        """(N, d) -> (N,) greedy actions. A cautious agent picks among the clearly better ones."""
        q = self.q_values(states, available)
        if not self.cautious:
            return q.argmax(axis=1)
        return caution.cautious_actions(
            q, self._clear(self._checked(states), q, 0.95) & self._departs
        )

    def _clear(self, states: Array, q: Array, level: float) -> Array:
        spread = self._intervals.over("clusters")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Too few")  # the fit has said so
            return caution.clear_gains(
                q,
                lambda a: contrasts.gains(self.model_, spread, states, a, level)[
                    "lower"
                ].to_numpy(),
            )

    def gains(self, states: ArrayLike, actions: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """`contrast` of each state's own action with the baseline, or its stage's first action."""
        checked, spread = self._checked(states), self._intervals.over("clusters")
        chosen = as_actions(actions, self.n_actions_, len(checked))
        return contrasts.gains(self.model_, spread, checked, chosen, level)

    def contrast(
        self,
        states: ArrayLike,
        action: int | str = 1,
        baseline: int | str = 0,
        *,
        level: float = 0.95,
        over: str = "clusters",
    ) -> pd.DataFrame:
        """Q(s, action) − Q(s, baseline) at each state: `estimate`, `se`, `lower` and `upper`.

        Actions are numbers or labels. The jackknife leaves out one cluster at a time.
        `over="blocks"` gives shorter intervals, valid only if shared noise does not persist.
        Under `degree="auto"` the interval allows for shrinkage, so the estimate is not its middle.
        """
        checked, arms = self._checked(states), (self._arm(action), self._arm(baseline))
        return contrasts.contrast(self.model_, self._intervals.over(over), checked, *arms, level)

    def summary(self, *, level: float = 0.95, over: str = "clusters") -> pd.DataFrame:
        """The coefficients with intervals: the first action's, then each other one's difference.

        Terms are in standardised states. One that the data cannot tell from others is left out.
        Under `degree="auto"` these are the coefficients of the hardly shrunk fit behind the
        intervals, and not the policy's own.
        """
        require_fit(self)
        names = self.action_labels_, self.state_names_
        return contrasts.summary(self.model_, self._intervals.over(over), *names, level)

    def _arm(self, action: int | str) -> int:
        numbers, labels = self.model_.arms.actions.tolist(), self.action_labels_
        number = labels.index(action) if action in labels else action
        if not isinstance(number, Integral | int) or number not in numbers:
            raise unknown("action in the fitted data", action, [labels[a] for a in numbers])
        return numbers.index(number)

    def _to_json(self) -> dict[str, Any]:
        parameters = {
            name: value if isinstance(value, str | float | Integral | None) else f"custom {value!r}"
            for name, value in self.get_params(deep=False).items()
        }
        model = {
            "rho": None if np.isnan(self.rho_) else self.rho_,
            "converged": self.converged_,
            "rounds": self.n_iter_,
            "notes": self.notes_,
            "departs": self.cautious and self._departs,
            "lasting": asdict(self.lasting_),
            **self.model_.to_json(),
            "uncertainty": self._intervals.to_json(),
        }
        return {
            "parameters": parameters | {"gamma": self.model_.gamma, "lasting": self._lasting},
            "model": model,
        }

    def _from_json(self, model: dict[str, Any]) -> None:
        self.fit_, self.model_ = None, QFunction.from_json(model, self.gamma, self.n_actions_)
        self._intervals = contrasts.Intervals.from_json(
            model["uncertainty"], self.model_.aliased.size
        )
        if isinstance(basis := getattr(self.model_.basis, "inner", self.model_.basis), Transformed):
            self.basis = clone(basis.transformer)
        self.rho_ = np.nan if model["rho"] is None else float(stored_array("rho", model["rho"], ()))
        flags = [self.cautious, model.get("departs", False)]
        self.cautious, self._departs = stored_array("cautious", flags, (2,), bool).tolist()
        if "lasting" in model:
            found = tuple(stored_texts("found", model["lasting"]["found"]))
            self.lasting_ = Lasting(**model["lasting"] | {"found": found})
            check_fields(self.lasting_)
        else:  # format version 1
            self.lasting, self.lasting_ = "none", Lasting()
        self.converged_ = bool(stored_array("converged", model["converged"], (), bool))
        self.n_iter_ = whole_number("rounds", model["rounds"], least=0)
        self.degree_, self.notes_ = (
            int(self.model_.basis.orders.max()),
            stored_texts("notes", model.get("notes", [])),
        )


def plans_for(policy: Any, data: ClusteredDataset, gamma: float, choice: str) -> Plans:
    """The plans against what lasts. An agent that was fitted on these data has made them."""
    fit = getattr(policy, "fit_", None)
    made = fit and (fit.data, fit.q.gamma, fit.settings.lasting) == (data, gamma, choice)
    return fit.plans if fit and made else plans(data, gamma, choice)


def _troubles(fit: Fit, name: str) -> Iterator[tuple[str, type[Warning]]]:
    labels, aliased = fit.data.action_labels, fit.q.aliased
    if never := [label for a, label in enumerate(labels) if a not in fit.q.arms.actions]:
        message = (
            f"Action {', '.join(never)} was never taken in these data, so nothing is known of it "
            "and the policy never chooses it."
        )
        yield message, UserWarning
    # A feature that all arms lack is redundant in the basis. One that only some lack is not.
    lacking = aliased & ~aliased.all(axis=0)
    if (possible := fit.q.arms.possible) is not None and aliased.any():  # one copy for each stage
        lacking = lacking[: possible.shape[1]] & np.tile(
            possible.T, aliased.shape[1] // len(possible)
        )
    if lacking.any() or fit.solution.n_params >= len(fit.data):
        message = (
            "The data have too few distinct states under some action to fit this basis, so its "
            'Q-values are a guess. Lower the degree, or use degree="auto".'
        )
        yield message, UserWarning
    yield from ((note, UserWarning) for note in (*fit.notes, fit.plans.lasting.caution) if note)
    if not fit.solution.converged:
        message = (
            f"{name} did not converge: it found no stable solution of the Bellman equation in this "
            "basis. Do not rely on the policy. Lower the degree or gamma, or add data."
        )
        yield message, ConvergenceWarning


class GFQI(LinearAgent):
    """Generalized fitted Q-iteration: estimating equations with a working correlation.

    Args:
        gamma: the discount factor.
        degree: "auto" averages over smooth polynomials under a prior. "cv" is the paper's
            protocol, which picks a degree from 1 to 4. A number fixes it, unpenalised.
        variance: "model" lets the TD error's variance depend on state and action, where the data
            show that it does. "constant" does not.
        correlation: "exchangeable", "independence", "nested", or a `WorkingCorrelation`.
        phi_star: the regressor in φ*: "linear", "kernel" or a scikit-learn regressor.
        basis: a scikit-learn transformer, in place of polynomials. `degree="auto"` shrinks its
            coefficients, and `degree=1` leaves them unpenalised.
        lasting: "auto" looks for lasting traits of subjects and clusters, trends of the calendar
            and recorded probabilities that vary, and guards against those that it finds. "none"
            is the paper's assumption of fresh errors, and the default with a numeric degree or
            "cv". "within" compares each subject with their own later rows, and "steps" follows
            the chance in each action for several steps.
        cautious: leave the baseline only where the lower bound of the gain over it is
            positive, and nowhere if that holds in so few states that it may be chance.

    Attributes:
        rho_: the estimated correlation of TD errors within a block.
        correlation_: the fitted working correlation. A policy file keeps only `rho_`.
        converged_, n_iter_: whether a stable root was found, and in how many rounds.
        degree_: the highest order in the basis.
        lasting_: what was `found` to last, the `method` against it, a `message` and any `caution`.
        notes_: what the fit did beyond its settings, in plain words.
    """


@dataclass(eq=False, repr=False)
class AGTD(LinearAgent):
    """Adapted generalized TD: `GFQI` with subjects taken to be independent."""

    correlation: Any = "independence"
    lasting: str = "none"

    def _settings(self) -> Settings:
        settings = super()._settings()
        if settings.correlation != INDEPENDENCE:
            raise InputError(f"{type(self).__name__} has no working correlation. Use GFQI for one.")
        return settings


@dataclass(eq=False, repr=False)
class FQI(AGTD):
    """Fitted Q-iteration: `GFQI` with independent subjects, constant variance and φ for φ*."""

    variance: str = "constant"

    def _settings(self) -> Settings:
        settings = super()._settings()
        if settings.model_variance or self.phi_star != "linear":
            raise InputError("FQI has no variance model and no φ*. Use AGTD or GFQI for those.")
        return settings
