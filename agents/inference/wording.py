"""Values in plain terms, for the terminal and the report: per step or per study, over what time."""

from dataclasses import dataclass

import numpy as np

from agents.estimating.design import stage_means
from agents.inference.evaluation import Evaluation
from agents.inference.verdict import Verdict
from clustered_mdp.common.words import counted, number
from clustered_mdp.data.dataset import ClusteredDataset

UNITS_WITHOUT_LENGTH = ("unit", "visit", "workday")


@dataclass(frozen=True)
class Scale:
    """How a return is shown.

    Attributes:
        factor: from a return to the figure that is shown.
        unit: such as "per step".
        span: a sentence on what the figures cover.
        observed: the same figure, straight from the data, or NaN.
    """

    factor: float
    unit: str
    span: str
    observed: float

    @staticmethod
    def of(data: ClusteredDataset, gamma: float) -> "Scale":
        discounting = ""
        if gamma < 1:
            discounting = f" Each step counts {gamma:g} times as much as the one before."
        if data.n_stages:
            span = f"Figures are one subject's totals over {counted(data.n_stages, 'stage')}."
            return Scale(1, "over the study", span + discounting, _observed_total(data, gamma))
        if data.terminals.any():
            span = "Figures are totals for one subject until the episode ends."
            observed = data.rewards.sum() / data.terminals.sum() if gamma == 1 else np.nan
            return Scale(1, "per episode", span + discounting, data.sign * observed)
        steps = f"{1 / (1 - gamma):.0f} steps"
        if data.schema and data.schema.step.unit not in UNITS_WITHOUT_LENGTH:
            steps += f" of {data.schema.step}"
        span = (
            f"Figures are averages for one subject over roughly the first {steps}, as if the "
            "process went on for ever."
        )
        return Scale(1 - gamma, "per step", span + discounting, data.sign * data.rewards.mean())


def _observed_total(data: ClusteredDataset, gamma: float) -> float:
    everyone = data.with_dropouts()
    survival = gamma * (1 - stage_means(everyone, everyone.terminals))
    reaching = np.cumprod(np.append(1, survival[:-1]))
    return float(data.sign * reaching @ stage_means(everyone, everyone.rewards))


def outcome(data: ClusteredDataset) -> str:
    if data.schema is None:
        return "the reward"
    return f"{data.schema.reward} (net of costs)" if data.schema.cost else data.schema.reward


def headline(verdict: Verdict, evaluation: Evaluation | None, data: ClusteredDataset) -> str:
    """What the verdict means. One that is withheld quotes no figure."""
    if evaluation is None or verdict == "withheld":
        return "The estimate cannot be trusted as it stands."
    scale = Scale.of(data, evaluation.gamma)
    gain = evaluation.differences.loc["behaviour"] * scale.factor
    estimate, lower, upper = (number(gain[name], 3) for name in ("estimate", "lower", "upper"))
    figure = f"{estimate} {scale.unit} (95% interval {lower} to {upper})"
    if gain["estimate"] > 0:
        direction = "raise" if data.sign > 0 else "lower"
        claim = f"would {direction} {outcome(data)} by {figure}"
    else:
        claim = f"shows no gain in {outcome(data)}: {figure}"
    if verdict == "gain":
        meaning = "is a gain beyond chance"
    elif gain["upper"] < 0:
        meaning = "is a loss beyond chance"
    else:
        meaning = "could be chance"
    return f"Against what was done in the data, the policy {claim}. That {meaning}."
