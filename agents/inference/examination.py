"""What is known of a fit: gathered once, for the terminal, the JSON and the report alike."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.inference.checks.data import data_warnings
from agents.inference.checks.diagnosis import findings_on_fit
from agents.inference.effects.comparison import NothingToCompare
from agents.inference.effects.options import Options
from agents.inference.effects.outcomes import NoSubjectsToFollow
from agents.inference.effects.primary import Analysis, Table
from agents.inference.effects.table import primary_analysis
from agents.inference.evaluation import Evaluation, evaluate
from agents.inference.verdict import Verdict, causes_in
from agents.learner import declaration_of
from agents.nuisance.specification import InterferenceOption, Lasting
from clustered_mdp.common.exceptions import (
    ClusteredMDPWarning,
    FewClustersWarning,
    InputError,
    WithheldWarning,
    ignoring,
)
from clustered_mdp.common.findings import Finding
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.policies import Policy
from clustered_mdp.tables.far_values import FAR_VALUES

DELAY = 2  # steps, in the effects that stand beside a fit
LEAD_WITH_EFFECTS = ("one decision", "randomised once", "SMART", "staggered adoption", "crossover")
NOT_EVALUATED = Finding(
    "not-evaluated", "withhold", "The policy was not evaluated.", "Leave out --no-evaluate."
)


@dataclass(frozen=True, eq=False)
class Examination:
    diagnostics: tuple[Finding, ...]  # of the fit
    on_value: tuple[Finding, ...]  # of the data and of the policy's value
    evaluation: Evaluation | None

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(dict.fromkeys(self.diagnostics + self.on_value))

    @property
    def verdict(self) -> Verdict:
        return "withheld" if self.evaluation is None or self.causes else self.evaluation.verdict

    @property
    def causes(self) -> tuple[str, ...]:
        return causes_in(self.findings)


def examine(
    agent: Policy,
    data: ClusteredDataset,
    over: Any,
    valuing: bool = True,
    begin: Callable[[str], None] = lambda stage: None,
    *,
    carryover: InterferenceOption = "auto",
    spillover: InterferenceOption = "auto",
) -> Examination:
    """Diagnose the fit and value its policy. `begin` is told of each stage of the work."""
    begin("Checking the fit")
    diagnostics = findings_on_fit(agent, data)
    if over == "blocks":  # which is the remedy for too few clusters
        diagnostics = [finding for finding in diagnostics if finding.code != "clusters"]
    evaluation = None
    why_not = NOT_EVALUATED
    if valuing:
        begin("Valuing the policy")
        try:
            with ignoring(FewClustersWarning, WithheldWarning):  # the findings say both
                evaluation = evaluate(
                    agent, data, over=over, carryover=carryover, spillover=spillover
                )
        except InputError as refusal:
            why_not = Finding(
                "not-valued", "withhold", f"The policy could not be valued. {refusal}"
            )
        except np.linalg.LinAlgError:
            message = "The policy could not be valued, because its equation has no solution."
            why_not = Finding("not-valued", "withhold", message, "Lower gamma, or add data.")
    if evaluation is None:
        lasting = declaration_of(agent).lasting or Lasting()
        return Examination(tuple(diagnostics), (*data_warnings(data, lasting), why_not), None)
    of_value = (FAR_VALUES, "doubly-robust")  # the evaluation knows more of far values
    diagnostics = [finding for finding in diagnostics if finding.code not in of_value]
    diagnostics += [finding for finding in evaluation.findings if finding.code in of_value]
    return Examination(tuple(diagnostics), evaluation.findings, evaluation)


def analysis_of(table: Any, is_brief: bool, options: Options, **columns: Any) -> Analysis | None:
    """What `effects` gives for a dataset or a table, with delays unless it is a brief study."""
    with ignoring(ClusteredMDPWarning), suppress(NothingToCompare):  # the verdict has said it all
        if not is_brief:
            with suppress(NoSubjectsToFollow):
                return primary_analysis(table, replace(options, delay=DELAY), **columns)
        return primary_analysis(table, options, **columns)
    return None


def leading_tables(analysis: Analysis | None) -> list[Table]:
    """Of a design whose owner asks first about its arms or regimes, and not about a policy."""
    if analysis is None or analysis.design not in LEAD_WITH_EFFECTS:
        return []
    first, *others = analysis.tables
    return [first, *(table for table in others if table.kind == "strata")]
