"""Decisions: the choices that an analysis makes from its data, written down for a referee.

Whatever chooses returns its `Decision` beside its result. Nothing is chosen twice, so the record of
a fit or of a value is all of those decisions, in the order in which they were made.
"""

from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields

import pandas as pd


@dataclass(frozen=True)
class Decision:
    """`option` would fix the choice by hand, as in "degree=2". It is empty if none does."""

    question: str
    choice: str
    evidence: str
    option: str = ""


def yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def as_table(decisions: Iterable[Decision]) -> pd.DataFrame:
    columns = [field.name for field in fields(Decision)]
    return pd.DataFrame(map(astuple, decisions), columns=columns, dtype=str)
