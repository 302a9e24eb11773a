from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import Constant, Part, State, wiring


def _round(x: Tensor) -> Tensor:
    """To the nearest count of at least 1, with halves going up."""
    return torch.floor(x + 0.5).clamp(min=1)


class NetInputScaling(Part):
    r"""Makes a projection's input an average over the senders that are expected to be active.

    .. math:: \mathit{scale} = \mathit{abs} \cdot \frac{\mathit{rel}}{\sum \mathit{rel}} \cdot \frac 1 n

    The sum is over the projections into the same layer and target. For :math:`N` senders of which a
    share :math:`a` is expected to be active, :math:`n` is :math:`k = \operatorname{round}(aN)`. With
    only :math:`c` synapses per receiver it is :math:`\min(\operatorname{round}(ac) + 2, c, k)`.

    It is the default of projections into a ``LeabraLayer``, whose ``abs``, ``rel`` and ``scale`` are
    this part's.

    Args:
        abs: A plain gain.
        rel: The projection's weight among the others. Use 0.1 to 0.3 for feedback.
        activity: :math:`a`, where the sending layer keeps no ``act_p_avg_eff``.
    """

    abs: Tensor
    rel: Tensor
    activity: Tensor
    _stale = False  # A projection has joined since the scale was last read.

    def __init__(
        self, *, abs: Constant = 1.0, rel: Constant = 1.0, activity: Constant = 0.15
    ) -> None:
        super().__init__()
        self.add_constant("abs", abs)
        self.add_constant("rel", rel, minimum=0)
        self.add_constant("activity", activity, positive=True)
        self.add_state("_expected", "activity", per="projection", batched=False)
        self.add_state("scale", per="projection", batched=False)

    def _set_constant(self, name: str, value: object) -> None:
        if torch.as_tensor(value, device="cpu").numel() != 1:
            raise ValueError(f"{self._label}: {name} must be one number.")
        super()._set_constant(name, value)

    def __getattr__(self, name: str) -> Any:
        # Each run computes the scale, so only a reading before the first needs it done.
        if name == "scale" and self._stale:
            geometry: Any = self._geometry
            if not geometry.running and geometry.projection is not None:
                vars(self)["_stale"] = False
                wiring(geometry.projection).rescale()  # type: ignore[attr-defined]
        return super().__getattr__(name)

    def observe(self, s: State) -> None:
        """Note the sender's expected activity, for the trial or run that begins."""
        s._expected = s.pre.act_p_avg_eff if "act_p_avg_eff" in s.pre else self.activity

    def update(self, s: State) -> None:
        s.scale = self(s._expected, s._senders, s._fan_in, s.total("rel"))
        if "membrane.rate_tau" in s.pre:  # Leabra's spiking mode: max_rate is an activation of 1.
            s.scale = s.scale * 1000 / (s.pre.max_rate * s.dt)

    def forward(
        self,
        activity: Tensor | float,
        senders: Tensor | float,
        fan_in: Tensor | float,
        total_rel: Tensor | None = None,
    ) -> Tensor:
        """The scale, from :math:`a`, :math:`N`, :math:`c` and the sum of ``rel``."""
        zero = torch.zeros_like(self.rel)
        fan_in, total = (zero + fan_in).clamp(min=1), self.rel if total_rel is None else total_rel
        active = _round(zero + activity * senders)
        partial = torch.minimum(
            _round(activity * fan_in) + 2, torch.minimum(fan_in, active).floor()
        )
        count = torch.where(fan_in == senders, active, partial)
        return self.abs * self.rel / (count * torch.where(total > 0, total, 1.0))
