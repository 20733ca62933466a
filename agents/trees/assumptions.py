"""What these learners do about the specification tests: they run them, and say what they ignore.

They learn from the credited rewards, which allows for carry-over and spill-over. They have no
instruments, so they cannot allow for most other findings. `evaluate` still does, because the
specification keeps its adjustments.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

from agents.specification.trial import (
    CONFOUNDED_WITH_PERIODS,
    NOTHING_FOUND,
    InterferenceOption,
    Lasting,
    Options,
    TrialDesign,
)
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError

TestsOption: TypeAlias = Literal["auto", "none"]

# Each finding of the tests, as the user is told of it.
FINDINGS = {
    "subjects": "subjects differ in lasting ways that the state misses",
    "clusters": "clusters differ in lasting ways that the state misses",
    "periods": "outcomes or actions change with the calendar",
    "probabilities": "the recorded probabilities of the actions vary",
}
# And in the field's terms.
TERMS = {
    "subjects": "subject effects",
    "clusters": "cluster effects",
    "periods": "period effects",
    "probabilities": "varying probabilities",
}


def options_of(
    name: str, lasting: TestsOption, carryover: InterferenceOption, spillover: InterferenceOption
) -> Options:
    """The options of the learner with this name."""
    options = Options(lasting, carryover, spillover)
    if lasting not in get_args(TestsOption):
        raise InputError(
            f"{name} cannot use {option('lasting', lasting)}. Pass 'auto' or 'none', or use GFQI."
        )
    return options


def design_as_used(name: str, trial: TrialDesign, allowed_for: Collection[str]) -> TrialDesign:
    """The tests' result, as it bears on a learner that allows only for the given findings."""
    if not trial.lasting.message:  # nothing was looked for
        return trial
    tested = trial.lasting
    recorded, note = trial.assignment.recorded
    cautions = [note] if recorded is None else []
    if any(finding not in allowed_for for finding in tested.found):
        cautions.append(_cannot_allow(name, tested.found, allowed_for))
    if trial.credit and trial.credit.tests.finds("dose by action"):
        cautions.append(
            f"{name} cannot allow for the dose that its own policy keeps up, so it may treat too "
            f"many or too few. Use GFQI, or {option('dose', True)}."
        )
    codes: tuple[str, ...] = ()
    if CONFOUNDED_WITH_PERIODS.code in tested.codes:
        cautions.append(CONFOUNDED_WITH_PERIODS.message)
        codes = (CONFOUNDED_WITH_PERIODS.code,)
    message = NOTHING_FOUND
    if tested.found:
        message = f"The tests found that {_listed(tested.found)}."
    own = Lasting(tested.found, "none", tested.fades, message, " ".join(cautions).strip(), codes)
    return replace(trial, lasting=own)


def _cannot_allow(name: str, found: tuple[str, ...], allowed_for: Collection[str]) -> str:
    ignored = " or ".join(TERMS[finding] for finding in found if finding not in allowed_for)
    return (
        f"{name} cannot allow for the {ignored} in these data, so its policy may be biased. GFQI "
        "can: compare the two with select, or add state variables."
    )


def _listed(findings: Collection[str]) -> str:
    return ", and that ".join(FINDINGS[finding] for finding in findings)
