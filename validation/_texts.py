"""Random equation text, each with a direct evaluation in NumPy that shares no code with the library."""

from __future__ import annotations

import contextlib
import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath
import numpy as np
import torch

import torchbio as bio
from torchbio.equations import EquationError, Neuron

EDGES = (0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.5, -3.0, 7.0, 0.1, 1e-9, 1e-300, 710.0, -750.0, 1e300)
_LITERALS = ("0", "1", "2", "3", "0.5", "2.5", "0.1", "1e-9", "1e3", ".25", "7.")
_TIGHT = 9


def _each(function: Callable[[float], float], otherwise: float = math.nan) -> Any:
    def one(x: float) -> float:
        try:
            return function(x)
        except (ValueError, OverflowError):
            return otherwise

    return np.vectorize(one, otypes=[float])


def _lgamma(x: float) -> float:
    """Python's own loses its digits near the roots."""
    return float(mpmath.loggamma(x).real) if abs(x) < 20 else math.lgamma(x)


_PLAIN = "exp exp2 expm1 log log2 log10 log1p sqrt cbrt sin cos tan sinh cosh tanh floor ceil trunc"
FUNCTIONS: dict[str, tuple[int, Any]] = {
    **{name: (1, getattr(np, name)) for name in (*_PLAIN.split(), "rint", "fabs", "abs", "sign")},
    **{"a" + f: (1, getattr(np, "arc" + f)) for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: (1, _each(getattr(math, name))) for name in ("erf", "erfc")},
    "lgamma": (1, _each(_lgamma)),
    **{name: (2, getattr(np, name)) for name in ("hypot", "fmod", "fmin", "fmax", "copysign")},
    "tgamma": (1, _each(math.gamma)),
    "round": (1, lambda x: np.copysign(np.floor(abs(x)) + (abs(x) % 1 >= 0.5), x)),
    "pos": (1, lambda x: np.maximum(x, 0)),
    "neg": (1, lambda x: np.minimum(x, 0)),
    "atan2": (2, np.arctan2),
    "pow": (2, np.power),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "fdim": (2, lambda a, b: np.maximum(a - b, 0)),
    "modulo": (2, lambda a, b: np.fmod(np.trunc(a), np.trunc(b))),
    "fma": (3, lambda a, b, c: a * b + c),
    "clip": (3, lambda x, low, high: np.minimum(np.maximum(x, low), high)),
    "ite": (3, lambda c, a, b: np.where(c != 0, a, b)),
}
# Each sign with how tightly it binds.
SIGNS: dict[str, tuple[int, Any]] = {
    "or": (1, np.logical_or),
    "and": (2, np.logical_and),
    **{"<": (4, np.less), "<=": (4, np.less_equal), "==": (4, np.equal)},
    **{">": (4, np.greater), ">=": (4, np.greater_equal), "!=": (4, np.not_equal)},
    **{"+": (5, np.add), "-": (5, np.subtract), "*": (6, np.multiply), "/": (6, np.divide)},
    **{"^": (8, np.power), "**": (8, np.power)},
}
# These give the same bits in every library.
_EXACT = {*SIGNS, "negate", "not", "floor", "ceil", "trunc", "rint", "round", "abs", "fabs", "sign"}
_EXACT = (_EXACT - {"/", "^", "**"}) | {"pos", "neg", "min", "max", "fmin", "fmax", "clip", "ite"}
_EXACT |= {"copysign", "fmod", "modulo", "fdim"}


class Expression(NamedTuple):
    """``values`` has a column for each unit. Its later rows are nudged as rounding might nudge them."""

    text: str
    binding: int
    values: np.ndarray


def _within(expression: Expression, binding: int) -> str:
    return expression.text if expression.binding >= binding else f"({expression.text})"


def expression(rng: random.Random, inputs: dict[str, np.ndarray], depth: int) -> Expression:
    shape = (9, len(inputs["a"]))
    if depth <= 0:
        text = rng.choice([*inputs, *inputs, rng.choice(_LITERALS)])
        value = inputs[text] if text in inputs else float(text)
        return Expression(text, _TIGHT, np.broadcast_to(value, shape))
    op = rng.choice([*FUNCTIONS, *SIGNS, *SIGNS, "negate", "negate", "not", "if"])
    count = FUNCTIONS[op][0] if op in FUNCTIONS else {"negate": 1, "not": 1, "if": 3}.get(op, 2)
    args = [expression(rng, inputs, depth - rng.randint(1, 2)) for _ in range(count)]
    if op in SIGNS:
        binding, function = SIGNS[op]
        left = _within(args[0], binding + (binding in (4, 8)))
        text = f"{left} {op} {_within(args[1], binding + (binding != 8))}"
    elif op in FUNCTIONS:
        binding, function = _TIGHT, FUNCTIONS[op][1]
        text = f"{op}({', '.join(arg.text for arg in args)})"
    elif op == "if":
        op, binding, function = "ite", 0, FUNCTIONS["ite"][1]
        text = "if {}: {} else: {}".format(*(_within(arg, 1) for arg in args))
    else:
        binding, function = (7, np.negative) if op == "negate" else (3, np.logical_not)
        text = ("-" if op == "negate" else "not ") + _within(args[0], binding)
    with np.errstate(all="ignore"):
        values = np.array(function(*(arg.values for arg in args)), float)
        if op not in _EXACT:
            signs = np.array([0, 1, -1, *(rng.choice((1, -1)) for _ in range(6))])[:, None]
            values = values * (1 + 1e-13 * signs)
    # C leaves some of this open: NaN as an argument, the sign of a computed zero, a huge whole part.
    # At either end of the range, libraries also differ in where they overflow and underflow.
    unsure = ~(abs(values) < 1e305) | (values != 0) & (abs(values) < 1e-305)
    for n, arg in enumerate(args):
        unsure |= np.isnan(arg.values) & (op != "ite" or n == 0)
        if op == "modulo":
            unsure |= abs(arg.values) > 2**53
        elif op in ("atan2", "copysign") and arg.text not in inputs:
            unsure |= arg.values == 0
    return Expression(text, binding, np.where(unsure, np.nan, values))


def compare(rng: random.Random, engines: tuple[str, ...], count: int = 12) -> int:
    """Run so many expressions as one neuron on each engine, and return how many values agreed."""
    inputs = {name: np.array([rng.choice(EDGES) for _ in range(48)]) for name in "abc"}
    lines = {}
    for n in range(count):
        found = expression(rng, inputs, rng.randint(1, 4))
        try:
            Neuron("a = 0; b = 0; c = 0", f"r = {found.text}")
        except EquationError as error:
            # A constant part that has no value is refused, even in a branch that is not taken.
            if not any(cause in str(error) for cause in ("this constant", "divides by zero")):
                raise AssertionError(f"{found.text} is refused: {error}") from None
        else:
            lines[f"x{n}"] = found
    text = "; ".join(f"{name} = {found.text}" for name, found in lines.items())
    kind, compared = Neuron("a = 0; b = 0; c = 0", f"{text}; r = 0"), 0
    for engine in engines:
        net = bio.Network(engine=engine).double()
        layer = net.add("cells", kind(48, **{k: torch.from_numpy(x) for k, x in inputs.items()}))
        with contextlib.suppress(FloatingPointError):  # It comes after the values are stored.
            net.run(1.0)
        for name, found in lines.items():
            ours, wanted = getattr(layer, name)[0].numpy(), found.values[0]
            with np.errstate(all="ignore"):
                sure = np.isclose(found.values, wanted, rtol=1e-10, atol=0).all(0)
                wrong = sure & ~np.isclose(ours, wanted, rtol=1e-9, atol=1e-305)
            compared += int(sure.sum())
            for unit in wrong.nonzero()[0][:1]:
                given = {key: float(x[unit]) for key, x in inputs.items()}
                raise AssertionError(
                    f"{found.text} at {given} is {ours[unit]} on {engine}, not {wanted[unit]}"
                )
    return compared
