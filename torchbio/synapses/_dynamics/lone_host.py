"""Lets a synapse model that was given a shape be used like a layer."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..._core import (
    Component,
    Context,
    MethodCall,
    Operation,
    Part,
    Population,
    Shape,
    State,
    as_rows,
    as_shape,
    begin_alone,
    call_in,
    layer_geometry,
)


class _LoneSteps(Population):
    def operations(self, point: str, context: Context) -> list[Operation]:
        return [MethodCall(self.part, "_driven", context)] if point == "step" else []


class LoneHost(Component):
    """The clock and the batch of a synapse model that is used like a layer.

    It is a child of the model, so that ``to``, checkpoints and ``Unroll`` find it.
    """

    output, targets = "psp", ()
    _steppable_type = _LoneSteps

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

    @property
    def shape(self) -> tuple[int, ...]:
        return self._geometry.shapes["unit"]

    def _driven(self, s: State) -> None:
        self._owner.advance(s[self._owner], s.ext)

    def _step(self, x: Tensor) -> Tensor:
        owner, model = self._owner, self._tensor("_dt")
        spikes, lead = as_rows(self._label, x, self.shape)
        step_values = begin_alone(self, [spikes], [len(spikes)] if lead else [])
        rows = spikes.to(model.device, model.dtype).expand(self._geometry.batch, *self.shape)
        psp = call_in(
            self, "_advance", lambda s: owner.advance(s[owner], rows).clone(), step_values
        )
        return psp if lead or len(rows) > 1 else psp[0]
