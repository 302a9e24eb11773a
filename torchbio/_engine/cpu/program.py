"""Kernel calls in the tables that the driver loop reads, and the running of that loop."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Hashable
from typing import Any

import numpy as np
from torch import Tensor

from ..graph.memory import CurrentRow, Member
from ..llvm.jit import compile_kernel
from .calls import Argument, Call, CpuWorkspace, Table, flatten, key_of
from .handwritten import DRIVER

# ctypes releases the interpreter's lock during a call, so plain threads run side by side.
KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


def as_word(found: Tensor | np.ndarray | int) -> int:
    """An argument as a kernel gets it."""
    if isinstance(found, Tensor):
        return found.data_ptr()
    return int(found.ctypes.data) if isinstance(found, np.ndarray) else found


def _waves(calls: list[Call]) -> list[list[Call]]:
    """Group calls so that threads need to wait for each other only between groups."""
    waves: list[list[Call]] = []
    placed: list[tuple[int, Call, set[Hashable], set[Hashable]]] = []
    for call in calls:
        touched, written = call.touched(), set(map(key_of, call.written()))
        wave = 0
        for other_wave, other, other_touched, other_written in placed:
            if written & other_touched or touched & other_written:
                aligned = call.split is not None and call.split == other.split
                wave = max(wave, other_wave + (not aligned))
        placed.append((wave, call, touched, written))
        if wave == len(waves):
            waves.append([])
        waves[wave].append(call)
    return waves


class Program:
    """Blocks of calls, each with its number of repeats."""

    def __init__(self, blocks: list[tuple[list[Call], int]], workspace: CpuWorkspace) -> None:
        self.workspace = workspace
        self.calls: list[Call] = []
        rows, bounds = [], []
        self.barriers = 0  # In one pass.
        for calls, repeats in blocks:
            if not calls or not repeats:
                continue
            first = len(self.calls)
            for number, wave in enumerate(_waves(calls)):
                self.barriers += repeats
                serial = 0
                for position, call in enumerate(wave):
                    owner = serial if call.split is None else -1
                    serial += call.split is None
                    rows.append((compile_kernel(call.source), 0, owner, number and not position))
                    self.calls.append(call)
            bounds.append((first, len(self.calls), repeats))
        self.table = np.array(rows, np.int64).reshape(-1, 4)
        self.blocks = np.array(bounds, np.int64).reshape(-1, 3)
        self.length = int(self.blocks[:, 2].sum())  # Repeats of blocks in one pass.
        self.progress = np.zeros(4, np.int64)
        tables = (self.table, self.blocks, self.progress, workspace.shared)
        self.header = np.array([t.ctypes.data for t in tables] + [len(bounds), 0, 0], np.int64)
        self.address = self.header.ctypes.data
        self.views = self.progress.data, self.header.data  # These are faster to set.
        self.drive = KERNEL(compile_kernel(DRIVER))
        arguments = list(flatten([a for call in self.calls for a in call.arguments.values()]))
        self.members = {a.key: a for a in arguments if isinstance(a, Member)}
        self.cursors = list({a.cursor: None for a in arguments if isinstance(a, CurrentRow)})
        written = (a for call in self.calls for a in call.written())
        self.written = list({a.key: a for a in written if isinstance(a, Member)}.values())
        self.alive: list[Any] = []
        self.slots: list[tuple[Argument, np.ndarray, int]] = []  # Where each argument was put.

    def bind(self, resolved: dict[Hashable, Any]) -> None:
        """Look every argument up. The caller holds what is found, so that its address stays its own."""
        self.alive, self.slots = [], []
        addresses: dict[Call, int] = {}
        for row, call in zip(self.table, self.calls, strict=True):
            if call not in addresses:
                addresses[call] = self.pack(list(call.arguments.values()), resolved)
            row[1] = addresses[call]

    def pack(self, arguments: list[Argument], resolved: dict[Hashable, Any]) -> int:
        values = []
        for argument in arguments:
            if isinstance(argument, Table):
                values.append(self.pack(argument.entries, resolved))
                continue
            key = key_of(argument)
            if key not in resolved:
                resolved[key] = self.workspace.resolve(argument)
            values.append(as_word(resolved[key]))
        packed = np.array(values, np.int64)
        self.slots += [(a, packed, n) for n, a in enumerate(arguments) if not isinstance(a, Table)]
        self.alive.append(packed)
        return int(packed.ctypes.data)

    def rewind(self, passes: int) -> None:
        self.progress[:] = 0
        self.header[5] = passes if self.length else 0

    def run_once(self) -> None:
        if self.length:
            progress, header = self.views
            progress[0] = progress[1] = progress[2] = 0
            header[5], header[6] = 1, self.length
            self.drive(self.address, 0, 1)

    def advance(self, max_repeats: int, threads: int) -> None:
        """Run at most ``max_repeats`` repeats of blocks.

        The threads live for this call only. So there is no pool for a fork to break, and none that
        competes with torch's.
        """
        self.header[6] = max_repeats
        if threads == 1:
            self.drive(self.address, 0, 1)
            return
        start = threading.Event()
        team: list[threading.Thread] = []
        size = [0]  # Stays 0 if this thread fails before the start, so that the others just end.

        def work(thread: int) -> None:
            start.wait()
            if size[0]:
                self.drive(self.address, thread, size[0])

        try:
            for thread in range(1, threads):
                worker = threading.Thread(target=work, args=(thread,), daemon=True)
                try:
                    worker.start()
                except RuntimeError:  # The system has no more to give.
                    break
                team.append(worker)
            size[0] = len(team) + 1
        finally:
            start.set()
            if size[0]:
                self.drive(self.address, 0, size[0])
        for worker in team:
            worker.join()
