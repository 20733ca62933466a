"""The training loop: minibatches cut from tensors, of single rows or of whole blocks."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from agents.deep.learners import Batch
from agents.linear.correlation import WorkingCorrelation
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.progress import track
from clustered_mdp.data.blocks import Blocks

ROWS_FOR_RHO = 4096


def whole_blocks(blocks: Blocks, size: int, rng: np.random.Generator) -> Iterator[Array]:
    """Rows without end, block by block, in batches of about `size`. Each pass has a new order."""
    order, starts = np.argsort(blocks.index, kind="stable"), np.cumsum(blocks.sizes) - blocks.sizes
    while True:
        shuffled = rng.permutation(len(starts))
        ends = np.cumsum(sizes := blocks.sizes[shuffled])
        rows = order[np.arange(len(order)) + (starts[shuffled] - ends + sizes).repeat(sizes)]
        count = max(round(len(order) / size), 1)
        cuts = np.unique(ends[np.searchsorted(ends, np.arange(1, count + 1) * len(order) // count)])
        yield from np.split(rows, cuts[:-1])


def _batch(tensors: dict[str, torch.Tensor], rows: Array, solve: Any = None) -> Batch:
    picked = {name: x.index_select(0, torch.from_numpy(rows)) for name, x in tensors.items()}
    unused = dict.fromkeys(("next_actions", "returns_to_go"), picked["rewards"])
    return Batch(
        **picked, **unused, intervals=torch.ones(len(rows), 1), device="cpu:0", solve=solve
    )


def _solve(correlation: WorkingCorrelation, blocks: Blocks, errors: Array) -> Array:
    return np.asarray(correlation.solve(errors[None].astype(float), blocks))[0]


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
    impl, rng = algo.impl, np.random.default_rng(seed)
    batches, samples = (whole_blocks(blocks, size, rng) for size in (algo.batch_size, ROWS_FOR_RHO))
    impl.modules.set_train()
    for step in track(range(n_steps), type(algo).__name__, n_steps):
        if correlation is None:
            batch = _batch(tensors, rng.integers(len(blocks.index), size=algo.batch_size))
        else:
            if step % algo.config.target_update_interval == 0:
                sample = _batch(tensors, rows := next(samples))
                with torch.no_grad():
                    errors = (
                        impl.td_errors(sample, impl.compute_target(sample)).numpy().astype(float)
                    )
                correlation = correlation.estimate(errors - errors.mean(), blocks.take(rows), 1)
            rows = next(batches)
            batch = _batch(tensors, rows, partial(_solve, correlation, blocks.take(rows)))
        impl.inner_update(batch, step)
    algo.set_grad_step(n_steps)
    return correlation
