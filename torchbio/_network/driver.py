"""How a network is run: what its own methods, ``Settle`` and the trainer have in common."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._core import (
    Context,
    Guard,
    Operation,
    Part,
    RowCursor,
    Script,
    begin_together,
    check_input_finite,
    declared,
    is_traced,
    rebinds_state,
    step_operations,
    steppable,
    usual_batch,
)
from .._engine import Control, Runner
from .._numerics.random import derive_seed
from .._support.ranks import Share
from ..synapses._projection.wiring import ProjectionWiring
from .hooked import with_hooks

_Built = TypeVar("_Built")


class Driver:
    """A network's companion, whose names would be public on the network itself. It holds no state."""

    def __init__(self, net: Any) -> None:
        self.net = net

    @property
    def components(self) -> list[Any]:
        """The layers and then the projections, in the order in which they act."""
        return [*self.net.layers.values(), *self.net.projections.values()]

    @property
    def model(self) -> Tensor:
        """A tensor with the network's device and floating-point type."""
        for layer in self.net.layers.values():
            return steppable(layer).model
        device, dtype = self.net._placed or (None, None)
        return torch.empty(0, device=device, dtype=dtype)

    @property
    def learns(self) -> bool:
        return any(steppable(component).learns for component in reversed(self.components))

    @property
    def started(self) -> bool:
        """Whether a step was taken since the last reset."""
        return any(steppable(layer).geometry.running for layer in self.net.layers.values())

    @property
    def batch(self) -> int:
        """The batch size to use where no input gives one."""
        return usual_batch(self.components)

    @property
    def guard(self) -> Guard:
        return self.net._guard

    @property
    def recording(self) -> list[Any]:
        """The recorders that are not paused."""
        return [recorder for recorder in self.net._recorders if recorder._paused_at is None]

    @property
    def has_recorders(self) -> bool:
        return bool(self.net._recorders)

    @property
    def last_share(self) -> Share | None:
        """This process's rows in the latest trial that ran on several processes."""
        return self.net._last_share

    @last_share.setter
    def last_share(self, share: Share | None) -> None:
        self.net._last_share = share

    @property
    def runner(self) -> Runner:
        net = self.net
        if net._runner_cache is None:
            if not net.layers:
                raise ValueError("The network has no layers; add some with net.add.")
            wirings = [ProjectionWiring(projection) for projection in net.projections.values()]
            fed = frozenset((w.destination, target) for w in wirings for target in w.targets)
            net._runner_cache = Runner(self.components, fed, compile=net._compile)
        return net._runner_cache

    def match(self, key: object) -> str | None:
        """Name the layer that a key of the data stands for, in any letter case."""
        if key in self.net.layers:
            return str(key)
        folded = key.casefold() if isinstance(key, str) else None
        found = [name for name in self.net.layers if name.casefold() == folded]
        if len(found) > 1:
            raise ValueError(
                f"{key!r} could name any of the layers {found}; match its letter case."
            )
        return found[0] if found else None

    def cursor(self, kind: str, name: str) -> RowCursor:
        """Return the cursor over a layer's ``"input"`` or ``"answer"``. Kept scripts refer to it."""
        cursors = self.net._cursors
        return cursors.get((kind, name)) or cursors.setdefault((kind, name), RowCursor())

    @contextmanager
    def mounted(self, rows: Mapping[str, Tensor]) -> Iterator[None]:
        """Put each layer's input under its cursor for the length of a run.

        A hook may start this run in the middle of another, whose rows are put aside until it ends.
        """
        for name, tensor in rows.items():
            if tensor.device.type == "cpu" and not is_traced():  # Looking would stall a GPU.
                check_input_finite(name, tensor)
        cursors = self.net._cursors.values()
        outer = [(c, c.rows, c.position, c.pieces) for c in cursors if c.rows is not None]
        try:
            for cursor, *_ in outer:
                cursor.mount(None)
            for name, tensor in rows.items():
                self.cursor("input", name).mount(tensor)
            yield
        finally:
            for cursor in cursors:
                cursor.mount(None)
            for cursor, *kept in outer:
                cursor.rows, cursor.position, cursor.pieces = kept

    def check_rows(self) -> None:
        """Kernels check no bounds, so the rows under each cursor must be what their layer expects now."""
        for (_, name), cursor in self.net._cursors.items():
            if (rows := cursor.rows) is not None:
                layer = steppable(self.net.layers[name])
                model, batch = layer.model, layer.geometry.batch
                if (rows.dtype, rows.device, rows.shape[1]) != (model.dtype, model.device, batch):
                    raise RuntimeError(
                        f"{name} has {batch} row(s) of {model.dtype} on {model.device}, but this "
                        f"run's data has {rows.shape[1]} of {rows.dtype} on {rows.device}. Convert "
                        "the whole network, and do so between runs."
                    )

    @contextmanager
    def collecting(
        self, names: Sequence[str], steps: int, batch: int, wants_grad: bool
    ) -> Iterator[dict[str, Tensor]]:
        """Yield a mapping that holds, after a run, what it has stored under the layers' answer cursors."""
        cursors = {name: self.cursor("answer", name) for name in names}
        found: dict[str, Tensor] = {}
        for name, cursor in cursors.items():
            if not wants_grad:
                found[name] = self.model.new_empty(steps, batch, *self.net.layers[name].shape)
            cursor.mount(found.get(name))
        try:
            yield found
            for name, cursor in cursors.items() if wants_grad else ():
                found[name] = (
                    cursor.pieces[0] if len(cursor.pieces) == 1 else torch.cat(cursor.pieces)
                )
        finally:
            for cursor in cursors.values():
                cursor.mount(None)

    def rewarded(self) -> list[Part]:
        """List the parts that declare carried state named ``reward``."""
        members = (m for component in self.components for m in steppable(component).members())
        return [part for part, v in members if (v.name, v.kind) == ("reward", "carried")]

    def reseed(self, seed: int) -> None:
        for kind, members in (("layer", self.net.layers), ("projection", self.net.projections)):
            for name, component in members.items():
                steppable(component).reseed(derive_seed(seed, kind, name))

    def draw_noise_with(self, seed: int) -> None:
        """Replace the seeds of the noise, and nothing else. They are carried state."""
        for component in map(steppable, self.components):
            component.set("_seed", derive_seed(seed, "noise", component.name))

    def share(self, share: Share | None) -> None:
        """Say which rows of a larger batch, spread over several processes, this network has."""
        for component in map(declared, self.components):
            if component.geometry.share != share:
                component.geometry.share = share
                each = getattr(component.geometry, "positions", 1)  # A shared kernel has more rows.
                component.tensor("_first_row").fill_(0 if share is None else share.first * each)

    def wants_grad(self, rows: Mapping[str, Tensor]) -> bool:
        wanted = self._needs_grad(rows)
        return rebinds_state(self.components, wanted) if is_traced() else wanted

    def _needs_grad(self, rows: Mapping[str, Tensor]) -> bool:
        if not torch.is_grad_enabled() or any(tensor.requires_grad for tensor in rows.values()):
            return torch.is_grad_enabled()
        if is_traced():
            return any(
                t.requires_grad for c in self.components for t in (*c.parameters(), *c.buffers())
            )
        return self.runner.needs_grad()

    def begin(self, batch: int, wants_grad: bool) -> None:
        begin_together(self.components, batch, wants_grad)

    def step(self, context: Context) -> list[Operation]:
        """List the operations of one step, with the samples of the network's recorders."""
        samples = [sample for recorder in self.recording for sample in recorder._samples]
        return step_operations([with_hooks(c) for c in self.components], context, samples)

    def script(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """Return what ``build`` gives. It is kept under ``key`` until the network changes."""
        return self.runner.script((key, *self.recording), build)

    def execute(
        self,
        script: Script,
        passes: int,
        wants_grad: bool,
        control: Control,
        engine: str | None = None,
    ) -> None:
        net, guard = self.net, self.guard
        self.check_rows()
        guard.stepping = True
        try:
            used = self.runner.run(script, passes, engine or net.engine, wants_grad, control)
        finally:
            guard.stepping = False
        vars(net)["engine_used"] = used  # An assignment to a module costs as much as a small step.
        self.runner.stalls.note(script, control.done)

    def end_run(self) -> None:
        """Let each recorder that streams to a folder write out what it holds, even if another fails."""
        if self.net._recorders:
            with ExitStack() as stack:
                for recorder in self.net._recorders:
                    stack.callback(recorder._end_run)

    @contextmanager
    def moving_clock(self, *, to_another_time: bool) -> Iterator[None]:
        """Keep the recorders' times right while the count of steps is replaced."""
        for recorder in self.net._recorders:
            recorder._go_on_from()
        yield
        for recorder in self.net._recorders:
            if recorder._paused_at is not None:
                recorder._paused_at = recorder._ticks()
            if to_another_time:
                recorder._go_on_from(self.net._steps_taken())
