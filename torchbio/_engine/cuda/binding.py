"""Lays a plan out as a table on the device, with the addresses of the tensors that it works on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..graph.memory import Inbox, Member, Scratch, Workspace
from ..graph.values import Buffer, Memory, Size, measure
from .plan import ROW_WARPS, WAVE_WARPS, Part, Placed, Plan, Wave
from .printing import Flag
from .progress import Coefficient, Late

_LOCAL_ELEMENTS = 1 << 24  # Fewer teams run a stage whose local arrays would take more than this.


def upload(words: list[int], device: torch.device) -> Tensor:
    """From pinned memory, so that the host need not wait for the work that is queued."""
    return torch.tensor(words, device="cpu").pin_memory().to(device, non_blocking=True)


class CudaWorkspace(Workspace):
    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.copies = WeakIdKeyDictionary()

    @property
    def flags(self) -> Tensor:
        """Whether the state has failed to stay finite, and after how many passes a run has halted."""
        return self.array(":flags", 2, "i64")

    def resolve(self, memory: Memory, sizes: Mapping[str, Any], workers: int = 1) -> Tensor:
        if isinstance(memory, Flag):
            return self.flags[memory.place :]
        if isinstance(memory, Inbox):  # Each element is an `ExactSum`.
            return self.array(memory.key, 4 * measure(memory.count, sizes), "i64")
        if isinstance(memory, Scratch):
            count = max(measure(memory.count, sizes), 1) * (workers if memory.local else 1)
            return self.array(memory.key, count, memory.kind)
        tensor = memory.resolve(self)
        if tensor.device != self.device and tensor not in self.copies:
            # An index, kept on the host.
            self.copies[tensor] = tensor.to(self.device)
        return self.copies.get(tensor, tensor)


class Table:
    """The words that ``run_rows`` and ``run_wave`` of ``teams.cuh`` read.

    Args:
        parts: The blocks of the script, in order.
        others: Blocks that are run by themselves.
        per_pass: How far each counter moves in one pass over the script.
        most_warps: More than these would not make a task faster.

    Attributes:
        grids: For each wave and part that is a launch: its blocks, its threads, and its place here.
        late: The numbers that must be uploaded for each stretch of a run, in order from place 1.
        members: The modules' tensors that it points to.
    """

    def __init__(
        self,
        plan: Plan,
        parts: list[Part],
        others: list[Part],
        per_pass: Mapping[Hashable, int],
        workspace: CudaWorkspace,
        most_warps: int,
    ) -> None:
        self.plan, self.per_pass, self.workspace = plan, per_pass, workspace
        self.words: list[int] = []
        self.found: dict[Hashable, Tensor] = {}  # Held, so that their addresses stay their own.
        self.members: dict[Hashable, Member] = {}
        self.places: dict[Hashable, list[int]] = {}  # Where each member's address stands.
        self.late: dict[Hashable, tuple[int, Late]] = {}
        self.grids: dict[Wave | Part, tuple[int, int, int]] = {}
        in_rows = [part for part in (*parts, *others) if part.in_rows]
        warps = min(max((w.warps for part in in_rows for w in part.waves), default=1), ROW_WARPS)
        places = {part: self.add([0] * 5) for part in in_rows}
        for part, following in (
            *zip(parts, parts[1:] + parts[:1], strict=True),
            *((p, p) for p in others),
        ):
            if part.in_rows:
                waves = [word for wave in part.waves for word in self.in_rows(wave, warps)]
                record = [self.add(waves), len(part.waves), part.repeats, places.get(following, 0)]
                self.words[places[part] : places[part] + 5] = [
                    *record,
                    int([following] == parts[:1]),
                ]
                self.grids[part] = (plan.rows, 32 * warps, places[part])
                continue
            for wave in (*part.waves, *filter(None, [part.joined])):
                for memory in (memory for work in wave.by_torch for memory in work.arrays):
                    self.tensor_of(memory)
                if wave.placed:
                    self.grids[wave] = self.in_grid(wave, most_warps)
        self.tensor = upload(self.words or [0], workspace.device)
        self.late_tensor = torch.zeros(
            1 + len(self.late), dtype=torch.int64, device=workspace.device
        )

    def add(self, words: list[int]) -> int:
        self.words += words
        return len(self.words) - len(words)

    def in_rows(self, wave: Wave, warps: int) -> tuple[int, int]:
        """Give each task warps in proportion to what it can use."""
        words: list[int] = []
        start, wanted = 0, sum(each.teams for each in wave.placed if not each.whole_block)
        for each in wave.placed:
            teams = 1 if each.whole_block else max(each.teams * min(warps, wanted) // wanted, 1)
            words += self.task(each, start, teams, teams * self.plan.rows)
            start = (start + teams) % warps
        return self.add(words), len(wave.placed)

    def in_grid(self, wave: Wave, most_warps: int) -> tuple[int, int, int]:
        """Give each task blocks of its own."""
        widest = max(WAVE_WARPS if each.whole_block else each.teams for each in wave.placed)
        blocks, warps, words = 0, min(widest, WAVE_WARPS), []
        for each in wave.placed:
            most = most_warps // warps if each.whole_block else most_warps
            teams = max(min(each.teams, most, _LOCAL_ELEMENTS // self.local_elements(each)), 1)
            words += self.task(each, blocks, teams, teams)
            blocks += teams if each.whole_block else -(-teams // warps)
        return blocks, 32 * warps, self.add(words)

    def local_elements(self, placed: Placed) -> int:
        local = (m for m in placed.task.work.stored if isinstance(m, Scratch) and m.local)
        return max(sum(measure(memory.count, self.plan.sizes) for memory in local), 1)

    def task(self, placed: Placed, start: int, teams: int, workers: int) -> list[int]:
        task, arguments = placed.task, []
        for thing in task.work.function(placed.whole_block)[1]:
            if isinstance(thing, Buffer):
                arguments.append(self.tensor_of(thing.memory, workers).data_ptr())
            elif isinstance(thing, Coefficient):
                moves = (task.before, self.per_pass, task.per_repeat)[thing.which]
                arguments.append(moves.get(thing.counter, 0))
            elif isinstance(thing, Late):
                arguments.append(self.late.setdefault(thing.key, (len(self.late) + 1, thing))[0])
            else:
                assert isinstance(thing, Size)
                arguments.append(measure(thing, self.plan.sizes))
        first = self.add(arguments)
        for place, thing in enumerate(task.work.function(placed.whole_block)[1], first):
            if isinstance(thing, Buffer) and isinstance(thing.memory, Member):
                self.places.setdefault(thing.memory.key, []).append(place)
        return [placed.function, int(placed.whole_block), start, teams, first]

    def follow(self) -> bool:
        """Take in new addresses, if nothing else has changed, and tell whether the table is right now.

        The table itself stays where it is, so the graphs that point to it stay valid.
        """
        moved = {
            key: member
            for key, member in self.members.items()
            if member.tensor().data_ptr() != self.found[key, 1].data_ptr()
        }
        if not all(member.can_replace(self.found[key, 1]) for key, member in moved.items()):
            return False
        for key, member in moved.items():
            tensor = self.found[key, 1] = member.tensor().detach()
            for place in self.places.get(key, ()):
                self.words[place] = tensor.data_ptr()
        if moved:
            self.tensor.copy_(upload(self.words, self.workspace.device))
        return True

    def tensor_of(self, memory: Memory, workers: int = 1) -> Tensor:
        key = (memory.key or id(memory), workers if memory.local else 1)
        if key not in self.found:
            self.found[key] = self.workspace.resolve(memory, self.plan.sizes, workers)
            if isinstance(memory, Member):
                self.members[memory.key] = memory
        return self.found[key]
