"""Carry-over, spill-over, changing effects and dropout, against their definitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import make, simulate

from clustered_mdp import Carryover, InputError, Noise, Spillover, Trait, Trend, collect
from clustered_mdp.data.doses import fading_means
from clustered_mdp.scenarios.presets import PRESETS

SIZES = [1, 2, 5, 9]


def noise_free(scenario, **options):
    env = make(scenario, horizon=6, noise_free_rewards=True)
    return collect(env, seed=0, cluster_size=SIZES, **options)


def share_of_mates(data):
    by_block = pd.Series(data.actions > 0).groupby(data.blocks.index)
    n_treated = by_block.transform("sum") - (data.actions > 0)
    return (n_treated / np.maximum(by_block.transform("size") - 1, 1)).to_numpy()


@pytest.mark.parametrize("stages", [None, 4])
def test_every_term_adds_to_a_world_with_traits_and_several_variables_and_actions(stages):
    plain = replace(
        PRESETS["multistate"], traits=[Trait(reward=1, effect=[0.2, 0.4])], stages=stages
    )
    mixed = replace(
        plain,
        carryover=Carryover(retention=0.6, reward=0.3, effect=[-1, 2]),
        spillover=Spillover(now=0.5, later=-0.9),
        trend=Trend(effect=[[0, 0], [1, 2], [3, 4]]),
    )
    before, after = noise_free(plain), noise_free(mixed)
    np.testing.assert_array_equal(after.states, before.states)

    actions, subjects, times = after.actions, after.subjects, after.times
    dose = fading_means(1.0 * (actions > 0), subjects, times, [0.6])[:, 0]
    share = share_of_mates(after)
    earlier_share = pd.Series(share).groupby(subjects).shift(fill_value=0)
    trend = np.array([[0, 0, 0], [0, 1, 2], [0, 3, 4]])[np.minimum(times, 2), actions]
    expected = dose * (0.3 + np.choose(actions, [0, -1, 2])) + 0.5 * share - 0.9 * earlier_share
    np.testing.assert_allclose(after.rewards - before.rewards, expected + trend, atol=1e-12)


def test_a_dose_moves_the_next_state():
    world = replace(
        PRESETS["multistate"], state_noise=Noise(), carryover=Carryover(state=[1, 0, -2])
    )
    data = noise_free(world)
    dose = fading_means(1.0 * (data.actions > 0), data.subjects, data.times, [0.7])
    moved = data.next_states - world.transition(data.states, data.actions)
    np.testing.assert_allclose(moved, dose * [1, 0, -2], atol=1e-12)
    assert np.isinf(
        make(replace(PRESETS["rebound"], carryover=Carryover(state=99))).observation_space.high
    ).all()


@pytest.mark.parametrize("leaving", [{"dropout": 0.2}, {"terminal": lambda s: s[:, 0] > 0.5}])
def test_those_who_have_left_are_no_ones_mates(leaving):
    world = replace(PRESETS["rivals"], **leaving)
    data = noise_free(world)
    assert len(data) < 6 * sum(SIZES)
    gained = data.rewards - world.reward(data.states, data.actions)
    np.testing.assert_allclose(gained, -0.7 * share_of_mates(data), atol=1e-12)


def leaving_rates(data):
    last_times = pd.Series(data.times).groupby(data.subjects).transform("max")
    could_stay = data.times < data.times.max()
    left = (last_times == data.times)[could_stay]
    return left.groupby(data.actions[could_stay]).mean().tolist()


@pytest.mark.parametrize("dropout", [[0.05, 0.3], lambda states, actions: 0.05 + 0.25 * actions])
def test_dropout_follows_the_action_and_only_takes_rows_away(dropout):
    data = simulate(replace(PRESETS["quitting"], dropout=dropout), n=500)
    assert leaving_rates(data) == pytest.approx([0.05, 0.3], abs=0.015)
    whole = simulate(replace(PRESETS["quitting"], dropout=None), n=500)
    assert np.isin(data.rewards, whole.rewards).all()


def test_a_scenarios_dropout_and_the_users_are_independent_risks():
    data = collect(make("quitting"), 2000, seed=0, dropout=0.2)
    assert leaving_rates(data) == pytest.approx([1 - 0.8 * 0.995, 1 - 0.8 * 0.945], abs=0.012)


def test_dropout_may_be_an_array_with_one_probability_per_subject():
    data = collect(make(cluster_size=3), 1, seed=0, dropout=np.array([0, 1, 0]))
    assert np.bincount(data.subjects).tolist() == [5, 1, 5]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (lambda: {"carryover": 0.5}, "must be a Carryover"),
        (lambda: {"spillover": Carryover()}, "must be a Spillover"),
        (lambda: {"carryover": Carryover(retention=1)}, "retention must be at least 0 and below 1"),
        (lambda: {"carryover": Carryover(effect=[1, 2, 3])}, "effect as one number, or exactly 2"),
        (lambda: {"carryover": Carryover(state=[1, 2])}, "state as one number, or exactly 3"),
        (lambda: {"spillover": Spillover(now=[1, 2])}, "must be one number"),
        (lambda: {"spillover": Spillover(later=np.nan)}, "NaN"),
        (lambda: {"trend": Trend(effect=0.5)}, "a level for each time"),
        (lambda: {"trend": Trend(effect=[[1, 2, 3]])}, "effect as one number, or exactly 2"),
        (lambda: {"dropout": [0.1, 0.2]}, "dropout as one number, or exactly 3"),
        (lambda: {"dropout": 2}, "at most 1"),
    ],
)
def test_a_field_that_does_not_fit_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        replace(PRESETS["multistate"], **fields())
