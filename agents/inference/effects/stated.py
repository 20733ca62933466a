"""Checking a table against the design that the user has stated.

A table that the design's estimator cannot analyse is refused. One that only looks unlikely under
the design gets a caution, since the user knows the study and a test may be wrong.
"""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agents.inference.effects.designs import Study
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.words import counted
from clustered_mdp.tables.timeline import without_arm

CODE = "stated-design"
SEEN_ONCE = "no subject or cluster has a second decision"
_BEFORE_TREATMENT = re.compile(r"(?i)(base ?line|screening|enroll?ment|pre.?(test|treatment)?)")


def against_the_table(study: Study) -> list[Finding]:
    if study.stated not in CONTRADICTIONS:
        return []
    if contradiction := CONTRADICTIONS[study.stated](study):
        found = replace(study, stated=None).design
        raise InputError(
            f"The table does not fit {option('design', study.stated)}: {contradiction}. It looks "
            f"like this instead: {found}. Check the subject, time and action, or change the design."
        )
    if doubt := _doubt(study):
        remedy = f"If the actions were not randomised, pass {option('design', 'observational')}."
        return [Finding(CODE, "caution", f"The design is {study.stated}, but {doubt}.", remedy)]
    return []


def on_a_visit_before_treatment(study: Study) -> list[Finding]:
    """Only its label can show one, and a trial's table very often begins with it."""
    data = study.data
    if study.design != "randomised once" or not (data.schema and data.intake):
        return []
    first = data.intake.time_labels.get(str(data.times.min() + data.schema.next_reward), "")
    if not _BEFORE_TREATMENT.fullmatch(without_arm(first)):
        return []
    message = (
        f"The first visit, {first!r}, seems to come before treatment. The arms cannot differ "
        "there, so it dilutes the mean over visits."
    )
    remedy = (
        f"Add {data.schema.reward} to the state, and pass {option('next_reward', True)}. Its first "
        "value is then a covariate, and the later ones are the outcomes."
    )
    return [Finding("visit-before-treatment", "caution", message, remedy)]


def _doubt(study: Study) -> str:
    assignment = study.assignment
    if study.stated in ("stepped-wedge", "crossover") or assignment.is_recorded:
        return ""
    if study.stated == "parallel":
        is_unbalanced = study.design == "one decision" and assignment.follows_state
        return "the arms differ in the state by more than chance" if is_unbalanced else ""
    if study.stated == "micro-randomised" and assignment.kind == "observational":
        return "the actions follow the state or the past, and no probability is recorded"
    return ""


def _micro_randomised(study: Study) -> str:
    if not study.courses.continues.any():
        return SEEN_ONCE
    if study.courses.keep_to_arms:
        return "nearly all keep their first action"
    return "" if study.origin is None else "nobody ever returns to an action that they left"


def _parallel(study: Study) -> str:
    courses = study.courses
    begins = np.append(True, ~courses.continues)
    return "" if np.ptp(courses.actions[begins]) else "all begin with the same action"


def _smart(study: Study) -> str:
    if not study.courses.continues.any():
        return SEEN_ONCE
    return "" if study.data.is_brief else "it is not a study of a few stages"


def _stepped_wedge(study: Study) -> str:
    courses = study.courses
    if not courses.switches.any():
        return "no subject, and no cluster as a whole, ever changes action"
    if study.origin is not None:
        return ""
    first = np.bincount(courses.actions[courses.times == courses.times.min()]).argmax()
    returns = np.flatnonzero(courses.switches & (courses.actions[1:] == first)) + 1
    if not len(returns):
        return "they do not all start from the same action"
    data = study.data
    holders = np.unique(data.clusters if courses.by_cluster else data.subjects)
    who = "cluster" if courses.by_cluster else "subject"
    example = f"{who} {holders[courses.holders[returns[0]]]}"
    count = counted(len(np.unique(courses.holders[returns])), who)
    return f"{count} went back to {data.action_labels[first]!r}, such as {example}"


def _crossover(study: Study) -> str:
    courses = study.courses
    if courses.n_who_switch <= courses.arm_sizes.sum() / 2:
        return "most have only one action"
    return "" if study.origin is None else "the actions come in one order for everyone"


def _n_of_1(study: Study) -> str:
    if study.is_one_series:
        return ""
    n_subjects = study.data.people.max() + 1
    return f"it has {n_subjects:,} subjects" if n_subjects > 1 else "it names a cluster"


CONTRADICTIONS: dict[str | None, Callable[[Study], str]] = {
    "micro-randomised": _micro_randomised,
    "parallel": _parallel,
    "smart": _smart,
    "stepped-wedge": _stepped_wedge,
    "crossover": _crossover,
    "n-of-1": _n_of_1,
}
