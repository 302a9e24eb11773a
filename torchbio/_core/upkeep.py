"""What must be looked after before each call, because torch's tools change tensors unannounced.

They swap buffers for others, optimisers write constants, and ``parametrize`` derives variables. The
lists here are made once for each revision, so a call pays only for the variables that need something.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch

from .augmenting import modes_for
from .modes import is_exporting, is_traced, is_transformed, write_count
from .part import Part

_LEARNING = ("rule.", "growth.", "bias_rule.", "intrinsic.")


def warn_untrainable(part: Part, name: str, reason: str) -> None:
    message = f"{part._label}: {name} requires a gradient but can never get one, because {reason}."
    warnings.warn(message, UserWarning, stacklevel=1)


class Upkeep:
    """The variables of one layer or projection that need care.

    Attributes:
        parts: The component and all the parts that it holds.
        witness: A variable whose first dimension shows the batch size that the buffers have.
        readable: The carried state that users can read as attributes.
        lasting: The state that a reset leaves as it is, each with its ``per``.
        restarting: The rest of the state.
        by_row: The carried state that has a batch dimension.
        from_constant: The carried state that starts from a constant, with that constant's name.
        deriving: The parts that have derived variables.
        ranged: The constants that have a range.
        bounded: Those of them that are parameters or derived, and so may change at any time.
        inspected: All whose values are looked at before a run.
        nested: The parts that have shapes of their own.
        idle: The parameters of local rules, of which the user has not yet been warned.
        modes: What keeps a user's ``+=`` from writing in place, without and with ``torch.compile``.
    """

    def __init__(self, component: Any) -> None:
        self.component, self.revision = component, component._geometry.revision
        self.parts, members = list(component._parts()), component._members()
        carried = [(p, v) for p, v in members if v.kind == "carried" and v.depth is None]
        self.witness = next(((p, v.name) for p, v in carried if v.batched), None)
        self.readable = [(p, v.name) for p, v in carried if not v.name.startswith("_")]
        self.lasting = [
            (p, v.name, v.per) for p, v in members if v.kind == "learned" or not v.restarts
        ]
        self.restarting = [
            (p, v.name, v.per) for p, v in members if v.kind == "carried" and v.restarts
        ]
        self.by_row = [(p, v.name) for p, v in members if v.kind == "carried" and v.batched]
        self.from_constant = [
            (p, v.name, v.init)
            for p, v in members
            if v.kind == "carried" and isinstance(v.init, str)
        ]
        self.deriving = [part for part in self.parts if part._derived]
        self.ranged = [
            (p, v.name)
            for p, v in members
            if v.kind == "constant"
            and (v.positive or v.minimum > -math.inf or v.maximum < math.inf)
        ]
        self.bounded = [(p, n) for p, n in self.ranged if n in p._parameters or n in p._derived]
        self.inspected = self.bounded + [(component, name) for name in component._switches]
        self.nested = [part for part in self.parts[1:] if part._geometry is not component._geometry]
        self.idle = [
            (p, v.name)
            for p, v in members
            if v.kind == "constant" and v.name in p._parameters and p._path.startswith(_LEARNING)
        ]
        self.modes = (None, None) if torch.compiler.is_dynamo_compiling() else modes_for(component)
        self.checked: list[tuple[int, int | None]] = []

    def refresh(self) -> None:
        """Take in what has happened to the tensors since the last call."""
        self.follow_buffers()
        for part in self.deriving:
            part._derive()
        geometry = self.component._geometry
        if geometry.displaced and not is_traced():
            geometry.displaced = False
            with torch.inference_mode(False):
                for part, variable in self.component._members():
                    if variable.per == "synapse" and part._tensor(variable.name).dim() > 1:
                        tensor = part._tensor(variable.name)
                        tensor.data = geometry.lay_out(tensor.data, "synapse")

    def follow_buffers(self) -> None:
        """Take the batch size from the buffers, which ``functional_call`` swaps in and out."""
        geometry = self.component._geometry
        if self.witness is not None and (geometry.running or not geometry.demands):
            part, name = self.witness
            rows = part._buffers[name].shape[0]
            if rows != geometry.batch:
                geometry.batch, geometry.running = rows, rows != 1

    def check_ranges(self) -> None:
        """Refuse trained constants that have left their range. Off the CPU, this waits for the device."""
        watched, running = self.bounded, self.component._geometry.running
        if not running:  # A buffer can be trained too, once it requires a gradient.
            trained = [(p, n) for p, n in self.ranged if p._tensor(n).requires_grad]
            watched = list(dict.fromkeys(watched + trained))
        if not watched:
            return
        tensors = [part._tensor(name) for part, name in watched]
        writes = [(id(tensor), write_count(tensor)) for tensor in tensors]
        # A write through `.data` is not counted, so each new sequence looks too, where that is cheap.
        fresh = not running and tensors[0].is_cpu
        if fresh or writes != self.checked or self.deriving or writes[0][1] is None:
            for (part, name), tensor in zip(watched, tensors, strict=True):
                try:
                    part._variables[name].check(part._label, tensor)
                except ValueError as error:
                    raise ValueError(
                        f"{error} If it is trained, keep it in range with "
                        "torch.nn.utils.parametrize, or clamp it after each step of the optimiser."
                    ) from None
            self.checked = writes

    def warn_idle(self) -> None:
        for part, name in self.idle:
            if part._tensor(name).requires_grad:
                warn_untrainable(part, name, "local rules take no part in gradients")
        self.idle = []

    def enter_trace(self, batch: int) -> None:
        """Get ready for a call under ``torch.func`` or ``torch.export``."""
        component, geometry = self.component, self.component._geometry
        geometry.traced = geometry.traced or is_transformed() or is_exporting()
        if not component._outlives_export():
            return
        carried = [p._tensor(v.name) for p, v in component._members() if v.kind == "carried"]
        rows = batch * getattr(geometry, "positions", 1)
        if any(t.requires_grad for t in carried) or (self.witness and rows != geometry.batch):
            raise RuntimeError(
                f"{component._label}: a program from torch.export keeps its state in place, so that "
                f"state must have {batch} rows and no gradient already. Call the model once on such "
                "an input, and then torchbio.reset_state, before the export."
            )
        geometry.in_graph = False

    def recover(self) -> None:
        """Replace a tool's stand-ins by plain tensors, and see again what state there is."""
        component, geometry = self.component, self.component._geometry
        lost = False
        with torch.inference_mode(False), torch.no_grad():
            for part in self.deriving:
                for name in part._derived:
                    part._buffers[name] = None
                part._derive()
            if self.witness is not None:
                geometry.batch = int(self.witness[0]._buffers[self.witness[1]].shape[0])
            geometry.batch = int(geometry.batch)
            for part, variable in component._members():
                if variable.kind == "carried":
                    try:
                        tensor = part._tensor(variable.name).detach().clone()
                        part._buffers[variable.name] = geometry.lay_out(tensor, variable.per)
                    except RuntimeError:  # `vmap` had one value for each member, and is over.
                        part._allocate(variable.name, component._tensor("_dt"))
                        lost = True
        geometry.in_graph = False
        geometry.running = not component._is_at_start()
        if lost:
            component._restart()
