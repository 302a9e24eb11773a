"""A planned script, and the launches that take it from one place to another.

A place in a run is counted in repeats of blocks from its start.
"""

from __future__ import annotations

import bisect
import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

from .binding import CudaWorkspace, Table
from .device import Gpu, Graph, Launch, TorchCuda
from .plan import Part, Plan, Wave
from .stages import Task, TorchWork, Work

# A graph holds whole passes, with about the first number of launches. It does not pay for fewer
# than the second, and one of more than the third would take long to build.
_GRAPH_USUAL, _GRAPH_LEAST, _GRAPH_MOST = 256, 8, 4096
_WARPS_PER_MULTIPROCESSOR = 64

Step = tuple[list[Work], list[Hashable]]  # An operation's work, and the counters that it moves.


class Program:
    """
    Args:
        blocks: The steps of each block, and its repeats.
        others: Work that is run by itself, by name.
        halts: A stage may end the run.

    Attributes:
        length: The repeats in one pass.
        seconds: An estimate for one repeat.
    """

    def __init__(
        self,
        plan: Plan,
        blocks: list[tuple[list[Step], int]],
        others: Mapping[str, list[Work]],
        *,
        halts: bool = False,
    ) -> None:
        self.plan, self.halts = plan, halts
        self.parts: list[Part] = []
        self.per_pass: Counter[Hashable] = Counter()
        for steps, repeats in blocks:
            moves, before = Counter(key for _, keys in steps for key in keys), self.per_pass.copy()
            tasks = []
            for works, keys in steps:
                tasks += [Task(work, before, moves) for work in works]
                before = before + Counter(keys) if keys else before
            # A halt must not leave the last wave of a step undone.
            part = plan.part(tasks, repeats, joins=not halts and (repeats > 1 or len(blocks) == 1))
            part.moves = moves
            self.parts.append(part)
            self.per_pass.update({key: count * repeats for key, count in moves.items()})
        self.others = {
            name: plan.part(list(map(Task, works))) for name, works in others.items() if works
        }
        self.starts = [0, *itertools.accumulate(part.repeats for part in self.parts)]
        self.length = self.starts[-1]
        self.seconds = sum(part.seconds * part.repeats for part in self.parts) / max(self.length, 1)
        self.kernels: dict[str, Any] = {}

    def load(self, gpu: Gpu) -> None:
        self.gpu, self.kernels = gpu, gpu.load(self.plan.source(), self.plan.kernel_names())

    def bind(self, workspace: CudaWorkspace) -> None:
        warps = _WARPS_PER_MULTIPROCESSOR * self.gpu.attribute("MULTIPROCESSOR_COUNT")
        others = list(self.others.values())
        self.table = Table(self.plan, self.parts, others, self.per_pass, workspace, warps)
        self.device, self.halted = workspace.device, workspace.flags[1:].data_ptr()
        self.addresses = [self.table.tensor.data_ptr(), self.table.late_tensor.data_ptr()]
        self.uploaded = [0] * len(self.table.late)
        self.graphs: dict[int, Graph] = {}
        self.passes_asked, self.streams = 0, {TorchCuda.stream(self.device)}

    def locate(self, place: int) -> tuple[int, int, int]:
        """The pass, block and repeat of a place."""
        passes, within = divmod(place, self.length)
        block = bisect.bisect_right(self.starts, within) - 1
        return passes, block, within - self.starts[block]

    def counted(self, key: Hashable, place: int) -> int:
        """How far a counter has moved by a place."""
        passes, block, repeat = self.locate(place)
        earlier = sum(part.moves[key] * part.repeats for part in self.parts[:block])
        return passes * self.per_pass[key] + earlier + repeat * self.parts[block].moves[key]

    def set_words(self, address: int, words: list[int]) -> None:
        for first in range(0, len(words), 32):
            some = words[first : first + 32]
            launch = Launch(
                self.kernels["set_words"], 1, 32, [address + 8 * first, len(some), *some]
            )
            self.gpu.launch(launch, TorchCuda.stream(self.device))

    def begin(self, place: int) -> None:
        """Tell the device what it cannot know from the table, for a stretch that starts at a place."""
        if (stream := TorchCuda.stream(self.device)) not in self.streams:
            self.streams.add(stream)
            for tensor in (self.table.tensor, self.table.late_tensor, *self.table.found.values()):
                TorchCuda.lend(tensor)
        words = [
            late.get() - (0 if late.counter is None else self.counted(late.counter, place))
            for _, late in self.table.late.values()
        ]
        if words != self.uploaded:
            self.set_words(self.addresses[1] + 8, words)
            self.uploaded = words

    def run_other(self, name: str, number: int = 0) -> None:
        """Run work outside the script. Its stages get the number in place of a repeat."""
        if part := self.others.get(name):
            units: list[Any] = [part] if part.in_rows else part.waves
            self.issue([self.launch_of(unit, 1, 0, number, halts=False) for unit in units])

    def advance(self, place: int, count: int) -> None:
        """Queue so many repeats. Whole passes go as graphs, from the second time that one is asked for."""
        end, self.passes_asked = place + count, self.passes_asked + count // self.length
        for passes in (
            self.graph_passes if self.passes_asked > 1 and not place % self.length else ()
        ):
            while end - place >= passes * self.length:
                if passes not in self.graphs:
                    launches: Any = self.launches(0, passes * self.length, in_graph=True)
                    self.graphs[passes] = Graph(self.gpu, list(launches))
                self.set_words(self.addresses[1], [place // self.length])
                self.graphs[passes].launch(TorchCuda.stream(self.device))
                self.gpu.work_launched += 1
                place += passes * self.length
        self.issue(self.launches(place, end))

    @cached_property
    def graph_passes(self) -> list[int]:
        """The numbers of passes that a graph may hold, from the largest."""
        launches = list(itertools.islice(self.launches(0, self.length), _GRAPH_MOST + 1))
        by_torch = any(isinstance(launch, TorchWork) for launch in launches)
        if by_torch or len(launches) > _GRAPH_MOST or all(part.in_rows for part in self.parts):
            return []
        most = max(_GRAPH_USUAL // max(len(launches), 1), 1)
        return [
            n
            for n in sorted({most, most // 8, 1}, reverse=True)
            if n * len(launches) >= _GRAPH_LEAST
        ]

    def issue(self, launches: Iterator[Launch | TorchWork] | list[Launch]) -> None:
        stream = TorchCuda.stream(self.device)
        for launch in launches:
            if isinstance(launch, Launch):
                self.gpu.launch(launch, stream)
                self.gpu.work_launched += 1
            else:
                launch.function(*map(self.table.tensor_of, launch.arrays))

    def launch_of(
        self,
        unit: Wave | Part,
        count: int,
        passes: int,
        repeat: int,
        *,
        halts: bool,
        in_graph: bool = False,
    ) -> Launch:
        """The words are those of ``Launch`` in ``teams.cuh``."""
        blocks, threads, first = self.table.grids[unit]
        name, count = (unit.kernel, len(unit.placed)) if isinstance(unit, Wave) else ("rows", count)
        words = [*self.addresses, self.halted * halts, first, count, passes, repeat, int(in_graph)]
        return Launch(self.kernels[name], blocks, threads, words)

    def launches(
        self, place: int, end: int, *, in_graph: bool = False
    ) -> Iterator[Launch | TorchWork]:
        overlapped = False  # The last wave of the repeat before is still to be run.
        while place < end:
            passes, block, repeat = self.locate(place)
            part, options = self.parts[block], {"halts": self.halts, "in_graph": in_graph}
            if part.in_rows:
                count = (
                    min(self.reach_in_rows(block) or end - place + repeat, end - place + repeat)
                    - repeat
                )
                yield self.launch_of(part, count, passes, repeat, **options)
                place += count
                continue
            waves, place = list(part.waves), place + 1
            if overlapped and part.joined:
                waves[0] = part.joined
            overlapped = bool(part.joined) and place < end and self.locate(place)[1] == block
            for wave in waves[: len(waves) - overlapped]:
                yield from wave.by_torch
                if wave.placed:
                    yield self.launch_of(wave, 1, passes, repeat, **options)

    def reach_in_rows(self, block: int) -> int | None:
        """The repeats from the start of a block to the next block that is not run in rows, if any."""
        following = self.parts[block:] + self.parts[:block]
        if all(part.in_rows for part in following):
            return None
        return sum(p.repeats for p in itertools.takewhile(lambda part: part.in_rows, following))
