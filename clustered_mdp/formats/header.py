"""What every format holds: named arrays, and a header that says what they are."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import whole_number, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, check_stamp, reading, stamp

Arrays: TypeAlias = Mapping[str, Array]


class Stored(NamedTuple):
    """The header has `n_actions`, and whatever else the caller wants back."""

    arrays: Arrays
    header: dict[str, Any]


def describe(stored: Stored) -> str:
    contents = {
        "transitions": len(stored.arrays["rewards"]),
        "columns": list(stored.arrays),
        "text_labels": [name for name, column in stored.arrays.items() if column.dtype == object],
    }
    return json.dumps(stamp("dataset") | contents | stored.header)


def parse(text: str, path: PathLike) -> dict[str, Any]:
    with reading(path, "a dataset"):
        header = json.loads(text)
    check_stamp(header, "dataset", path)
    with reading(path, "a dataset"):
        count = whole_number("its number of transitions", header["transitions"])
    within_limit("rows", count, "Use a sample of the clusters.")
    return header


def restore(header: dict[str, Any], arrays: Arrays, path: PathLike) -> Stored:
    """The arrays that the header lists, if they are whole."""
    with reading(path, "a dataset"):
        columns = {name: arrays[name] for name in header["columns"]}
        if (count := len(columns["rewards"])) != header["transitions"]:
            raise InputError(f"it has {count} of its {header['transitions']} transitions")
    return Stored(columns, header)
