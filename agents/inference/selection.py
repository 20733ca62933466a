"""`select`: which of several agents to use on one dataset, with no simulator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agents.base import discount
from agents.inference import crossfit
from agents.inference.valuation import Valuation, interval
from agents.inference.values import UNSTABLE
from agents.inference.verdict import of_data, warn_if_withheld
from agents.linear.lasting.plan import plans
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset


def select(
    candidates: Mapping[str, Any] | Sequence[Any],
    data: ClusteredDataset,
    gamma: float | None = None,
    *,
    folds: int = 5,
    level: float = 0.95,
    over: str = "clusters",
    correlation: Any = "exchangeable",
    lasting: str = "auto",
) -> pd.DataFrame:
    """The candidates from best to worst, by their cross-fitted values on the same folds.

    The columns are `value` and its `value_se`, then the `estimate`, `se`, `lower` and `upper` of
    the candidate's gain over the first, which is paired. An interval that holds 0 is a tie. The
    first one's value is on the high side for having won, so quote `evaluate` on new data.

    Args:
        candidates: agents with `fit` and `predict`, by name or in a list. They stay as they are.
        gamma: of the value that ranks them. By default the first candidate's.
        folds: each candidate is fitted this many times.
        level, over, correlation, lasting: as for `evaluate`.
    """
    named = (
        candidates if isinstance(candidates, Mapping) else {repr(each): each for each in candidates}
    )
    if not isinstance(data, ClusteredDataset) or not 0 < len(named) == len(candidates):
        raise InputError("select takes some candidates that differ, and then a ClusteredDataset.")
    for name in (name for name, each in named.items() if not hasattr(each, "fit")):
        raise InputError(f"The candidate {name!r} has no fit. For a fixed policy, use evaluate.")
    usual = getattr(next(iter(named.values())), "gamma", 1.0 if data.n_stages else 0.9)
    gamma = discount(usual if gamma is None else gamma, data)
    chosen = plans(data, gamma, lasting)
    footing = Valuation.of(data, chosen.safe, over, level)
    fold = crossfit.folds_of_units(data, footing.units, whole_number("folds", folds, least=2))
    choices = [each for agent in named.values() for each in footing.held_out(agent, fold)]
    found = footing.values(choices, gamma, correlation)
    warn_if_withheld([*of_data(data, chosen.lasting), *[UNSTABLE] * found.unstable])
    by_fold = dict(
        zip(named, np.reshape(np.array(found.policies, object), (len(named), -1)), strict=True)
    )
    valued = {name: crossfit.combined(each, fold) for name, each in by_fold.items()}
    ranked, rows = sorted(named, key=lambda name: -valued[name][0].value), {}
    for name in ranked:
        own = interval(valued[name][0], footing.t, valued[name][1], data.sign)
        gain, extra = crossfit.combined(by_fold[name] - by_fold[ranked[0]], fold)
        rows[name] = {"value": own["estimate"], "value_se": own["se"]} | interval(
            gain, footing.t, extra
        )
    return pd.DataFrame(rows).T.rename_axis("candidate")
