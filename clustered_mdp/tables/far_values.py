"""Values far from the rest of their column: typing slips, other units, or codes for "missing".

Going outwards from the median, a value is far if it leaves a gap that is wide beside the range of
those before it, and that their own tail cannot explain. The tail is taken to be Pareto's, with
Hill's (1975) estimate of its index. That is heavier than a gamma's or a log-normal's, so costs and
step counts pass. No value is ever changed.
"""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import option
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.words import in_a_list, number

FAR_VALUES = "far-values"
MISSING_VALUE_CODE = "missing-value-code"

# The gap must be this many times the range of the rest. A real age of 99 lies nearer.
MIN_GAP_IN_RANGES = 1.5
# The tail's index comes from so many rows, or from that share of a short column. Fewer are noisier,
# and more reach into the middle.
TAIL_ROWS = 30
TAIL_SHARE = 0.3
TAIL_LEVEL = 0.005  # of the gap under that tail. It is strict because every column is tested.
MAX_FAR_SHARE = 0.1  # more rows than this are a part of the distribution, such as a high dose
# A value with this share of its column's sum of squares moves a difference of two means by about
# a quarter of its standard error.
MIN_SHARE_THAT_MATTERS = 0.06
MAX_LISTED = 5  # values in a message, and rows for each
MIN_SHARE_OF_CODES = 0.5  # of the far rows, so that one stray value does not hide a code
ENDS_SEARCHED = 5  # distinct values at each end, since a slip may lie beyond a code

# How missing values are coded by convention: −9, 99, −888 and so on. Such a value needs only the
# gap, however often it occurs.
_CODE = re.compile(r"-[789]|-?([789])\1+")
# These are often codes too, but may be real, as a dose of 9 is. They need only the gap, and never
# withhold a verdict.
_LIKE_A_CODE = re.compile(r"-?9+([678]|\.9+)?")


@dataclass(frozen=True, eq=False)
class FarValues:
    """A column's (N,) values, of which some lie outside `bounds`."""

    values: FloatArray
    bounds: tuple[float, float]

    @property
    def are_far(self) -> BoolArray:
        low, high = self.bounds
        return (self.values < low) | (self.values > high)

    def finding(self, name: str, rows: pd.Index) -> Finding:
        """Codes withhold the verdict. Other values are a caution if they are likely to matter."""
        far = self.values[self.are_far]
        rest = self.values[~self.are_far & ~np.isnan(self.values)]
        message = (
            f"{name} is {_listed(far, rows[self.are_far])}, far from its other values, which run "
            f"from {number(rest.min())} to {number(rest.max())}."
        )
        codes = [f"{value:.0f}" for value in np.unique(far) if _is_code(value)]
        if codes:
            hints = " and ".join(option("missing", code) for code in codes)
            remedy = f"If that means missing, pass {hints}."
            return Finding(MISSING_VALUE_CODE, "withhold", message, remedy, len(far))

        everything = np.concatenate([rest, far])
        message += (
            f" That takes its standard deviation from {number(rest.std(), 3)} to "
            f"{number(everything.std(), 3)}."
        )
        share = 1 - len(rest) * rest.var() / (len(everything) * everything.var())
        remedy = (
            "It is used as it stands. Correct any mistake or, if it means missing, pass "
            f"{option('missing', _spelt(far[0]))}."
        )
        severity = "caution" if share > MIN_SHARE_THAT_MATTERS else "ok"
        return Finding(FAR_VALUES, severity, message, remedy, len(far))  # type: ignore[arg-type]


def far_values(values: FloatArray) -> FarValues | None:
    """Those of a column with NaN for blanks, or None if it has none."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if not _may_hold_any(distinct, counts):
        return None
    centre = _median(distinct, counts)
    outwards = np.argsort(np.abs(distinct - centre), kind="stable")
    distinct = distinct[outwards]
    counts = counts[outwards]

    lowest = np.minimum.accumulate(distinct)[:-1]
    highest = np.maximum.accumulate(distinct)[:-1]
    ranges = highest - lowest
    gaps = np.maximum(distinct[1:] - highest, lowest - distinct[1:])
    for last in np.flatnonzero((ranges > 0) & (gaps > MIN_GAP_IN_RANGES * ranges)):
        first_far = int(last) + 1
        are_codes = list(map(_may_be_code, distinct[first_far:]))
        are_mostly_codes = np.average(are_codes, weights=counts[first_far:]) >= MIN_SHARE_OF_CODES
        if are_mostly_codes or _stand_apart(np.abs(distinct - centre), counts, first_far):
            margin = MIN_GAP_IN_RANGES * ranges[last]
            return FarValues(values, (float(lowest[last] - margin), float(highest[last] + margin)))
    return None


def _may_hold_any(distinct: FloatArray, counts: IntArray) -> bool:
    """A quick look at the sorted values, which spares nearly every column the search."""
    if len(distinct) < 3:  # the rest need a range
        return False
    if any(map(_may_be_code, [*distinct[:ENDS_SEARCHED], *distinct[-ENDS_SEARCHED:]])):
        return True
    limits = np.array([MAX_FAR_SHARE, 1 - MAX_FAR_SHARE]) * counts.sum()
    low, high = distinct[np.searchsorted(counts.cumsum(), limits + np.array([1, 0]))]
    return bool(np.diff(distinct).max() > MIN_GAP_IN_RANGES * (high - low))


def _median(distinct: FloatArray, counts: IntArray) -> float:
    """That of the rows. If half of them hold one code, it is that of the others."""
    middle = np.searchsorted(counts.cumsum(), counts.sum() / 2)
    if _is_code(distinct[middle]):
        counts = np.where(np.arange(len(counts)) == middle, 0, counts)
        middle = np.searchsorted(counts.cumsum(), counts.sum() / 2)
    return float(distinct[middle])


def _stand_apart(distances: FloatArray, counts: IntArray, first_far: int) -> bool:
    """Whether the last of these distances from the median, from `first_far` on, are no tail.

    Under a Pareto tail, the log ratio of two neighbours is at most exponential, with Hill's
    statistic for its mean. Allowing for that statistic's own error gives Lomax's distribution.
    """
    far = distances[first_far:]
    if counts[first_far:].sum() > MAX_FAR_SHARE * counts.sum():
        return False
    logs = np.log(_tail(distances[:first_far], counts[:first_far]))
    if len(logs) < 2:
        return False
    log_gap = np.log(far[0]) - logs[-1]
    # Many values that range more widely than their gap are a second mode, such as admissions.
    if len(far) > MAX_LISTED and np.log(far[-1] / far[0]) > log_gap:
        return False
    total = np.sum(logs - logs[0])
    return bool((total / (total + log_gap)) ** (len(logs) - 1) < TAIL_LEVEL)


def _tail(distances: FloatArray, counts: IntArray) -> FloatArray:
    """The largest distances above 0, one for each row. Ties are spread over their rounding."""
    unit = np.diff(np.unique(distances)).min(initial=distances[-1])
    n_rows = min(TAIL_ROWS, math.ceil(TAIL_SHARE * counts.sum())) + 1
    pieces = []
    for distance, count in zip(distances[-n_rows:], counts[-n_rows:], strict=True):
        ranks = np.arange(max(count - n_rows, 0), count)
        pieces.append(distance + unit * ((ranks + 0.5) / count - 0.5) if distance else [])
    return np.sort(np.concatenate(pieces))[-n_rows:]


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(_spelt(value)))


def _may_be_code(value: float) -> bool:
    return _is_code(value) or bool(_LIKE_A_CODE.fullmatch(_spelt(value)))


def _spelt(value: float) -> str:
    return np.format_float_positional(value, 12, fractional=False, trim="-")


def _listed(far: FloatArray, rows: pd.Index) -> str:
    """Such as "-99 in rows 4 and 17, and 6200 in row 52"."""
    distinct = pd.unique(far)
    parts = [f"{_spelt(value)} in {_rows(rows[far == value])}" for value in distinct[:MAX_LISTED]]
    if len(distinct) > MAX_LISTED:
        parts.append(f"as far out in {_rows(rows[~np.isin(far, distinct[:MAX_LISTED])])}")
    return ", and ".join(parts)


def _rows(rows: pd.Index) -> str:
    shown = list(map(str, rows[:MAX_LISTED]))
    if len(rows) > MAX_LISTED:
        shown.append(f"{len(rows) - MAX_LISTED:,} more")
    return f"{'row' if len(rows) == 1 else 'rows'} {in_a_list(shown)}"
