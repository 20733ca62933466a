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

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.groups import Rows, group_sums
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.doses import treatments

Kind: TypeAlias = Literal["dose", "dose by action", "mates", "earlier mates", "time by action"]
CARRY_OVER: tuple[Kind, ...] = ("dose", "dose by action")
SPILL_OVER: tuple[Kind, ...] = ("mates", "earlier mates")

# Of the doses. Their half-lives are about half a step, two steps and seven, and a mixture of the
# three mimics any rate between.
RETENTIONS = (0.3, 0.7, 0.9)
# Spill-over is seen by comparing blocks. With fewer, its standard error cannot be trusted.
MIN_BLOCKS = 20
# Nor can that of a treatment which fewer subjects got, or for spill-over fewer blocks.
MIN_TREATED = 10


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

    def reach(self, gamma: float, steps_left: FloatArray | float = np.inf) -> FloatArray | float:
        """The discounted sum of the exposure that one treatment causes. Undiscounted, it is 1."""
        if self.kind in ("mates", "time by action"):  # these act at once
            return 1.0
        kept = gamma * self.retention
        return gamma * (1 - self.retention) * (1 - kept**steps_left) / (1 - kept)


@dataclass(frozen=True, eq=False)
class Exposures:
    """A treatment is an action other than the baseline, or all of them if they are many.

    Attributes:
        sample: whole series of the data, on which the exposures' effects are estimated.
        rows: where those lie in the data.
    """

    data: ClusteredDataset
    sample: ClusteredDataset
    rows: IntArray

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
        return self.n_shared_blocks >= MIN_BLOCKS

    @cached_property
    def terms(self) -> list[Term]:
        data = self.data
        each = self._given_in_enough(self.sample.subject_index)
        in_blocks = self._given_in_enough(self.sample.blocks.index)
        terms = []
        if data.follows_subjects:
            doses = list(product(each, RETENTIONS))
            terms += [Term("dose", *dose) for dose in doses]
            terms += [
                Term("dose by action", *dose, modified) for modified in each for dose in doses
            ]
        if self.shows_spill_over:
            terms += [Term("mates", source) for source in in_blocks]
        if self.shows_spill_over and data.follows_subjects:
            terms += [Term("earlier mates", source) for source in in_blocks]
        if data.follows_subjects and not data.episodes_end:  # a study's basis has its stages
            terms += [Term("time by action", modified=modified) for modified in each]
        return terms

    def _given_in_enough(self, groups: IntArray) -> list[int]:
        """The treatments that occur in enough of the sample's groups, or in half of a few."""
        n_with_treatment = (group_sums(groups, self.treated[self.rows]) > 0).sum(axis=0)
        enough = min(MIN_TREATED, (groups.max() + 1) / 2)
        return np.flatnonzero(n_with_treatment >= enough).tolist()

    def of_kind(self, *kinds: Kind) -> BoolArray:
        return np.array([term.kind in kinds for term in self.terms], bool)

    def columns(self, treated: FloatArray) -> Iterator[FloatArray]:
        """Each term's (N,) exposure under these (N, k) treatments, centred where the logged are.

        Centring keeps a term from standing in for the level or for the direct effect.
        """
        return self._centred(self._sources(treated, slice(None), self.data), treated)

    def in_sample(self, treated: FloatArray) -> FloatArray:
        """(n, q) the same, in the sampled rows."""
        sources = self._sources(treated, self.rows, self.sample)
        return np.column_stack([*self._centred(sources, treated[self.rows])] or [self._no_terms])

    def instruments(self, random_parts: FloatArray) -> FloatArray:
        """(n, q) the same, from the (N, k) treatments less their propensities."""
        sources = self._sources(random_parts, self.rows, self.sample)
        centred = {key: source - source.mean(axis=0) for key, source in sources.items()}
        return np.column_stack(list(self._products(centred, random_parts[self.rows])))

    @property
    def _no_terms(self) -> FloatArray:
        return np.empty((len(self.rows), 0))

    def _centred(self, sources: dict[str, FloatArray], present: FloatArray) -> Iterator[FloatArray]:
        for key, source in sources.items():
            source -= self._centres[key]
        return self._products(sources, present - self.shares)

    def _products(
        self, sources: dict[str, FloatArray], present: FloatArray
    ) -> Iterator[FloatArray]:
        for term in self.terms:
            column = sources[_source_of(term)][:, term.source]
            yield column if term.modified is None else column * present[:, term.modified]

    def _sources(
        self, treated: FloatArray, rows: Rows, sample: ClusteredDataset
    ) -> dict[str, FloatArray]:
        """By name, the (n, k) arrays that the terms are made of. All of a row's mates count."""
        sources: dict[str, FloatArray] = {}
        own = treated[rows]
        if self.shows_spill_over:
            blocks = self.data.blocks
            index = blocks.index[rows]
            of_mates = group_sums(blocks.index, treated)[index] - own
            sources["mates"] = of_mates / np.maximum(blocks.sizes[index] - 1, 1)[:, None]
        if not self.data.follows_subjects:
            return sources
        for retention in RETENTIONS:
            sources[f"dose {retention}"] = sample.histories.fading_means(own, [retention])
        if self.shows_spill_over:  # a dose that retains nothing is the last step's value
            sources["earlier mates"] = sample.histories.fading_means(sources["mates"], [0])
        time_on_study = self.data.time_on_study
        sources["time"] = time_on_study[rows, None] / max(time_on_study.max(), 1)
        return sources

    @cached_property
    def _centres(self) -> dict[str, FloatArray]:
        sources = self._sources(self.treated, self.rows, self.sample)
        return {key: source.mean(axis=0) for key, source in sources.items()}


def _source_of(term: Term) -> str:
    if term.kind in CARRY_OVER:
        return f"dose {term.retention}"
    return "time" if term.kind == "time by action" else term.kind
