"""``Layer``, the base of all layers, and what a network sees of one."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import (
    NO_SHAPE,
    Context,
    Lesionable,
    MethodCall,
    Operation,
    Population,
    RowCursor,
    Shape,
    State,
    Units,
    View,
    as_rows,
    as_shape,
    as_tensor,
    begin_alone,
    declared,
    guarded,
    is_traced,
    layer_geometry,
    overrides,
    run_alone,
    shape_from_saved,
    take_shape,
)
from .._numerics.random import derive_seed
from .._support.errors import callers_level, check_choice, check_count

ROLES = ("input", "hidden", "target")
_OPTIONAL = ("emit", "adapt", "start_trial", "start_phase", "end_phase", "end_trial")


class LayerSteps(Population):
    """A layer, as a network and an engine see it."""

    @property
    def spike_name(self) -> str | None:
        """The variable that is 1 at a spike. The signal may be that times an efficacy."""
        if self.part.sends != "spikes":
            return None
        return "spike" if "spike" in self.names else self.part.signal

    def operations(self, point: str, context: Context) -> list[Operation]:
        layer = self.part
        calls: list[Operation] = []
        if point == "step":
            calls.append(MethodCall(layer, "_step", context))
        elif point not in _OPTIONAL or layer._skips(point):
            return []
        elif overrides(layer, Layer, point):
            calls.append(MethodCall(layer, point, context))
        if "intact" in self.variables and (calls or point == "emit"):
            calls.append(MethodCall(layer, "_silence", Context()))
        return calls

    def rebuildable(self) -> Collection[str]:
        return self.part._later_state

    def receives(self, target: str) -> bool:
        return target in self.part._connected

    def expect(self, targets: Sequence[str]) -> None:
        """Note that a projection of its network delivers to these targets."""
        self.part._connected |= set(targets)

    def route(self, x: Tensor) -> str:
        return self.part._route(x)

    def fit(self, x: Any) -> None:
        """Give a layer that has no shape yet that of one step's input."""
        given = () if x is None else tuple(as_tensor(f"{self.label}: the input", x).shape)
        if not given:
            raise ValueError(
                f"{self.label} has no shape, so its first input must be [batch, *shape]."
            )
        take_shape(self.part, given[1:] or given)

    @property
    def needs_attention(self) -> bool:
        """Whether Python may have to get the layer ready again, however little has changed."""
        return overrides(self.part, Layer, "_steps_unattended")

    def steps_unattended(self) -> int | None:
        """Say after how many steps a run must get the layer ready again, if it must."""
        return self.part._steps_unattended()

    def plausible(self) -> tuple[float, float]:
        """Return the range beyond which data for the layer is surely a mistake."""
        return self.part._plausible()

    def check_range(self, data: Tensor) -> None:
        """Warn of data that is far out of range. Data on a device is left alone, since looking waits."""
        if not overrides(self.part, Layer, "_plausible") or not data.is_cpu or is_traced():
            return
        least, most = map(float, torch.aminmax(data if data.is_floating_point() else data.float()))
        if least >= 0 and most <= 1:
            return
        low, high = self.plausible()
        if -math.inf < least < low or high < most < math.inf:
            warnings.warn(
                f"{self.label}: the data runs from {least:g} to {most:g}, far beyond the range of the "
                "layer's clamp, which cuts it off. Scale it to run from 0 to 1.",
                stacklevel=callers_level(),
            )

    def output(self) -> Tensor:
        """Return a copy of the layer's output."""
        return self.stored_output().clone(memory_format=torch.contiguous_format)

    def stored_output(self) -> Tensor:
        part, variable = self.find(self.part.output)
        return declared(part).tensor(variable.name)


class Layer(Lesionable):
    """A group of like units. A subclass declares its state and writes ``step``.

    Called by itself, a layer advances one step on the torch engine. ``layer[index]`` is a view of
    some of its units.

    Args:
        shape: The units' arrangement. Four dimensions are ``(pool rows, pool columns, unit rows,
            unit columns)``. Without one, a layer takes that of its first input, ``[batch, *shape]``.
        role: What a ``Trainer`` does with a data column of this layer's name: ``"input"`` layers get
            it throughout the trial, ``"target"`` layers in phases that show the targets, and
            ``"hidden"`` layers never.
        targets: The names under which projections can deliver input. The first is their default.
        dt: The step in ms, for use outside a network.

    Attributes:
        output: The name of the variable that a call returns.
        signal: The name of the variable that projections send.
        sends: ``"rates"``; ``"spikes"``; or ``"changes"``, for rates of which few change in a step.
        response: The name of the variable that holds the layer's answer at the end of a trial.
        carries_context: Whether a trial depends on those before, so that they must stay in order.
        is_source: Whether it is a mere input, whose spikes do not end a run with ``until="spike"``.
    """

    output: str
    signal: str
    response: str
    sends: str = "rates"
    carries_context: bool = False
    is_source: bool = False
    _intact_per = "unit"
    _steppable_type = LayerSteps
    # Older checkpoints lack it, and it stood at its first value.
    _later_state: tuple[str, ...] = ()
    _connected: frozenset[str] = frozenset()  # The targets of its network's projections.

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        role: str = "hidden",
        targets: Sequence[str] = ("exc",),
        dt: float | None = None,
    ) -> None:
        name = type(self).__name__
        sizes = NO_SHAPE if shape is None else as_shape(name, shape)
        super().__init__(layer_geometry(name, sizes), dt)
        self._targets = tuple(targets)
        self.role = role

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self._geometry.shapes["unit"]
        if shape == NO_SHAPE:
            raise AttributeError("shape")  # Python now asks `__getattr__`, which gives the message.
        return shape

    @property
    def size(self) -> int:
        """The number of units."""
        return math.prod(self.shape)

    @property
    def targets(self) -> tuple[str, ...]:
        return self._targets

    @property
    def role(self) -> str:
        """May be changed between trials."""
        return self._role

    @role.setter
    def role(self, role: str) -> None:
        check_choice(f"{self._label}: role", role, ROLES)
        self._role = role

    def emit(self, s: State) -> None:
        """Start a step, before the projections read ``signal``."""

    @abstractmethod
    def step(self, s: State) -> None:
        """Advance by ``s.dt``, given ``s.input(target)`` and ``s.ext``."""

    def adapt(self, s: State) -> None:
        """Open a learning trial: fold what the trial before left into the learned state."""

    def start_trial(self, s: State) -> None:
        """Follows ``adapt``, and any change of the batch size."""

    def start_phase(self, s: State) -> None:
        """``s.phase`` is the phase that begins."""

    def end_phase(self, s: State) -> None:
        """``s.phase`` is the phase that ends."""

    def end_trial(self, s: State) -> None:
        """Runs before the rules learn."""

    def encode(self, data: Tensor) -> Tensor:
        """Turn a column of a data set into patterns, if it does not hold patterns already."""
        return data

    def mismatch(self, response: Tensor, target: Tensor) -> Tensor:
        """How far each unit's response is from its target. A trial is wrong from 0.5 on."""
        return target - response

    def projection_defaults(self, sender: Layer | None) -> dict[str, Any]:
        """Defaults for a projection into this layer: any of ``Projection``'s arguments ``pattern``,
        ``weight``, ``synapse``, ``target`` and ``scaling``, and ``mirror``.
        """
        return {}

    @guarded()
    def lesion(
        self, units: Any = None, *, share: float | None = None, seed: int | None = None
    ) -> None:
        """Silence units until ``unlesion``. Lesions add up, and are part of the ``state_dict``.

        Once all units are lesioned, so in effect are the layer's projections.

        Args:
            units: An index as in ``layer[index]``, or a view of the layer. By default all.
            share: Only this share of those units, drawn from the layer's seed. With the same units,
                a larger share includes a smaller one.
            seed: Draw the share with this seed instead, from the units that are still intact. So each
                seed picks other units, and each call takes that many more.
        """
        if isinstance(units, float):
            raise TypeError(f"{self._label}: for a share of the units, write share={units:g}.")
        view = units if isinstance(units, View) else self[... if units is None else units]
        if view.layer is not self:
            raise ValueError(f"{self._label}: cannot lesion {view!r}, which is of another layer.")
        if share is not None and not 0 <= share <= 1:
            raise ValueError(f"{self._label}: share must be from 0 to 1, not {share!r}.")
        if seed is not None:
            check_count(f"{self._label}: seed", seed, 0)
            if share is None:
                raise ValueError(
                    f"{self._label}: seed draws a share of the units, so give share too."
                )
        numbers, before = Units(view).numbers(), self.lesioned.cpu().flatten()
        if share is not None:
            drawn = derive_seed(
                int(self._tensor("_seed")), "lesion", *[] if seed is None else [int(seed)]
            )
            generator, count = torch.Generator().manual_seed(drawn), round(share * len(numbers))
            numbers = numbers[torch.randperm(len(numbers), generator=generator, device="cpu")]
            numbers = (numbers if seed is None else numbers[~before[numbers]])[:count]
            if share and before[numbers].all():
                warnings.warn(
                    f"{self._label}: share={share:g} lesions no further unit. Without seed=, each call "
                    "draws the same units.",
                    stacklevel=callers_level(),
                )
        lost = before.index_fill(0, numbers, True)
        self._set_intact(~lost.reshape(self.shape))

    @property
    def lesioned(self) -> Tensor:
        """A copy: True for each unit that is lesioned."""
        intact = self._buffers.get("intact")
        return self._tensor("_dt").new_zeros(self.shape).bool() if intact is None else ~intact

    @property
    def _learns(self) -> bool:
        """Whether it has a rule of its own, for which training is worth while."""
        return any(self._modules.get(name) is not None for name in ("bias_rule", "intrinsic"))

    def _silenced(self) -> tuple[str, ...]:
        """The variables that a lesion holds at 0, of those that the layer has."""
        return self.output, self.signal, self.response

    def _silence(self, s: State) -> None:
        for name in dict.fromkeys(self._silenced()):
            if name in s:
                s[name] = torch.where(s.intact, s[name], torch.zeros_like(s[name]))

    def _step(self, s: State) -> None:
        self.step(s)

    def _skips(self, method: str) -> bool:
        """Tell whether a method that the class overrides has nothing to do in this layer."""
        return False

    def _stepper(self) -> Layer | None:
        return None if overrides(self, Layer, "forward") else self

    def _steps_unattended(self) -> int | None:
        return None

    def _plausible(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _route(self, x: Tensor) -> str:
        return "ext"

    def _unknown(self, name: str) -> str:
        if self._geometry.shapeless and name in ("shape", "size", "lesioned"):
            return f"{self._label} has no shape until its first call. For this use, give it one."
        return super()._unknown(name)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self._geometry.shapeless:
            saved = state_dict.get(prefix + "intact")
            if saved is not None:
                take_shape(self, tuple(saved.shape))
            else:
                shape_from_saved(self, state_dict, prefix, "learned")
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @guarded("Calling a layer")
    def forward(self, x: Tensor | None = None, /, **inputs: Tensor) -> Tensor:
        """Advance one step.

        Args:
            x: The input: ``[batch, *shape]``, ``[batch, size]``, or exactly the layer's shape.
            **inputs: What arrives at named targets, or as ``ext``.

        Returns:
            A copy of the layer's ``output``, with a batch dimension unless the input had none.
        """
        if (stepper := self._geometry.stepper) is not None and x is not None and not inputs:
            if (output := stepper(x)) is not None:
                return output
        for name in inputs:
            check_choice(f"{self._label}: the input", name, ("ext", *self.targets))
        if self._geometry.shapeless:
            LayerSteps(self).fit(next(iter(inputs.values()), None) if x is None else x)
        if x is not None:
            if self._route(x) in inputs:
                raise TypeError(f"{self._label} got two values for {self._route(x)}.")
            inputs[self._route(x)] = x
        model = self._tensor("_dt")
        given = {name: as_rows(self._label, value, self.shape) for name, value in inputs.items()}
        sizes = [tensor.shape[0] for tensor, lead in given.values() if lead]
        going_on = [self._geometry.batch] if self._geometry.running and not given else []
        step_values = begin_alone(self, [t for t, _ in given.values()], sizes or going_on)
        context, batch = Context(), self._geometry.batch
        for name, (tensor, _) in given.items():
            rows = tensor.to(model.device, model.dtype).expand(batch, *self.shape)
            if name == "ext":
                context.driven[self._key] = RowCursor(rows[None])
            else:
                step_values.deliver(self._key, name, rows)
        run_alone(self, context, step_values)
        output = LayerSteps(self).output()
        return output[0] if given and not sizes and batch == 1 else output

    def __getitem__(self, index: Any) -> View:
        return View(self, self.shape)[index]

    def extra_repr(self) -> str:
        shape = None if self._geometry.shapeless else self.shape
        return ", ".join(filter(None, [f"{shape}, role={self.role!r}", super().extra_repr()]))
