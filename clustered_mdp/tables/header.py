"""Finding a table's header row, and the columns that the user named.

The columns of a DataFrame or a spreadsheet may be named by numbers or dates, so a name or a cell
here is any object, and is compared by its text.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from clustered_mdp.common.checks import option, unknown, within_limit
from clustered_mdp.common.exceptions import InputError

# A file's layout is judged from this many of its first rows: room for a long preamble and some
# data below it, yet quick to go through cell by cell.
SAMPLE_ROWS = 200
# A column with value labels has a hidden twin that holds the numbers behind them. The twin's name
# is the column's own after this prefix, which no real name begins with.
CODES_PREFIX = "\0"
# Enough for a message to show the pattern of names such as x1, x2, x3, and still be read.
MAX_STAGE_COLUMNS_SHOWN = 12

# For `str.translate`: drop zero-width spaces, marks of direction and byte-order marks.
_DROP_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def tidy(text: object) -> str:
    """The text without the differences that no reader can see, such as stray spaces."""
    composed = unicodedata.normalize("NFC", str(text))
    visible = composed.translate(_DROP_INVISIBLE)
    return " ".join(visible.split())


def fold(text: object) -> str:
    """The tidy text in a form for comparing, which ignores letter case and letter width."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def count_named(row: Iterable[object], wanted: Sequence[str]) -> int:
    """How many of the wanted names appear among the row's cells."""
    cells = {fold(cell) for cell in row}
    names = {fold(name) for name in wanted}
    return len(cells & names)


def header_row(rows: Sequence[Sequence[object]], wanted: Sequence[str]) -> int:
    """The position of the header among a file's first rows.

    It is the row that names the most wanted columns. Among equals it is the first that is over
    half as wide as the widest row, which a title is not.
    """
    widths = [_count_filled(row) for row in rows]
    widest = max(widths, default=0)
    if widest == 0:
        raise InputError("The file is empty. It needs a header and at least one row.")

    def merit(position: int) -> tuple[int, bool]:
        is_wide = widths[position] > widest / 2
        return count_named(rows[position], wanted), is_wide

    return max(range(len(rows)), key=merit)


def _count_filled(row: Sequence[object]) -> int:
    return sum(1 for cell in row if tidy(cell))


def locate(
    header: Sequence[object], required: Sequence[str], optional: Sequence[str]
) -> dict[str, int]:
    """The position in the header of each required column, and of each optional one it has."""
    within_limit("columns", len(header), "Keep the columns that you need.")
    positions = {}
    for name in dict.fromkeys([*required, *optional]):
        matches = _positions_named(header, name)
        if len(matches) > 1:
            first, second = matches[:2]
            raise InputError(
                f"Columns {first + 1} and {second + 1} are both named {name!r}. Rename one."
            )
        if matches:
            positions[name] = matches[0]
        elif name in required:
            raise _no_such_column(header, name)
    return positions


def _positions_named(header: Sequence[object], name: str) -> list[int]:
    """The columns of this name. Letter case is ignored only if none matches exactly."""
    exact = [position for position, cell in enumerate(header) if tidy(cell) == tidy(name)]
    if exact:
        return exact
    return [position for position, cell in enumerate(header) if fold(cell) == fold(name)]


def _no_such_column(header: Sequence[object], name: str) -> InputError:
    """The error for an absent column. If x is absent but x1 and x2 are there, the table is wide."""
    name_and_number = re.compile(rf"{re.escape(fold(name))}\W?_?\d+")
    stage_columns = [tidy(cell) for cell in header if name_and_number.fullmatch(fold(cell))]
    if len(stage_columns) > 1:
        shown = ", ".join(stage_columns[:MAX_STAGE_COLUMNS_SHOWN])
        return InputError(
            f"There is no column {name!r}, but there are {shown}. If a row holds a "
            "subject's whole study, leave out the time and name a column for each stage, as in "
            f"{option('action', 'a1/a2')} and {option('state', 'x1/x2')}."
        )
    choices = [text for text in map(tidy, header) if text and not text.startswith(CODES_PREFIX)]
    return unknown("column", name, choices)
