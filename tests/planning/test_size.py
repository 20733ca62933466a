"""The formulas, against R's packages, closed forms, a dense sandwich and simulated trials."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from planning import DESIGNS, finds_effect
from scipy import stats
from support import ROOT

from agents import plan
from agents.estimating import jackknife
from agents.inference.effects import estimates
from agents.planning.arguments import MIN_CLUSTERS
from agents.planning.outcomes import binary, continuous
from agents.planning.power import FTest, of_average_effect
from agents.planning.trial import Clusters, Trial
from clustered_mdp import InputError

HEARTSTEPS = {"days": 42, "per_day": 5, "probability": 0.4, "availability": 0.5, "effect": 0.1}
LINEAR = {"days": 30, "availability": 0.8, "effect": 0.25, "final_effect": 0.05}
BINARY = {"effect": None, "risk": 0.3, "relative_risk": 1.2}
RARE = {"days": 210, "probability": 0.4, "availability": 0.7, "risk": 0.1, "relative_risk": 1.15}
TENS = {"cluster_size": 10, "icc": 0.2}


def power_of_effects(effect, variance, n_clusters):
    """Of Student's t, with a variance that is n / (n − 1) times too large."""
    df = n_clusters - 1
    critical = stats.t.ppf(0.975, df) * np.sqrt(n_clusters / df)
    shift = effect / np.sqrt(variance / n_clusters)
    return stats.nct.sf(critical, df, shift) + stats.nct.sf(critical, df, -shift)


@pytest.mark.parametrize(
    ("design", "subjects"),
    [
        (HEARTSTEPS, 34),
        (LINEAR | {"baseline_terms": 2}, 65),
        (BINARY | {"days": 30, "baseline_terms": 1}, 67),
        (RARE | {"baseline_terms": 1}, 96),
    ],
)
def test_sizes_are_those_of_mrtsamplesize_and_mrtsamplesizebinary(design, subjects):
    found = plan(**design)
    assert (found.subjects, found.n_clusters, found.cautions) == (subjects, None, ())
    assert plan(**design, subjects=subjects - 1).power < 0.8 <= found.power
    assert plan(**design, subjects=subjects) == found


def test_a_changing_relative_risk_follows_the_formula_term_by_term():
    beta = np.array([np.log(1.5), np.log(0.9 / 1.5) / 9])
    m = v = np.zeros((2, 2))
    for day, _ in product(range(10), range(3)):
        f = np.array([1, day])
        e = f @ beta
        common = 0.6 * 0.3 * 0.7 * 0.2 * np.outer(f, f)
        m = m + common * np.exp(0.3 * e)
        v = v + common * np.exp(0.6 * e) * (0.7 * np.exp(-e) + 0.3 - 0.2)
    noncentrality = 90 * beta @ m @ np.linalg.inv(v) @ m @ beta
    design = {"days": 10, "per_day": 3, "probability": 0.3, "availability": 0.6, "risk": 0.2}
    found = plan(**design, relative_risk=1.5, final_relative_risk=0.9, subjects=90, alpha=0.01)
    assert found.power == pytest.approx(
        stats.ncf.sf(stats.f.isf(0.01, 2, 85), 2, 85, noncentrality), abs=1e-5
    )


def test_randomising_clusters_costs_the_design_effect():
    found = plan(days=20, effect=0.2, **TENS, randomise="clusters", n_clusters=12)
    variance = (1 + 9 * 0.2) / (10 * 20 * 0.25)
    assert found.power == pytest.approx(power_of_effects(0.2, variance, 12), abs=1e-5)
    assert found.subjects == 120


def test_no_length_makes_up_for_an_effect_that_varies_between_few_clusters():
    design = {"days": 1000, "per_day": 1000, "effect": 0.2, "randomise": "clusters"}
    found = plan(**design, **TENS, effect_sd=0.3, n_clusters=6)
    assert found.power == pytest.approx(power_of_effects(0.2, 0.3**2, 6), abs=1e-5)


@pytest.mark.parametrize("randomise", ["subjects", "clusters"])
@pytest.mark.parametrize("is_binary", [False, True])
def test_the_variance_is_a_dense_sandwich_over_every_block(randomise, is_binary):
    p, tau, icc, risk, ratio = 0.3, 0.6, 0.25, 0.2, 1.8
    shared, own = icc, np.array([1 - icc, 1 - icc])
    if is_binary:  # of Y / E(Y), in each arm
        shared = icc * (1 - risk) / risk
        own = 1 / np.array([risk, risk * ratio]) - 1 - shared
    bread = meat = 0
    for available, drawn in product(product([0, 1], repeat=3), repeat=2):
        if randomise == "clusters" and len(set(drawn)) > 1:
            continue
        draws = drawn[:1] if randomise == "clusters" else drawn
        chance = stats.bernoulli.pmf(available, tau).prod() * stats.bernoulli.pmf(draws, p).prod()
        a = np.array(drawn)[np.array(available, bool)]
        z = np.linalg.solve(shared + (own @ [1 - p, p]) * np.eye(len(a)), a - p)
        bread += chance * z @ a
        meat += chance * z @ (shared + np.diag(own[a])) @ z
    outcome = binary(10, risk, ratio, None) if is_binary else continuous(10, np.log(ratio), None)
    trial = Trial(outcome, 1, p, tau, Clusters(3, icc, 0, randomise))
    found = of_average_effect(trial, alpha=0.05).noncentrality
    assert found == pytest.approx(np.log(ratio) ** 2 / (meat / bread**2 / 10))


def test_allowing_for_spillover_costs_the_power_that_its_rule_does():
    rng = np.random.default_rng(0)
    estimate, move = rng.normal([[3], [0]], [[1], [0.8]], (2, 200_000))
    se, se_of_move = np.sqrt(rng.chisquare(9, (2, 200_000)) / 9 * 10 / 9) * [[1], [0.8]]
    t = stats.t.ppf(0.975, 9)
    adjusts = np.abs(move) > stats.t.ppf(1 - estimates.LEVEL_OF_SPILLOVER / 2, 9) * se_of_move
    lengthened = estimate + np.minimum(move, 0) - t * se
    lower = np.where(adjusts, estimate + move - t * np.hypot(se, se_of_move), lengthened)
    test = FTest(3**2 / 10, 0.05, 1, 1, 4, leaves_one_out=True, cost_of_adjusting=0.8**2)
    assert test.power(10) == pytest.approx(np.mean(lower > 0), abs=0.01)


@pytest.mark.slow
def test_the_published_check_is_of_todays_formula():
    published = pd.read_csv(ROOT / "docs" / "results" / "planning.csv", index_col="design")
    assert published.index.tolist() == list(DESIGNS)
    for name, row in published.iterrows():
        found = plan(**DESIGNS[name])
        assert (found.n_clusters or found.subjects) == row["units"]
        assert found.power == pytest.approx(row["planned"], abs=1e-4)
        is_flagged = any("large samples" in each for each in found.cautions)
        assert is_flagged or abs(row["simulated"] - found.power) < 0.03


@pytest.mark.slow
def test_effects_has_the_planned_power():
    design = {"days": 10, "effect": 0.25, "effect_sd": 0.2, "cluster_size": 4, "icc": 0.6}
    found = plan(**design, n_clusters=8)
    rng = np.random.default_rng(0)
    share = np.mean([finds_effect(design, found.subjects, rng) for _ in range(200)])
    assert share == pytest.approx(found.power, abs=0.09)  # 2.5 standard errors


def test_the_smallest_trial_is_the_smallest_that_effects_analyses():
    found = plan(days=100, effect=50, **TENS)
    assert found.n_clusters == MIN_CLUSTERS == jackknife.MIN_UNITS
    assert "over 99.9%. The test allows no smaller trial." in found.summary


@pytest.mark.parametrize("alpha", [1e-10, 0.05, 0.5])
@pytest.mark.parametrize("subjects", [5, 6, 30, 3000, 10**7])
def test_power_rises_from_the_level_to_one(alpha, subjects):
    effects = np.geomspace(1e-12, 1000, 40)
    powers = [plan(days=9, effect=each, subjects=subjects, alpha=alpha).power for each in effects]
    assert powers[0] == pytest.approx(alpha, abs=1e-6)
    assert (np.diff(powers) > -1e-9).all() and powers[-1] <= 1


def test_the_summary_names_the_test_of_a_changing_effect():
    assert "intercept and slope together" in plan(**LINEAR).summary
    assert "The test is of the average effect" in plan(**LINEAR, **TENS).summary


@pytest.mark.parametrize(
    ("changes", "caution"),
    [
        (TENS, "the same in every cluster"),
        (TENS | {"days": 1, "effect": 1, "randomise": "clusters"}, "only 6 randomisations"),
        (BINARY | {"risk": 0.01, "subjects": 100}, "only 10 events"),
    ],
)
def test_a_doubtful_answer_has_a_caution(changes, caution):
    assert caution in " ".join(plan(**{"days": 20, "effect": 0.1} | changes).cautions)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"effect": 0}, "smallest that would matter"),
        ({"effect": 1e-9}, "Even 10,000,000 subjects"),
        ({"effect": None}, "Describe one outcome"),
        ({"risk": 0.3}, "Describe one outcome"),
        (BINARY | {"final_effect": 0.1}, "Describe one outcome"),
        ({"days": 1, "final_effect": 0.2}, "two or more days"),
        ({"days": 10**9}, "at most 1,000,000 decision points"),
        ({"days": 4.5}, "whole number"),
        ({"probability": 1}, "--probability.* below 1"),
        ({"availability": 0}, "--availability.* above 0"),
        (TENS | {"availability": 1e-300}, "clearly above 0"),
        ({"availability": 50}, "at most 1, such as 0.7"),
        ({"power": 0.04}, "above the significance level"),
        ({"power": 1}, "below 1"),
        ({"alpha": 0.95}, "significance level from"),
        ({"power": 0.8, "subjects": 40}, "only one of"),
        ({"subjects": 4}, "at least 5"),
        ({"subjects": 10**30}, "at most 10,000,000"),
        ({"n_clusters": 10}, "Without clusters, give subjects"),
        ({"icc": 0.1}, "Give a cluster_size"),
        ({"randomise": "clusters"}, "Give a cluster_size"),
        ({"cluster_size": 10}, "intraclass correlation"),
        (TENS | {"icc": 1}, "below 1"),
        (TENS | {"effect_sd": -1}, "from 0 to"),
        (TENS | {"randomise": "cluster"}, "Did you mean 'clusters'"),
        (TENS | {"subjects": 95}, "Give 90 or 100"),
        (TENS | {"n_clusters": 3}, "at least 4"),
        (TENS | {"cluster_size": 10**6}, "at most 2,000"),
        (TENS | {"final_effect": -0.1}, "average over the days"),
        (BINARY | {"risk": 1.3}, "--risk.* below 1"),
        (BINARY | {"relative_risk": 4}, "is 1.2, but a risk must be below 1"),
        (BINARY | {"final_relative_risk": 4}, "Lower risk .* or final_relative_risk"),
        (BINARY | {"relative_risk": 1}, "is no effect"),
        (BINARY | {"relative_risk": 0}, "such as 1.2"),
        (BINARY | TENS | {"relative_risk": 3, "icc": 0.5}, "risks above 1"),
    ],
)
def test_an_impossible_trial_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        plan(**HEARTSTEPS | changes)


@pytest.mark.parametrize("value", [np.nan, np.inf, "0.1", True])
def test_whatever_is_no_number_is_refused_by_name(value):
    shared = HEARTSTEPS | TENS | {"effect_sd": 0.1, "power": 0.9, "alpha": 0.1, "baseline_terms": 2}
    for design in (shared | {"final_effect": 0.2}, shared | BINARY | {"final_relative_risk": 1.1}):
        for name in (name for name, given in design.items() if given is not None):
            with pytest.raises(InputError, match=f"^{name} "):
                plan(**design | {name: value})
