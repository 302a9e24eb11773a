"""Lets the torch engine replay a step's torch calls, without the Python around them.

A transcript serves one run and no more. No code of the user's comes between its steps, so nothing
that the step depends on can change behind its back.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ..._core import MethodCall, Operation, RowCursor, StepValues
from .shortening import shorten
from .transcript import Slot, Transcript, transcribe

_TRIES = 8  # Gradients take a step to reach each further layer, and change the calls until then.


class ReplayedStep(Operation):
    """The operations of a step up to its ``Tick``.

    They run as they stand until two steps in a row have made the same calls and done nothing else.

    Args:
        operations: The step.
        modules: All of the network's.
        moving: The cursors that advance between steps.
        glance: Gives something that changes with any setting of a module.
    """

    def __init__(
        self,
        operations: list[Operation],
        modules: list[nn.Module],
        moving: list[RowCursor],
        glance: Callable[[], Any],
    ) -> None:
        self.operations, self.moving, self.glance = operations, moving, glance
        self.cursors = list(
            {o.cursor: None for o in operations if isinstance(o, MethodCall) and o.cursor}
        )
        homes: list[Any] = [home for m in modules for home in (m._parameters, m._buffers)]
        self.slots: list[Slot] = [(h, name) for h in homes for name in h if h[name] is not None]
        self.tries = _TRIES
        self.last: Transcript | None = None
        self.signature: Any = None
        self.begin: Callable[[], Callable[[], None]] | None = None
        self.step: Callable[[], None] | None = None

    def state(self) -> Any:
        """What decides which calls a step makes, and which slots share a tensor."""
        first: dict[int, int] = {}
        tensors = (home[name] for home, name in self.slots)
        return [(t.requires_grad, first.setdefault(id(t), n)) for n, t in enumerate(tensors)]

    def enter(self) -> None:
        """Other operations have run since the last step."""
        self.step = None

    def run(self, step_values: StepValues) -> None:
        if self.step is None and self.begin is not None:
            if not step_values.wants_grad or self.state() == self.signature:
                self.step = self.begin()
        if self.step is None:
            self.run_as_is(step_values)
        elif step_values.wants_grad:
            self.step()
        else:
            with torch.inference_mode():
                self.step()

    def run_as_is(self, step_values: StepValues) -> None:
        def step() -> None:
            for operation in self.operations:
                operation.run(step_values)

        if not self.tries or self.begin is not None:
            step()
            return
        self.tries -= 1
        before, settings = self.state(), self.glance()
        transcript, last = transcribe(step, self.slots, self.cursors), self.last
        if before != self.state() or settings != self.glance():
            transcript = None
        self.last = transcript
        if transcript is not None and last is not None and transcript.gist() == last.gist():
            on_cpu = all(home[name].is_cpu for home, name in self.slots)
            self.begin, self.signature = shorten(transcript, self.moving, on_cpu=on_cpu), before
            self.last = None
