"""An interpreter for the PTX that NVRTC emits, as a witness that owes nothing to g++.

Threads are the lanes of NumPy arrays. Bounds, alignment and divergence are checked. Races are not.
"""

from .kernels import load_kernels
from .nvrtc import require_nvrtc

__all__ = ["load_kernels", "require_nvrtc"]
