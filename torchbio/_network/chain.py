"""Takes an ``nn.Sequential`` apart, and tells which of its members can run over many steps at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn

from .._core import Part, declared, is_hooked
from .network import Network
from .recurrent import Recurrent

ELEMENTWISE = (
    *(nn.Identity, nn.Linear, nn.Dropout, nn.LayerNorm),
    *(nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Sigmoid, nn.Softplus, nn.Tanh),
)
# Modules that treat the rows of a batch apart, with the dimensions of their batched input.
_ROW_BY_ROW: dict[type, tuple[int, ...]] = {
    **dict.fromkeys((nn.Conv1d, nn.MaxPool1d, nn.AvgPool1d, nn.AdaptiveAvgPool1d), (3,)),
    **dict.fromkeys((nn.Conv2d, nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d), (4,)),
    **dict.fromkeys((nn.Conv3d, nn.MaxPool3d, nn.AvgPool3d, nn.AdaptiveAvgPool3d), (5,)),
    **{nn.BatchNorm1d: (2, 3), nn.BatchNorm2d: (4,), nn.BatchNorm3d: (5,), nn.Dropout2d: (4,)},
    **dict.fromkeys((nn.Flatten, nn.Unflatten), (2, 3, 4, 5)),
}
_NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
    *(nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d),
)
_OF_EVERY_MODULE = frozenset(vars(nn.Module())) - {"_buffers"}
_REACH = 3  # References are followed through this many containers, objects or functions.


def links_of(module: nn.Module) -> Iterator[nn.Module]:
    if type(module) is nn.Sequential and not is_hooked(module):
        for child in module:
            yield from links_of(child)
    else:
        yield module


def measures_batch(module: Any) -> bool:
    """Tell whether a module is a batch norm that now takes its statistics from its input."""
    return isinstance(module, _NORMS) and (module.training or module.running_mean is None)


def takes_rows(module: nn.Module, x: Tensor) -> bool:
    """Tell whether steps can be passed to a module as further rows of the batch."""
    if x.dim() - 1 not in _ROW_BY_ROW.get(type(module), ()):
        return False
    if isinstance(module, (nn.Flatten, nn.Unflatten)):
        first = module.start_dim if isinstance(module, nn.Flatten) else module.dim
        return isinstance(first, int) and first % (x.dim() - 1) > 0
    return not (getattr(module, "return_indices", False) or measures_batch(module))


def is_network(module: nn.Module) -> bool:
    """Tell whether calling a module is one step of a network, and nothing else."""
    if type(module).forward is Recurrent.forward:
        return not is_hooked(module) and is_network(module.get_submodule("net"))
    plain = isinstance(module, Network) and type(module).forward is Network.forward
    return plain and not is_hooked(module)


def is_known(module: nn.Module) -> bool:
    """Tell whether a module is a cell, or one of torch's that sees nothing but its input."""
    if type(module) in ELEMENTWISE or type(module) in _ROW_BY_ROW:
        return True
    return isinstance(module, Part) and declared(module).stepper() is not None


def has_hooks(links: list[nn.Module]) -> bool:
    return any(is_hooked(module) for link in links for module in link.modules())


def are_tied(links: list[nn.Module]) -> bool:
    """Tell whether members share anything through which one could feed back to another."""
    seen: set[int] = set()
    for link in links if len(links) > 1 else ():
        own = set() if type(link) in ELEMENTWISE else {id(m) for m in link.modules()}
        for module in () if is_known(link) or is_network(link) else link.modules():
            forward = getattr(type(module), "forward", None)  # A scripted module's class has none.
            if forward is not None and not _is_trusted(forward):
                held = [v for name, v in vars(module).items() if name not in _OF_EVERY_MODULE]
                own.update(_reached([*held, forward], _REACH))
        if not seen.isdisjoint(own):
            return True
        seen |= own
    return False


def _is_trusted(function: Any) -> bool:
    """Tell whether a function is torch's or ours, and so keeps to its own module."""
    return str(getattr(function, "__module__", "")).partition(".")[0] in ("torch", "torchbio")


def _reached(things: list[Any], depth: int) -> Iterator[int]:
    """Yield the identity of everything that can change and that these things lead to."""
    for thing in things:
        inner: list[Any] = []
        if isinstance(thing, nn.Module):
            yield from (id(m) for m in thing.modules() if type(m) not in ELEMENTWISE)
        elif isinstance(thing, MethodType):
            inner = [thing.__self__, thing.__func__]
        elif isinstance(thing, FunctionType):
            inner = [] if _is_trusted(thing) else _named_in(thing)
        elif isinstance(thing, tuple):
            inner = list(thing)
        elif isinstance(thing, (list, Mapping)):
            yield id(thing)
            inner = list(thing.values() if isinstance(thing, Mapping) else thing)
        elif hasattr(thing, "__dict__") and not isinstance(thing, (type, ModuleType, nn.Parameter)):
            yield id(thing)
            inner = list(vars(thing).values())
        if depth:
            yield from _reached(inner, depth - 1)


def _named_in(function: FunctionType) -> list[Any]:
    """List the values of the global and enclosing variables that a function names."""
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # The variable has no value yet.
            continue
    return found
