"""Lets a back end use a device only once it has passed a self-test there."""

from __future__ import annotations

import threading
from collections.abc import Callable

import torch

from .graph.values import Unfusable


class Trust:
    """Remembers for each device what its self-test found.

    Attributes:
        tests: Each raises if the fused engine fails on a device. They need models, which the engine
            does not know, so a higher package adds them.
        verdicts: For each device that was tested, what is wrong with it, or None.
    """

    def __init__(self) -> None:
        self.tests: list[Callable[[torch.device], None]] = []
        self.verdicts: dict[torch.device, str | None] = {}
        self.lock = threading.RLock()

    def require(self, device: torch.device) -> None:
        with self.lock:
            if device not in self.verdicts:
                self.verdicts[device] = None  # The tests themselves come this way too.
                try:
                    for test in self.tests:
                        test(device)
                except Exception as error:
                    cause = error.__cause__ if isinstance(error.__cause__, Unfusable) else error
                    self.verdicts[device] = str(cause).strip().rstrip(".")
                except BaseException:
                    del self.verdicts[device]
                    raise
        if verdict := self.verdicts[device]:
            raise Unfusable(
                f"its self-test on {device} failed: {verdict}. "
                f"`torchbio check --device {device.type}` prints a report"
            )


trust = Trust()
