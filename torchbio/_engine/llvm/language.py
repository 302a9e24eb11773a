"""Translates kernels, written in a small subset of Python, to LLVM IR.

A kernel is one function. Its parameters are annotated ``i64`` or ``Array[kind]``, and it also sees
``thread`` and ``threads``. A variable keeps the type of its first value; a number takes the type of
what it meets. Beside ``range``, ``while`` and ``if`` there are two loops:

``for i in simd(start, stop)``
    runs 16 independent iterations at once. An ``if`` on a value that differs between them masks
    what its body writes. To accumulate, start from ``lanes(x)`` and end with ``sum_lanes``.
``for k in each(condition, i)``
    inside ``simd``, visits in order those ``i`` for which the condition holds.

Calls go to ``builtins`` or are inlined from ``library``. ``>>`` shifts in zeros, and ``/`` between
integers truncates.
"""

from __future__ import annotations

import ast
import functools
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .builtins import BUILTINS
from .ir import LANES, Builder, Form, Operand, Value, literal, llvm_type
from .library import LIBRARY

_OPERATORS: dict[type, tuple[str, Callable[[Any, Any], Any]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", operator.sub),
    ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv),
    ast.BitAnd: ("&", operator.and_),
    ast.BitOr: ("|", operator.or_),
    ast.BitXor: ("^", operator.xor),
    ast.LShift: ("<<", operator.lshift),
    ast.RShift: (">>", operator.rshift),
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
}
_NUMBERS = {"inf": math.inf, "nan": math.nan}


@dataclass(frozen=True)
class _Variable:
    slot: str
    kind: str
    form: Form
    mask: Value | None  # The lanes that were active where it was made.


@functools.cache
def _library() -> dict[str, ast.FunctionDef]:
    return {f.name: f for f in ast.parse(LIBRARY).body if isinstance(f, ast.FunctionDef)}


def to_llvm(source: str, *, masks_stores: bool) -> str:
    """The IR of a kernel, as ``void kernel(i64* arguments, i64 thread, i64 threads)``."""
    function = ast.parse(source).body[0]
    assert isinstance(function, ast.FunctionDef)
    b = Builder(masks_stores)
    names: dict[str, Any] = {"thread": Value("%thread", "i64"), "threads": Value("%threads", "i64")}
    for position, parameter in enumerate(function.args.args):
        annotation = parameter.annotation
        kind = (
            "*" + ast.unparse(annotation.slice) if isinstance(annotation, ast.Subscript) else "i64"
        )
        at = b.address(Value("%arguments", "*i64"), literal(position, "i64"))
        # Invariant, so that LLVM may load an argument again in place of spilling it.
        names[parameter.arg] = b.emit(f"load {llvm_type(kind)}, {at}, !invariant.load !0", kind)
    _Translator(b, names).block(function.body)
    head = "define void @kernel(ptr %arguments, i64 %thread, i64 %threads) #0 {"
    attributes = 'attributes #0 = { nounwind "min-legal-vector-width"="512" }'
    return "\n".join(
        [head, *b.slots, *b.lines, "ret void", "}", *b.declarations, attributes, "!0 = !{}", ""]
    )


class _Translator:
    def __init__(self, builder: Builder, names: dict[str, Any]) -> None:
        self.b = builder
        self.names = names
        self.exits: list[str] = []
        self.result: Operand | None = None

    def block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            getattr(self, "do_" + type(statement).__name__)(statement)

    @contextmanager
    def scope(self, mask: Value | None) -> Iterator[None]:
        """Variables made inside end with it."""
        names, outer = dict(self.names), self.b.mask
        self.b.mask = mask
        yield
        self.names, self.b.mask = names, outer

    def variable(self, first: Operand) -> _Variable:
        value = first if isinstance(first, Value) else self.b.unify(first)[0]
        variable = _Variable(self.b.slot(value.type), value.kind, value.form, self.b.mask)
        self.b.lines.append(f"store {value}, ptr {variable.slot}")
        return variable

    def get(self, variable: _Variable) -> Value:
        stored = llvm_type(variable.kind, variable.form == "vector")
        return self.b.emit(f"load {stored}, ptr {variable.slot}", variable.kind, variable.form)

    def set(self, variable: _Variable, operand: Operand) -> None:
        value = self.b.cast(operand, variable.kind)
        if variable.form == "vector":
            value = self.b.spread(value)
            if self.b.mask is not None and self.b.mask is not variable.mask:
                value = self.b.select(self.b.mask, value, self.get(variable))
        elif value.form != variable.form:
            raise TypeError(
                "a scalar variable cannot take one value per lane: start it with lanes()"
            )
        self.b.lines.append(f"store {value}, ptr {variable.slot}")

    def assign(self, target: ast.expr, value: Operand) -> None:
        if isinstance(target, ast.Subscript):
            self.b.store(self.typed(target.value), self.index(target.slice), value)
            return
        assert isinstance(target, ast.Name)
        known = self.names.get(target.id)
        if isinstance(known, _Variable):
            self.set(known, value)
        else:
            self.names[target.id] = self.variable(value)

    def do_Assign(self, node: ast.Assign) -> None:
        self.assign(node.targets[0], self.value(node.value))

    def do_AugAssign(self, node: ast.AugAssign) -> None:
        if isinstance(node.target, ast.Subscript) and isinstance(node.op, ast.Add):
            pointer, index = self.typed(node.target.value), self.index(node.target.slice)
            value = self.value(node.value)
            if index.form == "vector" or (
                isinstance(value, Value) and value.varies and not index.varies
            ):
                self.add_lane_by_lane(pointer, index, value)
            else:
                self.b.store(pointer, index, self.b.binary("+", self.b.load(pointer, index), value))
            return
        self.assign(node.target, self.value(ast.BinOp(node.target, node.op, node.value)))

    def add_lane_by_lane(self, pointer: Value, index: Value, value: Operand) -> None:
        """Several lanes may add to one element, and a store of them all at once would keep only one."""
        b = self.b
        vectors = [
            b.spread(b.cast(x, kind)) for x, kind in ((index, "i64"), (value, pointer.kind[1:]))
        ]
        pending = self.variable(b.lane_bits(literal(1, "bool")))
        with self.loop(lambda: self.get(pending), None):
            lanes = self.get(pending)
            lane = b.call("llvm.cttz.i64", "i64", "scalar", lanes, "i1 true")
            self.set(pending, b.binary("&", lanes, b.binary("-", lanes, 1)))
            place, amount = (b.emit(f"extractelement {x}, {lane}", x.kind) for x in vectors)
            b.store(pointer, place, b.binary("+", b.load(pointer, place), amount))

    def do_Expr(self, node: ast.Expr) -> None:
        if isinstance(node.value, ast.Call):
            self.value(node.value)

    def do_Pass(self, node: ast.Pass) -> None:
        pass

    def do_Return(self, node: ast.Return) -> None:
        """Only as the last statement that an inlined function runs."""
        assert node.value is not None
        self.result = self.value(node.value)

    def do_Break(self, node: ast.Break) -> None:
        self.b.jump(self.exits[-1])
        self.b.label(self.b.name("L"))

    def do_If(self, node: ast.If) -> None:
        test, b = self.value(node.test), self.b
        if not isinstance(test, Value):
            self.block(node.body if test else node.orelse)
            return
        test, mask = b.cast(test, "bool"), b.mask
        if test.varies:
            assert not node.orelse, "a masked `if` has no `else`"
            mask = test if mask is None else b.binary("&", test, mask)
            test = b.compare("!=", b.lane_bits(test), 0)
        then, otherwise, end = b.name("L"), b.name("L"), b.name("L")
        b.branch(test, then, otherwise)
        for label, body in ((then, node.body), (otherwise, node.orelse)):
            b.label(label)
            with self.scope(mask):
                self.block(body)
            b.jump(end)
        b.label(end)

    @contextmanager
    def loop(self, test: Callable[[], Operand], mask: Value | None) -> Iterator[None]:
        b = self.b
        head, body, end = b.name("L"), b.name("L"), b.name("L")
        b.jump(head)
        b.label(head)
        b.branch(b.cast(test(), "bool"), body, end)
        b.label(body)
        self.exits.append(end)
        with self.scope(mask):
            yield
        self.exits.pop()
        b.jump(head)
        b.label(end)

    def do_While(self, node: ast.While) -> None:
        with self.loop(lambda: self.value(node.test), self.b.mask):
            self.block(node.body)

    def do_For(self, node: ast.For) -> None:
        assert isinstance(node.iter, ast.Call) and isinstance(node.target, ast.Name)
        args = [self.value(a) for a in node.iter.args]
        getattr(self, "for_" + ast.unparse(node.iter.func))(node.target.id, node.body, *args)

    def for_range(self, name: str, body: list[ast.stmt], *bounds: Operand) -> None:
        b = self.b
        start, stop, step = (0, bounds[0], 1) if len(bounds) == 1 else (*bounds, 1)[:3]
        counter = self.variable(b.cast(start, "i64"))
        with self.loop(lambda: b.compare("<", self.get(counter), stop), b.mask):
            self.names[name] = current = self.get(counter)
            self.block(body)
            self.set(counter, b.binary("+", current, step))

    def for_simd(self, name: str, body: list[ast.stmt], *bounds: Operand) -> None:
        b = self.b
        start, stop = (0, bounds[0]) if len(bounds) == 1 else bounds
        counter = self.variable(b.cast(start, "i64"))
        last = b.binary("-", b.cast(stop, "i64"), LANES)
        with self.loop(lambda: b.compare("<=", self.get(counter), last), None):
            current = self.get(counter)
            self.names[name] = Value(current.ref, "i64", "run")
            self.block(body)
            self.set(counter, b.binary("+", current, LANES))
        current = self.get(counter)
        left = b.binary("-", stop, current)
        rest, end = b.name("L"), b.name("L")
        b.branch(b.compare(">", left, 0), rest, end)
        b.label(rest)
        b.tail = (b.compare("<", Value("0", "i32", "run"), b.cast(left, "i32")), left)
        with self.scope(b.tail[0]):
            self.names[name] = Value(current.ref, "i64", "run")
            self.block(body)
        b.jump(end)
        b.label(end)

    def for_each(self, name: str, body: list[ast.stmt], condition: Value, run: Value) -> None:
        b = self.b
        pending = self.variable(b.lane_bits(b.cast(condition, "bool")))
        with self.loop(lambda: self.get(pending), None):
            lanes = self.get(pending)
            lane = b.call("llvm.cttz.i64", "i64", "scalar", lanes, "i1 true")
            self.set(pending, b.binary("&", lanes, b.binary("-", lanes, 1)))
            self.names[name] = b.binary("+", Value(run.ref, "i64"), lane)
            self.block(body)

    def typed(self, node: ast.expr) -> Value:
        value = self.value(node)
        assert isinstance(value, Value)
        return value

    def index(self, node: ast.expr) -> Value:
        value = self.value(node)
        return value if isinstance(value, Value) else literal(value, "i64")

    def value(self, node: ast.expr) -> Any:
        b = self.b
        match node:
            case ast.Constant(value=number):
                return number
            case ast.Name(id=name):
                found = self.names[name] if name in self.names else _NUMBERS[name]
                return self.get(found) if isinstance(found, _Variable) else found
            case ast.Subscript():
                return b.load(self.typed(node.value), self.index(node.slice))
            case ast.BinOp():
                return self.combine(b.binary, node.op, node.left, node.right)
            case ast.Compare(ops=[op], comparators=[right]):
                return self.combine(b.compare, op, node.left, right)
            case ast.UnaryOp(op=op):
                return self.unary(op, self.value(node.operand))
            case ast.Call(func=ast.Name(id=name)):
                return self.call(name, [self.value(a) for a in node.args])
        raise SyntaxError(f"not in the kernel language: {ast.unparse(node)}")

    def combine(self, emit: Callable[..., Value], op: ast.AST, x: ast.expr, y: ast.expr) -> Any:
        symbol, fold = _OPERATORS[type(op)]
        left, right = self.value(x), self.value(y)
        if isinstance(left, Value) or isinstance(right, Value):
            return emit(symbol, left, right)
        return fold(left, right)

    def unary(self, op: ast.unaryop, x: Operand) -> Operand:
        if isinstance(op, ast.Not):
            return (
                self.b.binary("^", self.b.cast(x, "bool"), True) if isinstance(x, Value) else not x
            )
        if not isinstance(x, Value):
            return -x
        if x.kind[0] == "f":
            return self.b.emit(f"fneg {x}", x.kind, x.form)
        return self.b.binary("-", 0, x)

    def call(self, name: str, args: list[Operand]) -> Operand | None:
        if name in BUILTINS:
            return BUILTINS[name](self.b, *args)
        function = _library()[name]
        names = {p.arg: a for p, a in zip(function.args.args, args, strict=True)}
        inlined = _Translator(self.b, names)
        inlined.block(function.body)
        return inlined.result
