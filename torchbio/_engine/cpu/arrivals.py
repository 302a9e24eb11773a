"""With a delay per synapse: lists the synapses that a spike reaches in this step.

The spikes under way are kept as (sender, step), oldest first. Each step, their senders' rows are
searched for the delay that has just passed, which reads memory in order and needs no further index.
The list may hold a few synapses too many: the stages that read it test each one exactly.
"""

from __future__ import annotations

from typing import Any

from ..graph.arguments import Argument, Call, Member, Scratch
from ..graph.spaces import Domain, SynapseSpace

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


def _lists(projection: Any) -> dict[str, Argument]:
    def scratch(name: str, kind: str, size: Any) -> Scratch:
        return Scratch((id(projection), ":" + name), kind, size)

    def synapses() -> int:
        return int(projection._tensor("weight").numel())

    def queued() -> int:
        return int(projection._tensor("_queue").numel())

    sizes = {
        "counts": ("i64", lambda: 3),
        "arrival_synapse": ("i64", synapses),
        "arrival_sender": ("i32", synapses),
        "listed": ("bool", synapses),
        "spike_sender": ("i32", queued),
        "spike_step": ("i32", queued),
    }
    return {name: scratch(name, kind, size) for name, (kind, size) in sizes.items()}


def list_arrivals(projection: Any) -> Call:
    space = SynapseSpace(projection, single=False)
    space.size("depth", lambda: len(projection._tensor("_queue")))
    members = {
        "tick": "_tick",
        "origin": "_origin",
        "queue": "_queue",
        "dt": "_dt",
        "delay": "delay",
    }
    masked = "mask" in projection._variables
    members |= {"mask": "mask"} if masked else {}
    lists = _lists(projection)
    arguments = {
        **space.arguments,
        **lists,
        **{k: Member(projection, n) for k, n in members.items()},
    }
    rows = (
        ("row_start[i]", "row_start[i + 1]")
        if space.sparse
        else ("i * receivers", "(i + 1) * receivers")
    )
    body = _LIST.format(start=rows[0], stop=rows[1], present=" & mask[k]" if masked else "")
    # Python may have changed anything, so after each return to it the lists are made anew.
    forget = Call("forget_arrivals", ["counts[0] = -1"], lists, {"counts"})
    return Call("arrivals", body.strip().splitlines(), arguments, set(lists), on_entry=[forget])


class ArrivalSpace(SynapseSpace):
    """The same variables as another space, but only the listed synapses are visited."""

    def __init__(self, space: SynapseSpace) -> None:
        vars(self).update(vars(space))
        self.arguments.update(_lists(self.component))

    def vectorises(self, axis: str, bound: Domain, inner: set[str]) -> bool:
        return False

    def loop(self, axis: str, bound: Domain) -> tuple[str, str, str, list[str]]:
        if axis == "i":
            return (
                "arrival",
                "0",
                "counts[2]",
                ["i = i64(arrival_sender[arrival])", "k = arrival_synapse[arrival]"],
            )
        if axis == "j":
            return (
                "once",
                "0",
                "1",
                ["j = i64(receiver_of[k])" if self.sparse else "j = k - i * receivers"],
            )
        return super().loop(axis, bound)
