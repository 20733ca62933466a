"""What a policy tree may ask about a state: only what a typed rule can say, at round thresholds."""

from decimal import ROUND_CEILING, Decimal
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.data.schema import Schema, state_variables


class Feature(NamedTuple):
    """A quantity, or the indicator of one category.

    Attributes:
        columns: where it is in the state.
        is_reference: whether it is the first category, in which all these columns are 0.
    """

    variable: str
    columns: tuple[int, ...]
    category: str | None = None
    is_reference: bool = False

    def of(self, states: FloatArray) -> FloatArray:
        if self.is_reference:
            return 1 - states[:, self.columns].sum(axis=1)
        return states[:, self.columns[0]]


def features_of(schema: Schema | None, state_names: list[str]) -> list[Feature]:
    """Whether a value was filled in is left out, because a rule has no word for it."""
    features = []
    first = 0
    for variable in state_variables(schema, state_names):
        columns = tuple(range(first, first + len(variable.value_names)))
        first += len(variable.state_names)
        if variable.categories is None:
            features.append(Feature(variable.name, columns))
            continue
        reference, *others = variable.categories
        for column, category in zip(columns, others, strict=False):
            features.append(Feature(variable.name, (column,), category))
        if len(others) > 1:  # of two categories, one indicator says all
            features.append(Feature(variable.name, columns, reference, is_reference=True))
    return features


def thresholds_of(values: FloatArray, n_bins: int) -> FloatArray:
    """Fewer than `n_bins` round numbers: one between each two neighbouring values or quantiles."""
    edges = np.unique(values)
    if len(edges) > n_bins:
        edges = np.unique(np.quantile(values, np.linspace(0, 1, n_bins), method="inverted_cdf"))
    return np.array([roundest(low, high) for low, high in pairwise(edges.tolist())])


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is at least `low` and below `high`."""
    if low <= 0 < high:
        return 0.0
    exact = Decimal(repr(low))
    largest_place = Decimal(max(abs(low), abs(high))).adjusted()
    for place in count(largest_place, -1):
        rounded = float(exact.quantize(Decimal(1).scaleb(place), ROUND_CEILING))
        if rounded < high:
            break
    return rounded
