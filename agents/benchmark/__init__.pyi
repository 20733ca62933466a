from .figure.study import plot
from .figure.suite import plot_suite
from .results import load_results
from .runner import run
from .scoring import suite
from .study import Study
from .summary import summarise

__all__ = ["Study", "load_results", "plot", "plot_suite", "run", "suite", "summarise"]
