"""What spiking and rate-coded cells share: differential equations, driven by shaped inputs."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._core import (
    Constant,
    Part,
    Shape,
    State,
    declared,
    frame_of,
    is_traced,
    optional_part,
)
from .._numerics.integration import Values, check_method, integrate
from .._support.errors import suggest
from ._base import Layer
from ._intrinsic import AdaptiveThreshold
from ._shapes import InputShape

_ELAPSED = "_elapsed"  # The time into the step, advanced like a variable.


class _Probe(State):
    """The state, with the values that a numerical method is trying."""

    _values: Values

    def __init__(self, s: State, values: Values) -> None:
        super().__init__(frame_of(s))
        object.__setattr__(self, "_values", values)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("__"):
            raise AttributeError(name)
        return self._values[name] if name in self._values else self._frame.read("", name)

    def __setattr__(self, name: str, value: Tensor | float) -> None:
        raise AttributeError(f"derivatives cannot write s.{name}; return its derivative.")


class Cell(Layer):
    """The base of ``SpikingLayer`` and ``RateLayer``, which describe its arguments."""

    potential: str = "v"
    _switches: tuple[str, ...] = ("noise",)

    def __init__(
        self,
        shape: Shape | None,
        *,
        inputs: Mapping[str, InputShape],
        method: str | Mapping[str, str],
        i_offset: Constant,
        noise: Constant,
        intrinsic: AdaptiveThreshold | bool | None,
        role: str,
        dt: float | None,
    ) -> None:
        _check_inputs(type(self).__name__, inputs)
        super().__init__(shape, role=role, targets=tuple(inputs), dt=dt)
        self._noisy = False
        self._aliases: dict[str, str] = {}  # Further names of variables, with their paths.
        self.method = method
        self.add_constant("i_offset", i_offset)
        self.add_constant("noise", noise, minimum=0)
        self.intrinsic = optional_part(
            f"{self._label}: intrinsic", intrinsic, AdaptiveThreshold, AdaptiveThreshold
        )
        shapes = nn.ModuleDict()
        for target, part in inputs.items():
            # Straight into the table, because torch refuses names such as "train" or "values".
            shapes._modules[target] = copy.deepcopy(part) if part in shapes.values() else part
        self.inputs = shapes
        for target, part in inputs.items():
            self._aliases.update(
                {f"{n}_{target}": f"inputs.{target}.{n}" for n in declared(part).variables}
            )
        self._changed()

    @property
    def method(self) -> str | Mapping[str, str]:
        """The numerical method, or one for each variable. It may be changed between runs."""
        return self._method

    @method.setter
    def method(self, method: str | Mapping[str, str]) -> None:
        check_method(f"{self._label}: method", method)
        self._method = method if isinstance(method, str) else dict(method)

    @abstractmethod
    def derivatives(self, s: State, current: Tensor) -> dict[str, Tensor]:
        """The rate of change of each variable, per ms, given the sum of all input currents.

        A method may call it several times in a step. It must be elementwise, and write nothing.
        """

    def _index(self) -> dict[str, tuple[Part, str]]:
        if self._names[0] == self._geometry.revision:
            return self._names[1]
        names = super()._index()
        # A bare `tau` or `g` must not lead to whichever target happens to come first.
        for name, (part, _) in list(names.items()):
            if "." not in name and isinstance(part, InputShape):
                del names[name]
        for alias, path in self.__dict__.get("_aliases", {}).items():
            if path in names:
                names.setdefault(alias, names[path])
        return names

    def _set_constant(self, name: str, value: Any) -> None:
        super()._set_constant(name, value)
        self._note_setting(name)

    def _load_from_state_dict(self, *args: Any) -> None:  # type: ignore[override]
        super()._load_from_state_dict(*args)
        for name in self._switches:
            self._note_setting(name)

    def _begin(self, batch: int, wants_grad: bool) -> None:
        # A constant may have been written in place. Off the CPU, looking would stall the device.
        if not is_traced() and self._tensor("_dt").device.type == "cpu":
            for name in self._switches:
                self._note_setting(name)
        super()._begin(batch, wants_grad)

    def _is_on(self, name: str) -> bool:
        value = self._tensor(name)
        return value.requires_grad or (not value.is_meta and bool(value.any()))

    def _note_setting(self, name: str) -> None:
        """An option costs nothing until its constant is first set to something other than 0."""
        if name == "noise" and not self._noisy and self._is_on(name):
            self._noisy = True
            self._changed()

    def _advance(self, s: State, external: Tensor | None, free: Mapping[str, Tensor]) -> None:
        """Move the inputs and the cell's variables; those in ``free`` only where that is true."""
        shapes: list[tuple[Any, int, Tensor]] = []
        for target in self.targets:
            part: Any = self.inputs[target]
            if s.receives(target) or not part._rests_at_zero():
                start = part.receive(s[part], s.input(target))
                shapes.append((part, part._sign_on(target), start))
        # Noise is white: its effect over a given time does not depend on dt.
        noise = self.noise / s.dt.sqrt() * s.normal() if self._noisy else None
        timed = self._method in ("midpoint", "rk4")

        def f(values: Values) -> Values:
            probe, current = _Probe(s, values), self.i_offset
            elapsed = values.get(_ELAPSED)
            for part, sign, start in shapes:
                if sign:
                    moved = timed and not isinstance(elapsed, float)
                    g = part.during(s[part], start, elapsed) if moved else start
                    flow = part._current(g, probe, self.potential)
                    current = current + flow if sign > 0 else current - flow
            for extra in (external, noise):
                current = current if extra is None else current + extra
            rates = self.derivatives(probe, current)
            self._check_names("derivatives", rates, values)
            self._check_names("hold", free, rates)
            if len(rates) > 1 and self._method not in ("explicit", "exponential"):
                # The others must not see a held variable move within the step.
                rates = {**rates, **{n: torch.where(free[n], rates[n], 0.0) for n in free}}
            return {**rates, _ELAPSED: 1.0} if timed else rates

        state: dict[str, Any] = {name: s[name] for name in self._continuous()}
        new = integrate(f, {**state, _ELAPSED: 0.0} if timed else state, s.dt, self._method)
        new.pop(_ELAPSED, None)
        if not isinstance(self._method, str):
            self._check_names("method", self._method, new)
        for part, _, _ in shapes:
            part.advance(s[part])
        for name, value in new.items():
            s[name] = torch.where(free[name], value, s[name]) if name in free else value

    def _continuous(self) -> list[str]:
        """The variables that ``derivatives`` may move."""
        found = []
        for name, (part, own) in self._index().items():
            variable = declared(part).variables[own]
            real = variable.kind != "constant" and variable.dtype is None and variable.depth is None
            if real and "." not in name and not isinstance(part, InputShape):
                found.append(name)
        return found

    def _check_names(self, what: str, names: Any, known: Any) -> None:
        for name in names:
            if name not in known:
                raise ValueError(
                    f"{self._label}: {what} names {name!r}, which is not a variable that it can "
                    f"apply to. {suggest(name, known)}"
                )

    def _is_taught(self, s: State) -> bool:
        return s.phase is not None and self.role == "target" and s.ext is not None

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, method={self.method!r}"


def _check_inputs(label: str, inputs: Any) -> None:
    if not isinstance(inputs, Mapping):
        raise TypeError(
            f"{label}: inputs maps targets to shapes, as {{'exc': ExponentialDecay(5.0)}}, "
            f"not {inputs!r}."
        )
    for target, part in inputs.items():
        if not isinstance(target, str) or not target or "." in target or target == "ext":
            raise ValueError(
                f"{label}: a target's name is a string without a dot, other than 'ext', "
                f"not {target!r}."
            )
        if not optional_part(f"{label}: inputs[{target!r}]", part, InputShape, lambda: None):
            raise TypeError(f"{label}: inputs[{target!r}] takes an InputShape, not {part!r}.")
