"""The traces that spikes leave, for the rules that depend on their timing."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from .._core import State, overrides
from ._bounded import BoundedRule


class SpikeTraces(BoundedRule):
    """A rule with traces that rise by 1 at each spike on their side, and decay exponentially.

    A trace that the synapses of a sender or receiver share is advanced in each step. One that has to
    be kept per synapse is only touched at spikes, so ``on_pre`` and ``on_post`` must count those.
    """

    _traces: ClassVar[dict[str, tuple[str, str]]]  # For each name, its side and its time constant.

    def _declare_traces(self) -> None:
        for name, (side, tau) in self._traces.items():
            self.add_shared_state(name, per=side, reads=(tau,))

    def _count_arrivals(self, s: State) -> None:
        for name, _ in self._kept("synapse", "arrival"):
            s[name] = s[name] + s.arrived

    def _count_spikes(self, s: State) -> None:
        for name, _ in self._kept("synapse", "post"):
            s[name] = s[name] + s.post.signal

    def step_pre(self, s: State) -> None:
        for name, tau in self._kept("pre"):
            s[name] = (s[name] + s.arrived) * torch.exp(-s.dt / s[tau])

    def step_post(self, s: State) -> None:
        for name, tau in self._kept("post"):
            s[name] = s[name] * torch.exp(-s.dt / s[tau]) + s.post.signal

    def relax(self, s: State, elapsed: Tensor) -> None:
        for name, tau in self._kept("synapse"):
            s[name] = s[name] * torch.exp(-elapsed / s[tau])

    def _kept(self, per: str, side: str | None = None) -> list[tuple[str, str]]:
        """List the traces that are kept in one way, with the names of their time constants."""
        return [
            (name, tau)
            for name, (own, tau) in self._traces.items()
            if name in self._variables and self._variables[name].per == per and side in (None, own)
        ]

    def _defines(self, method: str) -> bool:
        per = {"step_pre": "pre", "step_post": "post", "relax": "synapse"}.get(method)
        if per is not None and not overrides(self, SpikeTraces, method):
            return bool(self._kept(per))
        return super()._defines(method)
