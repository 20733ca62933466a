"""The power that `plan` gives against that of `effects` in simulated trials, and one forecast."""

from typing import Any

import numpy as np
from common import RUNS, gather, publish

import agents
from clustered_mdp import ClusteredDataset, example_table
from clustered_mdp.common.arrays import FloatArray, IntArray

N_TRIALS = 2000  # of each design, so that a power has a standard error of about one point
TRIALS_PER_BATCH = 100  # an interrupted run loses one batch at most
SEED = 230_000
# The share of a continuous outcome's shared and own variance that lasts through the trial.
LASTING = 0.5

TENS = {"cluster_size": 10, "icc": 0.3}
BY_CLUSTER = {"cluster_size": 8, "icc": 0.1, "randomise": "clusters"}
BINARY = {"cluster_size": 8, "icc": 0.1, "risk": 0.3}
SELDOM = {"availability": 0.2, "probability": 0.3}
OFTEN = {"availability": 0.5, "probability": 0.8, "days": 6}
# The arguments of `plan`. Where none gives a size, it is the one for a power of 80%.
DESIGNS: dict[str, dict[str, Any]] = {
    "no clusters": {"days": 30, "availability": 0.5, "probability": 0.4, "effect": 0.25},
    "subjects": TENS | {"days": 15, "effect": 0.12},
    "subjects, high correlation": {"days": 20, "effect": 0.12, "cluster_size": 5, "icc": 0.7},
    "subjects, effect varies": TENS | {"days": 15, "effect": 0.2, "effect_sd": 0.2},
    "subjects, few clusters": TENS | {"days": 20, "effect": 0.27, "effect_sd": 0.1},
    "subjects, low availability": TENS | SELDOM | {"days": 20, "effect": 0.3, "effect_sd": 0.1},
    "subjects, effect wanes": TENS | {"days": 15, "effect": 0.3, "final_effect": 0},
    "subjects, too small": TENS | {"days": 15, "effect": 0.12, "n_clusters": 8},
    "clusters": BY_CLUSTER | {"days": 20, "effect": 0.18, "effect_sd": 0.1},
    "clusters, few clusters": BY_CLUSTER | {"days": 40, "effect": 0.25},
    "clusters, low availability": BY_CLUSTER | SELDOM | {"days": 20, "effect": 0.35},
    "binary, no clusters": {"days": 30, "risk": 0.3, "relative_risk": 1.2},
    "binary, effect varies": BINARY | {"days": 15, "relative_risk": 1.3, "effect_sd": 0.15},
    "binary, few clusters": BINARY | {"days": 30, "relative_risk": 1.35},
    "binary, low availability": BINARY | SELDOM | {"days": 25, "relative_risk": 0.55},
    "binary, clusters": BINARY | BY_CLUSTER | {"days": 20, "relative_risk": 1.35},
    "binary, few events": BINARY | SELDOM | {"days": 10, "risk": 0.2, "relative_risk": 2},
    "clusters, few randomisations": BY_CLUSTER | {"days": 1, "effect": 1},
    "binary, low availability, larger": BINARY | SELDOM | {"days": 40, "relative_risk": 1.25},
    "binary, few events, most treated": BINARY | OFTEN | {"risk": 0.15, "relative_risk": 2},
}
DEFAULTS = {"probability": 0.5, "availability": 1, "cluster_size": 1, "icc": 0, "effect_sd": 0}


def continuous_outcomes(
    design: dict[str, Any], actions: IntArray, rng: np.random.Generator
) -> FloatArray:
    """Normal outcomes for (clusters, subjects, days) actions, with cluster and subject effects."""
    n_clusters, size, days = actions.shape

    def noise(n_members: int) -> FloatArray:
        lasting = rng.normal(0, np.sqrt(LASTING), (n_clusters, n_members, 1))
        return lasting + rng.normal(0, np.sqrt(1 - LASTING), (n_clusters, n_members, days))

    untreated = np.sqrt(design["icc"]) * noise(1) + np.sqrt(1 - design["icc"]) * noise(size)
    by_day = np.linspace(design["effect"], design.get("final_effect", design["effect"]), days)
    by_cluster = rng.normal(0, design["effect_sd"], (n_clusters, 1, 1))
    return untreated + actions * (by_day + by_cluster)


def binary_outcomes(
    design: dict[str, Any], actions: IntArray, rng: np.random.Generator
) -> FloatArray:
    """Each block's risk is high or low at random, so that treatment seldom takes it past 1."""
    n_clusters, _, days = actions.shape
    risk = design["risk"]
    spread = np.sqrt(design["icc"] * risk * (1 - risk))
    untreated = risk + spread * rng.choice([-1, 1], (n_clusters, 1, days))
    sd = design["effect_sd"]
    ratios = design["relative_risk"] * rng.lognormal(-(sd**2) / 2, sd, (n_clusters, 1, 1))
    return (rng.random(actions.shape) < untreated * ratios**actions).astype(float)


def finds_effect(design: dict[str, Any], subjects: int, rng: np.random.Generator) -> bool:
    """Simulate one trial, and say whether the first interval of `effects` excludes 0."""
    design = DEFAULTS | design
    size = design["cluster_size"]
    shape = (subjects // size, size, design["days"])
    p = design["probability"]
    available = rng.random(shape) < design["availability"]
    n_randomised = 1 if design.get("randomise") == "clusters" else size
    drawn = rng.random((shape[0], n_randomised, shape[2])) < p
    actions = (available & drawn).astype(int)
    is_binary = "risk" in design
    outcomes = (binary_outcomes if is_binary else continuous_outcomes)(design, actions, rng)

    clusters, members, times = np.indices(shape).reshape(3, -1)
    no_state = np.zeros(actions.size)
    data = ClusteredDataset.from_transitions(
        no_state,
        actions.ravel(),
        outcomes.ravel(),
        no_state,
        clusters=clusters,
        subjects=members,
        times=times,
        probabilities=np.where(available, np.where(actions, p, 1 - p), 1).ravel(),
        available=available.ravel(),
        next_available=np.roll(available, -1, axis=2).ravel(),
    )
    if not np.ptp(actions[available]):  # every cluster drew the same arm
        return False
    found = agents.effects(data, scale="log-ratio" if is_binary else "difference").iloc[0]
    return bool(found["lower"] > 0 or found["upper"] < 0)


def batch(name: str, design: dict[str, Any], seed: tuple[int, ...]) -> list[dict[str, Any]]:
    planned = agents.plan(**design)
    rng = np.random.default_rng(seed)
    found = [finds_effect(design, planned.subjects, rng) for _ in range(TRIALS_PER_BATCH)]
    row = {
        "design": name,
        "arguments": " ".join(f"{key}={value}" for key, value in design.items()),
        "units": planned.n_clusters or planned.subjects,
        "too few for the formula": any("large samples" in each for each in planned.cautions),
        "trials": N_TRIALS,
        "planned": planned.power,
        "simulated": np.mean(found),
    }
    return [row]


def check_power() -> None:
    cases = [
        (name, design, (SEED, position, number))
        for position, (name, design) in enumerate(DESIGNS.items())
        for number in range(N_TRIALS // TRIALS_PER_BATCH)
    ]
    rows = gather(batch, cases)
    labels = [name for name in rows if name != "simulated"]
    table = rows.groupby(labels, sort=False).mean().reset_index()
    table["difference"] = table["simulated"] - table["planned"]
    publish("planning", table)


def forecast_from_a_pilot() -> None:
    """The example in the docs, which takes too long to run with the others."""
    forecast = agents.simulate_trials(
        pilot=example_table(n_clusters=6),
        cluster="hospital",
        subject="intern",
        time="date",
        state="sleep",
        action="message",
        reward="mood",
        available="available",
        days=14,
        n_clusters=[5, 10, 20],
        seeds=50,
        out=RUNS / "planning",
    )
    publish("planning_forecast", forecast.table.reset_index())
    publish("planning_forecast", forecast.plot())


def main() -> None:
    check_power()
    forecast_from_a_pilot()


if __name__ == "__main__":
    main()
