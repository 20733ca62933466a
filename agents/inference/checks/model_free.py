"""The check on every verdict: does the randomisation alone bear out the model's claim?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from agents.inference.scale import Scale
from agents.inference.valuation import Valuation
from agents.inference.values.estimator import Estimate
from agents.inference.values.model_free import ModelFree, first_order_gain
from agents.inference.verdict import MODEL_FREE
from agents.specification.interference.exposures import SPILL_OVER
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.words import number, with_interval

# The claim must pass the check by this many times the half-width of a 95% interval of their
# difference. That is a one-sided test at about 0.005.
CONTRADICTION = 1.3
# An estimate of zero or less casts doubt on a claim if it is this many standard errors below it.
# Otherwise the check is too noisy to have shown even a true gain.
DOUBT = 1.5
NOT_RANDOMISED = Finding(
    MODEL_FREE,
    "ok",
    "There is no model-free check, because the actions were not randomised anew at each step, or "
    "gave the policy's own too little chance. The verdict rests on the model alone.",
)


@dataclass(frozen=True, eq=False)
class ModelFreeCheck:
    table: pd.DataFrame | None
    findings: tuple[Finding, ...]
    supports: bool = True  # whether a gain that the model claims may stand


def check(valuation: Valuation) -> ModelFreeCheck:
    footing = valuation.footing
    gains = first_order_gain(valuation.own_choices, footing.replay)
    if gains is None:
        return ModelFreeCheck(None, (NOT_RANDOMISED,))
    rows = {"own": gains.own.interval(valuation.t), "cluster": gains.cluster.interval(valuation.t)}
    table = pd.DataFrame(rows).T.rename_axis("rewards")
    exposures = footing.replay.tests.exposures
    is_untested = exposures.n_shared_blocks > 0 and not exposures.shows_spill_over
    if is_untested:
        table.loc["cluster"] = np.nan
    t = valuation.t_of_checks
    if np.isnan(t):
        return ModelFreeCheck(table, ())

    # The cluster's estimate is far noisier, so it decides only where spill-over was found.
    spills_over = footing.replay.tests.finds(*SPILL_OVER)
    gain = gains.cluster if spills_over else gains.own
    message = _in_words(gains, Scale.of(footing.data, footing.replay.gamma), t)
    if footing.trial.assignment.kind == "observational":
        message += " The actions follow the state, so this too assumes no unmeasured confounding."
    if is_untested:
        message += " The blocks are too few to look for spill-over, so one of any size could hide."
    claim = valuation.value - valuation.values.behaviour
    claims_a_gain = claim.value - t * claim.se > 0
    confirms_a_gain = gain.value - t * gain.se > 0
    excess = claim - gain
    is_contradicted = not confirms_a_gain and excess.value > CONTRADICTION * t * excess.se
    is_doubted = gain.value <= 0 and excess.value > DOUBT * excess.se
    finding = Finding(MODEL_FREE, "ok", message, statistic=gain.value)
    if claims_a_gain and is_contradicted:
        message = f"The data contradict the gain that the model claims. {message}"
        remedy = (
            "An action may work in a way that the state does not record. Add state variables or "
            "lags, or look at the delayed effects with `effects`. The check also misses a true "
            "gain that needs several right decisions in a row, as reaching a goal does."
        )
        finding = Finding(MODEL_FREE, "withhold", message, remedy, gain.value)
    elif claims_a_gain and is_doubted:
        message = f"The model claims a gain, but the data alone do not point to one. {message}"
        finding = Finding(MODEL_FREE, "caution", message, statistic=gain.value)
    return ModelFreeCheck(table, (finding,), supports=not (is_contradicted or is_doubted))


def _in_words(gains: ModelFree, scale: Scale, t: float) -> str:
    def figure(gain: Estimate) -> str:
        return with_interval(gain.interval(t), scale.factor, digits=2)

    sentence = (
        f"With no model, the actions' random part puts a subject's own gain {scale.unit} at "
        f"{figure(gains.own)}"
    )
    spill_over = gains.spill_over * scale.factor
    if not spill_over.se:
        return f"{sentence}."
    sentence += f", and the gain with their cluster mates' at {figure(gains.cluster)}."
    worst_loss = t * spill_over.se - spill_over.value
    if worst_loss <= 0:
        return f"{sentence} So the mates gain too."
    return f"{sentence} So spill-over could still take away as much as {number(worst_loss, 2)}."
