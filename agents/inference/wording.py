"""The verdict in a sentence, for the terminal and the report."""

import numpy as np
import pandas as pd

from agents.inference.effects.outcomes import has_final_outcome
from agents.inference.evaluation import Evaluation
from agents.inference.personal import CONTINUING_OVER_ONE_POLICY, OVER_BEHAVIOUR, OVER_ONE_POLICY
from agents.inference.scale import Scale, outcome
from agents.inference.verdict import Verdict
from clustered_mdp.common.words import number, with_interval
from clustered_mdp.data.dataset import ClusteredDataset

SAME_LEVEL = 0.1  # standard deviations of the reward, within which two means can stand side by side


def valued_outcome(data: ClusteredDataset) -> str:
    """What a value measures. Over several steps, a level is counted and has no one chance."""
    has_levels = data.schema is not None and data.schema.good is not None
    adds_steps = data.terminals.any() and not data.terminals.all() and not has_final_outcome(data)
    return outcome(data, is_total=has_levels and bool(adds_steps))


def headline(
    verdict: Verdict,
    evaluation: Evaluation | None,
    data: ClusteredDataset,
    learned: bool = False,
    budget: float | None = None,
) -> str:
    """What the verdict means. One that is withheld quotes no figure.

    A `learned` policy's headline also says whether its tailoring is worth anything. One with a
    `budget` is set beside the baseline instead, since no other fixed choice keeps to that.
    """
    if evaluation is None or verdict == "withheld":
        return "The estimate cannot be trusted as it stands."
    if evaluation.personalising is not None:
        return _on_personalising(evaluation.personalising, evaluation, data)
    scale = Scale.of(data, evaluation.gamma)
    gain = evaluation.differences.loc["behaviour"]
    if verdict == "gain":
        meaning = "is a gain beyond chance"
    elif gain["lower"] > 0:
        meaning = "rests on the model alone"
    elif gain["upper"] < 0:
        meaning = "is a loss beyond chance"
    else:
        meaning = "could be chance"
    claim = _claim(gain, scale, data)
    over_behaviour = f"Against what was done in the data, the policy {claim}. That {meaning}."
    best = best_fixed(evaluation)
    if not learned or best is None or evaluation.fixed is None:
        return over_behaviour
    if budget is not None and budget < 1:
        baseline = evaluation.fixed.index[0]
        return (
            f"{over_behaviour} It leaves the baseline in at most {budget:.0%} of decisions, and "
            f"over {baseline} it gains {_figure(evaluation.differences.loc[baseline], scale)}."
        )

    over_best = _figure(evaluation.differences.loc[best], scale)
    if tailoring_is_proven(evaluation):
        # Under habituation, even a coin beats every fixed choice. That is no merit of the rules.
        beats = "Tailoring helps: the policy beats" if verdict == "gain" else "The policy does beat"
        if data.n_stages > 1 and evaluation.fixed.index.str.startswith("always ").all():
            return (
                f"{over_behaviour} It beats every single action, and {best} by {over_best}, "
                "through tailoring or through changing action between stages."
            )
        return f"{over_behaviour} {beats} every fixed choice, and {best} by {over_best}."
    lead = f"No fixed choice is clearly best. The highest estimate is that of {best}."
    if _is_clearly_best(evaluation.fixed, best):
        lead = f"The best fixed choice is {best}."
    if evaluation.differences.loc[best, "se"] == 0:
        return f"{over_behaviour} {lead} The policy is simply that choice."
    return f"{over_behaviour} {lead} Tailoring is unproven: over {best} it gains {over_best}."


def _on_personalising(gains: pd.DataFrame, evaluation: Evaluation, data: ClusteredDataset) -> str:
    meaning = "is a gain beyond chance" if evaluation.verdict == "gain" else "is no clear gain"
    finding = "helps" if evaluation.personalising_helps else "is unproven"
    return (
        f"Against what was done in the data, the personal policy's gain in {valued_outcome(data)} "
        f"is {with_interval(gains.loc[OVER_BEHAVIOUR])} for each decision. That {meaning}. "
        f"Personalising {finding}: over one policy for all, it gains "
        f"{with_interval(gains.loc[OVER_ONE_POLICY])} for those who begin with no history, and "
        f"{with_interval(gains.loc[CONTINUING_OVER_ONE_POLICY])} in the last third of their stay."
    )


def beside_the_value(evaluation: Evaluation, data: ClusteredDataset) -> str:
    """A sentence on what to compare the policy's value with."""
    scale = Scale.of(data, evaluation.gamma)
    behaviour = evaluation.differences.loc["behaviour", "value"] * scale.factor
    sentence = f"What was done in the data is worth {number(behaviour)}"
    if np.isnan(scale.observed):
        return f"{sentence}."
    if abs(scale.observed - behaviour) <= SAME_LEVEL * data.rewards.std():
        return f"{sentence}, and the observed mean is {number(scale.observed)}."
    why = "early steps count for more" if evaluation.gamma < 1 else "they allow for dropout"
    return f"{sentence}. Compare these two, and not the plain mean of the rows: {why}."


def best_fixed(evaluation: Evaluation) -> str | None:
    if evaluation.fixed is None or evaluation.fixed.empty:
        return None
    return str(evaluation.fixed["estimate"].idxmax())


def _is_clearly_best(fixed: pd.DataFrame, best: str) -> bool:
    """Whether its interval lies above every other's, which is a cautious test."""
    return bool((fixed["upper"].drop(best) < fixed.loc[best, "lower"]).all())


def tailoring_is_proven(evaluation: Evaluation) -> bool:
    """It must clearly beat every fixed choice, so their number needs no correction."""
    return bool((evaluation.differences["lower"].drop("behaviour") > 0).all())


def _claim(gain: pd.Series, scale: Scale, data: ClusteredDataset) -> str:
    if gain["estimate"] <= 0:
        return f"shows no gain in {valued_outcome(data)}: {_figure(gain, scale)}"
    direction = "raise" if data.sign > 0 else "lower"
    return f"would {direction} {valued_outcome(data)} by {_figure(gain, scale)}"


def _figure(gain: pd.Series, scale: Scale) -> str:
    return with_interval(gain, scale.factor, unit=scale.unit)
