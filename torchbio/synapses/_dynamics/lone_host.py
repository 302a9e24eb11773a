from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._core import (
    Component,
    Context,
    MethodCall,
    Part,
    Shape,
    State,
    StepValues,
    as_rows,
    as_shape,
    layer_geometry,
)


class LoneHost(Component):
    """The clock and the batch of a synapse model that is used like a layer.

    It is a child of the model, so that ``to``, checkpoints and ``Unroll`` find it.
    """

    def __init__(self, owner: Any, shape: Shape, dt: float | None) -> None:
        label = type(owner).__name__
        self.__dict__["_owner"] = owner
        super().__init__(layer_geometry(label, as_shape(label, shape)), dt)
        self._geometry.aliases["arrival"] = "unit"

    def _parts(self) -> Iterator[Part]:
        yield self
        if self._owner._geometry is self._geometry:
            yield self._owner

    def _check_dt(self, dt: float, source: str) -> None:
        super()._check_dt(dt, source)
        self._owner._check_step(dt)

    def _needs_grad(self) -> bool:
        return any(t.requires_grad for t in (*self._owner.parameters(), *self._owner.buffers()))

    def _advance(self, s: State, spikes: Tensor) -> Any:
        return self._owner.advance(s[self._owner], spikes)

    # What lets `Unroll` run it in one generated loop, like a layer.

    output, targets = "psp", ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._geometry.shapes["unit"]

    def _route(self, x: Tensor) -> str:
        return "ext"

    def _stages(self, method: str, context: Context) -> list[MethodCall]:
        return [MethodCall(self, "_driven", context)] if method == "step" else []

    def _driven(self, s: State) -> None:
        self._advance(s, s.ext)  # type: ignore[arg-type]

    def _step(self, x: Tensor) -> Tensor:
        shape, model = self._geometry.shapes["unit"], self._tensor("_dt")
        spikes, lead = as_rows(self._label, x, shape)
        batch = len(spikes) if lead else self._demanded_batch() or 1
        spikes = spikes.to(model.device, model.dtype).expand(batch, *shape)
        wants_grad = torch.is_grad_enabled() and (spikes.requires_grad or self._needs_grad())
        self._check_batch(batch)
        self._begin(batch, wants_grad)
        frame = self._frame_type(
            MethodCall(self, "_advance", Context(), "unit"), StepValues(wants_grad)
        )
        output = self._advance(State(frame), spikes).clone()
        frame.commit()
        self._tensor("_tick").add_(1)
        result: Tensor = output if lead or batch > 1 else output[0]
        return result
