"""A simulated micro-randomised trial, with the flaws of a real one."""

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import whole_number

DAYS, START = 42, "2025-03-03"


def effect_on_mood(sleep: Array, night: Array) -> Array:
    return 0.6 * np.tanh(sleep - 6.3) - 0.3 * night


def example_table(n_clusters: int = 20, seed: int = 0) -> pd.DataFrame:
    """Six weeks of a simulated trial, in which medical interns may be prompted to take a walk.

    A prompt changes that evening's mood by 0.6 tanh(sleep − 6.3), less 0.3 on a night shift, and
    adds a quarter of an hour to the next sleep. A hospital's interns share good and bad days,
    interns and hospitals differ for good, some interns leave, and 3% of moods are not reported.

    The columns are `hospital`, `intern`, `date`, `shift`, the last `sleep` in hours, whether the
    intern was `available`, the `chance` of a prompt, the `message` sent and `mood`, from 1 to 10.

    Args:
        n_clusters: how many hospitals, each of 6 to 20 interns.
        seed: the same seed gives the same table.
    """
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    sizes = rng.integers(6, 21, whole_number("n_clusters", n_clusters))
    hospital, count = np.repeat(np.arange(n_clusters), sizes), sizes.sum()

    def noise(shared: float, own: float) -> Array:
        return rng.normal(0, shared, n_clusters)[hospital] + rng.normal(0, own, count)

    temperament, last_day = noise(0.3, 0.6), rng.geometric(0.004, count)
    usual_sleep = 6.5 + 0.4 * temperament + noise(0.1, 0.3)
    sleep, night, days = usual_sleep + noise(0.3, 0.8), rng.random(count) < 0.25, []
    for day, date in enumerate(pd.date_range(START, periods=DAYS)):
        sleep, available = sleep.clip(3, 11).round(1), rng.random(count) < 0.85
        chance = available * np.where(night, 0.3, 0.5)
        sent = rng.random(count) < chance
        mood = 6 + temperament + 0.25 * (sleep - 6.5) - 0.4 * night + noise(0.9, 0.7)
        mood = (mood + sent * effect_on_mood(sleep, night)).clip(1, 10).round()
        columns = {
            "hospital": [f"H{each + 1:02}" for each in hospital],
            "intern": np.arange(count) + 1001,
            "date": date.strftime("%Y-%m-%d"),
            "shift": np.where(night, "night", "day"),
            "sleep": sleep,
            "available": np.where(available, "yes", "no"),
            "chance": chance,
            "message": np.where(sent, "walk", "none"),
            "mood": pd.array(np.where(rng.random(count) < 0.03, np.nan, mood), "Int64"),
        }
        days.append(pd.DataFrame(columns)[day < last_day])
        carried = 0.3 * (sleep - usual_sleep) + 0.25 * sent - 0.5 * night
        sleep = usual_sleep + carried + noise(0.3, 0.7)
        night = rng.random(count) < np.where(night, 0.7, 0.1)
    return pd.concat(days).sort_values(["intern", "date"], ignore_index=True)
