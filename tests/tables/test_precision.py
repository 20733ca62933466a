"""One table gives one dataset, whichever format and precision it was kept in."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_data, needs

import agents
from clustered_mdp import ClusteredDataset
from clustered_mdp.data.precision import as_typed

ROLES = {
    "cluster": "site",
    "subject": "who",
    "time": "year",
    "state": ["x", "grade"],
    "categorical": "grade",
    "action": "dose",
    "reward": "y",
    "probability": "p",
    "missing": "-9.9",
}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    who, visit = np.divmod(np.arange(800), 8)
    x = rng.choice([0.7, 0.9, 1.1, 1.2, 1.3], 800)
    dose = rng.choice([0.1, 0.3], 800)
    y = ((dose > 0.2) * np.where(x <= 1.1, 1, -1) + rng.normal(0, 0.3, 800)).round(3)
    y[5] = -9.9
    columns = {"site": who // 10, "who": who, "year": (2020 + visit / 10).round(1), "x": x}
    grade = rng.choice([1.1, 2.2], 800)
    return pd.DataFrame(columns | {"grade": grade, "dose": dose, "p": 0.5, "y": y})


def narrowed(table, dtype="float32"):
    return table.astype(dict.fromkeys(table.select_dtypes(float), dtype))


def written(table, path):
    """As programs write what they hold in single precision."""
    single = narrowed(table)
    widened = single.astype(table.dtypes)
    if path.suffix == ".csv":
        widened.to_csv(path, index=False, float_format="%.15g")
    elif path.suffix == ".tsv":
        widened.to_csv(path, index=False, sep="\t", decimal=",")
    elif path.suffix == ".dta":
        single.to_stata(path, write_index=False)
    elif path.suffix == ".parquet":
        single.to_parquet(path)
    elif path.suffix == ".xlsx":
        widened.to_excel(path, index=False)
    else:
        import pyreadstat

        name = {".sav": "sav", ".xpt": "xport", ".por": "por"}[path.suffix]
        getattr(pyreadstat, f"write_{name}")(widened if name != "por" else table, str(path))
    return path


def assert_read_alike(source, table):
    for options in ({}, {"where": "x <= 1.1", "horizon": "study"}):
        found = ClusteredDataset.from_frame(source, **ROLES | options)
        expected = ClusteredDataset.from_frame(table, **ROLES | options)
        assert_same_data(found, expected)
        assert found.schema == expected.schema


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_a_frame_in_single_precision(table, dtype):
    assert_read_alike(narrowed(table, dtype), table)


@pytest.mark.slow
@needs("pyreadstat", "pyarrow", "openpyxl")
@pytest.mark.parametrize("ending", ["csv", "tsv", "dta", "parquet", "xlsx", "sav", "xpt", "por"])
def test_a_file_that_passed_through_single_precision(table, ending, tmp_path):
    assert_read_alike(written(table, tmp_path / f"table.{ending}"), table)


def test_a_threshold_falls_on_the_same_side(table):
    data = ClusteredDataset.from_frame(table, **ROLES | {"state": "x", "categorical": ()})
    tree = agents.PolicyTree(gamma=0, depth=1).fit(data)
    expected = table["x"] <= 1.1
    assert (agents.recommend(tree, narrowed(table))["recommended"] == "0.3").equals(expected)
    np.testing.assert_array_equal(tree.predict(narrowed(table)), expected)


def test_the_decimals_are_those_that_numpy_prints():
    rng = np.random.default_rng(0)
    singles = (rng.normal(size=20_000) * 10.0 ** rng.integers(-6, 6, 20_000)).astype(np.float32)
    restored = as_typed(singles.astype(float))
    np.testing.assert_array_equal(restored.astype(np.float32), singles)
    assert np.mean(restored == singles.astype(str).astype(float)) > 0.999


@pytest.mark.parametrize("values", [[0.5, 0.123456789012], [2.0**24 + 2, 0.25], [1e300, np.nan]])
def test_other_numbers_stay_as_they_are(values):
    np.testing.assert_array_equal(as_typed(np.array(values)), values)


@pytest.mark.parametrize("spelling", ["%.9g", "%.10f"])
def test_an_export_with_nine_digits_and_a_row_typed_later_are_restored(spelling):
    typed = np.resize([0.9, 1.1, 1.3], 400)
    exported = [float(spelling % value) for value in typed.astype(np.float32)]
    np.testing.assert_array_equal(as_typed(np.append(exported, 1.1)), np.append(typed, 1.1))
