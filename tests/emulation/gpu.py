"""The emulated device as a GPU: torch's tensors, the stand-in driver and the compiler together."""

import contextlib
import ctypes
import re
from collections.abc import Callable, Iterator
from unittest import mock

import torch

from torchbio._engine.cuda import compiler
from torchbio._engine.cuda.device import Gpu, TorchCuda

from . import driver
from .errors import DeviceFault, Unavailable
from .images import Compiler
from .registration import activate, require_python_backends
from .state import DEVICE_TYPE, current, state
from .toolchain import require_tools
from .torch_cuda import Stream, redirect_cuda, use_stream
from .twin import quote_source


class EmulatedGpu:
    """What `emulated_gpu` yields.

    Attributes:
        device: The device that tensors report. Its type is not "cuda".
        counts: Launches, waits and the like.
        compile_image: What replaces the back end's function of that name.
        lent: The tensors that the back end has marked as used by another stream than their own.
    """

    def __init__(self, device: torch.device, compiler: Compiler, multiprocessors: int, seed: int):
        self.device = device
        self.counts = state.counts
        self.compile_image = compiler.compile_image
        self.lent: list[torch.Tensor] = []
        self._compiler = compiler
        self._multiprocessors = multiprocessors
        self._seed = seed
        self._driver = driver.library()
        self._loader = driver.Loader(compiler.load)
        self._unsettled = ctypes.c_long.in_dll(self._driver, "emu_unsettled")
        self.counts.driver = driver.DriverCounts.in_dll(self._driver, "emu_counts")
        self.counts.reset()
        self._begin_session()

    def _begin_session(self) -> None:
        architecture = self._compiler.architecture
        self._driver.emu_begin_session(
            self._loader, architecture, self._multiprocessors, self._seed
        )

    @property
    def edit(self) -> Callable[[str], str] | None:
        """What changes each source before it is built. It also reaches modules that are loaded."""
        return self._compiler.edit

    @edit.setter
    def edit(self, edit: Callable[[str], str] | None) -> None:
        self.synchronize()
        self._compiler.edit = edit
        self._begin_session()

    def skip_stages(self) -> None:
        """From now on the back end's kernels return at once, for counts that need no values."""
        entry = re.compile(r"(void run_(?:rows|wave)\(const Launch& launch\) \{)")
        self.edit = lambda source: entry.sub(r"\1 return;", source)

    @contextlib.contextmanager
    def sources(self) -> Iterator[set[str]]:
        """Collects the sources that the back end loads."""
        found: set[str] = set()

        def load(gpu: Gpu, source: str, names: list[str]) -> dict:
            found.add(source)
            return real(gpu, source, names)

        real = Gpu.load
        with mock.patch.object(Gpu, "load", load):
            yield found

    @property
    def stream(self) -> int:
        """The handle of the current stream."""
        return current.stream

    @property
    def fault(self) -> str | None:
        """The fault that stands, if the work that has been executed caused one."""
        message = self._driver.emu_fault_message().decode()
        return message + quote_source(self._driver.emu_fault_instruction()) if message else None

    def clear_fault(self) -> None:
        """Drops the fault and the work that was queued behind it, which no real device can."""
        self._driver.emu_clear_fault()

    def reseed(self, seed: int) -> None:
        """Sets the seed for the order of threads and blocks."""
        self._seed = seed
        self._driver.emu_seed(seed)

    def synchronize(self) -> None:
        """Executes all that is queued and raises any fault. This is not counted as a wait."""
        if self._driver.emu_finish_device():
            raise DeviceFault(self.fault)

    def catch_up(self, host_waits: bool) -> None:
        """Executes what is queued on the current stream, as torch is about to work on it."""
        if host_waits or self._unsettled.value:
            if self._driver.emu_finish_stream(current.stream, host_waits):
                raise DeviceFault(self.fault)

    @contextlib.contextmanager
    def second_stream(self, ordered: bool = True) -> Iterator[Stream]:
        """Makes a new stream the current one.

        Args:
            ordered: Whether it waits for the old stream at first, and the old one for it at last.
        """
        old, new = Stream(handle=current.stream), Stream()
        if ordered:
            new.wait_stream(old)
        with use_stream(new):
            yield new
        if ordered:
            old.wait_stream(new)

    def _end_session(self) -> None:
        self._driver.emu_finish_device()
        fault = self.fault
        self.clear_fault()
        # The counts stay readable, and the next session does not change them.
        self.counts.driver = driver.DriverCounts.from_buffer_copy(self.counts.driver)
        self._driver.emu_begin_session(_NO_LOADER, self._compiler.architecture, 0, 0)
        if self._compiler.error:
            raise self._compiler.error
        if fault:
            raise DeviceFault(fault)


_NO_LOADER = driver.Loader(lambda image, name, kernel: driver.INVALID_IMAGE)


def _patch_back_end(gpu: EmulatedGpu, stack: contextlib.ExitStack) -> None:
    """Replaces the back end's compiler, and all that it knows of ``torch.cuda``."""
    stack.enter_context(mock.patch.object(compiler, "compile_image", gpu.compile_image))
    replacements = {
        "is_gpu": staticmethod(lambda device: device.type in (DEVICE_TYPE, "cuda")),
        "index": staticmethod(lambda device: 0),
        "lend": staticmethod(gpu.lent.append),
        "stream": staticmethod(lambda device: current.stream),
    }
    stack.enter_context(mock.patch.multiple(TorchCuda, **replacements))


def require_gpu(ptx: bool = False) -> None:
    """Raises `Unavailable` if `emulated_gpu` cannot run here. It registers and builds nothing."""
    require_python_backends()
    if not hasattr(torch.UntypedStorage, "_swap_data_ptr_"):
        raise Unavailable(f"torch {torch.__version__} is too old for the emulated GPU.")
    require_tools()
    if ptx:
        from .ptx import require_nvrtc

        require_nvrtc()


@contextlib.contextmanager
def emulated_gpu(
    checked: bool = True,
    seed: int = 0,
    *,
    ptx: bool = False,
    edit: Callable[[str], str] | None = None,
    architecture: int = 80,
    multiprocessors: int = 2,
) -> Iterator[EmulatedGpu]:
    """Makes "cuda" lead to an emulated GPU.

    On leaving, all queued work is executed, and a fault that stands is raised as a `DeviceFault`,
    even if the program has caught the driver's error and carried on.

    Args:
        checked: Whether each load and store is checked for bounds, alignment and races.
        seed: Decides the order of threads and blocks.
        ptx: Whether to interpret NVRTC's PTX, in place of running what g++ builds.
        edit: Changes each source before it is built, to plant a fault.
        architecture: The compute capability, times ten.
        multiprocessors: How many the device reports.

    Raises:
        Unavailable: If g++, ``cuda.bindings``, ``cuda.h`` or, for PTX, NVRTC is missing.
    """
    require_gpu(ptx)
    driver.library()
    with contextlib.ExitStack() as stack:
        device = stack.enter_context(activate(float64=True))
        gpu = EmulatedGpu(device, Compiler(architecture, checked, ptx, edit), multiprocessors, seed)
        stack.callback(gpu._end_session)
        stack.enter_context(mock.patch.object(state, "gpu", gpu))
        _patch_back_end(gpu, stack)
        stack.enter_context(redirect_cuda(architecture, multiprocessors))
        yield gpu
