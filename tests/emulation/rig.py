"""Launches hand-written kernels through the real ``cuda.bindings``, for the tests here."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytest
import torch

from . import EmulatedGpu, Unavailable, emulated_gpu, require_gpu


def skip_unless_available(ptx: bool = False) -> None:
    try:
        require_gpu(ptx)
    except Unavailable as reason:
        pytest.skip(str(reason))


class DriverError(RuntimeError):
    pass


class Rig:
    """A session with the primary context current."""

    def __init__(self, gpu: EmulatedGpu) -> None:
        from cuda.bindings import driver

        self.gpu, self.api = gpu, driver
        self.call("cuInit", 0)
        self.context = self.call("cuDevicePrimaryCtxRetain", self.call("cuDeviceGet", 0))

    def call(self, name: str, *arguments: Any) -> Any:
        code, *results = getattr(self.api, name)(*arguments)
        if code:
            raise DriverError(self.api.cuGetErrorName(code)[1].decode())
        return results[0] if results else None

    def load(self, source: str, name: str) -> Any:
        module = self.call("cuModuleLoadData", self.gpu.compile_image(source, 80))
        return self.call("cuModuleGetFunction", module, name.encode())

    def launch(self, function: Any, blocks: int, threads: int, *values: Any, stream: Any = None):
        stream = self.gpu.stream if stream is None else stream
        with _parameter(values) as address:
            self.call(
                "cuLaunchKernel", function, blocks, 1, 1, threads, 1, 1, 0, stream, address, 0
            )

    def add_node(self, graph: Any, after: list, function: Any, threads: int, *values: Any) -> Any:
        node = self.api.CUDA_KERNEL_NODE_PARAMS()
        node.func, node.blockDimX = function, threads
        node.gridDimX = node.gridDimY = node.gridDimZ = node.blockDimY = node.blockDimZ = 1
        with _parameter(values) as address:
            node.kernelParams = address
            return self.call("cuGraphAddKernelNode", graph, after, len(after), node)


@contextlib.contextmanager
def _parameter(values: tuple) -> Iterator[int]:
    """The address of a list of one parameter. It is wiped after, so the driver has to copy it."""
    words = np.zeros(8, np.int64)
    words[: len(values)] = [x.data_ptr() if isinstance(x, torch.Tensor) else x for x in values]
    pointers = np.array([words.ctypes.data], np.int64)
    yield pointers.ctypes.data
    words[:] = 0


@contextlib.contextmanager
def open_rig(**options: Any) -> Iterator[Rig]:
    skip_unless_available(options.get("ptx", False))
    with emulated_gpu(**options) as gpu:
        rig = Rig(gpu)
        rig.call("cuCtxPushCurrent", rig.context)
        try:
            yield rig
        finally:
            rig.call("cuCtxPopCurrent")
