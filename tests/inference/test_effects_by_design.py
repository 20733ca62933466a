"""Each design gets its own analysis. The trials are those of scripts/designs.py."""

import json
import re
import tracemalloc

import designs
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from typer.testing import CliRunner

from agents import effects
from agents.cli import app
from agents.inference.effects.designs import Study
from agents.inference.effects.table import primary_analysis
from clustered_mdp import ClusteredDataset
from clustered_mdp.common.exceptions import InputError


def first(table, trial, **changes):
    return effects(table, **trial.columns | trial.options | changes).iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", designs.DESIGNS)
def test_each_design_is_recognised_and_finds_its_truths(name):
    trial = designs.DESIGNS[name](0)
    found = trial.effects()
    assert found.attrs["design"] == trial.design
    for truths in trial.truths.values():
        rows = found.loc[list(truths)]
        assert (abs(rows["estimate"] - list(truths.values())) < 3.5 * rows["se"]).all()
    shuffled = first(trial.table.sample(frac=1, random_state=0), trial)
    np.testing.assert_allclose(shuffled, found.iloc[0], atol=1e-7)


@pytest.mark.parametrize("name", ["smart", "cluster_trial", "stepped_wedge", "panel", "crossover"])
def test_a_dataset_has_its_tables_design_and_numbers(name):
    trial = designs.DESIGNS[name](1)
    complete = trial.table.groupby("id").filter(lambda t: len(t) > 3) if "trial" in name else None
    table = trial.table if complete is None else complete
    data = ClusteredDataset.from_frame(table, **trial.columns, horizon="study")
    assert Study.of(data).design == trial.design
    np.testing.assert_allclose(effects(data).iloc[0], first(table, trial), atol=1e-7)


def test_within_effects_equal_regressions_on_dummies():
    trial = designs.panel(0)
    table = trial.table.sample(frac=0.9, random_state=0)
    formula = "y ~ a + x + C(id) + C(time)"
    assert first(table, trial)["estimate"] == pytest.approx(
        smf.ols(formula, table).fit().params["a"]
    )
    counts = table.assign(y=np.random.default_rng(0).poisson(np.exp(table["y"] / 2)))
    poisson = smf.glm(formula, counts, family=sm.families.Poisson()).fit()
    ratio = first(counts, trial, scale="log-ratio")
    assert ratio["estimate"] == pytest.approx(poisson.params["a"], abs=1e-6)


def test_a_wide_crossover_is_not_adjusted_for_its_own_sequence():
    trial = designs.crossover(0)
    wide = trial.table.pivot(index="id", columns="time", values=["a", "y"])
    wide.columns = ["a1", "a2", "y1", "y2"]
    found = effects(wide, no_cluster="independent", action="a1/a2", reward="y1/y2")
    changes = (wide["y2"] - wide["y1"]).groupby(wide["a2"]).mean()
    assert found["estimate"].tolist() == pytest.approx([(changes[1] - changes[0]) / 2])


def test_feedback_biases_dummies_and_not_the_effect():
    trials = [designs.panel_with_feedback(seed) for seed in range(10)]
    tables = [each.table.assign(id=each.table["id"] + 100 * j) for j, each in enumerate(trials)]
    table = pd.concat(tables)
    demeaned = table - table.groupby("id").transform("mean")
    assert smf.ols("y ~ a + x + time", demeaned).fit().params["a"] > 0.4
    assert first(table, trials[0])["estimate"] == pytest.approx(0.3, abs=0.08)


def test_a_delayed_effect_within_subjects_holds_later_actions_fixed():
    trial = designs.panel(0)
    table = trial.table
    y = table["y"] + 3 * table["a"] + table.groupby("id")["a"].shift(fill_value=0)
    later = effects(table.assign(y=y), **trial.columns, delay=10**6).loc["1 vs 0, 1 step later"]
    assert later["estimate"] == pytest.approx(1, abs=0.25)


def test_adoption_equals_imputation_whichever_action_is_the_baseline():
    trial = designs.staggered_panel(0)
    table = trial.table[trial.table["time"] < 4]
    before = smf.ols("y ~ x + C(id) + C(time)", table[table["a"] == 0]).fit()
    after = table[table["a"] == 1]
    imputed = (after["y"] - before.predict(after)).mean()
    assert first(trial.table, trial)["estimate"] == pytest.approx(imputed)
    assert first(trial.table, trial, baseline=1)["estimate"] == pytest.approx(-imputed)
    assert first(trial.table, trial, lag="y")["estimate"] == pytest.approx(imputed)


def test_a_wedge_may_have_new_subjects_in_each_period():
    trial = designs.stepped_wedge(0)
    anew = trial.table.assign(id=np.arange(len(trial.table)))
    np.testing.assert_allclose(first(anew, trial), first(trial.table, trial))


def test_one_adopter_gives_no_interval_and_one_date_no_effect():
    trial = designs.staggered_panel(0)
    late = trial.table["time"] > 2
    alone = first(trial.table.assign(a=(late & (trial.table["id"] == 0)) * 1), trial)
    assert np.isfinite(alone["estimate"]) and np.isnan(alone["se"])
    with pytest.raises(InputError, match="from the calendar"):
        first(trial.table.assign(a=late * 1), trial)


def test_arms_equal_an_analysis_of_covariance_on_the_first_state():
    trial = designs.parallel_arms(0)
    table = trial.table.assign(start=trial.table.groupby("id")["x"].transform("first"))
    model = smf.gee("y ~ a + start + C(time)", "id", table).fit(cov_type="bias_reduced")
    expected = [model.params["a"], model.bse["a"]]
    np.testing.assert_allclose(first(table, trial)[:2], expected, rtol=1e-6)
    own_dates = table.assign(time=table["time"] + table["id"] % 7)
    pd.testing.assert_frame_equal(effects(own_dates, **trial.columns), trial.effects())
    leaves = table.assign(a=table["a"] ^ ((table["id"] == 0) & (table["time"] > 0)))
    np.testing.assert_allclose(first(leaves, trial)[:2], expected, rtol=1e-6)
    assert "1 subject that left" in primary_analysis(leaves, **trial.columns).basis


def test_few_centres_are_read_both_ways():
    trial = designs.centres(0)
    plain = primary_analysis(trial.table, **trial.columns)
    assert "--strata" in plain.tables[-1].text
    model = smf.ols("y ~ a + x + C(site)", trial.table).fit(cov_type="HC3")
    for found in (plain.frame().iloc[-1], trial.effects().iloc[0]):
        np.testing.assert_allclose(found[:2], [model.params["a"], model.bse["a"]], rtol=1e-6)


def test_regimes_equal_the_g_formula_wide_or_long():
    trial = designs.smart(0)
    wide = trial.table
    coached = wide[wide["first"] == "coach"]
    means = coached.fillna("none").groupby("second")["y"].mean()
    response = coached["responded"].mean()
    expected = response * means["none"] + (1 - response) * means["switch"]
    stages = [
        wide.assign(time=1, a=wide["first"], responded=np.nan, y=np.nan),
        wide.assign(time=2, a=wide["second"]),
    ]
    columns = designs.IN_SITES | {"subject": "site", "state": ["x", "responded"]}
    for found in (trial.effects(), effects(pd.concat(stages), **columns)):
        assert found.index[0] == "coach vs app, stage 1"
        regime = found.loc["regime 4: coach, then switch if responded = 0"]
        assert regime["estimate"] == pytest.approx(expected)
    lowest = primary_analysis(wide, **trial.columns, minimise=True)
    np.testing.assert_allclose(lowest.frame(), trial.effects())
    assert "is for regime 1: app, then boost if responded = 0." in lowest.tables[0].text


def test_stages_share_codes_and_their_actions_may_follow_the_state():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    a1, a2 = (rng.random((2, len(x))) < 1 / (1 + np.exp(-x / 2))) * 1
    y = 2 * a1 - 2 * a2 + x + rng.normal(size=len(x))
    table = pd.DataFrame({"x": x, "a1": a1, "a2": a2, "y": y})
    found = effects(table, no_cluster="independent", state="x", action="a1/a2", reward="y")
    assert found["estimate"].tolist()[:6] == pytest.approx([2, -2, 0, -2, 2, 0], abs=0.15)


def test_a_distal_ratio_is_of_the_means_that_the_difference_compares():
    trial = designs.distal_outcome(0)
    table = trial.table.assign(y=trial.table["y"] + 100)
    ratio = first(table, trial, scale="log-ratio")["estimate"]
    assert ratio == pytest.approx(first(table, trial)["estimate"] / table["y"].mean(), rel=0.01)


def test_an_arm_with_no_events_has_no_ratio_and_a_stratum_with_none_does_no_harm():
    trial = designs.centres(0)
    table = trial.table
    assert first(table.assign(y=table["y"] * table["a"]), trial, scale="log-ratio").isna().all()
    quiet = first(table.assign(y=table["y"] * (table["site"] > 0)), trial, scale="log-ratio")
    without = first(table[table["site"] > 0], trial, scale="log-ratio")
    np.testing.assert_allclose(quiet[:2], without[:2], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scale": "ratio"}, "log-ratio"),
        ({"scale": "log-ratio"}, "never negative"),
        ({"strata": True}, "share their action"),
        ({"strata": "site"}, "True or False"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        designs.cluster_trial(0).effects(**options)


def test_the_command_gives_the_same_tables(tmp_path):
    trial = designs.centres(0)
    trial.table.to_csv(tmp_path / "trial.csv", index=False)
    flags = [f"--{name}={column}" for name, column in trial.columns.items()]
    command = ["effects", str(tmp_path / "trial.csv"), *flags, "--strata", "--scale=log-ratio"]
    found = json.loads(CliRunner().invoke(app, [*command, "--json"]).output)
    expected = trial.effects(scale="log-ratio")["estimate"].iloc[0]
    assert found["design"] == "one decision"
    assert found["effects"][0]["estimate"] == pytest.approx(expected)
    assert f"is {np.exp(expected):.3g} times as high" in CliRunner().invoke(app, command).output


@pytest.mark.slow
def test_a_studys_effects_need_less_memory_than_two_copies_of_it():
    rng = np.random.default_rng(0)
    subjects, times = np.divmod(np.arange(60_000), 3)
    states = rng.normal(size=(len(times), 20))
    data = ClusteredDataset.from_transitions(
        states,
        rng.integers(2, size=len(times)),
        rng.normal(size=len(times)),
        states,
        clusters=subjects % 50,
        subjects=subjects,
        times=times,
        probabilities=np.full(len(times), 0.5),
        horizon="study",
    )
    tracemalloc.start()
    effects(data)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2 * sum(column.nbytes for column in data.columns.values())


def test_a_distal_interval_is_longer_on_the_side_of_its_skew():
    trial = designs.distal_outcome(0)
    for sign in (1, -1):
        row = first(trial.table.assign(y=sign * trial.table["y"]), trial)
        sides = np.array([row["estimate"] - row["lower"], row["upper"] - row["estimate"]])
        short, long = sides[::sign] / row["se"]
        assert short == pytest.approx(stats.t.ppf(0.975, 59))
        assert 0.1 < long - short < 0.7


def test_a_trial_whose_arms_many_left_is_also_read_by_its_first_arms():
    trial = designs._arms(0, n_sites=400, size=1)
    table = trial.table
    leaves = (table["id"] % 4 == 0) & (table["time"] > 1)
    table = table.assign(a=(table["a"] + leaves) % 2)
    as_assigned = trial.effects().iloc[0]
    found = effects(table, **trial.columns)
    assert found.attrs["design"] == "observational panel"
    np.testing.assert_allclose(found.loc["1 vs 0, by first action"], as_assigned)
    np.testing.assert_allclose(first(table, trial, randomised_once=True), as_assigned)
    assert not designs.panel(0).effects().index.str.contains("first action").any()


def test_the_leading_sentences_give_each_arm_with_its_direction():
    rng = np.random.default_rng(0)
    arms = np.repeat(["app", "coach", "usual care"], 100)
    table = pd.DataFrame({"arm": arms, "y": np.repeat([2, 5, 0], 100) + rng.normal(0, 1e-4, 300)})
    columns = {"no_cluster": "independent", "action": "arm", "reward": "y", "horizon": "study"}
    found = primary_analysis(table, **columns)
    assert "With coach, y is 3 higher than with app" in found.tables[0].text
    assert "With usual care, y is 2 lower than with app" in found.tables[0].text
    assert '--baseline "usual care"' in found.basis
    assert "--baseline" not in primary_analysis(table, **columns, baseline="usual care").basis


def test_the_best_regime_names_those_that_it_does_not_clearly_beat():
    trial = designs.smart(0)
    table = trial.table.assign(y=trial.table["x"] + 10 * (trial.table["first"] == "coach"))
    finding = primary_analysis(table, **trial.columns).tables[0].finding
    assert re.search(r"for regime ([34]): .* not clearly better than regime (?!\1)[34]\.$", finding)
