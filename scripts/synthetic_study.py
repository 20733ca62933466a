"""The synthetic study of the paper's appendix, and the paper's first figure."""

import typer
from common import publish
from paper_studies import ONLY_HELP, ROLLOUTS_HELP, reproduce

from agents.benchmark import Study
from agents.benchmark.figure.study import plot_summary
from clustered_mdp.scenarios.presets import PRESETS
from clustered_mdp.values.regret import Rollouts, yardstick


def main(
    rollouts: bool = typer.Option(False, help=ROLLOUTS_HELP),
    only: str = typer.Option("", help=ONLY_HELP),
) -> None:
    design = {"n_clusters": 100, "cluster_size": 1, "horizon": 1000} if rollouts else None
    regrets = reproduce("synthetic", design, log=True, only=only)
    shown = regrets[
        regrets["sweep"].str.contains("n_clusters")
        & regrets["agent"].isin(["GFQI", "GFQI cv", "FQI cv"])
    ]
    evaluation = Rollouts(**design) if design else None
    gamma = Study.load("synthetic").gamma
    _, (optimum, _) = yardstick(PRESETS["synthetic"], gamma, evaluation)
    values = shown.assign(sweep="n_clusters", mean=optimum - shown["mean"])
    # Random actions earn 0, so their line would squeeze the others into the top of the figure.
    figure = plot_summary(values.drop(columns="random"), "value")
    axes = figure.axes[0]
    axes.axhline(optimum, color="black", linewidth=0.8)
    axes.annotate(f"optimum, {optimum:.3f}", (5, optimum), (0, 3), textcoords="offset points")
    axes.margins(y=0.1)
    axes.set_ylabel("average reward")
    publish("first_figure-rollouts" if rollouts else "first_figure", figure)


if __name__ == "__main__":
    typer.run(main)
