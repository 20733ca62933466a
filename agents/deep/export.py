"""A neural policy as one TorchScript module, from raw states to actions. It runs on torch alone."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.data.allowed import AllowedActions


@dataclass(frozen=True)
class Parts:
    """What a policy is made of.

    Attributes:
        impl: d3rlpy's networks, on the CPU. They are frozen here, so pass a copy.
        is_greedy: whether the policy takes the highest Q-value, whatever the algorithm's choice.
        is_flagged: whether the network's last input says that a subject is unavailable.
    """

    impl: Any
    has_q_values: bool
    is_greedy: bool
    is_flagged: bool
    center: FloatArray
    scale: FloatArray
    allowed: AllowedActions
    n_stages: int


def traced_network(parts: Parts) -> Any:
    """From standardised inputs to the (N, K) Q-values, or zeros, and the algorithm's choices."""
    impl = parts.impl
    impl.modules.freeze()  # tracing makes constants of the weights
    impl.modules.set_eval()

    def network(inputs: Tensor) -> tuple[Tensor, Tensor]:
        choices = impl.predict_best_action(inputs)
        actions = [torch.full_like(choices, action) for action in range(impl.action_size)]
        if parts.has_q_values:
            q = [impl.predict_value(inputs, each) for each in actions]
        else:
            q = [torch.zeros_like(each).float() for each in actions]
        return torch.stack(q, dim=1), choices

    n_inputs = len(parts.center) + parts.is_flagged
    traced = torch.jit.trace(network, torch.zeros(2, n_inputs), check_trace=False)
    other_batch = torch.linspace(-1, 1, 3 * n_inputs).reshape(3, n_inputs)
    with suppress(RuntimeError):
        if torch.allclose(traced(other_batch)[0], network(other_batch)[0]):
            return traced
    single = torch.jit.trace(network, torch.zeros(1, n_inputs), check_trace=False)
    return RowByRow(single, impl.action_size)


class RowByRow(torch.nn.Module):
    """A network whose trace holds the size of its batch, as with implicit quantiles."""

    def __init__(self, network: Any, n_actions: int) -> None:
        super().__init__()
        self.network = network
        self.n_actions = n_actions

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        q = inputs.new_zeros(len(inputs), self.n_actions)
        choices = inputs.new_zeros(len(inputs), dtype=torch.long)
        for row in range(len(inputs)):
            own_q, own_choice = self.network(inputs[row : row + 1])
            q[row] = own_q[0]
            choices[row] = own_choice[0]
        return q, choices


class AllowedMask(torch.nn.Module):
    """`AllowedActions.at` in torch. Each bound is one situation's range of one state variable."""

    def __init__(self, allowed: AllowedActions, n_variables: int) -> None:
        super().__init__()
        bounds = [
            (position, column % n_variables, low, high)
            for position, situation in enumerate(allowed.situations)
            for column, (low, high) in situation.items()
        ]
        positions, columns, lowest, highest = map(torch.tensor, np.reshape(bounds, (-1, 4)).T)
        self.positions = torch.nn.Buffer(positions.long())
        self.columns = torch.nn.Buffer(columns.long())
        self.lowest = torch.nn.Buffer(lowest)
        self.highest = torch.nn.Buffer(highest)
        self.masks = torch.nn.Buffer(torch.tensor(allowed.table))

    def forward(self, states: Tensor) -> Tensor:
        values = states.index_select(1, self.columns)
        # The bounds are rounded as the states were, or 0.1 in single precision would not be 0.1.
        is_outside = (values < self.lowest.to(values)) | (values > self.highest.to(values))
        misfits = values.new_zeros(len(states), len(self.masks))
        misfits.index_add_(1, self.positions, is_outside.to(values))
        first_fit = (misfits == 0).long().argmax(dim=1)
        return self.masks[first_fit]


class Policy(torch.nn.Module):
    """`Agent.predict` in torch."""

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        self.network = traced_network(parts)
        self.table = AllowedMask(parts.allowed, len(parts.center))
        self.center = torch.nn.Buffer(torch.tensor(parts.center))
        self.scale = torch.nn.Buffer(torch.tensor(parts.scale))
        self.is_greedy = parts.is_greedy
        self.is_flagged = parts.is_flagged
        self.n_stages = parts.n_stages

    def forward(self, states: Tensor, available: Tensor | None = None) -> Tensor:
        if not states.is_floating_point():
            states = states.double()
        self.check(states)
        allowed = self.table(states)
        is_open = torch.ones_like(allowed)
        is_available = torch.ones_like(allowed[:, 0])
        if available is not None:
            if available.shape == is_available.shape:
                is_available = available != 0
            elif available.shape == is_open.shape and bool((available != 0).any(dim=1).all()):
                is_open = available != 0
            else:
                raise ValueError("available must be (N,) flags, or an (N, K) mask of open actions.")
        only_baseline = torch.arange(allowed.shape[1]) == 0
        allowed = torch.where(is_available[:, None], allowed, only_baseline) & is_open

        inputs = ((states.double() - self.center) / self.scale).float()
        if self.is_flagged:
            inputs = torch.cat([inputs, (~is_available[:, None]).float()], dim=1)
        q, choices = self.network(inputs)

        knows_any = allowed.any(dim=1)
        best = q.masked_fill(~allowed, -torch.inf).argmax(dim=1)
        best = torch.where(knows_any, best, is_open.long().argmax(dim=1))
        if self.is_greedy:
            return best
        allowed = torch.where(knows_any[:, None], allowed, is_open)
        return torch.where(allowed.gather(1, choices[:, None])[:, 0], choices, best)

    def check(self, states: Tensor) -> None:
        if states.dim() != 2 or states.shape[1] != len(self.center):
            raise ValueError(f"The states must have the shape (N, {len(self.center)}).")
        if not bool(states.isfinite().all()):
            raise ValueError("The states must be finite.")
        stages = states[:, -1]
        if self.n_stages > 0 and bool((stages != stages.round().clamp(1, self.n_stages)).any()):
            raise ValueError(f"The last state variable is the stage, from 1 to {self.n_stages}.")


def write_script(parts: Parts, path: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)  # d3rlpy's asserts on shapes
        warnings.filterwarnings("ignore", "`torch.jit", DeprecationWarning)
        torch.jit.script(Policy(parts)).save(str(path))
