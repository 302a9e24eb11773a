"""A script as one native loop over the modules' own memory."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from operator import attrgetter
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from ..._core import (
    Component,
    Operation,
    Rederive,
    RowCursor,
    Sample,
    Script,
    Transmit,
    declared,
    wiring,
)
from ..backend import Executable
from ..control import Control
from ..turns import Turns
from . import fingerprints
from .calls import Call, CpuWorkspace
from .finite import FiniteCheck
from .following import Follower
from .pacing import Pace, available_threads
from .program import Program
from .watching import FINISHED, HALT

_CHECK_EVERY = 0.2  # Seconds of a long run between two looks at whether its state is finite.
_BRIEF = 0.002  # One pass that takes less than so many seconds runs without a break, on one thread.
_BATCH = attrgetter("batch")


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
        self.workspace = workspace
        blocks = [(block, lower(block.operations)) for block in script.blocks]
        operations = [operation for block in script.blocks for operation in block.operations]
        self.samples = list({o: None for o in operations if isinstance(o, Sample)})
        self.main = Program([(calls, block.repeats) for block, calls in blocks], workspace)
        running = [block.operations for block, calls in blocks if calls and block.repeats]
        self.turns = Turns(running, components)
        # On entry, see whether the weights were written from outside, and redo what depends on them.
        sending = {o.projection: None for o in operations if isinstance(o, Transmit)}
        summing = [projection for projection in sending if wiring(projection).keeps_sums()]
        deriving = list({o.component: None for o in operations if isinstance(o, Rederive)})
        entry = [fingerprints.of_kept_sums(projection, entering=True) for projection in summing]
        for projection in deriving:
            entry += [
                fingerprints.of_all_weights(projection),
                *lower([wiring(projection).after_write()]),
            ]
        closing = [fingerprints.of_kept_sums(projection, entering=False) for projection in summing]
        closing += map(fingerprints.of_all_weights, deriving)
        resuming = list({first: None for call in self.main.calls for first in call.on_entry})
        self.entry = Program([(entry + lower(script.entry) + resuming, 1)], workspace)
        self.resume = Program([(resuming if self.turns else [], 1)], workspace)
        self.exit = Program([(closing, 1)], workspace)
        self.finite = FiniteCheck(self.main.written, components, workspace)
        self.programs = (self.entry, self.resume, self.main, *self.finite.programs, self.exit)
        members = {
            key: m for program in self.programs for key, m in program.members.items()
        }.values()
        self.homes, self.names = [m.home for m in members], [m.name for m in members]
        self.matrices = [m for m in members if m.variable and m.variable.per == "synapse"]
        changed = {m.key: m for m in (*self.entry.written, *self.main.written)}.values()
        self.changes = [m.home for m in changed], [m.name for m in changed]
        self.geometries = [declared(component).geometry for component in components]
        self.headers = [(cursor, workspace.header(cursor).data) for cursor in self.main.cursors]
        self.bound: Any = None
        self.follower: Follower
        self.pace = Pace(self.main.barriers / max(self.main.length, 1))
        # A recorder that is full halts the run, which matters only before its last step.
        self.may_be_brief = not self.turns and (not self.samples or self.main.length == 1)
        self.is_brief = False

    def addresses(self) -> Any:
        pointers = list(map(Tensor.data_ptr, map(dict.__getitem__, self.homes, self.names)))
        strides = [member.tensor().stride() for member in self.matrices]
        return pointers, strides, list(map(_BATCH, self.geometries)), self.workspace.workers

    def bind(self) -> None:
        self.workspace.workers = available_threads()
        found, bound = self.addresses(), self.bound
        if found == bound:
            return
        self.bound = None
        if bound is not None and found[2:] == bound[2:]:
            if self.follower.follow(self.workspace, rewired=bool(self.turns)):
                found = self.addresses()
        else:
            resolved: dict[Hashable, Any] = {}
            with torch.inference_mode(False):
                for program in self.programs:
                    program.bind(resolved)
            self.follower, found = Follower(self.programs, resolved), self.addresses()
            self.is_brief = False
        self.bound = found

    def unbind(self) -> None:
        self.bound = None

    def launch(self, passes: int, control: Control) -> None:
        self.place_cursors()
        self.make_room()
        self.entry.run_once()
        control.done = 0 if self.main.length else passes
        try:
            if passes == 1 and self.is_brief and not control.stopping:
                self.briefly()
                control.reach(1)
            else:
                self.loop(passes, control)
        finally:
            for cursor, header in self.headers:
                cursor.position = header[2]
            if self.turns and self.exit.length:
                self.bind()
            self.exit.run_once()
            # Autograd must learn of these writes, or it would use the new values in silence.
            increment_version(list(map(dict.__getitem__, *self.changes)))

    def repeater(self, rows: Mapping[RowCursor, Tensor]) -> Callable[[], None]:
        usual = super().repeater(rows)
        with RowCursor.mounting(rows):
            self.place_cursors()
        starts = [(header, np.array(header).data) for _, header in self.headers]
        # No graph is at work, so autograd can hold only what users can name.
        changes = [home[name] for home, name in zip(*self.changes, strict=True) if name[0] != "_"]
        entry, closing = (p.run_once if p.length else None for p in (self.entry, self.exit))

        def run() -> None:
            if not self.is_brief:
                return usual()
            for header, start in starts:
                header[:] = start
            if self.samples or self.main.length > 1:
                self.make_room()
            increment_version(changes)
            if entry:
                entry()
            self.briefly()
            if closing:
                closing()

        return run

    def briefly(self) -> None:
        start = perf_counter()
        self.main.run_once()
        seconds = perf_counter() - start
        self.is_brief = seconds < _BRIEF
        self.finite.look(seconds)

    def place_cursors(self) -> None:
        for cursor, header in self.headers:
            if cursor.rows is not None:  # Otherwise it is only moved on, and no kernel reads it.
                assert cursor.rows.is_cpu
                (first, size, last), position = cursor.span(), cursor.position
                header[1] = stride = size * cursor.rows.element_size()
                header[0], header[2], header[3] = (
                    first + min(position, last) * stride,
                    position,
                    last,
                )

    def loop(self, passes: int, control: Control) -> None:
        main, total, spent, rewired, unchecked = self.main, passes * self.main.length, 0, False, 0.0
        main.rewind(passes)
        while spent < total:
            into_pass = spent % main.length
            if control.should_stop(between_passes=not into_pass):
                break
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
            start = perf_counter()
            main.advance(max_repeats, threads)
            repeats, seconds = int(main.progress[3]), perf_counter() - start
            self.pace.note(repeats, threads, seconds)
            self.is_brief = self.may_be_brief and seconds * main.length < _BRIEF * repeats
            spent, unchecked = spent + repeats, unchecked + seconds
            control.reach(int(main.progress[0]))
            if self.turns or unchecked >= _CHECK_EVERY:
                self.finite.look(unchecked)
                unchecked = 0.0
            rewired = bool(self.turns) and self.turns.take(block, "after_step")
            if self.workspace.shared[FINISHED]:
                break
            if self.workspace.shared[HALT]:
                self.make_room()
        if unchecked:
            self.finite.look(unchecked)

    def make_room(self) -> None:
        shared = self.workspace.words
        shared[HALT] = shared[HALT + 1] = shared[FINISHED] = 0
        for sample in self.samples:
            sample.prepare(fused=True)
