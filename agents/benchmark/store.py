"""Finished cells, kept in SQLite so that each one survives whatever stops the run."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agents.benchmark.cell import Outcome
from clustered_mdp.common.files import check_stamp, reading, stamp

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
