"""Offers the kernels of a PTX module to the stand-in driver."""

import ctypes
import functools

import numpy as np

from .. import driver
from .decoder import decode_kernel
from .layout import Layout
from .machine import Machine
from .memory import LaneFault, Memory
from .nvrtc import compile_to_ptx
from .syntax import Function, Unsupported, Variable, parse_module

_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_MAX_LANES, _MAX_REGISTER_WORDS = 8192, 1 << 24


class _InterpretedKernel:
    def __init__(self, name: str, function: Function, variables: dict[Variable, np.ndarray]):
        if len(function.parameters) != 1:
            raise Unsupported(f"{name} must have exactly one parameter.")
        self.name = name
        self.layout = Layout(function, variables)
        self.parameter = self.layout.bytes_of(function.parameters[0])
        self.code = decode_kernel(function, self.layout)
        self.entry = _Entry(self._launch)
        self.description = driver.Kernel(
            entry=ctypes.cast(self.entry, ctypes.c_void_p),
            parameter_size=function.parameters[0].size,
            thread_limit=function.thread_limit,
            shared_bytes=self.layout.sizes["shared"],
            interpreted=True,
        )

    def _launch(self, address: int) -> None:
        library = driver.library()
        grid, threads = (ctypes.c_uint.in_dll(library, n).value for n in ("gridDim", "blockDim"))
        parameter = ctypes.string_at(address, self.description.parameter_size)
        registers = len(self.layout.registers) + 1
        at_once = max(1, min(_MAX_LANES, _MAX_REGISTER_WORDS // registers) // threads)
        # No exception can pass through the driver, so each one becomes a fault.
        try:
            for first in range(0, grid, at_once):
                blocks = range(first, min(first + at_once, grid))
                memory = Memory(len(blocks), threads, self.layout.sizes)
                memory.rows["local"][:, self.parameter] = np.frombuffer(parameter, np.uint8)
                machine = Machine(blocks, grid, threads, registers, memory)
                with np.errstate(all="ignore"):
                    machine.run(self.code)
        except LaneFault as fault:
            block, thread = divmod(fault.lane, threads)
            who = f"kernel {self.name}, block {first + block}, thread {thread}"
            message = f"{who}: {fault}, at `{self.code[machine.position].text}`"
            library.emu_set_fault(fault.code, message.encode())
        except BaseException as error:
            message = f"kernel {self.name}: the interpreter of PTX was stopped by {error!r}"
            library.emu_set_fault(driver.LAUNCH_FAILED, message.encode())


@functools.cache
def _load(source: str) -> list[_InterpretedKernel]:
    """The cache also keeps alive what the driver holds pointers to."""
    variables: dict[Variable, np.ndarray] = {}
    functions = parse_module(compile_to_ptx(source))
    return [_InterpretedKernel(n, f, variables) for n, f in functions.items() if f.is_kernel]


def load_kernels(source: str) -> dict[str, driver.Kernel]:
    return {kernel.name: kernel.description for kernel in _load(source)}
