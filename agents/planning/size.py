"""`plan`: the size of a micro-randomised trial for a power, or its power for a size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agents.planning import outcomes
from agents.planning.arguments import (
    MIN_CLUSTERS,
    checked,
    count,
    named,
    proportion,
    share_available,
)
from agents.planning.outcomes import Binary
from agents.planning.power import MAX_UNITS, FTest, of_average_effect, of_subjects
from agents.planning.trial import Clusters, Randomised, Trial
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.words import counted, number

USUAL_POWER = 0.8
# A significance level past this is likelier to be a confidence level, given by mistake.
HIGHEST_ALPHA = 0.5
# Below this, 1 − alpha loses its digits to rounding.
LOWEST_ALPHA = 1e-10
# For one subject. It is a decision a minute for two years, so more is likelier to be a mistake.
MAX_DECISIONS = 1_000_000

# The formulas are for large samples. With fewer of these expected in either arm, simulated power
# has differed from theirs by more than three points.
FEW_RANDOMISATIONS = 30
FEW_EVENTS = 100
# A higher power would be rounded to 100%, which no trial has.
HIGHEST_POWER_SHOWN = 0.999


@dataclass(frozen=True)
class Plan:
    """A trial's size, and the power at that size.

    Attributes:
        subjects: in all clusters together.
        n_clusters: None if the subjects are independent.
        power: at this size, so it is at least the power that was asked for.
        summary: the answer in sentences, with the design and the test that it holds for.
        cautions: why the real power may differ.
    """

    subjects: int
    n_clusters: int | None
    power: float
    summary: str
    cautions: tuple[str, ...]


def plan(
    *,
    days: int,
    per_day: int = 1,
    probability: float = 0.5,
    availability: float = 1.0,
    effect: float | None = None,
    final_effect: float | None = None,
    risk: float | None = None,
    relative_risk: float | None = None,
    final_relative_risk: float | None = None,
    cluster_size: int = 1,
    icc: float | None = None,
    effect_sd: float = 0.0,
    randomise: Randomised = "subjects",
    power: float | None = None,
    subjects: int | None = None,
    n_clusters: int | None = None,
    alpha: float = 0.05,
    baseline_terms: int = 3,
) -> Plan:
    """The subjects that a micro-randomised trial needs for a power, or its power for a size.

    Give `effect` for a continuous outcome, or `risk` and `relative_risk` for a binary one.

    Args:
        days, per_day: the trial's length, and the decision points on each day.
        probability: of treatment, for a subject who is available.
        availability: the share of decision points at which a subject can be treated.
        effect: the difference in means, in standard deviations of the untreated outcome.
        risk, relative_risk: the untreated risk, and the factor by which treatment multiplies it.
        final_effect, final_relative_risk: the value on the last day, if the effect changes. The
            difference, or the log of the ratio, then moves in a line from the first day's.
        cluster_size: the subjects in each cluster.
        icc: the intraclass correlation, between the untreated outcomes of two cluster mates at one
            decision point. Clusters need it.
        effect_sd: the standard deviation between clusters of the effect, or of the log relative
            risk.
        randomise: whether "subjects" or whole "clusters" are randomised at each decision point.
        power, subjects, n_clusters: give one at most. By default the power is 0.8.
        alpha: the two-sided significance level.
        baseline_terms: the parameters of the model for the untreated mean. Without clusters, each
            costs a degree of freedom.
    """
    if count("days", days) * count("per_day", per_day) > MAX_DECISIONS:
        raise InputError(
            f"A subject can have at most {MAX_DECISIONS:,} decision points. Lower "
            f"{named('days')} or {named('per_day')}."
        )
    trial = Trial(
        outcome=_outcome(days, effect, final_effect, risk, relative_risk, final_relative_risk),
        per_day=per_day,
        probability=proportion("probability", probability, example="0.5"),
        availability=share_available(availability),
        clusters=Clusters.of(cluster_size, icc, effect_sd, randomise),
    )
    test = _test(trial, alpha, baseline_terms)

    if sum(each is not None for each in (power, subjects, n_clusters)) > 1:
        raise InputError(
            f"Give only one of {named('power')}, {named('subjects')} and {named('n_clusters')}. "
            "The others follow from it."
        )
    if subjects is not None:
        n_units = _units_of_subjects(trial, test, subjects)
    elif n_clusters is not None:
        n_units = _units_of_clusters(trial, test, n_clusters)
    else:
        n_units = _units_for_power(trial, test, USUAL_POWER if power is None else power)
    if n_units > MAX_UNITS:
        raise InputError(f"Give a size of at most {MAX_UNITS:,} subjects or clusters.")

    return Plan(
        subjects=n_units * trial.cluster_size,
        n_clusters=n_units if trial.clusters else None,
        power=test.power(n_units),
        summary=size_in_words(trial, test, n_units),
        cautions=tuple(cautions_on(trial, n_units)),
    )


def _outcome(
    days: int,
    effect: float | None,
    final_effect: float | None,
    risk: float | None,
    relative_risk: float | None,
    final_relative_risk: float | None,
) -> outcomes.Continuous | outcomes.Binary:
    if effect is not None and (risk, relative_risk, final_relative_risk) == (None, None, None):
        return outcomes.continuous(days, effect, final_effect)
    if risk is not None and relative_risk is not None and (effect, final_effect) == (None, None):
        return outcomes.binary(days, risk, relative_risk, final_relative_risk)
    raise InputError(
        f"Describe one outcome. A continuous one takes {named('effect')}, and may take "
        f"{named('final_effect')}. A binary one takes {named('risk')} and "
        f"{named('relative_risk')}, and may take {named('final_relative_risk')}."
    )


def _test(trial: Trial, alpha: float, baseline_terms: int) -> FTest:
    expected = f"a significance level from {LOWEST_ALPHA:g} to {HIGHEST_ALPHA}, such as 0.05"
    alpha = checked("alpha", alpha, lambda x: LOWEST_ALPHA <= x <= HIGHEST_ALPHA, expected)
    baseline_terms = count("baseline_terms", baseline_terms)
    if trial.clusters:
        return of_average_effect(trial, alpha)
    return of_subjects(trial, alpha, baseline_terms)


def _units_of_subjects(trial: Trial, test: FTest, subjects: int) -> int:
    size = trial.cluster_size
    n_units, left_over = divmod(count("subjects", subjects, test.fewest_units * size), size)
    if left_over:
        raise InputError(
            f"{subjects:,} subjects do not fill clusters of {size}. Give {n_units * size} or "
            f"{(n_units + 1) * size} {named('subjects')}, or give {named('n_clusters')}."
        )
    return n_units


def _units_of_clusters(trial: Trial, test: FTest, n_clusters: int) -> int:
    if not trial.clusters:
        raise InputError(
            f"{named('n_clusters')} needs a {named('cluster_size')} of 2 or more. Without "
            f"clusters, give {named('subjects')}."
        )
    return count("n_clusters", n_clusters, test.fewest_units)


def _units_for_power(trial: Trial, test: FTest, power: float) -> int:
    expected = f"above the significance level of {test.alpha:g} and below 1, such as 0.8"
    power = checked("power", power, lambda x: test.alpha < x < 1, expected)
    n_units = test.units_for(power)
    if n_units is not None:
        return n_units
    units = "clusters" if trial.clusters else "subjects"
    remedy = "Plan for a larger effect, or for more available decision points."
    if trial.clusters and trial.effect_changes:
        remedy = f"With clusters the test is of the effect's average over the days. {remedy}"
    raise InputError(f"Even {MAX_UNITS:,} {units} would not give a power of {power:g}. {remedy}")


# A planned size in sentences: what it holds for, and when the formula is not to be trusted.


def size_in_words(trial: Trial, test: FTest, n_units: int) -> str:
    """The answer on a line of its own, and then its conditions."""
    size = counted(n_units * trial.cluster_size, "subject")
    if trial.clusters:
        size += f" in {n_units:,} clusters of {trial.cluster_size}"
    answer = f"{size} give a power of {_percent(test.power(n_units))}."
    if n_units == test.fewest_units:
        answer += " The test allows no smaller trial."
    conditions = [
        _design(trial),
        _effect(trial),
        _clusters(trial),
        _test_in_words(trial, test, n_units),
    ]
    return f"{answer}\n{' '.join(conditions)}"


def _percent(power: float) -> str:
    return f"{power:.1%}" if power <= HIGHEST_POWER_SHOWN else f"over {HIGHEST_POWER_SHOWN:.1%}"


def _design(trial: Trial) -> str:
    unit = "cluster" if _is_by_cluster(trial) else "subject"
    when = f"anew at each of {trial.n_decisions:,} decision points"
    return (
        f"Each {unit} is randomised {when if trial.n_decisions > 1 else 'once'}, with a "
        f"probability of treatment of {trial.probability:g}. Subjects are available "
        f"{number(100 * trial.availability)}% of the time."
    )


def _is_by_cluster(trial: Trial) -> bool:
    return trial.clusters is not None and trial.clusters.randomise == "clusters"


def _effect(trial: Trial) -> str:
    outcome = trial.outcome
    ends = outcome.effects[[0, -1]]
    first, last = map(number, np.exp(ends) if isinstance(outcome, Binary) else ends)
    course = f"goes from {first} to {last}" if trial.effect_changes else f"is {first}"
    if isinstance(outcome, Binary):
        return f"The untreated risk is {outcome.risk:g}, and the relative risk {course}."
    return f"The effect {course} standard deviations of the outcome."


def _clusters(trial: Trial) -> str:
    if not trial.clusters:
        return "Subjects are independent, and the effect does not vary between them."
    scale = "log relative risk" if isinstance(trial.outcome, Binary) else "effect"
    return (
        f"The intraclass correlation is {trial.clusters.icc:g}, and the {scale} has a standard "
        f"deviation of {trial.clusters.effect_sd:g} between clusters."
    )


def _test_in_words(trial: Trial, test: FTest, n_units: int) -> str:
    level = f"at a significance level of {test.alpha:g}"
    if not trial.effect_changes:
        return f"The test is two-sided, {level}."
    if trial.clusters:
        return f"The test is of the average effect over the days. It is two-sided, {level}."
    joint = f"The test is of the effect's intercept and slope together, {level}."
    if n_units < MIN_CLUSTERS:
        return joint
    power = of_average_effect(trial, test.alpha).power(n_units)
    return f"{joint} `effects` tests the average effect, with a power of {_percent(power)}."


def cautions_on(trial: Trial, n_units: int) -> Iterator[str]:
    if trial.clusters and not trial.clusters.effect_sd:
        yield (
            "The effect is taken to be the same in every cluster. If it varies, more clusters are "
            f"needed. Try some values of {named('effect_sd')}."
        )

    p = trial.probability
    n_available = n_units * trial.cluster_size * trial.n_decisions * trial.availability
    n_randomised = n_available
    if _is_by_cluster(trial):
        anyone_available = 1 - (1 - trial.availability) ** trial.cluster_size
        n_randomised = n_units * trial.n_decisions * anyone_available
    in_smaller_arm = n_randomised * min(p, 1 - p)
    if in_smaller_arm < FEW_RANDOMISATIONS:
        yield _too_few(in_smaller_arm, "randomisation")

    if isinstance(trial.outcome, Binary):
        relative_risk = np.exp(trial.outcome.effects).mean()
        n_events = n_available * trial.outcome.risk * min(p * relative_risk, 1 - p)
        if n_events < FEW_EVENTS:
            yield _too_few(n_events, "event")


def _too_few(expected: float, noun: str) -> str:
    return (
        f"One arm expects only {counted(round(expected), noun)}. The formula is for large "
        "samples, so the real power may be several points lower or higher. Leave a margin."
    )
