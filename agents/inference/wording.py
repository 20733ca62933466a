"""Values in plain terms: per step or per study, and over what time."""

from dataclasses import dataclass

import numpy as np

from agents.estimating.design import stage_means
from agents.inference.evaluation import Evaluation
from clustered_mdp.data.dataset import ClusteredDataset


def number(value: float, digits: int = 4) -> str:
    if np.isnan(value):
        return "n/a"
    plain = np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")
    return f"{value:,.0f}" if abs(value) >= 1000 else plain


@dataclass(frozen=True)
class Scale:
    factor: float  # from a return to the figure that is shown
    unit: str
    span: str
    observed: float

    @staticmethod
    def of(data: ClusteredDataset, gamma: float) -> "Scale":
        step = (
            f" of {data.schema.step}"
            if data.schema and data.schema.step.unit not in ("unit", "visit", "workday")
            else ""
        )
        weight = f" Each step counts {gamma:g} times as much as the one before." * (gamma < 1)
        if count := data.n_stages:
            every = data.with_dropouts()
            reached = np.cumprod(
                np.append(1, gamma * (1 - stage_means(every, every.terminals))[:-1])
            )
            span = f"Figures are one subject's totals over {count} stage{'s' * (count > 1)}."
            return Scale(
                1,
                "over the study",
                span + weight,
                data.sign * reached @ stage_means(every, every.rewards),
            )
        if data.terminals.any():
            span = f"Figures are totals for one subject until the episode ends.{weight}"
            observed = data.rewards.sum() / data.terminals.sum() if gamma == 1 else np.nan
            return Scale(1, "per episode", span, data.sign * observed)
        span = (
            f"Figures are averages for one subject over roughly the first {1 / (1 - gamma):.0f} "
            f"steps{step}, "
            f"as if the process went on for ever.{weight}"
        )
        return Scale(1 - gamma, "per step", span, data.sign * data.rewards.mean())


def outcome(data: ClusteredDataset) -> str:
    schema = data.schema
    return f"{schema.reward}{', net of costs,' * bool(schema.cost)}" if schema else "the reward"


def headline(verdict: str, evaluation: Evaluation | None, data: ClusteredDataset) -> str:
    """What the verdict means. One that is withheld quotes no figure."""
    if evaluation is None or verdict == "withheld":
        return "The estimate cannot be trusted as it stands."
    scale = Scale.of(data, evaluation.gamma)
    gain = evaluation.differences.loc["behaviour"] * scale.factor
    estimate, lower, upper = (number(gain[name], 3) for name in ("estimate", "lower", "upper"))
    found = f"{estimate} {scale.unit} (95% interval {lower} to {upper})"
    if gain["estimate"] > 0:
        found = f"would {'raise' if data.sign > 0 else 'lower'} {outcome(data)} by {found}"
    else:
        found = f"shows no gain in {outcome(data).rstrip(',')}: {found}"
    meaning = "is a loss beyond chance" if gain["upper"] < 0 else "could be chance"
    meaning = "is a gain beyond chance" if verdict == "gain" else meaning
    return f"Against what was done in the data, the policy {found}. That {meaning}."
