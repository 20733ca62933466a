"""Which column of a table plays which part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from clustered_mdp.common.checks import option, unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.schema import Schema
from clustered_mdp.tables.conditions import names_in
from clustered_mdp.tables.delimited import Wanted
from clustered_mdp.tables.shaping import ROW, VISIT, refuse_leaks


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str | int | float) else list(() if names is None else names)


@dataclass(kw_only=True)
class Request:
    """The arguments of `ClusteredDataset.from_frame`, which describes them."""

    subject: Sequence[str] = ()
    time: str = ""
    action: str = ""
    reward: str = ""
    cluster: str | None = None
    state: Sequence[str] = ()
    lag: Sequence[str] = ()
    no_cluster: str | None = None
    subcluster: str | None = None
    terminal: str | None = None
    probability: str | None = None
    treatment_probability: str | None = None
    available: str | None = None
    horizon: str | None = None
    minimise: bool = False
    cost: Any = ()
    next_reward: bool = False
    where: str | None = None
    keep_missing: bool = False
    baseline: object = None
    categorical: Sequence[str] = ()
    step: float | str | None = None
    missing: Sequence[str] = ()
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.cost, Mapping):
            self.cost = [f"{label}={amount}" for label, amount in self.cost.items()]
        for name in ("subject", "state", "lag", "categorical", "missing", "cost"):
            setattr(self, name, list(dict.fromkeys(map(str, _listed(getattr(self, name))))))
        if not (self.action and self.reward):
            lacking = [n for n in ("subject", "time", "action", "reward") if not getattr(self, n)]
            raise InputError(
                f"To read a table, also name its columns with --{', --'.join(lacking)}."
            )
        if self.horizon not in (None, "endless", "study"):
            raise unknown("horizon", self.horizon, ["endless", "study"])
        if not self.time:
            self._widen()
        if (self.cluster is None) == (self.no_cluster is None):
            raise InputError(
                "Name a cluster column or, if there is none, choose between "
                f"{option('no_cluster', 'independent')} for unrelated subjects and "
                f"{option('no_cluster', 'single')} for one cluster that holds them all. Not both."
            )
        if self.no_cluster not in (None, "independent", "single"):
            raise unknown("choice of no_cluster", self.no_cluster, ["independent", "single"])
        if not self.subject:
            raise InputError(f"Name the subject's column, with {option('subject', 'COLUMN')}.")
        if self.probability and self.treatment_probability:
            raise InputError("Give the probability of the action taken or of treatment, not both.")
        for name in {self.action, self.action if self.next_reward else self.reward} & set(
            self.state
        ):
            raise InputError(
                f"Column {name!r} is not known before the action, so it cannot be a state. For its "
                f"previous value, use {option('lag', name)}."
            )
        for name in set(self.categorical) - {*self.state, *self.lag}:
            raise unknown("state or lag column", name, [*self.state, *self.lag])

    def _widen(self) -> None:
        """With no time column, a row holds a subject's whole study."""
        if self.horizon == "endless" or ("/" not in self.action and self.horizon is None):
            raise InputError(
                f"Name the time column with {option('time', 'COLUMN')}. If a row holds all of a "
                f"subject's study, give a column for each stage, as in {option('action', 'a1/a2')} "
                f"and {option('state', 'x1/x2')}, or pass {option('horizon', 'study')} for one "
                "stage."
            )
        self.time, self.horizon, self.subject = VISIT, "study", self.subject or [ROW]
        if self.wide > 1:
            refuse_leaks(self.state, self.wide)
            self.lag = list(dict.fromkeys([*self.lag, self.action]))

    @property
    def wide(self) -> int:
        """The number of stages in a row, or 0 if each has its own row."""
        return self.action.count("/") + 1 if self.time == VISIT else 0

    @staticmethod
    def like(schema: Schema, **reading: str | None) -> "Request":
        """The columns that made `schema`, for another table of the same kind."""
        same = {each.name for each in fields(Request)} & {each.name for each in fields(Schema)}
        return Request(
            **{name: getattr(schema, name) for name in same - {"step"}},
            horizon="study" if schema.n_stages else "endless",
            state=[each.column for each in schema.variables if not each.lagged],
            lag=[each.column for each in schema.variables if each.lagged],
            categorical=[each.column for each in schema.variables if each.categories],
            **reading,  # type: ignore[arg-type]
        )

    def wanted(self, again: bool) -> Wanted:
        """A table that is read `again`, for a policy, may lack the probabilities and the filter."""
        chances = _listed(self.probability or self.treatment_probability)
        quantities = [name for name in (*self.state, *self.lag) if name not in self.categorical]
        numeric = [self.time, self.reward, *quantities]
        text = [
            self.cluster,
            *self.subject,
            self.action,
            self.subcluster,
            self.terminal,
            self.available,
        ]
        required = [*(name for name in text if name is not None), *self.categorical, *numeric]
        extra = chances + names_in(self.where)
        return Wanted(required + extra * (not again), extra * again, numeric + chances)
