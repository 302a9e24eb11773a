"""With a delay per synapse: lists the synapses that a spike reaches in this step.

The spikes under way are kept as (sender, step), oldest first. Each step, their senders' rows are
searched for the delay that has just passed, which reads memory in order and needs no further index.
The list may hold a few synapses too many: the stages that read it test each one exactly.
"""

from __future__ import annotations

from typing import Any

from ..graph.memory import Member, Scratch
from ..graph.spaces import RECEIVER, SENDER, SYNAPSE, Domain, Span, SynapseSpace
from ..graph.values import ONE, ZERO, Apply, Buffer, Name, Number, Size, whole
from ..kernels.loops import LoopBuilder
from ..kernels.lowering import Traced
from ..kernels.tree import Kernel
from .calls import Argument, Call
from .handwritten import lines_of
from .printing import CpuPrinter

# `counts` holds the step of the lists plus 1, or -1 to rebuild them; the spikes; and the arrivals.
_LIST = """
now = tick[0] - origin[0]
if counts[0] != now + 1:
    oldest = where(counts[0] == now, now, max(now - depth + 1, 0))
    spikes = where(counts[0] == now, counts[1], 0)
    for step in range(oldest, now + 1):
        for b in range(batch):
            signals = queue + (remainder(step, depth) * batch + b) * senders
            for i in simd(senders):
                for sender in each(signals[i] != 0.0, i):
                    spike_sender[spikes] = sender
                    spike_step[spikes] = step
                    spikes += 1
    kept = 0
    found = 0
    for spike in range(spikes):
        i = i64(spike_sender[spike])
        lag = i32(now) - spike_step[spike] + 1
        shortest = where(lag > 1, (like(lag, dt) - 0.5) * 0.99999, 0.0) * dt[0]
        longest = (like(lag, dt) + 0.5) * 1.00001 * dt[0]
        for k in simd({start}, {stop}):
            for synapse in each((delay[k] >= shortest) & (delay[k] <= longest){present}, k):
                if not listed[synapse]:
                    listed[synapse] = True
                    arrival_synapse[found] = synapse
                    arrival_sender[found] = i
                    found += 1
        spike_sender[kept] = i
        spike_step[kept] = spike_step[spike]
        kept += lag < depth
    for arrival in range(found):
        listed[arrival_synapse[arrival]] = False
    counts[0] = now + 1
    counts[1] = kept
    counts[2] = found
"""


class _ArrivalSpace(SynapseSpace):
    """The same variables as another space, but only the listed synapses are visited."""

    def __init__(self, space: SynapseSpace) -> None:
        vars(self).update(vars(space))
        own = self.wiring
        queued = Size("queued", lambda: own.tensor("_queue").numel())
        sizes = {
            "counts": ("i64", Number(3)),
            "arrival_synapse": ("i64", self.synapses),
            "arrival_sender": ("i32", self.synapses),
            "listed": ("bool", self.synapses),
            "spike_sender": ("i32", queued),
            "spike_step": ("i32", queued),
        }
        self.lists = {name: Scratch((id(own.part), ":" + name), *sizes[name]) for name in sizes}

    def span(self, axis: str, bound: Domain) -> Span:
        lists = {name: Buffer(name, memory) for name, memory in self.lists.items()}
        if axis == "i":
            arrival = Name("arrival")
            sender, synapse = lists["arrival_sender"][arrival], lists["arrival_synapse"][arrival]
            derived = ((SENDER, whole(sender)), (SYNAPSE, synapse))
            return Span(arrival, ZERO, lists["counts"][Number(2)], derived, independent=False)
        if axis == "j":
            in_matrix = Apply("sub", (SYNAPSE, SENDER * self.extents["j"]))
            receiver = whole(self.member("receiver_of")[SYNAPSE]) if self.sparse else in_matrix
            return Span(Name("once"), ZERO, ONE, ((RECEIVER, receiver),), independent=False)
        return super().span(axis, bound)

    def listing(self) -> Call:
        own = self.wiring
        arguments: dict[str, Argument] = {size.name: size for size in self.extents.values()}
        arguments.update(self.lists, depth=Size("depth", lambda: len(own.tensor("_queue"))))
        masked = "mask" in own.variables
        names = ["_tick", "_origin", "_queue", "_dt", "delay"]
        for name in names + ["mask"] * masked + ["row_start"] * self.sparse:
            arguments[name.strip("_")] = Member(own.part, name)
        start = "row_start[{}]" if self.sparse else "({}) * receivers"
        present = " & mask[k]" if masked else ""
        text = _LIST.format(start=start.format("i"), stop=start.format("i + 1"), present=present)
        # Python may have changed anything, so after each return to it the lists are made anew.
        forget = Call("forget", ["counts[0] = -1"], {"counts": self.lists["counts"]}, {"counts"})
        return Call("arrivals", lines_of(text), arguments, set(self.lists), on_entry=[forget])


def calls_for(traced: Traced) -> list[Call] | None:
    """The calls for a method that deals with each arrival by itself, or None for any other method."""
    space: Any = traced.trace.space
    if traced.trace.hint is None or type(space) is not SynapseSpace:
        return None
    alone = all(write.gated and write.domain >= {"i", "j"} for write in traced.writes)
    spikes = space.wiring.pre.layer.sends == "spikes"
    if (
        not (alone and spikes)
        or traced.reduced_axes() - {"b"}
        or space.wiring.variables["delay"].batched
    ):
        return None
    space, printer = _ArrivalSpace(space), CpuPrinter()
    kernel = Kernel(traced.name, LoopBuilder(space, traced.writes, []).nests)
    return [space.listing(), printer.call(kernel.name, printer.kernel(kernel))]
