from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..._core import as_tensor
from .._base import Layer


class Biased(Layer):
    """A layer whose ``bias`` is None, and costs nothing, until it is set or loaded."""

    bias: Any

    def _other_attribute(self, name: str) -> Any:
        return None if name == "bias" else super()._other_attribute(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "bias":
            super().__setattr__(name, value)
        elif value is None or value is False:
            self._remove_state("bias")
        else:
            self._set_bias(as_tensor(f"{self._label}: bias", 0.0 if value is True else value))

    def _set_bias(self, value: Tensor) -> None:
        trained = isinstance(value, nn.Parameter)
        if trained and value.shape != self.shape:
            raise ValueError(
                f"{self._label}: a parameter for bias must have shape {self.shape}, "
                f"not {tuple(value.shape)}."
            )
        new = "bias" not in self._variables
        if new:
            self.add_state("bias", learned=True)
        try:
            self._set_state("bias", value.detach())
        except ValueError:
            if new:
                self._remove_state("bias")
            raise
        if isinstance(value, nn.Parameter):
            self._buffers.pop("bias", None)
            self._parameters["bias"] = value
            self._changed()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "bias" in state_dict and self.bias is None:
            self.bias = True
        elif self.bias is not None and any(key.startswith(prefix) for key in state_dict):
            state_dict.setdefault(prefix + "bias", torch.zeros_like(self.bias))  # Saved with none.
        super()._load_from_state_dict(state_dict, prefix, *rest)
