"""Compiles CUDA source with NVRTC, which needs neither a GPU nor a toolkit."""

from __future__ import annotations

import hashlib
import importlib
from typing import Any

from ..cache import cached
from ..graph.values import Unfusable

# Without contraction, a result does not depend on what the compiler chooses to fuse.
OPTIONS = ("--std=c++17", "--fmad=false")


class CudaError(Unfusable):
    """CUDA is missing, or one of its calls failed."""


def bindings(name: str) -> Any:
    """``driver`` or ``nvrtc`` of NVIDIA's Python bindings."""
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise CudaError(f'cuda.bindings is missing; install the extra "cuda" ({error})') from None


def call(library: str, function: str, *arguments: Any) -> Any:
    """The bindings return an error code first, and raise only where the library cannot be loaded."""
    api = bindings(library)
    try:
        code, *results = getattr(api, function)(*arguments)
    except (RuntimeError, OSError) as error:
        raise CudaError(f"{function} cannot be called: {str(error).splitlines()[0]}") from error
    if code:
        raise CudaError(f"{function} failed with {code.name}")
    return results[0] if len(results) == 1 else tuple(results)


def version() -> tuple[int, int]:
    return call("nvrtc", "nvrtcVersion")


def architectures() -> list[int]:
    """The compute capabilities that this NVRTC knows, each times ten."""
    return sorted(call("nvrtc", "nvrtcGetSupportedArchs"))


def compile_with_log(source: str, architecture: int) -> tuple[bytes, str]:
    """Machine code, and a log that tells each kernel's registers and spills."""
    options = [*OPTIONS, f"--gpu-architecture=sm_{architecture}", "--ptxas-options=-v"]
    program = call("nvrtc", "nvrtcCreateProgram", source.encode(), b"torchbio.cu", 0, [], [])

    def fetch(what: str) -> bytes:
        content = bytearray(call("nvrtc", f"nvrtcGet{what}Size", program))
        call("nvrtc", f"nvrtcGet{what}", program, content)
        return bytes(content)

    try:
        encoded = [option.encode() for option in options]
        (failed,) = bindings("nvrtc").nvrtcCompileProgram(program, len(encoded), encoded)
        log = fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if failed:
            raise CudaError(f"NVRTC failed with {failed.name}: {log[:600]}")
        return fetch("CUBIN"), log
    finally:
        call("nvrtc", "nvrtcDestroyProgram", program)


def compile_image(source: str, architecture: int) -> bytes:
    """Machine code that a GPU of this architecture runs. A driver may refuse a newer NVRTC's PTX."""
    # Machine code also runs on later minor versions of its architecture.
    fitting = [a for a in architectures() if a // 10 == architecture // 10 and a <= architecture]
    if not fitting:
        raise CudaError(f"NVRTC {version()[0]}.{version()[1]} cannot compile for sm_{architecture}")
    identity = f"{version()} {OPTIONS} {fitting[-1]} {source}"
    name = "g" + hashlib.sha256(identity.encode()).hexdigest()[:40]
    return cached(name, lambda: compile_with_log(source, fitting[-1])[0])
