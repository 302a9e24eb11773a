"""How the values of declared variables are kept, set, converted and loaded."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from .modes import is_traced
from .variables import Geometry, Variable, as_tensor, broadcasts_to

# Values given in float64 are remembered up to this size, so that `.double()` gets all their digits.
_EXACT_LIMIT = 1 << 16
_FIRST_LIMIT = 1 << 22  # Learned state that is given is remembered up to this size.


class Stored(nn.Module):
    """Keeps the values of the variables that a ``Part`` declares."""

    _firsts: Mapping[str, Tensor | None] = {}  # Learned state as it was set before the first step.

    def __init__(self) -> None:
        super().__init__()
        self._variables: dict[str, Variable] = {}
        self._geometry: Geometry | None = None
        self._exact: dict[str, Tensor] = {}  # Values as they were given, in float64.
        self._path = ""  # Its place in its layer or projection.
        self._revision = 0  # Counts the changes after which generated code may be out of date.

    def _changed(self) -> None:
        self.__dict__["_revision"] += 1
        if self._geometry is not None:
            self._geometry.revision += 1

    @property
    def _label(self) -> str:
        kind = type(self).__name__
        if self._geometry is None:
            return kind
        return f"{self._geometry.label}.{self._path[:-1]}" if self._path else self._geometry.label

    def _home(self, name: str) -> dict[str, Any]:
        return self._parameters if name in self._parameters else self._buffers

    def _tensor(self, name: str) -> Tensor:
        home: dict[str, Any] = self._parameters if name in self._parameters else self._buffers
        return home[name]

    def _model(self) -> Tensor:
        """Return a tensor with this part's device and floating-point type."""
        for tensor in (*self._buffers.values(), *self._parameters.values()):
            if tensor is not None and tensor.is_floating_point():
                return tensor
        return torch.empty(0)

    def _first_value(self, name: str, *, precise: bool = False) -> Tensor | float:
        geometry, variable = self._geometry, self._variables[name]
        assert geometry is not None
        if not isinstance(variable.init, str):
            return variable.init
        value = self._precise(variable.init) if precise else self._tensor(variable.init)
        spare = geometry.rank - len(geometry.shapes[str(variable.per)])
        if value.dim() and spare:
            value = value.flatten(-spare).mean(-1)
        rows = self._variables[variable.init].batched
        stale = rows and (not variable.batched or len(value) != geometry.batch)
        return value[0] if stale else value

    def _initialise(self, name: str) -> None:
        if self._tensor(name).numel():
            with torch.no_grad():
                self._tensor(name)[...] = self._first_value(name)
        self._exact.pop(name, None)

    def _at_rest(self, name: str) -> Tensor:
        """Return a state variable's first value in its present shape, and write nothing."""
        old, first = self._tensor(name), self._first_value(name)
        if isinstance(first, Tensor) and old.numel():
            return first.to(old.dtype).expand(old.shape)
        number = 0 if isinstance(first, Tensor) else first
        return torch.full(old.shape, number, dtype=old.dtype, device=old.device)

    def _precise(self, name: str) -> Tensor:
        """Return a variable with all the digits that it was given with, unless it has changed since."""
        tensor, exact = self._tensor(name), self._exact.get(name)
        if exact is None or tensor.is_meta or isinstance(tensor, nn.Parameter):
            return tensor
        return exact if _rounds_to(exact, tensor) else tensor

    def _remember(self, name: str, value: Tensor) -> None:
        self._exact.pop(name, None)
        if value.dtype == torch.float64 and value.numel() <= _EXACT_LIMIT and not value.is_meta:
            self._exact[name] = value.detach().to("cpu", copy=True)

    def _set_constant(self, name: str, value: Any) -> None:
        geometry, variable = self._geometry, self._variables[name]
        given = tensor = as_tensor(f"{self._label}: {name}", value)
        variable.check(self._label, given)
        lead = variable.batch_dim
        if lead:
            if not given.dim() or not len(given):
                raise ValueError(f"{self._label}: {name} needs at least one entry.")
            variable = replace(variable, depth=len(given))
        if geometry is not None:
            tensor, per, batched = geometry.conform(name, given, lead)
            variable = replace(variable, per=per, batched=batched)
            if (
                isinstance(given, nn.Parameter)
                and given.numel() > 1
                and tensor.shape != given.shape
            ):
                raise ValueError(
                    f"{self._label}: the parameter {name} has shape {tuple(given.shape)}. "
                    f"Give it one element, or the shape {tuple(tensor.shape)}."
                )
            geometry.demands.pop(self._path + name, None)
            if batched:
                geometry.demands[self._path + name] = tensor.shape[lead]
        if variable != self._variables[name]:
            self._variables[name] = variable
            self._changed()
        if isinstance(given, nn.Parameter):
            self._buffers.pop(name, None)
            self._parameters[name] = given
            self._changed()
        else:
            self._store(name, tensor)

    def _store(self, name: str, value: Tensor) -> None:
        """Write in place where that is safe, so that addresses and optimisers stay valid."""
        old = self._home(name)[name]
        geometry, variable = self._geometry, self._variables[name]
        self._remember(name, value)
        trained = isinstance(old, nn.Parameter)
        in_graph = value.requires_grad and torch.is_grad_enabled() and not trained
        if old is not None and old.shape == value.shape:
            held = geometry is not None and geometry.in_graph
            if trained or not (in_graph or held or old.requires_grad):
                with torch.no_grad():
                    old.copy_(value)
                return
        model = self._model() if old is None else old
        with torch.inference_mode(False), torch.set_grad_enabled(in_graph):
            tensor = value.to(model.device, variable.dtype or model.dtype, copy=True)
            tensor = tensor if geometry is None else geometry.lay_out(tensor, variable.per)
            self._home(name)[name] = nn.Parameter(tensor, old.requires_grad) if trained else tensor

    def _set_state(self, name: str, value: Any) -> None:
        geometry, variable = self._geometry, self._variables[name]
        if geometry is None:
            raise RuntimeError(f"{self._label} has no {name} until it is in a layer or projection.")
        if geometry.shapeless:
            raise ValueError(f"{self._label}: {name} cannot be set until the layer has a shape.")
        tensor = as_tensor(f"{self._label}: {name}", value)
        variable.check(self._label, tensor)
        shape, own = tuple(self._tensor(name).shape), geometry.shapes[str(variable.per)]
        if variable.per == "unit" and tensor.dim() and not broadcasts_to(tensor.shape[-1:], own):
            if tensor.shape[-1] == math.prod(own):
                tensor = tensor.unflatten(-1, own)
        rows = tensor.shape[0] if variable.batched and tensor.dim() == len(own) + 1 else 1
        if rows > 1 and not geometry.running and variable.depth is None:
            shape = (rows, *own)
        if not broadcasts_to(tensor.shape, shape):
            again = " For another batch size, call reset_state first." if rows > 1 else ""
            raise ValueError(
                f"{self._label}: {name} has shape {shape}, and cannot take a value of shape "
                f"{tuple(tensor.shape)}.{again}"
            )
        if rows > 1 and variable.depth is None and not geometry.running:
            geometry.demands["state"] = rows
        self._store(name, tensor.expand(shape))
        self._remember(name, tensor)
        if variable.kind == "learned" and not geometry.used:
            small = tensor.numel() <= _FIRST_LIMIT and not tensor.is_meta
            first = tensor.detach().to("cpu", copy=True) if small else None
            vars(self)["_firsts"] = {**self._firsts, name: first}

    def _restore(self, name: str, value: Tensor) -> None:
        """Take a saved value of carried state, whose depth may have grown."""
        variable, old = self._variables[name], self._tensor(name)
        if variable.depth is not None and value.shape[1:] == old.shape[1:]:
            self._variables[name] = replace(variable, depth=len(value))
        elif value.shape != old.shape:
            shapes = f"{tuple(old.shape)}, but was saved with {tuple(value.shape)}"
            raise ValueError(f"{self._label}.{name} has shape {shapes}")
        self._store(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = {n: t.detach() for n in self._variables if (t := self._home(n)[n]) is not None}
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        # 0.1 kept in float32 is not 0.1 in float64: give back the digits that were dropped.
        for name in sorted(before, key=lambda n: self._variables[n].kind != "constant"):
            old, new = before[name], self._tensor(name)
            if (
                new.dtype.itemsize <= old.dtype.itemsize
                or new.is_meta
                or not old.is_floating_point()
            ):
                continue
            exact = self._exact.get(name)
            if exact is None and self._variables[name].kind != "constant":
                exact = as_tensor(name, self._first_value(name, precise=True)).detach().cpu()
            if exact is not None and _rounds_to(exact, old) and new.numel():
                with torch.no_grad():
                    new.copy_(exact)
        return self

    def _displace(self, name: str) -> None:
        """Make a tensor contiguous until the next call, which lays it out for the engines again."""
        tensor = self._tensor(name)
        if self._geometry is not None and not tensor.is_contiguous():
            with torch.inference_mode(False):
                tensor.data = tensor.data.contiguous()
            self._geometry.displaced = True

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # Formats such as safetensors take only contiguous tensors, while averages of weights write
        # through a `state_dict`. So the tensor itself changes its order. A graph may depend on that
        # order, and then a copy has to do.
        super()._save_to_state_dict(destination, prefix, keep_vars)  # type: ignore[no-untyped-call]
        for name in () if keep_vars else self._variables:
            saved = destination.get(prefix + name)
            if saved is not None and not saved.is_contiguous():
                if self._geometry is not None and not (self._geometry.in_graph or is_traced()):
                    self._displace(name)
                destination[prefix + name] = self._tensor(name).detach().contiguous()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A constant is saved as it was set: as one number, or one per unit.
        for name, variable in list(self._variables.items()):
            saved = state_dict.get(prefix + name)
            if variable.kind == "constant" and isinstance(saved, Tensor):
                if saved.shape != self._tensor(name).shape:
                    if saved.numel() == self._tensor(name).numel() == 1:
                        state_dict[prefix + name] = saved.reshape(self._tensor(name).shape)
                    else:
                        self._set_constant(name, saved.detach())
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _rounds_to(exact: Tensor, tensor: Tensor) -> bool:
    fits = broadcasts_to(exact.shape, tensor.shape)
    return fits and bool((exact.to(tensor.dtype).to(tensor.device) == tensor).all())
