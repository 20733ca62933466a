"""What the scripts of the paper's two simulation studies share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from common import RUNS, publish

from agents.benchmark import Study, plot, run, summarise
from agents.benchmark.results import setting_columns

DEEP = ["CQL", "DQN", "DoubleDQN"]
# The default FQI and AGTD would all but hide their cross-validated versions.
DRAWN = ["GFQI", "GFQI cv", "AGTD cv", "FQI cv", *DEEP, "behaviour"]
PAIRS = [
    ("GFQI cv", "FQI cv"),
    ("GFQI", "FQI"),
    ("GFQI", "GFQI cv"),
    ("AGTD cv", "FQI cv"),
    ("FQI", "FQI cv"),
    *((ours, deep) for ours in ("GFQI cv", "GFQI") for deep in DEEP),
    ("DQN", "DoubleDQN"),
    *((agent, "behaviour") for agent in ("GFQI cv", "FQI cv", *DEEP)),
]


def comparisons(results: pd.DataFrame) -> pd.DataFrame:
    """For each pair: the geometric mean of its regret ratios over settings, and who won where."""
    rows = []
    for agent, baseline in PAIRS:
        pair = summarise(results[results["agent"].isin([agent, baseline])], baseline)
        pair = pair[pair["agent"] == agent].dropna(subset="ratio")
        groups = [("all", pair), *(pair.groupby("psi") if "psi" in pair else [])]
        rows += [
            {
                "agent": agent,
                "baseline": baseline,
                "psi": psi,
                "settings": len(each),
                "geometric_mean_ratio": np.exp(np.log(each["ratio"]).mean()),
                "mean_ratio": each["ratio"].mean(),
                "lower_regret": int((each["difference"] < 0).sum()),
                "clearly_lower": int((each["difference_upper"] < 0).sum()),
                "clearly_higher": int((each["difference_lower"] > 0).sum()),
            }
            for psi, each in groups
            if len(each)
        ]
    return pd.DataFrame(rows)


def reproduce(name: str, rollouts: Mapping[str, int] | None, log: bool = False) -> pd.DataFrame:
    """Run a built-in study, and publish its figure and tables. `rollouts` get their own name."""
    study = replace(Study.load(name), rollouts=rollouts)
    name = name if rollouts is None else f"{name}-rollouts"
    results = run(study, RUNS / name)
    columns = [
        *setting_columns(results)[1:],
        "agent",
        "seeds",
        "failed",
        "unconverged",
        "mean",
        "se",
    ]
    publish(name, summarise(results)[columns])
    publish(f"{name}_comparisons", comparisons(results))
    publish(name, plot(results[results["agent"].isin(DRAWN)], log=log))
    return results
