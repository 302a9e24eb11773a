"""The product of two matrices, which does work only for the non-zeros of a sparse left one."""

from __future__ import annotations

from ..graph.memory import Scratch
from ..graph.values import Number
from ..kernels.operations import Product
from ..kernels.printing import indent
from .calls import Argument, Call
from .handwritten import add_rows, lines_of, where_true

_DEPTH = 256  # Rows of the right matrix that are used at a time, so that they stay in the cache.
_LISTED = 16 * _DEPTH
# Rows of the result that are summed together. The first number fills 12 registers of 256 bits.
_TILES = {"f32": (6, 2, 1), "f64": (3, 1)}

# Each thread takes some columns. What it does depends on the data alone, and so do the bits.
_OPEN = """
first = share(receivers, thread, threads)
last = share(receivers, thread + 1, threads)
counted = lanes(i32(0))
if {batch} >= 4:
    for n in simd(rows * inner):
        counted += i32(left[n] != 0.0)
"""


def _sparse(product: Product) -> list[str]:
    """List the non-zeros of some of the left matrix, and add the rows that they pick."""
    if product.summed_over_batch:
        listing = where_true(
            "left[k * rows + i] != 0.0", "top", "bottom", ["sender_of[end] = event", "end += 1"]
        )
        add = [
            "for event in range(end):",
            "    row = i64(sender_of[event])",
            "    amount = left[k * rows + row]",
            "    for j in simd(first, last):",
            "        out[row * receivers + j] += amount * weight_[k * receivers + j]",
        ]
        outer, length = "for k in range(inner):", "rows"
    else:
        note = ["sender_of[end] = event", "amount_of[end] = left[m * inner + event]", "end += 1"]
        listing = where_true("left[m * inner + i] != 0.0", "top", "bottom", note)
        add = ["event = 0", *add_rows("out[m * receivers + j]", "first, last")]
        outer, length = "for m in range(rows):", "inner"
    each = [f"bottom = min(top + {_LISTED}, {length})", "end = 0", *listing, *add]
    return [outer, *indent([f"for top in range(0, {length}, {_LISTED}):", *indent(each)])]


def _dense(product: Product) -> list[str]:
    """Keep a tile of the result in registers, and pass a narrow copy of the right matrix by it."""
    adds, kind = product.summed_over_batch, product.result.kind
    element = "left[k * rows + m + {}]" if adds else "left[(m + {}) * inner + k]"
    tiles = ["m = 0"]
    for count in _TILES[kind]:
        places = [f"out[(m + {n}) * receivers + j]" for n in range(count)]
        start = [f"sum{n} = lanes({kind}(0.0))" for n in range(count)]
        terms = [f"sum{n} += {element.format(n)} * across" for n in range(count)]
        inner = [
            "for k in range(top, bottom):",
            *indent(["across = strip[j + (k * 16 - j0)]", *terms]),
        ]
        stores = [f"{place} += sum{n}" for n, place in enumerate(places)]
        tile = [*start, *inner, *stores, f"m += {count}"]
        tiles += [f"while m + {count} <= rows:", *indent(tile)]
    pack = [
        "for k in range(top, bottom):",
        "    strip[j + (k * 16 - j0)] = weight_[k * receivers + j]",
    ]
    columns = ["for j in simd(j0, min(j0 + 16, last)):"]
    strips = [
        f"bottom = min(top + {_DEPTH}, inner)",
        "strip = amount_of + (0 - top * 16)",
        "for j0 in range(first, last, 16):",
        *indent([*columns, *indent(pack), *columns, *indent(tiles)]),
    ]
    return [f"for top in range(0, inner, {_DEPTH}):", *indent(strips)]


def product(product: Product) -> Call:
    adds, kind = product.summed_over_batch, product.result.kind
    arguments: dict[str, Argument] = {
        **{"out": product.result, "left": product.left, "weight_": product.right},
        **{"rows": product.rows, "inner": product.inner, "receivers": product.columns},
        "numbers": Scratch(object(), "i32", Number(_LISTED), local=True),
        "amounts": Scratch(object(), kind, Number(_LISTED), local=True),
    }
    clear = [
        "for m in range(rows):",
        "    for j in simd(first, last):",
        "        out[m * receivers + j] = 0.0",
    ]
    body = [
        f"sender_of = numbers + thread * {_LISTED}",
        f"amount_of = amounts + thread * {_LISTED}",
        *lines_of(_OPEN.format(batch="inner" if adds else "rows")),
        *clear * (not adds),
        "if 4 * i64(sum_lanes(counted)) > rows * inner:",
        *indent(_dense(product)),
        "else:",
        *indent(_sparse(product)),
    ]
    return Call("product", body, arguments, {"out"}, split=object())
