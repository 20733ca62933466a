"""A fitted scikit-learn estimator as plain JSON.

The JSON names no module and holds no code. Only scikit-learn's own estimators, NumPy's
elementwise functions and plain data can be made from it.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from sklearn.utils import all_estimators

from clustered_mdp.common.exceptions import InputError


def with_estimators_encoded(content: Any) -> Any:
    """Nested dictionaries, with each estimator in them as JSON."""
    if isinstance(content, dict):
        return {name: with_estimators_encoded(value) for name, value in content.items()}
    return encode(content) if hasattr(content, "fit") else content


def as_estimator(content: Any) -> Any:
    """From a file it comes as JSON, and from a pickle as itself."""
    return content if hasattr(content, "fit") else decode(content)


@cache
def _estimators() -> dict[str, type]:
    return dict(all_estimators())


def encode(value: Any) -> Any:
    """Anything but a JSON scalar becomes [kind, parts...]."""
    name = getattr(value, "__name__", type(value).__name__)
    match value:
        case np.generic():
            return encode(value.item())
        case float() if not np.isfinite(value):
            return ["float", str(value)]
        case None | bool() | int() | float() | str():
            return value
        case list() | tuple() | set() if name in ("list", "tuple", "set"):
            return [name, *map(encode, value)]
        case dict():
            return ["dict", *map(encode, value.items())]
        case slice():
            return ["slice", *map(encode, (value.start, value.stop, value.step))]
        case np.ndarray() if value.dtype.kind in "biufUO":
            flat = encode(value.ravel().tolist())
            return ["array", value.dtype.str, encode(value.shape), flat]
        case np.dtype() | type() if isinstance(value, np.dtype) or issubclass(value, np.number):
            return ["dtype", np.dtype(value).str]
        case np.ufunc() if getattr(np, name, None) is value:
            return ["ufunc", name]
        case np.random.RandomState():
            return ["random state", encode(value.get_state())]
        case BSpline():
            return ["spline", *map(encode, (value.t, value.c, value.k, value.extrapolate))]
        case _ if sparse.issparse(value):
            return ["sparse", encode(sparse.csr_array(value).toarray())]
        case _ if _estimators().get(name) is type(value):
            return ["estimator", name, encode(vars(value))]
    raise InputError(
        f"A policy file holds no code, so it cannot hold this basis, which uses {name}. Build it "
        "from scikit-learn's own transformers and NumPy's functions, or use a polynomial degree."
    )


def decode(content: Any) -> Any:
    if not isinstance(content, list):
        return content
    match list(map(decode, content)):
        case ["float", text]:
            return float(text)
        case ["list" | "tuple" | "set" | "dict" as kind, *items]:
            return {"list": list, "tuple": tuple, "set": set, "dict": dict}[kind](items)
        case ["slice", *ends]:
            return slice(*ends)
        case ["array", dtype, shape, flat]:
            return np.fromiter(flat, dtype).reshape(shape)
        case ["dtype", name]:
            return np.dtype(name).type
        case ["ufunc", name] if isinstance(getattr(np, name, None), np.ufunc):
            return getattr(np, name)
        case ["random state", state]:
            generator = np.random.RandomState(0)
            generator.set_state(state)
            return generator
        case ["spline", *parts]:
            return BSpline.construct_fast(*parts)
        case ["sparse", dense]:
            return sparse.csr_matrix(dense)
        case ["estimator", name, attributes] if name in _estimators():
            estimator: Any = object.__new__(_estimators()[name])
            vars(estimator).update(attributes)
            return estimator
    raise InputError(f"its basis has a part of unknown kind, {content[:2]}")
