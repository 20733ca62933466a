"""Numbers that passed through single precision, as the decimals that they were typed as.

Stata's default type and many Parquet files hold 1.1 as 1.10000002384, and whatever is exported
from them keeps those digits. Read as it stands, that number fails `x <= 1.1`, so the same table
would give another analysis in another format.
"""

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import BoolArray, FloatArray

# A widened number may have been written as text, with the 9 digits that single precision needs.
TEXT_ROUNDING = 5e-9
# Any decimal of 6 digits survives single precision, and 9 tell all its numbers apart.
DIGITS = (9, 8, 7, 6)
FIRST_VALUES = 100  # nearly every column that was never narrowed shows it in these


@np.errstate(over="ignore", invalid="ignore")  # R's NA is a NaN that signals
def as_typed(values: FloatArray) -> FloatArray:
    """If single precision holds all of the values, the shortest decimals that it rounds to them."""
    if not _fit_single_precision(values[:FIRST_VALUES]).all():
        return values
    is_fractional = np.isfinite(values) & (values != np.round(values))
    if not is_fractional.any():
        return values
    restored = values.copy()
    restored[is_fractional] = _shortest_decimals(values[is_fractional].astype(np.float32))
    # A row that was added later may be as typed already.
    return restored if (_fit_single_precision(values) | (restored == values)).all() else values


def cells_as_typed(cells: pd.Series) -> pd.Series:
    """The same for a column of any type. One that does not hold floats stays as it is."""
    if cells.dtype.kind != "f":
        return cells
    return pd.Series(as_typed(cells.to_numpy(float, na_value=np.nan)), cells.index, copy=False)


def _fit_single_precision(values: FloatArray) -> BoolArray:
    narrowed = values.astype(np.float32)
    return np.isclose(narrowed, values, rtol=TEXT_ROUNDING, atol=0, equal_nan=True)


def _shortest_decimals(singles: np.ndarray) -> FloatArray:
    """As printing and parsing each would give, but by arithmetic, which is ten times as fast."""
    wide = singles.astype(float)
    exponents = np.floor(np.log10(np.abs(wide)))
    shortest = wide.copy()
    for digits in DIGITS:
        scales = 10.0 ** np.maximum(digits - 1 - exponents, 0)
        rounded = np.round(wide * scales) / scales
        np.copyto(shortest, rounded, where=rounded.astype(np.float32) == singles)
    return shortest
