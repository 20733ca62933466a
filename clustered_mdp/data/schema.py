"""How a dataset relates to the table it came from: columns, labels, and what was left out."""

from dataclasses import dataclass
from typing import Any

from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.stored import check_fields
from clustered_mdp.data.accounting import RowAccounting

STAGE = "stage"  # in a study that ends, the last state variable. It counts from 1.


@dataclass(frozen=True)
class Variable:
    """A state variable. With `categories`, each one but the first becomes a 0/1 column.

    `fill` stands in for a value that is unknown, which one more column then says if it is `marked`.
    """

    column: str
    lagged: bool = False
    categories: tuple[str, ...] | None = None
    fill: float | None = None
    marked: bool = False
    absent: tuple[int, ...] = ()  # the stages at which it is not measured

    @property
    def name(self) -> str:
        return f"previous {self.column}" if self.lagged else self.column

    @property
    def value_names(self) -> list[str]:
        if self.categories is None:
            return [self.name]
        return [f"{self.name}={category}" for category in self.categories[1:] or self.categories]

    @property
    def state_names(self) -> list[str]:
        return self.value_names + [f"{self.name} unknown"] * self.marked


@dataclass(frozen=True)
class Step:
    """The time between a subject's rows: `size` units, seconds, months, weeks, workdays or visits.

    With `binned`, rows in neighbouring steps follow each other whatever their exact distance.
    """

    size: float
    unit: str = "unit"
    binned: bool = False
    calendar: tuple[str, ...] = ()  # the working days, or the visits if all subjects share them
    origin: float = 0.0  # where bins begin

    @property
    def counts_own_visits(self) -> bool:
        return self.unit == "visit" and not self.calendar

    def __str__(self) -> str:
        if self.unit == "unit":
            return f"{self.size:g}"
        if self.unit == "workday":
            return f"1 working day ({', '.join(self.calendar)})"
        if self.unit == "visit":
            shown = [
                *self.calendar[:11],
                *["..."] * (len(self.calendar) > 12),
                *self.calendar[11:][-1:],
            ]
            return f"1 visit ({' < '.join(shown) or 'in the order of each subject'})"
        seconds = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60}
        larger = seconds if self.unit == "second" else {"year": 12} if self.unit == "month" else {}
        fitting = [(unit, length) for unit, length in larger.items() if self.size % length == 0]
        unit, length = fitting[0] if fitting else (self.unit, 1)
        return f"{self.size / length:g} {unit}{'' if self.size == length else 's'}"


@dataclass(frozen=True)
class Schema:
    """What it takes to turn another table into the same states, and actions back into labels."""

    cluster: str | None
    subject: tuple[str, ...]
    time: str
    step: Step
    variables: tuple[Variable, ...]
    action: str
    action_labels: tuple[str, ...]
    reward: str
    no_cluster: str | None = None
    subcluster: str | None = None
    available: str | None = None
    terminal: str | None = None
    missing: tuple[str, ...] = ()
    probability: str | None = None
    treatment_probability: str | None = None
    minimise: bool = False
    cost: tuple[str, ...] = ()
    next_reward: bool = False
    where: str | None = None
    keep_missing: bool = False
    n_stages: int = 0  # of a study that ends
    start: int = 0  # its first time, in steps

    @property
    def state_names(self) -> list[str]:
        names = [name for variable in self.variables for name in variable.state_names]
        return names + ["study stage" if STAGE in names else STAGE] * (self.n_stages > 0)

    @property
    def uses_history(self) -> bool:
        """Whether any state variable is made from a subject's earlier rows."""
        return any(variable.lagged for variable in self.variables)

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Schema":
        def tuples(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}

        variables = tuple(Variable(**tuples(each)) for each in content["variables"])
        step = Step(**tuples(content["step"]))
        schema = Schema(**tuples(content | {"step": step, "variables": variables}))
        for part in (schema, step, *variables):
            check_fields(part)
        if not step.size > 0:
            raise InputError("its step must be positive")
        return schema


def state_variables(schema: Schema | None, state_names: list[str]) -> tuple[Variable, ...]:
    """The table's variables, and a numeric one for each other state name, such as the stage."""
    listed = schema.variables if schema else ()
    return listed + tuple(map(Variable, state_names[sum(len(v.state_names) for v in listed) :]))


def __getattr__(name: str) -> type:
    """Datasets pickled under releases 0.1 and 0.2 look for their row accounting here."""
    if name != "Intake":
        raise AttributeError(name)
    return RowAccounting
