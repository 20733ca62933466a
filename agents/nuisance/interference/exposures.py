"""Exposures: what earlier actions, and other people's, may do to a row's outcome.

This is an exposure mapping in the sense of Aronow and Samii (2017). Each exposure is a function of
the treatments of all rows, so it can be worked out for the logged actions, for their random part,
or for the actions that a policy would have taken.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.groups import Rows, group_sums
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.doses import fading_means, treatments

Kind: TypeAlias = Literal["dose", "dose by action", "mates", "earlier mates", "time by action"]
CARRY_OVER: tuple[Kind, ...] = ("dose", "dose by action")
SPILL_OVER: tuple[Kind, ...] = ("mates", "earlier mates")

# Of the doses. Their half-lives are about half a step, two steps and seven, and a mixture of the
# three mimics any rate between.
RETENTIONS = (0.3, 0.7, 0.9)
# Spill-over is seen by comparing blocks. With fewer, its standard error cannot be trusted.
FEWEST_BLOCKS = 20


class Term(NamedTuple):
    """One exposure.

    Attributes:
        source: the treatment whose dose or share it is.
        retention: of a dose.
        modified: the present treatment whose effect it changes, if it is an interaction.
    """

    kind: Kind
    source: int = 0
    retention: float = 0.0
    modified: int | None = None


@dataclass(frozen=True, eq=False)
class Exposures:
    """A treatment is an action other than the baseline, or all of them if they are many."""

    data: ClusteredDataset

    @cached_property
    def treatments_of_actions(self) -> FloatArray:
        """(n_actions, k) indicators."""
        return treatments(np.arange(self.data.n_actions), self.data.n_actions)

    @cached_property
    def treated(self) -> FloatArray:
        """(N, k) indicators of the logged treatments."""
        return self.treatments_of_actions[self.data.actions]

    @cached_property
    def shares(self) -> FloatArray:
        """(k,) of the rows that got each treatment."""
        return self.treated.mean(axis=0)

    @cached_property
    def n_mates(self) -> FloatArray:
        """(N,) the other subjects of each row's block."""
        return self.data.blocks.spread(self.data.blocks.sizes - 1.0)

    @cached_property
    def has_mates(self) -> BoolArray:
        return self.n_mates > 0

    @cached_property
    def n_shared_blocks(self) -> int:
        return int(np.sum(self.data.blocks.sizes > 1))

    @property
    def shows_spill_over(self) -> bool:
        return self.n_shared_blocks >= FEWEST_BLOCKS

    @cached_property
    def terms(self) -> list[Term]:
        data = self.data
        each = range(len(self.shares))
        terms = []
        if data.follows_subjects:
            doses = list(product(each, RETENTIONS))
            terms += [Term("dose", *dose) for dose in doses]
            terms += [
                Term("dose by action", *dose, modified) for modified in each for dose in doses
            ]
        if self.shows_spill_over:
            terms += [Term("mates", source) for source in each]
        if self.shows_spill_over and data.follows_subjects:
            terms += [Term("earlier mates", source) for source in each]
        if data.follows_subjects and not data.episodes_end:  # a study's basis has its stages
            terms += [Term("time by action", modified=modified) for modified in each]
        return terms

    def of_kind(self, *kinds: Kind) -> BoolArray:
        return np.array([term.kind in kinds for term in self.terms], bool)

    def columns(self, treated: FloatArray, rows: Rows = slice(None)) -> Iterator[FloatArray]:
        """Each term's exposure under these (N, k) treatments, centred where the logged ones are.

        Centring keeps a term from standing in for the level or for the direct effect.
        """
        sources = self._logged_sources if treated is self.treated else self._sources(treated)
        centred: dict[str, FloatArray] = {
            key: x[rows] - self._centres[key] for key, x in sources.items()
        }
        return self._products(centred, treated[rows] - self.shares)

    def instruments(self, random_parts: FloatArray, rows: Rows) -> Iterator[FloatArray]:
        """The same, from the (N, k) treatments less their propensities."""
        sources = {key: x[rows] for key, x in self._sources(random_parts).items()}
        if "time" in sources:
            sources["time"] = sources["time"] - self._centres["time"]
        return self._products(sources, random_parts[rows])

    def _products(
        self, sources: dict[str, FloatArray], present: FloatArray
    ) -> Iterator[FloatArray]:
        for term in self.terms:
            column = sources[_source_of(term)][:, term.source]
            yield column if term.modified is None else column * present[:, term.modified]

    def _sources(self, treated: FloatArray) -> dict[str, FloatArray]:
        """By name, the (N, k) arrays that the terms are made of."""
        data = self.data
        sources: dict[str, FloatArray] = {}
        if data.blocks.pairs:
            of_mates = group_sums(data.blocks.index, treated)[data.blocks.index] - treated
            sources["mates"] = of_mates / np.maximum(self.n_mates, 1)[:, None]
        if not data.follows_subjects:
            return sources
        doses = fading_means(treated, data.episode_index, data.times, RETENTIONS)
        for retention, dose in zip(RETENTIONS, np.hsplit(doses, len(RETENTIONS)), strict=True):
            sources[f"dose {retention}"] = dose
        if data.blocks.pairs:  # a dose that retains nothing is the last step's value
            sources["earlier mates"] = fading_means(
                sources["mates"], data.episode_index, data.times, retentions=[0]
            )
        sources["time"] = (data.time_on_study / max(data.time_on_study.max(), 1))[:, None]
        return sources

    @cached_property
    def _logged_sources(self) -> dict[str, FloatArray]:
        return self._sources(self.treated)

    @cached_property
    def _centres(self) -> dict[str, FloatArray]:
        return {key: x.mean(axis=0) for key, x in self._logged_sources.items()}


def _source_of(term: Term) -> str:
    if term.kind in CARRY_OVER:
        return f"dose {term.retention}"
    return "time" if term.kind == "time by action" else term.kind
