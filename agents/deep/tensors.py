"""The little that is needed of torch itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError

CPU = "cpu:0"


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


def checked_device(device: Any) -> str:
    """The device as d3rlpy spells it, if torch can compute on it here."""
    import torch

    remedy = 'Pass device="cpu", or the name of a GPU that torch can use, such as "cuda:0".'
    if not isinstance(device, str):
        raise InputError(f"device must be a name, not {device!r}. {remedy}")
    try:
        found = torch.device(device)
        torch.zeros(1, device=found).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # it varies with the backend
        raise InputError(f"torch cannot use the device {device!r} here. {remedy}") from error
    return f"{found.type}:{found.index or 0}"


def outputs(network: Any, inputs: Array) -> Array:
    """(N, K): all of a Q-network's values in one pass."""
    import torch

    device = next(network.parameters()).device
    with torch.no_grad():
        return network(torch.from_numpy(inputs).to(device)).q_value.cpu().numpy()


def networks(modules: Any) -> list[Any]:
    """Those of an algorithm's modules that have weights."""
    import torch

    return [each for each in vars(modules).values() if isinstance(each, torch.nn.Module)]
