"""With plenty of uncorrelated data, each of d3rlpy's agents should come near the optimum."""

import pandas as pd
from common import RUNS, publish

from agents.benchmark import Study, run, summarise

NETWORKS = {"synthetic": [8, 8, 8], "ihs": [16, 16]}
PLENTY = {"psi": 0, "n_clusters": 500, "cluster_size": 10, "horizon": 14}


def main() -> None:
    tables = []
    for scenario, units in NETWORKS.items():
        deep = {name: {"hidden_units": units} for name in ("CQL", "DQN", "DoubleDQN")}
        study = Study(scenario=scenario, base=PLENTY, seeds=5, agents=deep | {"behaviour": {}})
        tables.append(summarise(run(study, RUNS / "plenty")))
    publish("deep_baselines", pd.concat(tables)[["scenario", "agent", "seeds", "mean", "se"]])


if __name__ == "__main__":
    main()
