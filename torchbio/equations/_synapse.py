"""A kind of synapse, from the text of its equations."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from .._support.errors import check_choice
from ..synapses import SynapseModel
from ._arguments import Creating, Parameters, Pruning, Text, read_model, refuse_arguments
from ._members import check_names
from ._source import EquationError
from ._synapse_part import TextSynapse
from ._synapse_plan import SynapsePlan
from ._text_growth import growth_of


class Synapse(SynapseModel):
    """A kind of synapse, written in ANNarchy's notation. Pass it to a projection as ``synapse=``.

    ``w`` is the projection's weight, and changes only in training mode. Each projection gets its own
    parameters and variables, as its attributes. ``synapse(tau=5.0)`` is the same kind with other
    parameters, or other first values of variables.

    Args:
        parameters: Lines such as ``eta = 0.01 : projection``, or a dict.
        equations: Assignments and first-order differential equations, which run after the cells in
            each step. ``pre.`` and ``post.`` reach the layers' variables.
        psp: What each synapse sends in every step. From rates, ``w * pre.r`` by default. It goes to
            the target ``"current"`` by default, if the receiver has that.
        operation: How a receiver gathers the ``psp``: ``"sum"``, ``"max"``, ``"min"`` or ``"mean"``.
        pre_spike: Assignments that run when a spike arrives. By default ``g_target += w``.
        post_spike: Assignments that run when the receiver spikes.
        functions: Lines such as ``f(x, y) = x * y``.
        creating: The condition on which a pair of units gets a synapse, as in
            ``pre.r * post.r > 1 : proba=0.1, w=0.5, d=2.0``. It becomes the projection's ``growth``.
        pruning: The condition on which a synapse goes, as in ``w < 0.01 : proba=0.5``.
        name: For display.
        description: Likewise.
        extra_values: As in ``Neuron``.

    Raises:
        EquationError: For a mistake in the text, or something that is not supported.
    """

    _is_template = True

    def __init__(
        self,
        parameters: Parameters = None,
        equations: Text = None,
        *,
        psp: Text = None,
        operation: str = "sum",
        pre_spike: Text = None,
        post_spike: Text = None,
        functions: Text = None,
        creating: Text | Creating = None,
        pruning: Text | Pruning = None,
        name: str = "",
        description: str = "",
        extra_values: Mapping[str, Any] | None = None,
        **others: Any,
    ) -> None:
        super().__init__()
        refuse_arguments(Synapse, others, ("pre_axon_spike",))
        check_choice("Synapse: operation", operation, ("sum", "max", "min", "mean"))
        model, self._values = read_model(
            "Synapse",
            "synapse",
            extra_values,
            parameters=parameters,
            equations=equations,
            psp=psp,
            pre_spike=pre_spike,
            post_spike=post_spike,
            functions=functions,
            creating=creating,
            pruning=pruning,
        )
        self._plan = SynapsePlan(model, operation)
        self.name, self.description = name or "Synapse", description
        if operation != "sum" and self._plan.model.updates["pre_spike"]:
            raise EquationError(f"{self.name}: an operation on spikes is not supported.")

    def __call__(self, /, **values: Any) -> Synapse:
        check_names(self.name, self._plan.model, values, ())
        twin = copy.copy(self)
        twin._values = {**self._values, **values}
        twin._unbound_copy()  # Bad values are refused now.
        return twin

    def projection_defaults(self) -> dict[str, Any]:
        growth = growth_of(self._plan.model)
        return self._plan.defaults | ({} if growth is None else {"growth": growth})

    def _unbound_copy(self) -> TextSynapse:
        return TextSynapse(self._plan, self._values)

    def _unknown(self, name: str) -> str:
        if "_plan" not in self.__dict__ or name not in self._plan.model.names:
            return super()._unknown(name)
        return (
            f"{name} belongs to each projection that has this Synapse. Reach it there, or make "
            f"another kind with synapse({name}=...)."
        )

    def extra_repr(self) -> str:
        return ", ".join(self._plan.model.given())

    def _repr_latex_(self) -> str:
        return self._plan.model.latex()
