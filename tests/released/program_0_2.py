"""A program that ran under release 0.2. It must never be edited to suit a later one."""

from pathlib import Path

import numpy as np
import pandas as pd

import agents
import clustered_mdp
from clustered_mdp import ClusteredDataset, FiniteScenario, Scenario

STORED = Path(__file__).parent.parent / "stored" / "v2"

ward = FiniteScenario(transitions=[[[0.5, 0.5], [0.1, 0.9]]] * 2, rewards=[[0, 0], [1, 1]])
chances = np.array([[0.0, 1.0], [0.0, 1.0]])
transitions, rewards = ward.chain(chances=chances)
assert np.allclose(transitions, [[0.1, 0.9]] * 2) and rewards.tolist() == [0, 1]
assert abs(clustered_mdp.exact_value(ward.policy(chances=chances), ward).average - 0.9) < 1e-6
assert ward.reward_changes(None, {"reward_own": 2})["reward_noise"].own == 2
scenario = Scenario(transition=lambda s, a: s / 2, reward=lambda s, a: a * s[:, 0])
assert scenario.reward_changes(None, {"reward_shared": 3})["reward_noise"].shared == 3

# Responders go on as they were. Of the others, those with a high x do better if they switch.
smart = ClusteredDataset.from_frame(
    pd.read_csv(STORED / "smart_table.csv"),
    cluster="site",
    subject="who",
    time="visit",
    state=["x", "responded"],
    action="given",
    reward="y",
    horizon="study",
)
assert smart.action_labels == ["app", "boost", "coach", "continue", "switch"]
rows = [[2, 0, 2], [-2, 0, 2]]  # x, responded and the stage
stored = agents.load(STORED / "smart_policy.json")
for agent in (stored, agents.GFQI(gamma=1).fit(smart)):
    high, low = (smart.action_labels[action] for action in agent.predict(rows))
    assert high == "switch" and low != "switch"
    assert agent.q_values(rows).shape == (2, 5)
    assert np.sign(agent.contrast(rows, "switch", "boost")["estimate"]).tolist() == [1, -1]
value = agents.evaluate(stored, smart)
assert value.cross_fitted and value.differences.loc["behaviour", "lower"] > 0

example = {
    "cluster": "hospital",
    "subject": "intern",
    "time": "date",
    "action": "message",
    "reward": "mood",
    "available": "available",
}
found = agents.effects(clustered_mdp.example_table(), **example)
assert list(found) == ["estimate", "se", "lower", "upper"] and found.index[0] == "walk vs none"

poles = clustered_mdp.clustered("CartPole-v1", cluster_size=3, horizon=5)
assert clustered_mdp.collect(poles, 2, seed=0).states.shape == (30, 4)
