"""`run`: run those of a study's cells that are not yet stored, and write its table."""

import hashlib
import json
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agents.benchmark import record
from agents.benchmark.cell import POLICY_TEXT, Cell, Outcome
from agents.benchmark.evaluators import read_evaluators
from agents.benchmark.executors import run_locally, run_on_dask
from agents.benchmark.plan import plan_cells
from agents.benchmark.results import RESULTS_FILE, load_results, save_results
from agents.benchmark.study import Study, seed_list
from agents.benchmark.summary import with_scores
from agents.benchmark.tuning import SEEDS_OF_A_STUDY, TUNING_SEED, Settings, Tuning, describe
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import FitWarning, InputError, warn
from clustered_mdp.common.files import PathLike, atomic, check_stamp, clear_drafts, reading, stamp
from clustered_mdp.common.progress import track
from clustered_mdp.common.words import in_a_list

TUNING_FOLDER = "tuning"
POLICIES_FOLDER = "policies"
POLICY_DIGEST_LENGTH = 12
MAX_NAME_LENGTH = 40  # of an agent's label in a file's name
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


def _refuse_others_files(folder: Path) -> None:
    # A table with no store beside it could not be made again.
    if (folder / RESULTS_FILE).exists() and not (folder / STORE_FILE).exists():
        raise FileExistsError(f"{folder / RESULTS_FILE} would be lost. Choose another folder.")
    record.refuse_others_file(folder)


def _is_finished(cell: Cell, outcome: Outcome | None, retry_failed: bool) -> bool:
    if outcome is None:
        return False
    if retry_failed and any(name.partition(":")[0] == "error" for name in outcome):
        return False
    return not cell.keeps_policy or POLICY_TEXT in outcome or "error" in outcome


def _write_policies(rows: list[dict[str, Any]], folder: Path) -> None:
    """Put each policy in a file, named by its contents, and that name in its row."""
    without_a_file = set()
    for row in rows:
        if text := row.pop(POLICY_TEXT, None):
            digest = hashlib.sha256(text.encode()).hexdigest()[:POLICY_DIGEST_LENGTH]
            agent = re.sub(r"[^A-Za-z0-9]+", "-", row["agent"]).strip("-")[:MAX_NAME_LENGTH]
            row["policy"] = f"{POLICIES_FOLDER}/{agent}-seed-{row['seed']}-{digest}.json"
            if not (folder / row["policy"]).exists():
                with atomic(folder / row["policy"]) as draft:
                    draft.write_text(text, encoding="utf-8")
        elif "error" not in row:
            without_a_file.add(row["agent"])
    if without_a_file:
        warn(
            f"The policies of {in_a_list(sorted(without_a_file))} are not saved, because a policy "
            "file holds no code. An agent of your own can save itself in its fit.",
            FitWarning,
        )


def run(
    study: Study | PathLike,
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    save_policies: bool = False,
) -> pd.DataFrame:
    """Run a benchmark, or resume it, and return its table with one row per cell.

    Args:
        study: a `Study`, a TOML file, a built-in name, or an earlier run's folder.
        out: a folder. It keeps every finished cell, the `Study`, and its table as results.csv.
        workers: local processes. By default there is one per core.
        scheduler: the address of a Dask scheduler, to run there instead.
        retry_failed: run again the cells whose agent or evaluator raised an error.
        save_policies: keep our agents' fitted policies, in the files of the column `policy`.
    """
    study = study if isinstance(study, Study) else Study.load(study)
    runner = Runner(workers, scheduler, retry_failed, save_policies)
    folder = Path(out)
    _refuse_others_files(folder)
    tuning = Tuning.of(study.agents, Path(study.folder))
    chosen = {}
    if tuning.candidates:
        trial_runs = runner.trial_runs(study, tuning, SEEDS_OF_A_STUDY, folder / TUNING_FOLDER)
        chosen = tuning.winners(with_scores(trial_runs))
    runner.cells(study, folder, tuning, chosen)
    return load_results(folder)


@dataclass(frozen=True)
class Runner:
    """Where and how cells run. The fields are the arguments of `run`."""

    workers: int | None = None
    scheduler: str | None = None
    retry_failed: bool = False
    save_policies: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number("workers", self.workers)

    def trial_runs(self, study: Study, tuning: Tuning, n_seeds: int, folder: Path) -> pd.DataFrame:
        """Return the results of every setting that is tried, on seeds that are never reported."""
        seeds = range(TUNING_SEED, TUNING_SEED + n_seeds)
        if taken := set(seeds) & set(seed_list(study)):
            raise InputError(f"The seed {min(taken)} is kept for tuning. Leave it out.")
        read_evaluators(study.evaluators, Path(study.folder))  # A bad one is refused first.
        trials = replace(study, agents=tuning.trials(), seeds=seeds, evaluators=())
        rows = replace(self, save_policies=False).cells(trials, folder)
        return load_results(folder).assign(
            fit_cpu_seconds=[row.get("fit_cpu_seconds", np.nan) for row in rows]
        )

    def cells(
        self,
        study: Study,
        folder: Path,
        tuning: Tuning | None = None,
        chosen: dict[str, Settings] | None = None,
    ) -> list[dict[str, Any]]:
        """Run the study with the `chosen` settings. Return each cell's labels and whole outcome."""
        chosen = chosen or {}
        as_run = replace(study, agents=tuning.with_winners(chosen)) if tuning else study
        plan = plan_cells(as_run, self.save_policies)
        if not plan:
            raise InputError("The study has no cells, because every agent has 0 seeds.")
        _refuse_others_files(folder)
        folder.mkdir(parents=True, exist_ok=True)
        clear_drafts(folder)
        outcomes = self._outcomes([cell for _, cell in plan], folder)

        rows = [labels | outcomes[cell.key] for labels, cell in plan]
        for row in rows:
            row["tuned"] = describe(chosen[row["agent"]]) if row["agent"] in chosen else None
        if self.save_policies:
            _write_policies(rows, folder)
        settings = list(dict.fromkeys(name for labels, _ in plan for name in labels))
        evaluators = [each.label for each in read_evaluators(study.evaluators, Path(study.folder))]
        save_results(rows, settings, evaluators, folder / RESULTS_FILE)
        record.write(study, folder)
        return rows

    def _outcomes(self, cells: list[Cell], folder: Path) -> dict[str, Outcome]:
        """Run the cells with no outcome to reuse. One agent under two labels runs only once."""
        with closing(Store(folder / STORE_FILE)) as store:
            left = [
                cell
                for cell in {cell.key: cell for cell in cells}.values()
                if not _is_finished(cell, store.outcomes.get(cell.key), self.retry_failed)
            ]
            if self.scheduler:
                finished = run_on_dask(left, self.scheduler)
            else:
                finished = run_locally(left, self.workers)
            with closing(finished):
                for key, outcome in track(finished, "Benchmarking", total=len(left)):
                    store.add(key, outcome)
            return store.outcomes
