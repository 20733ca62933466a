"""The one verdict on a policy. It follows from the findings and the gain's lower bound alone."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

from clustered_mdp.common.exceptions import WithheldWarning, warn
from clustered_mdp.common.findings import Finding

Verdict: TypeAlias = Literal["gain", "no clear gain", "withheld"]


def causes_in(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The reasons to withhold, each with its remedy."""
    return tuple(finding.text for finding in findings if finding.severity == "withhold")


def verdict_on(lower_bound: float, findings: Iterable[Finding]) -> Verdict:
    if causes_in(findings):
        return "withheld"
    return "gain" if lower_bound > 0 else "no clear gain"


def warn_if_withheld(findings: Iterable[Finding]) -> None:
    causes = causes_in(findings)
    if causes:
        warn(f"The verdict is withheld. {' '.join(causes)}", WithheldWarning)
