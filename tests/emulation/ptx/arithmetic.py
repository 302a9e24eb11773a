"""The instructions that compute one value from others, each as a function of arrays."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import rounding
from .syntax import TYPES, Statement

_PRED, _U32, _U64, _F32 = (TYPES[name] for name in ("pred", "u32", "u64", "f32"))


class Formula(NamedTuple):
    compute: Callable[..., np.ndarray]
    inputs: list[np.dtype]
    output: np.dtype


def _width(x: np.ndarray | np.dtype) -> int:
    return 8 * x.itemsize


def _unsigned(x: np.ndarray) -> np.ndarray:
    return x.astype(f"u{x.itemsize}")


def _widened(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")


def _low_bits(count: np.ndarray) -> np.ndarray:
    """A 64-bit mask. NumPy shifts every bit out for a large count, just as PTX does."""
    return ~(np.uint64(2**64 - 1) << count.astype(_U64))


def multiply_high(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.itemsize < 8:
        return (a.astype(_widened(a.dtype)) * b >> _width(a)).astype(a.dtype)
    x, y, half = _unsigned(a), _unsigned(b), 0xFFFFFFFF
    middle = (x >> 32) * (y & half) + ((x & half) * (y & half) >> 32)
    other = (x & half) * (y >> 32) + (middle & half)
    high = ((x >> 32) * (y >> 32) + (middle >> 32) + (other >> 32)).astype(a.dtype)
    return high - (a < 0) * b - (b < 0) * a


def _count_bits(x: np.ndarray) -> np.ndarray:
    return np.unpackbits(_unsigned(x).view(np.uint8)).reshape(len(x), -1).sum(1, dtype=_U32)


def _bit_length(x: np.ndarray) -> np.ndarray:
    x = _unsigned(x)
    for power in range(6):
        x = x | x >> 2**power
    return _count_bits(x)


def _reverse_bits(x: np.ndarray) -> np.ndarray:
    bits = np.unpackbits(x.byteswap().view(np.uint8))
    return np.packbits(bits, bitorder="little").view(x.dtype)


def _find_bit(x: np.ndarray, as_shift: bool) -> np.ndarray:
    length = _bit_length(np.where(x < 0, ~x, x))
    return np.where(as_shift & (length > 0), _width(x) - length, length - 1)


def _extract_field(x: np.ndarray, start: np.ndarray, length: np.ndarray) -> np.ndarray:
    length = length & 255
    mask = _low_bits(length).astype(x.dtype)
    shifted = _shift(np.right_shift, x, start & 255)
    negative = (
        (x.dtype.kind == "i") & (length > 0) & (_shift(np.right_shift, shifted, length - 1) & 1 > 0)
    )
    return np.where(negative, shifted | ~mask, shifted & mask)


def _insert_field(field: np.ndarray, x: np.ndarray, start: np.ndarray, length: np.ndarray):
    mask = _shift(np.left_shift, _low_bits(length & 255).astype(x.dtype), start & 255)
    return x & ~mask | _shift(np.left_shift, field, start & 255) & mask


def _shift(direction: np.ufunc, x: np.ndarray, count: np.ndarray) -> np.ndarray:
    return direction(x, np.minimum(count, 64).astype(x.dtype))


def _join(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return high.astype(_U64) << 32 | low


def _funnel(low: np.ndarray, high: np.ndarray, count: np.ndarray, modifiers: list[str]):
    count = np.minimum(count, 32) if "clamp" in modifiers else count & 31
    return (_join(low, high) >> (32 - count if "l" in modifiers else count)).astype(_U32)


def _permute(low: np.ndarray, high: np.ndarray, selectors: np.ndarray) -> np.ndarray:
    result = np.uint32(0)
    for place in range(4):
        selector = selectors >> 4 * place
        byte = (_join(low, high) >> (selector & 7) * 8).astype(_U32) & 255
        result = result | np.where(selector & 8, (byte >> 7) * 255, byte) << 8 * place
    return result


def _look_up_logic(a: np.ndarray, b: np.ndarray, c: np.ndarray, table: np.ndarray) -> np.ndarray:
    result = a & 0
    for row in range(8):
        if table[0] >> row & 1:
            result = result | (a if row & 4 else ~a) & (b if row & 2 else ~b) & (
                c if row & 1 else ~c
            )
    return result


def _product(dtype: np.dtype, modifiers: list[str]) -> Formula:
    if "wide" in modifiers:
        return Formula(lambda a, b: a.astype(_widened(dtype)) * b, [dtype] * 2, _widened(dtype))
    return Formula(multiply_high if "hi" in modifiers else np.multiply, [dtype] * 2, dtype)


_INTEGER = {
    "add": np.add,
    "sub": np.subtract,
    "div": lambda a, b: (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "neg": np.negative,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "cnot": lambda x: (x == 0).astype(x.dtype),
    "brev": _reverse_bits,
    "prmt": _permute,
    "lop3": _look_up_logic,
}
_INTEGER_MODIFIERS = {"lo", "hi", "wide", "shiftamt", "l", "r", "wrap", "clamp"}


def _integer_formula(name: str, modifiers: list[str], dtype: np.dtype, count: int):
    if not set(modifiers) - set(TYPES) <= _INTEGER_MODIFIERS:
        return None
    match name:
        case "mul":
            return _product(dtype, modifiers)
        case "mad":
            multiply, inputs, output = _product(dtype, modifiers)
            return Formula(lambda a, b, c: multiply(a, b) + c, [*inputs, output], output)
        case "shl" | "shr":
            direction = np.left_shift if name == "shl" else np.right_shift
            return Formula(lambda x, n: _shift(direction, x, n), [dtype, _U32], dtype)
        case "shf":
            return Formula(lambda *x: _funnel(*x, modifiers), [_U32] * 3, _U32)
        case "popc":
            return Formula(_count_bits, [dtype], _U32)
        case "clz":
            return Formula(lambda x: _width(x) - _bit_length(x), [dtype], _U32)
        case "bfind":
            return Formula(lambda x: _find_bit(x, "shiftamt" in modifiers), [dtype], _U32)
        case "bfe":
            return Formula(_extract_field, [dtype, _U32, _U32], dtype)
        case "bfi":
            return Formula(_insert_field, [dtype, dtype, _U32, _U32], dtype)
    return Formula(_INTEGER[name], [dtype] * count, dtype) if name in _INTEGER else None


def _in_double(function: Callable) -> Callable:
    """An approximate instruction gives the nearest number here, which its error bound allows."""
    return lambda x: function(x.astype(np.float64)).astype(x.dtype)


_FLOAT = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "rcp": lambda x: 1 / x,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "neg": np.negative,
    "min": lambda a, b: np.where((a == b) & np.signbit(a), a, np.where(a == b, b, np.fmin(a, b))),
    "max": lambda a, b: np.where((a == b) & np.signbit(a), b, np.where(a == b, a, np.fmax(a, b))),
    "copysign": lambda sign, x: np.copysign(x, sign),
    "rsqrt": _in_double(lambda x: 1 / np.sqrt(x)),
    "ex2": _in_double(np.exp2),
    "lg2": _in_double(np.log2),
    "sin": _in_double(np.sin),
    "cos": _in_double(np.cos),
    "tanh": _in_double(np.tanh),
}
_FLOAT_MODIFIERS = {"rn", *rounding.DIRECTED, "approx", "full", "ftz", "sat", "NaN"}
_TO_INTEGRAL = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
_CLASSES = {
    "finite": np.isfinite,
    "infinite": np.isinf,
    "number": lambda x: x == x,
    "notanumber": np.isnan,
}


def _rounding_mode(modifiers: list[str]) -> str:
    return next((mode for mode in rounding.DIRECTED if mode in modifiers), "rn")


def _float_formula(name: str, modifiers: list[str], dtype: np.dtype, count: int):
    if name == "testp" and modifiers[0] in _CLASSES:
        return Formula(_CLASSES[modifiers[0]], [dtype], _PRED)
    if not set(modifiers) - set(TYPES) <= _FLOAT_MODIFIERS:
        return None
    mode, plain, inputs = _rounding_mode(modifiers), _FLOAT.get(name), [dtype] * count
    if name in ("fma", "mad"):
        return Formula(lambda *x: rounding.fma(*x, mode), inputs, dtype)
    if "NaN" in modifiers:
        return Formula({"min": np.minimum, "max": np.maximum}[name], inputs, dtype)
    if plain is None or (mode != "rn" and name == "sqrt"):
        return None
    if mode != "rn":
        return Formula(lambda *x: rounding.redirect(plain(*x), mode, plain, *x), inputs, dtype)
    return Formula(plain, inputs, dtype)


def _float_to_integer(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Saturates, where a CPU's result would be arbitrary."""
    limits, wide = np.iinfo(dtype), x.astype(np.float64)
    result = np.maximum(wide, limits.min).astype(dtype)
    result[wide >= float(limits.max)] = limits.max
    for_nan = 1 << _width(dtype) - 1 if 8 in (x.itemsize, dtype.itemsize) else 0
    result[np.isnan(x)] = np.uint64(for_nan).astype(dtype)
    return result


def _conversion(modifiers: list[str], target: np.dtype, source: np.dtype) -> Formula:
    mode = _rounding_mode(modifiers)
    to_integral = next((_TO_INTEGRAL[m] for m in modifiers if m in _TO_INTEGRAL), None)
    # An integer fills the whole of its register, which may be wider than its type.
    output = target if target.kind == "f" else np.dtype(f"{target.kind}8")

    def convert(x: np.ndarray) -> np.ndarray:
        if to_integral:
            x = to_integral(x)
        if target.kind == "f":
            nearest = x.astype(target)
            return nearest if mode == "rn" else rounding.redirect(nearest, mode, operator.pos, x)
        if source.kind == "f":
            return _float_to_integer(x, target).astype(output)
        if "sat" in modifiers:
            own, other = np.iinfo(source), np.iinfo(target)
            x = np.clip(x, max(own.min, other.min), min(own.max, other.max))
        return x.astype(target).astype(output)

    return Formula(convert, [source], output)


_COMPARISONS = {
    **dict(eq=np.equal, ne=lambda a, b: (a < b) | (a > b), num=lambda a, b: (a == a) & (b == b)),
    **dict(lt=np.less, le=np.less_equal, gt=np.greater, ge=np.greater_equal),
    **dict(lo=np.less, ls=np.less_equal, hi=np.greater, hs=np.greater_equal),
}
# An unordered comparison, which a NaN satisfies, is the opposite of an ordered one.
_OPPOSITES = dict(equ="ne", neu="eq", ltu="ge", leu="gt", gtu="le", geu="lt", nan="num")


def _comparison(modifiers: list[str], dtype: np.dtype) -> Formula:
    relation = modifiers[0]
    ordered = _COMPARISONS[_OPPOSITES.get(relation, relation)]
    compare = (lambda a, b: ~ordered(a, b)) if relation in _OPPOSITES else ordered
    if modifiers[1] in ("and", "or", "xor"):
        combine = _INTEGER[modifiers[1]]
        return Formula(lambda a, b, c: combine(compare(a, b), c), [dtype, dtype, _PRED], _PRED)
    return Formula(compare, [dtype] * 2, _PRED)


def _flush(x: np.ndarray) -> np.ndarray:
    if x.dtype != _F32:
        return x
    return np.where(np.abs(x) < np.finfo(_F32).tiny, x * 0, x)


def _with_flush(compute: Callable) -> Callable:
    return lambda *inputs: _flush(compute(*map(_flush, inputs)))


def _with_saturation(compute: Callable) -> Callable:
    return lambda *inputs: np.fmin(np.fmax(compute(*inputs), 0), 1)


def find_formula(statement: Statement) -> Formula | None:
    """What a statement computes, or None if that is not known."""
    name, modifiers, types = statement.name, statement.modifiers, statement.types
    if len(types) != (2 if name == "cvt" else 1):
        return None
    dtype, count = types[0], len(statement.operands) - 1
    if name == "cvt":
        formula = _conversion(modifiers, *types)
    elif name == "setp":
        formula = _comparison(modifiers, dtype)
    elif name == "selp":
        formula = Formula(lambda a, b, test: np.where(test, a, b), [dtype, dtype, _PRED], dtype)
    elif dtype.kind == "f":
        formula = _float_formula(name, modifiers, dtype, count)
    else:
        formula = _integer_formula(name, modifiers, dtype, count)
    if formula and "ftz" in modifiers:
        formula = formula._replace(compute=_with_flush(formula.compute))
    if formula and "sat" in modifiers and dtype.kind == "f":
        formula = formula._replace(compute=_with_saturation(formula.compute))
    return formula
