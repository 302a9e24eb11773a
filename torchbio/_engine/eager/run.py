"""One run of a script on the torch engine, with its steps compiled or replayed where they can be."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import torch

from ..._core import (
    Advance,
    Block,
    Context,
    MethodCall,
    Operation,
    Restructure,
    Script,
    StepValues,
    Tick,
)
from ..control import Control, check_finite
from .compiling import CompiledStep
from .replaying import ReplayedStep, is_hooked

if TYPE_CHECKING:
    from ..runner import Runner

_CHECK_EVERY = 100  # Steps between looks at whether the state is finite.
_REPLAY_FROM = 10  # Steps. Transcribing and shortening cost about as much as eight do.


def _step_in(block: Block) -> list[Operation]:
    """A block's operations up to its ``Tick``, if it is a step in which no synapses come or go."""
    kinds = [type(operation) for operation in block.operations]
    if Tick not in kinds or Restructure in kinds:
        return []
    return block.operations[: kinds.index(Tick) + 1]


def _context_of(step: list[Operation]) -> Context:
    """It is the same for all steps of a phase."""
    return next(o.context for o in step if isinstance(o, MethodCall) and o.method == "_step")


class TorchRun:
    def __init__(self, runner: Runner, script: Script, passes: int) -> None:
        self.runner, self.entry, self.passes = runner, script.entry, passes
        found = [(block, _step_in(block)) for block in script.blocks if block.operations]
        counts: Counter[Context] = Counter()
        for block, step in found:
            counts.update({_context_of(step): block.repeats * passes} if step else {})
        made: dict[Context, list[Operation]] = {}
        self.blocks = []
        for block, step in found:
            rest = block.operations[len(step) :]
            if step and (context := _context_of(step)) not in made:
                made[context] = self.quickened(step, rest, counts[context])
            self.blocks.append(Block(made[context] + rest if step else rest, block.repeats))

    def quickened(
        self, step: list[Operation], rest: list[Operation], count: int
    ) -> list[Operation]:
        runner = self.runner
        geometry, device = (
            runner.components[0]._geometry,
            runner.components[0]._tensor("_dt").device,
        )
        if geometry.share is not None:
            return step  # It may wait for other processes.
        if runner.compile:
            key = (_context_of(step), geometry.batch, device)
            return [runner.script(key, lambda: CompiledStep(step, device))]
        if count < _REPLAY_FROM or torch.compiler.is_compiling():
            return step
        kind = device.type
        casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        if casting or any(map(is_hooked, runner.modules)):
            return step
        moving = [t for o in rest if isinstance(o, Advance) for t in o.cursors if len(t.rows) > 1]
        return [ReplayedStep(step, runner.modules, moving, runner.settings)]

    def run(self, step_values: StepValues, control: Control) -> None:
        control.done = steps = 0
        for operation in self.entry:
            operation.run(step_values)
        while control.done < self.passes and not step_values.halted:
            if control.should_stop(between_passes=True):
                break
            for block in self.blocks:
                if len(self.blocks) > 1 and isinstance(block.operations[0], ReplayedStep):
                    block.operations[0].enter()
                for _ in range(block.repeats):
                    control.should_stop(between_passes=False)
                    for operation in block.operations:
                        operation.run(step_values)
                    steps += 1
                    if steps % _CHECK_EVERY == 0:
                        check_finite(self.runner.components)
            control.reach(control.done + 1)
        check_finite(self.runner.components)
