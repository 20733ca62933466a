"""The training loop: minibatches cut from tensors, of single rows or of whole blocks."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from agents.deep.learners import Batch
from agents.estimating.correlation import WorkingCorrelation
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.progress import track
from clustered_mdp.data.blocks import Blocks

ROWS_FOR_RHO = 4096  # enough to estimate it to about 0.02


def whole_blocks(blocks: Blocks, size: int, rng: np.random.Generator) -> Iterator[Array]:
    """Rows without end, block by block, in batches of about `size`. Each pass has a new order."""
    by_block = np.argsort(blocks.index, kind="stable")
    n_rows = len(by_block)
    starts = np.cumsum(blocks.sizes) - blocks.sizes
    n_batches = max(round(n_rows / size), 1)
    even_cuts = np.arange(1, n_batches + 1) * n_rows // n_batches
    while True:
        shuffled = rng.permutation(len(starts))
        sizes = blocks.sizes[shuffled]
        ends = np.cumsum(sizes)
        moves = starts[shuffled] - (ends - sizes)  # from a block's new place to its old one
        rows = by_block[np.arange(n_rows) + moves.repeat(sizes)]
        cuts = np.unique(ends[np.searchsorted(ends, even_cuts)])
        yield from np.split(rows, cuts[:-1])


def _batch(tensors: dict[str, torch.Tensor], rows: Array, solve: Any = None) -> Batch:
    picked = {name: x.index_select(0, torch.from_numpy(rows)) for name, x in tensors.items()}
    unused = dict.fromkeys(("next_actions", "returns_to_go"), picked["rewards"])
    return Batch(
        **picked, **unused, intervals=torch.ones(len(rows), 1), device="cpu:0", solve=solve
    )


def _solve(correlation: WorkingCorrelation, blocks: Blocks, errors: Array) -> Array:
    return np.asarray(correlation.solve(errors[None].astype(float), blocks))[0]


def _td_errors(impl: Any, batch: Batch) -> Array:
    with torch.no_grad():
        return impl.td_errors(batch, impl.compute_target(batch)).numpy().astype(float)


def train(
    algo: Any,
    arrays: dict[str, Array],
    blocks: Blocks,
    correlation: WorkingCorrelation | None,
    n_steps: int,
    seed: int,
) -> WorkingCorrelation | None:
    """With a correlation, it is estimated anew at each update of the target, and returned."""
    tensors = {
        n: torch.tensor(x.reshape(len(x), -1), dtype=torch.float32) for n, x in arrays.items()
    }
    impl = algo.impl
    rng = np.random.default_rng(seed)
    batches = whole_blocks(blocks, algo.batch_size, rng)
    samples = whole_blocks(blocks, ROWS_FOR_RHO, rng)
    impl.modules.set_train()
    for step in track(range(n_steps), type(algo).__name__, n_steps):
        if correlation is None:
            batch = _batch(tensors, rng.integers(len(blocks.index), size=algo.batch_size))
        else:
            if step % algo.config.target_update_interval == 0:
                rows = next(samples)
                errors = _td_errors(impl, _batch(tensors, rows))
                correlation = correlation.estimate(errors - errors.mean(), blocks.take(rows), 1)
            rows = next(batches)
            batch = _batch(tensors, rows, partial(_solve, correlation, blocks.take(rows)))
        impl.inner_update(batch, step)
    algo.set_grad_step(n_steps)
    return correlation
