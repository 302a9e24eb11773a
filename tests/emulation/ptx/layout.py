"""Gives a place to each register, variable and function of a kernel, and resolves operands.

Nothing is recursive, so each function needs only one set of registers and one frame.
"""

import re
from collections import ChainMap
from collections.abc import Callable, Hashable

import numpy as np

from .. import driver
from .machine import Machine, Reader
from .syntax import TYPES, Function, Register, Statement, Unsupported, Variable, parse_literal

Writer = Callable[[Machine, np.ndarray], None]

_SPECIAL = {
    "%tid.x": lambda m: m.lanes % m.threads,
    "%ntid.x": lambda m: np.array([m.threads]),
    "%ctaid.x": lambda m: m.lanes // m.threads + m.blocks.start,
    "%nctaid.x": lambda m: np.array([m.grid]),
    "%laneid": lambda m: m.lanes % m.threads % 32,
    "WARP_SZ": lambda m: np.array([32]),
}
_NUMBERED = re.compile(r"(.*?)(\d+)")
_SYMBOL = re.compile(r"([A-Za-z_$][\w$]*)(?:\+(-?\d+))?")


def callee_of(call: Statement) -> Function:
    name = next(operand for operand in call.operands if not operand.startswith("("))
    if not isinstance(call.scope.get(name), Function):
        raise Unsupported(f"The PTX calls {name}, which it does not define.")
    return call.scope[name]


def _with_callees(function: Function, found: list[Function], callers: tuple = ()) -> None:
    if function in callers:
        raise Unsupported("The interpreter of PTX does not run recursive functions.")
    if function not in found:
        for statement in function.statements:
            if statement.name == "call":
                _with_callees(callee_of(statement), found, (*callers, function))
        found.append(function)


class Layout:
    """The places within one kernel.

    Attributes:
        starts: The position of each function. Callees come first, so that lanes which are in a call
            catch up with those which have skipped it.
        sizes: The bytes of shared memory for a block, and of local memory for a thread.
    """

    def __init__(self, kernel: Function, in_global_memory: dict[Variable, np.ndarray]) -> None:
        functions: list[Function] = []
        _with_callees(kernel, functions)
        self.starts: dict[Function, int] = {}
        position = 1  # The first instruction jumps to the kernel.
        for function in functions:
            self.starts[function] = position
            position += len(function.statements)
        self.registers: dict[Hashable, int] = {}
        self.sizes = {"shared": 0, "local": 0}
        self._offsets: dict[Variable, int] = {}
        self._in_global_memory = in_global_memory

    def slot(self, key: Hashable) -> int:
        return self.registers.setdefault(key, len(self.registers))

    def address_of(self, variable: Variable) -> int:
        if variable.space in ("global", "const"):
            if variable not in self._in_global_memory:
                array = np.frombuffer(variable.initial.ljust(variable.size, b"\0"), np.uint8).copy()
                driver.library().emu_add_memory(array.ctypes.data, array.size, driver.GLOBAL_SPACE)
                self._in_global_memory[variable] = array
            return self._in_global_memory[variable].ctypes.data
        if variable not in self._offsets:
            space = "shared" if variable.space == "shared" else "local"
            offset = -(-self.sizes[space] // variable.alignment) * variable.alignment
            self._offsets[variable], self.sizes[space] = offset, offset + variable.size
        return self._offsets[variable]

    def bytes_of(self, variable: Variable) -> slice:
        return slice(self.address_of(variable), self.address_of(variable) + variable.size)

    def _register(self, name: str, scope: ChainMap) -> int | None:
        numbered = _NUMBERED.fullmatch(name)
        for names in scope.maps:
            if isinstance(names.get(name), Register):
                return self.slot(names[name])
            family = names.get(f"{numbered[1]}<>") if numbered else None
            if family and int(numbered[2]) < family.count:
                return self.slot((family, numbered[2]))
        return None

    def reader(self, text: str, dtype: np.dtype, scope: ChainMap) -> Reader:
        """What gives an operand for the active lanes. A constant is an array of one element."""
        if text.startswith("!"):
            plain = self.reader(text[1:], dtype, scope)
            return lambda m: ~plain(m)
        if text in _SPECIAL:
            return lambda m: _SPECIAL[text](m).astype(dtype)
        if text[0] in "-0123456789":
            value = parse_literal(text, dtype)
        elif (slot := self._register(text, scope)) is not None:
            return lambda m: m.registers[dtype][slot][m.active]
        elif (symbol := _SYMBOL.fullmatch(text)) and isinstance(scope.get(symbol[1]), Variable):
            value = np.array([self.address_of(scope[symbol[1]]) + int(symbol[2] or 0)], dtype)
        else:
            raise Unsupported(f"The interpreter of PTX does not know the operand {text}.")
        return lambda m: value

    def writer(self, text: str, dtype: np.dtype, scope: ChainMap) -> Writer:
        slot = self.slot("sink") if text == "_" else self._register(text, scope)
        if slot is None:
            raise Unsupported(f"The interpreter of PTX does not know the destination {text}.")

        def write(m: Machine, value: np.ndarray) -> None:
            m.registers[dtype][slot][m.active] = value

        return write

    def address_reader(self, text: str, space: str | None, scope: ChainMap) -> Reader:
        """What gives the address of ``[base+offset]``, with an element for each active lane."""
        base, _, offset = text.strip("[]").partition("+")
        # An address within a window may be in a register of 32 bits, and wraps around as one.
        dtype = TYPES["u32" if space in self.sizes else "u64"]
        read, shift = self.reader(base, dtype, scope), parse_literal(offset or "0", dtype)

        def address(m: Machine) -> np.ndarray:
            result = (read(m) + shift).astype(np.uint64, copy=False)
            return result if len(result) == len(m.lanes) else result.repeat(len(m.lanes))

        return address
