"""Tells the driver which memory belongs to the device, and when it is freed.

A storage is announced when its address is first asked for, since no kernel can know of it before.
"""

import ctypes
import weakref
from collections import deque

import torch

from . import driver

_QUARANTINE_BYTES, _QUARANTINE_LENGTH = 64 << 20, 4096


class _Quarantine:
    """Keeps freed memory from being used again soon, so that a stale address is seen to be one."""

    def __init__(self) -> None:
        self.owners: deque[torch.UntypedStorage] = deque()
        self.size = 0

    def add(self, owner: torch.UntypedStorage) -> None:
        self.owners.append(owner)
        self.size += owner.nbytes()
        while self.size > _QUARANTINE_BYTES or len(self.owners) > _QUARANTINE_LENGTH:
            oldest = self.owners.popleft()
            if driver.library().emu_find_memory(oldest.data_ptr(), driver.Span()):
                # Queued work may still use it.
                self.owners.appendleft(oldest)
                break
            self.size -= oldest.nbytes()


_quarantine = _Quarantine()


def streams_of(storage: torch.UntypedStorage) -> set[int]:
    """The streams whose queued work the storage outlives: its own, and any that were recorded."""
    return vars(storage).setdefault("streams", {0})


def announce(storage: torch.UntypedStorage) -> None:
    address, size = storage.data_ptr(), storage.nbytes()
    if hasattr(storage, "free") or not size:
        return
    # The memory passes to another owner, because queued work may need it after the storage is gone.
    owner = torch._C._construct_storage_from_data_pointer(address, storage.device, size)
    storage._swap_data_ptr_(owner)
    driver.library().emu_add_memory(address, size, driver.GLOBAL_SPACE)
    storage.free = weakref.finalize(storage, _free, owner, streams_of(storage))
    storage.free.atexit = False


def make_room(storage: torch.UntypedStorage, size: int) -> None:
    """Moves an announced storage that has to grow, since it can resize only its own memory."""
    if size > storage.nbytes() and hasattr(storage, "free"):
        storage._swap_data_ptr_(storage.clone())
        vars(storage).pop("free")()


def _free(owner: torch.UntypedStorage, streams: set[int]) -> None:
    handles = (ctypes.c_void_p * len(streams))(*streams)
    driver.library().emu_free_memory(owner.data_ptr(), handles, len(streams))
    _quarantine.add(owner)
