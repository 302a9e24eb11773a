"""One run of a script on the torch engine, with its steps compiled or replayed where they can be."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, Protocol

import torch
from torch import nn

from ..._core import (
    Advance,
    Block,
    Component,
    Context,
    MethodCall,
    Operation,
    Restructure,
    Script,
    StepValues,
    Tick,
    is_hooked,
    is_traced,
    steppable,
)
from ..control import Control, check_finite
from .compiling import Addresses, CompiledStep
from .replaying import ReplayedStep
from .unwaiting import Calendar, FiniteWatch, Turn

_CHECK_EVERY = 100  # Steps between looks at whether the state is finite.
_REPLAY_FROM = 10  # Steps. Transcribing and shortening cost about as much as eight do.


class Runner(Protocol):
    """What a run needs to know of the network, and where it keeps its compiled steps."""

    components: list[Component]
    modules: list[nn.Module]
    compile: bool
    addresses: Addresses

    def settings(self) -> Any: ...

    def kept(self, key: Hashable, build: Callable[[], Any]) -> Any: ...


def _step_in(block: Block) -> list[Operation]:
    """Return a block's operations up to its ``Tick``, if it is a step in which no synapses come or go."""
    kinds = [type(operation) for operation in block.operations]
    if Tick not in kinds or Restructure in kinds:
        return []
    return block.operations[: kinds.index(Tick) + 1]


def _context_of(step: list[Operation]) -> Context:
    """Return a step's context, which is the same object for all steps of a phase."""
    return next(o.context for o in step if isinstance(o, MethodCall) and o.method == "_step")


class TorchRun:
    def __init__(self, runner: Runner, script: Script, passes: int) -> None:
        self.runner, self.entry, self.passes = runner, script.entry, passes
        found = [(block, _step_in(block)) for block in script.blocks if block.operations]
        counts: Counter[Context] = Counter()
        for block, step in found:
            counts.update({_context_of(step): block.repeats * passes} if step else {})
        made: dict[Context, list[Operation]] = {}
        self.blocks, self.calendar = [], Calendar()
        for block, step in found:
            rest = block.operations[len(step) :]
            if step and (context := _context_of(step)) not in made:
                made[context] = self.quickened(step, rest, counts[context])
            rest = [Turn(o, self.calendar) if isinstance(o, Restructure) else o for o in rest]
            ticks = sum(isinstance(operation, Tick) for operation in block.operations)
            self.blocks.append(
                (Block(made[context] + rest if step else rest, block.repeats), ticks)
            )

    def quickened(
        self, step: list[Operation], rest: list[Operation], count: int
    ) -> list[Operation]:
        runner, first = self.runner, steppable(self.runner.components[0])
        geometry, device = first.geometry, first.model.device
        if geometry.share is not None:
            return step  # It may wait for other processes.
        if is_traced() or any(map(is_hooked, runner.modules)):
            return step
        if runner.compile:
            # A step goes by what its context says, because each new script has new contexts.
            context = _context_of(step)
            key = (context.learn, context.phase, *context.driven.items(), geometry.batch, device)
            return [runner.kept(key, lambda: CompiledStep(step, runner.modules, device))]
        if count < _REPLAY_FROM:
            return step
        kind = device.type
        casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        if casting:
            return step
        advanced = (cursor for o in rest if isinstance(o, Advance) for cursor in o.cursors)
        moving = [cursor for cursor in advanced if cursor.rows is not None and len(cursor.rows) > 1]
        return [ReplayedStep(step, runner.modules, moving, runner.settings)]

    def run(self, step_values: StepValues, control: Control) -> None:
        control.done = steps = 0
        if self.runner.compile:
            self.runner.addresses.restore(self.runner.components, step_values.wants_grad)
        for operation in self.entry:
            operation.run(step_values)
        while control.done < self.passes and not step_values.halted:
            if control.should_stop(between_passes=True):
                break
            for block, ticks in self.blocks:
                if len(self.blocks) > 1 and isinstance(block.operations[0], ReplayedStep):
                    block.operations[0].enter()
                for _ in range(block.repeats):
                    control.should_stop(between_passes=False)
                    for operation in block.operations:
                        operation.run(step_values)
                    steps += 1
                    self.calendar.step += ticks
                    if steps % _CHECK_EVERY == 0:
                        self.check(control)
            control.reach(control.done + 1)
        self.check(control)

    def check(self, control: Control) -> None:
        components = self.runner.components
        if not control.defers:
            check_finite(components)
            return
        watch = self.runner.kept(FiniteWatch, lambda: FiniteWatch(components))
        watch.note()
        control.defer(watch.verify)
