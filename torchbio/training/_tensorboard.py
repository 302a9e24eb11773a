from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._core import steppable, wiring
from .._network import Network, Recording, grids
from .._support import ranks
from .._support.devices import on_host
from .._support.errors import check_count
from .._support.files import FilePath
from ..layers import Layer
from ..layers._base import LayerSteps
from ..synapses import Projection
from ._hooks import Hook

if TYPE_CHECKING:
    from ._trainer import Trainer

_MOST_UNITS = 1 << 16  # Larger layers get histograms, but no pictures.
_MOST_PIXELS = 1 << 20
_MOST_VALUES = 1 << 20  # In a histogram; beyond that, an even sample.
_SEQUENTIAL = ((0.05, 0.03, 0.2), (0.5, 0.15, 0.5), (0.95, 0.45, 0.2), (1.0, 0.98, 0.7))
_DIVERGING = ((0.1, 0.3, 0.75), (1.0, 1.0, 1.0), (0.75, 0.1, 0.1))
_GAP = 0.55


@on_host
def _coloured(picture: Tensor, top: float | None) -> Tensor:
    """As ``[3, height, width]``, enlarged so that a browser does not blur it."""
    gaps, values = ~picture.isfinite(), picture.nan_to_num(0, 0, 0)
    signed = bool((values < 0).any())
    top = max(top or 0.0, float(values.abs().max())) or 1.0
    colours = torch.tensor(_DIVERGING if signed else _SEQUENTIAL)
    place = ((values / top + 1) / 2 if signed else values / top) * (len(colours) - 1)
    below = place.long().clamp(max=len(colours) - 2)
    image = torch.lerp(colours[below], colours[below + 1], (place - below)[..., None])
    image[gaps] = _GAP
    zoom = max(min(400 // max(picture.shape), 32), 1)
    return image.repeat_interleave(zoom, 0).repeat_interleave(zoom, 1).permute(2, 0, 1)


class TensorBoard(Hook):
    """Logs each epoch's metrics, activity and weights. ``log`` does so for any module, by itself.

    The tags are the history's keys; ``activity/<layer>/minus`` and ``/plus`` for the last trial;
    ``weights/<projection>``; ``receptive_fields/<projection>``; ``synapses/<projection>`` for the
    count of a sparse one; and for spiking layers ``raster/<layer>`` and ``rate/<layer>``, in Hz.

    Args:
        destination: A folder, or a ``SummaryWriter`` of your own, which is left open.
        every: Epochs between pictures and histograms. Metrics are logged after each.
    """

    def __init__(self, destination: FilePath | Any = "runs", *, every: int = 1) -> None:
        check_count("TensorBoard: every", every)
        own = isinstance(destination, str | os.PathLike)
        if not own and not hasattr(destination, "add_scalar"):
            raise TypeError(f"TensorBoard takes a folder or a SummaryWriter, not {destination!r}.")
        self._folder: str | None = os.fspath(destination) if own else None
        self._writer: Any = None if own else destination
        self.every = every
        self._recorders: dict[str, Any] = {}

    @property
    def writer(self) -> Any:
        """The ``SummaryWriter``, for adding to the log."""
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter  # Slow to import.

            self._writer = SummaryWriter(self._folder)
        return self._writer

    def close(self) -> None:
        """Write everything out. Logging again opens a new file in the same folder."""
        if self._writer is not None:
            self._writer.flush()
            if self._folder is not None:
                self._writer.close()
                self._writer = None

    def on_fit_start(self, trainer: Trainer) -> None:
        if ranks.rank() > 0:
            return
        if self._folder is not None:
            # So that a bad folder fails before any training.
            os.makedirs(self._folder, exist_ok=True)
        net = trainer.net
        steps = round(sum(phase.duration for phase in trainer.schedule.phases) / net.dt)
        for name, layer in net.layers.items():
            if (spikes := LayerSteps(layer).spike_name) is not None:
                self._recorders[name] = net.record(layer, spikes, limit=steps)

    def on_epoch_end(self, trainer: Trainer) -> None:
        if ranks.rank() > 0:
            return
        for name, values in trainer.history.items():
            if not math.isnan(values[-1]):
                self.writer.add_scalar(name, values[-1], trainer.epoch)
        if trainer.epoch % self.every == 0:
            for name, recorder in self._recorders.items():
                self._spikes(name, recorder, trainer.epoch)
            self.log(trainer.net, trainer.epoch)

    def on_fit_end(self, trainer: Trainer) -> None:
        while self._recorders:
            self._recorders.popitem()[1].stop()
        self.close()

    def log(self, module: nn.Module | Recording, step: int, *, name: str = "") -> None:
        """Log the activity and weights of a module, or the raster and rate of a recording.

        Args:
            module: Any ``nn.Module``; torchbio's layers may be anywhere in it.
            step: Its place on TensorBoard's axis.
            name: Goes in front of the names in the tags.
        """
        if ranks.rank() > 0:
            return
        if isinstance(module, Recording):
            self._spikes(name or "spikes", module, step)
        elif isinstance(module, nn.Module):
            self._visit(name, module, step)
        else:
            raise TypeError(f"TensorBoard.log takes an nn.Module or a recording, not {module!r}.")
        self.writer.flush()

    def _visit(self, path: str, module: nn.Module, step: int) -> None:
        name = path or type(module).__name__
        children = dict(module.named_children())
        if isinstance(module, Network):
            children = {**module.layers, **module.projections}
        elif isinstance(module, Layer):
            self._activity(name, module, step)
        elif isinstance(module, Projection):
            self._synapses(name, module, step)
        elif isinstance(module, nn.Linear | nn.Conv2d):
            weight = module.weight[:100]
            if weight.numel() <= _MOST_PIXELS:
                fields = grids.field_grid(weight, tuple(weight.shape[1:]))
                self._picture(f"receptive_fields/{name}", fields, step)
        for key, parameter in module.named_parameters(recurse=False):
            if not (key == "weight" and isinstance(module, Projection)):
                self._histogram(f"weights/{name}.{key}", parameter, step)
        for key, child in children.items():
            self._visit(f"{path}.{key}" if path else key, child, step)

    def _activity(self, name: str, layer: Layer, step: int) -> None:
        phases = {"/minus": "act_m", "/plus": "act_p"}
        # A Leabra layer that has not been through a trial has only its present activity to show.
        if "act_p" not in steppable(layer).names or not (layer.act_m.any() or layer.act_p.any()):
            phases = {"": layer.response if getattr(layer, layer.response).any() else layer.output}
        for suffix, variable in phases.items():
            values = getattr(layer, variable)
            if layer.size <= _MOST_UNITS:
                picture = grids.activity_grid(values, layer.shape)
                self._picture(f"activity/{name}{suffix}", picture, step, 1.0)
            else:
                self._histogram(f"activity/{name}{suffix}", values, step)

    def _synapses(self, name: str, projection: Projection, step: int) -> None:
        weight, present = projection.weight.detach(), projection._buffers.get("mask")
        self._histogram(f"weights/{name}", weight if present is None else weight[present], step)
        if projection.storage == "sparse":
            self.writer.add_scalar(f"synapses/{name}", projection.size, step)
        most = min(_MOST_PIXELS // wiring(projection).pre.size, 100)
        if wiring(projection).pre.size <= _MOST_UNITS:
            self._picture(
                f"receptive_fields/{name}", grids.receptive_fields(projection, most), step
            )

    def _spikes(self, name: str, recording: Recording, step: int) -> None:
        picture = grids.raster(*recording.events(), recording.span, math.prod(recording.shape))
        self._picture(f"raster/{name}", picture, step)
        self.writer.add_scalar(f"rate/{name}", float(recording.rates().mean()), step)

    def _picture(self, tag: str, picture: Tensor, step: int, top: float | None = None) -> None:
        self.writer.add_image(tag, _coloured(picture, top), step)

    def _histogram(self, tag: str, values: Tensor, step: int) -> None:
        flat = values.detach().reshape(-1)
        flat = flat[:: len(flat) // _MOST_VALUES + 1].to("cpu", torch.float32)
        if flat.isfinite().any():
            self.writer.add_histogram(tag, flat[flat.isfinite()], step, bins=50)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_recorders": {}, "_writer": None if self._folder else self._writer}
