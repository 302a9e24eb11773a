"""Runs a script on a GPU, and keeps the host's clocks, cursors and recorders in step with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from ..._core import Component, RowCursor, Sample, Script, declared
from ..backend import Executable
from ..control import Control, check_finite
from ..turns import Turns
from .compiler import CudaError
from .monitor import SLICE, Monitor
from .program import Program
from .progress import CLOCK
from .watching import period_of

_KEPT = 4  # Plans for different sizes of the batch.


class CudaExecutable(Executable):
    """A run is made of stretches. Only between two does the host look at the modules' tensors.

    Args:
        make: Plans the script for the sizes that the modules have now.
    """

    def __init__(
        self,
        script: Script,
        components: list[Component],
        make: Callable[[], Program],
        monitor: Monitor,
    ) -> None:
        self.components, self.make, self.monitor, self.gpu = components, make, monitor, monitor.gpu
        blocks = [block.operations for block in script.blocks if block.operations and block.repeats]
        self.samples = list({o: None for block in blocks for o in block if isinstance(o, Sample)})
        self.turns = Turns(blocks, components)
        self.geometries = [declared(component).geometry for component in components]
        self.programs: dict[Any, Program] = {}
        self.bind()

    def bind(self) -> None:
        shapes = tuple((each.batch, each.shapes[each.finest]) for each in self.geometries)
        program = self.programs.pop(shapes, None)
        with self.gpu.current(), torch.inference_mode(False):
            if program is None:
                program = self.make()
                program.load(self.gpu)
                program.bind(self.monitor.workspace)
            elif not program.table.follow():
                program.bind(self.monitor.workspace)
        self.program = self.programs[shapes] = program
        if len(self.programs) > (1 if self.turns else _KEPT):
            del self.programs[next(iter(self.programs))]

    def unbind(self) -> None:
        self.programs.clear()

    def launch(self, passes: int, control: Control) -> None:
        control.done = 0 if self.program.length else passes
        self.before_run = math.inf
        try:
            with self.gpu.current():
                self.run(passes * self.program.length, control)
            control.defer(self.verify)
        except CudaError as error:
            if self.gpu.work_launched > self.before_run:
                raise RuntimeError(
                    f"The GPU failed in the middle of a run, so the state is not sound: {error}."
                ) from error
            raise
        finally:
            # Autograd must learn of these writes, or it would use the new values in silence.
            members = self.program.table.members
            written = [members[key].tensor() for key in self.program.plan.written if key in members]
            torch.autograd.graph.increment_version(written)

    def run(self, total: int, control: Control) -> None:
        if self.program.halts:
            self.monitor.settle()
            self.program.set_words(self.program.halted, [0])
        self.monitor.halted, place, rewired = 0, 0, False
        self.program.run_other("entry")  # Another engine may do this again.
        self.before_run = self.gpu.work_launched
        while place < total:
            if control.should_stop(between_passes=not place % self.program.length):
                return
            _, block, repeat = self.program.locate(place)
            count = total - place
            if self.turns:
                if self.turns.take(block, "before_step") or rewired:
                    self.bind()
                    self.program.run_other("resume")
                if len(self.program.parts) > 1:
                    count = min(count, self.program.parts[block].repeats - repeat)
                count = self.turns.reach(block, count)
            place = self.stretch(place, place + min([count, *self.room()]), control)
            if self.turns or self.monitor.failed:
                self.verify()
            rewired = bool(self.turns) and self.turns.take(block, "after_step")
            if self.program.halts and self.monitor.halted:
                return

    def room(self) -> list[int]:
        """The steps that each recorder's buffer has room for. One that is full is emptied first."""
        steps = []
        for sample in self.samples:
            sample.prepare(fused=False)
            rows, every = int(sample.counters[2] - sample.counters[1]), period_of(sample)
            steps.append(rows * every - sample.steps % every)
        return steps

    def stretch(self, start: int, end: int, control: Control) -> int:
        """Queue the work up to a place, and return the place that the run has reached."""
        program, monitor, length = self.program, self.monitor, self.program.length
        fits = max(int(SLICE / max(program.seconds, 1e-7)), 1)
        fits, place, unmarked = fits - fits % length * (fits > length), start, 0
        program.begin(start)
        try:
            while place < end and not monitor.failed and not (program.halts and monitor.halted):
                if control.should_stop(between_passes=not place % length):
                    break
                if unmarked:
                    program.run_other("exit")
                    monitor.mark(unmarked * program.seconds, unmarked / length)
                # After Ctrl-C, or from the middle of a pass, go only to the end of that pass.
                to_edge = length - place % length if control.stopping or place % length else fits
                unmarked = min(fits, to_edge, end - place)
                program.advance(place, unmarked)
                place += unmarked
                control.reach(place // length)
        finally:
            if program.halts:
                monitor.mark(0.0, 0.0)
                monitor.settle()
                place = monitor.halted * length or place
                control.reach(place // length)
            self.catch_up(start, place)
            monitor.mark(unmarked * program.seconds, unmarked / length)
        return place

    def catch_up(self, start: int, end: int) -> None:
        """Move the clocks, cursors and recorders on by what a stretch has done."""
        program = self.program
        moved = {
            key: program.counted(key, end) - program.counted(key, start) for key in program.per_pass
        }
        if end > start:
            program.run_other("exit", moved.get(CLOCK, 0))
        for key, count in moved.items():
            if isinstance(key, RowCursor):
                key.position += count
            elif isinstance(key, Sample):
                every = period_of(key)
                key.counters[1] += (key.steps + count) // every - key.steps // every
                key.counters[3] += count

    def verify(self) -> None:
        """Wait for the run, and raise if its state did not stay finite."""
        with self.gpu.current():
            self.monitor.settle()
        if self.monitor.failed:
            self.monitor.failed = False
            self.monitor.workspace.flags.zero_()
            check_finite(self.components)
            raise FloatingPointError(
                "The state was not finite in an earlier trial. Use a smaller dt or smaller weights."
            )
