"""Sends a projection's signal through its weights. What arrives is added exactly, in any order."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..graph.memory import Inbox, Member, Scratch
from ..graph.spaces import RECEIVER, ROW, SENDER, synapse_space
from ..graph.values import KINDS, ZERO, Apply, Buffer, Name, Number, Size, Value, measure
from ..kernels.operations import Product
from ..kernels.tree import Accumulate, Body, Filter, If, Let, Loop, Reduction, Store
from .stages import Stage, TorchWork, Work

_CHUNK = 64  # The senders that one thread adds up. It is fixed, because it sets the order of a sum.
_PRODUCT_ROWS, _PRODUCT_WEIGHTS = 32, 500_000  # From these on, torch's matrix product is faster.


def _is_large(rows: int, weights: int) -> bool:
    # Each position of a window is a row, so a small kernel too can make a large product.
    return rows >= _PRODUCT_ROWS and rows * weights >= _PRODUCT_ROWS * _PRODUCT_WEIGHTS


def product(operation: Product) -> Work:
    """Give each element of a small product a thread, and leave a large one to torch."""
    rows, inner, columns = sizes = (operation.rows, operation.inner, operation.columns)
    adds, kind = operation.summed_over_batch, operation.result.kind
    memories = (operation.result, operation.left, operation.right)

    def multiply(result: Tensor, left: Tensor, right: Tensor) -> None:
        m, k, n = map(measure, sizes)
        left = left[: m * k].view(k, m).T if adds else left[: m * k].view(m, k)
        result[: m * n].view(m, n).addmm_(left, right[: k * n].view(k, n), beta=int(adds))

    batch, other = map(measure, (inner, rows) if adds else (rows, inner))
    if _is_large(batch, other * measure(columns)):
        return TorchWork(multiply, *memories)
    result, left, right = map(Buffer, ("result_", "left_", "right_"), memories)
    m, k, total = Name("m"), Name("k"), Reduction(Name("sum", kind), "sum")
    factors = left[k * rows + m if adds else m * inner + k], right[k * columns + RECEIVER]
    adding = Loop(
        "i", k, ZERO, inner, (Accumulate(total, Apply("mul", factors, kind)),), reductions=(total,)
    )
    place = m * columns + RECEIVER
    value = Apply("add", (result[place], total.name), kind) if adds else total.name
    each = Loop("j", RECEIVER, ZERO, columns, (adding, Store(result, place, value)))
    return Stage("product", (Loop("m" if adds else "b", m, ZERO, rows, (each,)),))


class Propagation:
    def __init__(self, projection: Any) -> None:
        self.projection, self.kind = projection, KINDS[projection.weight.dtype]
        self.space = space = synapse_space(projection, single=False)
        self.batch, self.senders, self.receivers = (space.extents[axis] for axis in "bij")
        self.signal = Let(Name("signal", self.kind), space.signal(SENDER))
        self.active = Apply("ne", (self.signal.name, Number(0, self.kind)), "bool")
        self.masked = "mask" in space.wiring.variables

    def work(self) -> list[Work]:
        space = self.space
        large = _is_large(measure(self.batch), measure(space.synapses))
        if large and not space.sparse and not self.masked:
            return self.by_torch()
        pushes = space.sparse or space.wiring.pre.layer.sends == "spikes"
        return [self.stage("push", self.push()) if pushes else self.stage("pull", self.pull())]

    def stage(self, name: str, *body: Loop) -> Stage:
        return Stage(name, (Loop("b", ROW, ZERO, self.batch, body),))

    def times(self, x: Value, y: Value) -> Value:
        return Apply("mul", (x, y), self.kind)

    def weighted(self) -> Value:
        place = self.space.index(frozenset("ij"))
        weight: Value = self.space.member("weight")[place]
        if self.masked:
            present = self.space.member("mask")[place]
            weight = Apply("where", (present, weight, Number(0, self.kind)), self.kind)
        return self.times(self.signal.name, weight)

    def deliver(self, amount: Value) -> Store:
        space, scaling = self.space, self.projection.scaling
        if scaling is not None:
            amount = self.times(amount, space.buffer("scale", Member(scaling, "scale"))[ZERO])
        inbox = space.buffer("inbox", Inbox.of(space.wiring.post.layer, self.projection.target))
        return Store(inbox, space.layer_index("post", "unit", True)[0], amount, adds=True)

    def over_senders(self, body: Body, only: Filter | None = None) -> Loop:
        return Loop("i", SENDER, ZERO, self.senders, body, only=only)

    def over_receivers(self, *body: Any) -> Loop:
        return Loop("j", RECEIVER, ZERO, self.receivers, body)

    def push(self) -> Loop:
        """Only the senders that have something to send visit their synapses."""
        span = self.space.span("j", frozenset("bi"))
        each: Body = (*(Let(*derived) for derived in span.derived), self.deliver(self.weighted()))
        row = Loop("j", span.variable, span.start, span.stop, each, length=span.length)
        return self.over_senders((self.signal, row), Filter((self.signal,), self.active))

    def pull(self) -> Loop:
        """Each receiver adds up a chunk of the senders, and leaves out those that are silent."""
        chunk, length, total = (
            Name("chunk"),
            Number(_CHUNK),
            Reduction(Name("sum", self.kind), "sum"),
        )
        stop = Apply("min", (chunk * length + length, self.senders))
        adding = (self.signal, If(self.active, (Accumulate(total, self.weighted()),)))
        usual = Size("usual", lambda: min(measure(self.senders), _CHUNK))
        some = Loop("i", SENDER, chunk * length, stop, adding, reductions=(total,), length=usual)
        chunks = Size("chunks", lambda: -(-measure(self.senders) // _CHUNK))
        return Loop(
            "c", chunk, ZERO, chunks, (self.over_receivers(some, self.deliver(total.name)),)
        )

    def by_torch(self) -> list[Work]:
        batch, senders, receivers = self.batch, self.senders, self.receivers
        signals, totals = (
            Buffer(name, Scratch((id(self.projection), ":" + name), self.kind, batch * count))
            for name, count in (("signals", senders), ("totals", receivers))
        )

        def multiply(result: Tensor, signals: Tensor, weight: Tensor) -> None:
            rows, pre, post = map(measure, (batch, senders, receivers))
            matrix = weight.movedim(0, -1).view(pre, post)  # It is kept sender by sender.
            torch.mm(
                signals[: rows * pre].view(rows, pre),
                matrix,
                out=result[: rows * post].view(rows, post),
            )

        gather = self.over_senders((Store(signals, ROW * senders + SENDER, self.signal.value),))
        scatter = self.over_receivers(self.deliver(totals[ROW * receivers + RECEIVER]))
        product = TorchWork(
            multiply, totals.memory, signals.memory, Member(self.projection, "weight")
        )
        return [self.stage("gather", gather), product, self.stage("scatter", scatter)]
