"""The axes over which a kernel loops, and where each variable's element lies.

A layer has the axes ``b`` (row of the batch), ``p`` (pool, if it has any) and ``u`` (unit in its
pool). A projection has ``b``, ``i`` (sender) and ``j`` (receiver).
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

from ..._core import Geometry, declared, wiring
from .memory import Derived, Member, Scratch
from .values import ONE, ZERO, Apply, Buffer, Memory, Name, Number, Size, Value, whole

Domain = frozenset[str]

ROW, POOL, UNIT, SENDER, RECEIVER = map(Name, "bpuij")
SYNAPSE = Name("k")  # Its place in compressed rows.


class Span(NamedTuple):
    """How a loop goes along an axis. ``derived`` holds the numbers that follow from its variable."""

    variable: Name
    start: Value
    stop: Value
    derived: tuple[tuple[Name, Value], ...] = ()
    independent: bool = True
    length: Value | None = None


class Space:
    """The axes of one layer or projection. It also gives the buffers of a kernel their names.

    Attributes:
        single: The batch is one row, and the kernel is made for that case alone.
        domains: The axes of a variable of each ``per``.
        groups: The axes that each kind of reduction removes.
        extents: The length of each axis.
    """

    domains: dict[str, str]
    groups: dict[str, str]

    def __init__(self, geometry: Geometry, single: bool) -> None:
        self.single = single
        self.extents = {"b": Size("batch", lambda: geometry.batch)}
        self.buffers: dict[Hashable, Buffer] = {}
        self.names: set[str] = set()

    def buffer(self, wanted: str, memory: Memory) -> Buffer:
        """The buffer of a memory. Its name ends in an underscore, so it is no keyword or size."""
        key = memory.key or wanted
        if key not in self.buffers:
            name = "".join(c if c.isascii() and c.isalnum() else "_" for c in wanted).strip("_")
            name = ("" if name[:1].isalpha() else "x") + name + "_"
            while name in self.names:
                name += "x_"
            self.names.add(name)
            self.buffers[key] = Buffer(name, memory)
        return self.buffers[key]

    def scratch(self, name: str, kind: str, domain: Domain) -> Buffer:
        """An array through which this space's kernels pass values to each other."""
        return self.buffer(name, Scratch((self, name), kind, self.count(domain)))

    def domain(self, per: str, batched: bool) -> Domain:
        return frozenset(self.domains[per] + ("b" if batched and not self.single else ""))

    def element(self, axes: Domain) -> tuple[Value, Value]:
        """The index of an element within one row of the batch, and the number of elements."""
        return next(((Name(axis), self.extents[axis]) for axis in axes), (ZERO, ONE))

    def index(self, domain: Domain) -> Value:
        index, count = self.element(domain - {"b"})
        return ROW * count + index if "b" in domain else index

    def count(self, domain: Domain) -> Value:
        count = self.element(domain - {"b"})[1]
        return self.extents["b"] * count if "b" in domain else count

    def order(self, domain: Domain, first: str | None = None) -> list[str]:
        """Axes from the outermost loop inward."""
        return [axis for axis in dict.fromkeys("b" + (first or "") + "puij") if axis in domain]

    def span(self, axis: str, bound: Domain) -> Span:
        """The loop along an axis, inside the loops along the axes that are ``bound``."""
        return Span(Name(axis), ZERO, self.extents[axis])


class LayerSpace(Space):
    def __init__(self, geometry: Geometry, single: bool) -> None:
        super().__init__(geometry, single)
        shapes = geometry.shapes
        pools = math.prod(shapes.get("pool", ()))
        self.extents["p"] = Size("pools", lambda: pools)
        self.extents["u"] = Size("units", lambda: math.prod(shapes["unit"]) // pools)
        unit = "pu" if "pool" in shapes else "u"
        self.domains = {"layer": "", "pool": unit[:-1], "unit": unit}
        self.groups = {"batch": "b", "layer": unit, "pool": "u"}

    def element(self, axes: Domain) -> tuple[Value, Value]:
        if len(axes) == 2:
            return POOL * self.extents["u"] + UNIT, self.extents["p"] * self.extents["u"]
        return super().element(axes)


class SynapseSpace(Space):
    """Synapses lie sender by sender: as a matrix, or in compressed rows."""

    row: Value = ROW  # The row of the layers' batch.

    def __init__(self, projection: Any, single: bool, over: str = "synapse") -> None:
        self.wiring = wiring(projection)
        geometry = self.wiring.geometry
        super().__init__(geometry, single)
        self.sparse: bool = projection.storage == "sparse"
        self.extents["i"] = Size("senders", lambda: geometry.shapes["pre"][0])
        self.extents["j"] = Size("receivers", lambda: geometry.shapes["post"][0])
        self.synapses = Size("synapses", lambda: math.prod(geometry.shapes["synapse"]))
        self.domains = {"projection": "", "pre": "i", "post": "j", "synapse": "ij"}
        self.groups = {"batch": "b", "senders": "i", "receivers": "j", "synapses": "ij"}
        self.groups["layer"] = self.domains[over]

    def member(self, name: str) -> Buffer:
        """One of the projection's own tensors."""
        return self.buffer(name, Member(self.wiring.part, name))

    def element(self, axes: Domain) -> tuple[Value, Value]:
        if len(axes) == 2:
            return SYNAPSE if self.sparse else SENDER * self.extents["j"] + RECEIVER, self.synapses
        return super().element(axes)

    def span(self, axis: str, bound: Domain) -> Span:
        if self.sparse and axis == "j" and "i" in bound:
            start, receiver = self.member("row_start"), whole(self.member("receiver_of")[SYNAPSE])
            derived, length = ((RECEIVER, receiver),), self.synapses_per("i")
            return Span(SYNAPSE, start[SENDER], start[SENDER + ONE], derived, length=length)
        if self.sparse and axis == "i" and "j" in bound:
            columns, c = self.wiring.columns, Name("c")
            start = self.buffer("column_start", Derived("i64", lambda: columns()[0]))
            synapse = self.buffer("column_synapse", Derived("i64", lambda: columns()[1]))
            sender = self.buffer("column_sender", Derived("i32", lambda: columns()[2]))
            both, length = (
                ((SYNAPSE, synapse[c]), (SENDER, whole(sender[c]))),
                self.synapses_per("j"),
            )
            return Span(c, start[RECEIVER], start[RECEIVER + ONE], both, length=length)
        return super().span(axis, bound)

    def synapses_per(self, axis: str) -> Size:
        return Size("usual", lambda: self.synapses.get() // self.extents[axis].get())

    def unit(self, side: str, position: Value) -> Value:
        """The number in its layer of a sender or receiver, which may be part of a view."""
        end = self.wiring.end(side)
        if end.listed is not None:
            return self.buffer(f"{side}_view", Derived("i64", lambda: end.listed))[position]
        return Size(f"{side}_first", lambda: end.first) + position

    def layer_index(
        self, side: str, per: str, batched: bool, position: Value | None = None
    ) -> tuple[Value, Domain]:
        """Where the sender's or receiver's element of one of its layer's variables lies."""
        shapes = declared(self.wiring.end(side).layer).geometry.shapes
        units, count = math.prod(shapes["unit"]), math.prod(shapes[per])
        domain = self.end_domain("projection" if per == "layer" else side, batched)
        index = ZERO if per == "layer" else self.unit(side, position or Name(self.domains[side]))
        if per == "pool":
            index = Apply("div", (index, Size(f"{side}_pool_units", lambda: units // count)))
        if batched and not self.single:
            index = self.row * Size(f"{side}_{per}s", lambda: count) + index
        return index, domain

    def end_domain(self, per: str, batched: bool) -> Domain:
        """The axes along which a variable of one of the layers varies."""
        return self.domain(per, batched)

    def exists(self, sender: Value) -> Value | None:
        """The condition that a sender is no mere padding, if it may be."""
        return None

    def signal(self, sender: Value) -> Value:
        """What a sender passes through the weights in this step."""
        if "_signal" in self.wiring.variables:
            return self.member("_signal")[ROW * self.extents["i"] + sender]
        part, variable = self.wiring.pre.find("signal")
        index = self.layer_index("pre", "unit", True, sender)[0]
        value, exists = (
            self.buffer("signal", Member(part, variable.name))[index],
            self.exists(sender),
        )
        zero = Number(0, value.kind)
        return value if exists is None else Apply("where", (exists, value, zero), value.kind)


class WindowSpace(SynapseSpace):
    """One matrix serves each position of a window: ``b`` counts the positions in all rows."""

    def __init__(self, projection: Any, single: bool, over: str = "synapse") -> None:
        super().__init__(projection, single, over)
        self.windows = windows = self.wiring.windows
        last, positions = windows.post.channels_last, Size("positions", lambda: windows.positions)
        self.position_stride = Size("position_stride", lambda: windows.post.channels if last else 1)
        self.channel_stride = Size("channel_stride", lambda: 1 if last else windows.positions)
        self.window = self.buffer("window", Derived("i32", self.wiring.window_table))
        self.row = Apply("div", (ROW, positions))
        self.position = Number(0) if single else Apply("sub", (ROW, self.row * positions))

    def covered(self, sender: Value) -> tuple[Value, Value]:
        """The unit under a place of the window, which is negative for padding, and a zero."""
        return self.window[self.position * self.extents["i"] + sender], Number(0, "i32")

    def unit(self, side: str, position: Value) -> Value:
        if side == "pre":
            return super().unit(side, whole(Apply("max", self.covered(position), "i32")))
        place = self.position * self.position_stride + position * self.channel_stride
        return super().unit(side, place)

    def end_domain(self, per: str, batched: bool) -> Domain:
        return self.domain(per, batched or per != "projection")

    def exists(self, sender: Value) -> Value | None:
        padded = any(map(any, self.windows.padding))
        return Apply("ge", self.covered(sender), "bool") if padded else None


def synapse_space(projection: Any, single: bool, over: str = "synapse") -> SynapseSpace:
    kind = WindowSpace if projection.storage == "shared" else SynapseSpace
    return kind(projection, single, over)
