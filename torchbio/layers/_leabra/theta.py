from __future__ import annotations

from typing import Any

from ..._core import Shape, State
from .layer import LeabraLayer


class ThetaLayer(LeabraLayer):
    """A Leabra layer with two minus phases, as in the hippocampus of Ketz et al. (2013).

    Args:
        shape: The units' arrangement.
        first: The name of the earlier minus phase.
        **options: Those of ``LeabraLayer``.

    Attributes:
        act_q1: The activation at the end of that phase. ``act_m`` is that of the later one.
    """

    def __init__(self, shape: Shape, *, first: str = "encode", **options: Any) -> None:
        super().__init__(shape, **options)
        if not isinstance(first, str):
            raise TypeError(f"{self._label}: first takes the name of a phase, not {first!r}.")
        self.first = first
        self.add_state("act_q1")

    def end_phase(self, s: State) -> None:
        super().end_phase(s)
        if s.phase.name == self.first:
            s.act_q1 = s.act_p if s.phase.targets else s.act_m
