"""Our own files: damage is refused, harmless edits are not, and nothing of the user's is lost."""

import errno
import json
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from support import TRIAL, assert_same_data, needs, simulate

import agents
from clustered_mdp import ClusteredDataset, Scenario
from clustered_mdp.common.files import atomic


def leaves(content, path=()):
    """The paths to every number, with only the first entry of a list."""
    if isinstance(content, dict):
        for key, value in content.items():
            yield from leaves(value, (*path, key))
    elif isinstance(content, list) and content:
        yield from leaves(content[0], (*path, 0))
    elif isinstance(content, int | float):
        yield path


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["policy", "study", "scenario"])
def test_no_damaged_number_is_taken_in(kind, trial, tmp_path):
    path, load = tmp_path / "saved.json", Scenario.load if kind == "scenario" else agents.load
    if kind == "scenario":
        Scenario.from_dataset(simulate("lasting", 20)).save(path)
    else:
        data = ClusteredDataset.from_frame(
            trial, **TRIAL, horizon="study" if kind == "study" else None
        )
        agents.GFQI().fit(data).save(path)
    whole, taken = json.loads(path.read_text(encoding="utf-8")), []
    for *parents, last in leaves(whole):
        for bad in (float("nan"), "one", [[1, 2], [3]], *[0] * ("scale" in parents)):
            place = content = deepcopy(whole)
            for key in parents:
                place = place[key]
            place[last] = bad
            path.write_text(json.dumps(content))
            try:
                load(path)
            except ValueError:
                continue
            taken.append((*parents, last, bad))
    assert not taken


def test_a_csv_dataset_survives_a_spreadsheet(tmp_path):
    (data := simulate("multistate")).save(path := tmp_path / "data.csv")
    table = pd.read_csv(path, dtype=str).assign(note="checked")
    table[::-1][table.columns[::-1]].to_csv(path, index=False, sep=";")
    assert_same_data(ClusteredDataset.load(path), data.subset(np.arange(len(data))[::-1]))
    table.drop(columns="state_1").to_csv(path, index=False)
    with pytest.raises(ValueError, match="no column 'state_1'"):
        ClusteredDataset.load(path)


@needs("openpyxl")
def test_any_label_is_text_in_a_workbook(trial, tmp_path):
    import openpyxl

    trial = trial.replace({"call": "#REF!", "text": "a\x07b"})
    agents.recommend(
        agents.GFQI().fit(ClusteredDataset.from_frame(trial, **TRIAL)), trial, tmp_path / "a.xlsx"
    )
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if cell.value in ("#REF!", "a␇b")} == {"s"}


def test_a_dead_writers_draft_is_cleared_and_a_live_ones_is_not(tmp_path):
    (tmp_path / ".draft-dead").mkdir()
    with atomic(tmp_path / "one") as first, atomic(tmp_path / "two") as second:
        first.write_text("1")
        second.write_text("2")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["one", "two"]
    with (
        pytest.raises(OSError, match="three cannot be written: the disk is full"),
        atomic(tmp_path / "three"),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")
