"""`evaluate`: what logged data say a policy is worth, alone and against the alternatives."""

from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from agents.estimating.jackknife import Over
from agents.inference import crossfit
from agents.inference.checks import bounds, designs, influence, interference, model_free, robustness
from agents.inference.checks.data import data_warnings, linked_rows
from agents.inference.checks.diagnosis import changed_recommendations
from agents.inference.policies import check_compatible, dataset_for, matched
from agents.inference.rules import Rule
from agents.inference.scale import Scale
from agents.inference.valuation import Valuation
from agents.inference.values.margins import Suspicions
from agents.inference.values.setting import Setting
from agents.inference.verdict import Verdict, causes_in, verdict_on, warn_if_withheld
from agents.learner import (
    Declaration,
    Learner,
    declaration_of,
    discount,
    specification_for,
    unspent_budget,
)
from agents.nuisance.specification import (
    InterferenceOption,
    Lasting,
    LastingOption,
    Options,
    with_interference,
)
from clustered_mdp.adapters import owner_of
from clustered_mdp.common.files import PathLike
from clustered_mdp.common.findings import Finding
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.policies import Policy
from clustered_mdp.tables.far_values import FAR_VALUES

UNKNOWN_TRAINING_DATA = Finding(
    "unknown-training-data",
    "withhold",
    "This policy has a fit method, and may have been fitted on these data. It would then seem to "
    "gain even on pure noise.",
    "Pass cross_fit=True to learn it anew without the clusters that judge it, or cross_fit=False "
    "if it never saw these data.",
)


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
    """
    data = dataset_for(policy, data)
    if isinstance(policy, str):
        policy = Rule.parse(policy).on(data)
    policy = matched(policy, data)
    declared = declaration_of(policy)
    if declared.training:
        check_compatible(declared.training, data)
    gamma = discount(declared.gamma if gamma is None else gamma, data)
    findings = []
    if cross_fit is None:
        cross_fit = _needs_cross_fitting(declared, data)
        if not declared.is_known and isinstance(owner_of(policy), Learner):
            findings.append(UNKNOWN_TRAINING_DATA)

    # Choose the estimator.
    options = Options(lasting or _lasting_for(declared), carryover, spillover)
    specification = specification_for(declared, data, gamma, options)
    specification = with_interference(specification, data, gamma)
    if correlation is None:
        correlation = declared.correlation or "exchangeable"
    setting = Setting.of(data, specification, gamma, correlation, over)
    assert setting.replay is not None
    suspicions = Suspicions.of(setting.replay, specification, options)

    # Ask the policy, or each fold's policy, what it would have done, and value that.
    valuation = Valuation.of(policy, setting, suspicions, cross_fit, level)
    robust = robustness.doubly_robust(valuation)
    if robust.replaces_model:
        valuation = valuation.by_doubly_robust_method()
    interval = valuation.value_interval()
    differences = valuation.differences()

    # Check, and give the verdict.
    def without_far_values(rest: ClusteredDataset) -> list[influence.Movement]:
        how: dict[str, Any] = {"level": level, "over": over, "correlation": correlation}
        again = evaluate(policy, rest, gamma, cross_fit=cross_fit, **how, **asdict(options))
        gains = differences.loc["behaviour"], again.differences.loc["behaviour"]
        scale = Scale.of(data, gamma)
        moved = [influence.of_interval(f"the gain {scale.unit}", *gains, scale.factor)]
        if cross_fit and declared.training and declared.training.data is data:
            moved.append(changed_recommendations(owner_of(policy), rest))
        return moved

    of_data = data_warnings(data, specification.lasting)
    findings += [finding for finding in of_data if finding.code != FAR_VALUES]
    findings += influence.far_values(data, without_far_values) + unspent_budget(policy, data)
    findings += linked_rows(data) + designs.untried_switching(valuation)
    if cross_fit:
        findings += bounds.convergence(declared, data) + bounds.q_range(declared, data)
    findings += bounds.value_range(valuation, declared, gamma)
    findings += bounds.harm(policy, declared, specification.credited(data))
    findings += interference.findings(specification, options, declared)
    check = model_free.check(valuation)
    findings += robust.findings + check.findings
    warn_if_withheld(findings)
    if setting.too_few_units:  # which has had its own warning
        findings.append(Finding("too-few-clusters", "withhold", setting.too_few_units))
    return Evaluation(
        estimate=interval["estimate"],
        se=interval["se"],
        lower=interval["lower"],
        upper=interval["upper"],
        differences=differences,
        gamma=gamma,
        cross_fitted=cross_fit,
        lasting=specification.lasting,
        verdict=verdict_on(differences.loc["behaviour", "lower"] > 0 and check.supports, findings),
        causes=causes_in(findings),
        doubly_robust=robust.table,
        effective_size=robust.effective_size,
        caution=robust.caution,
        findings=tuple(findings),
        model_free=check.table,
        fixed=valuation.fixed_gains(),
        counts=data.schema.counted_level if data.schema else "",
    )


def _needs_cross_fitting(declared: Declaration, data: ClusteredDataset) -> bool:
    if not declared.is_known:
        return False
    return declared.training is None or crossfit.has_seen(declared.training, data)


def _lasting_for(declared: Declaration) -> LastingOption:
    """A value must be right even if the learner took the paper's assumptions on trust."""
    own = declared.options.lasting if declared.options else "none"
    return "auto" if own == "none" else own
