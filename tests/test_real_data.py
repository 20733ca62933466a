"""Public data that the project does not ship. The counts and ρ come from pandas and statsmodels."""

import os
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, needs

import agents
from clustered_mdp import ClusteredDataset

DATA = Path(os.environ.get("CLUSTERED_MDP_DATA", ROOT.parent / "shared" / "data"))
pytestmark = pytest.mark.skipif(
    not DATA.is_dir(), reason="set CLUSTERED_MDP_DATA to the public data's folder"
)

STAR = {
    "cluster": "sch",
    "subject": "id",
    "time": "yrs",
    "state": "ses",
    "lag": "math",
    "action": "cltype",
    "reward": "math",
}
JUICE = {
    "cluster": "brand",
    "subject": ["store", "brand"],
    "time": "week",
    "lag": "logmove",
    "action": "deal",
    "reward": "logmove",
}
STEPS = {
    "no_cluster": "independent",
    "subject": "user.index",
    "time": "decision.index",
    "state": "jbsteps30pre",
    "action": "send",
    "reward": "step_count_in_window",
}


@pytest.mark.parametrize(
    ("name", "roles", "transitions", "rho"),
    [
        ("star.csv", STAR, 6836, 0.217),
        ("orange_juice.csv.gz", JUICE, 99_550, 0.805),
        ("heartsteps.csv", STEPS, 6901, 0),
    ],
)
def test_from_file_to_recommendations(name, roles, transitions, rho, tmp_path):
    data = ClusteredDataset.from_frame(DATA / name, **roles)
    assert len(data) == transitions
    assert agents.GFQI(0, 1, "constant").fit(data).rho_ == pytest.approx(rho, abs=0.0005)
    agent = agents.GFQI().fit(data)
    agent.save(tmp_path / "policy.json")
    result = agents.recommend(tmp_path, DATA / name)
    assert agent.converged_ and len(result) == data.intake.rows
    assert result["recommended"].count() >= transitions


@needs("rdata")
def test_heartsteps_gives_one_policy_from_either_file():
    csv, rds = (
        ClusteredDataset.from_frame(DATA / f"heartsteps.{e}", **STEPS, available="avail")
        for e in ("csv", "rds")
    )
    np.testing.assert_allclose(
        *(agents.GFQI().fit(data).q_values(csv.states) for data in (csv, rds))
    )
    assert csv.intake == rds.intake
