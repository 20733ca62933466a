"""The power of a trial's test, as a function of its number of independent units.

Without clusters a unit is a subject, and the test is that of Liao, Klasnja, Tewari and Murphy
(2016). With clusters a unit is a cluster, and the test is the first interval of `effects`.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from agents.planning.arguments import MIN_CLUSTERS
from agents.planning.outcomes import Components
from agents.planning.trial import Clusters, Trial
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.findings import LEVEL_OF_SPILLOVER

# The search for a size ends here. No trial has had so many subjects, let alone clusters.
MAX_UNITS = 10_000_000
# SciPy's noncentral F is unreliable outside this range, where the power no longer changes.
NONCENTRALITY_RANGE = (1e-8, 1e8)
# Equally likely values of a standard normal, to average over. More change a power by under 0.001.
NORMAL_POINTS = special.ndtri((np.arange(400) + 0.5) / 400)


@dataclass(frozen=True)
class FTest:
    """A test that all of an effect's terms are 0. With one term it is a two-sided t-test.

    Attributes:
        noncentrality: what each unit adds.
        lost_df: the denominator has this many degrees of freedom fewer than there are units.
        leaves_one_out: whether the variance sums the squared changes from leaving out each of n
            units, which makes it n / (n − 1) times too large on average.
        cost_of_adjusting: the share by which adjusting for spill-over would raise the variance.
    """

    noncentrality: float
    alpha: float
    n_terms: int
    lost_df: int
    fewest_units: int
    leaves_one_out: bool = False
    cost_of_adjusting: float = 0.0

    def power(self, n_units: int) -> float:
        df = n_units - self.lost_df
        critical = special.fdtri(self.n_terms, df, 1 - self.alpha)
        if self.leaves_one_out:
            critical *= n_units / (n_units - 1)
        noncentrality = np.clip(n_units * self.noncentrality, *NONCENTRALITY_RANGE)
        if self.cost_of_adjusting > 0:
            return self._power_beside_spillover(np.sqrt(noncentrality), np.sqrt(critical), n_units)
        missed = special.ncfdtr(self.n_terms, df, noncentrality, critical)
        # SciPy may give NaN where the chance of a miss is too small to represent.
        if np.isnan(missed) and noncentrality > self.n_terms * critical:
            return 1.0
        return float(1 - missed)

    def _power_beside_spillover(self, shift: float, critical: float, n_units: int) -> float:
        """The power of `effects` where there is no spill-over, but it must allow for one.

        Adjusting would move the estimate by an independent normal amount. If that is clear,
        `effects` adjusts. If not, it moves the end of the interval on that side by as much.
        """
        df = n_units - self.lost_df
        moves = NORMAL_POINTS * np.sqrt(self.cost_of_adjusting)
        clear_past = special.fdtri(1, df, 1 - LEVEL_OF_SPILLOVER) * n_units / df
        chance_of_adjusting = special.chdtr(df, df * NORMAL_POINTS**2 / clear_past)
        power = 0.0
        for side in (shift, -shift):
            adjusted = _t_exceeds(critical * np.sqrt(1 + self.cost_of_adjusting), df, side + moves)
            lengthened = _t_exceeds(critical, df, side + np.minimum(moves, 0))
            power += np.mean(lengthened + chance_of_adjusting * (adjusted - lengthened))
        return min(float(power), 1.0)

    def units_for(self, power: float) -> int | None:
        """The fewest that give this power, or None if `MAX_UNITS` do not."""
        candidates = range(self.fewest_units, MAX_UNITS + 1)
        position = bisect_left(candidates, power, key=self.power)
        return candidates[position] if position < len(candidates) else None


def _t_exceeds(critical: float, df: int, shifts: FloatArray) -> FloatArray:
    """The upper tails of noncentral t distributions. SciPy may give NaN for one of 0 or 1."""
    tails = 1 - special.nctdtr(df, shifts, critical)
    return np.where(np.isnan(tails), shifts > critical, tails)


def of_subjects(trial: Trial, alpha: float, baseline_terms: int) -> FTest:
    """The test that there is no effect on any day. An effect that changes has two terms."""
    n_terms = 2 if trial.effect_changes else 1
    days = np.linspace(-1, 1, len(trial.outcome.effects))
    terms = np.vander(days, n_terms).T
    of_one_a_day = trial.outcome.noncentrality(trial.probability, terms)
    lost_df = n_terms + baseline_terms
    return FTest(
        noncentrality=trial.per_day * trial.availability * of_one_a_day,
        alpha=alpha,
        n_terms=n_terms,
        lost_df=lost_df,
        fewest_units=lost_df + 1,
    )


def of_average_effect(trial: Trial, alpha: float) -> FTest:
    """The test that `effects` makes of the effect over all days, with or without clusters."""
    clusters = trial.clusters or Clusters(size=1, icc=0, effect_sd=0, randomise="subjects")
    parts = trial.outcome.components(clusters.icc, clusters.effect_sd)
    variance = if_adjusted = variance_of_one_cluster(trial, clusters, parts)
    if clusters.randomise == "subjects":
        if_adjusted = variance_of_one_cluster(trial, clusters, parts, compares_mates=False)
    return FTest(
        noncentrality=parts.effect**2 / variance,
        alpha=alpha,
        n_terms=1,
        lost_df=1,
        fewest_units=MIN_CLUSTERS,
        leaves_one_out=True,
        cost_of_adjusting=if_adjusted / variance - 1,
    )


# The variance with which one cluster estimates the average effect, as `effects` analyses it.
#
# Estimand: the proximal excursion effect, averaged over the days and over a population of clusters.
# Equation: `effects` solves Σ z r = 0 for residuals r. In a block of m available subjects, an
# exchangeable working correlation ρ gives zᵢ = (Aᵢ − p) − w Σⱼ (Aⱼ − p), with w = ρ / (1 + (m − 1)
# ρ). The variance is the sandwich Var(Σ z r) / E(Σ z A)². Its moments are summed exactly, over the
# numbers of a block's subjects who are available and who are treated.
# Assumptions: subjects are available independently, and each decision is randomised anew. Blocks'
# scores are then uncorrelated, whether the shared noise lasts or not, but for the part that a
# cluster's own effect adds to them all.


class _Blocks(NamedTuple):
    """Every way in which a block can turn out, with its probability."""

    n_available: IntArray
    n_treated: IntArray
    probabilities: FloatArray

    def mean(self, values: FloatArray) -> float:
        return float(self.probabilities @ values)


def _binomial(successes: IntArray, tries: IntArray | int, probability: float) -> FloatArray:
    failures = tries - successes
    log_ways = -special.betaln(successes + 1, failures + 1) - np.log(tries + 1)
    log_each = special.xlogy(successes, probability) + special.xlog1py(failures, -probability)
    return np.exp(log_ways + log_each)


def _blocks(trial: Trial, clusters: Clusters) -> _Blocks:
    p = trial.probability
    if clusters.randomise == "subjects":
        n_available, n_treated = np.tril_indices(clusters.size + 1)
        of_treated = _binomial(n_treated, n_available, p)
    else:
        n_available, is_treated = np.indices((clusters.size + 1, 2)).reshape(2, -1)
        n_treated = n_available * is_treated
        of_treated = np.where(is_treated, p, 1 - p)
    of_available = _binomial(n_available, clusters.size, trial.availability)
    return _Blocks(n_available, n_treated, of_available * of_treated)


def variance_of_one_cluster(
    trial: Trial, clusters: Clusters, parts: Components, *, compares_mates: bool = True
) -> float:
    """That of a trial is this over its number of clusters.

    Adjusting for spill-over gives up comparing mates, much as a working correlation of 0 does.
    """
    p = trial.probability
    blocks = _blocks(trial, clusters)
    n_treated = blocks.n_treated
    n_untreated = blocks.n_available - n_treated

    own = p * parts.own_treated + (1 - p) * parts.own_untreated
    rho = parts.shared / (parts.shared + own) if compares_mates else 0.0
    shrinkage = rho / (1 + (blocks.n_available - 1) * rho)
    taken_out = shrinkage * (n_treated - p * blocks.n_available)
    z_treated = 1 - p - taken_out
    z_untreated = -p - taken_out

    slopes = n_treated * z_treated  # Σ z A
    slope = blocks.mean(slopes)
    from_own_noise = blocks.mean(
        n_treated * z_treated**2 * parts.own_treated
        + n_untreated * z_untreated**2 * parts.own_untreated
    )
    from_shared_noise = parts.shared * blocks.mean((slopes + n_untreated * z_untreated) ** 2)
    # An effect that departs from the average counts more in a block that happens to tell more.
    departures = parts.between_clusters + parts.between_days
    from_departures = departures * blocks.mean((slopes - slope) ** 2)

    of_one_block = (from_own_noise + from_shared_noise + from_departures) / slope**2
    return of_one_block / trial.n_decisions + parts.between_clusters
