"""Whole trials drawn at random from every ingredient of a scenario: is the verdict right?

Named worlds find only the faults that someone thought of. Here each trial has its own dynamics,
mechanisms, design and size. The default agent learns a policy, `evaluate` gives its verdict, and a
simulation of whole clusters gives the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from common import gather, publish
from scipy import special

from agents import GFQI, evaluate
from clustered_mdp import (
    Carryover,
    ClusteredDataset,
    Noise,
    Normal,
    Scenario,
    Spillover,
    Trait,
    Trend,
    collect,
    monte_carlo_value,
)

GAMMA = 0.9
SEEDS = range(190_000, 190_300)  # the methods were tuned on seeds below 2,000
STANDARD_SIZE = (20, 10, 30)  # clusters, subjects in each, and steps
REAL_GAIN = 0.05  # standard deviations of the reward, per step
HARMFUL = -0.005  # a smaller loss is within the error of the simulated truth
TRUTH_ROWS = 75_000
TRUTH_STEPS = 50


# The populations of trials.
STANDARD = "micro-randomised, 20 clusters of 10 over 30 steps"
ANY_SIZE = "micro-randomised, any size"
OTHER_DESIGNS = "SMARTs, arms, stepped wedges and crossovers"


def smart(states: Any, time: int) -> Any:
    """At the second stage only the non-responders, whose state is low, are randomised again."""
    treated = np.where((time > 0) & (states[:, :1] > 0), 0, 0.5)
    return np.hstack([1 - treated, treated])


DESIGNS: dict[str, Callable[..., Any]] = {
    "SMART": smart,
    "arms by subject": lambda states: np.arange(len(states)) % 2,
    "arms by cluster": lambda states, clusters: clusters % 2,
    "stepped wedge": lambda states, time, clusters: time > clusters % 4,
    "crossover": lambda states, time: (np.arange(len(states)) + time) % 2,
}


@dataclass(frozen=True)
class Trial:
    scenario: Scenario
    behaviour: Callable[..., Any]
    cluster_sizes: list[int]
    n_steps: int
    availability: float
    records_probabilities: bool
    ingredients: str

    @property
    def gamma(self) -> float:
        return 1.0 if self.scenario.stages else GAMMA


def draw_trial(seed: int, population: str) -> Trial:
    rng = np.random.default_rng(seed)
    ingredients = []

    def has(ingredient: str, probability: float) -> bool:
        if rng.random() < probability:
            ingredients.append(ingredient)
        return ingredient in ingredients

    def sizeable(largest: float, size: Any = None) -> Any:
        return rng.uniform(-largest, largest, size)

    n_clusters, cluster_size, n_steps = STANDARD_SIZE
    design = rng.choice(list(DESIGNS)).item() if population == OTHER_DESIGNS else None
    if design:
        ingredients.append(design)
        n_clusters = 30
        n_steps = 2 if design in ("SMART", "crossover") else 5
    if population == ANY_SIZE:
        n_clusters = rng.choice([8, 15, 30, 60])
        cluster_size = rng.choice([1, 3, 8, 25])
        n_steps = rng.choice([10, 20, 50])
    cluster_sizes = np.full(n_clusters, cluster_size)
    if has("unequal clusters", 0.3):
        cluster_sizes = rng.integers(1, 2 * cluster_size, n_clusters)
    n_variables = rng.choice([1, 1, 2, 4])
    n_actions = 3 if not design and has("three actions", 0.2) else 2

    memory = rng.uniform(0.2, 0.8, n_variables)
    pushes = np.zeros((n_actions, n_variables))
    if has("actions move the state", 0.5):
        pushes[1:] = sizeable(0.4, (n_actions - 1, n_variables))
    slopes = sizeable(0.5, n_variables) / np.sqrt(n_variables)
    direct = np.append(0, sizeable(0.5, n_actions - 1))
    moderation = np.append(0, sizeable(0.4, n_actions - 1))
    bend = sizeable(0.3) if has("a curve", 0.3) else 0

    def transition(states: Any, actions: Any) -> Any:
        return memory * states + pushes[actions]

    def reward(states: Any, actions: Any) -> Any:
        level = states @ slopes + bend * np.abs(states[:, -1])
        return level + direct[actions] + moderation[actions] * states[:, 0]

    shared = rng.uniform(0.1, 0.7)
    fields: dict[str, Any] = {"traits": []}
    if has("subject effects", 0.4):
        persistence = 0.85 if has("fading", 0.3) else 1
        loadings = {"state": sizeable(0.3, n_variables), "reward": sizeable(0.8)}
        fields["traits"].append(Trait(**loadings, persistence=persistence))
    if has("cluster effects", 0.3):
        fields["traits"].append(Trait(of="cluster", reward=0.5))
    if has("varying effect", 0.25):
        fields["traits"].append(Trait(of=rng.choice(["subject", "cluster"]).item(), effect=0.2))
    if has("persistent noise", 0.15):
        fields["persistence"] = 0.5
    trend = {}
    if has("trend", 0.25):
        trend["reward"] = np.linspace(0, sizeable(1.5), n_steps)
    if has("changing effect", 0.15):
        trend["effect"] = np.linspace(0, sizeable(0.8), n_steps)
    carryover = {}
    if has("delayed effect", 0.3):
        carryover["reward"] = sizeable(0.9)
    if has("habituation", 0.25):
        carryover["effect"] = rng.uniform(-1.3, 0.4)
    if has("dose moves the state", 0.1):
        carryover["state"] = sizeable(0.4, n_variables)
    spillover = {}
    if has("spill-over", 0.3):
        spillover["now"] = sizeable(0.9)
    if has("later spill-over", 0.12):
        spillover["later"] = sizeable(0.9)
    if has("dropout", 0.2):
        fields["dropout"] = np.append(0.005, rng.uniform(0.005, 0.05, n_actions - 1))
    if design:
        fields["stages"] = n_steps
    elif has("a study that ends", 0.12):
        fields["stages"] = n_steps = int(rng.choice([3, n_steps]))

    scenario = Scenario(
        transition=transition,
        reward=reward,
        n_actions=n_actions,
        initial=Normal(np.zeros(n_variables)),
        state_noise=Noise(shared=0.15, own=0.45),
        reward_noise=Noise(
            shared=shared, own=1 - shared, df=5 if has("heavy tails", 0.15) else None
        ),
        trend=Trend(**trend) if trend else None,
        carryover=Carryover(retention=rng.uniform(0.4, 0.9), **carryover) if carryover else None,
        spillover=Spillover(**spillover) if spillover else None,
        **fields,
    )
    if design:
        sizes = cluster_sizes.tolist()
        return Trial(scenario, DESIGNS[design], sizes, n_steps, 1.0, False, ", ".join(ingredients))
    log_odds = rng.uniform(-0.7, 0.3)
    leaning = sizeable(0.7) if has("behaviour follows the state", 0.3) else 0

    def behaviour(states: Any) -> Any:
        treated = special.expit(log_odds + leaning * states[:, :1]).clip(0.15, 0.85)
        return np.hstack([1 - treated, *[treated / (n_actions - 1)] * (n_actions - 1)])

    availability = 0.75 if has("availability", 0.2) else 1.0
    records = not has("no probabilities", 0.3)
    return Trial(
        scenario,
        behaviour,
        cluster_sizes.tolist(),
        n_steps,
        availability,
        records,
        ", ".join(ingredients),
    )


def when_available(probabilities_at: Callable[..., Any], availability: float) -> Callable[..., Any]:
    """The same policy for subjects who are unavailable at random, and then get the baseline."""
    if availability == 1:
        return probabilities_at

    def policy(states: Any) -> Any:
        probabilities = availability * probabilities_at(states)
        probabilities[:, 0] += 1 - availability
        return probabilities

    return policy


def run(trial: Trial, seed: int) -> ClusteredDataset:
    horizon: dict[str, Any] = {} if trial.scenario.stages else {"horizon": trial.n_steps}
    env = gym.make("ClusteredMDP-v0", scenario=trial.scenario, **horizon)
    policy = when_available(trial.behaviour, trial.availability)
    data = collect(
        env, len(trial.cluster_sizes), seed, policy=policy, cluster_size=trial.cluster_sizes
    )
    if trial.availability < 1:
        data = with_availability(data, trial, np.random.default_rng(seed + 1))
    if trial.behaviour is smart:  # as its owner would record it
        data = replace(
            data,
            available=(data.stages == 0) | (data.states[:, 0] <= 0),
            next_available=data.next_states[:, 0] <= 0,
        )
    return data if trial.records_probabilities else replace(data, probabilities=None)


def with_availability(data: ClusteredDataset, trial: Trial, rng: Any) -> ClusteredDataset:
    """Draw, by Bayes's rule, which of the untreated were unavailable."""
    if_available = trial.behaviour(data.states)[np.arange(len(data)), data.actions]
    available = rng.random(len(data)) < trial.availability * if_available / data.probabilities
    keys = pd.MultiIndex.from_arrays([data.subject_index, data.times])
    following = keys.get_indexer(pd.MultiIndex.from_arrays([data.subject_index, data.times + 1]))
    unseen = rng.random(len(data)) < trial.availability
    return replace(
        data,
        available=available,
        next_available=np.where(following < 0, unseen, available[following]),
        probabilities=np.where(available, if_available, 1),
    )


def true_gain(trial: Trial, agent: GFQI) -> float:
    def probabilities_at(states: Any) -> Any:
        available = None
        if trial.behaviour is smart:
            available = (states[:, -1] == 1) | (states[:, 0] <= 0)
        return np.eye(trial.scenario.n_actions)[agent.predict(states, available)]

    return monte_carlo_value(
        when_available(probabilities_at, trial.availability),
        trial.scenario,
        trial.gamma,
        minus=when_available(trial.behaviour, trial.availability),
        n_subjects=TRUTH_ROWS // (trial.scenario.stages or TRUTH_STEPS),
        horizon=trial.scenario.stages or TRUTH_STEPS,
        cluster_size=trial.cluster_sizes,
    ).discounted


def one_trial(population: str, seed: int) -> list[dict[str, Any]]:
    trial = draw_trial(seed, population)
    data = run(trial, seed)
    agent = GFQI(trial.gamma).fit(data)
    found = evaluate(agent, data)
    truth = true_gain(trial, agent)
    # From a return to standard deviations of the reward per step.
    unit = data.rewards.std() * (trial.scenario.stages or 1 / (1 - GAMMA))
    gain = found.differences.loc["behaviour"]
    row = {
        "population": population,
        "seed": seed,
        "ingredients": trial.ingredients,
        "verdict": found.verdict,
        "findings": ", ".join(each.code for each in found.findings if each.severity != "ok"),
        "truth": truth / unit,
        **{name: gain[name] / unit for name in ("estimate", "lower", "upper")},
    }
    if found.model_free is not None:
        check = found.model_free.loc["cluster"]
        row |= {f"check {name}": check[name] / unit for name in ("lower", "upper")}
    return [row]


def scores(trials: pd.DataFrame) -> pd.Series:
    truth = trials["truth"]
    says_gain = trials["verdict"] == "gain"
    is_withheld = trials["verdict"] == "withheld"
    checked = trials.dropna(subset="check lower")
    return pd.Series(
        {
            "trials": len(trials),
            "harmful": (truth < HARMFUL).sum(),
            "harmful called a gain": (says_gain & (truth < HARMFUL)).mean(),
            "real gains": (truth > REAL_GAIN).sum(),
            "real gains found": says_gain[truth > REAL_GAIN].mean(),
            "gain covered": truth.between(trials["lower"], trials["upper"])[~is_withheld].mean(),
            "check covers": checked["truth"]
            .between(checked["check lower"], checked["check upper"])
            .mean(),
            "withheld": is_withheld.mean(),
        }
    )


def main() -> None:
    trials = gather(one_trial, product([STANDARD, ANY_SIZE, OTHER_DESIGNS], SEEDS))
    publish(
        "random_trials",
        trials.groupby("population", sort=False).apply(scores, include_groups=False).reset_index(),
    )


if __name__ == "__main__":
    main()
