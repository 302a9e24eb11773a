"""The spaces of memory that a group of blocks sees."""

from collections.abc import Iterator
from ctypes import c_char

import numpy as np

from .. import driver

# A generic address is an address of the host, or else an offset into one of these windows.
WINDOWS = {"global": 0, "shared": 1 << 60, "local": 2 << 60}
ILLEGAL_ADDRESS, MISALIGNED_ADDRESS = 700, 716
EVERY = slice(None)


class LaneFault(Exception):
    def __init__(self, code: int, lane: int, what: str) -> None:
        super().__init__(what)
        self.code, self.lane = code, int(lane)


class Memory:
    """Shared memory has a row for each block. Local memory, with parameters, has one per lane."""

    def __init__(self, blocks: int, threads: int, sizes: dict[str, int]) -> None:
        self.threads = threads
        self.sizes = sizes
        self.rows = {
            space: np.full((count, -(-sizes[space] // 16) * 16), 0xFF, np.uint8)
            for space, count in [("shared", blocks), ("local", blocks * threads)]
        }
        self._allocations: dict[int, np.ndarray] = {}

    def locate(
        self, space: str | None, addresses: np.ndarray, lanes: np.ndarray, dtype: np.dtype, n: int
    ) -> Iterator[tuple[slice | np.ndarray, np.ndarray, np.ndarray]]:
        """Splits an access to `n` adjacent items per lane by the array that it falls into.

        Each part is given as which of the accesses it holds, the array, and their indices in it.
        """
        size = dtype.itemsize * n
        if (misaligned := addresses & size - 1).any():
            what = f"misaligned: access of {size} bytes"
            raise LaneFault(MISALIGNED_ADDRESS, lanes[misaligned.argmax()], what)
        which = EVERY
        while True:
            array, base, limit, home = self._find(space, int(addresses[0]))
            offsets = addresses - np.uint64(base)
            inside = offsets <= max(limit - size, 0)
            if limit < size or not inside[0]:
                what = (
                    f"out of bounds: access of {size} bytes at {addresses[0]:#x} in {home} memory"
                )
                raise LaneFault(ILLEGAL_ADDRESS, lanes[0], what)
            offsets = offsets.view(np.int64)
            if home != "global":
                offsets += (lanes // self.threads if home == "shared" else lanes) * array.shape[1]
            items = array.reshape(-1)[: array.size - array.size % size].view(dtype)
            if inside.all():
                yield which, items, offsets // dtype.itemsize
                return
            if which is EVERY:
                which = np.arange(len(lanes))
            yield which[inside], items, offsets[inside] // dtype.itemsize
            which, addresses, lanes = which[~inside], addresses[~inside], lanes[~inside]

    def _find(self, space: str | None, address: int) -> tuple[np.ndarray, int, int, str]:
        """The bytes around an address, the address at which they start, their size and space."""
        base = 0
        if space is None:
            space = next((s for s in self.rows if WINDOWS[s] >> 60 == address >> 60), "global")
            base = WINDOWS[space]
        if space != "global":
            return self.rows[space], base, self.sizes[space], space
        span = driver.Span()
        if not driver.library().emu_find_memory(address, span):
            return np.empty(0, np.uint8), 0, 0, space
        if span.start not in self._allocations:
            buffer = (c_char * span.size).from_address(span.start)
            self._allocations[span.start] = np.frombuffer(buffer, np.uint8)
        return self._allocations[span.start], span.start, span.size, space
