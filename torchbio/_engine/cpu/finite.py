"""Stops a run whose state is no longer finite, at a cost that stays small beside the run's own."""

from __future__ import annotations

import time

from ..._core import Component
from ..control import check_finite
from ..graph.memory import Member, Scratch
from ..graph.values import ONE
from . import handwritten
from .calls import CpuWorkspace
from .program import Program

_LARGE = 1 << 14  # A variable with more synapses than this is not looked at after every run.
_SHARE = 0.125  # Looking at those takes at most this share of the time that the runs take.


class FiniteCheck:
    """
    Args:
        written: What the run writes.
    """

    def __init__(
        self, written: list[Member], components: list[Component], workspace: CpuWorkspace
    ) -> None:
        self.components, self.failed = components, Scratch(":failed", "i64", ONE)
        state = [m for m in written if m.kind[0] == "f" and not m.name.startswith("_")]
        large = [
            m
            for m in state
            if m.variable and m.variable.per == "synapse" and m.tensor().numel() > _LARGE
        ]

        def program(members: list[Member]) -> Program:
            kinds = ([m for m in members if m.kind == kind] for kind in ("f32", "f64"))
            return Program(
                [([handwritten.check_finite(k, self.failed) for k in kinds if k], 1)], workspace
            )

        self.programs = self.usual, self.rare = (
            program([m for m in state if m not in large]),
            program(large),
        )
        self.flag = self.failed.resolve(workspace).numpy().data
        self.debt = 0.0  # The seconds of running after which the large variables are due.

    def look(self, seconds: float) -> None:
        """Raise if the state is not finite. The run has taken so long since the last look."""
        self.usual.run_once()
        self.debt -= seconds
        if self.rare.length and self.debt <= 0:
            start = time.perf_counter()
            self.rare.run_once()
            self.debt = (time.perf_counter() - start) / _SHARE
        if self.flag[0]:
            self.flag[0] = 0
            check_finite(self.components)
