"""Writing files whole or not at all, and the version stamp that every format carries."""

import errno
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError

PathLike: TypeAlias = str | os.PathLike[str]

VERSIONS = {"dataset": 3, "scenario": 2, "policy": 3, "results": 1}
_UNWRITABLE = dict.fromkeys(
    (errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "the disk is full. Free some space"
)
_UNWRITABLE |= dict.fromkeys((errno.EACCES, errno.EROFS), "its folder is read-only. Allow writing")


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} already exists. Choose another name, or pass {option('overwrite', True)}."
        )


def _lock(folder: Path, wait: bool) -> int | None:
    """A handle that holds the folder's lock until it is closed, or its process dies."""
    if sys.platform == "win32":
        return None
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:
        os.close(handle)
        return None
    return handle


def clear_drafts(folder: Path) -> None:
    """Remove what killed writers left, but never a folder that one had set aside."""
    for draft in folder.glob(".draft-*"):
        with suppress(OSError):
            if not any(draft.glob("*.old")) and (handle := _lock(draft, wait=False)) is not None:
                shutil.rmtree(draft, ignore_errors=True)
                os.close(handle)


@contextmanager
def _scratch(target: Path) -> Iterator[Path]:
    clear_drafts(target.parent)
    with ExitStack() as stack:
        try:
            while True:  # another writer may clear it before it is locked
                scratch = Path(tempfile.mkdtemp(prefix=".draft-", dir=target.parent))
                with suppress(FileNotFoundError):
                    if (handle := _lock(scratch, wait=True)) is not None:
                        stack.callback(os.close, handle)
                if scratch.exists():
                    break
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            yield scratch
        except OSError as error:
            if error.errno not in _UNWRITABLE:
                raise
            problem = (
                f"{target} cannot be written: {_UNWRITABLE[error.errno]}, or choose another folder."
            )
            raise type(error)(problem) from error


@contextmanager
def atomic(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a draft of the same name, which takes the place of `path` once it is complete."""
    target = Path(path)
    refuse_existing(target, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    with _scratch(target) as scratch:
        draft = scratch / target.name
        yield draft
        refuse_existing(target, overwrite)
        if draft.is_file():
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        elif target.is_dir():  # a folder cannot replace another in one step
            target.rename(scratch / f"{target.name}.old")
        draft.replace(target)


def existing(path: PathLike) -> Path:
    if not Path(path).exists():
        raise FileNotFoundError(f"{path} does not exist. Check its name and folder.")
    return Path(path)


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one plain message."""
    try:
        yield
    except (ImportError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind}: it is truncated, damaged or of another kind "
            f"({type(error).__name__}: {str(error).strip()[:200]}). Copy or export it again."
        ) from error


def stamp(kind: str) -> dict[str, Any]:
    return {"format": f"clustered-mdp {kind}", "version": VERSIONS[kind]}


def check_stamp(header: Any, kind: str, path: PathLike) -> None:
    found = header.get("format") if isinstance(header, dict) else None
    if found != stamp(kind)["format"] or not isinstance(header.get("version"), int):
        holds = f": it holds a {found}" if isinstance(found, str) else ""
        raise InputError(f"{path} is not a clustered-mdp {kind} file{holds}.")
    if header["version"] > VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format version {header['version']}, newer than version "
            f"{VERSIONS[kind]}, which this release reads. Upgrade clustered-mdp."
        )


def write_json(path: PathLike, kind: str, content: dict[str, Any], overwrite: bool) -> None:
    text = json.dumps(
        stamp(kind) | content,
        indent=1,
        ensure_ascii=False,
        allow_nan=False,
        default=lambda array: array.tolist(),
    )
    with atomic(path, overwrite) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_json(path: PathLike, kind: str) -> dict[str, Any]:
    raw = existing(path).read_bytes()
    with reading(path, f"a {kind} in JSON"):
        content = json.loads(raw)
    check_stamp(content, kind, path)
    return content
