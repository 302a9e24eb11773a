"""Keeps compiled code on disk. Without a usable folder, it is only compiled again next time."""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

from .._support.files import write_atomically

_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    if chosen := os.environ.get("TORCHBIO_CACHE"):
        return Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchbio"
    except RuntimeError:  # A user with no home.
        return None


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    """The cached code, unless it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_DIGEST_BYTES:]
    return code if stored[:_DIGEST_BYTES] == _digest(path, code) else None


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with write_atomically(path, durable=False) as file:
            file.write(_digest(path, code) + code)


def cached(name: str, make: Callable[[], bytes]) -> bytes:
    """The code that is stored under a name, or else what ``make`` gives, which is then stored."""
    folder = cache_folder()
    code = _read(folder / name) if folder else None
    if code is None:
        code = make()
        if folder:
            _write(folder / name, code)
    return code
