from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._network import Contents, Recording
from .._numerics.steps import whole_steps
from .._support.devices import on_host
from ._axes import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 10

Units = Sequence[int] | slice | Tensor


@on_host
def _chosen(units: Units | None, size: int) -> Tensor:
    """The flat numbers that ``units=`` picks, in its order."""
    every = torch.arange(size)
    if units is None or isinstance(units, slice):
        numbers = torch.tensor(range(size)[units or slice(None)])
    else:
        numbers = torch.as_tensor(units).cpu().flatten()
    if numbers.dtype == torch.bool and len(numbers) == size:
        numbers = every[numbers]
    if not len(numbers):
        raise ValueError(f"units picks none of the {size} that were recorded.")
    whole = not numbers.is_floating_point() and numbers.dtype != torch.bool
    if not whole or not -size <= int(numbers.min()) <= int(numbers.max()) < size:
        raise ValueError(
            f"units must be flat numbers below {size}, a slice, or a mask of that size, not {units!r}."
        )
    return every[numbers.long()]


@on_host
def _events(recording: Recording, row: int, units: Units | None) -> tuple[Tensor, Tensor, Tensor]:
    """The chosen units' spikes as times and places among them, and those units, each once."""
    size = math.prod(recording.shape)
    chosen = torch.tensor([*dict.fromkeys(_chosen(units, size).tolist())])
    times, spiked = recording.events(row)
    places = torch.full((size,), -1).index_put((chosen,), torch.arange(len(chosen)))[spiked]
    return times[places >= 0], places[places >= 0], chosen


def _say(ax: Axes, recording: Recording, row: int | None, *notes: str) -> None:
    """Name what is drawn, where that is not all that was recorded."""
    rows = Contents(recording).rows
    notes += (f"row {row % rows} of a batch of {rows}",) if row is not None and rows > 1 else ()
    if notes:
        ax.set_title(", ".join(notes), loc="right", fontsize="small")


def raster(
    recording: Recording,
    *,
    units: Units | None = None,
    row: int = 0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A mark for each spike, by time and unit.

    Args:
        recording: What to draw from.
        units: Flat numbers, a slice or a mask. They stand from the bottom up in this order, without
            gaps, and the axis shows their numbers in the layer. By default all.
        row: The row of the batch.
        ax: Where to draw.
        **style: Goes to ``Axes.plot``.
    """
    times, places, chosen = _events(recording, row, units)
    ax, size = axes(ax), len(chosen)
    numbers = Contents(recording).units
    chosen = torch.tensor([numbers[n] for n in chosen.tolist()], device="cpu")
    _say(ax, recording, row)
    # Neighbours keep their numbers as heights, so that several calls can share the axes.
    in_a_row = bool((chosen.diff() == 1).all())
    first = int(chosen[0]) if in_a_row else 0
    marks = {"marker": "|", "markersize": min(120 / size, 10)} if size <= 60 else {"marker": "."}
    look = {"linestyle": "none", "markersize": 1.5, "color": "black", **marks, **style}
    ax.plot(times.numpy(), (first + places).numpy(), rasterized=len(times) > 10_000, **look)
    low, high = first - 0.5, first + size - 0.5
    if len(ax.lines) > 1:
        low, high = min(low, ax.get_ylim()[0]), max(high, ax.get_ylim()[1])
    ax.set(xlabel="time (ms)", ylabel="unit", ylim=(low, high))
    ax.locator_params("y", integer=True, min_n_ticks=1)
    if not in_a_row:
        labels = {float(n): str(unit) for n, unit in enumerate(chosen.tolist())}
        ax.yaxis.set_major_formatter(lambda place, _: labels.get(place, ""))
    if len(recording):
        ax.set_xlim(*recording.span)
    return ax


def traces(
    recording: Recording,
    name: str | None = None,
    *,
    units: Units | None = None,
    row: int = 0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A variable over time, one line per unit or synapse.

    Args:
        recording: What to draw from.
        name: By default the first variable that is not spikes.
        units: Flat numbers, a slice or a mask. By default the first ten, and the figure says so.
        row: The row of the batch, for a variable that has rows.
        ax: Where to draw.
        **style: Goes to ``Axes.plot``.
    """
    name = name or next(
        (n for n in recording if n != Contents(recording).spikes), recording.keys()[0]
    )
    values = recording[name]
    values = values if name in Contents(recording).unbatched else values[:, row]
    values = values.reshape(len(values), math.prod(values.shape[1:]))
    chosen = slice(_MOST_LINES) if units is None else _chosen(units, values.shape[1])
    ax = axes(ax)
    ax.plot(
        recording.times.numpy(), values[:, chosen].double().numpy(), **{"linewidth": 1, **style}
    )
    ax.set(xlabel="time (ms)", ylabel=plain(name))
    cut = units is None and values.shape[1] > _MOST_LINES
    notes = [f"the first {_MOST_LINES} of {values.shape[1]}; choose with units="] * cut
    _say(ax, recording, None if name in Contents(recording).unbatched else row, *notes)
    return ax


@on_host
def rates(
    recording: Recording,
    *,
    window: float = 10.0,
    units: Units | None = None,
    row: int = 0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The mean firing rate in windows of about ``window`` ms. The rest is as in ``raster``."""
    if not window > 0:
        raise ValueError(f"window must be a positive number of ms, not {window!r}.")
    times, _, chosen = _events(recording, row, units)
    (start, stop), dt = recording.span, recording.dt
    steps, width = round((stop - start) / dt), max(whole_steps(window, dt), 1)
    edges = torch.tensor([*range(0, steps, width), steps], dtype=torch.float64) * dt + start
    counts = torch.bincount(
        ((times - start) / dt).round().long() // width, minlength=len(edges) - 1
    )
    ax = axes(ax)
    _say(ax, recording, row)
    hertz = counts * 1000 / (edges.diff() * len(chosen))
    style.setdefault("baseline", None)
    ax.stairs(hertz.numpy(), edges.numpy(), **style)
    ax.set(xlabel="time (ms)", ylabel="rate (Hz)", ylim=(0, None))
    return ax
