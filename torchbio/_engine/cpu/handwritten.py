"""The hand-written kernels. None of them knows a model."""

from __future__ import annotations

from typing import Any

from ..._core import Advance, Store, Tick, steppable
from ..graph.memory import CurrentRow, Inbox, Member, Scratch
from ..graph.spaces import SENDER, synapse_space
from ..graph.values import KINDS, Buffer, Name, Size
from ..kernels.printing import indent
from .calls import Argument, Call, Table
from .printing import CpuPrinter


def lines_of(text: str) -> list[str]:
    return text.strip("\n").splitlines()


def where_true(condition: str, start: str, stop: str, body: list[str]) -> list[str]:
    """Run a body for each ``event`` in a range at which a condition on ``i`` holds, in order.

    64 are tested at a time, since each end of such a loop is a branch that cannot be predicted.
    """
    return [
        f"for group in range({start}, {stop}, 64):",
        "    pending = i64(0)",
        f"    for i in simd(group, min(group + 64, {stop})):",
        f"        pending = pending | (bits_of({condition}) << (first_lane(i) - group))",
        "    while pending != 0:",
        "        event = group + lowest_bit(pending)",
        "        pending = pending & (pending - 1)",
        *indent(indent(body)),
    ]


_OPEN_DELIVERY = """
first = share(receivers, thread, threads)
last = share(receivers, thread + 1, threads)
"""

_SPARSE = """
for event in range(event, end):
    i = i64(sender_of[event])
    amount = amount_of[event]
    start = row_start_[i]
    stop = row_start_[i + 1]
    if event + 1 < end:
        ahead = row_start_[sender_of[event + 1]]
        for line in range(0, 96, 16):
            prefetch(weight_ + ahead + line)
            prefetch(receiver_of_ + ahead + line)
    if first > 0:
        start = first_at_least(receiver_of_, start, stop, first)
    if last < receivers:
        stop = first_at_least(receiver_of_, start, stop, last)
    for k in range(start, stop):
        j = i64(receiver_of_[k])
        {total} += amount * weight_[k]
"""


def add_rows(total: str, bounds: str, weight: str = "weight_[{}]") -> list[str]:
    """Add the rows of the listed senders, several at once, so that the sums are stored less often."""
    lines = []
    for count in (8, 4, 2, 1):
        setup, terms = [], []
        for n in range(count):
            setup += [
                f"row{n} = i64(sender_of[event + {n}]) * receivers",
                f"a{n} = amount_of[event + {n}]",
            ]
            terms.append(f"a{n} * " + weight.replace("{}", f"row{n} + j"))
        loop = [f"for j in simd({bounds}):", f"    {total} += {' + '.join(terms)}"]
        lines += [f"while event + {count} <= end:", *indent([*setup, *loop, f"event += {count}"])]
    return lines


def transmit(projection: Any) -> list[Call]:
    """List the senders that have something to send, then add up their weights.

    Where senders report changes, the projection keeps its own sums and only updates them.
    """
    space, real = synapse_space(projection, single=False), KINDS[projection.weight.dtype]
    own, (batch, senders, receivers) = space.wiring, (space.extents[axis] for axis in "bij")
    lists = [
        Buffer("sender_of", Scratch((id(projection), ":senders"), "i32", batch * senders)),
        Buffer("amount_of", Scratch((id(projection), ":amounts"), real, batch * senders)),
        Buffer("ends", Scratch((id(projection), ":ends"), "i64", batch)),
    ]
    collecting, delivering = CpuPrinter(), CpuPrinter()
    collecting.use(*lists, batch, senders)
    arrays = ["weight", *("row_start", "receiver_of") * space.sparse]
    delivering.use(*lists, batch, senders, receivers, *map(space.member, arrays))

    def scaled(printer: CpuPrinter, value: str) -> str:
        if projection.scaling is None:
            return value
        scale = space.buffer("scale", Member(projection.scaling, "scale"))
        return f"{printer.use(scale)}[0] * {value}"

    inbox = space.buffer("arriving", Inbox.of(own.post.layer, projection.target))
    total = delivering.element(inbox, space.layer_index("post", "unit", True)[0])
    if own.keeps_sums():
        seen = collecting.use(space.member("_seen")) + "[b * senders + {}]"
        before, amount = seen.format("i"), f"value - {seen.format('event')}"
        remember, sums = f"{seen.format('event')} = value", delivering.use(space.member("_sums"))
        arriving, total = total, f"{sums}[b * receivers + j]"
        finish = ["for j in simd(first, last):", f"    {arriving} += {scaled(delivering, total)}"]
    else:
        before, amount, remember, finish = "0.0", scaled(collecting, "value"), "pass", []
    signal, value = (collecting.value(space.signal(at)) for at in (SENDER, Name("event")))
    note = [f"value = {value}", "sender_of[found] = event", f"amount_of[found] = {amount}"]
    search = where_true(f"{signal} != {before}", "0", "senders", [*note, remember, "found += 1"])
    listing = [
        "for b in range(batch):",
        *indent(["found = b * senders", *search, "ends[b] = found"]),
    ]
    if space.sparse:
        add = lines_of(_SPARSE.format(total=total))
    elif "mask" in own.variables:
        present = delivering.use(space.member("mask"))
        add = add_rows(total, "first, last", f"where({present}[{{}}], weight_[{{}}], 0.0)")
    else:
        add = add_rows(total, "first, last")
    row = ["event = b * senders", "end = ends[b]", *add, *finish]
    body = [*lines_of(_OPEN_DELIVERY), "for b in range(batch):", *indent(row)]
    collect, deliver = collecting.call("collect", listing), delivering.call("deliver", body)
    collect.writes, deliver.writes = (
        {"sender_of", "amount_of", "ends", "seen_"},
        {"arriving_", "sums_"},
    )
    deliver.split = object() if projection.storage == "shared" else own.post.identity
    return [collect, deliver]


def _for_each(name: str, text: str, entries: list[Argument], count: int, **more: Argument) -> Call:
    """A kernel that goes through a table, and writes to its further arguments or else to the table."""
    arguments = {"table": Table(entries), "count": Size("count", lambda: count), **more}
    return Call(name, lines_of(text), arguments, set(more or ["table"]))


def tick(operation: Tick) -> Call:
    clocks: list[Argument] = [Member(component, "_tick") for component in operation.components]
    text = "for n in range(count):\n    i64_at(table[n])[0] += 1"
    return _for_each("tick", text, clocks, len(clocks))


_ADVANCE = """
for n in range(count):
    cursor = i64_at(table[n])
    if cursor[2] < cursor[3]:
        cursor[0] += cursor[1]
    cursor[2] += 1
"""


def advance(operation: Advance) -> Call:
    headers: list[Argument] = [CurrentRow(cursor, "i64") for cursor in operation.cursors]
    return _for_each("advance", _ADVANCE, headers, len(headers))


def store(operation: Store) -> Call:
    part, variable = steppable(operation.component).find(operation.name)
    source = Member(part, variable.name)
    body = [f"row = {source.kind}_at(cursor[0])", "for n in simd(count):", "    row[n] = source[n]"]
    row = CurrentRow(operation.cursor, source.kind)
    return Call("store", body, {"source": source, "cursor": row, "count": source.count}, set())


_CHECK = """
for n in range(count):
    values = {kind}_at(table[2 * n])
    poison = lanes({kind}(0.0))
    for v in simd(table[2 * n + 1]):
        poison += values[v] * 0.0
    if sum_lanes(poison) != 0.0:
        failed[0] = 1
"""


def check_finite(members: list[Member], failed: Argument) -> Call:
    entries: list[Argument] = [entry for member in members for entry in (member, member.count)]
    text = _CHECK.format(kind=members[0].kind)
    return _for_each("check_finite", text, entries, len(members), failed=failed)


# The one loop for every network. `calls` has a row (address, arguments, owner, barrier before it)
# for each kernel, where the owner is a thread, or -1 for all; `blocks` has (first call, end,
# repeats). `progress` is (passes over the script, block, repeats done), so a run can stop after any
# repeat of a block, and go on from there.
DRIVER = """
def drive(calls: Array[i64], blocks: Array[i64], progress: Array[i64], shared: Array[i64],
          block_count: i64, passes: i64, max_repeats: i64):
    mode = float_mode()
    done = progress[0]
    block = progress[1]
    repeat = progress[2]
    spent = 0
    while (spent < max_repeats) & (done < passes):
        for n in range(blocks[3 * block], blocks[3 * block + 1]):
            call = calls + 4 * n
            if threads == 1:
                invoke(call[0], i64_at(call[1]), 0, 1)
            else:
                if call[3]:
                    barrier(shared, threads)
                if call[2] < 0:
                    invoke(call[0], i64_at(call[1]), thread, threads)
                elif remainder(call[2], threads) == thread:
                    invoke(call[0], i64_at(call[1]), 0, 1)
        if threads == 1:
            shared[17] = shared[16]
        else:
            barrier(shared, threads)
        spent += 1
        repeat += 1
        if repeat == blocks[3 * block + 2]:
            repeat = 0
            block += 1
            if block == block_count:
                block = 0
                done += 1
        if shared[17]:
            break
    if thread == 0:
        progress[0] = done
        progress[1] = block
        progress[2] = repeat
        progress[3] = spent
    float_mode(mode)
"""
