"""Typed scalar and vector values, and the LLVM instructions that combine them."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass
from typing import Literal

# Fixed, not taken from the processor, so that sums are added in one order everywhere.
LANES = 16

LLVM_TYPES = {"bool": "i1", "i32": "i32", "i64": "i64", "f32": "float", "f64": "double"}
_RANK = list(LLVM_TYPES)
_ARITHMETIC = {
    "+": ("add", "fadd contract"),
    "-": ("sub", "fsub contract"),
    "*": ("mul", "fmul contract"),
    "/": ("sdiv", "fdiv"),
    "&": ("and", ""),
    "|": ("or", ""),
    "^": ("xor", ""),
    "<<": ("shl", ""),
    ">>": ("lshr", ""),
}
_COMPARISONS = {
    "<": ("slt", "olt"),
    "<=": ("sle", "ole"),
    ">": ("sgt", "ogt"),
    ">=": ("sge", "oge"),
    "==": ("eq", "oeq"),
    "!=": ("ne", "une"),
}

Form = Literal["scalar", "run", "vector"]


@dataclass(frozen=True)
class Value:
    """An LLVM register.

    ``kind`` is a key of ``LLVM_TYPES``, with a star in front for a pointer. A "run" holds the first
    of consecutive integers, one per lane, so that indexing with it needs no gather.
    """

    ref: str
    kind: str
    form: Form = "scalar"

    @property
    def varies(self) -> bool:
        return self.form != "scalar"

    @property
    def type(self) -> str:
        return llvm_type(self.kind, self.form == "vector")

    def __str__(self) -> str:
        return f"{self.type} {self.ref}"


# A Python number has no type of its own: it takes that of the value it meets.
Operand = Value | int | float | bool


def llvm_type(kind: str, vector: bool = False) -> str:
    name = "ptr" if kind[0] == "*" else LLVM_TYPES[kind]
    return f"<{LANES} x {name}>" if vector else name


def bits(kind: str) -> int:
    return 1 if kind == "bool" else int(kind[1:])


def suffix(value: Value) -> str:
    """The part of an overloaded intrinsic's name that states the operand's type."""
    name = "i1" if value.kind == "bool" else value.kind
    return f"v{LANES}{name}" if value.form == "vector" else name


def literal(number: float, kind: str) -> Value:
    if kind == "bool":
        return Value("true" if number else "false", kind)
    if kind[0] == "i":
        half = 1 << (bits(kind) - 1)
        return Value(str((int(number) + half) % (2 * half) - half), kind)
    if kind == "f32":
        try:
            number = struct.unpack("f", struct.pack("f", number))[0]
        except OverflowError:
            number = math.copysign(math.inf, number)
    return Value("0x" + struct.pack(">d", number).hex().upper(), kind)


class Builder:
    """Writes the body of one LLVM function as text.

    Attributes:
        masks_stores: Whether the processor has fast masked stores.
        tail: In a loop's last round, its mask and the number of lanes in that.
    """

    def __init__(self, masks_stores: bool) -> None:
        self.masks_stores = masks_stores
        self.tail: tuple[Value, Value] | None = None
        self._unstored: list[tuple[Value, Value]] = []  # Pointers to lanes, and to their places.
        self.slots: list[str] = []
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.mask: Value | None = None
        self._count = 0

    def name(self, prefix: str = "%t") -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def emit(self, instruction: str, kind: str, form: Form = "scalar") -> Value:
        value = Value(self.name(), kind, form)
        self.lines.append(f"{value.ref} = {instruction}")
        return value

    def slot(self, llvm: str) -> str:
        name = self.name("%s")
        self.slots.append(f"{name} = alloca {llvm}")
        return name

    def jump(self, label: str) -> None:
        self._finish_stores()
        self.lines.append(f"br label %{label}")

    def branch(self, condition: Value, then: str, otherwise: str) -> None:
        self._finish_stores()
        self.lines.append(f"br {condition}, label %{then}, label %{otherwise}")

    def label(self, label: str) -> None:
        self.lines.append(f"{label}:")

    def call(self, function: str, kind: str | None, form: Form, *args: Value | str) -> Value:
        """Call and declare a function. An argument given as text is ``"type [attributes] ref"``."""
        result = "void" if kind is None else llvm_type(kind, form == "vector")
        types = [a.type if isinstance(a, Value) else _leading_type(a) for a in args]
        self.declarations[f"declare {result} @{function}({', '.join(types)})"] = None
        text = f"call {result} @{function}({', '.join(map(str, args))})"
        if kind is not None:
            return self.emit(text, kind, form)
        self.lines.append(text)
        return literal(0, "bool")

    def intrinsic(self, name: str, *args: Value) -> Value:
        return self.call(f"llvm.{name}.{suffix(args[0])}", args[0].kind, args[0].form, *args)

    def spread(self, value: Value) -> Value:
        """The value in every lane."""
        if value.form == "vector":
            return value
        wide = llvm_type(value.kind, True)
        one = self.emit(f"insertelement {wide} poison, {value}, i32 0", value.kind, "vector")
        text = f"shufflevector {one}, {wide} poison, <{LANES} x i32> zeroinitializer"
        result = self.emit(text, value.kind, "vector")
        if value.form == "run":
            steps = ", ".join(f"{value.kind} {lane}" for lane in range(LANES))
            result = self.emit(f"add {result}, <{steps}>", value.kind, "vector")
        return result

    def cast(self, value: Operand, kind: str) -> Value:
        if not isinstance(value, Value):
            return literal(value, kind)
        if value.kind == kind:
            return value
        if kind == "bool":
            return self.compare("!=", value, 0)
        target = llvm_type(kind, value.form == "vector")
        if kind[0] == "*":
            if value.kind[0] == "*":
                return Value(value.ref, kind)
            return self.emit(f"inttoptr {value} to ptr", kind)
        if value.form == "run" and kind[0] == "f":
            return self.cast(self.spread(value), kind)
        if value.kind == "bool" and kind[0] == "f":
            # One instruction, where a conversion takes five.
            return self.select(value, literal(1, kind), literal(0, kind))
        wider = bits(kind) > bits(value.kind)
        op = {
            "bi": "zext",
            "ii": "sext" if wider else "trunc",
            "if": "sitofp",
            "fi": "fptosi",
            "ff": "fpext" if wider else "fptrunc",
        }[value.kind[0] + kind[0]]
        result = self.emit(f"{op} {value} to {target}", kind, value.form)
        # An out-of-range conversion is poison to LLVM; we only want it to be some number.
        return self.emit(f"freeze {result}", kind, value.form) if op == "fptosi" else result

    def common_kind(self, *operands: Operand) -> str:
        kinds = [x.kind for x in operands if isinstance(x, Value)]
        kind = max(kinds, key=_RANK.index, default="bool")
        if kind[0] != "f" and any(isinstance(x, float) for x in operands):
            return "f64"
        if kind == "bool" and any(type(x) is int for x in operands):
            return "i64"
        return kind

    def unify(self, *operands: Operand, vector: bool = False) -> list[Value]:
        kind = self.common_kind(*operands)
        values = [self.cast(x, kind) for x in operands]
        if vector or any(v.varies for v in values):
            values = [self.spread(v) for v in values]
        return values

    def binary(self, op: str, left: Operand, right: Operand) -> Value:
        if isinstance(left, Value) and left.kind[0] == "*":
            return self.address(left, self.cast(right, "i64"))
        forms = [x.form if isinstance(x, Value) else "scalar" for x in (left, right)]
        kind = self.common_kind(left, right)
        shifted = forms == ["run", "scalar"] or (forms == ["scalar", "run"] and op == "+")
        if shifted and op in ("+", "-") and kind[0] == "i":
            a, b = self.cast(left, kind), self.cast(right, kind)
            return self.emit(f"{_ARITHMETIC[op][0]} {a}, {b.ref}", kind, "run")
        a, b = self.unify(left, right)
        if op == "/" and kind[0] == "i":
            # The idle lanes of a loop's last round hold zeros, and dividing by those would trap.
            b = self.select(self.compare("==", b, 0), 1, b)
        return self.emit(f"{_ARITHMETIC[op][kind[0] == 'f']} {a}, {b.ref}", kind, a.form)

    def compare(self, op: str, left: Operand, right: Operand) -> Value:
        a, b = self.unify(left, right)
        if a.kind == "bool":
            a, b = self.cast(a, "i32"), self.cast(b, "i32")
        real = a.kind[0] == "f"
        text = f"{'fcmp' if real else 'icmp'} {_COMPARISONS[op][real]} {a}, {b.ref}"
        return self.emit(text, "bool", a.form)

    def select(self, condition: Operand, then: Operand, otherwise: Operand) -> Value:
        test = self.cast(condition, "bool")
        a, b = self.unify(then, otherwise, vector=test.varies)
        return self.emit(f"select {test}, {a}, {b}", a.kind, a.form)

    def lane_bits(self, condition: Value) -> Value:
        """The active lanes in which a condition holds, as the bits of an integer."""
        condition = self.spread(condition)
        if self.mask is not None:
            condition = self.binary("&", condition, self.mask)
        packed = self.name()
        self.lines.append(f"{packed} = bitcast {condition} to i{LANES}")
        return self.emit(f"zext i{LANES} {packed} to i64", "i64")

    def address(self, pointer: Value, index: Value) -> Value:
        element = "i8" if pointer.kind == "*bool" else llvm_type(pointer.kind[1:])
        form: Form = "vector" if index.form == "vector" else "scalar"
        return self.emit(f"getelementptr {element}, {pointer}, {index}", pointer.kind, form)

    def _access(self, pointer: Value, index: Value) -> tuple[Value, str, str, int]:
        """The address, LLVM type, intrinsic suffix and alignment of an element or of lanes."""
        kind = pointer.kind[1:]
        element, name = ("i8", "i8") if kind == "bool" else (llvm_type(kind), kind)
        stored = f"<{LANES} x {element}>" if index.varies else element
        return self.address(pointer, index), stored, f"v{LANES}{name}", max(bits(kind) // 8, 1)

    def _masked(self, action: str, at: Value, name: str, align: int) -> tuple[str, str, Value]:
        where = f"v{LANES}p0" if at.varies else "p0"
        mask = self.mask if self.mask is not None else self.spread(literal(1, "bool"))
        return f"@llvm.masked.{action}.{name}.{where}", f"{at.type} align {align} {at.ref}", mask

    def load(self, pointer: Value, index: Value) -> Value:
        self._finish_stores()
        at, stored, name, align = self._access(pointer, index)
        kind = pointer.kind[1:]
        form: Form = "vector" if index.varies else "scalar"
        if at.varies or (index.varies and self.mask is not None):
            action = "gather" if at.varies else "load"
            function, address, mask = self._masked(action, at, name, align)
            self.declarations[f"declare {stored} {function}({at.type}, {mask.type}, {stored})"] = (
                None
            )
            text = f"call {stored} {function}({address}, {mask}, {stored} zeroinitializer)"
        else:
            text = f"load {stored}, {at}, align {align}"
        value = self.emit(text, kind, form)
        if kind == "bool":
            return self.emit(f"icmp ne {stored} {value.ref}, zeroinitializer", kind, form)
        return value

    def store(self, pointer: Value, index: Value, operand: Operand) -> None:
        at, stored, name, align = self._access(pointer, index)
        value = self.cast(operand, pointer.kind[1:])
        if index.varies:
            value = self.spread(value)
        elif value.varies:
            raise TypeError("cannot store one value per lane in a single element")
        ref = (
            self.emit(f"zext {value} to {stored}", "i32").ref if value.kind == "bool" else value.ref
        )
        in_tail = self.tail is not None and self.mask is self.tail[0] and index.form == "run"
        if in_tail and not self.masks_stores:
            lanes = Value(self.slot(stored), pointer.kind)
            self.lines.append(f"store {stored} {ref}, {lanes}")
            self._unstored.append((lanes, at))
            return
        self._finish_stores()
        if at.varies or (index.varies and self.mask is not None):
            action = "scatter" if at.varies else "store"
            function, address, mask = self._masked(action, at, name, align)
            self.declarations[f"declare void {function}({stored}, {at.type}, {mask.type})"] = None
            self.lines.append(f"call void {function}({stored} {ref}, {address}, {mask})")
        else:
            self.lines.append(f"store {stored} {ref}, {at}, align {align}")

    def _finish_stores(self) -> None:
        """Store a last round's lanes in pieces of 8, 4, 2 and 1, for all arrays at once."""
        if not self._unstored:
            return
        assert self.tail is not None
        unstored, self._unstored, count = self._unstored, [], self.tail[1]
        for width in (LANES >> n for n in range(1, LANES.bit_length())):
            piece, end = self.name("L"), self.name("L")
            self.branch(self.cast(self.binary("&", count, width), "bool"), piece, end)
            self.label(piece)
            first = self.binary("&", count, LANES - 2 * width)
            for lanes, at in unstored:
                kind = at.kind[1:]
                stored = f"<{width} x {'i8' if kind == 'bool' else llvm_type(kind)}>"
                value = self.emit(f"load {stored}, {self.address(lanes, first)}, align 1", kind)
                self.lines.append(f"store {stored} {value.ref}, {self.address(at, first)}, align 1")
            self.jump(end)
            self.label(end)


def _leading_type(argument: str) -> str:
    return argument[: argument.index(">") + 1] if argument[0] == "<" else argument.split()[0]
