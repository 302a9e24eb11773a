"""A GPU, through NVIDIA's driver. All its memory is torch's, and all work goes on torch's stream."""

from __future__ import annotations

import ctypes
import functools
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from . import compiler
from .compiler import CudaError, bindings

_PARAMETER_WORDS = 34  # The longest structure that a kernel takes.


class TorchCuda:
    """All that the back end asks of ``torch.cuda``. An emulated device replaces it."""

    @staticmethod
    def is_gpu(device: torch.device) -> bool:
        # A build of torch for AMD's GPUs calls them "cuda" too.
        return device.type == "cuda" and torch.version.cuda is not None

    @staticmethod
    def index(device: torch.device) -> int:
        return torch.cuda.current_device() if device.index is None else device.index

    @staticmethod
    def stream(device: torch.device) -> int:
        return torch.cuda.current_stream(device).cuda_stream

    @staticmethod
    def is_capturing() -> bool:
        return torch.cuda.is_current_stream_capturing()

    @staticmethod
    def lend(tensor: torch.Tensor) -> None:
        """Keep a tensor's memory from being reused while the current stream may still need it."""
        tensor.record_stream(torch.cuda.current_stream(tensor.device))


class Launch(NamedTuple):
    """A kernel, its grid, and the words of the one structure that it takes."""

    kernel: Any
    blocks: int
    threads: int
    words: Sequence[int]


def _driver(function: str, *arguments: Any) -> Any:
    return compiler.call("driver", function, *arguments)


def _parameters(words: Sequence[int]) -> np.ndarray:
    """A list of one parameter, followed by that parameter. The driver copies both during a call."""
    memory = np.zeros(1 + _PARAMETER_WORDS, np.int64)
    memory[0], memory[1 : 1 + len(words)] = memory.ctypes.data + 8, words
    return memory


class Gpu:
    """Every method but ``current`` must be called inside ``current``."""

    def __init__(self, index: int) -> None:
        _driver("cuInit", 0)
        self.handle = _driver("cuDeviceGet", index)
        self.context = _driver("cuDevicePrimaryCtxRetain", self.handle)
        self.modules: dict[tuple[int, str], Any] = {}
        self.spare_readings: list[tuple[int, Any]] = []
        self.work_launched = 0  # Counts the launches and graphs that may have changed some state.

    def attribute(self, name: str) -> int:
        code = getattr(bindings("driver").CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return _driver("cuDeviceGetAttribute", code, self.handle)

    @property
    def architecture(self) -> int:
        major, minor = (self.attribute(f"COMPUTE_CAPABILITY_{x}") for x in ("MAJOR", "MINOR"))
        return 10 * major + minor

    @contextmanager
    def current(self) -> Iterator[None]:
        """Use the context that torch uses. A thread may have none, or that of another GPU."""
        _driver("cuCtxPushCurrent", self.context)
        try:
            yield
        finally:
            with suppress(CudaError):  # It may only repeat a fault that is being reported.
                _driver("cuCtxPopCurrent")

    def load(self, source: str, names: list[str]) -> dict[str, Any]:
        """The kernels of a source. A module stays loaded, since queued work may still need it."""
        key = (self.architecture, source)
        if key not in self.modules:
            self.modules[key] = _driver("cuModuleLoadData", compiler.compile_image(source, key[0]))
        module = self.modules[key]
        return {name: _driver("cuModuleGetFunction", module, name.encode()) for name in names}

    def launch(self, launch: Launch, stream: int) -> None:
        memory, shape = _parameters(launch.words), (launch.blocks, 1, 1, launch.threads, 1, 1)
        _driver("cuLaunchKernel", launch.kernel, *shape, 0, stream, memory.ctypes.data, 0)

    def destroy_graph(self, graph: Any) -> None:
        """The driver lets a graph that is running finish first."""
        with suppress(CudaError), self.current():
            _driver("cuGraphExecDestroy", graph)


gpu_number = functools.cache(Gpu)


class Graph:
    """Launches that one call from the host runs in order. Their arguments are frozen."""

    def __init__(self, gpu: Gpu, launches: list[Launch]) -> None:
        outline, last = _driver("cuGraphCreate", 0), []  # type: ignore[var-annotated]
        try:
            for launch in launches:
                node, memory = (
                    bindings("driver").CUDA_KERNEL_NODE_PARAMS(),
                    _parameters(launch.words),
                )
                node.func, node.kernelParams = launch.kernel, memory.ctypes.data
                node.gridDimX, node.blockDimX = launch.blocks, launch.threads
                node.gridDimY = node.gridDimZ = node.blockDimY = node.blockDimZ = 1
                last = [_driver("cuGraphAddKernelNode", outline, last, len(last), node)]
            self.handle = _driver("cuGraphInstantiate", outline, 0)
        finally:
            _driver("cuGraphDestroy", outline)
        weakref.finalize(self, gpu.destroy_graph, self.handle).atexit = False

    def launch(self, stream: int) -> None:
        _driver("cuGraphLaunch", self.handle, stream)


class Reading:
    """Two words of the device, as they will be once the work that is queued now has been done."""

    def __init__(self, gpu: Gpu, address: int, stream: int) -> None:
        self.gpu = gpu
        try:
            self.place, self.event = gpu.spare_readings.pop()
        except IndexError:  # Only a copy to pinned memory leaves the host free to go on.
            untimed = bindings("driver").CUevent_flags.CU_EVENT_DISABLE_TIMING
            self.place = int(_driver("cuMemHostAlloc", 16, 0))
            self.event = _driver("cuEventCreate", int(untimed))
        _driver("cuMemcpyDtoHAsync", self.place, address, 16, stream)
        _driver("cuEventRecord", self.event, stream)

    def is_ready(self) -> bool:
        """A fault counts as not ready, so that ``wait`` reports it."""
        return not bindings("driver").cuEventQuery(self.event)[0]

    def wait(self) -> None:
        _driver("cuEventSynchronize", self.event)

    def take(self) -> tuple[int, int]:
        """The words of a reading that is ready. It cannot be used again."""
        first, second = (ctypes.c_int64 * 2).from_address(self.place)
        self.gpu.spare_readings.append((self.place, self.event))
        return first, second
