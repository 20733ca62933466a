"""A text file's bytes as UTF-8, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path
from typing import IO, TypeAlias

from clustered_mdp.common.checks import LIMITS, option, within_limit
from clustered_mdp.common.exceptions import DataWarning, InputError, warn
from clustered_mdp.common.files import reading

# A file is decompressed 16 MiB at a time, so that one past the limit is refused before it fills
# the memory.
CHUNK_BYTES = 2**24
# The start of a file, about a header's worth, is enough to recognise UTF-16 that has no mark.
UTF16_SAMPLE_BYTES = 400

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DOS_END_OF_FILE = b"\x1a"
_TOO_LARGE_REMEDY = "Keep the columns and rows that you need, or save the table as Parquet."

_Opener: TypeAlias = Callable[[Path], IO[bytes] | BufferedIOBase]


def utf8(path: Path, encoding: str | None) -> bytes:
    """The file's text, decompressed and encoded as UTF-8.

    An encoding that the bytes themselves show overrides the user's `encoding`. With neither, the
    file is read as UTF-8 or, failing that, as Windows-1252 with a warning.
    """
    raw = _decompressed(path)
    encoding = _evident_encoding(raw) or encoding
    text = _recoded(raw, encoding, path)
    if b"\0" in text:
        raise InputError(f"{path} is not a text table, or is damaged. Check its name's ending.")
    return text.removesuffix(_DOS_END_OF_FILE)


def _open_only_member(path: Path) -> IO[bytes]:
    """Open the one file in a zip archive, apart from folders and what macOS adds."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        files = [name for name in names if not name.endswith("/")]
        if len(files) != 1:
            raise InputError(f"it holds {len(files)} files, not one table")
        return archive.open(files[0])


def _opener_for(raw: bytes) -> _Opener | None:
    """The function that opens a compressed file, judged by its first bytes and not by its name."""
    if raw.startswith(b"\x1f\x8b"):
        return gzip.open
    # A header could begin with "BZh", so the usual level or the mark of a block must follow.
    if re.match(rb"BZh(?:9|.1AY&SY)", raw, re.DOTALL):
        return bz2.open
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.open
    if raw.startswith(b"PK\x03\x04"):
        return _open_only_member
    return None


def _decompressed(path: Path) -> bytes:
    within_limit("bytes of text", path.stat().st_size, _TOO_LARGE_REMEDY)
    raw = path.read_bytes()
    opener = _opener_for(raw)
    if opener is None:
        return raw

    chunks = []
    size = 0
    with reading(path, "a compressed table"), opener(path) as file:
        while size <= LIMITS["bytes of text"]:
            chunk = file.read(CHUNK_BYTES)
            if not chunk:
                break
            chunks.append(chunk)
            size += len(chunk)
    within_limit("bytes of text", size, _TOO_LARGE_REMEDY)
    return b"".join(chunks)


def _evident_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding

    # In UTF-16, every other byte of plain text is zero.
    even_bytes = raw[0:UTF16_SAMPLE_BYTES:2]
    odd_bytes = raw[1:UTF16_SAMPLE_BYTES:2]
    even_zeros = even_bytes.count(0)
    odd_zeros = odd_bytes.count(0)
    if max(even_zeros, odd_zeros) <= len(even_bytes) / 2:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _recoded(raw: bytes, encoding: str | None, path: Path) -> bytes:
    """The bytes as UTF-8, from the given encoding or else a guessed one."""
    if encoding is None and raw.isascii():
        return raw
    try:
        return raw.decode(encoding or "utf-8").encode()
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try cp1252 or shift_jis.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1

    problem = f"Line {line} of {path} is not {encoding or 'UTF-8'}"
    remedy = f"name the encoding, as in {option('encoding', 'cp1251')}"
    if encoding:
        raise InputError(f"{problem}. The file is truncated, or you need to {remedy}.")
    if b"\0" not in raw:  # otherwise it is not text at all, and `utf8` refuses it
        message = f"{problem}, so it was read as Windows-1252. If labels look wrong, {remedy}."
        warn(message, DataWarning)
    return _from_windows_1252(raw)


def _from_windows_1252(raw: bytes) -> bytes:
    """A safe guess: one byte per character keeps different labels different, however they look."""
    try:
        return raw.decode("cp1252").encode()
    except UnicodeDecodeError:  # Windows-1252 leaves five bytes undefined, and Latin-1 none
        return raw.decode("latin-1").encode()
