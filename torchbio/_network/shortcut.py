"""Repeats a call for which all is ready, so that a closed loop costs little more than its work."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import Script, Unchanged, as_tensor, is_traced
from .._engine import Control, Runner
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
        runner = driver.runner
        self.executable, self.glance, self.seen = script.compiled, runner.glance, runner.glance()
        self.unchanged, self.control = Unchanged(runner.components, runner.modules), Control()
        self.attributes = vars(driver.net)
        self.inputs, self.results, self.mounts = [], results, []
        for name, (key, value) in given.items():
            shape = as_tensor(name, value).shape
            rows = driver.model.new_empty(1, *shape)
            few = memoryview(rows.view(-1).numpy()) if rows.numel() <= _FEW else None
            self.inputs.append((key, shape, rows[0], few))
            self.mounts.append((driver.cursor("input", name), rows))
        for name, tensor in results.items() if answers else ():
            self.mounts.append((driver.cursor("answer", name), tensor[None]))

    def fits(self, inputs: Any) -> bool:
        """Tell whether the shortcut still holds, and if so take in the inputs."""
        given = _by_key(inputs)
        if (
            len(given) != len(self.inputs)
            or self.glance() != self.seen
            or not self.unchanged.holds()
        ):
            return False
        for key, shape, row, few in self.inputs:
            x = given.get(key)
            if type(x) is np.ndarray and x.dtype.kind == "f" and x.shape == shape:
                row.numpy()[...] = x
            elif (
                type(x) is Tensor
                and x.shape == shape
                and x.is_floating_point()
                and not x.requires_grad
            ):
                row.copy_(x)
            else:
                return False
            if not math.isfinite(row.sum() if few is None else sum(few)):
                return False
        return True

    def run(self) -> dict[str, Tensor]:
        for cursor, rows in self.mounts:
            cursor.rows, cursor.position = rows, 0
        self.executable.launch(1, self.control)
        self.attributes["engine_used"] = "fused"
        return {name: tensor.clone() for name, tensor in self.results.items()}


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

    def find(self, key: Hashable, inputs: Any) -> Shortcut | None:
        shortcut = self.known.get(key)
        if shortcut is None or not shortcut.fits(inputs):
            return None
        self.misses[key] = 0
        return shortcut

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
            not driver.model.is_cpu
            or len(given) != len(names)
            or any(LayerSteps(x).needs_attention for x in layers.values())
        ):
            return
        for name, x in zip(names, given.values(), strict=True):
            if (
                not isinstance(x, Tensor | np.ndarray)
                or math.prod(x.shape) != driver.batch * layers[name].size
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
        if made.unchanged.can_hold and not isinstance(script.compiled, str | None):
            self.known[key] = made
