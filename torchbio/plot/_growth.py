from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._support.devices import on_host
from .._support.errors import check_count, suggest
from ._axes import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..models import DevelopingNetwork

_SIGNS = ((1, "excitatory", "tab:red"), (-1, "inhibitory", "tab:blue"))


def space(
    net: DevelopingNetwork,
    along: Sequence[int] | None = None,
    *,
    most: int = 3000,
    ax: Axes | None = None,
) -> Axes:
    """A developing network's synapses, active nodes, sensors and outputs, where they lie.

    Args:
        net: The network.
        along: The two or three axes of its grid to show. By default the first three. A grid with one
            axis is drawn as a circle.
        most: Of the synapses, draw only this many, evenly spread.
        ax: For three axes, it needs ``projection="3d"``.
    """
    check_count("space: most", most)
    places = net.positions.double().numpy()
    if places.shape[1] == 1:
        angle = 2 * np.pi * (places[:, 0] + 0.5) / len(places)
        places = np.stack([-np.sin(angle), -np.cos(angle)], 1)
    count = places.shape[1]
    room = 3 if ax is None or ax.name == "3d" else 2
    along = list(range(min(count, room)) if along is None else along)
    if len(along) not in (2, room) or not all(axis in range(count) for axis in along):
        raise ValueError(f"space: along must name from 2 to {room} of {count} axes, not {along}.")
    places = places[:, along]
    if ax is None:
        from matplotlib import pyplot  # Slow to import.

        figure = pyplot.figure(figsize=(6.0, 5.0), layout="constrained")
        ax = figure.add_subplot(projection="3d" if len(along) == 3 else None)
    post, pre = (index.cpu().numpy() for index in net.synapses.indices())
    shown = np.arange(len(pre)) % max(-(-len(pre) // most), 1) == 0
    for sign, label, colour in _SIGNS:
        chosen = shown & (net.synapses.sign.cpu().numpy() == sign)
        ends = places[pre[chosen]], places[post[chosen]]
        path = np.stack([*ends, np.full_like(ends[0], np.nan)], 1).reshape(-1, len(along))
        ax.plot(*path.T, color=colour, linewidth=0.5, alpha=0.6, label=label)
    active = net.nodes.x[0].flatten().cpu().numpy() != 0
    ax.plot(*places[active].T, ".", color="0.3", markersize=1, alpha=0.4, label="active")
    for group, label, look in ((net.sensors, "sensor", "g^"), (net.outputs, "output", "ms")):
        if len(group):
            nodes = np.concatenate([each.get_buffer("nodes").cpu() for each in group.values()])
            ax.plot(*places[nodes].T, look, markersize=3, label=label)
    for letter, axis, values in zip("xyz", along, places.T, strict=False):
        limits = (values.min() - 0.5, values.max() + 0.5)
        ax.set(**{f"{letter}label": f"axis {axis}", f"{letter}lim": limits})
    ax.set_title(f"cycle {net.cycle}: {len(pre):,} synapses")
    ax.legend(loc="upper left", fontsize="x-small")
    return ax


@on_host
def growth(
    history: Mapping[str, Tensor], *names: str, ax: Axes | None = None, **style: Any
) -> Axes:
    """Entries of the history of a developing network over its cycles. By default, the synapses."""
    names = names or ("synapses",)
    for name in names:
        if name not in history:
            raise KeyError(f"The history has no {name!r}. {suggest(name, history)}")
    ax = axes(ax)
    for name in names:
        values = torch.as_tensor(history[name]).cpu()
        cycles = history.get("cycle", torch.arange(1, len(values) + 1))
        ax.plot(cycles, values, **{"label": plain(name), **style})
    ax.set(xlabel="cycle", ylabel=plain(names[0]) if len(names) == 1 else "")
    if len(ax.lines) > 1:
        ax.legend(fontsize="x-small")
    return ax
