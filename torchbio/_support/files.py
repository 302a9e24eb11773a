"""Writing a file so that it is either whole or as it was."""

from __future__ import annotations

import contextlib
import io
import os
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

try:
    import fcntl
except ImportError:  # On Windows, a file that is open cannot be removed, so no lock is needed.
    fcntl = None  # type: ignore[assignment]

FilePath = str | os.PathLike[str]

_TEMPORARY = re.compile(r"\.(.+)\.[0-9a-f]{12}(\.torchbio)?\.tmp")
_ABANDONED = 3600.0  # The seconds after which no write to another name can still be going on.


class _File(io.FileIO):
    """Remembers why a write failed, because ``torch.save`` reports something else."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise


def _lock(descriptor: int) -> None:
    """Mark a file as in use until it is closed or its process dies. Raise if it is in use already."""
    try:
        if fcntl is not None:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # Some network file systems have no locks.
        pass


def _clear_litter(target: Path) -> None:
    """Remove the temporary files that killed processes have left beside a file."""
    for path in target.parent.glob(".*.tmp"):
        with contextlib.suppress(OSError):
            if match := _TEMPORARY.fullmatch(path.name):
                status, same = path.stat(), match[1] == target.name[:100]
                old = time.time() - status.st_mtime > _ABANDONED
                # An empty one may be so new that its writer has not locked it yet.
                if (same and status.st_size) or (old and (same or match[2])):
                    with open(path, "r+b") as file:
                        _lock(file.fileno())
                    path.unlink()


@contextlib.contextmanager
def write_atomically(path: FilePath, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Open a temporary file that takes the place of ``path`` once it is complete."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if durable:  # The other writes are many and small, and listing their folder would slow them.
        _clear_litter(target)
    temporary = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:12]}.torchbio.tmp")
    raw = None
    try:
        with contextlib.ExitStack() as stack:
            with io.BufferedWriter(raw := _File(temporary, "xb")) as file:
                if fcntl is not None:  # The lock must last until the file has its name.
                    stack.callback(os.close, held := os.dup(raw.fileno()))
                    _lock(held)
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            os.replace(temporary, target)
    except Exception as error:
        cause = (raw and raw.failure) or error
        if isinstance(cause, OSError) and cause.errno:
            raise OSError(cause.errno, f"cannot write {path}: {cause.strerror}") from error
        raise
    finally:
        temporary.unlink(missing_ok=True)
