"""``Part``, the base of every module that declares constants and state, and how parts nest."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._support.errors import callers_level, check_choice, suggest
from .construction import Sealing
from .derived import Deriving
from .guard import Guard, guarded
from .hooks import noting_hooks
from .modes import is_read_by_prune, is_traced
from .variables import Constant, Geometry, Variable

# The ways in which torch and users change any part. Those with a name must not happen within a step.
_GUARDED = {
    "__setattr__": "",
    "_save_to_state_dict": "",
    "_load_from_state_dict": "Loading",
    "_apply": "Changing the device or type",
}


class Part(Deriving, metaclass=Sealing):
    """A module whose constants and state are declared, so that both engines can run it.

    Layers, projections, inhibition, rules and their variants are all parts. A part that is passed
    to a layer or projection gets its state in that one's shape. Passed to several, it is copied for
    each further one: the copies keep their own state, and setting a constant sets it in all.
    """

    _host_maker: Any = None  # What makes its host when it is called alone, if not the usual one.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, between_steps in _GUARDED.items():
            if name in vars(cls):
                setattr(cls, name, guarded(between_steps)(vars(cls)[name]))

    @property
    def _guard(self) -> Guard | None:
        # While a pickle is being loaded, the geometry may be there and still be empty.
        return getattr(self.__dict__.get("_geometry"), "guard", None)

    def __init__(self) -> None:
        super().__init__()
        self._sharers: list[Part] = []
        self._sealed = False

    def add_constant(
        self,
        name: str,
        value: Constant,
        *,
        positive: bool = False,
        minimum: float = -math.inf,
        maximum: float = math.inf,
        table: bool = False,
    ) -> None:
        """Declare a constant, read in equations as ``self.<name>``.

        Args:
            name: The attribute, and the key in ``state_dict()``.
            value: A number, one value per unit (or pool, or synapse), or an ``nn.Parameter``. With
                a batch dimension in front, each row of the batch gets its own.
            positive: Refuse zero and less, now and whenever it is set.
            minimum: The least allowed value.
            maximum: The greatest allowed value.
            table: The first dimension lists entries, to be read with ``State.take``.
        """
        depth = 1 if table else None
        limits: dict[str, Any] = {"positive": positive, "minimum": minimum, "maximum": maximum}
        self._declare(Variable(name, "constant", None, False, depth=depth, **limits))
        self._set_constant(name, value)

    def add_state(
        self,
        name: str,
        init: float | str = 0.0,
        *,
        per: str | None = None,
        learned: bool = False,
        batched: bool | None = None,
        dtype: torch.dtype | None = None,
        depth: int | None = None,
    ) -> None:
        """Declare a state variable, read and written in equations as ``s.<name>``.

        Args:
            name: The attribute.
            init: Its first value, or the name of the constant that holds it.
            per: ``"unit"`` (the default), ``"pool"`` or ``"layer"`` in a layer; ``"synapse"`` (the
                default), ``"pre"``, ``"post"`` or ``"projection"`` in a projection.
            learned: Learned state has no batch dimension, is in ``state_dict()``, survives
                ``reset_state`` and stands still in ``eval()`` mode. Other state is carried: each
                row of the batch has its own.
            batched: False gives carried state that all rows share.
            dtype: ``torch.int32``, ``torch.int64`` or ``torch.bool`` in place of floating point.
            depth: Keep this many entries, for ``State.take`` and ``State.put``.
        """
        rows = not learned and batched is not False
        self._declare(
            Variable(name, "learned" if learned else "carried", per, rows, dtype, init, depth)
        )
        if self._geometry is not None:
            self._allocate(name)

    def _remove_state(self, name: str) -> None:
        if self._variables.pop(name, None) is not None:
            del self._home(name)[name]
            self._exact.pop(name, None)
            self._changed()

    def _seal(self) -> None:
        self._sealed = True

    def _declare(self, variable: Variable) -> None:
        name = variable.name
        if name in self._variables or name in self.__dict__ or hasattr(type(self), name):
            raise ValueError(f"{self._label}: the name {name!r} is already in use.")
        self._variables[name] = variable
        self._buffers[name] = None
        if variable.kind == "carried":
            self._non_persistent_buffers_set.add(name)
        self._changed()

    if not TYPE_CHECKING:  # Editors should go on showing torch's signatures.
        register_forward_hook = noting_hooks(nn.Module.register_forward_hook)
        register_forward_pre_hook = noting_hooks(nn.Module.register_forward_pre_hook)
        register_full_backward_hook = noting_hooks(nn.Module.register_full_backward_hook)
        register_full_backward_pre_hook = noting_hooks(nn.Module.register_full_backward_pre_hook)

    if not TYPE_CHECKING:
        _apply = guarded(_GUARDED["_apply"])(Deriving._apply)
        _save_to_state_dict = guarded()(Deriving._save_to_state_dict)
        _load_from_state_dict = guarded("Loading")(Deriving._load_from_state_dict)
        load_state_dict = guarded("Loading")(Deriving.load_state_dict)
        __deepcopy__ = guarded()(Deriving.__deepcopy__)
        train = guarded()(Deriving.train)

    def _stepper(self) -> Any:
        """Return the layer-like component of which one step is all that ``forward`` does, if any."""

    def _parts(self) -> Iterator[Part]:
        return (m for m in self.modules() if isinstance(m, Part))

    def _attach(self, part: Part, path: str) -> Part:
        """Give a part this one's shapes, device and type. One that is in use elsewhere is copied."""
        assert self._geometry is not None
        if (part._geometry is not None and part._geometry is not self._geometry) or (
            part._geometry is not None and part._path != path
        ):
            part = part._unbound_copy()
        model = self._model()
        part.to(model.device, model.dtype).train(self.training)
        part._bind(self._geometry, path, model)
        return part

    def _unbound_copy(self) -> Part:
        """Copy the part without its state. The copy shares its parameters and follows its constants."""
        memo: dict[int, Any] = {id(p): p for p in self.parameters()}
        for part in self._parts():
            memo[id(part._geometry)] = None
            memo[id(part._sharers)] = part._sharers
            memo.update({id(part._tensor(n)): None for n in part._state_names()})
        memo[id(self.__dict__.get("_own_host"))] = None
        twin = copy.deepcopy(self, memo)
        twin.__dict__.pop("_own_host", None)
        for old, new in zip(self._parts(), twin._parts(), strict=True):
            old._sharers.extend([new] if old._sharers else [old, new])
        return twin

    def _state_names(self) -> list[str]:
        return [n for n, v in self._variables.items() if v.kind != "constant"]

    def _bind(self, geometry: Geometry, path: str, model: Tensor) -> None:
        self._geometry, self._path = geometry, path
        for name, variable in list(self._variables.items()):
            if variable.kind == "constant":
                self._set_constant(name, self._precise(name))
        for name in self._state_names():
            self._allocate(name, model)
        for name, child in list(self._modules.items()):
            self._modules[name] = self._adopt(name, child)

    def _adopt(self, name: str, child: Any) -> Any:
        """Bind a child, or the parts that a container holds."""
        if isinstance(child, Part):
            return self._attach(child, f"{self._path}{name}.")
        if isinstance(child, nn.Module):
            for key, inner in list(child._modules.items()):
                child._modules[key] = self._adopt(f"{name}.{key}", inner)
        return child

    def _allocate(self, name: str, model: Tensor | None = None) -> None:
        """Make a state variable anew, at its first value."""
        geometry, variable = self._geometry, self._variables[name]
        assert geometry is not None
        per = geometry.aliases.get(variable.per or "", variable.per or geometry.finest)
        check_choice(f"{self._label}: per of {name}", per, [*geometry.shapes, *geometry.aliases])
        self._variables[name] = variable = replace(variable, per=per)
        if name in self._firsts:
            vars(self)["_firsts"] = {n: x for n, x in self._firsts.items() if n != name}
        model = self._model() if model is None else model
        with torch.inference_mode(False):
            shape = geometry.shape_of(variable, geometry.batch)
            tensor = torch.zeros(shape, dtype=variable.dtype or model.dtype, device=model.device)
            self._buffers[name] = geometry.lay_out(tensor, per)
        self._initialise(name)

    @guarded()
    def __setattr__(self, name: str, value: Any) -> None:
        variable = self.__dict__.get("_variables", {}).get(name)
        if variable is None:
            self._set_other(name, value)
        elif self._is_taken(name):
            self._set_taken(name, value)
        elif variable.kind != "constant":
            self._set_state(name, value)
        else:
            self._assign(name, value)
            for twin in self._sharers if self._tensor(name).numel() == 1 else ():
                with twin._guard or nullcontext():
                    twin._assign(name, value)

    def _assign(self, name: str, value: Any) -> None:
        """Set a constant for the user. State that still stands at it, as its first value, follows."""
        started = [v for v in self._variables.values() if v.init == name]
        if not started or self._geometry is None or self._tensor(name).is_meta or is_traced():
            self._set_constant(name, value)
            return
        fresh = [v for v in started if self._is_untouched(v)]
        self._set_constant(name, value)
        for variable in started:
            if variable in fresh:
                with torch.inference_mode(False):
                    self._store(variable.name, self._at_rest(variable.name).detach())
                self._exact.pop(variable.name, None)
            elif variable.kind == "learned" and name.endswith("_init"):
                warnings.warn(
                    f"{self._label}: {name} is only the first value of {variable.name}, which has "
                    f"moved on. Set {variable.name} itself, or call the network's reset_parameters.",
                    stacklevel=callers_level(),
                )

    def _is_untouched(self, variable: Variable) -> bool:
        assert self._geometry is not None
        if variable.name in self._exact or (variable.kind == "carried" and self._geometry.running):
            return False
        return torch.equal(self._tensor(variable.name), self._at_rest(variable.name))

    def _set_other(self, name: str, value: Any) -> None:
        if name.startswith("_") or name == "training":
            super().__setattr__(name, value)
            return
        if name == "parametrizations":
            self._hold_parametrizations()
            return
        known = name in self.__dict__ or name in self._modules or hasattr(type(self), name)
        if (
            self._sealed
            and not known
            and name not in self._parameters
            and name not in self._buffers
        ):
            raise AttributeError(self._unknown(name))
        if isinstance(value, nn.Module) and self._geometry is not None:
            with torch.inference_mode(False):
                value = self._adopt(name, value)
        super().__setattr__(name, value)
        self._changed()

    def _known_names(self) -> list[str]:
        properties = [n for n in dir(type(self)) if isinstance(getattr(type(self), n), property)]
        return [*self._variables, *self._modules, *self.__dict__, *properties]

    def _unknown(self, name: str) -> str:
        return f"{self._label} has no {name!r}. {suggest(name, self._known_names())}"

    def __getattr__(self, name: str) -> Any:
        for home in ("_buffers", "_modules", "_parameters"):
            members = self.__dict__.get(home, ())
            if name in members:
                if name == "weight" and is_read_by_prune():  # It views the weights as one row.
                    self._displace(name)
                return members[name]
        if name.startswith("_"):
            raise AttributeError(name)
        return self._other_attribute(name)

    def _other_attribute(self, name: str) -> Any:
        # Torch often asks for this one, and a search for similar names is slow.
        raise AttributeError(name if name == "parametrizations" else self._unknown(name))

    @guarded()
    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        # Tensors inside an autograd graph can be neither copied nor sent to another process.
        state["_buffers"] = {
            name: tensor.detach() if tensor is not None and tensor.requires_grad else tensor
            for name, tensor in self._buffers.items()
        }
        for generated in ("_compiled_call_impl", "_compiled"):
            state.pop(generated, None)
        return state

    def extra_repr(self) -> str:
        shown = []
        for name, variable in self._variables.items():
            if variable.kind == "constant" and not name.startswith("_"):
                value = self._tensor(name).detach()
                plain = value.numel() == 1 and not value.is_meta
                shown.append(f"{name}={float(value):g}" if plain else f"{name}={list(value.shape)}")
        return ", ".join(shown)
