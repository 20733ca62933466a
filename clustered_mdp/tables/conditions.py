"""Conditions such as `steps < 5000 and shift is night`. They are parsed, and never run as code."""

import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError

_TOKEN = re.compile(
    r"""\s*("[^"]*"|'[^']*'|`[^`]*`|[<>=!]=|<>|[<>=≤≥≠(),;&|]|[^\s<>=!≤≥≠(),;&|"'`]+)"""
)
_SPELLINGS = {
    "=": "==",
    "is": "==",
    "≠": "!=",
    "<>": "!=",
    "≤": "<=",
    "≥": ">=",
    "&": "and",
    "|": "or",
}
_WORDS = {"and", "or", "not", "in", "if", "else", "(", ")", ",", ";"}
OPERATORS: dict[str, Callable[..., Array]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
MOST_TOKENS = 400


class Comparison(NamedTuple):
    name: str
    operator: str
    value: str


class Joined(NamedTuple):
    word: str  # "and", "or" or "not"
    parts: list["Condition"]


Condition: TypeAlias = Comparison | Joined


def comparisons(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Comparison):
        yield condition
    else:
        yield from (each for part in condition.parts for each in comparisons(part))


def holds(condition: Condition, compare: Callable[[Comparison], Array]) -> Array:
    if isinstance(condition, Comparison):
        return compare(condition)
    parts = [holds(part, compare) for part in condition.parts]
    if condition.word == "not":
        return ~parts[0]
    return reduce(np.logical_and if condition.word == "and" else np.logical_or, parts)


@dataclass
class Parser:
    """Names and values may have several words. Quotes protect those that hold a keyword."""

    text: str
    example: str

    def __post_init__(self) -> None:
        self._tokens = _TOKEN.findall(self.text)
        if _TOKEN.sub("", self.text).strip() or len(self._tokens) > MOST_TOKENS:
            raise self._error("it is too long, or has a stray quote or !")

    def _error(self, problem: str) -> InputError:
        return InputError(
            f"Cannot read {self.text[:200]!r}: {problem}. Write it like {self.example!r}."
        )

    @property
    def _next(self) -> str:
        token = self._tokens[0].lower() if self._tokens else ""
        return _SPELLINGS.get(token, token)

    def takes(self, *words: str) -> bool:
        """Whether one of these comes next. It is then used up."""
        if found := self._next in words:
            self._tokens.pop(0)
        return found

    def expect(self, word: str) -> None:
        if self._next != word:
            found = repr(self._tokens[0]) if self._tokens else "the end"
            raise self._error(f"expected {repr(word) if word else 'the end'}, but found {found}")
        self._tokens = self._tokens[1:]

    def phrase(self, kind: str) -> str:
        words = []
        while self._next and self._next not in _WORDS | OPERATORS.keys():
            words.append(self._tokens.pop(0).strip("\"'`"))
        if not words:
            raise self._error(f"{kind} is missing")
        return " ".join(words)

    def condition(self, word: str = "or") -> Condition:
        parts: list[Condition] = []
        while not parts or self.takes(word):
            parts.append(self.condition("and") if word == "or" else self._factor())
        return Joined(word, parts)

    def _factor(self) -> Condition:
        if self.takes("not"):
            return Joined("not", [self._factor()])
        if self.takes("("):
            inner = self.condition()
            self.expect(")")
            return inner
        name, sign = self.phrase("a column's name"), self._next
        if self.takes(*OPERATORS):
            sign = "!=" if sign == "==" and self.takes("not") else sign
            return Comparison(name, sign, self.phrase("a value"))
        if not self.takes("in"):
            return Comparison(name, "==", "yes")
        self.expect("(")
        choices: list[Condition] = []
        while not choices or self.takes(","):
            choices.append(Comparison(name, "==", self.phrase("a value")))
        self.expect(")")
        return Joined("or", choices)


def parse_filter(text: str) -> Condition:
    parser = Parser(text, "use is yes and age >= 18")
    condition = parser.condition()
    parser.expect("")
    return condition


def names_in(text: str | None) -> list[str]:
    return [] if text is None else [each.name for each in comparisons(parse_filter(text))]


def as_number(comparison: Comparison) -> float:
    value = {"yes": "1", "true": "1", "no": "0", "false": "0"}.get(comparison.value.lower())
    try:
        if np.isfinite(number := float(value or comparison.value.replace("−", "-"))):
            return number
    except ValueError:
        pass
    raise InputError(
        f"{comparison.name} holds numbers, so compare it with one, not {comparison.value!r}."
    )
