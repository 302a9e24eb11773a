"""Recording the BOLD signal of a region that is made of one or several layers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import State, View, steppable
from .._support.errors import check_count, suggest
from ..layers import Balloon, Layer
from ..synapses import FixedProbability, SynapseModel
from .assembly import Assembly


class MeanActivity(SynapseModel):
    """Sends the mean of a variable over the senders, through no synapse.

    With a ``baseline``, it sends nothing for that long, and then the relative change from the mean
    over that time, which is kept as ``resting``.
    """

    share: Tensor
    baseline: Tensor

    def __init__(self, variable: str, in_hz: bool, share: float, baseline: float) -> None:
        super().__init__()
        self._variable, self._in_hz = variable, in_hz
        self.add_constant("share", share)
        self.add_constant("baseline", baseline, minimum=0)
        self.add_state("drive", per="projection")
        self.add_state("resting", per="projection")
        self.add_state("_seen_steps", per="projection", batched=False, dtype=torch.int32)

    def release(self, s: State, signal: Tensor) -> Tensor:
        activity = s.mean(s.pre[self._variable].to(s.dt.dtype))
        activity = activity * (1000.0 / s.dt) if self._in_hz else activity
        length = s.steps(self.baseline)
        measuring = s._seen_steps < length
        s._seen_steps = torch.where(measuring, s._seen_steps + 1, s._seen_steps)
        nearer = s.resting + (activity - s.resting) / s._seen_steps.clamp(min=1)
        s.resting = torch.where(measuring, nearer, s.resting)
        known = ~measuring & (s.resting != 0)
        change = (activity - s.resting) / torch.where(known, s.resting.abs(), 1.0)
        s.drive = torch.where(length > 0, torch.where(known, change, 0.0), activity)
        return signal

    def deliver(self, s: State) -> None:
        s.send(self.share * s.drive)


def _one_each(what: str, given: Any, count: int) -> list[Any]:
    many = not isinstance(given, str) and hasattr(given, "__len__")
    if many and len(given) != count:
        raise ValueError(f"record_bold: give one {what}, or {count}, not {len(given)}.")
    return list(given) if many else [given] * count


def add_bold_model(
    net: Assembly,
    sources: str | Layer | View | Sequence[str | Layer | View],
    names: tuple[str, ...],
    variable: str | Sequence[str] | None,
    baseline: float | Sequence[float],
    scale: float | Sequence[float] | None,
    model: Layer | None,
    name: str | None,
    every: int,
) -> Layer:
    """Add the model and its projections, and return the model. All checks come before any change."""
    listed = [sources] if isinstance(sources, str) or not isinstance(sources, Sequence) else sources
    ends = [net._own(source) for source in listed]
    if not ends:
        raise ValueError("record_bold: give at least one layer.")
    check_count("record_bold: every, a number of steps,", every)
    model = Balloon() if model is None else model
    if not isinstance(model, Layer) or not model.targets:
        raise TypeError(f"record_bold: model must be a layer such as Balloon(), not {model!r}.")
    sizes = [end.size for end in ends]
    shares = [size / sum(sizes) for size in sizes] if scale is None else scale
    given = {"variable": variable, "scale": shares, "baseline": baseline}
    each = [_one_each(what, value, len(ends)) for what, value in given.items()]
    wanted, pools = [(model, recorded) for recorded in names], []
    for end, read, share, span in zip(ends, *each, strict=True):
        layer = end.layer if isinstance(end, View) else end
        read = layer.output if read is None else read
        wanted.append((layer, read))
        if span != 0 and not net.dt / 2 < span < math.inf:
            raise ValueError(
                f"record_bold: baseline must be 0, or a step or more, not {span!r} ms."
            )
        pools.append(
            MeanActivity(read, layer.sends == "spikes" and read == layer.signal, share, span)
        )
    for layer, read in wanted:
        known = steppable(layer)
        if read not in known.names or read.startswith("_"):
            raise ValueError(f"{known.label} has no {read!r}. {suggest(read, known.names)}")
    if name is None:
        name = next(
            n
            for k in range(1, len(net.layers) + 2)
            if (n := f"bold#{k}".removesuffix("#1")) not in net
        )
    net.add(name, model)
    for end, pool in zip(ends, pools, strict=True):
        net.connect(end, model, FixedProbability(0.0), synapse=pool, scaling=False)
    return model
