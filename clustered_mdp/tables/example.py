"""A simulated micro-randomised trial, with the flaws of a real one.

The numbers below are invented, to give a plausible table in which the best action depends on the
state. The docs show what it yields, so a change to them, or to the order of the random draws,
changes those pages.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.checks import whole_number


class Spread(NamedTuple):
    """The standard deviations of a hospital's shared random effect, and of an intern's own."""

    hospital: float
    intern: float


# The design.
FIRST_DATE = "2025-03-03"
N_DAYS = 42
MIN_INTERNS = 6  # in a hospital
MAX_INTERNS = 20
FIRST_INTERN_NUMBER = 1001
PROMPT_PROBABILITY_BY_DAY = 0.5  # the randomisation probabilities, for an available intern
PROMPT_PROBABILITY_AT_NIGHT = 0.3

# The flaws, as probabilities for an intern on one day.
AVAILABLE_PROBABILITY = 0.85
DROPOUT_PROBABILITY = 0.004
UNREPORTED_PROBABILITY = 0.03

# The probability of a night shift. Such shifts come in runs.
NIGHT_AT_FIRST = 0.25
NIGHT_AFTER_NIGHT = 0.7
NIGHT_AFTER_DAY = 0.1

# Sleep, in hours.
MEAN_SLEEP = 6.5
SLEEP_RANGE = (3, 11)
SLEEP_PER_TEMPERAMENT = 0.4
SLEEP_AUTOCORRELATION = 0.3
SLEEP_GAINED_BY_PROMPT = 0.25
SLEEP_LOST_AT_NIGHT = 0.5
USUAL_SLEEP_SPREAD = Spread(hospital=0.1, intern=0.3)
FIRST_SLEEP_SPREAD = Spread(hospital=0.3, intern=0.8)
DAILY_SLEEP_SPREAD = Spread(hospital=0.3, intern=0.7)

# Mood, in points. Temperament is the unobserved part of it that is constant over time.
MEAN_MOOD = 6
MOOD_RANGE = (1, 10)
MOOD_PER_HOUR_OF_SLEEP = 0.25
MOOD_LOST_AT_NIGHT = 0.4
TEMPERAMENT_SPREAD = Spread(hospital=0.3, intern=0.6)
DAILY_MOOD_SPREAD = Spread(hospital=0.9, intern=0.7)

# The effect of a prompt on mood. It helps the rested, and harms the tired.
LARGEST_EFFECT = 0.6
BREAK_EVEN_SLEEP = 6.3
EFFECT_LOST_AT_NIGHT = 0.3


def effect_on_mood(sleep: FloatArray, night: BoolArray) -> FloatArray:
    """The true effect of a prompt on that evening's mood, before mood is clipped and rounded."""
    return LARGEST_EFFECT * np.tanh(sleep - BREAK_EVEN_SLEEP) - EFFECT_LOST_AT_NIGHT * night


class _Cohort:
    """The interns of all the hospitals, and their current state. Arrays have one entry each."""

    def __init__(self, n_hospitals: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.n_hospitals = n_hospitals
        sizes = rng.integers(MIN_INTERNS, MAX_INTERNS + 1, n_hospitals)
        self.hospital = np.repeat(np.arange(n_hospitals), sizes)
        self.n_interns = len(self.hospital)

        self.temperament = self._noise(TEMPERAMENT_SPREAD)
        self.days_in_trial = rng.geometric(DROPOUT_PROBABILITY, self.n_interns)
        expected_sleep = MEAN_SLEEP + SLEEP_PER_TEMPERAMENT * self.temperament
        self.usual_sleep = expected_sleep + self._noise(USUAL_SLEEP_SPREAD)

        self.sleep = _as_recorded(self.usual_sleep + self._noise(FIRST_SLEEP_SPREAD))
        self.night = self._happens(NIGHT_AT_FIRST)

    def _noise(self, spread: Spread) -> FloatArray:
        shared = self.rng.normal(0, spread.hospital, self.n_hospitals)
        individual = self.rng.normal(0, spread.intern, self.n_interns)
        return shared[self.hospital] + individual

    def _happens(self, probability: float | FloatArray) -> BoolArray:
        return self.rng.random(self.n_interns) < probability

    def run_day(self, date: pd.Timestamp) -> pd.DataFrame:
        """Give a row for each intern on this date, dropouts too, and move on to the next day."""
        available = self._happens(AVAILABLE_PROBABILITY)
        if_available = np.where(self.night, PROMPT_PROBABILITY_AT_NIGHT, PROMPT_PROBABILITY_BY_DAY)
        propensity = np.where(available, if_available, 0.0)
        prompted = self._happens(propensity)
        mood = self._draw_mood(prompted)
        unreported = self._happens(UNREPORTED_PROBABILITY)
        rows = pd.DataFrame(
            {
                "hospital": [f"H{number + 1:02}" for number in self.hospital],
                "intern": FIRST_INTERN_NUMBER + np.arange(self.n_interns),
                "date": date.strftime("%Y-%m-%d"),
                "shift": np.where(self.night, "night", "day"),
                "sleep": self.sleep,
                "available": np.where(available, "yes", "no"),
                "chance": propensity,
                "message": np.where(prompted, "walk", "none"),
                "mood": pd.array(np.where(unreported, np.nan, mood), "Int64"),
            }
        )
        self._advance(prompted)
        return rows

    def _draw_mood(self, prompted: BoolArray) -> FloatArray:
        untreated = (
            MEAN_MOOD
            + self.temperament
            + MOOD_PER_HOUR_OF_SLEEP * (self.sleep - MEAN_SLEEP)
            - MOOD_LOST_AT_NIGHT * self.night
            + self._noise(DAILY_MOOD_SPREAD)
        )
        mood = untreated + prompted * effect_on_mood(self.sleep, self.night)
        return mood.clip(*MOOD_RANGE).round()

    def _advance(self, prompted: BoolArray) -> None:
        """Draw the next day's sleep and shift."""
        carried_over = (
            SLEEP_AUTOCORRELATION * (self.sleep - self.usual_sleep)
            + SLEEP_GAINED_BY_PROMPT * prompted
            - SLEEP_LOST_AT_NIGHT * self.night
        )
        self.sleep = _as_recorded(self.usual_sleep + carried_over + self._noise(DAILY_SLEEP_SPREAD))
        self.night = self._happens(np.where(self.night, NIGHT_AFTER_NIGHT, NIGHT_AFTER_DAY))


def _as_recorded(sleep: FloatArray) -> FloatArray:
    """Sleep within its range, to a tenth of an hour."""
    return sleep.clip(*SLEEP_RANGE).round(1)


def example_table(n_clusters: int = 20, seed: int = 0) -> pd.DataFrame:
    """Six weeks of a simulated trial, in which medical interns may be prompted to take a walk.

    A prompt changes that evening's mood by 0.6 tanh(sleep − 6.3), less 0.3 on a night shift, and
    adds a quarter of an hour to the next sleep. A hospital's interns share good and bad days,
    there are unobserved intern and hospital effects, some interns leave, and 3% of moods are not
    reported.

    The columns are `hospital`, `intern`, `date`, `shift`, the last `sleep` in hours, whether the
    intern was `available`, the `chance` of a prompt (its randomisation probability), the `message`
    sent and `mood`, from 1 to 10.

    Args:
        n_clusters: how many hospitals, each of 6 to 20 interns.
        seed: the same seed gives the same table.
    """
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    cohort = _Cohort(whole_number("n_clusters", n_clusters), rng)
    days = []
    for day, date in enumerate(pd.date_range(FIRST_DATE, periods=N_DAYS)):
        rows = cohort.run_day(date)
        days.append(rows[day < cohort.days_in_trial])
    return pd.concat(days).sort_values(["intern", "date"], ignore_index=True)
