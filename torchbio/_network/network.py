"""``Network``: recording it, and running it for a stretch of time or a single step."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import (
    Advance,
    Block,
    Context,
    HaltAtSpike,
    RowCursor,
    Script,
    StepValues,
    Store,
    Units,
    View,
    as_rows,
    guarded,
    in_pools,
    steppable,
)
from .._engine import Control, Runner
from .._numerics.steps import whole_steps
from .._support.errors import callers_level, check_choice, check_count
from .._support.files import FilePath
from .._support.progress import tqdm
from .._support.ranks import Share
from ..layers import Layer
from ..layers._base import LayerSteps
from ..synapses import Projection
from . import order
from .assembly import Assembly
from .bold import add_bold_model
from .driver import Driver
from .recorder import Recorder
from .shortcut import Shortcuts


class Network(Assembly):
    """Layers and the projections between them, advanced together.

    Args:
        dt: The step, in ms.
        seed: For connections, weights, noise and a trainer's shuffling. By default it is drawn from
            torch's global generator.
        engine: ``"fused"``, ``"torch"``, or ``"auto"``: fused wherever that is possible.
        compile: Run the torch engine, with each whole step through ``torch.compile``, and on CUDA as a
            CUDA graph. The fused engine is then used only where ``engine`` asks for it.

    Attributes:
        layers: The layers by name, in the order in which they were added.
        projections: The projections by name. ``net[name]`` finds either.
        engine_used: The engine that ran last, or None.
    """

    def __init__(
        self,
        *,
        dt: float = 1.0,
        seed: int | None = None,
        engine: str = "auto",
        compile: bool = False,
    ) -> None:
        super().__init__(dt, seed)
        self.engine, self._compile = engine, bool(compile)
        self.engine_used: str | None = None
        self._runner_cache: Runner | None = None
        self._cursors: dict[Hashable, RowCursor] = {}
        self._last_share: Share | None = None
        self._recorders: list[Recorder] = []

    def _changed(self) -> None:
        self._runner_cache = None

    @property
    def engine(self) -> str:
        """May be changed between runs."""
        return self._engine

    @engine.setter
    def engine(self, engine: str) -> None:
        check_choice("Network: engine", engine, ("auto", "torch", "fused"))
        self._engine = engine

    @guarded("Adding a recorder")
    def record(
        self,
        source: str | Layer | View | Projection,
        *names: str,
        every: int = 1,
        limit: int | None = None,
        path: FilePath | None = None,
    ) -> Recorder:
        """Record variables at the end of each step from now on, in any kind of run or trial.

        Recording changes nothing in the run. A copy of the network has no recorders.

        Args:
            source: A layer, view or projection of this network, or its name.
            *names: Its variables. By default a layer's output, or a projection's weights.
            every: Steps per sample. Spikes are all kept, as events.
            limit: Keep only this many of the latest samples, and the spikes of that stretch.
            path: A new folder to stream to, in place of memory. ``io.read_recording`` opens it.
        """
        found: Any = self[source] if isinstance(source, str) else source
        if not any(found is projection for projection in self._peers):
            self._own(found)
        self._recorders.append(Recorder(self, found, names, every, limit, path))
        Driver(self).runner.forget_scripts()
        return self._recorders[-1]

    @guarded("Adding a recorder")
    def record_bold(
        self,
        sources: str | Layer | View | Sequence[str | Layer | View],
        *names: str,
        variable: str | Sequence[str] | None = None,
        baseline: float | Sequence[float] = 0.0,
        scale: float | Sequence[float] | None = None,
        model: Layer | None = None,
        name: str | None = None,
        every: int = 1,
    ) -> Recorder:
        """Record the BOLD signal that some layers give rise to, as ``recorder["BOLD"]``.

        This adds the model to the network as a layer, with a projection from each source. Nothing
        flows back. ``variable``, ``baseline`` and ``scale`` take one value, or one per source.

        Args:
            sources: One or several layers, names or views.
            *names: More of the model's variables to record, such as ``"f_in"`` or ``"I_CBF"``.
            variable: Its mean over a source is that source's activity. By default the output. Spikes
                count as a rate in Hz.
            baseline: In ms. For this long, from now and from each ``reset_state``, a source gives no
                drive. Then it gives the relative change of its activity from the mean over that time,
                or none if that mean is 0. At 0, it gives the activity itself.
            scale: The factor on a source's drive. By default its share of all the sources' units.
            model: By default ``Balloon()``. Any layer will do; it is driven at its first target.
            name: That of the layer. By default ``"bold"``, then ``"bold#2"`` and so on.
            every: Steps per sample.
        """
        layer = add_bold_model(self, sources, names, variable, baseline, scale, model, name, every)
        return self.record(layer, layer.output, *names, every=every)

    def _remove_recorder(self, recorder: Recorder) -> None:
        self._recorders = [other for other in self._recorders if other is not recorder]
        Driver(self).runner.forget_scripts()

    def _read_inputs(
        self, inputs: Mapping[str, Any] | Tensor | None, steps: int, batch: int | None
    ) -> tuple[dict[str, Tensor], int, bool]:
        """Return the inputs as ``[time or 1, batch, *shape]``, the batch size, and whether any had one."""
        if inputs is not None and not isinstance(inputs, Mapping):
            names = [name for name, layer in self.layers.items() if layer.role == "input"]
            if len(names) != 1:
                raise ValueError(
                    f"The network has {len(names)} input layers, so pass inputs as {{name: tensor}}."
                )
            inputs = {names[0]: inputs}
        model, rows, sizes = Driver(self).model, {}, {} if batch is None else {"batch_size": batch}
        for key, value in (inputs or {}).items():
            name = Driver(self).match(key) or steppable(self.layers[key]).name
            tensor, lead = as_rows(name, value, self.layers[name].shape, time=True)
            if lead == 2 and len(tensor) != steps:
                raise ValueError(
                    f"{name}: the input has {len(tensor)} steps, but the run has {steps}."
                )
            if lead:
                sizes[name] = tensor.shape[lead - 1]
            rows[name] = tensor.to(model.device, model.dtype)[(None,) * (2 - lead)]
        batch = max(sizes.values()) if sizes else Driver(self).batch
        if any(size not in (1, batch) for size in sizes.values()):
            raise ValueError(f"The inputs have different batch sizes: {sizes}.")
        rows = {name: t.expand(-1, batch, *t.shape[2:]).contiguous() for name, t in rows.items()}
        return rows, batch, bool(sizes) or not rows or batch > 1

    def _check_ranges(self, rows: dict[str, Tensor]) -> None:
        for name, tensor in rows.items():
            if not tensor.requires_grad:  # A module in front learns through the clamp.
                LayerSteps(self.layers[name]).check_range(tensor)

    def _step_script(
        self, driven: tuple[str, ...], watched: tuple[View, ...] = (), kept: tuple[str, ...] = ()
    ) -> Script:
        """Make the script of one step, which also stores the outputs of the ``kept`` layers."""
        driver = Driver(self)
        cursors = {name: driver.cursor("input", name) for name in driven}
        stores = [Store(self[n], self[n].output, driver.cursor("answer", n)) for n in kept]
        moving = [*cursors.values(), *(store.cursor for store in stores)]
        operations = [*driver.step(Context(driven=cursors)), *stores]
        operations += [Advance(moving)] if moving else []
        operations += [HaltAtSpike(view) for view in watched]
        return Script([Block(operations)], order.scales(self, observe=True))

    def _advance(
        self,
        rows: dict[str, Tensor],
        batch: int,
        steps: int,
        control: Control,
        watched: tuple[View, ...] = (),
        kept: tuple[str, ...] = (),
        engine: str | None = None,
    ) -> int:
        """Take as many of some steps as the layers can without Python, and return their number."""
        driver = Driver(self)
        limits = (LayerSteps(layer).steps_unattended() for layer in self.layers.values())
        steps, wants_grad = min(filter(None, [steps, *limits])), driver.wants_grad(rows)
        driver.begin(batch, wants_grad)
        key = ("run", *rows, kept, *(Units(view).identity for view in watched))
        script = driver.script(key, lambda: self._step_script(tuple(rows), watched, kept))
        driver.execute(script, steps, wants_grad, control, engine)
        return control.done

    @guarded("Another run")
    def _run_sequence(
        self, inputs: Any, kept: tuple[str, ...], engine: str, recompute: int | None
    ) -> dict[str, Tensor]:
        """Do as a call for each step of ``[time, ...]`` would, and return some layers' outputs, stacked."""
        driver, given = Driver(self), inputs if isinstance(inputs, Mapping) else {None: inputs}
        firsts = {key: x.detach()[0] for key, x in given.items()}
        first, batch, batched = self._read_inputs(firsts.get(None, firsts), 1, None)
        rows, steps = {}, len(next(iter(given.values())))
        for (name, like), x in zip(first.items(), given.values(), strict=True):
            x = in_pools(x, self.layers[name].shape)
            shape = like.shape[2:] if x.dim() > 1 else (1,) * (like.dim() - 2)
            rows[name] = (
                x.reshape(steps, -1, *shape).to(like).expand(-1, *like.shape[1:]).contiguous()
            )
        engine = self.engine if engine == "auto" or self.engine == "torch" else engine
        collecting = driver.collecting(kept, steps, batch, driver.wants_grad(rows))
        try:
            with driver.mounted(rows), collecting as outputs, Control(recompute) as control:
                while steps and not control.stopping:
                    steps -= self._advance(rows, batch, steps, control, (), kept, engine)
        finally:
            driver.end_run()
        return outputs if batched else {name: output[:, 0] for name, output in outputs.items()}

    def _spiking_views(self, until: str | Layer | View) -> tuple[View, ...]:
        if until == "spike" and until not in self:
            ends = [x for x in self.layers.values() if x.sends == "spikes" and x.targets]
            ends = [layer for layer in ends if not layer.is_source]
        else:
            ends = [self._own(until)]
        views = tuple(end if isinstance(end, View) else View(end, end.shape) for end in ends)
        if not views or any(view.layer.sends != "spikes" for view in views):
            raise ValueError(f"until={until!r} names no spiking cells; pass a function instead.")
        return views

    @guarded("Another run")
    def run(
        self,
        duration: float,
        inputs: Mapping[str, Any] | Tensor | None = None,
        *,
        until: str | Layer | View | Callable[..., Any] | None = None,
        batch_size: int | None = None,
        progress: bool = False,
        recompute: int | None = None,
    ) -> float:
        """Advance by a stretch of time. In training mode, per-step rules learn.

        Args:
            duration: In ms. One that is no whole number of steps is rounded, with a warning.
            inputs: For each layer named, its input from outside: ``[*shape]`` or ``[batch, *shape]``
                for the whole run, or ``[time, batch, *shape]``.
            until: Stop early: after the first spike of a layer or view; with ``"spike"``, of any cell
                that is no mere input; or once a function of the network is true. A function is
                called after every step, which is slower.
            batch_size: The number of rows, where no input tells it.
            progress: Show a progress bar.
            recompute: With gradients on the fused engine, keep the state only once in so many steps,
                and compute the rest again in the backward pass. That bounds the memory.

        Returns:
            The time that was run, in ms.
        """
        if isinstance(duration, bool) or not 0 <= float(duration) < math.inf:
            raise ValueError(f"duration must be a number of ms from 0 up, not {duration!r}.")
        if batch_size is not None:
            check_count("batch_size", batch_size)
        steps = whole_steps(float(duration), self.dt)
        if not steps and duration:
            raise ValueError(
                f"A duration of {duration:g} ms is less than one step of dt={self.dt:g}."
            )
        if abs(float(duration) / self.dt - steps) > 1e-3 + 1e-7 * steps:
            warnings.warn(
                f"A duration of {duration:g} ms is no whole number of steps of dt={self.dt:g}, so this "
                f"run takes {steps * self.dt:g} ms.",
                stacklevel=callers_level(),
            )
        rows, batch, _ = self._read_inputs(inputs, steps, batch_size)
        self._check_ranges(rows)
        condition = until if callable(until) and not isinstance(until, Layer) else None
        watched = () if until is None or condition else self._spiking_views(until)  # type: ignore[arg-type]
        takes = (self,) if condition and inspect.signature(condition).parameters else ()
        done = 0
        bar = tqdm(total=steps, unit="step") if progress else None
        try:
            with Driver(self).mounted(rows), Control(recompute) as control:
                control.progress = None if bar is None else bar.update
                while done < steps and not control.stopping:
                    stretch = 1 if condition else steps - done
                    done += self._advance(rows, batch, stretch, control, watched)
                    if any(bool(Units(view).read("signal").any()) for view in watched):
                        break
                    if condition is not None and bool(torch.as_tensor(condition(*takes)).any()):
                        break
        finally:
            if bar is not None:
                bar.close()
            Driver(self).end_run()
        return done * self.dt

    def forward(self, inputs: Mapping[str, Any] | Tensor | None = None) -> dict[str, Tensor]:
        """Advance one step, and return a copy of every layer's output.

        Args:
            inputs: For each layer named, its input from outside. A plain tensor goes to the one layer
                whose role is ``"input"``.
        """
        if not torch.compiler.is_compiling() and (guard := self._guard).lock.acquire(False):
            try:
                runner = self._runner_cache
                if runner and runner.attached and not guard.stepping:
                    if (results := runner.attached.take(self._engine, inputs)) is not None:
                        return results
            finally:
                guard.lock.release()
        return self._step(inputs)

    @guarded("Another step")
    def _step(self, inputs: Mapping[str, Any] | Tensor | None) -> dict[str, Tensor]:
        driver, compiling = Driver(self), torch.compiler.is_compiling()
        rows, batch, batched = self._read_inputs(inputs, 1, None)
        if compiling:
            self._step_inline(rows, batch)
        else:
            self._check_ranges(rows)
            with driver.mounted(rows):
                self._advance(rows, batch, 1, Control())
        outputs = {name: LayerSteps(layer).stored_output() for name, layer in self.layers.items()}
        outputs = outputs if batched else {name: output[0] for name, output in outputs.items()}
        if not compiling:
            Shortcuts.of(driver.runner).offer(
                self._engine, driver, inputs, list(rows), outputs, answers=False
            )
        return {name: x.clone(memory_format=torch.contiguous_format) for name, x in outputs.items()}

    def _step_inline(self, rows: dict[str, Tensor], batch: int) -> None:
        """Take a step as plain tensor operations, for ``torch.compile`` to trace."""
        driver = Driver(self)
        step_values = StepValues(driver.wants_grad(rows))
        driver.begin(batch, step_values.wants_grad)
        context = Context(driven={name: RowCursor(tensor) for name, tensor in rows.items()})
        for operation in (*order.scales(self, observe=True), *driver.step(context)):
            operation.run(step_values)

    @guarded()
    def generated_code(self, target: str = "cpu") -> str:
        """Return the kernels that the fused engine runs for one step, as text.

        Args:
            target: ``"cpu"``, or ``"cuda"`` for one file that nvcc compiles. Neither needs a GPU.
        """
        check_choice("generated_code: target", target, ("cpu", "cuda"))
        driver = Driver(self)
        return driver.runner.source(
            driver.script(("run", ()), lambda: self._step_script(())), target
        )

    @guarded()
    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {**self.__dict__, "_runner_cache": None, "_cursors": {}}
        state["_recorders"] = []
        state.pop("_compiled_call_impl", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_tapes", None)  # This is the first release's name for the cursors.
        super().__setstate__({**state, "_cursors": {}})
