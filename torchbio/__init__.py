"""Biologically plausible networks in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from . import inhibition, io, layers, learning, synapses, training
from ._core import Part, State, detach_state, reset_state, straight_through
from ._core import watch_wrappers as _watch_wrappers
from ._interchange import to_spiking
from ._network import Network, Recording, Recurrent, Settle, Unroll
from ._support.moved import keep_old_names as _keep_old_names

if TYPE_CHECKING:
    from . import analysis, equations, models, plot
else:

    def __getattr__(name: str) -> Any:
        # Most programs need none of these, so they load on first use.
        if name in ("analysis", "equations", "models", "plot"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


_keep_old_names()
_watch_wrappers()

__version__ = "0.1.0"

__all__ = [
    "Network",
    "Part",
    "Recording",
    "Recurrent",
    "Settle",
    "State",
    "Unroll",
    "analysis",
    "detach_state",
    "equations",
    "inhibition",
    "io",
    "layers",
    "learning",
    "models",
    "plot",
    "reset_state",
    "straight_through",
    "synapses",
    "to_spiking",
    "training",
]
