"""Compiles kernels to machine code, and keeps that on disk."""

from __future__ import annotations

import functools
import hashlib
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..cache import cached
from ..graph.values import Unfusable
from .language import to_llvm

# What LLVM turns into a call of the C function of that name, where it has no instruction for it.
_LOWERED = r"(floor|ceil|trunc|rint|nearbyint|round|fma|sin|cos|exp2?|log(?:2|10)?|pow)"


def _compiler_digest() -> str:
    """Code that another version of these modules made must not be taken from the cache."""
    digest = hashlib.sha256()
    for name in ("ir", "builtins", "library", "language", "jit"):
        module: Any = sys.modules[f"{__package__}.{name}"]
        digest.update(module.__spec__.loader.get_data(module.__file__))
    return digest.hexdigest()


@contextmanager
def _loading() -> Iterator[None]:
    try:
        yield
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise Unfusable(f"llvmlite cannot load machine code here ({cause})") from error


def _c_functions(ir: str) -> list[str]:
    """Name the functions that a module's machine code may call."""
    names = re.findall(r"^declare .*?@(\w+)\(", ir, re.MULTILINE)
    lowered = re.findall(rf"@llvm\.{_LOWERED}\.\w*f(32|64)\(", ir)
    lowered += [("fmod", bits) for bits in ("32", "64") if " frem " in ir]
    return sorted({*names, *(name + "f" * (bits == "32") for name, bits in lowered)})


class _Jit:
    def __init__(self) -> None:
        import llvmlite  # It is imported here so that the library runs where it cannot be.
        import llvmlite.binding as llvm

        self.llvm = llvm
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self.triple = llvm.get_process_triple()
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        make_machine = functools.partial(
            llvm.Target.from_triple(self.triple).create_target_machine,
            cpu=cpu,
            features=features,
            opt=2,
            codemodel="jitdefault",
            jit=True,
        )
        self.machine = make_machine()
        self.masks_stores = "+avx512f" in features  # Those of AVX2 are slow, above all on AMD.
        self.identity = (
            f"{llvmlite.__version__} {self.triple} {cpu} {features} {_compiler_digest()}"
        )
        # The loader takes its machine over, so it gets one of its own.
        self.loader = llvm.create_mcjit_compiler(llvm.parse_assembly(""), make_machine())
        self.addresses: dict[str, int] = {}

    def load(self, source: str) -> int:
        name = "k" + hashlib.sha256((self.identity + source).encode()).hexdigest()[:40]
        if name not in self.addresses:
            called, _, code = cached(name, lambda: self.compile(name, source)).partition(b"\n")
            for function in called.decode().split():
                if not self.llvm.address_of_symbol(function):  # LLVM would end the process.
                    raise Unfusable(f"this system's C library has no function {function}")
            with _loading():
                self.loader.add_object_file(self.llvm.ObjectFileRef.from_data(code))
                self.loader.finalize_object()
            self.addresses[name] = self.loader.get_function_address(name)
        return self.addresses[name]

    def compile(self, name: str, source: str) -> bytes:
        """Return a line that names the C functions called, and then the object file."""
        llvm, ir = self.llvm, to_llvm(source, masks_stores=self.masks_stores)
        module = llvm.parse_assembly(ir.replace("@kernel(", f"@{name}(", 1))
        module.triple = self.triple
        module.data_layout = str(self.machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        # The kernels are vectorised already.
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        passes = llvm.create_pass_builder(self.machine, options)
        passes.getModulePassManager().run(module, passes)
        called = " ".join(_c_functions(ir)).encode()
        return called + b"\n" + bytes(self.machine.emit_object(module))


_lock = threading.Lock()
_jit = functools.cache(_Jit)


def has_wide_registers() -> bool:
    """Tell whether the processor has 32 registers of 512 bits."""
    with _lock, _loading():
        return bool(_jit().masks_stores)


@functools.cache
def compile_kernel(source: str) -> int:
    """Return the address of a kernel's machine code, or raise ``Unfusable`` if it cannot be loaded."""
    with _lock:
        with _loading():
            jit = _jit()
        return jit.load(source)
