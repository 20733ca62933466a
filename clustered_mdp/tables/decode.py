"""A text file's bytes as UTF-8, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import warnings
import zipfile
from pathlib import Path
from typing import Any

from clustered_mdp.common.checks import LIMITS, option, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import reading

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_REMEDY = "Keep the columns and rows that you need, or save the table as Parquet."


def _only_member(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
        if len(names) != 1:
            raise InputError(f"it holds {len(names)} files, not one table")
        return archive.open(names[0])


_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _only_member,
}


def _decompressed(path: Path) -> bytes:
    within_limit("bytes of text", path.stat().st_size, _REMEDY)
    raw = path.read_bytes()
    start = b"BZh9" if raw[:3] == b"BZh" and raw[4:10] == b"1AY&SY" else raw[:5]
    if not (openers := [opener for magic, opener in _OPENERS.items() if start.startswith(magic)]):
        return raw
    chunks, size = [], 0
    with reading(path, "a compressed table"), openers[0](path) as file:
        while size <= LIMITS["bytes of text"] and (chunk := file.read(2**24)):
            chunks.append(chunk)
            size += len(chunk)
    within_limit("bytes of text", size, _REMEDY)
    return b"".join(chunks)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2], raw[1:400:2]  # in UTF-16, every other byte of plain text is zero
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None


def utf8(path: Path, encoding: str | None) -> bytes:
    raw = _decompressed(path)
    stated = _marked_encoding(raw) or encoding
    if stated is None and raw.isascii():
        text = raw
    else:
        try:
            text = raw.decode(stated or "utf-8").encode()
        except LookupError:
            raise InputError(f"There is no encoding {stated!r}. Try cp1252 or shift_jis.") from None
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            text = _guess(raw, f"Line {line} of {path} is not {stated or 'UTF-8'}", stated)
    if b"\0" in text:
        raise InputError(f"{path} is not a text table, or is damaged. Check its name's ending.")
    return text.removesuffix(b"\x1a")


def _guess(raw: bytes, problem: str, stated: str | None) -> bytes:
    """One byte per character keeps different labels different, so only their look is at stake."""
    remedy = f"name the encoding, as in {option('encoding', 'cp1251')}"
    if stated:
        raise InputError(f"{problem}. The file is truncated, or you need to {remedy}.")
    if b"\0" not in raw:
        warnings.warn(
            f"{problem}, so it was read as Windows-1252. If labels look wrong, {remedy}.",
            stacklevel=2,
        )
    try:
        return raw.decode("cp1252").encode()
    except UnicodeDecodeError:
        return raw.decode("latin-1").encode()
