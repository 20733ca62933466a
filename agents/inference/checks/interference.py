"""What to say of carry-over and spill-over, and how to widen intervals where they are suspected."""

from typing import NamedTuple

import numpy as np

from agents.inference.values.choices import Choices, choices_of_regimes
from agents.inference.values.credited import Replay
from agents.inference.values.setting import Setting
from agents.learner import Declaration
from agents.nuisance.interference.exposures import CARRY_OVER, SPILL_OVER, Kind
from agents.nuisance.interference.tests import InterferenceTests
from agents.nuisance.specification import Options, Specification
from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.checks import option
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.words import number

# A test that just fails to find an effect has not shown that there is none. So where an effect
# would move a gain by this many of its standard errors, the interval is widened to allow for it.
# The bar is lowest for spill-over at the same step, which is the hardest of the likely ones to see.
SUSPECTED: dict[Kind, float] = {
    "dose": 1.8,
    "dose by action": 1.8,
    "time by action": 1.8,
    "mates": 1.5,
    "earlier mates": 2.0,
}
# How large an effect is plausible, in standard deviations of the reward at full exposure. It keeps
# data that say next to nothing from widening an interval without end.
PLAUSIBLE = 0.5


class Margins(NamedTuple):
    """How much further an interval goes on each side."""

    below: float = 0.0
    above: float = 0.0

    def signed(self, sign: int) -> "Margins":
        return self if sign > 0 else Margins(self.above, self.below)

    def widen(self, interval: dict[str, float]) -> dict[str, float]:
        return interval | {
            "lower": interval["lower"] - self.below,
            "upper": interval["upper"] + self.above,
        }


def margins(
    policy: Choices, setting: Setting, specification: Specification, options: Options
) -> dict[str, Margins]:
    """For the policy's gain over the behaviour and over each fixed regime, by name."""
    replay = setting.replay
    assert replay is not None
    regimes = choices_of_regimes(setting.data, setting.arms)
    masks = _not_allowed_for(replay.tests, specification, options)
    if not masks:
        return dict.fromkeys(["behaviour", *regimes], Margins())
    own = replay.totals(replay.treatments(policy))
    others = {"behaviour": replay.logged_totals}
    others |= {name: replay.totals(replay.treatments(each)) for name, each in regimes.items()}
    return {name: _margins(replay, masks, own - totals) for name, totals in others.items()}


def _not_allowed_for(
    tests: InterferenceTests, specification: Specification, options: Options
) -> dict[Kind, BoolArray]:
    """The coefficients of each mechanism that the user wants tested, but the value leaves out."""
    kinds: list[Kind] = []
    if options.carryover == "auto":
        kinds += [*CARRY_OVER, "time by action"]
    if options.spillover == "auto" and not tests.actions_cluster:
        kinds += SPILL_OVER
    masks = {kind: tests.mask_of_kind(kind) for kind in kinds}
    if specification.credit:
        masks = {kind: mask & ~specification.credit.mask for kind, mask in masks.items()}
    return {kind: mask for kind, mask in masks.items() if mask.any()}


def _margins(replay: Replay, masks: dict[Kind, BoolArray], changes: FloatArray) -> Margins:
    """Each suspected effect moves the bound on its own side, as far as is plausible."""
    shifts = [0.0]
    for kind, mask in masks.items():
        effect = replay.effect(mask, replay.leverage(changes))
        if len(effect.influence) > 1 and abs(effect.value) > SUSPECTED[kind] * effect.se:
            largest_change = np.abs(mask * changes).max()
            prior_variance = (PLAUSIBLE * replay.tests.data.rewards.std() * largest_change) ** 2
            shrinkage = prior_variance / (prior_variance + effect.se**2)
            # A positive one only raises the upper bound, which decides nothing, so it can afford
            # its own error too. A negative one gets that once it is found.
            error = effect.se if effect.value > 0 or replay.tests.finds(kind) else 0.0
            shifts.append(shrinkage * (effect.value + np.sign(effect.value) * error))
    return Margins(-sum(x for x in shifts if x < 0), sum(x for x in shifts if x > 0))


def findings(specification: Specification, options: Options, learner: Declaration) -> list[Finding]:
    """What the tests found, for a value or a fit that was made under these options."""
    tests = specification.interference
    if tests is None:
        return []
    found = []
    if tests.finds(*CARRY_OVER):
        handling = _handling(tests, CARRY_OVER, "carryover", options, learner)
        found.append(_carry_over(tests, handling))
    if tests.finds(*SPILL_OVER) and tests.actions_cluster:
        found.append(_confounded(options))
    elif tests.finds(*SPILL_OVER):
        handling = _handling(tests, SPILL_OVER, "spillover", options, learner)
        found.append(_spill_over(tests, handling))
    if tests.finds("time by action"):
        found.append(_changing_effect(tests))
    return found


def _handling(
    tests: InterferenceTests,
    kinds: tuple[Kind, ...],
    name: str,
    options: Options,
    learner: Declaration,
) -> str:
    """A sentence on whether the value and the policy allow for what was found."""
    if getattr(options, name) == "none":
        return f"The value ignores that: use {option(name, 'auto')}."
    if not any(route.kind in kinds for route in tests.to_act_on):
        return "The evidence is too weak to act on, so it only widens the value's interval."
    if learner.options is None:
        return "The value allows for that."
    if getattr(learner.options, name) == "none":
        return f"The value allows for that, but the policy was learned with {option(name, 'none')}."
    return "The policy and its value allow for that."


def _carry_over(tests: InterferenceTests, handling: str) -> Finding:
    message = "Earlier actions matter beyond the recorded state (carry-over)."
    if not tests.finds("dose by action"):
        verb = "costs" if _largest(tests, "dose") < 0 else "pays"
        message += f" Treatment also {verb} at later steps. {handling}"
        return Finding("carry-over", "caution", message)
    direction = "falls" if _largest(tests, "dose by action") < 0 else "rises"
    message += f" The benefit of treatment {direction} with recent treatment. {handling}"
    remedy = (
        f"With {option('dose', True)} the policy sees recent treatment, and can time its actions."
    )
    has_doses = tests.data.schema is not None and tests.data.schema.dose
    return Finding("carry-over", "caution", message, "" if has_doses else remedy)


def _spill_over(tests: InterferenceTests, handling: str) -> Finding:
    effect = _largest(tests, *SPILL_OVER)
    verb = "takes from" if effect < 0 else "also helps"
    message = (
        f"Treating a subject {verb} their cluster mates (spill-over), by {number(abs(effect), 2)} "
        f"in all. {handling} Values are for whole clusters that follow a policy."
    )
    return Finding("spill-over", "caution", message, statistic=effect)


def _confounded(options: Options) -> Finding:
    message = (
        "A subject's outcome goes with the actions of their cluster mates. That may be spill-over. "
        "But a block's actions go together, so a confounder that drives both its actions and its "
        "outcomes would look the same."
    )
    if options.spillover == "none":
        return Finding("spill-over-or-confounding", "caution", message)
    remedy = (
        "If blocks were randomised to different probabilities, give each row its own block's. If "
        f"subjects cannot affect each other, pass {option('spillover', 'none')}."
    )
    return Finding("spill-over-or-confounding", "withhold", message, remedy)


def _changing_effect(tests: InterferenceTests) -> Finding:
    change = _largest(tests, "time by action")
    message = (
        f"The benefit of treatment {'falls' if change < 0 else 'rises'} with time on study, by "
        f"{number(abs(change), 2)} from the first step to the last. The policy and its value use "
        "the mean effect, so they may not hold later on."
    )
    remedy = f"With {option('horizon', 'study')} the policy can change with time."
    return Finding("changing-effect", "caution", message, remedy, change)


def _largest(tests: InterferenceTests, *kinds: Kind) -> float:
    """The effect of full exposure by the routes found, for the treatment that has the most."""
    effects = tests.effects(*(route for route in tests.found if route.kind in kinds))
    return float(effects[np.abs(effects).argmax()])
