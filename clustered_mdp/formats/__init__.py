"""Dataset files. Each format's module has `write(stored, path)` and `read(path)`.

They deal in arrays and a header, and know nothing of the dataset's class.
"""

import zipfile
from collections.abc import Callable
from pathlib import Path

from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, atomic, existing, refuse_existing
from clustered_mdp.formats import d3rlpy, flat, minari, npz
from clustered_mdp.formats.header import Stored

_WRITERS = {
    "npz": npz.write,
    "d3rlpy": d3rlpy.write,
    "csv": flat.write_csv,
    "parquet": flat.write_parquet,
    "minari": minari.write,
}
_READERS: dict[str, Callable[[Path], Stored]] = {
    "npz": npz.read,
    "d3rlpy": d3rlpy.read,
    "csv": flat.read_csv,
    "parquet": flat.read_parquet,
    "minari": minari.read,
}
_ENDINGS = {".h5": "d3rlpy", ".hdf5": "d3rlpy", ".csv": "csv", ".parquet": "parquet"}


def write(stored: Stored, path: PathLike, format: str | None, overwrite: bool) -> None:
    target = Path(path)
    format = format or _ENDINGS.get(target.suffix.lower(), "npz")
    if format not in _WRITERS:
        raise unknown("dataset format", format, _WRITERS)
    refuse_existing(target, overwrite)
    if target.is_dir() and not (format == "minari" and detect(target)):
        raise FileExistsError(f"{target} is a folder with other contents. Choose another name.")
    with atomic(target, overwrite) as draft:
        _WRITERS[format](stored, draft)


def detect(path: PathLike) -> str | None:
    """The format of a saved dataset, by its contents. None for any other file."""
    source = existing(path)
    if source.is_dir():
        return "minari" if (source / "data" / "metadata.json").is_file() else None
    with source.open("rb") as file:
        start = file.read(2**16)
    if start.startswith(b"\x89HDF"):
        return "d3rlpy"
    if start.startswith(b"PK") and (b"header.npy" in start[:64] or not zipfile.is_zipfile(source)):
        return "npz" if source.suffix.lower() != ".xlsx" else None
    if start.startswith(b"PAR1"):
        return "parquet" if flat.parquet_has_header(source) else None
    return "csv" if flat.HEADER.encode() in start.partition(b"\n")[0] else None


def read(path: PathLike) -> Stored:
    if (format := detect(path)) is None:
        raise InputError(
            f"{path} is not a saved dataset, or is truncated. To read a table of your own, name "
            "its columns, in ClusteredDataset.from_frame or with --subject, --time and the rest."
        )
    return _READERS[format](Path(path))
