"""Stopping a run cleanly: on Ctrl-C, and on state that is no longer finite."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Any

import torch

from .._core import Component, declared, is_transformed, steppable
from .._support.errors import check_count

_GRACE = 0.6  # Seconds for which a trial may go on after Ctrl-C, to reach its end.


class Control:
    """While entered, holds Ctrl-C back until the run is between two trials or steps.

    Attributes:
        done: The passes over its script that the latest run has completed.
        progress: Told how many more passes were completed.
        defers: Nobody looks at the state before ``settle``, so a run need not wait for its device.
        recompute: With gradients, keep the state only once in so many passes, and compute the rest again.
    """

    def __init__(self, recompute: int | None = None) -> None:
        if recompute is not None:
            check_count("recompute, a number of steps,", recompute)
        self.done = 0
        self.progress: Callable[[int], Any] | None = None
        self.within_trial = False  # The script is only a piece of a trial.
        self.defers = False
        self.recompute = recompute
        self._deferred: dict[Callable[[], None], None] = {}
        self._since: float | None = None
        self._installed = False

    @property
    def stopping(self) -> bool:
        return self._since is not None

    def defer(self, check: Callable[[], None]) -> None:
        """Run a check that waits for a device: now, or at ``settle`` if that will do."""
        self._deferred[check] = None
        if not self.defers:
            self.settle()

    def settle(self) -> None:
        checks, self._deferred = self._deferred, {}
        for check in checks:
            check()

    def reach(self, done: int) -> None:
        more, self.done = done - self.done, done
        if self.progress is not None and more:
            self.progress(more)

    def should_stop(self, *, between_passes: bool) -> bool:
        if self._since is None:
            return False
        if between_passes and not self.within_trial:
            return True
        if time.monotonic() - self._since > _GRACE:
            raise KeyboardInterrupt
        return False

    def raise_if_stopping(self) -> None:
        if self.stopping:
            raise KeyboardInterrupt

    def _hold(self, number: int, frame: Any) -> None:
        # A second Ctrl-C does not wait: the first may be stuck behind a slow hook.
        if self._since is not None and time.monotonic() - self._since > _GRACE:
            raise KeyboardInterrupt
        self._since = self._since or time.monotonic()

    def __enter__(self) -> Control:
        on_main = threading.current_thread() is threading.main_thread()
        if on_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._hold)
            self._installed = True
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self._installed = False
        if kind is None:
            self.settle()
            self.raise_if_stopping()


def check_finite(components: Iterable[Component]) -> None:
    """Waits for the device, once."""
    state = [
        (f"{declared(part).label}.{variable.name}", declared(part).tensor(variable.name).detach())
        for component in components
        for part, variable in steppable(component).members()
        if variable.kind != "constant" and variable.dtype is None and variable.name[0] != "_"
    ]
    if not state or state[0][1].is_meta or is_transformed():
        return
    finite = torch.stack([(tensor * 0).sum() for _, tensor in state]) == 0
    if not finite.all():
        names = [name for (name, _), good in zip(state, finite.tolist(), strict=True) if not good]
        more = f" and {len(names) - 8} more" if len(names) > 8 else ""
        raise FloatingPointError(
            f"The state is no longer finite in {', '.join(names[:8])}{more}. Use a smaller dt or "
            "smaller weights, then call reset_state."
        )
