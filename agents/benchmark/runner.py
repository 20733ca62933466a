"""`run`: run those of a study's cells that are not yet stored, and write its table."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from agents.benchmark.cell import Cell, Outcome
from agents.benchmark.executors import run_locally, run_on_dask
from agents.benchmark.plan import PlannedCell, plan_cells
from agents.benchmark.results import RESULTS_FILE, load_results, save_results
from agents.benchmark.study import Study
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, check_stamp, clear_drafts, reading, stamp
from clustered_mdp.common.progress import track

STORE_FILE = "cells.sqlite"
# How long to wait for another run that is writing to the same folder. Each write is one row, so a
# longer wait would mean that something is stuck.
LOCK_TIMEOUT_SECONDS = 60

_STAMP_KEY = "format"  # The row that holds the version stamp, in place of an outcome.
_WRITE_FAILURES = {
    sqlite3.SQLITE_FULL: "the disk is full",
    sqlite3.SQLITE_IOERR: "the disk is full or failing",
    sqlite3.SQLITE_READONLY: "its folder is read-only, or full",
    sqlite3.SQLITE_CANTOPEN: "its folder is read-only, or full",
}
_PRIMARY_CODE_MASK = 0xFF  # SQLite's extended error codes hold the primary one in their low byte.


# Finished cells, kept in SQLite so that each one survives whatever stops the run.


class Store:
    """The `outcomes` of finished cells, by their keys. Nothing is ever removed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with reading(path, "a study's finished cells"), self._writing():
            # With no isolation level, each statement is committed at once.
            self._db = sqlite3.connect(path, isolation_level=None, timeout=LOCK_TIMEOUT_SECONDS)
            # A write-ahead log survives a killed process without a flush to disk for each cell.
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = NORMAL")
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS cells (key TEXT PRIMARY KEY, outcome TEXT)"
            )
            rows = self._db.execute("SELECT * FROM cells")
            self.outcomes: dict[str, Outcome] = {key: dict(json.loads(text)) for key, text in rows}
        if _STAMP_KEY not in self.outcomes:
            self.add(_STAMP_KEY, stamp("results"))
        check_stamp(self.outcomes[_STAMP_KEY], "results", path)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn SQLite's error for a full or read-only disk into a plain message."""
        try:
            yield
        except sqlite3.OperationalError as error:
            code = error.sqlite_errorcode & _PRIMARY_CODE_MASK
            if code not in _WRITE_FAILURES:
                raise
            raise PermissionError(
                f"{self._path} cannot be written: {_WRITE_FAILURES[code]}. Mend that and run "
                "again, which resumes, or choose another folder."
            ) from error

    def add(self, key: str, outcome: Outcome) -> None:
        with self._writing():
            self._db.execute("REPLACE INTO cells VALUES (?, ?)", (key, json.dumps(outcome)))
        self.outcomes[key] = outcome

    def close(self) -> None:
        self._db.close()


# Running


def _prepare_folder(folder: Path) -> None:
    # A table with no store beside it could not be made again.
    if (folder / RESULTS_FILE).exists() and not (folder / STORE_FILE).exists():
        raise FileExistsError(f"{folder / RESULTS_FILE} would be lost. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    clear_drafts(folder)


def _cells_to_run(plan: list[PlannedCell], store: Store, retry_failed: bool) -> list[Cell]:
    """Return the cells with no outcome to reuse. One agent under two labels runs only once."""
    cells_by_key = {}
    for _, cell in plan:
        outcome = store.outcomes.get(cell.key)
        if outcome is None or (retry_failed and "error" in outcome):
            cells_by_key[cell.key] = cell
    return list(cells_by_key.values())


def run(
    study: Study | PathLike,
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
) -> pd.DataFrame:
    """Run a study, or resume it, and return its table with one row per cell.

    Args:
        study: a `Study`, a TOML file or a built-in study's name.
        out: a folder. It keeps every finished cell, and this study's table as results.csv.
        workers: local processes. By default there is one per core.
        scheduler: the address of a Dask scheduler, to run there instead.
        retry_failed: run again the cells whose agent raised an error.
    """
    run_cells(study, out, workers=workers, scheduler=scheduler, retry_failed=retry_failed)
    return load_results(out)


def run_cells(
    study: Study | PathLike,
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
) -> list[dict[str, Any]]:
    """Do the work of `run`, and return each cell's labels with its whole outcome."""
    if workers is not None:
        whole_number("workers", workers)
    if not isinstance(study, Study):
        study = Study.load(study)
    plan = plan_cells(study)
    if not plan:
        raise InputError("The study has no cells, because every agent has 0 seeds.")

    folder = Path(out)
    _prepare_folder(folder)
    with closing(Store(folder / STORE_FILE)) as store:
        cells = _cells_to_run(plan, store, retry_failed)
        finished = run_on_dask(cells, scheduler) if scheduler else run_locally(cells, workers)
        with closing(finished):
            for key, outcome in track(finished, "Benchmarking", total=len(cells)):
                store.add(key, outcome)

    rows = [labels | store.outcomes[cell.key] for labels, cell in plan]
    save_results(rows, folder / RESULTS_FILE)
    return rows
