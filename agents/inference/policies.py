"""From what a user hands to `evaluate` to a policy and a dataset that belong together."""

import os
from typing import Any

from agents.learner import Training, declaration_of
from clustered_mdp import formats
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.policies import Policy
from clustered_mdp.tables.request import Request
from clustered_mdp.tables.transitions import transitions


def dataset_for(policy: Policy, data: Any, **reading: str | None) -> ClusteredDataset:
    """A dataset, a saved one, or a table read with the columns that the policy was fitted on."""
    if isinstance(data, ClusteredDataset):
        return data
    training = declaration_of(policy).training
    schema = training.schema if training else None
    if isinstance(data, str | os.PathLike) and (schema is None or formats.detect(data)):
        return ClusteredDataset.load(data)
    if schema is None:
        raise InputError("This policy knows no table's columns. Pass a ClusteredDataset.")
    return ClusteredDataset(**transitions(data, Request.like(schema, **reading), schema))


def check_compatible(training: Training, data: ClusteredDataset) -> None:
    if training.n_stages != data.n_stages:
        raise InputError(
            f"The policy is for {_horizon(training.n_stages)}, but the data are of "
            f"{_horizon(data.n_stages)}. Give both the same horizon."
        )
    same_states = training.state_names == data.state_names
    same_actions = training.action_labels == data.action_labels
    if training.schema and data.schema and not (same_states and same_actions):
        raise InputError(
            f"The policy has states {training.state_names} and actions {training.action_labels}, "
            f"but the data have {data.state_names} and {data.action_labels}. Read the table with "
            "the same columns, categories and baseline."
        )


def _horizon(n_stages: int) -> str:
    return f"a study of {n_stages} stages" if n_stages else "an endless process"
