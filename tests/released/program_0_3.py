"""A program that ran under release 0.3. It must never be edited to suit a later one."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

import agents
import clustered_mdp
from clustered_mdp import ClusteredDataset, FiniteScenario

STORED = Path(__file__).parent.parent / "stored" / "v2"

ward = FiniteScenario(transitions=[[[0.5, 0.5], [0.1, 0.9]]] * 2, rewards=[[0, 0], [1, 1]])
assert ward.chain(probabilities=np.eye(2))[0].shape == (2, 2)
assert ward.policy(probabilities=np.eye(2)).predict([[0], [1]]).tolist() == [0, 1]
assert gym.make("ClusteredMDP-v0", scenario="habituation", dose=True).reset()[0].shape == (5, 3)

roles = {"cluster": "site", "subject": "who", "time": "visit", "action": "given", "reward": "y"}
table = pd.read_csv(STORED / "smart_table.csv")
smart = ClusteredDataset.from_frame(table, **roles, state=["x", "responded"], horizon="study")
assert smart.state_names == [
    *("x", "responded", "previous given=coach", "previous given unknown", "stage")
]
tree = agents.PolicyTree(gamma=1, depth=1).fit(smart)
assert tree.predict([[2, 0, 1, 0, 2], [2, 1, 1, 0, 2]]).tolist() == [4, 3]
by_stage = agents.effects(smart)
assert {"coach vs app, stage 1", "switch vs boost, stage 2"} <= set(by_stage.index)
assert by_stage.attrs["design"] == "SMART"

rng = np.random.default_rng(0)
who, visit = np.divmod(np.arange(180), 3)
arms = pd.DataFrame({"who": who, "week": 4 * visit, "arm": who % 2, "y": rng.normal(size=180)})
found = agents.effects(
    arms, no_cluster="independent", subject="who", time="week", action="arm", reward="y"
)
assert list(found.index) == ["1 vs 0", *(f"1 vs 0, visit {number}" for number in (1, 2, 3))]

example = {
    "cluster": "hospital",
    "subject": "intern",
    "time": "date",
    "state": ["sleep", "shift"],
    "action": "message",
    "reward": "mood",
    "available": "available",
}
trial = clustered_mdp.example_table(8)
assert list(agents.effects(trial, **example).index) == ["walk vs none", "walk vs none, indirect"]
data = ClusteredDataset.from_frame(trial, **example)
value = agents.evaluate("walk if sleep > 7, else none", data)
assert list(value.differences.index) == ["behaviour", "always none", "always walk"]
assert list(value.differences) == ["value", "estimate", "se", "lower", "upper"]
assert list(value.model_free.index) == ["own", "cluster"]
assert "model-free" in [finding.code for finding in value.findings]
advice = agents.recommend(agents.GFQI().fit(data), trial)
assert list(advice)[3:] == [
    *("recommended", "q_none", "q_walk", "flags", "gain", "gain_lower", "gain_upper")
]

trial.loc[:3, "mood"] = -999
(finding,) = ClusteredDataset.from_frame(trial, **example).intake.findings
assert (finding.code, finding.severity) == ("missing-value-code", "withhold")
