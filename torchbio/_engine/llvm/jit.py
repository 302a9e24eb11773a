"""Compiles kernels to machine code, and keeps that on disk."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import sys
import threading
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ..._support.files import write_atomically
from .language import to_llvm

_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    if chosen := os.environ.get("TORCHBIO_CACHE"):
        return Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchbio"
    except RuntimeError:  # A user with no home.
        return None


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
            folder = cache_folder()
            code = _read(folder / name) if folder else None
            if code is None:
                ir = to_llvm(source, masks_stores=self.masks_stores)
                code = self.compile(ir.replace("@kernel(", f"@{name}(", 1))
                if folder:
                    _write(folder / name, code)
            self.loader.add_object_file(llvm.ObjectFileRef.from_data(code))
            self.loader.finalize_object()
            self.addresses[name] = self.loader.get_function_address(name)
        return self.addresses[name]

    def compile(self, ir: str) -> bytes:
        module = llvm.parse_assembly(ir)
        module.triple = self.triple
        module.data_layout = str(self.machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        # The kernels are vectorised already.
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        passes = llvm.create_pass_builder(self.machine, options)
        passes.getModulePassManager().run(module, passes)
        return bytes(self.machine.emit_object(module))


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    """The cached code, unless it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_DIGEST_BYTES:]
    return code if stored[:_DIGEST_BYTES] == _digest(path, code) else None


def _write(path: Path, code: bytes) -> None:
    # Without a cache we only compile again next time.
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with write_atomically(path, durable=False) as file:
            file.write(_digest(path, code) + code)


_lock = threading.Lock()
_jit = functools.cache(_Jit)


@functools.cache
def compile_kernel(source: str) -> int:
    """The address of a kernel's machine code."""
    with _lock:
        return _jit().load(source)
