"""One table, respelt in the ways that people have theirs, always gives the same dataset."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import needs

import agents
from agents.inference.policies import dataset_for
from clustered_mdp import ClusteredDataset

ROLES = {
    "cluster": "site",
    "subject": "id",
    "time": "t",
    "state": ["x", "age"],
    "action": "a",
    "reward": "y",
    "available": "free",
}
N_SUBJECTS = 12
N_TIMES = 8
N_TRANSITIONS = N_SUBJECTS * (N_TIMES - 1)
AVAILABLE_SHARE = 0.8
RESPELT_SHARE = 0.7  # of the kinds below, so that most tables mix several


def read(source, **options):
    return ClusteredDataset.from_frame(source, **(ROLES | options))


def clean_table(rng):
    """Three sites of four subjects. The state x is in hours, and a whole number of minutes."""
    n_rows = N_SUBJECTS * N_TIMES
    subject, time = np.divmod(np.arange(n_rows), N_TIMES)
    free = rng.random(n_rows) < AVAILABLE_SHARE
    return pd.DataFrame(
        {
            "site": np.array(["A", "B", "C"])[subject // 4],
            "id": 100 + subject,
            "t": time,
            "x": rng.integers(300, 600, n_rows) / 60,
            "age": rng.integers(20, 60, N_SUBJECTS)[subject],
            "free": np.where(free, "yes", "no"),
            "a": np.where(free, rng.choice(["none", "walk"], n_rows), "none"),
            "y": rng.integers(0, 40, n_rows) / 4,
        }
    )


@pytest.fixture
def table():
    return clean_table(np.random.default_rng(0))


# A respelling gives the changed table, and the options with which it means the same as before.


def reward_as_loss(table):
    return table.assign(y=-table["y"]), {"minimise": True}


def reward_before_cost(table):
    cost = np.where(table["a"] == "walk", 2, 0)
    return table.assign(y=table["y"] + cost), {"cost": "walk=2"}


def reward_on_next_row(table):
    return table.assign(y=table.groupby("id")["y"].shift()), {"next_reward": True}


def times_as(labels, **options):
    def respell(table):
        return table.assign(t=np.array(labels)[table["t"]]), options

    return respell


def state_as_clock_time(table):
    minutes = (60 * table["x"]).round().astype(int)
    return table.assign(x=[f"{total // 60}:{total % 60:02}" for total in minutes]), {}


def state_with_unit(table):
    return table.assign(x=table["x"].astype(str) + " h"), {}


def action_blank_if_unavailable(table):
    return table.assign(a=table["a"].where(table["free"] == "yes")), {}


def availability_as_checkbox(table):
    return table.assign(free=table["free"].map({"yes": "Checked", "no": "Unchecked"})), {}


def on_first_row_only(name, table):
    is_first_row = table.index % N_TIMES == 0
    return table.assign(**{name: table[name].astype(object).where(is_first_row)}), {}


def with_excluded_rows(table):
    duplicates = table[::7].assign(use="N", y=table["y"] + 1)
    return pd.concat([table.assign(use="Y"), duplicates]), {"where": "use is yes"}


MONTHS = pd.date_range("2024-09-01", periods=N_TIMES, freq="MS")
WORKING_DAYS = pd.bdate_range("2025-03-12", periods=N_TIMES)
# The clocks change on 9 March, which moves these across midnight in UTC.
EVENINGS = pd.date_range("2025-03-05 19:30", periods=N_TIMES, tz="America/New_York")
UNEVEN_WEEKS = [0, 1, 2, 4, 8, 12, 24, 52]
VISIT_NAMES = ["Screening", "Baseline", "Day 3", "Week 1", "Week 2", "Month 1", "Year 1", "Final"]
UNORDERED_LABELS = list("qwertyui")

# At most one respelling of each kind applies at a time, in this order.
KINDS = [
    [reward_as_loss, reward_before_cost, reward_on_next_row],
    [
        times_as(MONTHS.strftime("%Y%m")),
        times_as(MONTHS.strftime("%b-%y")),
        times_as((MONTHS - pd.Timestamp("1899-12-30")).days),  # as a spreadsheet counts days
        times_as([202449, 202450, 202451, 202452, 202501, 202502, 202503, 202504]),
        times_as(WORKING_DAYS.strftime("%Y-%m-%d")),
        times_as(EVENINGS.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ"), step="1D"),
        times_as([f"V{number}" for number in range(5, 13)]),
        times_as([f"week_{week}_arm_1" for week in UNEVEN_WEEKS]),
        times_as(VISIT_NAMES),
        times_as(UNEVEN_WEEKS, step="visit"),
        times_as(UNORDERED_LABELS, step="<".join(UNORDERED_LABELS)),
    ],
    [state_as_clock_time, state_with_unit],
    [action_blank_if_unavailable],
    [availability_as_checkbox],
    [partial(on_first_row_only, "age")],
    [partial(on_first_row_only, "site"), partial(on_first_row_only, "id"), with_excluded_rows],
]


def respell_at_random(table, rng):
    options = {}
    for respellings in KINDS:
        if rng.random() < RESPELT_SHARE:
            respell = respellings[rng.integers(len(respellings))]
            table, more_options = respell(table)
            options |= more_options
    return table, options


def write_with_questions(table, path, n_question_rows):
    header, body = table.to_csv(index=False).split("\n", 1)
    questions = ",".join(f"What is your {name}?" for name in table)
    path.write_text("\n".join([header, *[questions] * n_question_rows, body]))


def assert_alike(data, expected):
    np.testing.assert_array_equal(data.blocks.index, expected.blocks.index)
    for name in expected.columns.keys() - {"times", "clusters"}:
        np.testing.assert_allclose(data.columns[name], expected.columns[name], err_msg=name)
    assert data.clusters.tolist() == expected.clusters.tolist()
    assert not data.intake.doubts


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_any_mix_of_spellings_gives_the_same_dataset(seed, tmp_path):
    rng = np.random.default_rng(seed)
    clean = clean_table(rng)
    expected = read(clean)
    respelt, options = respell_at_random(clean, rng)
    path = tmp_path / "table.csv"
    write_with_questions(respelt, path, n_question_rows=int(rng.integers(3)))
    data = read(path, **options)
    assert_alike(data, expected)

    if seed < 25:  # a policy reads such a table again by itself
        agent = agents.FQI(degree=1).fit(data)
        assert_alike(dataset_for(agent, path), expected)
        recommended = agents.recommend(agent, path)["recommended"]
        assert recommended.notna().sum() >= len(data)


@needs("openpyxl")
def test_a_merged_cell_holds_for_all_its_rows(table, tmp_path):
    path = tmp_path / "table.xlsx"
    table.set_index(["site", "id", "age", "t"]).to_excel(path, merge_cells=True)
    assert_alike(read(path), read(table))


@needs("pyreadstat")
def test_a_labelled_reward_or_time_is_read_by_its_codes(table, tmp_path):
    import pyreadstat

    table["y"] = np.floor(table["y"] % 2)
    labels = {"y": {0: "poor", 1: "good"}, "t": dict(enumerate(UNORDERED_LABELS))}
    path = tmp_path / "table.sav"
    pyreadstat.write_sav(table, str(path), variable_value_labels=labels)
    assert_alike(read(path), read(table))


def test_a_label_that_looks_missing_is_an_action_or_a_data_warning_says_so(table):
    with_signs = table.assign(a=table["a"].map({"none": "-", "walk": "+"}))
    assert read(with_signs).action_labels == ["-", "+"]

    with_na = table.replace({"none": "NA"})
    assert "--baseline NA" in read(with_na, available=None).intake.doubts[0]
    assert len(read(with_na, available=None, baseline="NA")) == N_TRANSITIONS


def test_a_kept_missing_state_uses_nothing_from_the_future(table):
    table.loc[[0, 2, 3], "x"] = np.nan
    data = read(table, keep_missing=True)
    assert data.state_names == ["x", "x unknown", "age"]
    assert len(data) == N_TRANSITIONS
    x = table["x"]
    assert data.states[1:5, :2].tolist() == [[x[1], 0], [x[1], 1], [x[1], 1], [x[4], 0]]

    other_future = table.assign(x=np.where(table["t"] > 0, x + 100, x))
    assert (read(other_future, keep_missing=True).states[0] == data.states[0]).all()

    agent = agents.GFQI().fit(data)
    advice = agents.recommend(agent, table[:5])
    q_values = agent.q_values(data.states[:5], data.available[:5])
    np.testing.assert_allclose(advice["q_none"], q_values[:, 0])
    assert advice["flags"].str.contains("x unknown").tolist() == [True, False, True, True, False]


def test_subjects_who_start_on_their_own_dates_can_share_stages(table):
    table["t"] += 3 * table["id"]
    with pytest.raises(ValueError, match="--step visit"):
        read(table, horizon="study")
    data = read(table, horizon="study", step="visit")
    assert data.stages.tolist() == list(range(N_TIMES)) * N_SUBJECTS
