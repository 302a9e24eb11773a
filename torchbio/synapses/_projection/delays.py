"""The way from a sender to its synapses."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._core import Declared, State, frame_of, steppable, straight_through, write_count
from ..._support.errors import callers_level
from .retiming import SPIKES_UNDER_WAY, Retiming

_MOST_KEPT = 1 << 20
ONE_KIND_OF_DELAY = (
    "with a rule or synapse model, a projection cannot change between one delay and a delay per "
    "synapse. Make it with the kind that it will need."
)


class DelayLine(Declared):
    """Keeps the senders' recent signals in a ring, with one entry for each step of the longest delay.

    A signal of step ``n`` arrives in step ``n + lag``, where ``lag = max(1, round(delay / dt))``. The
    projection gets each of these variables only once it needs it:

    - ``_queue`` is the ring.
    - ``_in_flight`` counts the steps for which a sender may still have a signal in the ring.
    - ``_signal`` is what the weights multiply in this step, where all synapses have one delay.
    - ``_arrived`` is that signal before a synapse model has scaled it.
    """

    @property
    def depth(self) -> int:
        """The number of entries in the ring, or 0 if there is none."""
        return len(self.tensor("_queue")) if "_queue" in self.variables else 0

    @property
    def differs(self) -> bool:
        """Whether the synapses of one sender, or the rows of a batch, have different delays."""
        variable = self.variables["delay"]
        return "_queue" in self.variables and (variable.per == "synapse" or variable.batched)

    def needed_depth(self) -> int:
        """Count the entries that the present delays need. One common lag of one step needs none."""
        delay, variable = self.tensor("delay").detach(), self.variables["delay"]
        longest = float(delay.max()) if delay.numel() else 0.0
        if math.isinf(longest):
            raise ValueError(f"{self.label}: delay must be finite.")
        depth = int(longest / self.part.dt + 0.51)  # This covers the lag, however that is rounded.
        if self.tensor("delay").requires_grad:  # Its slope needs the lags on both sides of it.
            return max(int(longest / self.part.dt + 0.01), 1) + 1
        return max(depth, 1) if depth > 1 or variable.per == "synapse" or variable.batched else 0

    def follow(self) -> None:
        """Take in delays that were written in place, as by an optimiser."""
        delay, cache = self.tensor("delay"), self.part._cache
        # A write through `.data` is not counted, so the values are looked at where that costs little.
        cheap = delay.is_cpu and (delay.numel() == 1 or not self.geometry.running)
        values = float(delay.detach().max()) if cheap and delay.numel() else None
        seen = cache.get("delay", (None, None))
        now = (
            (id(delay), write_count(delay), delay.requires_grad),
            seen[1] if values is None else values,
        )
        if now != seen:
            self.variables["delay"].check(self.label, delay)
            self.fit(cache.get("lags"), refuse=False)
            cache["delay"] = now

    def fit(self, lags: Tensor | None = None, *, refuse: bool = True) -> None:
        """Make the ring long enough, after the delays or the step were set.

        Args:
            lags: What ``Retiming.lags`` gave before that.
            refuse: Raise where a spike would be lost or doubled. Without it, only warn.
        """
        if self.tensor("delay").is_meta:
            return
        depth, variable, parts = self.needed_depth(), self.variables["delay"], self.part._modules
        arrival = "synapse" if variable.per == "synapse" or variable.batched else "pre"
        if arrival != self.geometry.aliases["arrival"]:
            if parts.get("rule") is not None or parts.get("synapse") is not None:
                raise ValueError(f"{self.label}: {ONE_KIND_OF_DELAY}")
        if not Retiming(self.part).follow(lags):
            if refuse:
                raise ValueError(f"{self.label}: {SPIKES_UNDER_WAY}")
            warnings.warn(f"{self.label}: {SPIKES_UNDER_WAY}", stacklevel=callers_level())
        if arrival != self.geometry.aliases["arrival"]:
            self.geometry.aliases["arrival"] = arrival
            if self.depth:  # The count was not kept up while there was one delay.
                self.tensor("_in_flight").fill_(self.depth)
        if depth:
            self._grow(depth)
            if parts.get("synapse") is not None:
                parts["synapse"]._follow_delays()
        # A write in place leaves no old values, so they are kept, where that takes little memory.
        few = self.tensor("delay").numel() <= _MOST_KEPT and self.part._growing is None
        self.part._cache["lags"] = Retiming(self.part).lags() if few else None

    def _grow(self, depth: int) -> None:
        """Make or lengthen the ring. Signals that are under way keep their age."""
        if not self.depth:
            self.part.add_state("_queue", per="pre", depth=depth)
            self.part.add_state("_in_flight", per="pre", dtype=torch.int32)
            self.keep("_signal")
        elif depth > len(old := self.tensor("_queue")):
            steps = steppable(self.part).clock - 1 - torch.arange(len(old), device=old.device)
            ring = old.new_zeros(depth, *old.shape[1:])
            ring = ring.index_copy(0, steps % depth, old[steps % len(old)])
            self.adopt("_queue", ring, depth=depth)
            self.tensor("_in_flight").fill_(depth)

    def keep(self, name: str) -> None:
        """Give the projection ``_signal`` or ``_arrived``, unless it has that already."""
        if name not in self.variables:
            self.part.add_state(name, per="pre")

    def launch(self, s: State) -> None:
        """Put each sender's signal on its way. Where there is one delay, take out what is due."""
        signal, synapse = s.pre.signal, self.part.synapse
        if synapse is not None and synapse._defines("release"):
            signal = synapse.release(s[synapse], signal)
        if "_queue" in self.variables:
            depth = frame_of(s).depth_of(s, "_queue")
            s.put("_queue", s.step % depth, signal)
            if self.differs:
                s._in_flight = torch.where(signal != 0, depth, (s._in_flight - 1).clamp(min=0))
                return
            age = self._lag(s) - 1
            latest = signal

            def aged(age: Tensor) -> Tensor:
                return torch.where(age > 0, s.take("_queue", (s.step - age) % depth), latest)

            signal = self._with_slope(s, aged(age), aged)
        s._signal = signal
        if "_arrived" in self.variables:
            s._arrived = signal

    def drain(self, s: State) -> None:
        """Put silence on the way, so that a lesioned projection's ring empties."""
        s.put("_queue", s.step % frame_of(s).depth_of(s, "_queue"), torch.zeros_like(s._signal))

    def arriving(self, s: State) -> Tensor:
        """Return the spikes or rates that reach the synapses in this step."""
        if self.differs:
            aged = partial(self._queued, s)
            return self._with_slope(s, aged(self._lag(s) - 1), aged)
        kept = [name for name in ("_arrived", "_signal") if name in self.variables]
        return s[kept[0]] if kept else s.pre.signal

    def due(self, s: State) -> Tensor:
        """Return the rates that will arrive in the next step. The cells must have advanced."""
        if "_queue" not in self.variables:
            return s.pre.output
        age = self._lag(s) - 2
        return torch.where(age < 0, s.pre.output, self._queued(s, age))

    def only_where_arrived(self, s: State) -> None:
        s.only_where(s.arrived != 0)
        if self.differs:
            frame_of(s).skip_unless(s._in_flight > 0)

    def _lag(self, s: State) -> Tensor:
        delay = self.part.delay
        return s.steps(delay.detach() if delay.requires_grad else delay)

    def _with_slope(self, s: State, signal: Tensor, aged: Callable[[Tensor], Tensor]) -> Tensor:
        """Give a delay the gradient that it would have if the signal were interpolated between steps."""
        if not self.part.delay.requires_grad:
            return signal
        steps = self.part.delay / s.dt
        lag = torch.floor(steps).to(torch.int32).clamp(min=1)
        return straight_through(signal, signal + steps * (aged(lag) - aged(lag - 1)).detach())

    def _queued(self, s: State, age: Tensor) -> Tensor:
        depth = frame_of(s).depth_of(s, "_queue")
        entry = (s.step % depth).to(torch.int32) - age.clamp(min=0)
        return s.take("_queue", torch.where(entry < 0, entry + depth, entry))
