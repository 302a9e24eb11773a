"""Runs a projection that is called by itself, on what is given in place of its layers' variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._core import Context, StepValues, as_rows, begin_alone, run_alone, steppable
from .wiring import LearningAlone, ProjectionWiring


def _begin(
    wiring: ProjectionWiring, pre: Any, post: Any, wants_grad: bool | None = None
) -> tuple[StepValues, bool]:
    """Read the inputs and get ready. This also tells whether the inputs had a batch dimension."""
    given, sizes, weight = {}, [], wiring.tensor("weight")
    for side, values in (("pre", pre), ("post", post)):
        end = wiring.end(side)
        named = values if isinstance(values, Mapping) else {"output": values, "signal": values}
        for name, value in named.items() if values is not None else ():
            tensor, lead = as_rows(f"{wiring.label}: {side}", value, end.shape)
            given[f"{side}.{name}"] = tensor.flatten(lead).to(weight.device, weight.dtype)
            sizes += [len(tensor)] if lead else []
        if values is None and end.layer is not None and not given and not sizes:
            sizes.append(steppable(end.layer).geometry.batch)
    if not any(v.batched and v.name not in ("_seen", "_sums") for _, v in wiring.members()):
        wiring.geometry.running = False  # Without state of its own, any batch size will do.
    inputs = list(given.values())
    if pre is None and (sender := wiring.pre.layer) is not None:
        inputs += [*sender.parameters(), *sender.buffers()]
    step_values = begin_alone(wiring.part, inputs, sizes or [1], wants_grad)
    step_values.given = given
    return step_values, bool(sizes)


def transmit_alone(projection: Any, x: Tensor | None) -> Tensor:
    """Take one step without learning, and return what the receivers get."""
    wiring = ProjectionWiring(projection)
    step_values, batched = _begin(wiring, x, None)
    delivered, post = step_values.inputs, wiring.post  # The end of the step lets go of them.
    wiring.rescale(step_values)
    with torch.set_grad_enabled(step_values.wants_grad):
        run_alone(wiring, Context(learn=False), step_values)
    projection.__dict__["_step_is_open"] = True
    output = delivered.get((wiring.destination, projection.target))
    if output is None:
        rows = projection._geometry.batch // projection._geometry.positions
        output = post.embed(projection.weight.new_zeros(rows, post.size))
    output = post.select(output.flatten(1)).unflatten(1, post.shape)
    return output if batched else output[0]


def learn_alone(projection: Any, pre: Any, post: Any) -> None:
    """Apply the rules once: to the step that ``transmit_alone`` has just taken, or else to a new one."""
    wiring = LearningAlone(projection)
    # A rule adds nothing to a graph, but must leave whole the one that there is.
    with torch.no_grad():
        step_values, _ = _begin(wiring, pre, post, wiring.geometry.in_graph)
    with torch.set_grad_enabled(step_values.wants_grad):
        if wiring.name:  # The clock is the network's.
            for operation in wiring.in_network():
                operation.run(step_values)
            return
        clock = wiring.tensor("_tick")
        if projection._step_is_open:
            clock.sub_(1)
        end = clock + 1
        try:
            run_alone(wiring, Context(), step_values)
        finally:
            clock.copy_(end)  # Even a rule that fails must not leave the clock turned back.
            projection.__dict__["_step_is_open"] = False
