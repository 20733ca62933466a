"""The paper's main study, with the noise of its text and with that of its authors' code."""

import typer
from paper_studies import reproduce


def main(rollouts: bool = typer.Option(False, help="Evaluate by the paper's rollouts.")) -> None:
    design = {"n_clusters": 10, "cluster_size": 100, "horizon": 35} if rollouts else None
    for name in ("ihs", "ihs-released"):
        reproduce(name, design)


if __name__ == "__main__":
    typer.run(main)
