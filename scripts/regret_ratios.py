"""The default basis against the paper's cross-validation and a fixed degree, on paired data."""

from typing import Any

import numpy as np
import pandas as pd
from common import RUNS, publish

from agents.benchmark import Study, run, summarise

SEEDS = 400
AGENTS = {
    "GFQI": {},
    "GFQI cv": {"agent": "GFQI", "degree": "cv"},
    "GFQI degree 2": {"agent": "GFQI", "degree": 2, "variance": "constant"},
    "FQI": {},
    "FQI cv": {"agent": "FQI", "degree": "cv"},
    "FQI degree 2": {"agent": "FQI", "degree": 2},
}
# Scenario, ψ, clusters, cluster size and horizon.
ROWS: list[tuple[str, int | None, int, Any, int]] = [
    *(("synthetic", None, n, size, 5) for n, size in ((5, 5), (15, 5), (30, 5), (5, 15))),
    *(("ihs", psi, n, 10, 14) for psi in (1, 9) for n in (5, 20)),
    *(("ihs-released", psi, n, 10, 14) for psi in (1, 4) for n in (5, 25)),
    ("multistate", None, 10, {"low": 2, "high": 20}, 10),
    *((name, None, 10, 10, 10) for name in ("nonpolynomial", "heteroscedastic", "heavy-tailed")),
    ("independent", None, 10, 10, 10),
]


def one_row(
    scenario: str, psi: int | None, clusters: int, size: Any, horizon: int
) -> dict[str, Any]:
    base = {"psi": psi, "n_clusters": clusters, "cluster_size": size, "horizon": horizon}
    results = run(Study(scenario=scenario, base=base, agents=AGENTS, seeds=SEEDS), RUNS / "ratios")
    to_cv, to_fqi = (summarise(results, name).set_index("agent") for name in ("GFQI cv", "FQI"))
    return (
        {"scenario": scenario, **base}
        | to_cv["mean"].to_dict()
        | to_cv["se"].add_suffix(" se").to_dict()
        | to_cv.loc["GFQI", ["ratio", "ratio_lower", "ratio_upper"]].to_dict()
        | {"ratio_to_FQI": to_fqi.loc["GFQI", "ratio"], "failed": to_cv["failed"].sum()}
        | {"default_unconverged": to_cv.loc["GFQI", "unconverged"]}
    )


def main() -> None:
    table = pd.DataFrame([one_row(*row) for row in ROWS])
    publish("regret_ratios", table)
    print("Geometric mean of the default's regret over cross-validation's:")
    print(np.exp(np.log(table["ratio"]).groupby(table["scenario"], sort=False).mean()).to_string())


if __name__ == "__main__":
    main()
