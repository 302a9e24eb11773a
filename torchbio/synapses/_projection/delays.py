"""The way from a sender to its synapses."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._core import Context, MethodCall, Operation, State
from .storage import Storage


class Delayed(Storage):
    """Keeps the senders' recent signals in a ring, with one entry for each step of the longest delay.

    A signal of step ``n`` arrives in step ``n + lag``, where ``lag = max(1, round(delay / dt))``.
    """

    delay: Tensor
    synapse: Any

    @property
    def _delays_differ(self) -> bool:
        variable = self._variables["delay"]
        return "_queue" in self._variables and (variable.per == "synapse" or variable.batched)

    def _set_constant(self, name: str, value: Any) -> None:
        if name not in ("delay", "_dt") or "delay" not in self._variables:
            super()._set_constant(name, value)
            return
        before = self._buffers.get(name)
        before = None if before is None else before.clone()
        super()._set_constant(name, value)
        try:
            self._fit_queue()
        except ValueError:
            if before is not None:
                super()._set_constant(name, before)
            raise

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._fit_queue()

    def _fit_queue(self) -> None:
        delay, variable = self._tensor("delay").detach(), self._variables["delay"]
        if delay.is_meta:
            return
        longest = float(delay.max()) if delay.numel() else 0.0
        if math.isinf(longest):
            raise ValueError(f"{self._label}: delay must be finite.")
        depth = int(longest / self.dt + 0.51)  # At least the lag, however that is rounded.
        differ = variable.per == "synapse" or variable.batched
        arrival = "synapse" if differ else "pre"
        if arrival != self._geometry.aliases["arrival"]:
            if self._modules.get("rule") is not None or self._modules.get("synapse") is not None:
                raise ValueError(
                    f"{self._label}: with a rule or synapse model, a projection cannot change between "
                    "one delay and a delay per synapse. Make it with the kind that it will need."
                )
            self._geometry.aliases["arrival"] = arrival
            if "_queue" in self._variables:  # It was not kept up while there was one delay.
                self._tensor("_in_flight").fill_(len(self._tensor("_queue")))
        if depth > 1 or differ:
            self._grow_queue(max(depth, 1))
            if self._modules.get("synapse") is not None:
                self.synapse._follow_delays()

    def _grow_queue(self, depth: int) -> None:
        """Signals that are under way keep their age."""
        if "_queue" not in self._variables:
            self.add_state("_queue", per="pre", depth=depth)
            self.add_state("_in_flight", per="pre", dtype=torch.int32)
            self._ensure_signal()
            return
        old = self._tensor("_queue")
        if depth > len(old):
            self._variables["_queue"] = replace(self._variables["_queue"], depth=depth)
            self._allocate("_queue")
            steps = self._tensor("_tick") - self._tensor("_origin") - 1
            steps = steps - torch.arange(len(old), device=old.device)
            self._buffers["_queue"] = self._tensor("_queue").index_copy(
                0, steps % depth, old[steps % len(old)]
            )
            self._tensor("_in_flight").fill_(depth)

    def _ensure_signal(self) -> None:
        if "_signal" not in self._variables:
            self.add_state("_signal", per="pre")

    def _launch_stages(self, context: Context) -> list[Operation]:
        return [MethodCall(self, "_launch", context, "pre")] if "_signal" in self._variables else []

    def _launch(self, s: State) -> None:
        signal = s.pre.signal
        if self.synapse is not None and self.synapse._defines("release"):
            signal = self.synapse.release(s[self.synapse], signal)
        if "_queue" in self._variables:
            depth = s._depth("_queue")
            s.put("_queue", s.step % depth, signal)
            if self._delays_differ:
                s._in_flight = torch.where(signal != 0, depth, (s._in_flight - 1).clamp(min=0))
                return
            age = s.steps(self.delay) - 1
            signal = torch.where(age > 0, s.take("_queue", (s.step - age) % depth), signal)
        s._signal = signal
        if "_arrived" in self._variables:  # `_signal` is about to be multiplied by the efficacy.
            s._arrived = signal

    def _arriving(self, s: State) -> Tensor:
        if self._delays_differ:
            return self._queued(s, s.steps(self.delay) - 1)
        kept = [name for name in ("_arrived", "_signal") if name in self._variables]
        return s[kept[0]] if kept else s.pre.signal

    def _queued(self, s: State, age: Tensor) -> Tensor:
        depth = s._depth("_queue")
        entry = (s.step % depth).to(torch.int32) - age.clamp(min=0)
        return s.take("_queue", torch.where(entry < 0, entry + depth, entry))

    def _due(self, s: State) -> Tensor:
        """After the cells have advanced: the senders' rates that arrive in the next step."""
        if "_queue" not in self._variables:
            return s.pre.output
        age = s.steps(self.delay) - 2
        return torch.where(age < 0, s.pre.output, self._queued(s, age))

    def _only_where_arrived(self, s: State) -> None:
        s.only_where(s.arrived != 0)
        if self._delays_differ:
            s._frame.skip_unless(s._in_flight > 0)
