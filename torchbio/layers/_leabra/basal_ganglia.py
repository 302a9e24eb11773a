"""Leabra layers that dopamine modulates, that decide on a gate, and that obey one.

Their extra targets take plain values: connect to them with ``synapse=Relay(...)``.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core import Constant, Shape, State
from ..._support.errors import check_choice
from .layer import LeabraLayer


def _with_targets(options: dict[str, Any], *targets: str) -> dict[str, Any]:
    given = options.get("extra_targets", ())
    return {**options, "extra_targets": (*targets, *([given] if isinstance(given, str) else given))}


class ModulatedLayer(LeabraLayer):
    r"""Leabra units whose excitation dopamine scales (Frank, 2005).

    .. math:: I \leftarrow I \cdot [1 + \mathit{modulation} \cdot \mathit{da}]^+

    :math:`I` is the net input.

    Args:
        shape: The units' arrangement.
        receptor: ``"D1"``: bursts excite and dips inhibit. ``"D2"``: the reverse.
        modulation: How strongly. At 0, dopamine acts on learning alone.
        **options: Those of ``LeabraLayer``.

    Attributes:
        da: What arrives at ``"da"``, negated for D2. Dopamine rules learn from it.
    """

    def __init__(
        self, shape: Shape, *, receptor: str = "D1", modulation: Constant = 0.1, **options: Any
    ) -> None:
        super().__init__(shape, **_with_targets(options, "da"))
        check_choice(f"{self._label}: receptor", receptor, ("D1", "D2"))
        self.add_constant("receptor_sign", 1.0 if receptor == "D1" else -1.0)
        self.add_constant("modulation", modulation, minimum=0)
        self.add_state("da")

    def net_input(self, s: State) -> Tensor:
        s.da = s.receptor_sign * s.input("da")
        return super().net_input(s) * (1 + s.modulation * s.da).clamp(min=0)


class MatrixLayer(ModulatedLayer):
    """The striatum's Go (D1) or NoGo (D2) cells, with one pool for each stripe.

    It is a ``ModulatedLayer`` that hears back, at ``"gate"``, which stripes the thalamus opened.

    Attributes:
        gate: 1 in the stripes that are open in this trial, else 0. ``GatingTrace`` reads it.
    """

    def __init__(self, shape: Shape, **options: Any) -> None:
        super().__init__(shape, **_with_targets(options, "gate"))
        self.add_state("gate")

    def step(self, s: State) -> None:
        s.gate = s.input("gate") > 0
        super().step(s)


class ThalamicGate(LeabraLayer):
    r"""The pallidum and thalamus in one: a unit for each stripe, which weighs Go against NoGo.

    .. math:: \text{net input} = \mathit{exc} - \mathit{nogo}

    Once in each trial, at ``gate_time``, the units above ``gate_threshold`` open their gates, which
    stay open to the trial's end. ``Relay("gate")`` passes that on.

    Args:
        shape: The stripes' arrangement.
        gate_time: In ms from the start of the trial.
        gate_threshold: The activation that opens a gate.
        **options: Those of ``LeabraLayer``. Its inhibition makes the stripes compete.

    Attributes:
        gate: 1 where open, else 0.
    """

    def __init__(
        self,
        shape: Shape,
        *,
        gate_time: Constant = 18.0,
        gate_threshold: Constant = 0.2,
        **options: Any,
    ) -> None:
        super().__init__(shape, **_with_targets(options, "nogo"))
        self.add_constant("gate_time", gate_time, positive=True)
        self.add_constant("gate_threshold", gate_threshold)
        self.add_state("gate")
        self.add_state("_cycles", per="layer", dtype=torch.int32)

    def net_input(self, s: State) -> Tensor:
        return (super().net_input(s) - s.input("nogo")).clamp(min=0)

    def start_trial(self, s: State) -> None:
        s.gate, s._cycles = 0.0, 0
        super().start_trial(s)

    def step(self, s: State) -> None:
        super().step(s)
        s._cycles = s._cycles + 1
        now = s._cycles == s.steps(s.gate_time).clamp(min=1)
        s.gate = torch.where(now, (s.act > s.gate_threshold).to(s.act.dtype), s.gate)


class GatedLayer(LeabraLayer):
    """Leabra units that get their net input only while something arrives at ``"gate"``.

    These are the prefrontal output stripes of PBWM. The arguments are those of ``LeabraLayer``.
    """

    def __init__(self, shape: Shape, **options: Any) -> None:
        super().__init__(shape, **_with_targets(options, "gate"))

    def net_input(self, s: State) -> Tensor:
        return torch.where(s.input("gate") > 0, super().net_input(s), 0.0)


class MaintenanceLayer(LeabraLayer):
    """Leabra units that hold a pattern from trial to trial: the prefrontal stripes of PBWM.

    Where a trial ends with something arriving at ``"gate"``, what arrives at ``"content"`` replaces
    ``held``. From the next trial on, that excites the units. ``reset_state`` empties it.

    Args:
        shape: The units' arrangement, with a pool for each stripe.
        hold_gain: Excitatory conductance per unit of ``held``.
        max_trials: A pattern is dropped after it was held for this many trials.
        **options: Those of ``LeabraLayer``.

    Attributes:
        held: The pattern.
        age: The trials for which it has been held.
    """

    carries_context = True

    def __init__(
        self, shape: Shape, *, hold_gain: Constant = 0.8, max_trials: Constant = 100, **options: Any
    ) -> None:
        super().__init__(shape, **_with_targets(options, "content", "gate"))
        self.add_constant("hold_gain", hold_gain, minimum=0)
        self.add_constant("max_trials", max_trials, minimum=1)
        for name in ("held", "age", "gate", "content"):
            self.add_state(name)

    def net_input(self, s: State) -> Tensor:
        s.gate, s.content = s.input("gate") > 0, s.input("content")
        return super().net_input(s) + s.hold_gain * s.held

    def end_trial(self, s: State) -> None:
        super().end_trial(s)
        s.age = torch.where(s.gate > 0, 0.0, s.age + 1)
        kept = torch.where(s.age < s.max_trials, s.held, 0.0)
        s.held = torch.where(s.gate > 0, s.content, kept)
