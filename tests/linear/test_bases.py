"""The default's basis as it grows and falls back, and scikit-learn's in a policy file."""

import json

import gymnasium as gym
import numpy as np
import pytest
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.pipeline import make_pipeline, make_union
from support import linear_world, simulate

import agents
from agents import GFQI
from clustered_mdp import ClusteredDataset, regret


def terms(agent):
    return set(agent.summary().index.get_level_values("term"))


def test_the_basis_grows_by_the_terms_that_the_truth_has_and_no_others():
    flat, bent = (
        terms(GFQI(0.5).fit(simulate(linear_world(12, extra), n=20, sizes=20, horizon=25)))
        for extra in (lambda s, a: 0, lambda s, a: 0.5 * a * s[:, 4] * s[:, 9])
    )
    assert len(flat) <= 48
    assert bent - flat == {"state_4 * state_9"}


@pytest.mark.parametrize(("size", "horizon", "seed"), [(5, 15, 1092), (15, 5, 1273)])
def test_a_root_that_a_rare_state_holds_up_gives_way_to_a_low_order(size, horizon, seed):
    with pytest.warns(UserWarning, match="fell back to terms of order 2"):
        agent = GFQI(0.9).fit(simulate("synthetic", 5, seed, size, horizon))
    assert agent.converged_
    assert regret(agent, "synthetic") < 0.02  # that root has over 0.18, random actions 0.28


def random_cart_pole(seed, count=10_000):
    env, rng, rows, episode, time = gym.make("CartPole-v1"), np.random.default_rng(seed), [], 0, 0
    state = env.reset(seed=seed)[0]
    while len(rows) < count:
        following, reward, ended, _, _ = env.step(action := int(rng.integers(2)))
        rows.append((state, action, reward, following, ended, episode, time))
        state, episode, time = (
            (env.reset()[0], episode + 1, 0) if ended else (following, episode, time + 1)
        )
    *transitions, ended, episodes, times = zip(*rows, strict=True)
    return ClusteredDataset.from_transitions(
        *transitions, terminals=ended, clusters=episodes, subjects=episodes, times=times
    )


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.9, 0.99])
def test_on_cart_pole_the_default_falls_back_says_so_and_balances(gamma):
    with pytest.warns(UserWarning) as caught:
        agent = GFQI(gamma).fit(random_cart_pole(0))
    assert "fell back to terms of order 2" in str(caught[0].message)
    assert agent.converged_ and str(caught[0].message) in agent.notes_
    envs, steps = gym.make_vec("CartPole-v1", 8), 0
    states, going = envs.reset(seed=1)[0], np.ones(8, bool)
    for _ in range(500):
        states, _, ended, _, _ = envs.step(agent.predict(states))
        going &= ~ended
        steps += going.mean()
    assert steps > 300


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis",
    [
        pre.SplineTransformer(n_knots=4),
        pre.SplineTransformer(n_knots=5, extrapolation="periodic"),
        pre.KBinsDiscretizer(3, strategy="uniform"),
        RBFSampler(n_components=10, random_state=np.random.RandomState(0)),
        Nystroem(n_components=10, random_state=0),
        make_pipeline(pre.StandardScaler(), PCA(2), pre.PolynomialFeatures(2)),
        make_union(pre.FunctionTransformer(np.tanh), pre.QuantileTransformer(n_quantiles=20)),
        make_pipeline(pre.Binarizer(), pre.OneHotEncoder(drop="first")),
        ColumnTransformer([("bent", pre.SplineTransformer(3), [0])], remainder="passthrough"),
    ],
    ids=lambda basis: type(basis).__name__,
)
def test_a_scikit_learn_basis_is_saved_as_plain_json(basis, tmp_path):
    agent = GFQI(basis=basis).fit(data := simulate("multistate"))
    agent.save(tmp_path / "policy.json")
    twin = agents.load(tmp_path)
    assert "sklearn." not in (tmp_path / "policy.json").read_text()
    np.testing.assert_allclose(twin.contrast(2 * data.states), agent.contrast(2 * data.states))
    assert type(twin.basis) is type(basis) and agents.evaluate(twin, data).cross_fitted


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"tanh"', '"load"', "unknown kind"), ('"tanh"', '"sin"', "other features")],
)
def test_a_saved_basis_can_name_no_code_and_cannot_change_unseen(old, new, message, tmp_path):
    GFQI(basis=pre.FunctionTransformer(np.tanh)).fit(simulate()).save(path := tmp_path / "p.json")
    path.write_text(json.dumps(json.loads(path.read_text())).replace(old, new))
    with pytest.raises(ValueError, match=message):
        agents.load(path)
