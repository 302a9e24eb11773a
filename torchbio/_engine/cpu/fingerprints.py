"""The kernels that tell whether weights were written from outside, so that what depends on them is redone.

A tensor's version would not do, since a write through ``.data`` leaves it as it was. Each checksum
covers only weights that the run works through anyway. The two share a projection's ``_fingerprint``.
"""

from __future__ import annotations

from typing import Any

from ..._core import wiring
from ..graph.memory import Member
from ..graph.spaces import synapse_space
from ..graph.values import Size
from .calls import Argument, Call, Table
from .handwritten import lines_of
from .printing import CpuPrinter

# A word is mixed with its place before it is added, so that moving values about changes the sum too.
_TAKE = """
mixed = (word ^ (i32(k) * 0x2545F491)) * 0x21F0AAAD
total += (mixed ^ (mixed >> 15)) * 0x735A2D97
"""

_WHOLE = """
found = i32(1)
for n in range(count):
    words = i32_at(table[2 * n])
    size = table[2 * n + 1]
    for byte in range(size & -4, size):
        found = 2 * found + bool_at(words)[byte]
    total = lanes(i32(0))
    for k in simd(size >> 2):
        word = words[k]
{take}
    found = found * 0x01000193 + sum_lanes(total)
differs[0] = found != i32_at(known)[1]
i32_at(known)[1] = found
"""

_SENT = """
total = lanes(i32(0))
for i in range(senders):
    sent = False
    for b in range(batch):
        sent = sent | (seen_[b * senders + i] != 0.0)
    if sent:
        for k in simd({bounds}):
            bits = reinterpret({weight})
            word = {word}
{take}
found = sum_lanes(total)
"""

_DROP = """
if found != i32_at(fingerprint_)[0]:
    for n in simd(batch * senders):
        seen_[n] = 0.0
    for n in simd(batch * receivers):
        sums_[n] = 0.0
"""


def _taking(depth: int) -> str:
    return "\n".join("    " * depth + line for line in lines_of(_TAKE))


def of_all_weights(projection: Any) -> Call:
    """Set ``_written`` if the weights, or constants of what a rule derives from them, have changed."""
    entries: list[Argument] = []
    for member in (Member(*place) for place in wiring(projection).watched()):
        entries += [member, Size("bytes", lambda m=member: m.tensor().nbytes)]  # type: ignore[misc]
    arguments: dict[str, Argument] = {
        "table": Table(entries),
        "count": Size("count", lambda: len(entries) // 2),
        "differs": Member(projection, "_written"),
        "known": Member(projection, "_fingerprint"),
    }
    return Call(
        "fingerprint", lines_of(_WHOLE.format(take=_taking(2))), arguments, {"differs", "known"}
    )


def of_kept_sums(projection: Any, *, entering: bool) -> Call:
    """Note the weights that the kept sums are made of, or on entering, drop the sums if those differ."""
    space, printer = synapse_space(projection, single=False), CpuPrinter()
    names = [
        "weight",
        "_seen",
        "_sums",
        "_fingerprint",
        *("row_start", "receiver_of") * space.sparse,
    ]
    masked = "mask" in space.wiring.variables
    printer.use(*space.extents.values(), *map(space.member, names + ["mask"] * masked))
    word = (
        "bits"
        if projection.weight.element_size() == 4
        else "i32(bits) ^ (i32(bits >> 32) * 0x01000193)"
    )
    text = _SENT.format(
        bounds="row_start_[i], row_start_[i + 1]"
        if space.sparse
        else "i * receivers, (i + 1) * receivers",
        weight="where(mask_[k], weight_[k], 0.0)" if masked else "weight_[k]",
        word=f"({word}) + receiver_of_[k] * 0x01000193" if space.sparse else word,
        take=_taking(3),
    )
    call = printer.call(
        "sums_fingerprint",
        lines_of(text) + (lines_of(_DROP) if entering else ["i32_at(fingerprint_)[0] = found"]),
    )
    call.writes = {"seen_", "sums_"} if entering else {"fingerprint_"}
    return call
