"""The training loop: minibatches cut from tensors, of single rows or of whole blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from agents.deep.learners import Batch
from agents.estimating.correlation import WorkingCorrelation
from clustered_mdp.common.arrays import Array, FloatArray
from clustered_mdp.common.progress import track
from clustered_mdp.data.blocks import Blocks

ROWS_FOR_RHO = 4096  # enough to estimate it to about 0.02
CURVE_POINTS = 20  # enough to see whether a curve has levelled off


@dataclass(frozen=True)
class Experience:
    """What a network is trained on.

    Attributes:
        arrays: the fields of a `Batch`, for all rows.
        weights: each row's chance of being drawn, up to a constant. None for equal chances.
        is_squared: whether single rows get the squared loss, in place of Huber's.
    """

    arrays: dict[str, Array]
    blocks: Blocks
    weights: FloatArray | None
    is_squared: bool


@dataclass(frozen=True)
class Progress:
    """The steps so far, their mean loss since the last report, and the latest correlation."""

    step: int
    loss: float
    correlation: WorkingCorrelation | None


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


def weighted_blocks(
    blocks: Blocks, weights: FloatArray, size: int, rng: np.random.Generator
) -> Iterator[Array]:
    """As `whole_blocks`, but each block is drawn in proportion to its rows' total weight."""
    members = np.split(np.argsort(blocks.index, kind="stable"), np.cumsum(blocks.sizes)[:-1])
    totals = blocks.sums(weights)
    n_blocks = max(round(size / np.average(blocks.sizes, weights=totals)), 1)
    for drawn in single_rows(len(members), totals, n_blocks, rng):
        # A block that stood twice in a batch would be taken for one of twice the size.
        yield np.concatenate([members[block] for block in np.unique(drawn)])


def single_rows(
    n_rows: int, weights: FloatArray | None, size: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Batches without end, drawn with replacement."""
    if weights is None:
        while True:
            yield rng.integers(n_rows, size=size)
    cumulative = np.cumsum(weights)
    while True:
        yield np.searchsorted(cumulative, cumulative[-1] * rng.random(size))


def _batches(
    experience: Experience, by_block: bool, size: int, rng: np.random.Generator
) -> Iterator[Array]:
    blocks = experience.blocks
    if not by_block:
        return single_rows(len(blocks.index), experience.weights, size, rng)
    if experience.weights is None:
        return whole_blocks(blocks, size, rng)
    return weighted_blocks(blocks, experience.weights, size, rng)


def _batch(tensors: dict[str, torch.Tensor], rows: Array, solve: Any = None) -> Batch:
    device = tensors["rewards"].device
    index = torch.from_numpy(rows).to(device)
    picked = {name: x.index_select(0, index) for name, x in tensors.items()}
    unused = dict.fromkeys(("next_actions", "returns_to_go"), picked["rewards"])
    intervals = torch.ones(len(rows), 1, device=device)
    return Batch(**picked, **unused, intervals=intervals, device=str(device), solve=solve)


def _solve(correlation: WorkingCorrelation, blocks: Blocks, errors: Array) -> Array:
    return np.asarray(correlation.solve(errors[None].astype(float), blocks))[0]


def _td_errors(impl: Any, batch: Batch) -> Array:
    with torch.no_grad():
        return impl.td_errors(batch, impl.compute_target(batch)).cpu().numpy().astype(float)


def train(
    algo: Any,
    experience: Experience,
    correlation: WorkingCorrelation | None,
    n_steps: int,
    seed: int,
) -> Iterator[Progress]:
    """Train, with reports at even intervals. A correlation is estimated at each target update."""
    impl = algo.impl
    blocks = experience.blocks
    tensors = {
        name: torch.tensor(x.reshape(len(x), -1), dtype=torch.float32, device=impl.device)
        for name, x in experience.arrays.items()
    }
    rng = np.random.default_rng(seed)
    batches = _batches(experience, correlation is not None, algo.batch_size, rng)
    samples = whole_blocks(blocks, ROWS_FOR_RHO, rng)
    reported = {n_steps * (point + 1) // CURVE_POINTS for point in range(CURVE_POINTS)}
    losses = []
    impl.modules.set_train()
    for step in track(range(n_steps), type(algo).__name__, n_steps):
        if correlation is None:
            identity = np.asarray if experience.is_squared else None
            batch = _batch(tensors, next(batches), identity)
        else:
            if step % algo.config.target_update_interval == 0:
                rows = next(samples)
                errors = _td_errors(impl, _batch(tensors, rows))
                correlation = correlation.estimate(errors - errors.mean(), blocks.take(rows), 1)
            rows = next(batches)
            batch = _batch(tensors, rows, partial(_solve, correlation, blocks.take(rows)))
        metrics = impl.inner_update(batch, step)
        losses.append(metrics["loss"] if "loss" in metrics else metrics["critic_loss"])
        if step + 1 in reported:
            yield Progress(step + 1, float(np.mean(losses)), correlation)
            losses.clear()
            impl.modules.set_train()  # d3rlpy's predictions switch it off
