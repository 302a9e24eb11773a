"""Keeps each spike that is under way arriving exactly once when delays are changed."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import Context, Declared, MethodCall, StepValues, is_traced, steppable

SPIKES_UNDER_WAY = (
    "spikes are under way that the new delay would lose or deliver twice. Change the delay after "
    "torchbio.reset_state, or once they have arrived."
)


class Retiming(Declared):
    """A spike's age is the number of steps since it entered the ring. It arrives at age ``lag - 1``."""

    def lags(self) -> Tensor | None:
        """Return the delays in whole steps, if spikes go through a ring."""
        sender = self.part._pre.layer
        if "_queue" not in self.variables or sender is None or sender.sends != "spikes":
            return None
        if self.tensor("_queue").is_meta or is_traced():
            return None
        call = MethodCall(self.part, "_lag", Context(), "synapse")
        with torch.no_grad():
            lags: Tensor = call.evaluate(StepValues(False)).clamp(min=1).long()
        return lags

    def follow(self, old: Tensor | None) -> bool:
        """Go from the old lags to the present ones. If that cannot be done, change nothing and say so."""
        new = self.lags() if old is not None and self.geometry.running else None
        if old is None or new is None or bool(((old := old.to(new.device)) == new).all()):
            return True
        ring = self.tensor("_queue")
        ages = torch.arange(1, len(ring) + 1, device=ring.device)  # As of the next step.
        places = (steppable(self.part).clock - ages) % len(ring)
        waiting = (ages < old.max()).reshape(-1, *[1] * (ring.dim() - 1))
        by_age = torch.where(waiting, ring[places], 0)
        if new.numel() == 1 and old.numel() == 1 and 1 < (lag := int(new)) < int(old):
            overdue = by_age[lag - 2 :]  # These arrive in the next step.
            one_by_one = self.part.rule is not None or self.part.synapse is not None
            if one_by_one and int((overdue != 0).sum(0).max()) > 1:
                return False
            by_age = torch.cat([by_age[: lag - 2], overdue.sum(0, True), 0 * overdue[1:]])
        elif self._any_between(by_age, old, new):
            return False
        with torch.inference_mode(False):
            self.adopt("_queue", torch.zeros_like(ring).index_copy(0, places, by_age).clone())
        return True

    def _any_between(self, by_age: Tensor, old: Tensor, new: Tensor) -> bool:
        """Tell whether any synapse's sender has a spike that only one of the two lags has delivered."""
        spikes = (by_age != 0).flatten(1, -2).any(1)
        younger = torch.cat([torch.zeros_like(spikes[:1]), spikes]).cumsum(0)
        listed = self.geometry.rank == 1 and max(old.numel(), new.numel()) > 1
        every = torch.arange(spikes.shape[1], device=spikes.device)
        senders = self.part._layout.unit_of("pre") if listed else every
        before, after = (younger[(lag - 1).clamp(max=len(spikes)), senders] for lag in (old, new))
        return bool((before != after).any())
