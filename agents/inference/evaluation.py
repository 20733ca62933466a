"""`evaluate`: what logged data say a policy is worth, alone and against the alternatives."""

from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from agents.estimating.decisions import as_table
from agents.estimating.jackknife import Over
from agents.inference.analysis import PolicyAnalysis
from agents.inference.checks.checklist import run_checks
from agents.inference.personal import OVER_BEHAVIOUR, OVER_ONE_POLICY
from agents.inference.sensitivity import Sensitivity
from agents.inference.verdict import Verdict, causes_in, verdict_on, warn_if_withheld
from agents.nuisance.flexible import N_FOLDS, Models
from agents.specification.trial import InterferenceOption, Lasting, LastingOption
from clustered_mdp.common.files import PathLike
from clustered_mdp.common.findings import Finding
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.policies import Policy


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The expected return from a subject's first state: discounted, or the total over a study.

    Values keep the reward's own sign. A positive gain is an improvement, also when minimising.

    Attributes:
        estimate, se, lower, upper: the policy's value. Too few clusters leave the last three NaN.
        differences: a row for "behaviour" and for each "always <action>", with that alternative's
            own `value`, and `estimate`, `se`, `lower` and `upper` of the policy's gain over it.
        cross_fitted: whether the policy was learned anew without the clusters that judged it.
        lasting: the subject, cluster and period effects in the data, and what was done about them.
        verdict: "gain" or "no clear gain" over the behaviour, or else "withheld".
        causes: why it is withheld, each with its remedy.
        doubly_robust: for a study, the "value" and the "gain" over the behaviour by that method,
            if its `effective_size`, in episodes, is at least 20.
        caution: says so if the two methods disagree, and is otherwise empty. In a randomised trial
            the value and the differences are then the doubly robust ones.
        findings: the checks behind the verdict, each with a `code`, a `severity`, a `message` and
            a `remedy`.
        model_free: the first-order gain over the behaviour from the randomisation alone, in the
            subject's "own" rewards and in the whole "cluster"'s, with `estimate`, `se`, `lower` and
            `upper`. It is None if the actions were not randomised.
        fixed: each fixed action's own gain over the behaviour. The intervals hold for all of them
            at once, so the best one's may be quoted.
        counts: the level at which the reward is 1, such as "relapse = no", if `good` named one.
        decisions: each choice that the valuation made from the data: its `question`, the `choice`,
            the `evidence`, and any `option` that would fix it by hand.
        sensitivity: of the gain over the behaviour, to an unmeasured confounder. It is None for a
            randomised trial.
        tipping_point: how far the unseen outcomes of the actions that a clear gain, or loss, rests
            on would have to shift to undo it. It is None if there is no such finding or outcome.
        personalising: for a personal policy, its gain for each decision over one policy for all and
            over the behaviour, for "new" and for "continuing" subjects or clusters. Each decision
            is scored with what was known before it. The verdict is then this policy's, while the
            other figures are those of one policy for all.
    """

    estimate: float
    se: float
    lower: float
    upper: float
    differences: pd.DataFrame
    gamma: float
    cross_fitted: bool
    lasting: Lasting = field(default_factory=Lasting)
    verdict: Verdict = "no clear gain"
    causes: tuple[str, ...] = ()
    doubly_robust: pd.DataFrame | None = None
    effective_size: float | None = None
    caution: str = ""
    findings: tuple[Finding, ...] = ()
    model_free: pd.DataFrame | None = None
    fixed: pd.DataFrame | None = None
    counts: str = ""
    decisions: pd.DataFrame = field(default_factory=lambda: as_table([]))
    sensitivity: Sensitivity | None = None
    tipping_point: float | None = None
    personalising: pd.DataFrame | None = None

    @property
    def personalising_helps(self) -> bool:
        """Whether a personal policy clearly beats one policy for all, for new units."""
        if self.personalising is None or self.verdict == "withheld":
            return False
        return bool(self.personalising.loc[OVER_ONE_POLICY, "lower"] > 0)

    @staticmethod
    def of(analysis: PolicyAnalysis) -> "Evaluation":
        valuation = analysis.valuation
        robust = analysis.doubly_robust
        check = analysis.model_free
        findings = run_checks(analysis)
        is_clear = valuation.differences.loc["behaviour", "lower"] > 0 and check.supports
        if analysis.personal_gains is not None:
            is_clear = analysis.personal_gains.loc[OVER_BEHAVIOUR, "lower"] > 0
        schema = analysis.data.schema
        return Evaluation(
            estimate=valuation.value_interval["estimate"],
            se=valuation.value_interval["se"],
            lower=valuation.value_interval["lower"],
            upper=valuation.value_interval["upper"],
            differences=valuation.differences,
            gamma=analysis.gamma,
            cross_fitted=analysis.cross_fits,
            lasting=analysis.trial.lasting,
            verdict=verdict_on(is_clear, findings),
            causes=causes_in(findings),
            doubly_robust=robust.table,
            effective_size=robust.effective_size,
            caution=robust.caution,
            findings=findings,
            model_free=check.table,
            fixed=valuation.fixed_gains,
            counts=schema.counted_level if schema else "",
            decisions=as_table(analysis.decisions()),
            sensitivity=analysis.sensitivity,
            tipping_point=analysis.tipping_point,
            personalising=analysis.personal_gains,
        )


def evaluate(
    policy: Policy,
    data: ClusteredDataset | pd.DataFrame | PathLike,
    gamma: float | None = None,
    *,
    level: float = 0.95,
    over: Over = "clusters",
    cross_fit: bool | None = None,
    correlation: Any = None,
    lasting: LastingOption | None = None,
    carryover: InterferenceOption = "auto",
    spillover: InterferenceOption = "auto",
    outcome_model: Any = None,
    action_model: Any = None,
    folds: int = N_FOLDS,
    horizon: Literal["study"] | None = None,
) -> Evaluation:
    """A policy's value by fitted Q-evaluation, with jackknife intervals and a verdict.

    It warns if the verdict is withheld.

    Args:
        policy: an agent, any object with `predict`, a function of states, or a rule in words such
            as "send if steps < 5000, else none".
        data: a dataset, a saved one, or a table with the columns that the policy was fitted on.
        gamma: by default that of one of our agents, or else 1 for a study and 0.9 otherwise.
        over: "clusters" or "blocks", as for `contrast`.
        cross_fit: whether to learn the policy anew for each fold, which needs only `fit(data)` and
            `predict`. By default it is on for one of our agents that has seen these data, or is not
            fitted yet. For any other object with a `fit`, the verdict is withheld until you say.
        correlation: by default the agent's own, or "exchangeable".
        lasting: as for `GFQI`. By default "auto", whatever the policy, unless it names a method.
        carryover, spillover: as for `GFQI`. The model-free check is made even under "none".
        outcome_model, action_model, folds: as for `effects`.
        horizon: "study" ends the return where the logged episodes are cut off, or the longest
            tenth of them. By default it goes on for ever, unless the data are those of a study.
    """
    analysis = PolicyAnalysis.of(
        policy,
        data,
        gamma,
        level=level,
        over=over,
        cross_fit=cross_fit,
        correlation=correlation,
        lasting=lasting,
        carryover=carryover,
        spillover=spillover,
        models=Models(outcome_model, action_model, folds),
        horizon=horizon,
    )
    found = Evaluation.of(analysis)
    # Too few clusters have had their own warning.
    warn_if_withheld(each for each in found.findings if each.code != "too-few-clusters")
    return found
