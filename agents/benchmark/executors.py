"""Where cells run: on this machine's cores, or on a Dask cluster. Both yield as cells finish."""

import os
import threading
import time
from collections.abc import Generator, Sequence
from itertools import islice
from typing import Any, TypeAlias

import joblib
from joblib.externals.loky import process_executor
from joblib.externals.loky.process_executor import TerminatedWorkerError

from agents.benchmark.cell import Cell, FinishedCell, run_cell
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.imports import require

FinishedCells: TypeAlias = Generator[FinishedCell, None, None]

# Each local worker has one cell running and one waiting, so that it never idles. More would only
# lengthen the list of suspects when a worker dies.
CELLS_PER_WORKER = 2
# joblib's pool, loky, takes a worker that has grown by 300 MB since its first job to be leaking,
# and replaces it with a warning. Ours grow by design: the first neural agent loads about that much
# of torch, and solved scenarios are cached. This bound clears that, and still stops a real leak.
MAX_WORKER_GROWTH_BYTES = 2_000_000_000
# How often a worker checks that its parent lives: soon enough to free a core, and at no real cost.
PARENT_CHECK_SECONDS = 1
# How long to wait for a Dask scheduler: time for a busy one to answer, yet a typo shows soon.
DASK_CONNECT_SECONDS = 15
# The most cells handed to Dask at once. It keeps a large cluster busy, and bounds the memory that
# the scheduler spends on pickles.
MAX_DASK_CELLS = 2000

_WORKER_DIED = {
    "error": "The worker died while running this cell. The agent may have run out of memory."
}
# These two are used only inside a worker.
_watching_parent = threading.Event()
_one_cell_at_a_time = threading.Lock()


def _exit_with_parent(parent_pid: int) -> None:
    while os.getppid() == parent_pid:
        time.sleep(PARENT_CHECK_SECONDS)
    os._exit(1)


def _run_in_local_worker(cell: Cell, parent_pid: int) -> FinishedCell:
    """Run a cell in a worker that exits when its parent does, even by kill -9."""
    # loky has no option for this bound, and reads it in each worker after each job.
    process_executor._MAX_MEMORY_LEAK_SIZE = MAX_WORKER_GROWTH_BYTES
    # Where joblib cannot start processes, it runs this in the parent itself.
    is_child = os.getppid() == parent_pid
    if is_child and not _watching_parent.is_set():
        _watching_parent.set()
        threading.Thread(target=_exit_with_parent, args=(parent_pid,), daemon=True).start()
    return run_cell(cell)


def _run_in_pool(cells: Sequence[Cell], workers: int) -> FinishedCells:
    """Run cells in other processes, so that no agent can take the whole run down with it."""
    if workers == 1:
        # joblib would run a pool of one in this process, so we feed a pool of two singly.
        pool_size = 2
        cells_in_flight = 1
    else:
        pool_size = workers
        cells_in_flight = CELLS_PER_WORKER * workers
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(
            n_jobs=pool_size,
            return_as="generator_unordered",
            batch_size=1,
            pre_dispatch=cells_in_flight,
        )
        return pool(joblib.delayed(_run_in_local_worker)(cell, os.getpid()) for cell in cells)


def _run_suspect(cell: Cell, workers: int) -> FinishedCell:
    """Run a cell with no other beside it, so that a worker's death can only be its doing."""
    try:
        (finished,) = _run_in_pool([cell], workers)
    except TerminatedWorkerError:
        return FinishedCell(cell.key, _WORKER_DIED)
    return finished


def run_locally(cells: Sequence[Cell], workers: int | None) -> FinishedCells:
    """Run cells on `workers` processes, by default one per core."""
    if workers is None:
        workers = joblib.cpu_count()
    unfinished = {cell.key: cell for cell in cells}
    while unfinished:
        try:
            for finished in _run_in_pool(list(unfinished.values()), workers):
                del unfinished[finished.key]
                yield finished
        except TerminatedWorkerError:
            # A death breaks the whole pool, and any cell that was under way may have caused it.
            suspects = list(unfinished)[: CELLS_PER_WORKER * workers]
            for key in suspects:
                yield _run_suspect(unfinished.pop(key), workers)


def _run_in_dask_worker(cell: Cell) -> FinishedCell:
    with _one_cell_at_a_time:  # Cells seed global generators, so a worker's threads take turns.
        return run_cell(cell)


def _connect(distributed: Any, address: str) -> Any:
    try:
        return distributed.Client(address, timeout=DASK_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Start one, or check the address."
        ) from error
    except ValueError as error:  # This is how Dask refuses an address that it cannot parse.
        raise InputError(
            f"{address!r} is not a Dask scheduler's address ({error}). Write tcp://HOST:PORT."
        ) from error


def _dask_result(distributed: Any, future: Any, key: str) -> FinishedCell:
    try:
        return future.result()
    except distributed.KilledWorker:
        return FinishedCell(key, _WORKER_DIED)
    except Exception as error:  # `run_cell` records the agent's errors, so this is the cluster's.
        raise ConnectionError(
            f"The Dask cluster could not run a cell ({type(error).__name__}: {error}). "
            "Check that it is up and has this version of clustered-mdp, then run again."
        ) from error


def run_on_dask(cells: Sequence[Cell], address: str) -> FinishedCells:
    """Run cells on the Dask cluster whose scheduler is at `address`."""
    distributed = require("distributed", "dask", "Running on a Dask cluster")
    with _connect(distributed, address) as client:
        unsubmitted = iter(cells)
        key_by_future: dict[Any, str] = {}
        completed = distributed.as_completed(loop=client.loop)
        while True:
            room = MAX_DASK_CELLS - len(key_by_future)
            for cell in islice(unsubmitted, room):
                future = client.submit(_run_in_dask_worker, cell, pure=False)
                key_by_future[future] = cell.key
                completed.add(future)
            if not key_by_future:
                return
            future = next(completed)
            yield _dask_result(distributed, future, key_by_future.pop(future))
