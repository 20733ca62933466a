"""The types of arrays. Shapes are given in docstrings, with the letters below.

N counts all rows and n those of a part. A state has d variables, and a basis p features. There are
K actions, and P coefficients in all.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
"""Only where the type really varies, as for labels that are numbers or text."""
