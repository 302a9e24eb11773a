"""Follows the work that is queued on a GPU, and waits for it only where it must."""

from __future__ import annotations

from collections import deque

from .binding import CudaWorkspace
from .device import Gpu, Reading, TorchCuda

SLICE = 0.1  # Estimated seconds of work in one launch at most, and between two looks at the flags.
# The host runs ahead by two slices. Where trials are long, it waits only once in a hundred of them,
# unless Ctrl-C would then take more than these estimated seconds.
_PASSES_PER_WAIT, _LONGEST_QUEUE = 100, 2.0
_MOST_READINGS = 256


class Monitor:
    """Keeps enough work queued that the GPU never runs dry, and so little that Ctrl-C is soon heeded.

    Attributes:
        failed: Some reading has shown state that is not finite.
        halted: The passes after which the latest reading shows that a run has halted, or 0.
    """

    def __init__(self, gpu: Gpu, workspace: CudaWorkspace) -> None:
        self.gpu, self.workspace = gpu, workspace
        self.readings: deque[tuple[Reading, float, float]] = deque()
        self.failed, self.halted = False, 0

    def mark(self, seconds: float, passes: float) -> None:
        """Ask for the flags, behind so many passes over a script, estimated to take so long."""
        address, stream = self.workspace.flags.data_ptr(), TorchCuda.stream(self.workspace.device)
        self.readings.append((Reading(self.gpu, address, stream), seconds, passes))
        _, queued, ahead = zip(*self.readings, strict=True)
        enough = sum(queued) > 2 * SLICE and sum(ahead) > 2 * _PASSES_PER_WAIT
        if enough or sum(queued) > _LONGEST_QUEUE or len(queued) > _MOST_READINGS:
            self.take(min(-(-len(queued) // 2), len(queued) - 1))

    def take(self, count: int) -> None:
        """Wait for the oldest readings, and look at them."""
        taken = [self.readings.popleft()[0] for _ in range(count)]
        for reading in reversed(taken):  # On one stream, the latest implies all before it.
            if not reading.is_ready():
                reading.wait()
        for reading in taken:
            failed, self.halted = reading.take()
            self.failed = self.failed or bool(failed)

    def settle(self) -> None:
        """Wait for all that was marked."""
        self.take(len(self.readings))
