"""The order of events in a trial. That within each of its steps is ``STEP``, in ``_core``."""

from __future__ import annotations

from dataclasses import dataclass

from .._core import Advance, Block, Context, Operation, RowCursor, steppable
from ..synapses._projection.wiring import ProjectionWiring
from .assembly import Assembly
from .driver import Driver
from .schedule import Phase, steps_per_quarter


def scales(net: Assembly, *, observe: bool) -> list[Operation]:
    """List the calls that update the net-input scales.

    Without ``observe`` they follow ``abs`` and ``rel``, but keep the activity that they saw last.
    """
    wirings = [ProjectionWiring(projection) for projection in net.projections.values()]
    return [call for wiring in wirings for call in wiring.scaling(Context(), observe=observe)]


@dataclass(frozen=True)
class Moment:
    """A point of a trial at which a hook may listen. It is ``cycle`` steps after the start."""

    event: str
    phase: Phase
    quarter: int
    cycle: int


def open_trial(net: Assembly, learn: bool) -> list[Operation]:
    """List what opens a trial: each layer adapts, and then the projections into it are rescaled.

    As in emer/leabra, a projection from a later layer thus sees an activity that is a trial older.
    """
    context = Context(learn)
    wirings = [ProjectionWiring(projection) for projection in net.projections.values()]
    operations: list[Operation] = []
    for name, layer in net.layers.items():
        if learn and layer.training:
            operations += steppable(layer).operations("adapt", context)
        operations += [
            call for w in wirings if w.destination == name for call in w.scaling(context)
        ]
    return operations


def takes_trains(layer: object) -> bool:
    """Tell whether a layer's data has a value for each step of a trial."""
    return bool(getattr(type(layer), "takes_trains", False))


def trial(
    net: Assembly, phases: tuple[Phase, ...], cursors: dict[str, RowCursor], learn: bool
) -> list[Block | Moment]:
    """List all that follows ``open_trial``. The block before a ``cycle_end`` is a quarter's steps."""
    driver = Driver(net)
    members = [steppable(component) for component in driver.components]

    def context_of(phase: Phase, *, targets: bool = True) -> Context:
        shown = {"input": phase.inputs, "target": phase.targets and targets, "hidden": False}
        return Context(
            learn, phase, {name: t for name, t in cursors.items() if shown[net[name].role]}
        )

    def at(context: Context, *points: str) -> Block:
        return Block([o for point in points for m in members for o in m.operations(point, context)])

    context = context_of(phases[0], targets=False)
    pieces: list[Block | Moment] = [at(context, "start_trial", "forget")]
    trains = [cursor for name, cursor in cursors.items() if takes_trains(net[name])]
    onward: list[Operation] = [Advance(trains)] if trains else []
    quarter = cycle = 0
    for phase in phases:
        context, steps = context_of(phase), steps_per_quarter(phase, net.dt)
        pieces += [at(context, "start_phase"), Moment("phase_start", phase, quarter, cycle)]
        for last in range(phase.quarters - 1, -1, -1):
            pieces.append(Moment("quarter_start", phase, quarter, cycle))
            pieces += [
                Block(driver.step(context) + onward, steps),
                Moment("cycle_end", phase, quarter, cycle),
            ]
            cycle += steps
            pieces += [] if last else [at(context, "end_phase")]
            pieces.append(Moment("quarter_end", phase, quarter, cycle))
            quarter += 1
        pieces.append(Moment("phase_end", phase, quarter - 1, cycle))
    return [*pieces, at(context, "end_trial", "learn_from_trial", "forget")]
