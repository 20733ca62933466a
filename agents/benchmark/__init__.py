"""Compare agents on identical data: describe a `Study`, `run` it, then `summarise` and `plot`."""

from typing import TYPE_CHECKING

from clustered_mdp.common.imports import lazy_exports

if TYPE_CHECKING:
    from agents.benchmark.figure.study import plot
    from agents.benchmark.figure.suite import plot_suite
    from agents.benchmark.results import load_results
    from agents.benchmark.runner import run
    from agents.benchmark.scoring import suite
    from agents.benchmark.study import Study
    from agents.benchmark.summary import summarise

__all__ = ["Study", "load_results", "plot", "plot_suite", "run", "suite", "summarise"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "figure.study": ["plot"],
        "figure.suite": ["plot_suite"],
        "results": ["load_results"],
        "runner": ["run"],
        "scoring": ["suite"],
        "study": ["Study"],
        "summary": ["summarise"],
    },
)
