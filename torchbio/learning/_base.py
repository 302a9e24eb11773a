"""``Rule``, the base of all learning rules, and how one is applied to a plain weight matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._core import Part, declared, host_of, make_host, steppable
from ..synapses import Projection
from ..synapses._parts import RuleContract


def _projection_for(rule: Rule, name: str, weight: Tensor) -> Projection:
    """Make the host of a rule that is called by itself."""
    host = Projection(weight.shape[1], weight.shape[0], name=type(rule).__name__)
    host.to(weight.device, weight.dtype).train(rule.training)
    host.set_weight(weight)
    setattr(host, name, rule)
    for key, value in rule.__dict__.pop("_waiting", {}).items():
        part, variable = steppable(host).find(f"{name}.{key}")
        declared(part).set(variable.name, value)
    return host


class Rule(RuleContract):
    """A local learning rule: equations that write ``s.weight``, in place and without gradients.

    A per-trial rule overrides ``learn``; a per-step rule ``step``, ``on_pre`` or ``on_post``. To
    learn from a batch, average the raw change with ``s.row_mean`` or ``s.mean_product``, and apply
    bounds after that. ``LearningRate`` schedules the constant ``lr``.
    """

    _host_maker = staticmethod(_projection_for)

    def forward(
        self,
        weight: Tensor,
        pre: Tensor | Mapping[str, Tensor],
        post: Tensor | Mapping[str, Tensor],
        *,
        reward: Tensor | float | None = None,
        dt: float | None = None,
    ) -> Tensor:
        """Apply the rule once to any weight matrix, such as that of an ``nn.Linear``.

        The rule keeps its traces and averages from call to call. The senders' spikes count as
        arriving at the start of the step, and the receivers' as emitted at its end.

        Args:
            weight: ``[post, pre]``. It is changed in place, and returned.
            pre: The senders' output, ``[batch, pre]``, or their variables by name.
            post: Likewise for the receivers.
            reward: For a rule that takes one: a number, or one per row. It holds for this call.
            dt: The step in ms. It is 1 until it is given.
        """
        host = self._host_for(weight)
        if dt is not None:
            steppable(host).take_dt(dt, "that of this call")
        if reward is not None:
            if "reward" not in self._variables:
                raise ValueError(f"A reward was given, but {type(self).__name__} takes none.")
            self.reward = reward.detach() if isinstance(reward, Tensor) else reward
        host.set_weight(weight)
        try:
            host.learn(pre, post)
        finally:
            if reward is not None:
                self.reward = 0.0
        with torch.no_grad():
            return weight.copy_(host.weight)

    def _host_for(self, weight: Tensor) -> Projection:
        host, kind = host_of(self), type(self).__name__
        if weight.dim() != 2:
            raise ValueError(f"{kind}: weight must be [post, pre], not {tuple(weight.shape)}.")
        if host is None:
            host = make_host(self, "rule", weight)
        if weight.shape != host.weight.shape:
            raise ValueError(
                f"{kind} keeps its state for a weight of shape {tuple(host.weight.shape)}, not "
                f"{tuple(weight.shape)}. Make one rule for each matrix."
            )
        if (host.weight.device, host.weight.dtype) != (weight.device, weight.dtype):
            host.to(weight.device, weight.dtype)
        host.training = self.training
        return host

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A lone rule has no state before its first call shows it the weights.
        for path, part in self.named_modules() if self._geometry is None else ():
            variables = declared(part).variables if isinstance(part, Part) else {}
            for name in (name for name in variables if variables[name].kind != "constant"):
                key = f"{path}.{name}" if path else name
                if prefix + key in state_dict:
                    waiting = self.__dict__.setdefault("_waiting", {})
                    waiting[key] = state_dict.pop(prefix + key).detach().clone()
        super()._load_from_state_dict(state_dict, prefix, *rest)
