"""Repeats a call for which all is ready, so that a closed loop costs little more than its work."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import Script, Unchanged, is_picture, is_traced
from .._engine import Runner
from ..layers._base import LayerSteps
from .driver import Driver

_FEW = 64  # Python adds up so many numbers faster than torch does.


def _by_key(inputs: Any) -> dict[Any, Any]:
    if type(inputs) is dict:
        return inputs
    if type(inputs) is tuple:
        return dict(enumerate(inputs))
    return {} if inputs is None else {None: inputs}


class Shortcut:
    """One pass over a script that has just run on the CPU's fused engine, for inputs of the same form.

    Args:
        given: For each layer, the key of its input, and that input as the user gave it.
        results: What to return copies of. With ``answers``, the script stores them in these tensors.
    """

    def __init__(
        self,
        driver: Driver,
        script: Script,
        given: Mapping[str, tuple[Any, Any]],
        results: dict[str, Tensor],
        *,
        answers: bool,
    ) -> None:
        runner, mounted = driver.runner, {}
        self.unchanged = Unchanged(runner.components, runner.modules, no_grad=answers)
        self.look, self.seen = runner.unannounced, runner.unannounced()
        self.attributes, self.inputs, self.stalls = vars(driver.net), [], runner.stalls
        self.results = [(name, tensor.detach().numpy()) for name, tensor in results.items()]
        for name, (key, value) in given.items():
            rows = mounted[driver.cursor("input", name)] = driver.model.new_empty(1, *value.shape)
            few = rows.view(-1).numpy().data if rows.numel() <= _FEW else None
            low, high = (x * rows.numel() for x in LayerSteps(driver.net[name]).plausible())
            self.inputs.append((key, tuple(value.shape), rows[0], few, low, high))
        for name, tensor in results.items() if answers else ():
            mounted[driver.cursor("answer", name)] = tensor[None]
        self.repeat = script.compiled.repeater(mounted)

    def take(self, inputs: Any) -> dict[str, Tensor] | None:
        """Run on these inputs, unless they or the network need the long way."""
        given = inputs if type(inputs) is dict else _by_key(inputs)
        if len(given) != len(self.inputs) or not self.unchanged.holds() or self.look() != self.seen:
            return None
        if self.stalls.passes >= self.stalls.next_look:
            return None
        for key, shape, row, few, low, high in self.inputs:
            x = given.get(key)
            if (
                type(x) is Tensor
                and x.shape == shape
                and x.is_floating_point()
                and not x.requires_grad
            ):
                row.copy_(x)
            elif type(x) is np.ndarray and x.shape == shape and x.dtype.kind == "f":
                row.numpy()[...] = x
            else:
                return None
            if not low < (float(row.sum()) if few is None else sum(few)) < high:
                return None
        self.attributes["engine_used"] = "fused"
        self.stalls.passes += 1
        self.repeat()
        return {name: torch.from_numpy(values.copy()) for name, values in self.results}


class Shortcuts:
    """A network's shortcuts. Making one takes time, so that is tried less often the more it fails."""

    def __init__(self) -> None:
        self.known: dict[Hashable, Shortcut] = {}
        self.misses: dict[Hashable, int] = {}

    @staticmethod
    def of(runner: Runner) -> Shortcuts:
        if runner.attached is None:
            runner.attached = Shortcuts()
        shortcuts: Shortcuts = runner.attached
        return shortcuts

    def take(self, key: Hashable, inputs: Any) -> dict[str, Tensor] | None:
        """Return the results of a call, if there is a shortcut for it."""
        results = self.known[key].take(inputs) if key in self.known else None
        if results is not None:
            self.misses[key] = 0
        return results

    def offer(
        self,
        key: Hashable,
        driver: Driver,
        inputs: Any,
        names: list[str],
        results: dict[str, Tensor],
        *,
        answers: bool,
    ) -> None:
        """Tell of a call that went the long way. ``names`` are the layers that its inputs went to."""
        misses = self.misses[key] = self.misses.get(key, 0) + 1
        if misses < 2 or misses & (misses - 1) or is_traced() or driver.net.engine_used != "fused":
            return
        given, script = _by_key(inputs), driver.runner.latest
        layers = driver.net.layers
        if (
            script.compiled is None  # It ran with gradients.
            or driver.runner.current.lowering.alarms
            or not driver.model.is_cpu
            or len(given) != len(names)
            or any(LayerSteps(x).needs_attention for x in layers.values())
        ):
            return
        for name, x in zip(names, given.values(), strict=True):
            if (
                not isinstance(x, Tensor | np.ndarray)
                or math.prod(x.shape) != driver.batch * layers[name].size
                or is_picture(x.shape, layers[name].shape)
            ):
                return
        with torch.inference_mode(False):
            results = {name: x.clone() if answers else x for name, x in results.items()}
            made = Shortcut(
                driver,
                script,
                dict(zip(names, given.items(), strict=True)),
                results,
                answers=answers,
            )
        if made.unchanged.can_hold:
            self.known[key] = made
