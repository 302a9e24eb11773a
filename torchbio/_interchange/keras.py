"""A Keras 3 model as a chain of torch modules. Keras itself is never imported."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from . import modules
from .modules import MoveAxis, Scale, agree, holding

_INERT = ("InputLayer", "Dropout", "SpatialDropout", "GaussianNoise", "GaussianDropout", "Identity")
_ACTIVATIONS = {"relu": nn.ReLU, "linear": nn.Identity, "softmax": nn.Softmax}


def is_keras(model: Any) -> bool:
    return isinstance(model, getattr(sys.modules.get("keras"), "Layer", ()))


def _tensor(variable: Any) -> Tensor:
    value = getattr(variable, "value", variable)
    return value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))


def _layers(layer: Any) -> Iterator[Any]:
    keras = sys.modules["keras"]
    if not isinstance(layer, keras.Model):
        yield layer
    elif isinstance(layer, keras.Sequential) or hasattr(layer, "operations"):
        for inner in layer.layers if isinstance(layer, keras.Sequential) else layer.operations:
            yield from _layers(inner)
    else:
        raise ValueError(
            f"{type(layer).__name__} is a subclassed Keras model, whose call cannot be followed. Put "
            "its layers in a keras.Sequential."
        )


class _Chain:
    """Keeps the channels first between spatial layers, and where Keras has them elsewhere."""

    def __init__(self, x: Tensor) -> None:
        self.x, self.moved = x, False
        self.modules: list[nn.Module] = []

    def append(self, module: nn.Module) -> None:
        self.modules.append(module.to(self.x.device, self.x.dtype).eval())
        self.x = module(self.x)

    def move(self, moved: bool) -> None:
        if moved != self.moved and self.x.dim() > 2:
            self.append(MoveAxis(-1, 1) if moved else MoveAxis(1, -1))
        self.moved = moved and self.x.dim() > 2

    def same(self, size: Any, strides: Any, dilation: Any) -> list[tuple[int, int]]:
        padding = []
        for n, extent, stride, gap in zip(self.x.shape[2:], size, strides, dilation, strict=True):
            total = max(gap * (extent - 1) - (n - 1) % stride, 0)
            padding.append((total // 2, total - total // 2))
        return padding

    def pad(self, padding: Any) -> None:
        sides: Any = tuple(n for pair in reversed(padding) for n in pair)
        self.append(modules.ZERO_PADS[len(padding) - 1](sides))

    def convolution(self, layer: Any, bias: Tensor | None) -> None:
        kernel, size, dilation = _tensor(layer.kernel), layer.kernel_size, layer.dilation_rate
        padding = [(0, 0)] * len(size)
        if layer.padding == "same":
            padding = self.same(size, layer.strides, dilation)
        elif layer.padding == "causal":
            padding = [(dilation[0] * (size[0] - 1), 0)]
        if any(before != after for before, after in padding):
            self.pad(padding)
            padding = [(0, 0)] * len(size)
        options = {"stride": layer.strides, "dilation": dilation, "groups": layer.groups}
        kind, weight = modules.LINEAR_MAPS[len(size)], kernel.movedim((-1, -2), (0, 1))
        self.append(holding(kind, weight, bias, padding=[n for n, _ in padding], **options))

    def pooling(self, layer: Any, largest: bool) -> None:
        size, strides = layer.pool_size, layer.strides
        options: dict[str, Any] = {} if largest else {"count_include_pad": False}
        if layer.padding == "same":
            padding = self.same(size, strides, [1] * len(size))
            uneven = any(before != after for before, after in padding)
            options.update(padding=tuple(n for n, _ in padding), ceil_mode=uneven)
        kinds = modules.MAX_POOLS if largest else modules.AVERAGE_POOLS
        self.append(kinds[len(size) - 1](size, strides, **options))

    def elementwise(self, weight: Tensor, bias: Tensor, axis: int) -> None:
        axis %= self.x.dim()
        if self.moved:
            axis = 1 if axis == self.x.dim() - 1 else axis + 1
        shape = (-1, *[1] * (self.x.dim() - 1 - axis))
        self.append(Scale(weight.reshape(shape), bias.reshape(shape)))

    def add(self, layer: Any) -> None:
        kind, label = type(layer).__name__, f"{type(layer).__name__} ({layer.name})"
        family = kind[:-2] if kind[-2:] in ("1D", "2D", "3D") else kind
        family = family if type(layer).__module__.startswith("keras.") else ""
        spatial = getattr(layer, "data_format", None) == "channels_last"
        bias = _tensor(layer.bias) if getattr(layer, "use_bias", False) else None
        if family in _INERT:
            return
        if family not in ("Activation", "ReLU", "Softmax", "BatchNormalization", "Rescaling"):
            self.move(spatial and family != "Flatten")
        if family == "Dense":
            self.append(holding(nn.Linear, _tensor(layer.kernel).T, bias))
        elif family == "Conv":
            self.convolution(layer, bias)
        elif family in ("MaxPooling", "AveragePooling"):
            self.pooling(layer, family == "MaxPooling")
        elif family in ("GlobalMaxPooling", "GlobalAveragePooling"):
            largest = family == "GlobalMaxPooling"
            kinds = modules.ADAPTIVE_MAX_POOLS if largest else modules.ADAPTIVE_AVERAGE_POOLS
            self.append(kinds[self.x.dim() - 3](1))
            if not layer.keepdims:
                self.append(nn.Flatten())
                self.moved = False
        elif family == "ZeroPadding":
            self.pad([layer.padding] if self.x.dim() == 3 else layer.padding)
        elif family in ("Flatten", "Reshape"):
            if family == "Flatten" and not spatial and self.x.dim() > 2:
                self.append(MoveAxis(1, -1))  # Keras flattens with the channels last in any case.
            self.append(nn.Flatten())
            if family == "Reshape":
                self.append(nn.Unflatten(1, tuple(layer.target_shape)))
        elif family == "BatchNormalization":
            factor = torch.rsqrt(_tensor(layer.moving_variance) + layer.epsilon)
            factor = factor * _tensor(layer.gamma) if layer.scale else factor
            shift = -_tensor(layer.moving_mean) * factor
            self.elementwise(
                factor, shift + _tensor(layer.beta) if layer.center else shift, layer.axis
            )
        elif family == "Rescaling":
            self.elementwise(_tensor(layer.scale), _tensor(layer.offset), -1)
        elif family == "Softmax":
            self.append(nn.Softmax(1 if self.moved else -1))
        elif family == "ReLU" and not (layer.max_value or layer.negative_slope or layer.threshold):
            self.append(nn.ReLU())
        elif family != "Activation":
            raise ValueError(f"the Keras layer {label} is not supported.")
        if (activation := getattr(layer, "activation", None)) is not None:
            name = getattr(activation, "__name__", type(activation).__name__)
            if name not in _ACTIVATIONS:
                raise ValueError(f"the activation {name} of {label} is not supported.")
            options = (1 if self.moved else -1,) if name == "softmax" else ()
            self.append(_ACTIVATIONS[name](*options))


def from_keras(model: Any, x: Tensor) -> nn.Sequential:
    """It takes and gives the same shapes as the model, with which it is compared on ``x``."""
    if not isinstance(model, nn.Module):
        raise ValueError("Keras must run on its torch back end: set KERAS_BACKEND=torch.")
    chain = _Chain(x)
    with torch.no_grad():
        expected = model(x, training=False)
        for layer in _layers(model):
            chain.add(layer)
        chain.move(False)
    if not agree(chain.x, expected):
        raise ValueError("the Keras model does not give what its layers give when called in turn.")
    return nn.Sequential(*chain.modules)
