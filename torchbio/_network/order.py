"""The order of events in a step and in a trial. It is written here and nowhere else."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._core import Advance, Block, Context, MakeRoom, Operation, RowCursor, Tick
from .schedule import Phase

if TYPE_CHECKING:
    from .network import Network


def step(net: Network, context: Context) -> list[Operation]:
    samples = [sample for recorder in net._recorders for sample in recorder._samples]
    layers, projections = net.layers.values(), net.projections.values()
    return [
        *(turn for projection in projections for turn in projection._turn("before_step", context)),
        *(call for layer in layers for call in layer._stages("emit", context)),
        *(call for projection in projections for call in projection._before_cells(context)),
        *(call for layer in layers for call in layer._stages("step", context)),
        *(call for projection in projections for call in projection._after_cells(context)),
        Tick([*layers, *projections]),
        *([MakeRoom(samples), *samples] if samples else []),
        *(turn for projection in projections for turn in projection._turn("after_step", context)),
    ]


def scales(net: Network, *, observe: bool) -> list[Operation]:
    """Within a trial, scales follow ``abs`` and ``rel`` but keep the activity seen at its start."""
    projections = net.projections.values()
    return [s for p in projections for s in p._scale_stages(Context(), observe=observe)]


@dataclass(frozen=True)
class Moment:
    """A point of a trial at which a hook may listen. It is ``cycle`` steps after the start."""

    event: str
    phase: Phase
    quarter: int
    cycle: int


def open_trial(net: Network, learn: bool) -> list[Operation]:
    """Layer by layer, so a projection from a later layer sees an activity that is a trial older."""
    context = Context(learn)
    operations: list[Operation] = []
    for layer in net.layers.values():
        operations += layer._stages("adapt", context) if learn and layer.training else []
        for projection in net.projections.values():
            operations += (
                projection._scale_stages(context) if projection._post.layer is layer else []
            )
    return operations


def takes_trains(layer: object) -> bool:
    """Whether a layer's data has a value for each step of a trial."""
    return bool(getattr(type(layer), "takes_trains", False))


def trial(
    net: Network, phases: tuple[Phase, ...], cursors: dict[str, RowCursor], learn: bool
) -> list[Block | Moment]:
    """All that follows ``open_trial``. The block before each ``cycle_end`` is that quarter's steps."""
    layers, projections = net.layers.values(), net.projections.values()

    def context_of(phase: Phase, *, targets: bool = True) -> Context:
        shown = {"input": phase.inputs, "target": phase.targets and targets, "hidden": False}
        return Context(
            learn, phase, {name: t for name, t in cursors.items() if shown[net[name].role]}
        )

    def everywhere(method: str, context: Context) -> list[Operation]:
        return [
            *(call for layer in layers for call in layer._stages(method, context)),
            *(call for projection in projections for call in projection._both(method, context)),
        ]

    context = context_of(phases[0], targets=False)
    forget = [call for projection in projections for call in projection._forget_stages(Context())]
    pieces: list[Block | Moment] = [Block(everywhere("start_trial", context) + forget)]
    trains = [cursor for name, cursor in cursors.items() if takes_trains(net[name])]
    onward: list[Operation] = [Advance(trains)] if trains else []
    quarter = cycle = 0
    for phase in phases:
        context, steps = context_of(phase), phase._steps_per_quarter(net.dt)
        pieces += [
            Block(everywhere("start_phase", context)),
            Moment("phase_start", phase, quarter, cycle),
        ]
        for last in range(phase.quarters - 1, -1, -1):
            pieces.append(Moment("quarter_start", phase, quarter, cycle))
            pieces += [
                Block(step(net, context) + onward, steps),
                Moment("cycle_end", phase, quarter, cycle),
            ]
            cycle += steps
            pieces += [] if last else [Block(everywhere("end_phase", context))]
            pieces.append(Moment("quarter_end", phase, quarter, cycle))
            quarter += 1
        pieces.append(Moment("phase_end", phase, quarter - 1, cycle))
    learning = [call for projection in projections for call in projection._learning_stages(context)]
    return [*pieces, Block(everywhere("end_trial", context) + learning + forget)]
