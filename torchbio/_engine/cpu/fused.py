"""The fused engine: a script as one native loop over the modules' own memory."""

from __future__ import annotations

import time
from collections.abc import Hashable
from typing import Any

import torch

from ..._core import Component, Restructure, Sample, Script
from ..control import Control, check_finite
from ..graph.arguments import Scratch, Workspace
from ..kernels.lowering import Lowering
from . import handwritten
from .pacing import Pace, available_threads
from .pauses import Pauses
from .program import Program
from .watching import FINISHED, HALT

_FIRST_CHECK = 0.2  # Seconds into a run at which its state is first checked, unless it ends before.
_CHECK_PAUSE = 50  # The wait for the next check, in lengths of the last.


class FusedScript:
    def __init__(
        self, script: Script, components: list[Component], lowering: Lowering, workspace: Workspace
    ) -> None:
        self.components, self.workspace = components, workspace
        blocks = [(lowering.block(block.operations), block.repeats) for block in script.blocks]
        operations = [operation for block in script.blocks for operation in block.operations]
        self.samples = list({o: None for o in operations if isinstance(o, Sample)})
        self.main = Program(blocks, workspace)
        turns = [
            [operation for operation in block.operations if isinstance(operation, Restructure)]
            for block, (calls, repeats) in zip(script.blocks, blocks, strict=True)
            if calls and repeats
        ]
        self.pauses = Pauses(turns, components) if any(turns) else None
        watched = [h for h in components if "_fingerprint" in h._variables]
        watched = [h for h in watched if (id(h), "weight") in self.main.members]
        entry = [call for component in watched for call in lowering.on_entry(component)]
        entry += [call for operation in script.entry for call in lowering.lower(operation)]
        resuming = list({first: None for call in self.main.calls for first in call.on_entry})
        self.entry = Program([(entry + resuming, 1)], workspace)
        self.resume = Program([(resuming if self.pauses else [], 1)], workspace)
        changed = {member.key for member in self.main.written}
        closing = [handwritten.fingerprint(h) for h in watched if (id(h), "weight") in changed]
        self.exit = Program([(closing, 1)], workspace)
        self.failed = Scratch(":failed", "i64", lambda: 1)
        state = [m for m in self.main.written if m.kind[0] == "f" and not m.name.startswith("_")]
        checks = [[m for m in state if m.kind == kind] for kind in ("f32", "f64")]
        self.check = Program(
            [([handwritten.check_finite(c, self.failed) for c in checks if c], 1)], workspace
        )
        self.programs = (self.entry, self.resume, self.main, self.check, self.exit)
        members = {key: m for program in self.programs for key, m in program.members.items()}
        self.places = [(m.home, m.name) for m in members.values()]
        self.changes = [(m.home, m.name) for m in (*self.entry.written, *self.main.written)]
        self.geometries = [component._geometry for component in components]
        self.bound: Any = None
        self.check_pause = _FIRST_CHECK
        self.pace = Pace(self.main.barriers / max(self.main.length, 1))

    def source(self) -> str:
        return "\n\n".join(dict.fromkeys(call.source for call in self.main.calls))

    def addresses(self) -> Any:
        pointers = [home[name].data_ptr() for home, name in self.places]
        return pointers, [geometry.batch for geometry in self.geometries], self.workspace.threads

    def bind(self) -> None:
        """Follow tensors that were replaced since the last run."""
        self.workspace.threads = available_threads()
        found, bound = self.addresses(), self.bound
        if found != bound and bound is not None and self.pauses and found[1:] == bound[1:]:
            self.bound = None
            self.pauses.follow(self.workspace)
            self.bound = self.addresses()
        elif found != bound:
            self.bound = None
            resolved: dict[Hashable, Any] = {}
            with torch.inference_mode(False):
                for program in self.programs:
                    program.bind(resolved)
                self.flag = self.failed.resolve(self.workspace).numpy()
                if self.pauses is not None:
                    self.pauses.watch(self.programs, resolved)
            self.bound = self.addresses()

    def run(self, passes: int, control: Control) -> None:
        main, workspace = self.main, self.workspace
        headers = [(cursor, workspace.header(cursor)) for cursor in main.cursors]
        for cursor, header in headers:
            rows = cursor.rows
            assert rows.is_contiguous() and rows.device.type == "cpu"
            stride, last = rows.nbytes // len(rows), len(rows) - 1
            header[:] = (
                rows.data_ptr() + min(cursor.position, last) * stride,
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
            if self.pauses is not None and self.exit.length:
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
            if self.pauses is not None:
                if self.pauses.take_turns(block, "before_step") or rewired:
                    self.bind()
                    self.make_room()
                    self.resume.run_once()
                left = min(left, self.pauses.reach(main))
            max_repeats, threads = self.pace.choose(left, self.workspace.threads)
            start = time.perf_counter()
            main.advance(max_repeats, threads)
            repeats = int(main.progress[3])
            self.pace.note(repeats, threads, time.perf_counter() - start)
            spent, self.checked = spent + repeats, False
            control.reach(int(main.progress[0]))
            if self.pauses is not None or time.perf_counter() >= self.next_check:
                self.look()
            rewired = self.pauses is not None and self.pauses.take_turns(block, "after_step")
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
