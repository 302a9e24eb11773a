"""``Network``: recording it, and running it for a stretch of time or a single step."""

from __future__ import annotations

import inspect
import math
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
    Units,
    View,
    as_rows,
    steppable,
)
from .._engine import Control, Runner
from .._numerics.steps import whole_steps
from .._support.errors import check_choice, check_count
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

    def _step_script(self, driven: tuple[str, ...], watched: tuple[View, ...] = ()) -> Script:
        cursors = {name: Driver(self).cursor("input", name) for name in driven}
        operations = Driver(self).step(Context(driven=cursors))
        operations += [Advance(list(cursors.values()))] if cursors else []
        operations += [HaltAtSpike(view) for view in watched]
        return Script([Block(operations)], order.scales(self, observe=True))

    def _advance(
        self,
        rows: dict[str, Tensor],
        batch: int,
        steps: int,
        control: Control,
        watched: tuple[View, ...] = (),
    ) -> None:
        driver = Driver(self)
        wants_grad = driver.wants_grad(rows)
        driver.begin(batch, wants_grad)
        key = ("run", *rows, *(Units(view).identity for view in watched))
        script = driver.script(key, lambda: self._step_script(tuple(rows), watched))
        driver.execute(script, steps, wants_grad, control)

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

    def run(
        self,
        duration: float,
        inputs: Mapping[str, Any] | Tensor | None = None,
        *,
        until: str | Layer | View | Callable[..., Any] | None = None,
        batch_size: int | None = None,
        progress: bool = False,
    ) -> float:
        """Advance by a stretch of time. In training mode, per-step rules learn.

        Args:
            duration: In ms, rounded to whole steps.
            inputs: For each layer named, its input from outside: ``[*shape]`` or ``[batch, *shape]``
                for the whole run, or ``[time, batch, *shape]``.
            until: Stop early: after the first spike of a layer or view; with ``"spike"``, of any cell
                that is no mere input; or once a function of the network is true. A function is
                called after every step, which is slower.
            batch_size: The number of rows, where no input tells it.
            progress: Show a progress bar.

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
        rows, batch, _ = self._read_inputs(inputs, steps, batch_size)
        condition = until if callable(until) and not isinstance(until, Layer) else None
        watched = () if until is None or condition else self._spiking_views(until)  # type: ignore[arg-type]
        takes = (self,) if condition and inspect.signature(condition).parameters else ()
        done = 0
        bar = tqdm(total=steps, unit="step") if progress else None
        try:
            with Driver(self).mounted(rows), Control() as control:
                control.progress = None if bar is None else bar.update
                while done < steps and not control.stopping:
                    limits = [
                        LayerSteps(layer).steps_unattended() for layer in self.layers.values()
                    ]
                    stretch = min(filter(None, [1 if condition else steps - done, *limits]))
                    self._advance(rows, batch, stretch, control, watched)
                    done += control.done
                    if any(bool(Units(view).read("signal").any()) for view in watched):
                        break
                    if condition is not None and bool(torch.as_tensor(condition(*takes)).any()):
                        break
        finally:
            Driver(self).end_run()
            if bar is not None:
                bar.close()
        return done * self.dt

    def forward(self, inputs: Mapping[str, Any] | Tensor | None = None) -> dict[str, Tensor]:
        """Advance one step, and return a copy of every layer's output.

        Args:
            inputs: For each layer named, its input from outside. A plain tensor goes to the one layer
                whose role is ``"input"``.
        """
        rows, batch, batched = self._read_inputs(inputs, 1, None)
        if torch.compiler.is_compiling():
            self._step_inline(rows, batch)
        else:
            with Driver(self).mounted(rows):
                self._advance(rows, batch, 1, Control())
        outputs = {name: LayerSteps(layer).output() for name, layer in self.layers.items()}
        return outputs if batched else {name: output[0] for name, output in outputs.items()}

    def _step_inline(self, rows: dict[str, Tensor], batch: int) -> None:
        """Take a step as plain tensor operations, for ``torch.compile`` to trace."""
        driver = Driver(self)
        step_values = StepValues(driver.wants_grad(rows))
        driver.begin(batch, step_values.wants_grad)
        context = Context(driven={name: RowCursor(tensor) for name, tensor in rows.items()})
        for operation in (*order.scales(self, observe=True), *driver.step(context)):
            operation.run(step_values)

    def generated_code(self, target: str = "cpu") -> str:
        """Return the kernels that the fused engine runs for one step, as text.

        Args:
            target: ``"cpu"``, or ``"cuda"`` for one file that nvcc compiles. Neither needs a GPU.
        """
        check_choice("generated_code: target", target, ("cpu", "cuda"))
        runner = Driver(self).runner
        return runner.source(runner.script(("run",), lambda: self._step_script(())), target)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {**self.__dict__, "_runner_cache": None, "_cursors": {}}
        state["_recorders"] = []
        state.pop("_compiled_call_impl", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_tapes", None)  # This is the first release's name for the cursors.
        super().__setstate__({**state, "_cursors": {}})
