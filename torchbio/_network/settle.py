"""A network as a differentiable function from a pattern to its settled response."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor, nn

from .._core import Block, RowCursor, Script, StepValues, in_mode, reset_state, steppable
from .._engine import Control
from . import order
from .driver import Driver
from .network import Network
from .schedule import AlphaCycle, Schedule


class Settle(nn.Module):
    """Resets a network, runs its minus phase on a pattern, and returns one layer's response.

    For a Leabra layer that is ``act_m``. Gradients reach the pattern, and any weight or constant that
    requires them. The network's own rules never learn here.

    Args:
        net: The network.
        input: The name of the layer that gets the pattern. Its role must be ``"input"``.
        output: The name of the layer to read.
        schedule: Its phases before the first that shows targets are run. ``AlphaCycle()`` by default.
    """

    def __init__(
        self,
        net: Network,
        input: str = "input",
        output: str = "output",
        *,
        schedule: Schedule | None = None,
    ) -> None:
        super().__init__()
        self.net = net
        self.input, self.output = (steppable(net.layers[name]).name for name in (input, output))
        phases = (schedule or AlphaCycle()).phases
        self._phases = tuple(itertools.takewhile(lambda phase: not phase.targets, phases))
        if not self._phases:
            raise ValueError("Settle: the schedule must start with a phase that shows no targets.")
        if net.layers[input].role != "input":
            raise ValueError(
                f'Settle: {input!r} needs role="input", not {net.layers[input].role!r}.'
            )

    def _script(self, cursor: RowCursor) -> Script:
        pieces = order.trial(self.net, self._phases, {self.input: cursor}, learn=False)
        blocks = [piece for piece in pieces[:-1] if isinstance(piece, Block)]
        return Script([Block(order.scales(self.net, observe=True)), *blocks])

    def forward(self, x: Tensor) -> Tensor:
        """From ``[batch, *input shape]`` to ``[batch, *output shape]``."""
        net, driver = self.net, Driver(self.net)
        reset_state(net)
        rows, batch, batched = net._read_inputs({self.input: x}, 1, None)
        wants_grad = driver.wants_grad(rows)
        driver.begin(batch, wants_grad)
        with in_mode(net, training=False):
            if torch.compiler.is_compiling():
                step_values = StepValues(wants_grad)
                for block in self._script(RowCursor(rows[self.input])).blocks:
                    for operation in block.operations * block.repeats:
                        operation.run(step_values)
            else:
                key, cursor = (
                    ("settle", self.input, self._phases),
                    driver.cursor("input", self.input),
                )
                with driver.mounted(rows), Control() as control:
                    script = driver.script(key, lambda: self._script(cursor))
                    driver.execute(script, 1, wants_grad, control)
        layer = net.layers[self.output]
        response: Tensor = getattr(layer, layer.response).clone()
        return response if batched else response[0]
