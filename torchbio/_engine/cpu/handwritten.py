"""The hand-written kernels. None of them knows a model."""

from __future__ import annotations

from typing import Any

from ..._core import Advance, Store, Tick, wiring
from ..graph.arguments import Argument, Call, Header, Member, Scratch, Size, Table, indent
from ..graph.spaces import synapse_space
from ..graph.symbols import KINDS
from ..graph.tracing import input_of


def _lines(text: str) -> list[str]:
    return text.strip("\n").splitlines()


_COLLECT = """
for b in range(batch):
    found = b * senders
    for i in simd(senders):
        for event in each({signal_i} != {before_i}, i):
            value = {signal_event}
            sender_of[found] = event
            amount_of[found] = {amount}
            {remember}
            found += 1
    ends[b] = found
"""

_OPEN_DELIVERY = """
first = share(receivers, thread, threads)
last = share(receivers, thread + 1, threads)
"""

_SPARSE = """
for event in range(event, end):
    i = i64(sender_of[event])
    amount = amount_of[event]
    start = row_start[i]
    stop = row_start[i + 1]
    if event + 1 < end:
        ahead = row_start[sender_of[event + 1]]
        for line in range(0, 96, 16):
            prefetch(weight + ahead + line)
            prefetch(receiver_of + ahead + line)
    if first > 0:
        start = first_at_least(receiver_of, start, stop, first)
    if last < receivers:
        stop = first_at_least(receiver_of, start, stop, last)
    for k in range(start, stop):
        j = i64(receiver_of[k])
        {total} += amount * weight[k]
"""


def add_rows(total: str, bounds: str, weight: str = "weight[{}]") -> list[str]:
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
    space = synapse_space(projection, single=False)
    real = KINDS[projection._tensor("_dt").dtype]
    geometry, arguments = projection._geometry, space.arguments
    changes = wiring(projection).keeps_sums()

    def events() -> int:
        return int(geometry.batch * geometry.shapes["pre"][0])

    arguments.update(
        sender_of=Scratch((id(projection), ":senders"), "i32", events),
        amount_of=Scratch((id(projection), ":amounts"), real, events),
        ends=Scratch((id(projection), ":ends"), "i64", lambda: geometry.batch),
        weight=Member(projection, "weight"),
        arriving=input_of(projection._post.layer, projection.target),
    )
    if "_signal" in projection._variables:
        arguments["signal"] = Member(projection, "_signal")
        signal = {at: f"signal[b * senders + {at}]" for at in ("i", "event")}
    else:
        arguments["signal"] = Member(*projection._pre.layer._find("", projection._pre.layer.signal))
        space.size("pre_size", lambda: projection._pre.layer.size)
        signal = {}
        for at in ("i", "event"):
            value = f"signal[{space.row} * pre_size + {space.unit('pre', at)}]"
            signal[at] = f"where({space.exists(at)}, {value}, 0.0)" if space.exists(at) else value
    scale = ""
    if projection.scaling is not None:
        arguments["scale"], scale = Member(projection.scaling, "scale"), "scale[0] * "
    if masked := "mask" in projection._variables:
        arguments["mask"] = Member(projection, "mask")
    arriving = f"arriving[{space.layer_index('post', 'unit', True)[0]}]"
    total, finish = arriving, []
    sending = {"before_i": "0.0", "amount": scale + "value", "remember": "pass"}
    if changes:
        arguments.update(seen=Member(projection, "_seen"), sums=Member(projection, "_sums"))
        seen = "seen[b * senders + event]"
        sending = {
            "before_i": "seen[b * senders + i]",
            "amount": f"value - {seen}",
            "remember": f"{seen} = value",
        }
        total = "sums[b * receivers + j]"
        finish = ["for j in simd(first, last):", f"    {arriving} += {scale}{total}"]
    collect = _lines(_COLLECT.format(signal_i=signal["i"], signal_event=signal["event"], **sending))
    if space.sparse:
        add = _lines(_SPARSE.format(total=total))
    else:
        add = add_rows(
            total, "first, last", "where(mask[{}], weight[{}], 0.0)" if masked else "weight[{}]"
        )
    row = ["event = b * senders", "end = ends[b]", *add, *finish]
    deliver = [*_lines(_OPEN_DELIVERY), "for b in range(batch):", *indent(row)]
    return [
        Call("collect", collect, arguments, {"sender_of", "amount_of", "ends", "seen"}),
        Call("deliver", deliver, arguments, {"arriving", "sums"}, split=space.receivers_split()),
    ]


def tick(operation: Tick) -> Call:
    ticks: list[Argument] = [Member(component, "_tick") for component in operation.components]
    body = ["for n in range(count):", "    i64_at(clocks[n])[0] += 1"]
    arguments = {"clocks": Table(ticks), "count": Size(lambda: len(ticks))}
    return Call("tick", body, arguments, set(), also_touches=ticks)


_ADVANCE = """
for n in range(count):
    cursor = i64_at(cursors[n])
    if cursor[2] < cursor[3]:
        cursor[0] += cursor[1]
    cursor[2] += 1
"""


def advance(operation: Advance) -> Call:
    headers: list[Argument] = [Header(cursor) for cursor in operation.cursors]
    arguments = {"cursors": Table(headers), "count": Size(lambda: len(headers))}
    return Call("advance", _lines(_ADVANCE), arguments, set(), also_touches=headers)


def _numel(member: Member) -> Size:
    return Size(lambda: int(member.home[member.name].numel()))


def store(operation: Store) -> Call:
    source = Member(*operation.component._find("", operation.name))
    body = [f"row = {source.kind}_at(cursor[0])", "for n in simd(count):", "    row[n] = source[n]"]
    arguments = {"source": source, "cursor": Header(operation.cursor), "count": _numel(source)}
    return Call("store", body, arguments, set())


_FINGERPRINT = """
found = i64(1)
for n in range(count):
    words = i32_at(tensors[2 * n])
    low = lanes(i32(0))
    high = lanes(i32(0))
    size = tensors[2 * n + 1]
    for byte in range(size & -4, size):
        found = 2 * found + bool_at(words)[byte]
    for w in simd(size >> 2):
        word = words[w]
        low += word ^ (word >> 15)
        high += (word ^ (word >> 13)) * (2 * i32(w) + 1)
    found = found * 0x100000001B3 + (i64(sum_lanes(high)) << 32) + i64(sum_lanes(low))
differs[0] = found != known[0]
known[0] = found
"""


def fingerprint(projection: Any) -> Call:
    """Tell whether weights, or constants of what is derived from them, changed since the last call.

    A tensor's version would not do: a write through ``.data`` leaves it as it was.
    """
    entries: list[Argument] = []
    for member in (Member(*place) for place in wiring(projection).watched()):
        entries += [member, Size(lambda m=member: m.home[m.name].nbytes)]  # type: ignore[misc]
    arguments = {
        "tensors": Table(entries),
        "count": Size(lambda: len(entries) // 2),
        "differs": Member(projection, "_written"),
        "known": Member(projection, "_fingerprint"),
    }
    return Call("fingerprint", _lines(_FINGERPRINT), arguments, {"differs", "known"})


_CHECK = """
for n in range(count):
    values = {kind}_at(tensors[2 * n])
    poison = lanes({kind}(0.0))
    for v in simd(tensors[2 * n + 1]):
        poison += values[v] * 0.0
    if sum_lanes(poison) != 0.0:
        failed[0] = 1
"""


def check_finite(members: list[Member], failed: Argument) -> Call:
    entries: list[Argument] = [entry for member in members for entry in (member, _numel(member))]
    arguments = {"tensors": Table(entries), "count": Size(lambda: len(members)), "failed": failed}
    return Call("check_finite", _lines(_CHECK.format(kind=members[0].kind)), arguments, {"failed"})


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
