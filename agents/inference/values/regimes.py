"""A trial's embedded regimes: one action for each decision that a subject could come to.

A regime of a SMART is such as "coach, then switch if responded = 0". A branch that follows only
another first treatment is no part of it, so the regimes are found along the subjects' own paths.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from agents.estimating.arms import Arms
from clustered_mdp.common.arrays import IntArray
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.allowed import NO_DECISION
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.horizon import MAX_STAGES_OF_A_SMART

MAX_REGIMES = 16  # a longer table would not be read
ABSENT = -1  # the situation and the arm of a subject with no decision at some stage

Plan = list[dict[int, int]]
"""For each stage, the arm in each situation that can be reached."""


def embedded_regimes(data: ClusteredDataset, arms: Arms) -> dict[str, IntArray]:
    """By name, the arm in each row of `arms.allowed.table`.

    There are none unless the data are a study of a few stages, with few enough regimes to list.
    """
    if not data.is_brief:
        return {}
    paths = _Paths.of(data, arms)
    everyone = np.arange(len(paths.situations))
    plans = list(islice(paths.plans(everyone, stage=0), MAX_REGIMES + 1))
    if len(plans) > MAX_REGIMES:
        return {}
    return {_name(plan, data, arms): _as_table(plan, arms) for plan in plans}


@dataclass(frozen=True, eq=False)
class _Paths:
    """The distinct courses that subjects took.

    Attributes:
        situations, taken: (paths, stages) the situation and the arm.
        options: the arms that each situation allows.
    """

    situations: IntArray
    taken: IntArray
    options: list[tuple[int, ...]]

    @staticmethod
    def of(data: ClusteredDataset, arms: Arms) -> "_Paths":
        rows = slice(None) if data.available is None else data.available
        cells = (data.subject_index[rows], data.stages[rows])
        situations, taken = np.full((2, data.subject_index.max() + 1, data.n_stages), ABSENT)
        situations[cells] = arms.allowed.situation_of(data.states)[rows]
        taken[cells] = arms.of_actions(data.actions[rows])
        _, examples = np.unique(number_groups(*situations.T, *taken.T), return_index=True)
        masks = arms.allowed.table[:, arms.actions]
        options = [tuple(np.flatnonzero(mask).tolist()) for mask in masks]
        return _Paths(situations[examples], taken[examples], options)

    def plans(self, paths: IntArray, stage: int) -> Iterator[Plan]:
        """The plans from this stage on, for the paths that have kept to the plan so far."""
        if stage == self.situations.shape[1]:
            yield []
            return
        situations = self.situations[paths, stage]
        # A path with a missed stage says nothing of which earlier choices lead to a situation.
        is_unbroken = (self.situations[paths, :stage] != ABSENT).all(axis=1)
        telling = situations[is_unbroken] if is_unbroken.any() else situations
        reached = [each for each in np.unique(telling).tolist() if each != ABSENT]
        # Situations with the same options are one decision: to tell them apart is tailoring.
        decisions = list(dict.fromkeys(self.options[each] for each in reached))
        for choice in product(*decisions):
            step = {each: choice[decisions.index(self.options[each])] for each in reached}
            chosen = np.array([step.get(each, ABSENT) for each in situations.tolist()], int)
            keeps_to_it = chosen == self.taken[paths, stage]
            followed = {self.options[each] for each in situations[keeps_to_it] if each != ABSENT}
            if len(followed) < len(decisions):  # the trial never tried this sequence
                continue
            for rest in self.plans(paths[keeps_to_it], stage + 1):
                yield [step, *rest]


def _as_table(plan: Plan, arms: Arms) -> IntArray:
    """A situation that the plan does not reach gets its latest arm that is allowed there."""
    masks = arms.allowed.table[:, arms.actions]
    table = masks.argmax(axis=1)
    for step in plan:
        for arm in step.values():
            table[masks[:, arm]] = arm
    for step in plan:
        table[list(step)] = list(step.values())
    return table


def _name(plan: Plan, data: ClusteredDataset, arms: Arms) -> str:
    """The choices in their order, with their conditions. What is no choice goes unsaid."""
    labels = [data.action_labels[action] for action in arms.actions]
    used = {arm for step in plan for arm in step.values()}
    if len(used) == 1 and (len(plan) > MAX_STAGES_OF_A_SMART or not _has_later_choice(plan, arms)):
        return f"always {labels[used.pop()]}"
    is_decision = arms.allowed.table[:, arms.actions].sum(axis=1) > 1
    situations = [*arms.allowed.situations, {}]
    stages = []
    for step in plan:
        parts = []
        if len(set(step.values())) == 1 and (is_decision[list(step)].all() or len(step) == 1):
            parts = [labels[next(iter(step.values()))]]
        else:
            for situation, arm in step.items():
                conditions = data.wording.conditions(situations[situation])
                if is_decision[situation]:
                    parts.append(
                        labels[arm] + (f" if {conditions}" if conditions else " otherwise")
                    )
        if parts and parts != [NO_DECISION]:
            stages.append(" and ".join(parts))
    return ", then ".join(stages) or "as assigned"


def _has_later_choice(plan: Plan, arms: Arms) -> bool:
    is_decision = arms.allowed.table[:, arms.actions].sum(axis=1) > 1
    return any(is_decision[list(step)].any() for step in plan[1:])
