"""An emulated device, on which code for GPUs is run and checked on a machine that has none.

`plain_device` is a generic device of torch. `emulated_gpu` adds a stand-in for NVIDIA's driver,
which runs CUDA text as g++ builds it, or as NVRTC compiles it to PTX. Importing registers nothing.
Builds are kept in ``$TORCHBIO_EMULATION_CACHE``, or else in ``~/.cache/torchbio-emulation``.
"""

from .counts import Counts
from .errors import CompileError, DeviceFault, Unavailable
from .gpu import EmulatedGpu, emulated_gpu, require_gpu
from .plain import PlainDevice, plain_device

__all__ = [
    "CompileError",
    "Counts",
    "DeviceFault",
    "EmulatedGpu",
    "PlainDevice",
    "Unavailable",
    "emulated_gpu",
    "plain_device",
    "require_gpu",
]
