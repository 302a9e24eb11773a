"""A network as a differentiable function from a pattern to its settled response."""

from __future__ import annotations

import itertools
import math
import warnings

import torch
from torch import Tensor, nn

from .._core import (
    Block,
    Context,
    Guard,
    Learn,
    RowCursor,
    Script,
    StepValues,
    Tick,
    detach_state,
    guarded,
    in_mode,
    is_traced,
    reset_state,
    steppable,
)
from .._engine import Control
from .._numerics.steps import whole_steps
from .._support.errors import callers_level
from ..layers import LeabraLayer
from . import order
from .driver import Driver
from .network import Network
from .schedule import AlphaCycle, Schedule

_CALLS_BEFORE_WARNING = 20


class Settle(nn.Module):
    """Resets a network, runs its minus phase on a pattern, and returns one layer's response.

    For a Leabra layer that is ``act_m``. Gradients reach the pattern, and any weight or constant that
    requires them. The network's own rules never learn here.

    Args:
        net: The network.
        input: The name of the layer that gets the pattern. Its role must be ``"input"``.
        output: The name of the layer to read.
        schedule: Its phases before the first that shows targets are run. ``AlphaCycle()`` by default.
        horizon: Pass gradients back through only the last so many ms. With feedback, those through
            all of the settling are heavy-tailed; 10 to 15 makes them well behaved, in constant memory.
        adapt: In training mode, let each layer's expected activity follow its settled activity, as a
            batch norm's running mean does.
    """

    horizon: float | None = None
    adapt = False
    _calls = 0

    def __init__(
        self,
        net: Network,
        input: str = "input",
        output: str = "output",
        *,
        schedule: Schedule | None = None,
        horizon: float | None = None,
        adapt: bool = False,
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

        if horizon is not None and not net.dt <= horizon < math.inf:
            raise ValueError(f"Settle: horizon must be at least one step, in ms, not {horizon!r}.")
        self.horizon, self.adapt = horizon, adapt

    def _scripts(self, cursor: RowCursor) -> tuple[Script, Script]:
        """Return what runs before the horizon, and what within it."""
        pieces = order.trial(self.net, self._phases, {self.input: cursor}, learn=False)
        scales = Block(order.scales(self.net, observe=True))
        before = [scales, *(piece for piece in pieces[:-1] if isinstance(piece, Block))]
        within: list[Block] = []
        left = math.inf if self.horizon is None else whole_steps(self.horizon, self.net.dt)
        while before and left:
            block = before.pop()
            if any(isinstance(operation, Tick) for operation in block.operations):
                taken = int(min(left, block.repeats))
                before += [Block(block.operations, block.repeats - taken)] * (taken < block.repeats)
                block, left = Block(block.operations, taken), left - taken
            within.insert(0, block)
        # The scales are computed again, so that their constants get gradients.
        return Script(before), Script([scales, *within] if before else within)

    @property
    def _guard(self) -> Guard:
        return Driver(self.net).guard

    @guarded("Settling")
    def forward(self, x: Tensor) -> Tensor:
        """From ``[batch, *input shape]`` to ``[batch, *output shape]``."""
        net, driver = self.net, Driver(self.net)
        reset_state(net)
        rows, batch, batched = net._read_inputs({self.input: x}, 1, None)
        wants_grad = driver.wants_grad(rows)
        driver.begin(batch, wants_grad)
        with in_mode(net, training=False):
            if torch.compiler.is_compiling():
                self._inline(self._scripts(RowCursor(rows[self.input])), wants_grad)
            else:
                key, cursor = (
                    ("settle", self.input, self._phases, self.horizon),
                    driver.cursor("input", self.input),
                )
                before, within = driver.script(key, lambda: self._scripts(cursor))
                with driver.mounted(rows), Control() as control:
                    if before.blocks:
                        with torch.no_grad():
                            driver.begin(batch, rebinds := driver.wants_grad(rows))
                            driver.execute(before, 1, rebinds, control)
                        if rebinds:
                            detach_state(net)
                    driver.execute(within, 1, wants_grad, control)
        if self.training and not is_traced():
            self._follow_activity()
        layer = net.layers[self.output]
        response: Tensor = getattr(layer, layer.response).clone()
        return response if batched else response[0]

    def _inline(self, scripts: tuple[Script, Script], wants_grad: bool) -> None:
        """Run as plain tensor operations, for ``torch.compile`` to trace."""
        step_values = StepValues(wants_grad)
        for script in scripts:
            for block in script.blocks:
                for operation in block.operations * block.repeats:
                    operation.run(step_values)
            if script is scripts[0] and script.blocks:
                detach_state(self.net)

    def _follow_activity(self) -> None:
        """Let the layers' expected activity follow their real one, or warn if the input's is far off."""
        layers = [layer for layer in self.net.layers.values() if isinstance(layer, LeabraLayer)]
        if self.adapt:
            for layer in layers:
                step_values = StepValues(steppable(layer).geometry.in_graph)
                Learn(layer, "_expect_settled", Context()).run(step_values)
            return
        self._calls += 1
        source = self.net.layers[self.input]
        if self._calls == _CALLS_BEFORE_WARNING and source in layers and not source.expected.fixed:
            seen, expected = float(source.act_m.detach().mean()), float(source.act_p_avg_eff)
            if not expected / 2 <= seen <= 2 * expected:
                warnings.warn(
                    f"Settle: {self.input} is {seen:.0%} active, but its expected activity is "
                    f"{expected:.0%}, by which its projections are scaled. Pass adapt=True, or give "
                    f"the layer expected=ExpectedActivity({seen:.2f}).",
                    stacklevel=callers_level(),
                )
