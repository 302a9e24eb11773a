"""Notices a variable that changes too slowly for float32, whatever its equations are.

Now and then, each method of a step is tried once more in float64, and nothing is stored. That shows the
change that it asks for, and so the share that rounding loses. A second try, from a slightly different
value, shows how fast the variable forgets an error.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._support.errors import callers_level
from .modes import is_hooked, is_traced
from .part import Part
from .reading import Reads, is_text
from .script import MethodCall, Script, StepValues
from .step import Tick

_FIRST_LOOK, _LONGEST_WAIT = 1 << 10, 1 << 20  # In passes over a script.
_EARLY_TRIALS = 1 << 14
_MOST_SYNAPSES = 1 << 22  # A try needs several copies of them.
_NUDGE = 1e-6
# These are shares of its distance from rest that a variable covers in a step. Below the first it can
# come to a stop 1% short of rest. Above the second it gets to within 0.05%.
_TOO_SLOW, _FAST_ENOUGH = 3e-6, 1.2e-4
# Between them, rounding must take this share of the change, and so far that share of the value.
_LOST_OF_CHANGE, _LOST_OF_VALUE = 0.1, 5e-5


@contextlib.contextmanager
def _in_float64(component: Any) -> Iterator[None]:
    """Swap a component's tensors for wider copies, and undo all that its equations do to Python."""
    members = [(p._home(v.name), v.name, v.per) for p, v in component._members()]
    before = [(home, name, home[name]) for home, name, _ in members]
    plain = [(vars(module), dict(vars(module))) for module in component.modules()]
    try:
        for home, name, per in members:
            large = per == "synapse" and home[name].numel() > _MOST_SYNAPSES
            if home[name].is_floating_point() and not large:
                home[name] = home[name].detach().double()
        yield
    finally:
        for home, name, tensor in before:
            home[name] = tensor
        for members_now, members_before in plain:
            members_now.update(members_before)


def _may_be_slow(component: Any, *, early: bool) -> bool:
    """Judge by the constants alone, which is much quicker than a try. Text may hold numbers of its own.

    In ``early`` trials only a long time constant counts, as most small constants there are thresholds.
    """
    if any(is_text(type(part).__module__) for part in component._parts()):
        return True
    members = component._members()
    constants = [p._tensor(v.name) for p, v in members if v.kind == "constant" and v.name[0] != "_"]
    sizes = [1.0]
    for x in constants:
        if x.numel() == 1:
            sizes.append(abs(x.item()))
        elif (some := x.detach()[x != 0].abs()).numel():
            sizes += [some.min().item(), some.max().item()]
    sizes = [size for size in sizes if 0 < size < math.inf]
    least, most = min(sizes), max(sizes)
    if early:
        return bool(component.dt / most < _FAST_ENOUGH)
    # A rate is a constant, the inverse of one, or the quotient of two.
    alone, together = min(least, 1 / most), least / most
    return bool(component.dt * alone < _FAST_ENOUGH or component.dt * together < 3 * _TOO_SLOW)


def _tried(call: MethodCall) -> dict[tuple[Part, str], Tensor]:
    frame = call.component._frame_type(call, StepValues(wants_grad=False))
    frame.evaluate()
    results = frame.results(None if frame.gate is None else frame.any_row(frame.gate))
    return {
        (part, v.name): frame.unview(x, part, v, part._tensor(v.name))
        for part, v, x in results
        if v.dtype is None
    }


def _stalling(call: MethodCall, steps: int) -> Iterator[tuple[Part, str]]:
    for (part, name), new in _tried(call).items():
        old = part._tensor(name)
        change = (new - old).abs()
        slow = (change > 0) & (change < _FAST_ENOUGH * old.abs())
        if not slow.any():
            continue
        part._home(name)[name] = old * (1 + _NUDGE)
        forgets = (1 - (_tried(call)[part, name] - new) / (old * _NUDGE)).abs()
        part._home(name)[name] = old
        lost = (new.float() - new).abs()
        drift, among = lost * (1 / forgets).clamp(max=steps), slow & (forgets < _FAST_ENOUGH)
        if (slow & (forgets > 1e-9) & (forgets < _TOO_SLOW)).any() or (
            lost[among].sum() > _LOST_OF_CHANGE * change[forgets < _FAST_ENOUGH].sum()
            and drift[among].sum() > _LOST_OF_VALUE * old[among].abs().sum()
        ):
            yield part, name


class StallWatch:
    """Looks at a network ever more seldom as it runs, and warns once of each variable."""

    def __init__(self) -> None:
        self.passes, self.next_look = 0, _FIRST_LOOK
        self.warned: set[str] = set()

    def note(self, script: Script, passes: int) -> None:
        self.passes += passes
        if self.passes >= self.next_look and not is_traced():
            self.next_look = self.passes + min(7 * self.passes, _LONGEST_WAIT)
            self.look(script)

    def look(self, script: Script) -> None:
        blocks = [b for b in script.blocks if any(isinstance(o, Tick) for o in b.operations)]
        steps = self.passes * sum(block.repeats for block in blocks)
        for call in blocks[0].operations if blocks else ():
            for label in self.check(call, steps) if isinstance(call, MethodCall) else ():
                if label not in self.warned:
                    self.warned.add(label)
                    warnings.warn(
                        f"{label} changes too little in a step for float32, so rounding stalls or "
                        "distorts it. Run the network in float64, with net.double().",
                        RuntimeWarning,
                        stacklevel=callers_level(),
                    )

    def check(self, call: MethodCall, steps: int) -> list[str]:
        component = call.component
        model, geometry = component._tensor("_dt"), component._geometry
        if model.dtype != torch.float32 or model.is_meta or geometry.share is not None:
            return []
        synapses = math.prod(geometry.shapes.get("synapse", ()))
        if call.over == "synapse" and synapses > _MOST_SYNAPSES:
            return []
        if steps < min(
            4 * synapses, _LONGEST_WAIT
        ):  # A try visits them all, and a step only a few.
            return []
        reads = Reads(component.modules())
        if reads.logs or any(map(is_hooked, component.modules())):
            return []  # They would take the try for a step.
        early = self.passes < min(steps, _EARLY_TRIALS)
        suspect = reads.found or _may_be_slow(component, early=early)
        if self.passes < _LONGEST_WAIT and not suspect:
            return []
        restore, devices = reads.keep(), [model.device] if reads.found and model.is_cuda else []
        try:
            with (
                torch.no_grad(),
                torch.random.fork_rng(devices, enabled=reads.found),
                _in_float64(component),
            ):
                return [f"{part._label}.{name}" for part, name in _stalling(call, steps)]
        except (RuntimeError, TypeError):  # Equations may insist on float32, as `nn.Linear` does.
            return []
        finally:
            restore()
