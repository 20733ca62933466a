"""Row accounting: what became of each row of a table, and the data warnings that this raises."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.stored import stored_array, stored_record, stored_texts

UNCODED = "data-warning"  # the code of a warning from before format version 3, which kept only text


@dataclass(frozen=True)
class RowAccounting:
    """The account of a table.

    Attributes:
        rows: how many were read. They are the transitions, and all those left out.
        left_out: the number of rows that gave no transition, by reason.
        notes: how the table was read, where that may surprise.
        findings: the data warnings, most of which are reasons not to trust what is learned from it.
        bounds: for each column that has far values, the two numbers between which the rest lie.
        time_labels: what the table calls each of the dataset's times, if they are few.
    """

    rows: int
    left_out: dict[str, int]
    notes: list[str] = field(default_factory=list)
    findings: tuple[Finding, ...] = ()
    bounds: dict[str, list[float]] = field(default_factory=dict)
    time_labels: dict[str, str] = field(default_factory=dict, compare=False)

    @property
    def doubts(self) -> tuple[str, ...]:
        """The data warnings that withhold a verdict, as text with their remedies."""
        return tuple(finding.text for finding in self.findings if finding.severity == "withhold")

    def is_far(self, column: str, values: FloatArray) -> BoolArray:
        """Which of these values of a column lie far from the rest."""
        low, high = self.bounds.get(column, (-np.inf, np.inf))
        return (values < low) | (values > high)

    @staticmethod
    def from_json(content: dict[str, Any]) -> "RowAccounting":
        findings = [vars(finding) for finding in stored_data_warnings(content)]
        accounting = stored_record(
            "row accounting", content | {"findings": findings}, RowAccounting
        )
        for pair in accounting.bounds.values():
            stored_array("bounds", pair, (2,))
        return accounting

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from release 0.2 has its data warnings as text, and one from 0.1 has none."""
        texts = state.pop("doubts", ())
        state.setdefault("findings", uncoded_findings(texts))
        vars(self).update({"bounds": {}, "time_labels": {}} | state)


def uncoded_findings(texts: Iterable[str]) -> tuple[Finding, ...]:
    return tuple(Finding(UNCODED, "withhold", text) for text in texts)


def stored_data_warnings(content: dict[str, Any]) -> tuple[Finding, ...]:
    """Those in a saved dataset or policy, of any format version."""
    if "findings" not in content:
        return uncoded_findings(stored_texts("doubts", content.get("doubts", [])))
    return stored_record("findings", content["findings"], tuple[Finding, ...])
