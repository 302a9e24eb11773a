"""A script as one native loop over the modules' own memory."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from typing import Any

import torch

from ..._core import Component, Operation, Sample, Script, declared, wiring
from ..backend import Executable
from ..control import Control, check_finite
from ..graph.memory import Scratch
from ..graph.values import ONE
from ..turns import Turns
from . import handwritten
from .calls import Call, CpuWorkspace
from .following import Follower
from .pacing import Pace, available_threads
from .program import Program
from .watching import FINISHED, HALT

_FIRST_CHECK = 0.2  # Seconds into a run at which its state is first checked, unless it ends before.
_CHECK_PAUSE = 50  # The wait for the next check, in lengths of the last.


class CpuExecutable(Executable):
    """
    Args:
        lower: Gives the calls for some operations.
    """

    def __init__(
        self,
        script: Script,
        components: list[Component],
        lower: Callable[[list[Operation]], list[Call]],
        workspace: CpuWorkspace,
    ) -> None:
        self.components, self.workspace = components, workspace
        blocks = [(block, lower(block.operations)) for block in script.blocks]
        operations = [operation for block in script.blocks for operation in block.operations]
        self.samples = list({o: None for o in operations if isinstance(o, Sample)})
        self.main = Program([(calls, block.repeats) for block, calls in blocks], workspace)
        running = [block.operations for block, calls in blocks if calls and block.repeats]
        self.turns = Turns(running, components)
        # On entry, see whether the weights were written from outside, and redo what depends on them.
        watched = [c for c in components if "_fingerprint" in declared(c).variables]
        watched = [c for c in watched if (id(c), "weight") in self.main.members]
        entry = []
        for projection in watched:
            entry += [
                handwritten.fingerprint(projection),
                *lower([wiring(projection).after_write()]),
            ]
        resuming = list({first: None for call in self.main.calls for first in call.on_entry})
        self.entry = Program([(entry + lower(script.entry) + resuming, 1)], workspace)
        self.resume = Program([(resuming if self.turns else [], 1)], workspace)
        changed = {member.key for member in self.main.written}
        closing = [handwritten.fingerprint(c) for c in watched if (id(c), "weight") in changed]
        self.exit = Program([(closing, 1)], workspace)
        self.failed = Scratch(":failed", "i64", ONE)
        state = [m for m in self.main.written if m.kind[0] == "f" and not m.name.startswith("_")]
        checks = [[m for m in state if m.kind == kind] for kind in ("f32", "f64")]
        self.check = Program(
            [([handwritten.check_finite(c, self.failed) for c in checks if c], 1)], workspace
        )
        self.programs = (self.entry, self.resume, self.main, self.check, self.exit)
        members = {key: m for program in self.programs for key, m in program.members.items()}
        self.places = [(m.home, m.name) for m in members.values()]
        self.changes = [(m.home, m.name) for m in (*self.entry.written, *self.main.written)]
        self.geometries = [declared(component).geometry for component in components]
        self.bound: Any = None
        self.follower: Follower
        self.check_pause = _FIRST_CHECK
        self.pace = Pace(self.main.barriers / max(self.main.length, 1))

    def addresses(self) -> Any:
        pointers = [home[name].data_ptr() for home, name in self.places]
        return pointers, [geometry.batch for geometry in self.geometries], self.workspace.workers

    def bind(self) -> None:
        self.workspace.workers = available_threads()
        found, bound = self.addresses(), self.bound
        if found == bound:
            return
        self.bound = None
        if bound is not None and found[1:] == bound[1:]:
            if self.follower.follow(self.workspace, rewired=bool(self.turns)):
                found = self.addresses()
        else:
            resolved: dict[Hashable, Any] = {}
            with torch.inference_mode(False):
                for program in self.programs:
                    program.bind(resolved)
                self.flag = self.failed.resolve(self.workspace).numpy()
            self.follower, found = Follower(self.programs, resolved), self.addresses()
        self.bound = found

    def launch(self, passes: int, control: Control) -> None:
        main, workspace = self.main, self.workspace
        headers = [(cursor, workspace.header(cursor)) for cursor in main.cursors]
        for cursor, header in headers:
            if cursor.rows is not None:  # Otherwise it is only moved on, and no kernel reads it.
                assert cursor.rows.is_cpu
                first, size, last = cursor.span()
                stride = size * cursor.rows.element_size()
                header[:] = (
                    first + min(cursor.position, last) * stride,
                    stride,
                    cursor.position,
                    last,
                )
        self.make_room()
        self.entry.run_once()
        main.rewind(passes)
        control.done = 0 if main.length else passes
        try:
            self.next_check = time.perf_counter() + max(_FIRST_CHECK, self.check_pause)
            self.checked = True
            self.loop(passes * main.length, control)
            if not self.checked:
                self.look()
        finally:
            for cursor, header in headers:
                cursor.position = int(header[2])
            if self.turns and self.exit.length:
                self.bind()
            self.exit.run_once()
            # Autograd must learn of these writes, or it would use the new values in silence.
            torch.autograd.graph.increment_version([home[name] for home, name in self.changes])

    def loop(self, total: int, control: Control) -> None:
        main, spent, rewired = self.main, 0, False
        while spent < total:
            into_pass = spent % main.length
            if control.should_stop(between_passes=not into_pass):
                return
            left = main.length - into_pass if control.stopping else total - spent
            block = int(main.progress[1])
            if self.turns:
                if self.turns.take(block, "before_step") or rewired:
                    self.bind()
                    self.make_room()
                    self.resume.run_once()
                if len(main.blocks) > 1:
                    left = min(left, int(main.blocks[block, 2] - main.progress[2]))
                left = self.turns.reach(block, left)
            max_repeats, threads = self.pace.choose(left, self.workspace.workers)
            start = time.perf_counter()
            main.advance(max_repeats, threads)
            repeats = int(main.progress[3])
            self.pace.note(repeats, threads, time.perf_counter() - start)
            spent, self.checked = spent + repeats, False
            control.reach(int(main.progress[0]))
            if self.turns or time.perf_counter() >= self.next_check:
                self.look()
            rewired = bool(self.turns) and self.turns.take(block, "after_step")
            if self.workspace.shared[FINISHED]:
                return
            if self.workspace.shared[HALT]:
                self.make_room()

    def look(self) -> None:
        """Raise if the state is no longer finite. Large weights make this dear, and so rarer."""
        start = time.perf_counter()
        self.check.run_once()
        end = time.perf_counter()
        self.check_pause = _CHECK_PAUSE * (end - start)
        self.next_check, self.checked = end + self.check_pause, True
        if self.flag[0]:
            self.flag[0] = 0
            check_finite(self.components)

    def make_room(self) -> None:
        self.workspace.shared[HALT : FINISHED + 1] = 0
        for sample in self.samples:
            sample.prepare(fused=True)
