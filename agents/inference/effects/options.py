"""What the user may choose about an analysis of effects."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from agents.estimating.correlation import WorkingCorrelation

Scale: TypeAlias = Literal["difference", "log-ratio"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `effects`, once checked. Moderators are columns of the states."""

    moderators: tuple[int, ...] = ()
    delay: int = 0
    correlation: WorkingCorrelation
    level: float = 0.95
    over: str = "clusters"
    scale: Scale = "difference"
    strata: bool = False
