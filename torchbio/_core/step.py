"""The order of events in a step. It is written here, and every way to run a step derives from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .interfaces import Steppable, steppable, wiring
from .modes import is_transformed
from .sampling import MakeRoom, Sample
from .script import Context, Operation, StepValues

STEP = (
    "before_step",  # Growth rules may create and prune synapses.
    "emit",  # Layers prepare the signal that they send.
    "transmit",  # Projections carry signals to the layers, and rules see the spikes that arrive.
    "step",  # Layers advance.
    "learn",  # Synapses advance, and per-step rules see the layers' new state.
    "tick",  # The clocks move on.
    "record",  # Recorders take their samples.
    "after_step",  # Growth rules have a second turn.
)


@dataclass(eq=False)
class Transmit(Operation):
    """Sends a projection's signal through its weights."""

    projection: Any

    def run(self, step_values: StepValues) -> None:
        wiring(self.projection).transmit(step_values)


@dataclass(eq=False)
class Restructure(Operation):
    """Gives a growth rule its turn, first or last in a step. Native code returns to Python for it."""

    projection: Any
    method: str

    def run(self, step_values: StepValues) -> None:
        wiring(self.projection).take_turn(self.method, step_values)


@dataclass(eq=False)
class Tick(Operation):
    """Ends a step: the clocks move on, and what was delivered is forgotten."""

    components: list[Any]

    def run(self, step_values: StepValues) -> None:
        step_values.inputs = {}
        in_place = not is_transformed()
        for component in self.components:
            if in_place:
                component._tensor("_tick").add_(1)
            else:
                component._buffers["_tick"] = component._tensor("_tick") + 1


def step_operations(
    components: Sequence[Any], context: Context, samples: Sequence[Sample] = ()
) -> list[Operation]:
    """List the operations of one step. At each point of ``STEP``, the components act in turn.

    A ``Steppable`` may be passed in place of its component, to run that in another way than usual.
    """
    members = [c if isinstance(c, Steppable) else steppable(c) for c in components]
    operations: list[Operation] = []
    for point in STEP:
        if point == "tick":
            operations.append(Tick([member.part for member in members]))
        elif point == "record":
            operations += [MakeRoom(list(samples)), *samples] if samples else []
        else:
            for member in members:
                operations += member.operations(point, context)
    return operations
