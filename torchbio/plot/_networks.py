from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core import View, as_tensor, declared, steppable, wiring
from .._network import Network, grids
from ..layers import Layer
from ..synapses import Projection
from ._axes import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS = 1000  # Along one side of a picture of sparse weights.
_MOST_ROWS = 8
_ROLE_COLOURS = {"input": "#cfe3f5", "hidden": "#eeeeee", "target": "#fbdcc0"}


def _show(picture: Tensor, ax: Axes | None, label: str, style: dict[str, Any]) -> Axes:
    ax = axes(ax, (4.5, 4.0))
    known = picture[picture.isfinite()]
    top = (float(known.abs().max()) if len(known) else 0.0) or 1.0
    signed = bool((known < 0).any())
    look = {"cmap": "RdBu_r" if signed else "magma", "vmin": -top * signed, "vmax": top, **style}
    ax.set_facecolor("0.6")  # Shows through the gaps.
    image = ax.imshow(picture.numpy(), interpolation="nearest", **look)
    ax.figure.colorbar(image, ax=ax, label=plain(label), shrink=0.8)
    return ax


def _label_grid(ax: Axes, title: str, most: int, count: int, what: str) -> None:
    """Say which way up the picture is, and what it leaves out."""
    ax.set(title=plain(title), xticks=[])
    ax.set_yticks([0], ["row 0"])
    if count > most:
        ax.set_xlabel(f"the first {most} of {count} {what}")


def activity(
    source: Layer | View | Tensor, name: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """One value for each unit, in the units' shape. The first eight rows stand side by side.

    Row 0 of the units is at the top, as in a picture. ``origin="lower"`` gives emergent's view.

    Args:
        source: A layer or a view of one; or values ``[rows, *shape]``, as in a data set or from
            ``predict``. Give a single pattern of several dimensions as ``pattern[None]``.
        name: The layer's variable, by default its output. With values, the label of the colours.
        ax: Where to draw.
        **style: Goes to ``Axes.imshow``.
    """
    if isinstance(source, Layer | View):
        view = source[...]
        name, title = name or view.layer.output, declared(view.layer).label
        values = getattr(view, name).reshape(-1, *view.shape)
    else:
        values, title = torch.atleast_2d(as_tensor("activity: source", source)), ""
        if not values.numel():
            raise ValueError(f"activity: values of shape {tuple(values.shape)} are empty.")
    picture = grids.activity_grid(values, tuple(values.shape[1:]), _MOST_ROWS)
    ax = _show(picture, ax, name or "", style)
    _label_grid(ax, title, _MOST_ROWS, len(values), "patterns")
    return ax


def weights(projection: Projection, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The weights, receivers by senders. Absent synapses are grey; a large matrix shows local means."""
    post, pre = (index.cpu() for index in projection.indices())
    shape = (wiring(projection).post.size, wiring(projection).pre.size)
    rows, columns = (min(size, _MOST_CELLS) for size in shape)
    cells = post * rows // shape[0] * columns + pre * columns // shape[1]
    values = wiring(projection).layout.weights().to("cpu", torch.float32)
    means = torch.bincount(cells, values, rows * columns) / torch.bincount(
        cells, None, rows * columns
    )
    ends = (shape[0] - 0.5, -0.5)[:: -1 if style.get("origin") == "lower" else 1]
    frame = {"extent": (-0.5, shape[1] - 0.5, *ends), "aspect": "auto"}
    label = "weight" if (rows, columns) == shape else "mean of neighbouring weights"
    ax = _show(means.reshape(rows, columns), ax, label, frame | style)
    ax.set(title=plain(declared(projection).label), xlabel="sender", ylabel="receiver")
    return ax


def receptive_fields(
    projection: Projection, *, most: int = 100, ax: Axes | None = None, **style: Any
) -> Axes:
    """The weights into each of the first ``most`` receivers, in the senders' shape, as in ``activity``."""
    ax = _show(grids.receptive_fields(projection, most), ax, "weight", style)
    shared = projection.storage == "shared"
    count = len(projection.weight) if shared else wiring(projection).post.size
    _label_grid(ax, declared(projection).label, most, count, "kernels" if shared else "receivers")
    return ax


def _places(net: Network) -> dict[str, tuple[float, float]]:
    """Each layer stands one level above the highest of the earlier layers that send to it."""
    levels: dict[str, int] = {}
    for name, layer in net.layers.items():
        senders = [
            steppable(wiring(p).pre.layer).name
            for p in net.projections.values()
            if wiring(p).post.layer is layer
        ]
        below = [levels[sender] + 1 for sender in senders if sender in levels]
        levels[name] = 0 if layer.role == "input" else max(below, default=0)
    widths, seen, places = Counter(levels.values()), Counter[int](), {}
    for name, level in levels.items():
        places[name] = (seen[level] - (widths[level] - 1) / 2, float(level))
        seen[level] += 1
    return places


def graph(net: Network, *, ax: Axes | None = None) -> Axes:
    """The layers as boxes and the projections as arrows: red to the target ``"inh"``, else grey."""
    places = _places(net)
    half = max((x for x, _ in places.values()), default=0.0) + 0.7
    top = max((y for _, y in places.values()), default=0.0)
    ax = axes(ax, (max(3.2 * half, 3.5), 1.2 * top + 1.8))
    boxes = {}
    for name, layer in net.layers.items():
        text = f"{plain(name)}\n{type(layer).__name__} {'×'.join(map(str, layer.shape))}"
        frame = {"boxstyle": "round,pad=0.4", "facecolor": _ROLE_COLOURS[layer.role]}
        boxes[name] = ax.text(*places[name], text, ha="center", va="center", size=9, bbox=frame)
    drawn = Counter[tuple[str, str]]()
    for projection in net.projections.values():
        ends = (
            steppable(wiring(projection).pre.layer).name,
            steppable(wiring(projection).post.layer).name,
        )
        drawn[ends] += 1
        arrow: dict[str, Any] = {
            "arrowstyle": "-|>",
            "color": "firebrick" if projection.target == "inh" else "0.35",
        }
        if ends[0] == ends[1]:
            arrow["connectionstyle"] = f"arc3,rad={0.8 + 0.8 * drawn[ends]}"
            own = boxes[ends[0]]
            ax.annotate(
                "", (1.05, 1.0), (1.05, 0.0), xycoords=own, textcoords=own, arrowprops=arrow
            )
            continue
        far = abs(places[ends[0]][1] - places[ends[1]][1]) > 1
        arrow["connectionstyle"] = f"arc3,rad={0.2 * drawn[ends] + 0.35 * far}"
        arrow |= {
            "patchA": boxes[ends[0]].get_bbox_patch(),
            "patchB": boxes[ends[1]].get_bbox_patch(),
        }
        ax.annotate("", places[ends[1]], places[ends[0]], arrowprops=arrow)
    ax.set(xlim=(-half, half), ylim=(-0.5, top + 0.5))
    ax.set_axis_off()
    return ax
