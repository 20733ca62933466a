"""A program that ran under release 0.1. It must never be edited to suit a later one."""

import gymnasium as gym
import numpy as np
import pandas as pd

import agents
import clustered_mdp
from agents.benchmark import Study, run
from clustered_mdp import ClusteredDataset, Scenario

env = gym.make("ClusteredMDP-v0", scenario="ihs", psi=5, cluster_size=4, horizon=6)
states, _ = env.reset(seed=0)
states, reward, terminated, truncated, info = env.step(env.action_space.sample())
assert (states.shape, info["rewards"].shape, type(reward)) == ((4, 1), (4,), float)

data = clustered_mdp.collect(env, n_clusters=8, seed=0)
assert (data.states.shape, data.actions.shape, data.n_clusters) == ((192, 1), (192,), 8)

agent = agents.GFQI(gamma=0.9, degree=2).fit(data)
assert agent.predict([[15.0], [20.0], [25.0]]).shape == (3,)
assert agent.q_values(np.array([15.0, 20.0])).shape == (2, 2)
assert list(agent.contrast([[20.0]])) == ["estimate", "se", "lower", "upper"]
assert 0 <= clustered_mdp.regret(agent, env) < 0.2
assert clustered_mdp.exact_value(agent, env).discounted > 0

value = agents.evaluate(agent, data)
assert list(value.differences.index) == ["behaviour", "always 0", "always 1"]
assert value.lower < value.estimate < value.upper
checks = agents.diagnose(agent, data)
assert {"convergence", "clusters", "overlap"} <= set(checks.index)
assert list(checks)[:3] == ["ok", "value", "message"]

rng = np.random.default_rng(0)
who, day = np.divmod(np.arange(400), 10)
table = pd.DataFrame({"site": who // 4, "who": who, "day": day, "steps": rng.normal(size=400)})
table["mood"] = rng.choice(["high", "low"], 400)
table["message"] = rng.choice(["none", "text"], 400)
table["sleep"] = (table["message"] == "text") * table["steps"] + rng.normal(size=400)
trial = ClusteredDataset.from_frame(
    table,
    cluster="site",
    subject="who",
    time="day",
    state=["steps", "mood"],
    lag="sleep",
    action="message",
    reward="sleep",
)
assert trial.state_names == ["steps", "mood=low", "previous sleep"]
assert trial.action_labels == ["none", "text"]

agents.GFQI().fit(trial).save("policy.json")
policy = agents.load("policy.json")
assert policy.predict([[2, 0, 0], [-2, 0, 0]]).tolist() == [1, 0]
assert policy.predict(pd.DataFrame(trial.states)).shape == (len(trial),)
advice = agents.recommend(policy, table)
assert list(advice)[:7] == ["site", "who", "day", "recommended", "q_none", "q_text", "flags"]
assert len(advice) == len(table)
assert Scenario.from_dataset(data).n_actions == 2

study = Study(agents={"FQI": agents.FQI, "GFQI": agents.GFQI}, scenario="ihs", seeds=2)
results = run(study, "results")
assert len(results) == 4 and {"agent", "seed", "regret"} <= set(results)
