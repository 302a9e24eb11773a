"""A kind of neuron, from the text of its equations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch.distributions import Distribution

from .._core import Constant, Shape
from ..layers import Layer
from ._arguments import Parameters, Text, read_model, refuse_arguments
from ._declarations import GLOBAL, LOCAL
from ._layers import TextRateLayer, TextSpikingLayer
from ._members import check_names
from ._source import EquationError
from ._steps import plan

_OPTIONS = ("role", "dt", "targets", "ext")
_SPIKING_OPTIONS = ("refractory", "rate_window", "surrogate", "teaching_rate")


class Neuron:
    """A kind of neuron, written in ANNarchy's notation. Call it to make a layer.

    With a ``spike`` condition, its layers send spikes and read their input as ``g_<target>``.
    Without one, they send the variable ``r`` and read ``sum(target)``.

    Args:
        parameters: Lines such as ``tau = 10.0 : population``, or a dict.
        equations: Assignments and first-order differential equations, with their flags. Time is in ms.
        spike: The condition for a spike, tested after the equations.
        reset: Assignments that follow a spike.
        refractory: The time after a spike in which all but the ``g_`` variables stand still: ms, a
            distribution, or the name of a parameter or variable.
        functions: Lines such as ``f(x, y) = x * y``.
        name: For display.
        description: Likewise.
        extra_values: The values of parameters that are written as in ``tau = 'key'``.

    Raises:
        EquationError: For a mistake in the text, or something that is not supported.
    """

    def __init__(
        self,
        parameters: Parameters = None,
        equations: Text = None,
        *,
        spike: Text = None,
        reset: Text = None,
        refractory: Constant | Distribution | str | None = None,
        functions: Text = None,
        name: str = "",
        description: str = "",
        extra_values: Mapping[str, Any] | None = None,
        **others: Any,
    ) -> None:
        refuse_arguments(Neuron, others, ("axon_spike", "axon_reset"))
        self._model, self._values = read_model(
            "Neuron",
            "rate",
            extra_values,
            parameters=parameters,
            equations=equations,
            spike=spike,
            reset=reset,
            refractory=refractory if isinstance(refractory, str) else None,
            functions=functions,
        )
        self._refractory = None if isinstance(refractory, str) else refractory
        self.name, self.description = name or "Neuron", description
        self._check(refractory is not None)

    def _check(self, refractory: bool) -> None:
        model = self._model
        for locality in (GLOBAL, LOCAL):
            plan(model, model.equations(locality))
        if model.kind == "spiking":
            condition = model.expressions["spike"]
            name = condition.value[1] if condition.op == "read" else None
            if name in model.names and model.names[name].type == "float":
                raise condition.span.error(f"spike takes a condition, such as '{name} > 1.0'.")
            return
        if model.updates["reset"] or refractory:
            raise EquationError(f"{self.name}: reset and refractory need a spike condition.")
        rate = model.names.get("r")
        if rate is None and not model.updates["equations"]:
            raise EquationError(f"{self.name}: give it equations, a parameter r or a spike.")
        if rate is not None and rate.type != "float":
            raise rate.span.error("flags of type are not supported on the rate r.")

    def __call__(self, shape: Shape | None = None, /, **values: Any) -> Layer:
        """Make a layer.

        Args:
            shape: The units' arrangement. Without one, the layer takes that of its first input.
            **values: Parameters, and the first values of variables, each as a number, one per unit, a
                distribution or an ``nn.Parameter``. Also these options, unless the text has the name:

                - ``role`` and ``dt``, as for any layer.
                - ``ext``: the target or parameter to which input from outside is added. By default the
                  first target; a rate-coded layer without one takes the input as its ``r``.
                - ``targets``: more targets, for ``sum()`` or for projections that only learn.
                - For spiking layers: ``refractory``, ``surrogate`` and ``teaching_rate``, as in
                  ``SpikingLayer``; and ``rate_window``, the ms over which ``r`` counts spikes, in Hz.
        """
        model = self._model
        spiking = model.kind == "spiking"
        known = (*_OPTIONS, *(_SPIKING_OPTIONS if spiking else ()))
        check_names(self.name, model, values, known)
        options = {name: values.pop(name) for name in list(values) if name not in model.names}
        values = {**self._values, **values}
        if not spiking:
            return TextRateLayer(model, shape, values, **options)
        return TextSpikingLayer(model, shape, values, **{"refractory": self._refractory, **options})

    def __repr__(self) -> str:
        given = self._model.given()
        given += [] if self._refractory is None else [f"refractory={self._refractory!r}"]
        return f"Neuron({', '.join(given)})"

    def _repr_latex_(self) -> str:
        return self._model.latex()
