"""What to say of carry-over, spill-over and an effect that changes with time."""

import numpy as np

from agents.inference.analysis import PolicyAnalysis
from agents.learner import Declaration
from agents.specification.interference.exposures import CARRY_OVER, SPILL_OVER, Kind
from agents.specification.interference.tests import InterferenceTests
from agents.specification.trial import Options
from clustered_mdp.common.checks import option
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.words import number

MOSTLY_COUNTED = 0.65  # of a delayed effect. At γ = 0.9, a half-life of three steps leaves this.


def findings(analysis: PolicyAnalysis) -> list[Finding]:
    tests = analysis.trial.interference
    assert tests is not None
    options = analysis.options
    learner = analysis.declared
    found = []
    if tests.finds(*CARRY_OVER):
        handling = _handling(tests, CARRY_OVER, "carryover", options, learner)
        found.append(_carry_over(tests, handling))
    if tests.finds(*SPILL_OVER) and tests.assignment.mates_share_actions:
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
    if not any(pathway.kind in kinds for pathway in tests.to_act_on):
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
        return Finding("carry-over", "caution", message, _on_the_discount(tests))
    direction = "falls" if _largest(tests, "dose by action") < 0 else "rises"
    message += f" The benefit of treatment {direction} with recent treatment. {handling}"
    remedy = (
        f"With {option('dose', True)} the policy sees recent treatment, and can time its actions."
    )
    has_doses = tests.data.schema is not None and tests.data.schema.dose
    return Finding("carry-over", "caution", message, "" if has_doses else remedy)


def _on_the_discount(tests: InterferenceTests) -> str:
    """Advice where an effect comes so slowly that the best policy may depend on gamma."""
    pathways = [pathway for pathway in tests.found if pathway.kind == "dose"]
    whole = tests.effects(*pathways)
    largest = np.abs(whole).argmax()
    counted = tests.effects(*pathways, discounted=True)[largest] / whole[largest]
    if not 0 < counted < MOSTLY_COUNTED:
        return ""
    return (
        f"The discount of {tests.gamma:g} counts only about {round(counted, 1):.0%} of that later "
        "effect. If your aim is the long-run average, raise gamma."
    )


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
    """The effect of full exposure by the pathways found, for the treatment that has the most."""
    effects = tests.effects(*(pathway for pathway in tests.found if pathway.kind in kinds))
    return float(effects[np.abs(effects).argmax()])
