"""Conditions such as `steps < 5000 and shift is night`. They are parsed, and never run as code.

The grammar is below. Each of its lines is a method of `Parser`.

    condition   = conjunction {"or" conjunction}
    conjunction = factor {"and" factor}
    factor      = "not" factor | "(" condition ")" | comparison
    comparison  = name operator value | name "in" "(" value {"," value} ")" | name

A name alone means that its value is yes.
"""

import operator
import re
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from clustered_mdp.common.arrays import BoolArray
from clustered_mdp.common.exceptions import InputError

# Far more than a condition written by hand needs. They keep the parser, which nests three calls
# for each open bracket, within Python's limit on recursion.
MAX_TOKENS = 400
MAX_OPEN_BRACKETS = MAX_TOKENS // 2  # more could not all be closed
MAX_TEXT_SHOWN = 200  # characters: enough to know the condition by, without flooding a message

OPERATORS: dict[str, Callable[..., BoolArray]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
END = ""  # what comes next once all the tokens are used up

_TOKEN = re.compile(
    r"""\s*(
        "[^"]*" | '[^']*' | `[^`]*`     # quoted text
        | [<>=!]= | <>                  # an operator of two characters
        | [<>=≤≥≠(),;&|]                # an operator of one, or punctuation
        | [^\s<>=!≤≥≠(),;&|"'`]+        # a word or a number
    )""",
    re.VERBOSE,
)
_QUOTES = "\"'`"
_SYNONYMS = {
    "=": "==",
    "is": "==",
    "≠": "!=",
    "<>": "!=",
    "≤": "<=",
    "≥": ">=",
    "&": "and",
    "|": "or",
}
# These end a name or a value. "if" and "else" belong to the rules that are built on conditions.
_RESERVED = {"and", "or", "not", "in", "if", "else", "(", ")", ",", ";", END, *OPERATORS}
_TRUTH_AS_NUMBER = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


class Relation(NamedTuple):
    """A column's name, a key of `OPERATORS`, and a value as the user wrote it."""

    name: str
    operator: str
    value: str


class Joined(NamedTuple):
    """Conditions that are joined by "and" or "or", or a single one under "not"."""

    word: Literal["and", "or", "not"]
    parts: list["Condition"]


Condition: TypeAlias = Relation | Joined


def comparisons(condition: Condition) -> Iterator[Relation]:
    """All the comparisons in a condition, from left to right."""
    if isinstance(condition, Relation):
        yield condition
        return
    for part in condition.parts:
        yield from comparisons(part)


def holds(condition: Condition, compare: Callable[[Relation], BoolArray]) -> BoolArray:
    """Whether each row meets the condition, given a function that answers a single comparison."""
    if isinstance(condition, Relation):
        return compare(condition)
    parts = [holds(part, compare) for part in condition.parts]
    if condition.word == "not":
        return ~parts[0]
    if condition.word == "and":
        return reduce(np.logical_and, parts)
    return reduce(np.logical_or, parts)


def as_number(comparison: Relation) -> float:
    """The comparison's value as a finite number. Yes and no are 1 and 0."""
    text = comparison.value
    if text.lower() in _TRUTH_AS_NUMBER:
        return _TRUTH_AS_NUMBER[text.lower()]
    try:
        number = float(text.replace("−", "-"))
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{comparison.name} holds numbers, so compare it with one, not {text!r}.")
    return number


class Parser:
    """Reads a text from left to right. Each method uses up the tokens that it reads.

    Names and values may have several words. Quotes protect those that hold a reserved word.

    Args:
        text: what the user wrote.
        example: a valid text of the same kind, which error messages show.
    """

    def __init__(self, text: str, example: str) -> None:
        self._text = text
        self._example = example
        self._tokens: list[str] = _TOKEN.findall(text)
        stray_characters = _TOKEN.sub("", text).strip()
        is_too_long = len(self._tokens) > MAX_TOKENS or self._tokens.count("(") > MAX_OPEN_BRACKETS
        if stray_characters or is_too_long:
            raise self._error("it is too long, or has a stray quote or !")

    def _error(self, problem: str) -> InputError:
        shown = self._text[:MAX_TEXT_SHOWN]
        return InputError(f"Cannot read {shown!r}: {problem}. Write it like {self._example!r}.")

    def _peek(self) -> str:
        """The next token in its standard spelling, without using it up."""
        if not self._tokens:
            return END
        token = self._tokens[0].lower()
        return _SYNONYMS.get(token, token)

    def accept(self, *words: str) -> bool:
        """Use up the next token if it is one of these words, and say whether it was."""
        if self._peek() not in words:
            return False
        self._tokens = self._tokens[1:]
        return True

    def expect(self, word: str) -> None:
        """Use up the next token, which must be this word, or `END`."""
        if not self.accept(word):
            expected = "the end" if word == END else repr(word)
            actual = repr(self._tokens[0]) if self._tokens else "the end"
            raise self._error(f"expected {expected}, but found {actual}")

    def phrase(self, kind: str) -> str:
        """The words up to the next reserved one. `kind` says what they are, as in "a value"."""
        words = []
        while self._peek() not in _RESERVED:
            token = self._tokens.pop(0)
            words.append(token.strip(_QUOTES))
        if not words:
            raise self._error(f"{kind} is missing")
        return " ".join(words)

    def condition(self) -> Condition:
        """The longest condition that starts at the next token."""
        alternatives = [self._conjunction()]
        while self.accept("or"):
            alternatives.append(self._conjunction())
        return Joined("or", alternatives)

    def _conjunction(self) -> Condition:
        factors = [self._factor()]
        while self.accept("and"):
            factors.append(self._factor())
        return Joined("and", factors)

    def _factor(self) -> Condition:
        if self.accept("not"):
            return Joined("not", [self._factor()])
        if self.accept("("):
            inner = self.condition()
            self.expect(")")
            return inner
        return self._comparison()

    def _comparison(self) -> Condition:
        name = self.phrase("a column's name")
        sign = self._peek()
        if self.accept(*OPERATORS):
            if sign == "==" and self.accept("not"):
                sign = "!="
            return Relation(name, sign, self.phrase("a value"))
        if self.accept("in"):
            return Joined("or", [Relation(name, "==", value) for value in self._listed_values()])
        return Relation(name, "==", "yes")

    def _listed_values(self) -> list[str]:
        self.expect("(")
        values = [self.phrase("a value")]
        while self.accept(","):
            values.append(self.phrase("a value"))
        self.expect(")")
        return values


def parse_filter(text: str) -> Condition:
    """Parse a text that is one condition and nothing more, as the option `where` is."""
    parser = Parser(text, example="use is yes and age >= 18")
    condition = parser.condition()
    parser.expect(END)
    return condition


def names_in(text: str | None) -> list[str]:
    """The columns that a filter names, or none if there is no filter."""
    if text is None:
        return []
    return [comparison.name for comparison in comparisons(parse_filter(text))]
