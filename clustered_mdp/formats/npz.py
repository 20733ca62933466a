"""Our own format: NumPy's npz archive of plain arrays, with a JSON header."""

from pathlib import Path
from typing import Any

import numpy as np

from clustered_mdp.common.files import reading
from clustered_mdp.formats.header import Stored, header_text, parse_header, restore


def write(stored: Stored, path: Path) -> None:
    # NumPy would pickle an array of objects, so text labels are saved as fixed-width strings.
    arrays: dict[str, Any] = {
        name: column.astype(str) if column.dtype == object else column
        for name, column in stored.arrays.items()
    }
    # Given a path in place of a file, NumPy would add ".npz" to its name.
    with path.open("wb") as file:
        np.savez(file, header=header_text(stored), **arrays)


def read(path: Path) -> Stored:
    with path.open("rb") as file:
        with reading(path, "a dataset"):
            archive = np.load(file, allow_pickle=False)
            text = str(archive["header"])
        header = parse_header(text, path)
        return restore(header, archive, path)
