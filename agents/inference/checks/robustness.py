"""A study's doubly robust value, and the check that the model's value agrees with it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from agents.estimating.linalg import TINY
from agents.inference import crossfit
from agents.inference.values.estimator import Estimate, Values
from agents.inference.values.setting import Setting
from clustered_mdp.common.arrays import IntArray
from clustered_mdp.common.findings import Finding

FEWEST_EFFECTIVE = 20  # episodes, for a doubly robust value to be worth showing
# The check's interval is this much wider than a 95% one, which makes it one of about 99%.
WIDENING = 1.3
# A disagreement of less than half the gain's standard error would change no conclusion.
HARMLESS_SHARE_OF_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class DoublyRobust:
    table: pd.DataFrame | None = None
    effective_size: float | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def caution(self) -> str:
        return " ".join(finding.text for finding in self.findings if finding.severity != "ok")


def doubly_robust(
    values: Values, by_model: Estimate, setting: Setting, fold: IntArray | None, t: float
) -> DoublyRobust:
    if values.importance is None:
        return DoublyRobust()
    data = setting.data
    last_rows = np.flatnonzero(data.terminals)
    policy_of_row = 0 if fold is None else fold[setting.units[last_rows]]
    weights = values.importance[policy_of_row, last_rows]
    effective_size = float(weights.sum() ** 2 / (weights @ weights + TINY))  # Kish's
    if effective_size < FEWEST_EFFECTIVE:
        return DoublyRobust(effective_size=effective_size)

    robust = crossfit.combined(values.doubly_robust, fold)
    rows = {
        "value": (robust * data.sign).interval(t),
        "gain": (robust - values.behaviour).interval(t),
    }
    harmless = HARMLESS_SHARE_OF_VARIANCE * (by_model - values.behaviour).jackknife_variance
    difference = replace(robust - by_model, extra_variance=harmless)
    if abs(difference.value) > WIDENING * t * difference.se:
        message = (
            "The model's value and the doubly robust one differ by more than chance. The state may "
            "miss something, such as the previous action."
        )
        remedy = "In a randomised trial, trust the latter."
        finding = Finding("doubly-robust", "caution", message, remedy, effective_size)
    else:
        message = "The doubly robust value agrees with the model's."
        finding = Finding("doubly-robust", "ok", message, statistic=effective_size)
    return DoublyRobust(pd.DataFrame(rows).T, effective_size, (finding,))
