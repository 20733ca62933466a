"""`diagnose`: can this fit be trusted here? Each check answers in plain words."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from agents.inference.checks import bounds, errors, influence, interference
from agents.inference.checks import data as of_data
from agents.learner import declaration_of, refitted, specification_for, td_errors, unspent_budget
from agents.nuisance.specification import Options
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.findings import Finding
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.policies import Policy

# A row of the table is named by its code, with spaces for hyphens. These were released otherwise.
ROW_NAMES = {"heterogeneity": "what lasts", "agreement-with-fqi": "agreement with FQI"}


def diagnose(agent: Policy, data: ClusteredDataset) -> pd.DataFrame:
    """The checks that apply to one of our fitted agents, on its data.

    Each row has `ok`, the check's `value` and a `message`, and also its `code`, its `severity` and
    any `remedy`. No check can show that observational data are free of unmeasured confounding.
    """
    return as_table(findings_on_fit(agent, data))


def findings_on_fit(agent: Policy, data: ClusteredDataset) -> list[Finding]:
    declared = declaration_of(agent)
    if declared.gamma is None:
        raise InputError(f"diagnose takes one of our agents, not {type(agent).__name__}.")
    agent.predict(data.states[:1])  # refuses an unfitted agent, and other states
    options = declared.options or Options()
    specification = specification_for(declared, data, declared.gamma, options)
    credited = specification.credited(data)
    lasting = specification.lasting

    findings = [*bounds.convergence(declared, data), of_data.clusters(data)]
    findings += of_data.linked_rows(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # from the auxiliary fits, which are not the user's
        if declared.own_checks:
            findings += declared.own_checks(credited, specification)
        findings += of_data.heterogeneity(lasting, data)
        findings += interference.findings(specification, options, declared)
        if declared.q_values:
            residuals = np.nan_to_num(
                td_errors(declared.q_values, credited, declared.gamma), posinf=0
            )
            findings.append(errors.persistence(residuals, data, lasting))
            if specification.credit is None:  # prices put an effect of the action into the errors
                findings += errors.agreement_with_effects(residuals, data, lasting)
    findings += bounds.q_range(declared, data) + bounds.harm(agent, declared, credited)
    findings += unspent_budget(agent, data)
    findings += influence.far_values(
        data, lambda rest: [changed_recommendations(agent, rest)], may_clear=False
    )
    return [*findings, of_data.drift(data), of_data.action_variation(data), of_data.overlap(data)]


def changed_recommendations(agent: Policy, rest: ClusteredDataset) -> influence.Movement:
    """How a fitted agent's actions in these data differ from those of a fit to them alone."""
    return influence.of_recommendations(
        agent.predict(rest.states, rest.available),
        refitted(agent, rest).predict(rest.states, rest.available),
    )


def as_table(findings: Iterable[Finding]) -> pd.DataFrame:
    rows = [
        {
            "check": ROW_NAMES.get(finding.code, finding.code.replace("-", " ")),
            "ok": finding.severity == "ok",
            "value": np.nan if finding.statistic is None else float(finding.statistic),
            "message": finding.text,
            "code": finding.code,
            "severity": finding.severity,
            "remedy": finding.remedy,
        }
        for finding in findings
    ]
    return pd.DataFrame(rows).set_index("check")
