"""The paper's main study, with the noise of its text and with that of its authors' code."""

import typer
from paper_studies import ONLY_HELP, ROLLOUTS_HELP, reproduce


def main(
    rollouts: bool = typer.Option(False, help=ROLLOUTS_HELP),
    only: str = typer.Option("", help=ONLY_HELP),
) -> None:
    design = {"n_clusters": 10, "cluster_size": 100, "horizon": 35} if rollouts else None
    for name in ("ihs", "ihs-released"):
        reproduce(name, design, only=only)


if __name__ == "__main__":
    typer.run(main)
