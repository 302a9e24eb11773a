"""Runs the threads of some blocks side by side. Those at the lowest instruction go first."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..driver import LAUNCH_FAILED
from .memory import EVERY, LaneFault, Memory
from .syntax import TYPES

Reader = Callable[["Machine"], np.ndarray]


@dataclass(slots=True)
class Instruction:
    """An instruction that is ready to run.

    Attributes:
        execute: Acts on the machine's active lanes.
        guard: Says which lanes take part.
        jumps: Whether `execute` sends the lanes elsewhere.
        meets: "warp" or "block", if all threads of one have to arrive before any goes on.
    """

    execute: Callable[["Machine"], None]
    guard: Reader | None = None
    jumps: bool = False
    meets: str | None = None
    text: str = ""


class Machine:
    """The registers and places of the threads.

    Attributes:
        registers: For each type, a view of the low bytes of all registers, as [register, lane].
        lanes: The active lanes, in order.
        active: An index that selects them, which is a slice if they are adjacent.
    """

    def __init__(self, blocks: range, grid: int, threads: int, registers: int, memory: Memory):
        self.blocks, self.grid, self.threads, self.memory = blocks, grid, threads, memory
        self.lanes = np.arange(len(blocks) * threads)
        self.active: slice | np.ndarray = EVERY
        words = np.zeros((registers, len(self.lanes)), np.uint64)
        self.registers = {t: words.view(t)[:, :: 8 // t.itemsize] for t in set(TYPES.values())}
        self.position = 0
        self._ready = {0: self.lanes}
        self._waiting: dict[int, np.ndarray] = {}

    def send(self, lanes: np.ndarray, position: int) -> None:
        if len(lanes):
            self._ready[position] = _merge(self._ready.get(position), lanes)

    def scatter(self, positions: np.ndarray) -> None:
        """Sends each active lane to a position of its own."""
        for position in np.unique(positions).tolist():
            self.send(self.lanes[positions == position], position)

    def run(self, code: list[Instruction]) -> None:
        while self._ready:
            self.position = min(self._ready)
            self._activate(self._ready.pop(self.position))
            while self._step(code[self.position]):
                self.position += 1
                if self.position in self._ready:
                    self._activate(_merge(self._ready.pop(self.position), self.lanes))
        for position, lanes in self._waiting.items():
            self.position = position
            what = "divergent barrier or shuffle: it waits for threads that never come"
            raise LaneFault(LAUNCH_FAILED, lanes[0], what)

    def _activate(self, lanes: np.ndarray) -> None:
        first, last = int(lanes[0]), int(lanes[-1])
        self.lanes = lanes
        self.active = slice(first, last + 1) if last - first + 1 == len(lanes) else lanes

    def _step(self, instruction: Instruction) -> bool:
        """Executes an instruction, and tells whether the active lanes go on to the next."""
        if instruction.guard:
            passes = instruction.guard(self)
            count = np.count_nonzero(passes)
            if count == 0:
                return True
            if count < len(passes):
                self.send(self.lanes[~passes], self.position + 1)
                self._activate(self.lanes[passes])
        if instruction.meets and not self._gather(instruction.meets):
            return False
        instruction.execute(self)
        return not instruction.jumps

    def _gather(self, group: str) -> bool:
        """Leaves only whole warps or blocks active. The other lanes wait for their fellows."""
        size = self.threads if group == "block" else 32
        if self.threads % size:
            what = "partial warp: only full masks in full warps are emulated"
            raise LaneFault(LAUNCH_FAILED, self.lanes[0], what)
        lanes = _merge(self._waiting.pop(self.position, None), self.lanes)
        groups = lanes // size
        complete = np.bincount(groups)[groups] == size
        if not complete.all():
            self._waiting[self.position], lanes = lanes[~complete], lanes[complete]
        if len(lanes):
            self._activate(lanes)
        return len(lanes) > 0


def _merge(some: np.ndarray | None, others: np.ndarray) -> np.ndarray:
    return others if some is None else np.sort(np.concatenate([some, others]), kind="stable")
