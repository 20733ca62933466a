"""Finding a table's header row, and the columns that the user named."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from clustered_mdp.common.checks import option, unknown, within_limit
from clustered_mdp.common.exceptions import InputError

INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def tidy(text: Any) -> str:
    """Text without the differences that no reader can see."""
    return " ".join(unicodedata.normalize("NFC", str(text)).translate(INVISIBLE).split())


def fold(text: Any) -> str:
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def count_named(row: Sequence[Any], wanted: Sequence[str]) -> int:
    return len({fold(cell) for cell in row} & {fold(name) for name in wanted})


def header_row(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int:
    """The row that names the most wanted columns, of those wider than a title."""
    filled = [sum(bool(tidy(cell)) for cell in row) for row in rows]
    if not any(filled):
        raise InputError("The file is empty. It needs a header and at least one row.")
    return max(
        range(len(rows)),
        key=lambda i: (count_named(rows[i], wanted), 2 * filled[i] > max(filled), -i),
    )


def _numbered(stem: str, names: Sequence[Any]) -> list[str]:
    return [tidy(n) for n in names if re.fullmatch(rf"{re.escape(fold(stem))}\W?_?\d+", fold(n))][
        :12
    ]


def locate(names: Sequence[Any], wanted: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    """Each wanted column's position. Case and stray spaces matter only where they must."""
    within_limit("columns", len(names), "Keep the columns that you need.")
    found = {}
    for name in dict.fromkeys([*wanted, *optional]):
        places = [i for i, each in enumerate(names) if tidy(each) == tidy(name)]
        places = places or [i for i, each in enumerate(names) if fold(each) == fold(name)]
        if len(places) > 1:
            raise InputError(
                f"Columns {places[0] + 1} and {places[1] + 1} are both named {name!r}. Rename one."
            )
        if places:
            found[name] = places[0]
        elif name in wanted and len(stages := _numbered(name, names)) > 1:
            raise InputError(
                f"There is no column {name!r}, but there are {', '.join(stages)}. If a row holds a "
                "subject's whole study, leave out the time and name a column for each stage, as in "
                f"{option('action', 'a1/a2')} and {option('state', 'x1/x2')}."
            )
        elif name in wanted:
            raise unknown("column", name, [n for n in map(tidy, names) if n[:1] > "\0"])
    return found
