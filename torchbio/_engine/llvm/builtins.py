"""The functions of the kernel language that map straight to machine instructions."""

from __future__ import annotations

import platform
import sys
from collections.abc import Callable
from functools import partial

from ..graph.operations import C_FUNCTIONS
from .ir import LANES, LLVM_TYPES, Builder, Operand, Value, bits, literal, llvm_type, suffix

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_DENORMALS = 0x8040


def _cast(kind: str, b: Builder, value: Operand) -> Value:
    return b.cast(value, kind)


def _intrinsic(name: str, b: Builder, *args: Operand) -> Value:
    return b.intrinsic(name, *b.unify(*args))


def _c_function(name: str, b: Builder, *args: Operand) -> Value:
    values = b.unify(*args)
    kind = values[0].kind
    if (
        name == "fmod"
    ):  # LLVM would turn the call into this, and wrongly assume that there is no NaN.
        return b.emit(f"frem {values[0]}, {values[1].ref}", kind, values[0].form)
    symbol = name + ("f" if kind == "f32" else "")
    if not values[0].varies:
        return b.call(symbol, kind, "scalar", *values)
    result = Value("poison", kind, "vector")
    for lane in range(LANES):
        parts = [b.emit(f"extractelement {v}, i32 {lane}", kind) for v in values]
        one = b.call(symbol, kind, "scalar", *parts)
        result = b.emit(f"insertelement {result}, {one}, i32 {lane}", kind, "vector")
    return result


def _abs(b: Builder, x: Value) -> Value:
    if x.kind[0] == "f":
        return b.intrinsic("fabs", x)
    return b.select(b.compare("<", x, 0), b.binary("-", 0, x), x)


def _product(b: Builder, *args: Operand) -> Value:
    """Unlike ``*``, this is never joined with a sum into one operation that rounds once."""
    x, y = b.unify(*args)
    # Without the fence, LLVM may move a sign out of it, and rebuild it as part of the sum.
    return b.intrinsic("arithmetic.fence", b.emit(f"fmul {x}, {y.ref}", x.kind, x.form))


def _reinterpret(b: Builder, x: Value) -> Value:
    kind = ("i" if x.kind[0] == "f" else "f") + x.kind[1:]
    return b.emit(f"bitcast {x} to {llvm_type(kind, x.varies)}", kind, x.form)


def _across(real: str, integer: str, b: Builder, x: Value) -> Value:
    if x.kind[0] != "f":
        return b.call(f"llvm.vector.reduce.{integer}.{suffix(x)}", x.kind, "scalar", x)
    # A fixed tree of halves: LLVM's own reduction is either serial or of no stated order.
    width = LANES
    while width > 1:
        width //= 2
        order = ", ".join(f"i32 {lane ^ width}" for lane in range(LANES))
        text = f"shufflevector {x}, {x.type} poison, <{LANES} x i32> <{order}>"
        other = b.emit(text, x.kind, "vector")
        if real == "+":
            x = b.binary("+", x, other)
        else:
            x = b.select(b.compare(real, x, other), other, x)
    return b.emit(f"extractelement {x}, i32 0", x.kind)


def _invoke(b: Builder, function: Value, *args: Operand) -> None:
    values = [a if isinstance(a, Value) else literal(a, "i64") for a in args]
    b.lines.append(f"call void {b.cast(function, '*i64').ref}({', '.join(map(str, values))})")


def _float_mode(b: Builder, mode: Operand | None = None) -> Operand:
    """Set the floating-point mode, by default to flush denormals, and return the one before."""
    if not _X86:  # Elsewhere denormals cost no more than other numbers.
        return literal(0, "i32")
    slot = Value(b.slot("i32"), "*i32")
    zero = literal(0, "i64")
    b.call("llvm.x86.sse.stmxcsr", None, "scalar", slot)
    before = b.load(slot, zero)
    b.store(slot, zero, b.binary("|", before, _FLUSH_DENORMALS) if mode is None else mode)
    b.call("llvm.x86.sse.ldmxcsr", None, "scalar", slot)
    return before


def _pause(b: Builder) -> None:
    if _X86:
        b.call("llvm.x86.sse2.pause", None, "scalar")


def _prefetch(b: Builder, pointer: Value) -> None:
    b.call("llvm.prefetch.p0", None, "scalar", pointer, "i32 0", "i32 3", "i32 1")


BUILTINS: dict[str, Callable[..., Operand | None]] = {
    **{kind: partial(_cast, kind) for kind in LLVM_TYPES},
    **{f"{kind}_at": partial(_cast, "*" + kind) for kind in LLVM_TYPES},
    **{name: partial(_intrinsic, name) for name in ("sqrt", "floor", "ceil", "trunc", "copysign")},
    **{name: partial(_c_function, name) for name in C_FUNCTIONS},
    "round": partial(_intrinsic, "roundeven"),
    "abs": _abs,
    "product": _product,
    # Both keep a NaN in their first argument.
    "max": lambda b, x, y: b.select(b.compare("<", x, y), y, x),
    "min": lambda b, x, y: b.select(b.compare(">", x, y), y, x),
    "where": Builder.select,
    "like": lambda b, x, model: b.cast(x, model.kind.lstrip("*")),
    "is_double": lambda b, x: x.kind == "f64",
    "is_real": lambda b, x: x.kind[0] == "f",
    "varies": lambda b, x: isinstance(x, Value) and x.varies,
    "integer_like": lambda b, x: b.cast(x, f"i{bits(x.kind)}"),
    "reinterpret": _reinterpret,
    "lanes": Builder.spread,
    "any": lambda b, x: b.compare("!=", b.lane_bits(x), 0) if x.varies else x,
    "bits_of": Builder.lane_bits,
    "first_lane": lambda b, run: Value(run.ref, "i64"),
    "lowest_bit": lambda b, x: b.call("llvm.cttz.i64", "i64", "scalar", x, "i1 true"),
    "sum_lanes": partial(_across, "+", "add"),
    "max_lanes": partial(_across, "<", "smax"),
    "min_lanes": partial(_across, ">", "smin"),
    "invoke": _invoke,
    "float_mode": _float_mode,
    "prefetch": _prefetch,
    "pause": _pause,
    "give_way": lambda b: b.call(
        "SwitchToThread" if sys.platform == "win32" else "sched_yield", "i32", "scalar"
    ),
    "atomic_add": lambda b, p, n: b.emit(f"atomicrmw add {p}, i64 {n} seq_cst", "i64"),
    "atomic_load": lambda b, p: b.emit(f"load atomic i64, {p} acquire, align 8", "i64"),
}
