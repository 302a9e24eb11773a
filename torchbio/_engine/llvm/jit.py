"""Compiles kernels to machine code, and keeps that on disk."""

from __future__ import annotations

import functools
import hashlib
import sys
import threading
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ..cache import cached
from .language import to_llvm


def _compiler_digest() -> str:
    """Code that another version of these modules made must not be taken from the cache."""
    digest = hashlib.sha256()
    for name in ("ir", "builtins", "library", "language", "jit"):
        module: Any = sys.modules[f"{__package__}.{name}"]
        digest.update(module.__spec__.loader.get_data(module.__file__))
    return digest.hexdigest()


class _Jit:
    def __init__(self) -> None:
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
            code = cached(name, lambda: self.compile(name, source))
            self.loader.add_object_file(llvm.ObjectFileRef.from_data(code))
            self.loader.finalize_object()
            self.addresses[name] = self.loader.get_function_address(name)
        return self.addresses[name]

    def compile(self, name: str, source: str) -> bytes:
        ir = to_llvm(source, masks_stores=self.masks_stores)
        module = llvm.parse_assembly(ir.replace("@kernel(", f"@{name}(", 1))
        module.triple = self.triple
        module.data_layout = str(self.machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        # The kernels are vectorised already.
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        passes = llvm.create_pass_builder(self.machine, options)
        passes.getModulePassManager().run(module, passes)
        return bytes(self.machine.emit_object(module))


_lock = threading.Lock()
_jit = functools.cache(_Jit)


@functools.cache
def compile_kernel(source: str) -> int:
    """The address of a kernel's machine code."""
    with _lock:
        return _jit().load(source)
