"""Opening a user's file: its size, its encoding, and the extras that its format needs."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import tempfile
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from pmcheck.errors import PmcheckError, warn

MAX_BYTES = 2**30
MAX_AREAS = 1_000_000
MAX_ROWS = 10 * MAX_AREAS  # Of neighbours or strata.

_START = 128  # Enough bytes to tell any format by.
_CHUNK = 2**20
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
PACKED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz")

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has accented letters and typographic marks here and there; other scripts have runs.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81-\x84\x88\x8b\x8d\x8f\x90\x98\x9b\x9d]")


@dataclass(frozen=True)
class File:
    """A file that is ready to parse. It prints as the user named it."""

    name: Path
    path: Path  # Where its bytes are, which differs from the name if it was unpacked.
    start: bytes  # Its first bytes.

    def __str__(self) -> str:
        return str(self.name)

    @property
    def suffix(self) -> str:
        """The ending of the name in lower case, without that of the compression."""
        return self.path.suffix.lower()


def is_path(value: object) -> bool:
    """Tell whether a value names a file, as opposed to holding data."""
    return isinstance(value, str | os.PathLike)


@contextmanager
def opened(value: Any) -> Iterator[File]:
    """Check a path and, if the file is compressed, unpack it for the time being."""
    path = _checked_path(value)
    start = _start(path)
    unpack = next((how for mark, how in _PACKED.items() if start.startswith(mark)), None)
    if unpack is None:
        yield File(path, path, start)
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, path.stem if path.suffix.lower() in PACKED_SUFFIXES else path.name)
        with reading(path, "a compressed file"), unpack(path) as packed, plain.open("wb") as out:
            while chunk := packed.read(_CHUNK):
                out.write(chunk)
                check_size(path, out.tell())
        yield File(path, plain, _start(plain))


def _start(path: Path) -> bytes:
    with reading(path, "a file"), path.open("rb") as file:
        return file.read(_START)


def _checked_path(value: Any) -> Path:
    """Refuse anything but a readable local file of a workable size."""
    path = Path(os.path.expanduser(value))
    if not os.path.isfile(path):
        cause = "is not a file" if os.path.exists(path) else "does not exist"
        raise PmcheckError(f"{path} {cause}. Give the path of a file on this computer.")
    if not os.access(path, os.R_OK):
        raise PmcheckError(f"{path} cannot be opened. Check its permissions.")
    if path.stat().st_size == 0:
        raise PmcheckError(f"{path} is empty. Save or export it again.")
    check_size(path, path.stat().st_size)
    return path


def check_size(path: object, size: int) -> None:
    """Refuse a file that holds more bytes than the limit."""
    if size > MAX_BYTES:
        raise PmcheckError(
            f"{path} holds {size:,} bytes, over the limit of {MAX_BYTES:,}. Keep only the columns "
            "that you need, with one row an area, or simplify the outlines."
        )


def check_rows(source: object, count: int, most: int) -> None:
    """Refuse a table that is longer than the limit."""
    if count > most:
        raise PmcheckError(
            f"{source} has {count:,} rows, over the limit of {most:,}. If each row is a person, "
            "add them up by area first."
        )


def zip_members(file: File) -> list[str]:
    """List the files in a zip archive, refusing one that unpacks to more than the limit."""
    with zipfile.ZipFile(file.path) as archive:
        check_size(file, sum(member.file_size for member in archive.infolist()))
        return archive.namelist()


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise PmcheckError(
            f'{purpose} needs {module}. Install it with: pip install "pmcheck[{extra}]"'
        ) from error


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into one error of ours."""
    try:
        yield
    except PmcheckError:
        raise
    except Exception as error:
        raise PmcheckError(
            f"{path} cannot be read as {kind} ({error}). It may be cut off or damaged: save or "
            "copy it again."
        ) from error


def read_text(file: File, encoding: str | None) -> str:
    """Decode a text file, with one kind of line end and one spelling of each accent."""
    path = file.name
    with reading(path, "text"):
        raw = file.path.read_bytes()
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_encoding(raw)
    try:
        text = raw.decode(chosen)
    except LookupError as error:
        raise PmcheckError(f'encoding="{encoding}" is not known. One that is: cp1252.') from error
    except UnicodeError as error:
        text = _decode_western(raw, path, chosen, error, allowed=not (marked or encoding))
    text = re.sub("[\0\ufeff\u200b\x1a]", "", re.sub("\r+\n|\r", "\n", text))
    if re.search("[\x01-\x08\x0e-\x19]", text):
        raise _not_text(path)
    text = re.sub(r"(?m)^```\w*$", "", unicodedata.normalize("NFC", text))
    if not re.search(r"[^\s,;]", text):
        raise PmcheckError(f"{path} is empty. Save or export it again.")
    return text


def _not_text(path: Path) -> PmcheckError:
    return PmcheckError(
        f"{path} is not a text file, or is damaged. Save it as CSV, Excel (.xlsx) or Parquet."
    )


def _unmarked_encoding(raw: bytes) -> str:
    """UTF-16 shows in the zero half of each Latin character."""
    start = raw[:400]
    for name, half in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if half.count(0) > 0.6 * len(half) > 0:
            return name
    return "utf-8"


def _decode_western(raw: bytes, path: Path, tried: str, error: UnicodeError, allowed: bool) -> str:
    """Fall back on the Western Windows code page where the bytes look like it, and say so."""
    if tried == "utf-8" and re.search(rb"[\x01-\x08\x0e-\x19]", raw):
        raise _not_text(path) from error
    start = getattr(error, "start", 0)
    line = raw.count(b"\n", 0, start) + 1
    partly_utf8 = not raw.decode(errors="ignore").isascii()
    if not allowed or tried != "utf-8" or partly_utf8 or _NOT_WESTERN.search(raw):
        raise PmcheckError(
            f"{path}, line {line}: the byte 0x{raw[start]:02x} is not valid {tried}, so the file "
            "is in another encoding, mixes two, or is cut off. Save it as UTF-8, or name its code "
            'page, as in encoding="cp1251".'
        ) from error
    text = raw.decode("cp1252")
    word = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(0, start - 30) : start + 30])[0]
    warn(
        f"{path} is not UTF-8, and was read in the Western Windows code page: line {line} has "
        f'{word!r}. If that is right, confirm it with encoding="cp1252"; if not, name another.'
    )
    return text
