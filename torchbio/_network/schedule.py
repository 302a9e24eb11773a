"""The course of a trial, as data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from .._support.errors import check_count


@dataclass(frozen=True)
class Phase:
    """A stretch of a trial.

    Args:
        name: What hooks see as ``trainer.phase``.
        duration: In ms.
        quarters: The number of equal parts, between which the quarter hooks run.
        targets: Whether target layers get their patterns. A Leabra layer keeps its activation as
            ``act_p`` at the end of such a phase, and as ``act_m`` at the end of any other.
        inputs: Whether input layers get theirs. A phase without them is a rest.
    """

    name: str
    duration: float
    _: KW_ONLY
    quarters: int = 1
    targets: bool = False
    inputs: bool = True

    def __post_init__(self) -> None:
        check_count(f"phase {self.name!r}: quarters", self.quarters)
        if not 0 < self.duration < math.inf:
            raise ValueError(
                f"phase {self.name!r}: duration must be positive, not {self.duration}."
            )


def steps_per_quarter(phase: Phase, dt: float) -> int:
    steps = phase.duration / phase.quarters / dt
    if round(steps) < 1 or abs(steps - round(steps)) > 1e-6 * steps:
        raise ValueError(
            f"phase {phase.name!r}: {phase.duration:g} ms in {phase.quarters} quarter(s) is no whole "
            f"number of steps of dt={dt:g}."
        )
    return round(steps)


def steps_per_trial(schedule: Schedule, dt: float) -> int:
    return sum(phase.quarters * steps_per_quarter(phase, dt) for phase in schedule.phases)


class Schedule:
    """The phases of a trial, in order.

    Args:
        phases: One or more.
        reset: Call ``reset_state`` before each trial, as spiking networks usually want.
    """

    def __init__(self, phases: Sequence[Phase], *, reset: bool = False) -> None:
        self.phases, self.reset = tuple(phases), reset
        if not self.phases or not all(isinstance(phase, Phase) for phase in self.phases):
            raise ValueError(f"A schedule takes one or more Phase objects, not {phases!r}.")

    def __repr__(self) -> str:
        return f"Schedule({list(self.phases)}, reset={self.reset})"


class AlphaCycle(Schedule):
    """Leabra's trial: a minus phase of expectation, then a plus phase with the targets.

    Args:
        quarter: The length of a quarter, in ms.
        minus_quarters: Quarters in the minus phase.
        plus_quarters: Quarters in the plus phase.
    """

    def __init__(
        self, quarter: float = 25.0, *, minus_quarters: int = 3, plus_quarters: int = 1
    ) -> None:
        minus = Phase("minus", quarter * minus_quarters, quarters=minus_quarters)
        plus = Phase("plus", quarter * plus_quarters, quarters=plus_quarters, targets=True)
        super().__init__([minus, plus])
