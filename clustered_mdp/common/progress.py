"""A progress bar that shows only on a terminal, and never inside another.

rich is imported only when a bar is drawn, to keep start-up light.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

_hidden = ContextVar("hidden", default=False)


@contextmanager
def hidden() -> Iterator[None]:
    """Hide every bar that would start inside this block."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


def _may_show() -> bool:
    return not _hidden.get() and sys.stderr.isatty()


def track(items: Iterable[Item], label: str, total: int, *, long: bool = True) -> Iterator[Item]:
    """Yield the `total` items, with a bar if the work is `long` and someone is watching."""
    if not (long and _may_show()):
        yield from items
        return
    from rich import console, progress

    screen = console.Console(stderr=True)
    with hidden():
        yield from progress.track(items, label, total=total, console=screen, transient=True)


@contextmanager
def stages(count: int) -> Iterator[Callable[[str], None]]:
    """Show a bar over the `count` stages of a job.

    This yields a function. Call it with each stage's label, as that stage begins.
    """
    if not _may_show():
        yield lambda label: None
        return
    from rich import console, progress

    bar = progress.Progress(
        progress.SpinnerColumn(),
        "{task.description}",
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
    )
    # Beginning a stage completes the one before it, so the first call brings the count to 0.
    task = bar.add_task("", total=count, completed=-1)

    def begin_stage(label: str) -> None:
        bar.update(task, description=label, advance=1, refresh=True)

    with bar, hidden():
        yield begin_stage
