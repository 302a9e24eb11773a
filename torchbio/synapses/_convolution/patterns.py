"""Patterns in which a window slides over the senders: convolution and pooling."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import State, broadcasts_to
from ..._support.errors import check_choice
from .._parts import SynapseModel
from .._patterns.basic import Ends, Pattern
from .._patterns.connections import Connections
from .._projection.projection import Projection
from .shared import SharedProjection, windows_of
from .windows import Grid, Sizes, Windows

Extent = int | Sequence[int]


def _whole(what: str, given: Any, least: int) -> int | Sizes:
    several = isinstance(given, Sequence) and not isinstance(given, str)
    sizes = tuple(given) if several else (given,)
    whole = all(hasattr(n, "__index__") and not isinstance(n, bool) for n in sizes)
    if not whole or not 1 <= len(sizes) <= 3 or min(sizes) < least:
        raise ValueError(
            f"{what} is a whole number from {least} up, or one for each of up to three axes, "
            f"not {given!r}."
        )
    return tuple(map(int, sizes)) if several else int(given)


class _Sliding(Pattern):
    def __init__(self, size: Extent, stride: Extent, padding: Extent | str, dilation: Extent):
        kind = type(self).__name__
        self.size = _whole(f"{kind}: size", size, 1)
        self.stride = _whole(f"{kind}: stride", stride, 1)
        self.dilation = _whole(f"{kind}: dilation", dilation, 1)
        if isinstance(padding, str):
            check_choice(f"{kind}: padding, unless a number,", padding, ("same", "valid"))
        self.padding = (
            padding if isinstance(padding, str) else _whole(f"{kind}: padding", padding, 0)
        )
        given = (self.size, self.stride, self.padding, self.dilation)
        self._axes = {len(sizes) for sizes in given if isinstance(sizes, tuple)}
        if len(self._axes) > 1:
            raise ValueError(f"{kind}: the arguments {given} differ in their number of axes.")

    def _windows(self, sender: Sizes, receiver: Sizes) -> Windows:
        axes = max(self._axes, default=min(len(sender), 2))

        def each(given: Any) -> Sizes:
            return given if isinstance(given, tuple) else (given,) * axes

        pre, post = Grid.of(sender, axes, "senders"), Grid.of(receiver, axes, "receivers")
        size, stride, dilation = each(self.size), each(self.stride), each(self.dilation)
        spans = [d * (n - 1) + 1 for n, d in zip(size, dilation, strict=True)]
        if self.padding == "same":
            totals = [
                max(span - 1 - (n - 1) % step, 0)
                for n, span, step in zip(pre.places, spans, stride, strict=True)
            ]
        else:
            totals = [2 * n for n in each(0 if self.padding == "valid" else self.padding)]
        places = tuple(
            (n + total - span) // step + 1
            for n, total, span, step in zip(pre.places, totals, spans, stride, strict=True)
        )
        if min(places) < 1:
            raise ValueError(f"the window of {self} does not fit into senders of shape {sender}.")
        if places != post.places:
            raise ValueError(
                f"{self} over senders of shape {sender} needs receivers of shape "
                f"{post.shape_with(places, receiver)}, not {receiver}."
            )
        padding = tuple((total // 2, total - total // 2) for total in totals)
        return Windows(pre, post, size, stride, padding, dilation)

    def __repr__(self) -> str:
        dilation = "" if self.dilation == 1 else f", dilation={self.dilation}"
        rest = f"stride={self.stride}, padding={self.padding!r}{dilation}"
        return f"{type(self).__name__}({self.size}, {rest})"


class Convolution(_Sliding):
    """Each receiver from all channels of a window of senders, as in ``nn.Conv2d``.

    Layers are ``(channels, height, width)``, or ``(height, width)`` for one channel. In a layer of
    four dimensions the pools are the places, and a pool's units its channels. A ``size`` of one or
    three numbers makes a 1-D or 3-D convolution.

    The projection's ``weight`` can be given as a kernel: ``[out channels, in channels, *size]``.

    Args:
        size: The window.
        stride: How far it moves from one place of the receivers to the next.
        padding: Silent senders on each side. ``"same"`` takes as many as give one place for each
            stride, with an odd one at the end.
        dilation: The distance between the senders in a window.
        shared: One kernel serves all positions, and a rule changes it by the mean of its raw term over
            them. With False, each synapse has its own weight, as in any sparse projection.
    """

    def __init__(
        self,
        size: Extent,
        *,
        stride: Extent = 1,
        padding: Extent | str = 0,
        dilation: Extent = 1,
        shared: bool = True,
    ) -> None:
        super().__init__(size, stride, padding, dilation)
        self.shared = shared

    def connect(self, ends: Ends) -> Connections:
        post, pre, _ = self._windows(ends.sender, ends.receiver).synapses()
        return Connections.from_pairs(ends.shape, post, pre)

    def _projection_type(self) -> type[Projection]:
        return SharedProjection if self.shared else UnsharedProjection


class UnsharedProjection(Projection):
    """An ordinary projection, whose first weights may be copies of a kernel."""

    def __init__(self, sender: Any, receiver: Any, pattern: Convolution, **options: Any) -> None:
        self.__dict__["_windows"] = windows_of(sender, receiver, pattern, options)
        super().__init__(sender, receiver, pattern, **options)

    def _drawn(self, name: str, value: Any, generator: torch.Generator) -> Any:
        is_kernel = isinstance(value, nn.Parameter) and value.shape == self._windows.kernel
        return super()._drawn(name, value.detach() if is_kernel else value, generator)

    def _per_synapse(self, name: str, value: Any) -> Tensor:
        windows: Windows = self._windows
        shape = tuple(getattr(value, "shape", ()))
        if len(shape) == len(windows.kernel) and broadcasts_to(shape, windows.kernel):
            post, pre, places = windows.synapses()
            if not all(map(torch.equal, (post, pre), (index.cpu() for index in self.indices()))):
                raise ValueError(f"{self._label} was rewired, so {name} cannot be set by a kernel.")
            listed = torch.as_tensor(value, device="cpu").expand(windows.kernel).flatten()[places]
            return self._layout.from_list(listed)
        return super()._per_synapse(name, value)


class _Pooling(_Sliding):
    def __init__(self, size: Extent, *, stride: Extent | None = None, padding: Extent | str = 0):
        super().__init__(size, size if stride is None else stride, padding, 1)

    def _windows(self, sender: Sizes, receiver: Sizes) -> Windows:
        windows = super()._windows(sender, receiver)
        if windows.pre.channels != windows.post.channels:
            raise ValueError(
                f"pooling keeps the channels apart, but the senders {sender} have "
                f"{windows.pre.channels} and the receivers {receiver} {windows.post.channels}."
            )
        if any(max(sides) >= n for sides, n in zip(windows.padding, windows.size, strict=True)):
            raise ValueError(f"with {self}, some windows hold nothing but padding.")
        return windows

    def _weight(self, windows: Windows) -> float:
        return 1.0

    def _synapse(self) -> SynapseModel | None:
        return None

    def connect(self, ends: Ends) -> Connections:
        windows = self._windows(ends.sender, ends.receiver)
        post, pre, _ = windows.synapses(across_channels=False)
        weight = torch.full(post.shape, self._weight(windows), dtype=torch.float64, device="cpu")
        return Connections.from_pairs(ends.shape, post, pre, weight)

    def _projection_type(self) -> type[Projection]:
        return PoolingProjection


class AveragePooling(_Pooling):
    """Each receiver gets the mean of a window of senders in its own channel, as in ``nn.AvgPool2d``.

    Layers are shaped as for ``Convolution``. The weights are one over the window's area; with
    ``weight=1.0`` the projection sums. It has no net-input scaling unless asked for.

    Args:
        size: The window.
        stride: How far it moves. By default, by its size.
        padding: Silent senders on each side, which count in the mean, or ``"same"``.
    """

    def _weight(self, windows: Windows) -> float:
        return 1 / math.prod(windows.size)


class MaxPooling(_Pooling):
    """Each receiver gets the largest weighted signal in a window of its own channel.

    Layers are shaped as for ``Convolution``, and the weights are 1. Of spikes, the largest is a spike
    whenever any sender has one. There is no net-input scaling unless asked for.

    Args:
        size: The window.
        stride: How far it moves. By default, by its size.
        padding: Places on each side, which never win, or ``"same"``.
        cumulative: Send the rise of the largest running sum, counted from the last reset or start of
            a trial. A receiver then gets as many spikes as the most active of its senders fired.
    """

    def __init__(
        self,
        size: Extent,
        *,
        stride: Extent | None = None,
        padding: Extent | str = 0,
        cumulative: bool = False,
    ) -> None:
        super().__init__(size, stride=stride, padding=padding)
        self.cumulative = cumulative

    def _synapse(self) -> SynapseModel:
        return LargestSum() if self.cumulative else Largest()


class Largest(SynapseModel):
    def __init__(self) -> None:
        super().__init__()
        self.add_state("largest", per="post")

    def transmit(self, s: State) -> None:
        s.largest = s.max(s.weight * s.arrived, "senders")

    def deliver(self, s: State) -> None:
        s.send(s.largest)


class LargestSum(Largest):
    def __init__(self) -> None:
        super().__init__()
        self.add_state("running_sum", per="arrival")
        self.add_state("sent", per="post")

    def transmit(self, s: State) -> None:
        s.largest = s.max(s.weight * (s.running_sum + s.arrived), "senders")

    def step_pre(self, s: State) -> None:
        s.running_sum = s.running_sum + s.arrived

    def deliver(self, s: State) -> None:
        s.send(s.largest - s.sent)
        s.sent = s.largest

    def start_trial(self, s: State) -> None:
        s.running_sum = s.sent = 0.0


class PoolingProjection(Projection):
    """An ordinary projection, with the defaults of its pattern."""

    def __init__(self, sender: Any, receiver: Any, pattern: _Pooling, **options: Any) -> None:
        self.__dict__["_windows"] = windows_of(sender, receiver, pattern, options)
        own = pattern._synapse()
        if own is not None and options.get("synapse") is not None:
            raise ValueError(
                f"{options.get('name', 'Projection')}: {type(pattern).__name__} decides what the "
                "synapses transmit, so it takes no synapse=."
            )
        if own is not None:
            options["synapse"] = own
        if all(options.get(name) is None for name in ("scaling", "abs", "rel")):
            options["scaling"] = False
        super().__init__(sender, receiver, pattern, **options)
        self._mirrors = False
