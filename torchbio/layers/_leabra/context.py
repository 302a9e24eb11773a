from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._core import Constant, Shape, State
from ...synapses import OneToOne, Relay
from .._base import Layer
from .layer import LeabraLayer


class ContextLayer(LeabraLayer):
    r"""The context of a simple recurrent network (Elman, 1990): a copy of the trial before.

    ``net.connect(hidden, context)`` is enough to make the copy: a projection into this layer is by
    default one-to-one, unscaled, of weight 1, and relays ``act_p``. In the first cycle of a trial,
    the layer takes

    .. math:: \mathit{context} \leftarrow (1 - h) \cdot \text{input} + h \cdot \mathit{context}

    and is clamped to that for the rest of it. ``reset_state`` empties it.

    Args:
        shape: That of the layer to copy.
        hysteresis: :math:`h`, the share of the older context that stays.
        **options: Those of ``LeabraLayer``.
    """

    carries_context = True

    def __init__(self, shape: Shape, *, hysteresis: Constant = 0.0, **options: Any) -> None:
        super().__init__(shape, **{"inhibition": False, **options})
        self.add_constant("hysteresis", hysteresis, minimum=0, maximum=1)
        self.add_state("context")
        self.add_state("_due", per="layer", dtype=torch.bool)

    def start_trial(self, s: State) -> None:
        s._due = True
        super().start_trial(s)

    def step(self, s: State) -> None:
        mixed = s.input("exc") + s.hysteresis * (s.context - s.input("exc"))
        s.context = torch.where(s._due, mixed, s.context)
        s._due = False
        super().step(s)

    def pattern(self, s: State) -> Tensor:
        # Until the new context is there, the old one must not show.
        return torch.where(s._due, 0.0, s.context) if s.ext is None else s.ext

    def net_input(self, s: State) -> Tensor:
        return super().net_input(s) - s.input("exc")

    def projection_defaults(self, sender: Layer | None) -> dict[str, Any]:
        kept = "act_p" if sender is not None and "act_p" in sender._index() else "output"
        return {"pattern": OneToOne(), "synapse": Relay(kept)}
