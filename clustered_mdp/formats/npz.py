"""Our own format: NumPy's npz archive of plain arrays, with a JSON header."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clustered_mdp.files import reading
from clustered_mdp.formats.header import describe, parse, restore

if TYPE_CHECKING:
    from clustered_mdp.dataset import ClusteredDataset


def write(data: "ClusteredDataset", path: Path) -> None:
    plain: dict[str, Any] = {
        name: column.astype(str) if column.dtype == object else column
        for name, column in data.columns.items()
    }
    with path.open("wb") as file:
        np.savez(file, header=describe(data), **plain)


def read(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        with reading(path, "a dataset"):
            archive = np.load(file, allow_pickle=False)
            text = str(archive["header"])
        return restore(parse(text, path), archive, path)
