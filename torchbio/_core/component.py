"""What layers and projections have in common: a clock, a batch, and the parts that they hold."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._numerics.random import new_seed
from .._support.errors import callers_level
from .guard import Holding
from .interfaces import Steppable
from .modes import is_capturing, is_differentiated, is_exporting, is_traced, is_transformed
from .part import Part
from .recomputing import note_checkpoints, refuse_severed
from .torch_frame import TorchFrame
from .upkeep import Upkeep
from .variables import Geometry, Variable, as_tensor


class Component(Part):
    """A part with a shape, a batch and a clock of its own. Its parts' variables are its attributes."""

    default_dt: float = 1.0
    _geometry: Geometry
    _frame_type: type[TorchFrame] = TorchFrame
    _steppable_type: type[Steppable]
    # The constants whose values decide what state and code it needs.
    _switches: tuple[str, ...] = ()

    def __init__(self, geometry: Geometry, dt: float | None) -> None:
        super().__init__()
        self._geometry = geometry
        self._key = ""  # Its name in its network.
        self._names: tuple[int, dict[str, tuple[Part, str]]] = (-1, {})
        self._chosen_dt: float | None = None
        self.add_constant("_dt", self.default_dt)
        self._non_persistent_buffers_set.add("_dt")
        self._step_ms = float(self.default_dt)
        # `_tick` never restarts, so that noise goes on being fresh after a reset.
        for name in ("_tick", "_origin", "_seed", "_first_row"):
            self.add_state(name, per=geometry.coarsest, batched=False, dtype=torch.int64)
            self._variables[name] = replace(self._variables[name], restarts=False)
        self._tensor("_seed").fill_(new_seed())
        if dt is not None:
            self._take_dt(dt, "its own dt")

    @property
    def dt(self) -> float:
        """The step, in ms."""
        return self._step_ms

    def _check_dt(self, dt: float, source: str) -> None:
        if isinstance(dt, bool) or not isinstance(dt, int | float) or not 0 < dt < math.inf:
            raise ValueError(f"{self._label}: dt must be a positive number of ms, not {dt!r}.")
        if self._chosen_dt is not None and not math.isclose(dt, self._chosen_dt, rel_tol=1e-9):
            raise ValueError(
                f"{self._label} has dt={self._chosen_dt:g}, but {source} is {dt:g}. "
                "Give dt in one place, or the same in both."
            )

    def _take_dt(self, dt: float, source: str) -> None:
        self._check_dt(dt, source)
        self._chosen_dt = self._step_ms = float(dt)
        self._set_constant("_dt", float(dt))

    def _seal(self) -> None:
        super()._seal()
        self._index()  # If it were made later, torch.compile would trace that and compile twice.
        self._upkeep()

    def _upkeep(self) -> Upkeep:
        geometry = self._geometry
        if geometry.upkeep is None or geometry.upkeep.revision != geometry.revision:
            geometry.upkeep = Upkeep(self)
        upkeep: Upkeep = geometry.upkeep
        return upkeep

    def _index(self) -> dict[str, tuple[Part, str]]:
        """Map each variable's plain name, and its path, to the part that holds it and its name there."""
        if self._names[0] == self._geometry.revision:
            return self._names[1]
        names: dict[str, tuple[Part, str]] = {}
        for part in self._parts():
            for name in part._variables:
                names.setdefault(name, (part, name))
                names[part._path + name] = (part, name)
        self.__dict__["_names"] = (self._geometry.revision, names)
        return names

    def _find(self, path: str, name: str) -> tuple[Part, str]:
        """Look a name up as the part at ``path`` sees it: its own variables come first."""
        index = self._index()
        found = index.get(path + name) or index.get(name)
        if found is None:
            raise AttributeError(self._unknown(name))
        return found

    def _known_names(self) -> list[str]:
        return [*super()._known_names(), *(n for n in self._index() if "." not in n)]

    def _is_of_a_part(self, name: str) -> bool:
        if name.startswith("_") or "_names" not in self.__dict__ or name in self._variables:
            return False
        own = name in self.__dict__ or name in self._modules or hasattr(type(self), name)
        return not own and name in self._index()

    def _other_attribute(self, name: str) -> Any:
        if self._is_of_a_part(name):
            return getattr(*self._find("", name))
        return super()._other_attribute(name)

    def __setattr__(self, name: str, value: Any) -> None:
        sealed = self.__dict__.get("_sealed")
        if sealed and not name.startswith("_"):
            self._warn_if_ambiguous(name)
        if sealed and self._is_of_a_part(name):
            setattr(*self._find("", name), value)
        else:
            super().__setattr__(name, value)

    def _warn_if_ambiguous(self, name: str) -> None:
        """Say which variable a plain name sets, where it might as well mean a constant of another part."""
        if name not in self._index() or not (name in self._variables or self._is_of_a_part(name)):
            return
        chosen = self._index()[name][0]
        if chosen is self and (
            name not in self._variables or self._variables[name].kind == "constant"
        ):
            return  # The name is another spelling of one of its own, or is its own constant.
        holders = (p for p in self._upkeep().parts if p is not chosen and name in p._variables)
        if others := [p._path + name for p in holders if p._variables[name].kind == "constant"]:
            meant = chosen._path + name if chosen._path else f"the state {name}"
            warnings.warn(
                f"{self._label}: {name} has several meanings. This sets {meant}, and not "
                f"{' or '.join(others)}. To set a part's, name the part.",
                stacklevel=callers_level(),
            )

    def _members(self) -> list[tuple[Part, Variable]]:
        upkeep = self._geometry.upkeep
        known = upkeep is not None and upkeep.revision == self._geometry.revision
        parts = upkeep.parts if known else self._parts()
        return [(part, variable) for part in parts for variable in part._variables.values()]

    def _demanded_batch(self) -> int | None:
        """Return the batch size for which variables were set row by row, if any were."""
        sizes = set(self._geometry.demands.values())
        if len(sizes) > 1:
            raise ValueError(
                f"{self._label}: these were set for different batch sizes: {self._geometry.demands}."
            )
        return sizes.pop() if sizes else None

    def _check_batch(self, batch: int, *, restart: bool = False) -> None:
        geometry = self._geometry
        for name, rows in geometry.demands.items():
            if rows != batch and not (restart and name == "state"):
                remedy = " Call reset_state first." if name == "state" else ""
                raise ValueError(
                    f"{self._label}: {name} was set for a batch of {rows}, but the input has "
                    f"{batch} rows.{remedy}"
                )
        if geometry.running and batch != geometry.batch and not restart:
            if not is_traced() and self._is_at_start():  # A tool has put the old state back.
                geometry.running = False
                return
            raise ValueError(
                f"{self._label}: the batch size changed from {geometry.batch} to {batch} within a "
                "sequence. Call torchbio.reset_state first."
            )

    def _is_at_start(self) -> bool:
        tick = self._tensor("_tick")
        return not tick.is_meta and bool(tick == self._tensor("_origin"))

    def _recover(self) -> None:
        """Clear away what ``torch.export`` or ``torch.func`` has left, now that it has finished."""
        geometry = self._geometry
        if geometry.traced and not is_traced():
            geometry.traced = False
            self._upkeep().recover()

    def _begin(self, batch: int, wants_grad: bool) -> None:
        """Get ready for a step. The first one after a reset fixes the batch size."""
        geometry = self._geometry
        if geometry.in_graph and not wants_grad:
            self._detach()
        lends = geometry.lends or bool(self._forward_hooks or self._forward_pre_hooks)
        if lends or geometry.lent:
            if not wants_grad:
                self._renew()
            geometry.lent = lends
        if not geometry.running:
            self._resize(batch)
            if wants_grad:
                self._start_graph()
            geometry.running = geometry.used = True

    def _resize(self, batch: int) -> None:
        """Give the carried state ``batch`` rows by copying its first row.

        Call this only before the first step, while all rows are equal.
        """
        geometry = self._geometry
        geometry.batch = batch
        # To compare sizes would tie an exported program to the batch that the module had before.
        anew = is_exporting() and not self._outlives_export()
        for part, name in self._upkeep().by_row:
            old, variable = part._tensor(name), part._variables[name]
            if not anew and old.shape[variable.batch_dim] == batch:
                continue
            first = old.narrow(variable.batch_dim, 0, 1)
            if isinstance(variable.init, str) and part._variables[variable.init].batched:
                first = as_tensor(variable.name, part._first_value(variable.name)).detach()
            with torch.inference_mode(False):
                rows = first.expand(geometry.shape_of(variable, batch)).clone()
                part._buffers[variable.name] = geometry.lay_out(rows, variable.per)

    def _start_graph(self) -> None:
        """Let gradients reach the constants from which state starts."""
        for part, name, constant in self._upkeep().from_constant:
            if is_differentiated(part._tensor(constant)):
                first = as_tensor(name, part._first_value(name))
                part._buffers[name] = part._tensor(name) + (first - first.detach())
                self._geometry.in_graph = True

    def _restart(self) -> None:
        geometry = self._geometry
        if not torch.compiler.is_compiling():
            note_checkpoints([self], restarts=True)
        geometry.demands.pop("state", None)
        self._recover()
        upkeep, foreign = self._upkeep(), is_transformed() or is_exporting()
        upkeep.refresh()
        anew = foreign or geometry.lent or geometry.in_graph
        if geometry.in_graph and not foreign:
            self._detach(upkeep.lasting)
        with torch.inference_mode(False):
            for part, name, per in upkeep.restarting:
                if anew or part._buffers[name].requires_grad:
                    part._buffers[name] = self._copy_of(part._at_rest(name), per)
                    part._exact.pop(name, None)
                else:
                    part._initialise(name)
        if foreign:
            self._buffers["_origin"] = origin = self._tensor("_tick").clone()
            # The mark goes when torch puts the old buffers back, so it holds for this export only.
            origin.restarted_in_export = is_exporting()  # type: ignore[attr-defined]
            geometry.traced, geometry.in_graph = True, False
        else:
            self._tensor("_origin").copy_(self._tensor("_tick"))
        geometry.running = geometry.severed = geometry.lent = False

    def _outlives_export(self) -> bool:
        """Tell whether an exported program must carry the state from one call to the next."""
        return is_exporting() and not hasattr(self._tensor("_origin"), "restarted_in_export")

    def _renew(self) -> None:
        """Move the state that users can read to new tensors, and leave the old ones to who has them."""
        if not (self._outlives_export() or is_capturing(self._tensor("_dt"))):
            with torch.inference_mode(False):
                for part, name in self._upkeep().readable:
                    part._buffers[name] = part._buffers[name].detach().clone()

    def _detach(self, state: list[Any] | None = None) -> None:
        """Replace the state by copies that no autograd graph holds, so that it can be written in place."""
        with torch.inference_mode(False):
            for part, name, per in state or self._upkeep().restarting + self._upkeep().lasting:
                if name in part._buffers:
                    part._buffers[name] = self._copy_of(part._buffers[name], per)
        self._geometry.in_graph = False

    def _copy_of(self, state: Tensor, per: str | None) -> Tensor:
        state = state.detach()
        if per == "synapse":
            return self._geometry.lay_out(state.clone(), per)
        return state.clone(memory_format=torch.contiguous_format)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._recover()
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Some times are kept as whole steps, which mean nothing without their length.
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["dt"] = self.dt

    def __getstate__(self) -> dict[str, Any]:
        self._recover()
        return super().__getstate__()

    def _write_parameter(self, parameter: Tensor, value: Tensor) -> None:
        """Store a rule's change to a parameter in place, although gradients are being recorded."""
        with torch.no_grad():
            parameter.copy_(value)

    def _needs_grad(self) -> bool:
        return any(t.requires_grad for t in self.parameters()) or any(
            t.requires_grad for t in self.buffers()
        )


def rebinds_state(components: Sequence[Component], wants_grad: bool) -> bool:
    """Tell whether a call must store its state as new tensors, which it does where gradients are wanted.

    ``torch.func`` allows no write in place, and an exported program keeps no other kind.
    """
    if not is_traced():
        return wants_grad
    return is_transformed() or (wants_grad and not any(c._outlives_export() for c in components))


def begin_together(components: Sequence[Component], batch: int, wants_grad: bool) -> None:
    """Get components ready to step. If any of them refuses the batch size, none is changed."""
    traced = is_traced()
    severs = not torch.compiler.is_compiling() and note_checkpoints(components)
    for component in components:
        geometry, upkeep = component._geometry, component._upkeep()
        if geometry.traced:
            component._recover()
        upkeep.refresh()
        if traced:
            upkeep.enter_trace(batch)
        elif upkeep.bounded or (wants_grad and not geometry.running):
            upkeep.check_ranges()
        if upkeep.idle and wants_grad and not traced:
            upkeep.warn_idle()
        if geometry.severed and wants_grad:
            refuse_severed(component)
        component._check_batch(batch)
    for component in components:
        component._begin(batch, wants_grad)
        if severs and component._upkeep().witness:  # Without a witness, it carries no state.
            component._geometry.severed = True


def check_restart(components: Sequence[Component], batch: int) -> None:
    """Refuse a batch size that the components could not take even after a reset."""
    for component in components:
        component._check_batch(batch, restart=True)


def usual_batch(components: Sequence[Component]) -> int:
    """Return the batch size that the components are running with or were set for, or else 1."""
    for component in components:
        geometry = component._geometry
        if rows := geometry.batch if geometry.running else component._demanded_batch():
            return rows
    return 1


def named_components(module: nn.Module) -> dict[str, Component]:
    """Find a module's layers and projections, and each lone part's host under that part's name."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"expected an nn.Module, not {type(module).__name__}.")
    modules = module.named_modules()
    found = {n: m if isinstance(m, Component) else m.__dict__.get("_own_host") for n, m in modules}
    return {name: c for name, c in found.items() if c is not None and c._geometry is not None}


def components_in(module: nn.Module) -> list[Component]:
    """List what ``named_components`` finds. This is done at each reset, so it skips their insides."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"expected an nn.Module, not {type(module).__name__}.")
    found: dict[Component, None] = {}
    seen, waiting = set(), [module]
    while waiting:
        if (each := waiting.pop()) is None or each in seen:
            continue
        seen.add(each)
        component: Any = each if isinstance(each, Component) else each.__dict__.get("_own_host")
        if component is not None and component._geometry is not None:
            found[component] = None
        if not isinstance(each, Component) or each._geometry is None or each._upkeep().nested:
            waiting += reversed(each._modules.values())  # type: ignore[arg-type]
    return list(found)


def holding(
    components: Sequence[Component], between_steps: str = ""
) -> AbstractContextManager[None]:
    """Keep other threads from some components. What ``torch.compile`` makes uses no raw addresses."""
    return nullcontext() if torch.compiler.is_compiling() else Holding(components, between_steps)


def detach_state(module: nn.Module) -> None:
    """Cut the state of every part in a module from the autograd graph, and keep its values."""
    components = components_in(module)
    with holding(components):
        for component in components:
            component._recover()
            component._detach()
            component._geometry.severed = False
