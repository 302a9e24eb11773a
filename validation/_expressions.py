"""Random programs of elementwise torch, on operands of every type that hold the values at the edges.

Torch runs each line as it is made, which tells its type and its right values. A line that IEEE 754
defines must give the same bits on every engine, and later lines may use it. The others must be close.
"""

from __future__ import annotations

import math
import random
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchbio as bio
from torchbio.layers import Layer

DTYPES = (torch.bool, torch.int32, torch.int64, torch.float32, torch.float64)
_REALS = [0.0, -0.0, 0.5, -0.5, 1.5, 2.5, -7.5, 0.1, 0.3, 1e-3, 1e-20, 1e20, -3e38, 2.0**24 + 1]
_WHOLE = [0, 1, -1, 2, -2, 3, -3, 5, 7, 10, 31, 32, 41, 49, 64, 82, 100, 1000]
NUMBERS = [*map(repr, [True, 0, 1, -1, 2, 3, -2, 7, 41, 20, 0.0, 1.0, 2.0, 0.5, -0.5, 0.1, 41.0])]
NUMBERS += ["1e30", "inf", "nan", str(2**31 - 1)]

_UNARY = "neg abs sign floor ceil round trunc frac square reciprocal relu isnan isinf isfinite"
_BINARY = "add sub mul div floor_divide remainder copysign heaviside logical_and logical_or"
EXACT = [
    *(f"torch.{name}({{0}})" for name in f"{_UNARY} logical_not bitwise_not".split()),
    *(f"torch.{name}({{0}}, {{1}})" for name in f"{_BINARY} logical_xor fmod".split()),
    *(
        f"{{0}} {op} {{1}}"
        for op in [
            "+",
            "-",
            "*",
            "/",
            "//",
            "%",
            "<",
            "<=",
            ">",
            ">=",
            "==",
            "!=",
            "&",
            "|",
            "^",
            "<<",
        ]
    ),
    *(f"{{0}}.{name}()" for name in ["float", "double", "int", "long", "bool", "detach", "clone"]),
    *(f"{{0}}.to({to})" for to in ("int", "float", "bool", "torch.int32", "dtype=torch.float32")),
    *(
        "{0}.to({1})",
        "{0}.type_as({1})",
        "{0}.type('torch.LongTensor')",
        "-{0}",
        "~{0}",
        "{0} ** 2",
    ),
    *(f"torch.div({{0}}, {{1}}, rounding_mode='{mode}')" for mode in ("floor", "trunc")),
    *("torch.where({0} > 1, {1}, {2})", "{0}.where({1} < 2, {2})", "{0}.masked_fill({1} > 0, {2})"),
    *("torch.full_like({0}, 2.5)", "torch.ones_like({0}, dtype=int)", "torch.zeros_like({0})"),
    *("{0}.long() ** {1}", "{0}.int() ** ({1}.int() % 5)", "{0} / {1} * {2}", "{0} * {1} - {2}"),
    "{0} + torch.tensor(0.1, dtype=torch.float64)",
]
# Which of two zeros these pick is not defined, so their results lose the sign of zero.
CHOICES = [
    *(
        f"torch.{name}({{0}}, {{1}})"
        for name in ["maximum", "minimum", "fmax", "fmin", "max", "min"]
    ),
    *("{0}.clamp({1}, {2})", "{0}.clamp(min={1})", "{0}.clamp_max({1})", "F.relu6({0})"),
    *("F.hardtanh({0}, -2, 3)", "F.leaky_relu({0}, 0.25)"),
]
_FUNCTIONS = (
    "exp expm1 exp2 log log1p log2 log10 sqrt rsqrt tanh sigmoid sin cos tan asin acos atan"
)
CLOSE = [
    *(
        f"torch.{n}({{0}})"
        for n in f"{_FUNCTIONS} sinh cosh asinh acosh atanh erf erfc lgamma".split()
    ),
    *(f"F.{name}({{0}})" for name in ["softplus", "softsign", "silu", "elu", "gelu"]),
    *("F.gelu({0}, approximate='tanh')", "F.softplus({0}, beta=2, threshold=5)", "F.elu({0}, 0.5)"),
    *("{0} ** {1}", "torch.pow({0}, {1})", "torch.atan2({0}, {1})", "torch.hypot({0}, {1})"),
    *(
        "torch.add({0}, {1}, alpha=2)",
        "torch.sub({0}, {1}, alpha=0.5)",
        "torch.lerp({0}, {1}, {2})",
    ),
    "torch.addcmul({0}, {1}, {2}, value=2)",
]
TEMPLATES = [*EXACT, *CHOICES, *CLOSE]
# Torch may round these once or twice, and they may cancel or overflow on the way.
_SUMS = ("alpha", "lerp", "addcmul", "gelu")
_CASTS = (".int()", ".long()", ".to(", ".type", "masked_fill")
_DIVISIONS = ("//", "%", "remainder", "fmod", "floor_divide", "rounding_mode")
_NAMES = {"__name__": "program", "torch": torch, "F": torch.nn.functional}
_NAMES.update(inf=math.inf, nan=math.nan)


@dataclass
class Line:
    """``defined`` is false where torch itself promises nothing, or where a denormal has come up."""

    text: str
    value: Any
    defined: Tensor
    tolerance: float = 0.0
    scale: Tensor | float = 0.0


def _edges(rng: random.Random, dtype: torch.dtype, count: int) -> Tensor:
    if dtype == torch.bool:
        pool: list[Any] = [False, True]
    elif dtype.is_floating_point:
        pool = [*_REALS, *_WHOLE, math.inf, -math.inf, math.nan]
        pool += [rng.uniform(-4, 4) for _ in range(8)]
    else:
        pool = [*_WHOLE, torch.iinfo(dtype).max, -torch.iinfo(dtype).max, 2**24 + 1]
    return torch.tensor(rng.choices(pool, k=count), dtype=dtype)


def _is_denormal(x: Tensor) -> Tensor:
    """A float64 may be narrowed within a line, so the range of float32 counts for it too."""
    size = x.double().abs()
    return ((size > 0) & (size < 1e-300)) | ((size > 1e-46) & (size < 1e-37))


class Program:
    """Operands ``a0, a1, ...`` and the lines that follow from them."""

    def __init__(self, rng: random.Random, templates: list[str]) -> None:
        self.rng, self.shape = rng, (rng.choice((1, 3)), rng.choice((19, 37, 70)))
        self.lines: dict[str, Line] = {}
        for n, dtype in enumerate(DTYPES * 3):
            shape = self.shape if n < 2 * len(DTYPES) else ()
            value = _edges(rng, dtype, math.prod(shape)).reshape(shape)
            self.lines[f"a{n}"] = Line(f"s.a{n}", value, torch.tensor(True))
        self.operands, self.usable = list(self.lines), list(self.lines)
        for template in templates:
            any(self.add(template) for _ in range(30))  # Most operations refuse some types.

    def add(self, template: str) -> bool:
        rng, count = self.rng, sum(f"{{{n}}}" in template for n in range(3))
        names = [
            f"({rng.choice(NUMBERS)})" if rng.random() < 0.25 else rng.choice(self.usable)
            for _ in range(count)
        ]
        known = {**_NAMES, **{name: line.value for name, line in self.lines.items()}}
        used = [self.lines[name] for name in names if name in self.lines]
        operands = [torch.as_tensor(eval(name, known), dtype=torch.float64) for name in names]
        divides = count > 1 and any(word in template for word in _DIVISIONS)
        if divides and names[1] in self.lines and not known[names[1]].is_floating_point():
            # Torch raises at zero, and some versions crash on the least number divided by -1.
            names[1] = "torch.where(({0} == 0) | ({0} == -1), {0} + 3, {0})".format(names[1])
        elif divides and names[1] == "(-1)":
            return False
        text = template.format(*names)
        try:
            value = eval(text, known)
        except (RuntimeError, TypeError, AttributeError, ArithmeticError, ValueError, IndexError):
            return False
        if not used or not isinstance(value, Tensor):
            return False
        line = Line(text, value, ~_is_denormal(value))
        for each in used:
            line.defined = line.defined & each.defined
        self.qualify(line, template, operands, divides)
        self.lines[name := f"n{len(self.lines)}"] = line
        if not line.tolerance:
            self.usable.append(name)
        return True

    def qualify(self, line: Line, template: str, operands: list[Tensor], divides: bool) -> None:
        """Work out from the operands alone where a line is defined, and how close it must be."""
        dtype, first = line.value.dtype, operands[0]
        if (any(word in template for word in _CASTS) and "**" in template) or (
            any(word in template for word in _CASTS) and dtype in (torch.int32, torch.int64)
        ):
            # A real number that does not fit becomes what the processor likes.
            for x in operands:
                line.defined = line.defined & (x.abs() < 2**31 - 200)
        if not dtype.is_floating_point:
            return
        info = torch.finfo(dtype)
        if divides:  # Torch's vector code fails where the quotient overflows.
            ratio = (first.to(dtype) / operands[1].to(dtype)).abs()
            line.defined = line.defined & ((ratio < 1e37) | (operands[1] == 0))
        if "/" in template or "{0} * {1}" in template or "**" in template:
            other = operands[-1 if len(operands) < 3 else 1]
            for step in (1 / other, first / other, first * other):
                line.defined = line.defined & ~_is_denormal(step)
        if "copysign" in template:  # The sign of a NaN is not defined.
            line.defined = line.defined & ~operands[1].isnan()
        if template in CHOICES or "relu" in template:
            line.text, line.value = f"{line.text} + 0.0", line.value + 0.0
        if template in CLOSE or ("**" in template and "{1}" in template):
            line.tolerance = 64 * info.eps
            line.scale = 1.0 if "lgamma" in template else info.tiny / info.eps
        if "**" in template or "pow" in template:  # A whole power is a chain of products.
            line.defined = line.defined & ~_is_denormal(1 / line.value)
        if "sinh(" in template or "cosh(" in template:  # Torch overflows a little early.
            line.defined = line.defined & ((first.abs() - math.log(info.max)).abs() > 2)
        if any(word in template for word in _SUMS):
            line.scale = math.prod(x.abs() + 1 for x in operands)
            line.defined = line.defined & (line.scale < info.max**0.3)

    def source(self) -> str:
        body = []
        for name, line in self.lines.items():
            body.append(f"{name} = {line.text}")
            if name not in self.operands:
                body.append(f"s.{name} = {name}")
                body.append(f"s.{name}_type = DTYPES.index({name}.dtype)")
        return "\n    ".join(["def step(s):", *body, "pass"])

    def run(self, engine: str, dtype: torch.dtype, device: Any) -> Layer:
        names = {**_NAMES, "DTYPES": DTYPES}
        exec(self.source(), names)
        net = bio.Network(engine=engine).to(dtype)
        layer = net.add("program", _Runs(self.shape[1], names["step"]))
        # State that is declared only now keeps its type, and with a type of its own it may hold NaN.
        once: dict[str, Any] = {"per": "layer", "batched": False}
        for name, line in self.lines.items():
            value, given = line.value, name in self.operands
            layer.add_state(name, dtype=value.dtype, **(once if given and not value.dim() else {}))
            if given:
                setattr(layer, name, torch.zeros_like(value))
                getattr(layer, name).copy_(value)
            else:
                layer.add_state(f"{name}_type", dtype=torch.int32, **once)
        net.to(device).run(1.0)
        return layer

    def faults(self, layer: Layer) -> list[str]:
        """Describe each line for which a layer that has run holds something else than torch gave."""
        found = []
        for name, line in self.lines.items():
            if name in self.operands:
                continue
            got, right = getattr(layer, name).cpu(), line.value.expand(self.shape)
            dtype = DTYPES[int(getattr(layer, f"{name}_type").cpu())]
            same = (got == right) | (got.isnan() & right.isnan())
            if line.tolerance:
                error = (got.double() - right.double()).abs()
                near = error <= line.tolerance * (right.double().abs() + line.scale)
                same |= near & right.isfinite()
            if dtype != right.dtype:
                found.append(f"{self.describe(name, (0, 0))} has type {dtype}, not {right.dtype}")
            elif len(wrong := (~same & line.defined).nonzero()):
                at = tuple(wrong[0].tolist())
                found.append(
                    f"{self.describe(name, at)} is {got[at].item()}, not {right[at].item()}"
                )
        return found

    def describe(self, name: str, at: tuple[int, ...]) -> str:
        text = self.lines[name].text
        given = [
            f"{n} = {line.value.expand(self.shape)[at].item()} ({line.value.dtype}, {line.value.dim()}-d)"
            for n, line in self.lines.items()
            if n in compile(text, "", "eval").co_names
        ]
        return f"{name} = {text}, with {', '.join(given)},"


class _Runs(Layer):
    output = signal = response = "r"

    def __init__(self, size: int, function: Any) -> None:
        super().__init__(size)
        self.function = function
        self.add_state("r")

    def step(self, s: Any) -> None:
        self.function(s)
