"""The paper's two theorems, in the scenario "linear", whose Q* lies in the basis (1, s)."""

from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from common import gather, publish
from matplotlib.figure import Figure

from agents import AGTD, FQI, GFQI, Exchangeable
from agents.style import COLOURS, tidy
from clustered_mdp import collect, optimal_policy, regret

GAMMA, SIZE, HORIZON = 0.9, 5, 10
CLUSTERS, SEEDS = (10, 30, 100, 300, 1000), range(40_000, 41_000)
ENV = gym.make("ClusteredMDP-v0", scenario="linear", cluster_size=SIZE, horizon=HORIZON)
AGENTS = {
    "GFQI": GFQI(GAMMA, degree=1),
    "GFQI, wrong ρ = 0.2": GFQI(GAMMA, degree=1, correlation=Exchangeable(0.2, "fixed")),
    "AGTD": AGTD(GAMMA, degree=1),
    "FQI": FQI(GAMMA, degree=1),
}


def coefficients(policy: Any) -> np.ndarray:
    """β: the intercept and slope of Q under action 0, then under action 1."""
    at_zero, at_one = policy.q_values([[0.0], [1.0]])
    return np.column_stack([at_zero, at_one - at_zero]).reshape(-1)


def squared_errors(error: np.ndarray) -> dict[str, float]:
    """The intercepts' shared level swamps all else, so the contrast's part is shown apart."""
    return {"beta_error": np.sum(error**2), "contrast_error": np.sum((error[2:] - error[:2]) ** 2)}


def one_data_set(n_clusters: int, seed: int) -> list[dict[str, Any]]:
    data, truth = collect(ENV, n_clusters, seed), coefficients(optimal_policy(ENV, GAMMA))
    return [
        {"agent": name, "N": len(data), "regret": regret(agent.fit(data), ENV, GAMMA)}
        | squared_errors(coefficients(agent) - truth)
        for name, agent in AGENTS.items()
    ]


def sandwich() -> pd.DataFrame:
    """N times the variances of Theorem 1, W⁻¹ΣW⁻ᵀ, with dense matrices at the true β."""
    data, best = collect(ENV, 40_000, 0), optimal_policy(ENV, GAMMA)

    def phi(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        rows = (
            np.eye(2)[actions][:, :, None]
            * np.column_stack([np.ones(len(states)), states])[:, None]
        )
        return rows.reshape(-1, SIZE, 4)  # collected rows come block by block

    now = phi(data.states, data.actions)
    slopes = now - GAMMA * phi(data.next_states, best.predict(data.next_states))
    delta = data.rewards.reshape(-1, SIZE) - slopes @ coefficients(best)
    true_rho = np.corrcoef(delta.T)[np.triu_indices(SIZE, 1)].mean()
    rows = {}
    for name, rho in zip(AGENTS, (true_rho, 0.2, 0, 0), strict=True):
        weighted = np.linalg.inv((1 - rho) * np.eye(SIZE) + rho) @ now
        scores = np.einsum("bmp,bm->bp", weighted, delta)
        rows[name] = squared_errors(
            np.linalg.solve(np.einsum("bmp,bmq->pq", weighted, slopes), scores.T)
        )
    return pd.DataFrame(rows).T * len(data)


def draw(means: pd.DataFrame, theory: pd.DataFrame) -> Figure:
    figure = Figure((11, 3.4), dpi=130, layout="constrained")
    titles = {
        "beta_error": "squared error of β (all agents alike)",
        "contrast_error": "squared error of β's action contrast",
        "regret": "discounted regret",
    }
    labels = {name: name for name in AGENTS if name != "FQI"} | {"AGTD": "AGTD ≈ FQI"}
    for axes, (column, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        drawn = ["GFQI"] if column == "beta_error" else labels  # the others would hide it
        for name, colour, marker in zip(drawn, COLOURS, "os^", strict=False):
            curve = means.loc[name, column]
            axes.loglog(curve, marker, color=colour, label=labels[name])
            line = theory.loc[name, column] / curve.index if column in theory else curve
            axes.loglog(
                curve.index, line, color=colour, lw=0.8, ls="-" if column in theory else ":"
            )
        axes.set(xlabel="transitions, N", title=title)
        tidy(axes)
    figure.axes[1].legend(frameon=False)
    figure.suptitle("Points are simulated. Solid lines are the sandwich formula.", fontsize=10)
    return figure


def main() -> None:
    rows = gather(one_data_set, product(CLUSTERS, SEEDS))
    means, theory = rows.groupby(["agent", "N"], sort=False).mean(), sandwich()
    table = []
    for name in AGENTS:
        own = means.loc[name]
        slopes = pd.Series(np.polyfit(np.log(own.index), np.log(own), 1)[0], own.columns)
        largest = own.iloc[-1] * own.index[-1]
        table.append(
            {"agent": name}
            | slopes.add_prefix("slope_of_").to_dict()
            | largest.add_prefix("N_times_").to_dict()
            | theory.loc[name].add_prefix("sandwich_").to_dict()
        )
    publish("theorems", pd.DataFrame(table))
    publish("theorems", draw(means, theory))


if __name__ == "__main__":
    main()
