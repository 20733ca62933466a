"""The little that is needed of torch itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from clustered_mdp.common.arrays import Array


@contextmanager
def private_torch(seed: int) -> Iterator[None]:
    """Seed torch and use one thread, the fastest for small networks. Both are put back."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)


def outputs(network: Any, inputs: Array) -> Array:
    """(N, K): all of a Q-network's values in one pass."""
    import torch

    with torch.no_grad():
        return network(torch.from_numpy(inputs)).q_value.numpy()


def networks(modules: Any) -> list[Any]:
    """Those of an algorithm's modules that have weights."""
    import torch

    return [each for each in vars(modules).values() if isinstance(each, torch.nn.Module)]
