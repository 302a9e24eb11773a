"""What a kind of processor must supply to run the fused engine.

A back end takes kernels in the middle form. It supplies what no model defines, which is propagation,
recording and the clock, and never an equation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .._core import Component, RowCursor, Script
from .control import Control
from .kernels.lowering import Lowering
from .kernels.tree import Kernel

# Runs a kernel once for each step of a sequence. It takes the number of steps, and by name the given
# buffers and the sizes that differ from call to call.
SequenceLoop = Callable[[int, Mapping[str, Tensor | int]], None]


class Executable(ABC):
    """A compiled script."""

    @abstractmethod
    def bind(self) -> None:
        """Find the tensors, and follow those that were replaced since the last run."""

    @abstractmethod
    def unbind(self) -> None:
        """Make ``bind`` measure all sizes again, as those of tensors it does not use may have changed."""

    @abstractmethod
    def launch(self, passes: int, control: Control) -> None:
        """Run the script so many times, in place on the modules' tensors.

        It raises ``Unfusable`` only if nothing has run, so that another engine can take over.
        """

    def repeater(self, rows: Mapping[RowCursor, Tensor]) -> Callable[[], None]:
        """Return what runs the script once on these rows, for as long as no tensor is replaced."""
        control = Control()

        def run() -> None:
            with RowCursor.mounting(rows):
                self.launch(1, control)

        return run


class Backend(ABC):
    """Generates and runs code for one device. It owns the scratch memory of one network.

    Attributes:
        keeps_rows_apart: In a sequence, each row of the batch should add up its own gradient of a
            constant, so that no row waits for another.
    """

    keeps_rows_apart = False

    def __init__(self, device: torch.device) -> None:
        self.device = device

    @abstractmethod
    def render(self, script: Script, components: list[Component], lowering: Lowering) -> str:
        """The source of a script's kernels."""

    @abstractmethod
    def compile(
        self, script: Script, components: list[Component], lowering: Lowering
    ) -> Executable:
        """Raises ``Unfusable`` if the script holds something that cannot be generated."""

    @abstractmethod
    def compile_sequence(self, kernel: Kernel, *, reverse: bool) -> SequenceLoop:
        """A loop over time around a kernel, in which ``STEP`` is the number of the step."""
