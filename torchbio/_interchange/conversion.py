"""Turns a trained network of ReLUs into one of spiking cells, whose rates stand for the activations."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from .._core import as_tensor, in_mode
from .._support.errors import check_choice
from ..layers._integrators import IF, Differentiator, Integrator
from . import modules
from .flow import Node, Shape, describe, follow, prefixed
from .keras import from_keras, is_keras
from .modules import LINEAR_MAPS, MoveAxis, Scale, agree, first_real, holding

_BATCH = 128
_LARGEST = (*modules.MAX_POOLS, *modules.ADAPTIVE_MAX_POOLS)
_AFFINE = (*LINEAR_MAPS, Scale)
# These commute with a change of units and with a mean over time, so they serve as they are.
_KEPT = (
    *(*modules.AVERAGE_POOLS, *modules.ADAPTIVE_AVERAGE_POOLS, *modules.ZERO_PADS),
    *(nn.Flatten, nn.Unflatten, MoveAxis),
)
_SOFTMAX = (nn.Softmax, nn.LogSoftmax)


@dataclass
class _Link:
    """A module of the chain, which is our own copy."""

    name: str
    module: Any
    before: Shape
    after: Shape


class _Histogram:
    """Counts positive values by their leading bits: a percentile to 0.2%, in fixed memory."""

    _DROPPED = 14

    def __init__(self) -> None:
        self.counts = torch.zeros(1 << (31 - self._DROPPED), dtype=torch.int64, device="cpu")
        self.largest = 0.0

    def add(self, x: Tensor) -> None:
        bins = x[x > 0].float().view(torch.int32) >> self._DROPPED
        self.counts += torch.bincount(bins, minlength=len(self.counts)).cpu()
        self.largest = max(self.largest, float(x.max()))

    def percentile(self, percent: float) -> float:
        totals = self.counts.cumsum(0)
        found = int((totals.double() < percent / 100 * int(totals[-1])).sum())
        edge = np.array((found + 1) << self._DROPPED, np.int32).view(np.float32)
        return min(float(edge), self.largest)


def _batches(data: Any, like: Tensor) -> Iterator[Tensor]:
    if isinstance(data, torch.utils.data.Dataset):
        data = torch.utils.data.DataLoader(data, _BATCH, generator=torch.Generator())
    elif isinstance(data, Tensor | np.ndarray):
        data = as_tensor("data", data).split(_BATCH) if data.ndim else [data]
    if not isinstance(data, Iterable):
        raise TypeError(f"to_spiking: data is a tensor or yields batches, but is {data!r}.")
    for batch in data:
        x = batch[0] if isinstance(batch, tuple | list) else batch
        if not isinstance(x, Tensor | np.ndarray) or x.ndim < 2:
            came = f"shape {tuple(x.shape)}" if hasattr(x, "shape") else f"a {type(x).__name__}"
            raise ValueError(f"data must hold inputs as [rows, ...], not {came}.")
        if len(x):
            yield as_tensor("data", x).to(like.device, like.dtype, copy=True)


def _own_copy(node: Node) -> nn.Module:
    module: Any = node.module
    kind = type_before_parametrizations(module)
    if kind in LINEAR_MAPS:
        names = ("stride", "padding", "dilation", "groups", "padding_mode")
        options = {name: getattr(module, name) for name in names if hasattr(module, name)}
        return holding(kind, module.weight, module.bias, **options)
    if kind in modules.BATCH_NORMS:
        return modules.frozen_norm(module, node.name, len(node.before))
    if kind is nn.ReLU:
        return nn.ReLU()
    if kind in (*_KEPT, *_LARGEST, Scale):
        return copy.deepcopy(module)
    raise ValueError(
        f"{describe(node.name, module)} is not supported. What converts is a chain of linear, "
        "convolution, pooling, batch norm, ReLU, flatten and dropout layers."
    )


def _fold(link: _Link, scale: Scale) -> bool:
    """Take a scale for each output channel into the map before it, if that is what it is."""
    module = link.module
    if not isinstance(module, LINEAR_MAPS) or scale.bias is None:
        return False
    spatial = module.weight.dim() - 2
    if not scale.weight.shape == scale.bias.shape == (len(module.weight), *[1] * spatial):
        return False
    factor, shift = scale.weight.flatten(), scale.bias.flatten()
    module.weight.mul_(factor.reshape(-1, *[1] * (spatial + 1)))
    module.bias = nn.Parameter(shift if module.bias is None else shift + factor * module.bias)
    return True


def _chain(model: nn.Module, x: Tensor) -> list[_Link]:
    flow = follow(model, x)
    nodes = [node for node in flow.nodes if type(node.module) not in modules.INERT]
    softmax = nodes.pop() if nodes and type(nodes[-1].module) in _SOFTMAX else None
    links: list[_Link] = []
    for node in nodes:
        module = _own_copy(node)
        if not (links and isinstance(module, Scale) and _fold(links[-1], module)):
            links.append(_Link(node.name, module, node.before, node.after))
    with in_mode(model, training=False):
        expected = model(x.clone())
    if not expected.isfinite().all():
        raise ValueError("the model's output is not finite on this data.")
    ours = nn.Sequential(*(link.module for link in links))(x)
    if softmax is None:
        tried = [ours]
    else:
        apply = ours.softmax if isinstance(softmax.module, nn.Softmax) else ours.log_softmax
        tried = [apply(1), apply(-1)]
    if not any(agree(output, expected) for output in tried):
        raise ValueError(
            "the model does not give what its layers give when called in turn. Remove its hooks, "
            "branches, and any dropout that stays on in evaluation."
        )
    if softmax is not None:
        warnings.warn(
            f"to_spiking: the final {type(softmax.module).__name__} is left out, so the spiking "
            "network gives logits.",
            stacklevel=3,
        )
    return links


def _ranges(links: list[_Link], batches: Iterable[Tensor], percentile: float) -> dict[str, float]:
    """For each ReLU, the activation that a spike in every step will stand for."""
    seen = {link.name: _Histogram() for link in links if isinstance(link.module, nn.ReLU)}
    if not seen:
        raise ValueError("the model has no ReLU, so nothing in it would spike.")
    for x in batches:
        for link in links:
            x = link.module(x)
            if link.name in seen:
                if not x.isfinite().all():
                    raise ValueError(f"the activations of {link.name} are not finite on this data.")
                seen[link.name].add(x)
    for name, histogram in seen.items():
        if not histogram.largest:
            raise ValueError(
                f"{name} is never active on this data. Pass more, or more typical, rows."
            )
    return {name: histogram.percentile(percentile) for name, histogram in seen.items()}


def _multiply(module: Any, factor: float) -> None:
    for parameter in module.parameters():
        parameter.mul_(factor)


def _build(links: list[_Link], ranges: dict[str, float], reset: str, like: Tensor) -> nn.Sequential:
    chain: list[nn.Module] = []
    unit = 1.0  # The source's activation is this times the mean of what flows here.
    last = None  # The latest affine map since the latest cells.
    for link in links:
        module = link.module
        if isinstance(module, nn.ReLU):
            gain, unit = unit / ranges[link.name], ranges[link.name]
            if last is not None:
                _multiply(last, gain)
                gain, last = 1.0, None
            # From half the threshold, a count is rounded to the nearest and not down.
            options: Any = {"reset": reset, "v_init": 0.5} if reset == "subtract" else {}
            chain.append(IF(link.after, gain=gain, dt=1.0, **options))
        elif isinstance(module, _LARGEST):
            # The largest in each step would add up to more than the largest count.
            chain += [Integrator(link.before, dt=1.0), module, Differentiator(link.after, dt=1.0)]
        else:
            chain.append(module)
            if isinstance(module, _AFFINE):
                last = module
                if module.bias is not None:
                    module.bias.div_(unit)
    if last is None:
        chain.append(Scale(like.new_full((), unit)))
    else:
        _multiply(last, unit)
    return nn.Sequential(*chain).to(like.device, like.dtype).requires_grad_(False).eval()


def to_spiking(
    model: nn.Module,
    data: Any,
    *,
    percentile: float = 99.9,
    reset: Literal["subtract", "zero"] = "subtract",
) -> nn.Sequential:
    """Convert a trained network of ReLUs to one of ``IF`` cells (Rueckauer and others, 2017).

    The result takes one step of 1 ms per call. Given the same input in every step, the mean of its
    outputs approaches the model's output: ``Unroll(snn)(x.expand(steps, *x.shape)).mean(0)``.

    Args:
        model: A chain of linear, convolution, pooling, batch norm, ReLU, flatten and dropout layers,
            as modules or functions, or a Keras 3 model of these on the torch back end. It is read as
            in evaluation, and not changed. A final softmax is left out, with a warning.
        data: Typical inputs, from which the weights are scaled so that cells seldom need to fire more
            than once a step: a tensor ``[rows, ...]``, a ``Dataset``, or an iterable of batches. Of a
            pair ``(x, y)``, only ``x`` is used.
        percentile: That of each layer's positive activations which becomes a spike in every step.
            Lower values need fewer steps, and cut more of the largest activations off.
        reset: With ``"zero"``, cells lose what exceeds the threshold. That is less accurate, but it
            is what NIR can express.

    Returns:
        Modules with ``requires_grad=False``. Turn it on to fine-tune with surrogate gradients.
    """
    if not isinstance(model, nn.Module) and not is_keras(model):
        raise TypeError(f"to_spiking takes an nn.Module, not a {type(model).__name__}.")
    if not 0 < percentile <= 100:
        raise ValueError(
            f"to_spiking: percentile must be above 0 and at most 100, not {percentile}."
        )
    check_choice("to_spiking: reset", reset, ("subtract", "zero"))
    like = first_real(model.parameters() if isinstance(model, nn.Module) else ())
    with prefixed("to_spiking"), torch.no_grad():
        batches = _batches(data, like)
        first = next(batches, None)
        if first is None:
            raise ValueError("data has no rows.")
        links = _chain(from_keras(model, first) if is_keras(model) else model, first)
        ranges = _ranges(links, itertools.chain([first], batches), percentile)
        return _build(links, ranges, reset, like)
