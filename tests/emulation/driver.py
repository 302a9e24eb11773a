"""Builds and loads the stand-in for ``libcuda.so.1``, and declares what Python shares with it."""

import ctypes
import functools
import os
from ctypes import POINTER, c_bool, c_char_p, c_int, c_long, c_size_t, c_uint64, c_void_p
from pathlib import Path

from .errors import Unavailable
from .toolchain import NATIVE, cached_build, cuda_header, require_tools, run_compiler

GLOBAL_SPACE, SHARED_SPACE = 0, 1
SUCCESS, INVALID_IMAGE, NO_BINARY_FOR_GPU, NOT_FOUND, LAUNCH_FAILED = 0, 200, 209, 500, 719
MAX_SHARED_BYTES, MAX_PARAMETER_BYTES = 48 * 1024, 32764

_FLAGS = [
    "-std=c++17",
    "-O2",
    "-fPIC",
    "-shared",
    "-fvisibility=hidden",
    "-Wl,-Bsymbolic-functions",
]
# The fibers' switch of stacks would not get past a shadow stack.
_X86_FLAGS = ["-fcf-protection=none"]


class Span(ctypes.Structure):
    _fields_ = [("start", c_void_p), ("size", c_size_t)]


class Kernel(ctypes.Structure):
    _fields_ = [
        ("entry", c_void_p),
        ("parameter_size", c_long),
        ("thread_limit", c_long),
        ("shared_bytes", c_long),
        ("interpreted", c_long),
        ("shared_count", c_long),
        ("shared", POINTER(Span)),
    ]


class DriverCounts(ctypes.Structure):
    _fields_ = [
        ("kernel_launches", c_long),
        ("graph_launches", c_long),
        ("kernels", c_long),
        ("copies", c_long),
        ("host_waits", c_long),
    ]


Loader = ctypes.CFUNCTYPE(c_int, c_char_p, c_char_p, POINTER(Kernel))

_SIGNATURES = {
    "emu_begin_session": (None, Loader, c_int, c_int, c_uint64),
    "emu_seed": (None, c_uint64),
    "emu_other_context": (c_void_p,),
    "emu_add_memory": (None, c_void_p, c_size_t, c_int),
    "emu_free_memory": (None, c_void_p, POINTER(c_void_p), c_int),
    "emu_find_memory": (c_bool, c_void_p, POINTER(Span)),
    "emu_create_stream": (c_void_p,),
    "emu_order_streams": (None, c_void_p, c_void_p),
    "emu_finish_stream": (c_int, c_void_p, c_bool),
    "emu_finish_device": (c_int,),
    "emu_fault_message": (c_char_p,),
    "emu_fault_instruction": (c_void_p,),
    "emu_set_fault": (None, c_int, c_char_p),
    "emu_clear_fault": (None,),
}


def _refuse_real_driver() -> None:
    try:
        ctypes.CDLL("libcuda.so.1", mode=os.RTLD_NOLOAD)
    except OSError:
        return
    raise Unavailable("The emulated GPU cannot replace NVIDIA's driver, which is already loaded.")


@functools.cache
def library() -> ctypes.CDLL:
    """The stand-in driver. Once it is loaded, ``cuda.bindings`` finds it by its soname."""
    require_tools()
    _refuse_real_driver()
    flags = [*_FLAGS, *(_X86_FLAGS if os.uname().machine == "x86_64" else [])]
    flags.append("-Wl,-soname,libcuda.so.1")

    def build(folder: Path) -> None:
        include = f"-I{cuda_header().parent}"
        run_compiler(*flags, include, NATIVE / "driver.cpp", "-o", folder / "driver.so")

    files = [cuda_header(), *sorted(set(NATIVE.iterdir()) - {NATIVE / "twin.h"})]
    folder = cached_build([*flags, *(file.read_text() for file in files)], build)
    loaded = ctypes.CDLL(str(folder / "driver.so"))
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    return loaded
