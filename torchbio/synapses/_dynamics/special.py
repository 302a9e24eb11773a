"""Leabra's special projections."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..._core import Constant, State
from .._parts import SynapseModel

_PLAIN = {"weight": 1.0, "scaling": None, "mirror": False}


class Marker(SynapseModel):
    """Transmits nothing, and takes no share of the net input.

    It marks a relation between two layers, for a hook to find or for a rule to read.
    """

    def deliver(self, s: State) -> None:
        """Takes the place of the usual transmission."""

    def projection_defaults(self) -> dict[str, Any]:
        return _PLAIN


class Relay(SynapseModel):
    """Transmits any variable of the senders in place of their signal, by default unscaled at weight 1.

    This is how one layer hands another a value to compute with, such as its ``act_p`` or dopamine.

    Args:
        variable: Its name in the sending layer.
    """

    def __init__(self, variable: str = "output") -> None:
        super().__init__()
        if not isinstance(variable, str):
            raise TypeError(f"Relay takes the name of a variable, not {variable!r}.")
        self.variable = variable
        self.reads_pre = () if variable in ("output", "signal") else (variable,)

    def release(self, s: State, signal: Tensor) -> Tensor:
        return s.pre[self.variable]

    def projection_defaults(self) -> dict[str, Any]:
        return _PLAIN

    def extra_repr(self) -> str:
        return repr(self.variable)


class TrialDepression(SynapseModel):
    r"""Synapses that tire from one trial to the next, in test trials too.

    They transmit ``resources`` times the usual amount. At the end of a trial, within 0 and 1,

    .. math:: e \leftarrow e + \mathit{recovery} \, (1 - e) - \mathit{depletion} \cdot \mathit{act}_p

    With C++ emergent's defaults, a sender that was fully active is mute in the next trial.

    Args:
        recovery: The share of the loss that a trial makes good.
        depletion: What a trial of full activity takes.
    """

    reads_pre = ("act_p",)

    def __init__(self, *, recovery: Constant = 1.0, depletion: Constant = 1.1) -> None:
        super().__init__()
        self.add_constant("recovery", recovery, minimum=0, maximum=1)
        self.add_constant("depletion", depletion, minimum=0)
        self.add_state("resources", 1.0, per="pre")

    def release(self, s: State, signal: Tensor) -> Tensor:
        return s.resources * signal

    def end_trial(self, s: State) -> None:
        change = s.recovery * (1 - s.resources) - s.depletion * s.pre.act_p
        s.resources = (s.resources + change).clamp(0, 1)
