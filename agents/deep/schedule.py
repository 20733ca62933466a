"""How long a neural agent trains.

Between two updates of the target network, training makes one Bellman backup, which carries the
rewards one step further back. After k backups, Q is at best that of a problem with k steps. So the
backups must outnumber the effective horizon, whatever the number of gradient steps.
"""

import math

from agents.estimating.states import is_one_hot
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.return_bounds import LONGEST_EPISODE
from clustered_mdp.formats.episodes import episode_rows

MIN_STEPS = 1000  # tuned on the paper's scenarios
HORIZONS = 2  # of backups, which leave out a share e⁻² = 14% of the discounted weight
PASSES = 2  # over the data, after which a random batch has drawn 86% of the rows
# Training is not drawn out without limit for a slow target or for γ near 1: the fit warns instead.
SLOWEST_INTERVAL = 100
MAX_STEPS_FOR_BACKUPS = 20_000  # about a minute


def effective_horizon(data: ClusteredDataset, gamma: float) -> int:
    """The number of steps ahead that matter: 1 / (1 − γ), or fewer if every episode ends sooner."""
    horizon = 1 / (1 - gamma) if gamma < 1 else math.inf
    if data.n_stages:
        horizon = min(horizon, data.n_stages)
    elif data.episodes_end:
        horizon = min(horizon, _episode_length(data))
    return round(horizon)


def _episode_length(data: ClusteredDataset) -> float:
    """Each backup compounds a network's extrapolation, so it looks one mean episode ahead.

    With one-hot states nothing is extrapolated, and a good policy may outlast every episode seen.
    """
    lengths = [len(rows) for rows in episode_rows(data.columns)]
    if is_one_hot(data.states):
        return LONGEST_EPISODE * max(lengths)
    return sum(lengths) / len(lengths)


def usual_steps(horizon: int, interval: int, n_rows: int, batch_size: int) -> int:
    """Enough gradient steps both for the horizon and for the size of the data."""
    for_backups = HORIZONS * horizon * min(interval, SLOWEST_INTERVAL)
    for_rows = math.ceil(PASSES * n_rows / batch_size)
    return max(MIN_STEPS, min(for_backups, MAX_STEPS_FOR_BACKUPS), for_rows)


def count_backups(n_steps: int, interval: int) -> int:
    return math.ceil(n_steps / interval)
