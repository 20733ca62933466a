"""From what a user hands to `evaluate` to a policy and a dataset that belong together."""

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agents.inference import crossfit
from agents.learner import Declaration, Declares, Training, declaration_of, refitted
from clustered_mdp import formats
from clustered_mdp.adapters import owner_of
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike
from clustered_mdp.data.allowed import NO_DECISION, AllowedActions
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.schema import Schema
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


def matched(policy: Policy, data: ClusteredDataset) -> Policy:
    """One of our agents whose variables are among the dataset's, made to pick them by name."""
    training = declaration_of(policy).training
    if not (training and training.schema and data.schema) or training.n_stages != data.n_stages:
        return policy
    own_labels = training.action_labels
    has_its_actions = data.action_labels in (own_labels, [*own_labels, NO_DECISION])
    has_its_states = set(training.state_names) <= set(data.state_names)
    is_same = (training.state_names, own_labels) == (data.state_names, data.action_labels)
    if is_same or not (has_its_actions and has_its_states):
        return policy

    columns = [data.state_names.index(name) for name in training.state_names]
    picking = OnItsColumns(owner_of(policy), columns, training.schema, data.allowed, None)
    narrow = picking.narrowed(data)
    decided = narrow.subset(data.actions < len(own_labels))  # release 0.2 left the others out
    has_seen = any(crossfit.has_seen(training, each) for each in (narrow, decided))
    picking.training = Training(
        fingerprint=(lambda: data.fingerprint) if has_seen else training.fingerprint,
        data=None,
        schema=data.schema,
        state_names=data.state_names,
        action_labels=data.action_labels,
        n_stages=data.n_stages,
    )
    return picking


@dataclass(eq=False)
class OnItsColumns(Declares):
    """An agent that is shown only its own variables. The others still serve to value it."""

    agent: Any
    columns: list[int]
    schema: Schema
    allowed: AllowedActions
    training: Training | None

    def narrowed(self, data: ClusteredDataset) -> ClusteredDataset:
        """The dataset with the agent's variables alone."""
        names = ("states", "next_states")
        states: dict[str, Any] = {name: getattr(data, name)[:, self.columns] for name in names}
        dropouts = data.dropouts
        if dropouts:
            dropouts = dropouts | {name: dropouts[name][:, self.columns] for name in names}
        schema = replace(self.schema, action_labels=tuple(data.action_labels))
        return replace(data, **states, dropouts=dropouts, schema=schema, restrictions=None)

    def fit(self, data: ClusteredDataset) -> "OnItsColumns":
        self.agent = refitted(self.agent, self.narrowed(data))
        return self

    def predict(self, states: FloatArray) -> IntArray:
        """Its best action among those that the design allows, which it may not know."""
        allowed = self.allowed.at(states)
        known: Any = allowed[:, : self.agent.n_actions_]
        has_option = known.any(axis=1)
        actions = self.agent.predict(states[:, self.columns], known | ~has_option[:, None])
        return np.where(has_option, actions, allowed.argmax(axis=1))

    def __sklearn_clone__(self) -> "OnItsColumns":
        return replace(self)

    def declaration(self) -> Declaration:
        own = declaration_of(self.agent)
        return Declaration(
            is_known=True,
            gamma=own.gamma,
            correlation=own.correlation,
            options=own.options,
            training=self.training,
            convergence=own.convergence,
        )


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


# Telling a dataset, or a saved one, from a table that has yet to be read.


def ready_dataset(
    source: ClusteredDataset | pd.DataFrame | PathLike, columns: Collection[str]
) -> ClusteredDataset | None:
    """None for a table, which is a DataFrame, or a file for which some `columns` are named."""
    if isinstance(source, ClusteredDataset):
        if columns:
            raise InputError(f"A dataset has its columns already. Leave out {', '.join(columns)}.")
        return source
    if columns or isinstance(source, pd.DataFrame):
        return None
    return ClusteredDataset.load(source)
