"""Our error and our warnings. Callers tell them apart by class, never by their wording."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

OUR_PACKAGES = ("clustered_mdp", "agents")


class InputError(ValueError):
    """We refuse the data or an argument. The message names the cause and the remedy."""


class ClusteredMDPWarning(UserWarning):
    """The base class of our warnings. A fit that does not converge gives scikit-learn's own."""


class DataWarning(ClusteredMDPWarning):
    """The data were read or simulated in a way that you may not expect."""


class FitWarning(ClusteredMDPWarning):
    """A fit or an estimate departed from its settings, or rests on little data."""


class CautionWarning(FitWarning):
    """A fit's caution that is also among its findings, so a caller who shows those may skip it."""


class FewClustersWarning(ClusteredMDPWarning):
    """There are too few clusters for an interval."""


class WithheldWarning(ClusteredMDPWarning):
    """A policy or its value should not be relied on, so a verdict on it is withheld."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning at the user's own line, however deep in our code it arises."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in OUR_PACKAGES:
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


@contextmanager
def ignoring(*categories: type[Warning]) -> Iterator[None]:
    """Silence these warnings, for a caller that tells the user the same in another way."""
    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield
