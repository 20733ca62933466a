"""A study's doubly robust value, and the check that the model's value agrees with it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from agents.estimating.decisions import Decision
from agents.estimating.linalg import TINY
from agents.inference import crossfit
from agents.inference.valuation import Valuation
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.words import number

CODE = "doubly-robust"
MIN_EFFECTIVE = 20  # episodes, for a doubly robust value to be worth showing
# The check's interval is this much wider than a 95% one, which makes it one of about 99%.
WIDENING = 1.3
# A disagreement of less than half the gain's standard error would change no conclusion.
HARMLESS_SHARE_OF_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class DoublyRobust:
    table: pd.DataFrame | None = None
    effective_size: float | None = None
    findings: tuple[Finding, ...] = ()
    replaces_model: bool = False

    @property
    def decisions(self) -> list[Decision]:
        choice = "the doubly robust one" if self.replaces_model else "the model's"
        return [Decision("Which value is shown?", choice, each.message) for each in self.findings]

    @property
    def caution(self) -> str:
        return " ".join(finding.text for finding in self.findings if finding.severity != "ok")


def doubly_robust(valuation: Valuation) -> DoublyRobust:
    values = valuation.values
    footing = valuation.footing
    fold = valuation.fold
    by_model = valuation.value
    if values.importance is None:
        return DoublyRobust()
    data = footing.data
    last_rows = np.flatnonzero(data.terminals)
    policy_of_row = 0 if fold is None else fold[footing.units[last_rows]]
    weights = values.importance[policy_of_row, last_rows]
    effective_size = float(weights.sum() ** 2 / (weights @ weights + TINY))  # Kish's
    if effective_size < MIN_EFFECTIVE:
        return DoublyRobust(effective_size=effective_size)

    robust = crossfit.combined(values.doubly_robust, fold)
    rows = {
        "value": (robust * data.sign).interval(valuation.t),
        "gain": (robust - values.behaviour).interval(valuation.t),
    }
    harmless = HARMLESS_SHARE_OF_VARIANCE * (by_model - values.behaviour).jackknife_variance
    difference = replace(robust - by_model, extra_variance=harmless)
    table = pd.DataFrame(rows).T
    if not abs(difference.value) > WIDENING * valuation.t_of_checks * difference.se:
        message = "The doubly robust value agrees with the model's."
        return DoublyRobust(
            table, effective_size, (Finding(CODE, "ok", message, "", effective_size),)
        )
    message = (
        f"The model's value, {number(data.sign * by_model.value)}, and the doubly robust one "
        "differ by more than chance. The state may miss something, such as the previous action."
    )
    # If the propensities are right, that method is right whatever the model, so it takes over.
    assignment = footing.trial.assignment
    is_trusted = assignment.has_random_part
    if is_trusted:
        reason = "were randomised"
        if assignment.kind == "observational":
            reason = "follow the state, and not the subject's past"
        message += f" The actions {reason}, so the figures shown are the doubly robust ones."
    finding = Finding(CODE, "caution", message, statistic=effective_size)
    return DoublyRobust(table, effective_size, (finding,), is_trusted)
