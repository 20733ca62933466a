"""What the scripts of the paper's two simulation studies share."""

import sys
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from common import PUBLISHED, RUNS, publish

from agents.benchmark import Study, run, summarise
from agents.benchmark.figure.study import plot_summary
from agents.benchmark.results import setting_columns
from clustered_mdp.common.checks import refuse_unknown

ROLLOUTS_HELP = "Evaluate by the paper's rollouts."
ONLY_HELP = "Run only these agents, as in GFQI,FQI. The others keep their published figures."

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


def comparisons(results: pd.DataFrame, summary: pd.DataFrame, name: str) -> pd.DataFrame:
    """For each pair: the geometric mean of its regret ratios over settings, and who won where."""
    ran = set(results["agent"])
    tables = []
    for agent, baseline in PAIRS:
        if agent in ran and baseline in ran:
            pair = summarise(results[results["agent"].isin([agent, baseline])], baseline)
            table = over_settings(pair[pair["agent"] == agent])
        elif agent in ran:
            table = over_settings(against_published(results, summary, agent, baseline))
        elif baseline in ran:
            sys.exit(f"{agent} is compared with {baseline}, so run it too.")
        else:
            published = pd.read_csv(PUBLISHED / f"{name}_comparisons.csv")
            is_pair = (published["agent"] == agent) & (published["baseline"] == baseline)
            table = published[is_pair].drop(columns=["agent", "baseline"])
        tables.append(
            pd.DataFrame({"agent": [agent], "baseline": [baseline]}).merge(table, "cross")
        )
    return pd.concat(tables).astype({"clearly_lower": "Int64", "clearly_higher": "Int64"})


def against_published(
    results: pd.DataFrame, summary: pd.DataFrame, agent: str, baseline: str
) -> pd.DataFrame:
    """On the baseline's seeds. Only its means are published, so there are no paired intervals."""
    theirs = summary[summary["agent"] == baseline]
    on_their_seeds = (results["agent"] == agent) & (results["seed"] < theirs["seeds"].max())
    settings = setting_columns(results)
    pair = summarise(results[on_their_seeds]).merge(theirs, on=settings, suffixes=("", "_baseline"))
    return pair.assign(
        ratio=pair["mean"] / pair["mean_baseline"], difference=pair["mean"] - pair["mean_baseline"]
    )


def over_settings(pair: pd.DataFrame) -> pd.DataFrame:
    """A row for all the settings, and one for those of each ψ."""
    pair = pair.dropna(subset="ratio")
    groups = [("all", pair), *(pair.groupby("psi") if "psi" in pair else [])]
    rows = []
    for psi, each in groups:
        row = {
            "psi": psi,
            "settings": len(each),
            "geometric_mean_ratio": np.exp(np.log(each["ratio"]).mean()),
            "mean_ratio": each["ratio"].mean(),
            "lower_regret": (each["difference"] < 0).sum(),
        }
        if "difference_upper" in each:
            row["clearly_lower"] = (each["difference_upper"] < 0).sum()
            row["clearly_higher"] = (each["difference_lower"] > 0).sum()
        rows.append(row)
    return pd.DataFrame(rows)


def reproduce(
    name: str, rollouts: Mapping[str, int] | None, log: bool = False, only: str = ""
) -> pd.DataFrame:
    """Run a built-in study, and publish its figure and tables. Return its summary.

    `rollouts` get their own name. With `only`, all other agents keep their published figures.
    """
    study = replace(Study.load(name), rollouts=rollouts)
    name = name if rollouts is None else f"{name}-rollouts"
    labels = only.split(",") if only else list(study.agents)
    refuse_unknown("agent", labels, study.agents)
    agents = {label: study.agents[label] for label in labels}
    results = run(replace(study, agents=agents), RUNS / name)
    summary = summarise(results)
    if only:
        summary = with_published_means(name, summary, list(study.agents))
    compared = comparisons(results, summary, name)

    settings = setting_columns(results)[1:]
    publish(name, summary[[*settings, "agent", "seeds", "failed", "unconverged", "mean", "se"]])
    publish(f"{name}_comparisons", compared)
    publish(name, plot_summary(summary[summary["agent"].isin(DRAWN)], log=log))
    return summary


def with_published_means(name: str, summary: pd.DataFrame, agents: list[str]) -> pd.DataFrame:
    """The summary of those that ran, and the published rows of the other agents."""
    published = pd.read_csv(PUBLISHED / f"{name}.csv")
    kept = published[~published["agent"].isin(summary["agent"])]
    settings = summary[[*setting_columns(summary), "sweep"]].drop_duplicates()
    whole = pd.concat([summary, settings.merge(kept)])
    # Back in the order of a whole run: by setting, and then by agent.
    order = settings.merge(pd.DataFrame({"agent": agents}), how="cross")
    return order.merge(whole)
