"""Stands in for the GPU's compiler, and tells the driver what the resulting images hold."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass

from . import driver
from .errors import CompileError
from .toolchain import digest
from .twin import load_twin

# An image names a source and not a build of it. A back end may therefore keep its modules from one
# session to the next, and each session still runs them with its own edits and checks.
_sources: dict[bytes, tuple[str, int]] = {}


@dataclass
class Compiler:
    """How one session turns sources into kernels."""

    architecture: int
    checked: bool
    ptx: bool
    edit: Callable[[str], str] | None
    error: BaseException | None = None

    def compile_image(self, source: str, architecture: int) -> bytes:
        self._kernels(source)
        name = f"emulated sm_{architecture} {digest([source])}".encode()
        _sources[name] = source, architecture
        return name + b"\0"

    def load(self, image: bytes, name: bytes | None, kernel: "ctypes._Pointer") -> int:
        """Answers the driver, which asks about a whole image or about one kernel of it."""
        if image not in _sources:
            return driver.INVALID_IMAGE
        source, architecture = _sources[image]
        if architecture // 10 != self.architecture // 10 or architecture > self.architecture:
            return driver.NO_BINARY_FOR_GPU
        if name is None:
            return driver.SUCCESS
        try:
            kernels = self._kernels(source)
        except BaseException as error:
            # No exception can pass through the driver, so the session raises it when it ends.
            self.error = error
            return driver.INVALID_IMAGE
        if name.decode() not in kernels:
            return driver.NOT_FOUND
        kernel[0] = kernels[name.decode()]
        return driver.SUCCESS

    def _kernels(self, source: str) -> dict[str, driver.Kernel]:
        if self.edit:
            source = self.edit(source)
        if self.ptx:
            from .ptx import load_kernels

            kernels = load_kernels(source)
        else:
            kernels = load_twin(source, self.checked).kernels
        for name, kernel in kernels.items():
            for what, used, limit in [
                ("shared memory", kernel.shared_bytes, driver.MAX_SHARED_BYTES),
                ("parameters", kernel.parameter_size, driver.MAX_PARAMETER_BYTES),
            ]:
                if used > limit:
                    raise CompileError(f"{name} has {used} bytes of {what}. At most {limit} fit.")
        return kernels
