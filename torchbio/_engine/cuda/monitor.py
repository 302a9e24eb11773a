"""Follows the work that is queued on a GPU, and waits for it only where it must."""

from __future__ import annotations

from collections import deque

from .binding import CudaWorkspace
from .device import Gpu, Reading, TorchCuda

SLICE = 0.1  # Estimated seconds of work in one launch at most, and between two looks at the flags.
_MOST_READINGS = 256


class Monitor:
    """With no more than two slices queued, Ctrl-C is soon heeded and the GPU never runs dry.

    Attributes:
        failed: Some reading has shown state that is not finite.
        halted: The passes after which the latest reading shows that a run has halted, or 0.
    """

    def __init__(self, gpu: Gpu, workspace: CudaWorkspace) -> None:
        self.gpu, self.workspace = gpu, workspace
        self.readings: deque[tuple[Reading, float]] = deque()
        self.queued, self.failed, self.halted = 0.0, False, 0

    def mark(self, seconds: float) -> None:
        """Ask for the flags, behind work that is estimated to take so long."""
        address, stream = self.workspace.flags.data_ptr(), TorchCuda.stream(self.workspace.device)
        self.readings.append((Reading(self.gpu, address, stream), seconds))
        self.queued += seconds
        while len(self.readings) > _MOST_READINGS or (
            len(self.readings) > 1 and self.queued > 2 * SLICE
        ):
            self.take()

    def take(self) -> None:
        reading, seconds = self.readings[0]
        if not reading.is_ready():
            reading.wait()
        self.readings.popleft()
        failed, self.halted = reading.take()
        self.failed, self.queued = self.failed or bool(failed), self.queued - seconds

    def settle(self) -> None:
        """Wait for all that was marked."""
        if len(self.readings) > 1 and not self.readings[-1][0].is_ready():
            self.readings[-1][0].wait()
        while self.readings:
            self.take()
