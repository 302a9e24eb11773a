"""The one place where files are unpacked and decoded, and where text is packed and saved."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from .._support.files import FilePath, write_atomically
from ._errors import FileFormatError, fault

MAX_BYTES = 1 << 28
LINE_END = re.compile(r"\r\r\n|\r\n|\r|\n")
_CHUNK = 1 << 22
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ZEROS = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
_OTHER_KINDS = {
    b"PK\x03\x04": "a zip archive (a spreadsheet's own format, or a torch file)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "gzipped twice",
    b"\xfd7zXZ": "packed with xz",
    b"\x93NUMPY": "a NumPy array",
    b"\x89PNG": "a picture",
    b"{\\rtf": "rich text",
    b"version https://git-lfs": "a Git LFS pointer to a file that was not downloaded",
}


def too_large(path: FilePath, line: int | None, what: str, max_bytes: int) -> FileFormatError:
    return fault(
        path,
        line,
        f"{what} more than the limit of {max_bytes:,} bytes. If the file is sound, pass a "
        "larger max_bytes.",
    )


@contextmanager
def opened(path: FilePath, max_bytes: int) -> Iterator[io.BufferedIOBase]:
    """The file's content. A gzip is known by its first bytes, since browsers unpack but do not rename."""
    if isinstance(max_bytes, bool) or not isinstance(max_bytes, int | float) or not max_bytes > 0:
        raise ValueError(f"max_bytes must be a positive number, not {max_bytes!r}.")
    with open(os.fspath(path), "rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            with gzip.GzipFile(fileobj=file) as unpacked:
                yield unpacked
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise fault(path, None, f"the gzip is damaged or cut short ({error}).") from None


def take(stream: io.BufferedIOBase, most: int) -> bytearray:
    """Up to so many bytes, with memory taken only for those that are really there."""
    data = bytearray()
    while len(data) < most and (chunk := stream.read(int(min(_CHUNK, most - len(data))) or 1)):
        data += chunk
    return data


def read_text(path: FilePath, encoding: str | None, max_bytes: int) -> str:
    with opened(path, max_bytes) as stream:
        packed = isinstance(stream, gzip.GzipFile)
        data = take(stream, max_bytes + 1) if packed else stream.read()
    if packed and len(data) > max_bytes:
        raise too_large(path, None, "the gzip unpacks to", max_bytes)
    for start, kind in _OTHER_KINDS.items():
        if data.startswith(start):
            raise fault(path, None, f"this is {kind}. Save or unpack it as plain text.")
    if re.match(rb"\s*<Fmt\s+BINARY", data, re.IGNORECASE):
        raise fault(
            path, 1, "these are C++ emergent weights in <Fmt BINARY>. Save them there as TEXT."
        )
    # DOS ends a file with Ctrl-Z.
    text = _decode(path, data, encoding).lstrip("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        line = line_at(text, text.index("\0"))
        raise fault(path, line, "there is a zero byte: the file is damaged, or is not text.")
    fenced = re.fullmatch(r"\s*```\w*(\s.*[\r\n])```\s*", text, re.DOTALL)
    text = fenced[1] if fenced else text  # As copied from a README.
    if not text or text.isspace():
        raise fault(path, None, "the file is empty.")
    return text


def line_at(text: str, position: int) -> int:
    return sum(1 for _ in LINE_END.finditer(text, 0, position)) + 1


def _decode(path: FilePath, data: bytes | bytearray, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _ZEROS.get("".join("x" if byte else "0" for byte in data[:4]))
    try:
        return data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(known or "utf-8", "replace")
        line, byte = line_at(before, len(before)), data[error.start]
    if known is None and _looks_western(data):
        warnings.warn(
            f"{path}, line {line}: the text is not UTF-8, and is read as Windows-1252. If names "
            "look wrong, pass encoding=.",
            stacklevel=4,
        )
        return data.decode("cp1252")
    raise fault(
        path,
        line,
        f"the byte {byte:#04x} is not valid {known or 'UTF-8'}. If the file is text in a legacy "
        "code page, name it, as in encoding='cp1251'.",
    )


def _looks_western(data: bytes | bytearray) -> bool:
    """Accents come singly in Latin words. Other scripts, and damage, make runs of high bytes."""
    foreign = rb"[\0\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\x80-\xbf]{2}"
    return not re.search(foreign, data)


def write_text(path: FilePath, pieces: Iterable[str]) -> None:
    """Save UTF-8 atomically, gzipped if the name ends in ``.gz``."""
    encoded = (piece.encode() for piece in pieces)
    with write_atomically(path) as file:
        if os.fspath(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                packed.writelines(encoded)
        else:
            file.writelines(encoded)
