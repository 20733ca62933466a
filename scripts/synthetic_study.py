"""The synthetic study of the paper's appendix, and the paper's first figure."""

import typer
from common import publish
from paper_studies import reproduce

from agents.benchmark import plot


def main(rollouts: bool = typer.Option(False, help="Evaluate by the paper's rollouts.")) -> None:
    design = {"n_clusters": 100, "cluster_size": 1, "horizon": 1000} if rollouts else None
    results = reproduce("synthetic", design, log=True)
    shown = results[
        results["sweep"].str.contains("n_clusters")
        & results["agent"].isin(["GFQI", "GFQI cv", "FQI cv"])
    ]
    figure = plot(shown.assign(sweep="n_clusters"), "value")
    optimum, axes = (shown["value"] + shown["regret"]).mean(), figure.axes[0]
    axes.axhline(optimum, color="black", linewidth=0.8)
    axes.annotate(f"optimum, {optimum:.3f}", (5, optimum), (0, 3), textcoords="offset points")
    axes.margins(y=0.1)
    axes.set_ylabel("average reward")
    publish("first_figure-rollouts" if rollouts else "first_figure", figure)


if __name__ == "__main__":
    typer.run(main)
