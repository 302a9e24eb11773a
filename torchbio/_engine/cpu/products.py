"""The product of two matrices, which does work only for the non-zeros of a sparse left one."""

from __future__ import annotations

from ..graph.memory import Scratch
from ..graph.values import Number
from ..kernels.operations import Product
from ..kernels.printing import indent
from ..llvm.jit import has_wide_registers
from .calls import Argument, Call
from .handwritten import add_rows, lines_of, where_true

_DEPTH = 256  # Rows of the right matrix that are used at a time, so that they stay in the cache.
_LISTED = 32 * _DEPTH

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


def _strip(product: Product, vectors: int, heights: tuple[int, ...]) -> list[str]:
    """Copy a narrow strip of the right matrix, and pass it by tiles of the result held in registers."""
    kind, across = product.result.kind, range(vectors)
    element = (
        "left[k * rows + m + {}]" if product.summed_over_batch else "left[(m + {}) * inner + k]"
    )
    packed = [f"amount_of[j + ((k - top) * {16 * vectors} + {16 * v} - j0)]" for v in across]
    pack = [f"{packed[v]} = weight_[j + (k * receivers + {16 * v})]" for v in across]
    tiles = ["m = 0"]
    for height in heights:
        cells = [(n, v) for n in range(height) for v in across]
        terms = [f"right{v} = {packed[v]}" for v in across]
        terms += [f"sum{n}_{v} += {element.format(n)} * right{v}" for n, v in cells]
        tile = [f"sum{n}_{v} = lanes({kind}(0.0))" for n, v in cells]
        tile += ["for k in range(top, bottom):", *indent(terms)]
        tile += [f"out[j + ((m + {n}) * receivers + {16 * v})] += sum{n}_{v}" for n, v in cells]
        tiles += [f"while m + {height} <= rows:", *indent([*tile, f"m += {height}"])]
    columns = "for j in simd(j0, min(j0 + 16, last)):"
    packing = [columns, *indent(["for k in range(top, bottom):", *indent(pack)])]
    return [*packing, columns, *indent(tiles), f"j0 += {16 * vectors}"]


def _dense(product: Product) -> list[str]:
    # The sums of the largest tile fill half of 32 wide registers, or 12 of 16 narrower ones.
    single, wide = product.result.kind == "f32", has_wide_registers()
    heights = (8, 4, 1) if wide else (6, 2, 1) if single else (3, 1)
    strips = [f"bottom = min(top + {_DEPTH}, inner)", "j0 = first"]
    if single and wide:
        strips += ["while j0 + 32 <= last:", *indent(_strip(product, 2, heights))]
    strips += ["while j0 < last:", *indent(_strip(product, 1, heights))]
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
