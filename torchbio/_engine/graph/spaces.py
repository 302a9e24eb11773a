"""The axes over which a kernel loops, and where each variable's element lies.

A layer has the axes ``b`` (row of the batch), ``p`` (pool, if it has any) and ``u`` (unit in its
pool). A projection has ``b``, ``i`` (sender) and ``j`` (receiver).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any

from ..._core import wiring
from .arguments import Argument, Derived, Member, Size

Domain = frozenset[str]


class Space:
    """Also collects a kernel's arguments.

    Attributes:
        single: The batch is one row, and the kernel is made for that case alone.
        domains: The axes of a variable of each ``per``.
        groups: The axes that each kind of reduction removes.
        extents: The argument that holds each axis's length.
    """

    domains: dict[str, str]
    groups: dict[str, str]
    extents: dict[str, str]

    def __init__(self, component: Any, single: bool) -> None:
        self.component, self.single = component, single
        self.arguments: dict[str, Argument] = {}
        self.size("batch", lambda: component._geometry.batch)

    def size(self, name: str, get: Callable[[], int]) -> str:
        self.arguments[name] = Size(get)
        return name

    def array(self, wanted: str, argument: Argument) -> str:
        """Add an array, under a name that can be neither a keyword nor one of our own."""
        for name, known in self.arguments.items():
            if known.key is not None and known.key == argument.key:
                return name
        name = "".join(c if c.isascii() and c.isalnum() else "_" for c in wanted).strip("_") + "_"
        name = name if name[0].isalpha() else "x" + name
        while name in self.arguments:
            name += "_"
        self.arguments[name] = argument
        return name

    def domain(self, per: str, batched: bool) -> Domain:
        return frozenset(self.domains[per] + ("b" if batched and not self.single else ""))

    def element(self, axes: Domain) -> tuple[str, str]:
        """The index and the count of the elements within one row."""
        raise NotImplementedError

    def index(self, domain: Domain) -> str:
        index, count = self.element(domain - {"b"})
        if "b" not in domain:
            return index
        return "b" if count == "1" else f"b * {count} + {index}"

    def count(self, domain: Domain) -> str:
        count = self.element(domain - {"b"})[1]
        return f"batch * {count}" if "b" in domain else count

    def measure(self, count: str) -> Callable[[], int]:
        """The present value of a product of sizes."""
        sizes: list[Any] = [self.arguments[name] for name in count.split(" * ") if name != "1"]
        return lambda: math.prod(size.get() for size in sizes)

    def order(self, domain: Domain, first: str | None = None) -> list[str]:
        """Axes from the outermost loop inward."""
        return [axis for axis in dict.fromkeys("b" + (first or "") + "puij") if axis in domain]

    def vectorises(self, axis: str, bound: Domain, inner: set[str]) -> bool:
        """Whether a loop that is not inside a vector loop is one."""
        raise NotImplementedError

    def loop(self, axis: str, bound: Domain) -> tuple[str, str, str, list[str]]:
        """A loop's variable, start and stop, and the lines that open its body."""
        return axis, "0", self.extents[axis], []


class LayerSpace(Space):
    def __init__(self, component: Any, single: bool) -> None:
        super().__init__(component, single)
        shapes = component._geometry.shapes
        pooled = "pool" in shapes
        pools = math.prod(shapes.get("pool", ()))
        self.size("pools", lambda: pools)
        self.size("units", lambda: math.prod(shapes["unit"]) // pools)
        unit = "pu" if pooled else "u"
        self.domains = {"layer": "", "pool": unit[:-1], "unit": unit}
        self.groups = {"batch": "b", "layer": unit, "pool": "u"}
        self.extents = {"b": "batch", "p": "pools", "u": "units"}

    def element(self, axes: Domain) -> tuple[str, str]:
        if "u" in axes:
            return ("p * units + u", "pools * units") if "p" in axes else ("u", "units")
        return ("p", "pools") if axes else ("0", "1")

    def vectorises(self, axis: str, bound: Domain, inner: set[str]) -> bool:
        return axis == "u"


class SynapseSpace(Space):
    """Synapses lie sender by sender: as a matrix, or in compressed rows."""

    row = "b"  # Of the layers' batch.

    def __init__(self, component: Any, single: bool, over: str = "synapse") -> None:
        super().__init__(component, single)
        self.sparse: bool = component.storage == "sparse"
        self.size("senders", lambda: component._geometry.shapes["pre"][0])
        self.size("receivers", lambda: component._geometry.shapes["post"][0])
        self.size("synapses", lambda: component._parameters["weight"].numel())
        self.domains = {"projection": "", "pre": "i", "post": "j", "synapse": "ij"}
        self.groups = {"batch": "b", "senders": "i", "receivers": "j", "synapses": "ij"}
        self.groups["layer"] = self.domains[over]
        self.extents = {"b": "batch", "i": "senders", "j": "receivers"}
        if self.sparse:
            self.arguments["row_start"] = Member(component, "row_start")
            self.arguments["receiver_of"] = Member(component, "receiver_of")
            for n, name in enumerate(("column_start", "column_synapse", "column_sender")):
                kind = "i32" if n == 2 else "i64"
                self.arguments[name] = Derived(kind, lambda n=n: wiring(component).columns()[n])  # type: ignore[misc]

    def element(self, axes: Domain) -> tuple[str, str]:
        if len(axes) == 2:
            return ("k" if self.sparse else "i * receivers + j"), "synapses"
        return next(((axis, self.extents[axis]) for axis in axes), ("0", "1"))

    def vectorises(self, axis: str, bound: Domain, inner: set[str]) -> bool:
        if axis == "b":
            return False
        # In a matrix, receivers are neighbours in memory, even where senders are the inner loop.
        return not inner & {"i", "j"} or (axis == "j" and not self.sparse)

    def loop(self, axis: str, bound: Domain) -> tuple[str, str, str, list[str]]:
        if self.sparse and axis == "j" and "i" in bound:
            return "k", "row_start[i]", "row_start[i + 1]", ["j = i64(receiver_of[k])"]
        if self.sparse and axis == "i" and "j" in bound:
            opening = ["k = column_synapse[c]", "i = i64(column_sender[c])"]
            return "c", "column_start[j]", "column_start[j + 1]", opening
        return super().loop(axis, bound)

    def unit(self, side: str, position: str | None = None) -> str:
        """The number in its layer of the sender or receiver, which may be part of a view."""
        end = getattr(self.component, "_" + side)
        position = position or self.domains[side]
        if end._units is not None:
            self.arguments[f"{side}_view"] = Derived("i64", lambda: end._units)
            return f"{side}_view[{position}]"
        return f"{self.size(f'{side}_first', lambda: end._first)} + {position}"

    def layer_index(self, side: str, per: str, batched: bool) -> tuple[str, Domain]:
        """Where the sender's or receiver's element of one of its layer's variables lies."""
        shapes = getattr(self.component, "_" + side).layer._geometry.shapes
        units, count = math.prod(shapes["unit"]), math.prod(shapes[per])
        domain = self.end_domain("projection" if per == "layer" else side, batched)
        index = "0" if per == "layer" else self.unit(side)
        if per == "pool":
            index = f"({index}) / {self.size(f'{side}_pool_units', lambda: units // count)}"
        if batched and not self.single:
            index = f"{self.row} * {self.size(f'{side}_{per}s', lambda: count)} + {index}"
        return index, domain

    def end_domain(self, per: str, batched: bool) -> Domain:
        """The axes along which a variable of one of the layers varies."""
        return self.domain(per, batched)

    def exists(self, sender: str) -> str | None:
        """The condition that a sender is no mere padding, if it may be."""
        return None

    def receivers_split(self) -> Hashable:
        """What to tell other kernels of how threads share out the receivers."""
        return wiring(self.component).post.identity


class WindowSpace(SynapseSpace):
    """One matrix serves each position of a window: ``b`` counts the positions in all rows."""

    row = "b / positions"

    def __init__(self, component: Any, single: bool, over: str = "synapse") -> None:
        super().__init__(component, single, over)
        windows = component._windows
        last = windows.post.channels_last
        self.size("positions", lambda: windows.positions)
        self.size("position_stride", lambda: windows.post.channels if last else 1)
        self.size("channel_stride", lambda: 1 if last else windows.positions)
        self.arguments["window"] = Derived("i32", wiring(component).window_table)
        self.position = "i64(0)" if single else "(b - b / positions * positions)"

    def unit(self, side: str, position: str | None = None) -> str:
        at = position or self.domains[side]
        if side == "pre":
            return super().unit(side, f"i64(max(window[{self.position} * senders + {at}], 0))")
        return super().unit(side, f"{self.position} * position_stride + {at} * channel_stride")

    def end_domain(self, per: str, batched: bool) -> Domain:
        return self.domain(per, batched or per != "projection")

    def exists(self, sender: str) -> str | None:
        padded = any(map(any, self.component._windows.padding))
        return f"window[{self.position} * senders + {sender}] >= 0" if padded else None

    def receivers_split(self) -> Hashable:
        return object()


def synapse_space(component: Any, single: bool, over: str = "synapse") -> SynapseSpace:
    return (WindowSpace if component.storage == "shared" else SynapseSpace)(component, single, over)
