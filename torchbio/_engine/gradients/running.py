"""Runs a script with gradients, stretch by stretch."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Protocol

from ..._core import Block, MethodCall, Script, Standing, Steppable
from ..backend import Executable
from ..control import Control
from ..graph.values import Unfusable
from ..kernels.lowering import Lowering
from ..turns import Turns
from .scripts import Derivative
from .stretches import Stretch

_FIRST_GUESS = 256  # Steps for which room is made at first, in a run that may halt at any.


class Runner(Protocol):
    components: list[Any]
    steppables: list[Steppable]
    modules: list[Any]

    def fuse(self, script: Script, lowering: Lowering | None = None) -> Executable: ...


class DifferentiatedScript:
    """Keeps the derivatives of one script."""

    def __init__(self, script: Script, runner: Runner, lowering: Lowering) -> None:
        self.script, self.lowering = Script(script.blocks), lowering
        self.entry = (
            DifferentiatedScript(Script([Block(script.entry)]), runner, lowering)
            if script.entry
            else None
        )
        blocks = [block.operations for block in script.blocks if block.operations and block.repeats]
        self.turns = Turns(blocks, runner.components, wants_grad=True)
        if self.turns and len(blocks) > 1:
            raise Unfusable("it gives no gradients through a growth rule within a trial")
        calls = (o for block in blocks for o in block if isinstance(o, MethodCall))
        self.cursors = list({call.cursor: None for call in calls if call.cursor is not None})
        self.standing = Standing(runner.components, runner.modules)
        self.homes = [(id(m), h) for m in runner.modules for h in (m._parameters, m._buffers) if h]
        self.known: dict[frozenset[Hashable], Derivative | str] = {}

    def derivative(self, runner: Runner) -> Derivative:
        """Return the derivative for what requires gradients now."""
        wanting = frozenset(
            [
                *(
                    (owner, name)
                    for owner, home in self.homes
                    for name, x in home.items()
                    if x is not None and x.requires_grad
                ),
                *(cursor for cursor in self.cursors if cursor.rows.requires_grad),
            ]
        )
        if wanting not in self.known:
            try:
                self.known[wanting] = Derivative(
                    self.script, runner.components, self.lowering, wanting
                )
            except Unfusable as error:
                self.known[wanting] = str(error)
        if isinstance(found := self.known[wanting], str):
            raise Unfusable(found)
        return found

    def run(self, runner: Runner, passes: int, control: Control, recompute: int | None) -> None:
        """It raises ``Unfusable`` only before anything has run."""
        fuse: Callable[[Script], Executable] = partial(runner.fuse, lowering=self.lowering)
        derivative, done = self.derivative(runner), 0
        if self.entry is not None or self.turns:
            fuse(derivative.forward)
        if self.entry is not None:
            self.entry.run(runner, 1, Control(), None)
        for member in runner.steppables:
            member.geometry.in_graph = True
        try:
            while done < passes and not control.should_stop(between_passes=True):
                count = min(passes - done, recompute or passes)
                count = min(count, max(done, _FIRST_GUESS)) if derivative.halts else count
                if self.turns:
                    self.turns.take(0, "before_step")
                    count = self.turns.reach(0, count)
                if done or self.turns or self.entry is not None:
                    derivative = self.derivative(runner)
                stretch = Stretch(derivative, self.standing, fuse, count, recompute is not None)
                for output, rows in stretch.run(control).items():
                    output.hand_out(rows)
                done += stretch.passes
                if self.turns:
                    self.turns.take(0, "after_step")
                if any(halt.is_due() for halt in derivative.halts):
                    break
        except Unfusable as error:
            if done:
                raise RuntimeError(
                    f"The fused engine cannot go on with this run: {error}."
                ) from None
            raise
        finally:
            control.done = done
