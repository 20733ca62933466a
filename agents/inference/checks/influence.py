"""What a table's far values do to a result, found by working it out again without them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from clustered_mdp.common.exceptions import InputError, ignoring
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.words import with_interval
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.far_rows import far_rows
from clustered_mdp.tables.far_values import FAR_VALUES

# An interval has moved if an end shifts by this many standard errors, which changes how it reads.
MIN_SHIFT = 0.5
MIN_CHANGED_SHARE = 0.05  # of the recommendations. Dropping any one row can change a few.

Interval: TypeAlias = Mapping[str, float]


class Movement(NamedTuple):
    """How one result changes, as a clause that follows "Without those rows,"."""

    matters: bool
    clause: str


def of_interval(name: str, with_them: Interval, without: Interval, factor: float = 1) -> Movement:
    ends = ("estimate", "lower", "upper")
    shift = np.nanmax([0, *(abs(with_them[end] - without[end]) for end in ends)])

    is_steady = shift <= MIN_SHIFT * without["se"]  # which is false if there is no interval
    new = with_interval(without, factor)
    return Movement(
        not is_steady, f"{name} is {new} in place of {with_interval(with_them, factor)}"
    )


def of_recommendations(with_them: np.ndarray, without: np.ndarray) -> Movement:
    share = float(np.mean(with_them != without))
    return Movement(share >= MIN_CHANGED_SHARE, f"{share:.0%} of the recommendations change")


def far_values(
    data: ClusteredDataset,
    movements: Callable[[ClusteredDataset], list[Movement]],
    may_clear: bool = True,
) -> list[Finding]:
    """The table's findings of far values, as cautions only if they move a result.

    `movements` is given the data without those values' rows. It is called only if there are any.
    Unless it `may_clear` them, because it covers the whole result, the table's own cautions stand.
    """
    of_table = data.intake.findings if data.intake else ()
    findings = [finding for finding in of_table if finding.code == FAR_VALUES]
    if not findings:
        return []
    holds_far_value = far_rows(data)
    if not holds_far_value.any():
        return findings
    try:
        with ignoring(Warning):  # they are about data that the user did not give
            moved = movements(data.subset(~holds_far_value))
    except (InputError, np.linalg.LinAlgError):  # the result rests on those rows
        return [replace(finding, severity="caution") for finding in findings]
    rows = "those rows" if len(findings) == 1 else "the rows of all such values"
    sentence = f"Without {rows}, {', and '.join(each.clause for each in moved)}."
    matters = any(each.matters for each in moved)
    if not may_clear:
        matters |= any(finding.severity == "caution" for finding in findings)
    return [
        replace(each, severity="caution" if matters else "ok", message=f"{each.message} {sentence}")
        for each in findings
    ]
