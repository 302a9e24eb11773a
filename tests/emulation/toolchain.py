"""Finds g++ and NVIDIA's packages, and keeps what g++ builds in a cache on disk."""

import functools
import hashlib
import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from .errors import CompileError, Unavailable

NATIVE = Path(__file__).parent / "native"


@functools.cache
def cuda_header() -> Path:
    """NVIDIA's ``cuda.h``."""
    for package in ("nvidia-cuda-runtime", "nvidia-cuda-runtime-cu12"):
        try:
            files = importlib.metadata.files(package) or []
        except importlib.metadata.PackageNotFoundError:
            continue
        for file in files:
            if file.name == "cuda.h":
                return Path(file.locate())
    raise Unavailable("The emulated GPU needs cuda.h. Install nvidia-cuda-runtime.")


def require_tools() -> None:
    """Raises `Unavailable` unless the stand-in driver can be built and called."""
    if sys.platform != "linux" or platform.machine() not in ("x86_64", "aarch64"):
        raise Unavailable("The emulated GPU needs Linux on x86-64 or aarch64.")
    if not shutil.which("g++"):
        raise Unavailable("The emulated GPU needs g++, which is not on the PATH.")
    try:
        importlib.import_module("cuda.bindings.driver")
    except ImportError as error:
        raise Unavailable("The emulated GPU needs cuda.bindings. Install cuda-bindings.") from error
    cuda_header()


def run_compiler(*arguments: str | Path) -> str:
    done = subprocess.run(["g++", *arguments], capture_output=True, text=True)
    if done.returncode:
        raise CompileError(f"g++ failed:\n{done.stderr[:6000]}")
    return done.stdout


@functools.cache
def _compiler_version() -> str:
    return run_compiler("--version") + platform.machine()


def digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]


def cached_build(inputs: Iterable[str], build: Callable[[Path], None]) -> Path:
    """The folder that `build` fills, which is made once for the same inputs and compiler."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = Path(os.environ.get("TORCHBIO_EMULATION_CACHE") or home / "torchbio-emulation")
    folder = cache / digest([_compiler_version(), *inputs])
    if not folder.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            draft = Path(scratch, "draft")
            draft.mkdir()
            build(draft)
            try:
                draft.rename(folder)
            except OSError:
                # Another process may have finished the same build first.
                if not folder.exists():
                    raise
    return folder
