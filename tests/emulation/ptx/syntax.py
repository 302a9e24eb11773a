"""Reads the text of a PTX module into functions, variables and statements."""

import re
from collections import ChainMap
from dataclasses import dataclass, field

import numpy as np

from ..errors import CompileError

TYPES = {
    "pred": np.dtype(bool),
    "f32": np.dtype(np.float32),
    "f64": np.dtype(np.float64),
    **{f"s{bits}": np.dtype(f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"{kind}{bits}": np.dtype(f"uint{bits}") for kind in "ub" for bits in (8, 16, 32, 64)},
}

_NOISE = re.compile(r"//.*|^\s*\.(?:version|target|address_size|file|loc)\b.*", re.MULTILINE)
_HEADER = re.compile(
    r"(?:\.\w+\s+)*?\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*(?:\(([^)]*)\))?([^{;]*)([{;])"
)
_VARIABLE = re.compile(
    r"(?:\.(?:visible|weak|extern)\s+)*\.(global|const|shared|local|param)\s+"
    r"(?:\.align\s+(\d+)\s+)?\.(\w+)\s+([\w$]+)(?:\[(\d+)\])?(?:\s*=\s*\{?([^}]*)\}?)?"
)
_PIECE = re.compile(r"\s*([{}]|[\w$]+:(?!:)|[^;]+;)")
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", re.DOTALL)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*")
_SPACE = re.compile(r"\s*")


class Unsupported(CompileError):
    """The interpreter does not know something that the PTX holds."""


@dataclass(eq=False)
class Variable:
    space: str
    size: int
    alignment: int
    initial: bytes


@dataclass(eq=False)
class Register:
    """One register, or a numbered family such as ``%r<12>``."""

    count: int = 1


@dataclass(eq=False)
class Label:
    position: int = -1
    targets: list[str] = field(default_factory=list)  # These belong to a table of branches.


@dataclass
class Statement:
    text: str
    guard: str | None
    name: str
    modifiers: list[str]
    operands: list[str]
    scope: ChainMap

    @property
    def types(self) -> list[np.dtype]:
        return [TYPES[modifier] for modifier in self.modifiers if modifier in TYPES]


@dataclass(eq=False)
class Function:
    is_kernel: bool
    parameters: list[Variable]
    results: list[Variable]
    thread_limit: int
    statements: list[Statement] = field(default_factory=list)


def split_list(text: str) -> list[str]:
    """The items of ``a, b``, with or without brackets around them."""
    return [item.strip() for item in text.strip().strip("{}()").split(",") if item.strip()]


def parse_literal(text: str, dtype: np.dtype) -> np.ndarray:
    """A number as an array of one element."""
    if text[:2].lower() in ("0f", "0d"):
        size = 4 if text[1].lower() == "f" else 8
        value = np.array([int(text[2:], 16)], f"u{size}").view(f"f{size}")
        return value.view(dtype) if size == dtype.itemsize else value.astype(dtype)
    if dtype.kind == "f":
        return np.array([float(text)], dtype)
    return np.array([int(text.rstrip("U"), 0) % 2**64], np.uint64).astype(dtype)


def _declare(text: str, scope: ChainMap) -> Variable:
    match = _VARIABLE.fullmatch(text.strip())
    if not match or match[3] not in TYPES or re.search(r"[(_$]", match[6] or ""):
        raise Unsupported(f"The interpreter of PTX does not know the declaration {text[:200]!r}.")
    space, alignment, kind, name, count, values = match.groups()
    dtype = TYPES[kind]
    initial = b"".join(parse_literal(item, dtype).tobytes() for item in split_list(values or ""))
    size = dtype.itemsize * int(count or 1)
    scope[name] = variable = Variable(space, size, int(alignment or dtype.itemsize), initial)
    return variable


def _read_body(text: str, position: int, function: Function, scope: ChainMap) -> int:
    """Reads up to the brace that closes a function, and returns the position after it."""
    depth, label = 1, Label()
    while depth:
        match = _PIECE.match(text, position)
        piece, position = match[1], match.end()
        if piece == "{":
            depth, scope = depth + 1, scope.new_child()
        elif piece == "}":
            depth, scope = depth - 1, scope.parents
        elif piece.endswith(":"):
            scope[piece[:-1]] = label = Label(len(function.statements))
        elif piece.startswith(".reg"):
            for name in split_list(re.sub(r"\.\w+", "", piece[:-1])):
                name, _, count = name.rstrip(">").partition("<")
                scope[f"{name}<>" if count else name] = Register(int(count or 1))
        elif piece.startswith(".branchtargets"):
            label.targets = split_list(piece.removeprefix(".branchtargets")[:-1])
        elif piece.startswith("."):
            if not piece.startswith(".pragma"):
                _declare(piece[:-1], scope)
        else:
            guard, opcode, rest = _INSTRUCTION.fullmatch(piece[:-1]).groups()
            name, *modifiers = opcode.split(".")
            operands = [operand.strip() for operand in _OPERAND.findall(rest)]
            line = " ".join(piece.split())
            function.statements.append(Statement(line, guard, name, modifiers, operands, scope))
    # A function may end without a word.
    function.statements.append(Statement("ret;", None, "ret", [], [], scope))
    return position


def parse_module(text: str) -> dict[str, Function]:
    text = _NOISE.sub("", text)
    names: ChainMap = ChainMap()
    position = 0
    while (position := _SPACE.match(text, position).end()) < len(text):
        if header := _HEADER.match(text, position):
            kind, results, name, parameters, directives, end = header.groups()
            position = header.end()
            if end == "{":
                scope = names.new_child()
                limit = re.search(r"\.maxntid\s+(\d+)", directives)
                names[name] = function = Function(
                    is_kernel=kind == "entry",
                    parameters=[_declare(item, scope) for item in split_list(parameters or "")],
                    results=[_declare(item, scope) for item in split_list(results or "")],
                    thread_limit=int(limit[1]) if limit else 1024,
                )
                position = _read_body(text, position, function, scope)
        else:
            end = text.index(";", position)
            _declare(text[position:end], names)
            position = end + 1
    return {name: item for name, item in names.items() if isinstance(item, Function)}
