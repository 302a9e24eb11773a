"""Variables that ``parametrize``, ``prune`` or ``weight_norm`` compute from other tensors.

Those tools take a tensor out of its module. An engine needs one to read, so a derived variable stays
a buffer, outside the ``state_dict``, and is computed anew before each call.
"""

from __future__ import annotations

import copy
from typing import Any, Self

from torch import Tensor, nn
from torch.nn.utils import parametrize

from .modes import deriving_hooks
from .stored import Stored
from .variables import as_tensor


class _Parametrizations(nn.ModuleDict):
    """The table that ``parametrize`` fills, which tells its part of each new entry."""

    def __init__(self, owner: Deriving) -> None:
        super().__init__()
        self.__dict__["_owner"] = owner

    def __setitem__(self, name: str, module: nn.Module) -> None:
        super().__setitem__(name, module)
        if name in self.__dict__["_owner"]._variables:
            self.__dict__["_owner"]._take_derived(name, module())
            for original in (*module.parameters(False), *module.buffers(False)):
                original.data = original.data.contiguous()  # No engine reads it now.


class Deriving(Stored):
    """Lets torch's tools take over a part's constants and weights, and hand them back."""

    _derived: tuple[str, ...] = ()

    def _is_taken(self, name: str) -> bool:
        """Tell whether a tool has taken a variable's tensor away."""
        return name in self._derived or not (name in self._buffers or name in self._parameters)

    def _hold_parametrizations(self) -> None:
        self._modules["parametrizations"] = _Parametrizations(self)

    def _set_taken(self, name: str, value: Any) -> None:
        if parametrize.is_parametrized(self, name):
            like, table = self._tensor(name), self._modules["parametrizations"]
            given = as_tensor(f"{self._label}: {name}", value).to(like).expand(like.shape)
            table[name].right_inverse(given.clone())  # type: ignore[index]
            self._derive()
        elif isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self._take_derived(name, value)

    def _take_derived(self, name: str, value: Tensor) -> None:
        geometry, variable = self._geometry, self._variables[name]
        if name not in self._derived:
            if variable.kind == "carried":
                raise ValueError(
                    f"{self._label}: {name} is carried state, so it cannot be parametrized or pruned."
                )
            self.__dict__["_derived"] = (*self._derived, name)
            self._non_persistent_buffers_set.add(name)
            self._exact.pop(name, None)
            self._changed()
        # The result may be the tool's own tensor, which an engine must not lay out anew.
        value = value.clone()
        self._buffers[name] = value if geometry is None else geometry.lay_out(value, variable.per)

    def _derive(self) -> None:
        """Compute each derived variable from what it now depends on."""
        for hook in deriving_hooks(self):
            hook(self, ())
        for name in self._derived:
            if parametrize.is_parametrized(self, name):
                self._take_derived(name, getattr(self, name))

    def _take_back(self, name: str) -> None:
        if name in self._derived:
            self.__dict__["_derived"] = tuple(other for other in self._derived if other != name)
            self._non_persistent_buffers_set.discard(name)
            self._buffers.pop(name, None)
            self._changed()

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._take_back(name)
        super().register_parameter(name, param)
        self._changed()

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._take_back(name)
        super().register_buffer(name, tensor, persistent)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A parametrized class has no state to give, and torch's copy of one fails inside a graph.
        twin = memo[id(self)] = object.__new__(type(self))
        state = parametrize.type_before_parametrizations(self).__getstate__(self)  # type: ignore[call-arg]
        twin.__setstate__(copy.deepcopy(state, memo))  # type: ignore[no-untyped-call]
        return twin
