"""Runs a module that takes one step at a time over a whole sequence."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from .._core import (
    Part,
    Population,
    RowEnds,
    as_rows,
    begin_alone,
    check_input_finite,
    components_in,
    declared,
    deriving_hooks,
    holding,
    in_pools,
    is_capturing,
    is_traced,
    is_transformed,
    reset_state,
    steppable,
)
from .._engine import Unfusable, check_finite, obstacle_for
from .._support.errors import check_choice, check_count
from ..layers import Layer
from ..layers._base import LayerSteps
from ..synapses import Projection
from . import chain
from .batches import Lengths, combine, each
from .network import Network
from .recurrent import Recurrent
from .stepwise import components_of, step_by_step

# A long sequence goes through a chain in stretches of about this many values per layer. What is only
# passed on then stays small, and the matrix products are still large.
_STRETCH = 1 << 20


def _over_time_and_batch(norm: nn.Module, x: Tensor, lengths: Lengths | None) -> Tensor:
    if lengths is None:
        return norm(x.flatten(0, 1)).unflatten(0, x.shape[:2])
    inside = lengths.inside(x)
    values = norm(x[inside])
    return values.new_zeros(x.shape).index_put((inside,), values)


class Unroll(nn.Module):
    """Maps ``[time, batch, ...]`` to ``[time, batch, ...]`` by calling a module once per step.

    Gradients flow back through all steps. The fused engine takes a cell, a ``Network``, or an
    ``nn.Sequential`` module by module: linear, convolution, pooling and activation modules run over
    many steps at once, each cell runs in one generated loop forward and one backward, and any other
    module is called step by step. So is the whole chain if it has hooks, or if its members refer to
    each other.

    Args:
        step: Any module: a cell, an ``nn.Sequential`` with cells in it, or a ``Network``.
        dt: The step in ms, for all the cells in it.
        reset: Start each sequence from rest. With False the state carries on from the call before;
            cut the graph between calls with ``detach_state``.
        engine: ``"auto"``; ``"torch"``, which gives a lone cell second derivatives; or ``"fused"``, which
            raises where a cell cannot be fused.
        batch_first: Take and give ``[batch, time, ...]``.
        norm_over_time: Each batch norm in an ``nn.Sequential`` takes its statistics over all steps
            and rows together, without the padding, and not step by step.
        outputs: For a ``Network``, the layers whose outputs to return. By default all.
        recompute: In a ``Network`` or ``Recurrent``, keep the state only once in so many steps, and
            compute the rest again in the backward pass. That bounds the memory.

    Attributes:
        engine_used: ``"fused"`` if the last call ran a generated loop, else ``"torch"``.
    """

    batch_first = False
    norm_over_time = False
    outputs: tuple[str, ...] | None = None
    recompute: int | None = None

    def __init__(
        self,
        step: nn.Module,
        dt: float | None = None,
        *,
        reset: bool = True,
        engine: str = "auto",
        batch_first: bool = False,
        norm_over_time: bool = False,
        outputs: str | Sequence[str] | None = None,
        recompute: int | None = None,
    ) -> None:
        super().__init__()
        check_choice("Unroll: engine", engine, ("auto", "torch", "fused"))
        if outputs is not None:
            if not isinstance(step, Network):
                raise TypeError(
                    f"Unroll: outputs names layers, but {type(step).__name__} is no Network."
                )
            names = [outputs] if isinstance(outputs, str) else outputs
            self.outputs = tuple(steppable(step.layers[name]).name for name in names)
        if recompute is not None:
            check_count("Unroll: recompute, a number of steps,", recompute)
            self.recompute = recompute
        components = [steppable(component) for component in components_in(step)]
        if dt is not None:
            for component in components:
                component.check_dt(dt, "Unroll's")
            for component in components:
                component.take_dt(dt, "Unroll's")
        self.step, self.reset, self.engine = step, reset, engine
        self.batch_first, self.norm_over_time = batch_first, norm_over_time
        self.engine_used: str | None = None
        self._warned: set[str] = set()

    def forward(
        self,
        sequence: Tensor | Mapping[str, Tensor] | PackedSequence,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> Any:
        """The outputs of all steps, stacked. A ``Network`` takes and gives a mapping by layer name.

        Args:
            sequence: The inputs. For a ``PackedSequence``, the outputs are packed in the same way.
            lengths: The number of steps of each row. Past its end, a row's outputs are 0 and pass no
                gradient, and the state that is left is that at each row's own end.

        Raises:
            FloatingPointError: If a cell's state is no longer finite.
        """
        with holding(components_in(self.step), "Another run"):
            return self._unroll(sequence, lengths)

    def _unroll(self, sequence: Any, lengths: Tensor | Sequence[int] | None) -> Any:
        packed = sequence if isinstance(sequence, PackedSequence) else None
        if packed is not None:
            if lengths is not None:
                raise ValueError("Unroll: a PackedSequence holds its lengths, so pass no others.")
            sequence, lengths = pad_packed_sequence(packed)
        swaps = self.batch_first and packed is None
        shapes = self._shapes(sequence, swaps)
        x = each(lambda x: x.transpose(0, 1), sequence) if swaps else sequence
        ends = None if lengths is None else Lengths(lengths, shapes)
        if self.engine == "fused" and is_transformed():
            raise RuntimeError('The fused engine cannot run under torch.func. Use engine="torch".')
        stages = self._stages(ends)
        if self.reset:
            reset_state(self.step)
        if not torch.compiler.is_compiling():
            self.engine_used = "torch"
        y: Any = x
        for stage in stages:
            if isinstance(stage, nn.Module):
                y = _over_time_and_batch(stage, y, ends)
            else:
                y = self._through(stage, y) if ends is None else self._to_ends(stage, y, ends)
        self._finish(x, ends)
        y = y if self.outputs is None else {name: y[name] for name in self.outputs}
        if packed is not None and ends is not None:
            return each(lambda y: ends.packed(y, packed), y)
        return each(lambda y: y.transpose(0, 1), y) if swaps else y

    def _shapes(self, sequence: Any, swaps: bool) -> list[tuple[int, ...]]:
        """Check the inputs, and return their shapes with time in front."""
        inputs = list(sequence.values()) if isinstance(sequence, Mapping) else [sequence]
        if not all(isinstance(x, Tensor) for x in inputs):
            kinds = ", ".join(type(x).__name__ for x in inputs)
            raise TypeError(f"Unroll takes a tensor or a mapping of tensors, not {kinds}.")
        shapes = [tuple(x.shape) for x in inputs]
        steps = [shape[int(swaps)] if len(shape) > int(swaps) else 0 for shape in shapes]
        if not steps or any(n == 0 or n != steps[0] for n in steps):
            form = "[batch, time, ...]" if swaps else "[time, batch, ...]"
            raise ValueError(f"Unroll takes {form} with at least one step, not {shapes}.")
        return [(s[1], s[0], *s[2:]) for s in shapes] if swaps else shapes

    def _stages(self, lengths: Lengths | None) -> list[Any]:
        """Split the chain into lists of members, and the batch norms between them that see all steps."""
        links = list(chain.links_of(self.step))
        whole = [link for link in links if self.norm_over_time and chain.measures_batch(link)]
        uneven = lengths is not None and len(lengths.ends) > 1
        for name, module in self.step.named_modules() if self.norm_over_time or uneven else ():
            stepwise = chain.measures_batch(module) and module not in whole
            if stepwise and self.norm_over_time:
                raise ValueError(
                    f"Unroll: norm_over_time needs all steps at once, but the batch norm {name!r} "
                    "is inside a module that is called step by step. Put it in the nn.Sequential."
                )
            learns = isinstance(module, (Layer, Projection)) and steppable(module).learns
            if uneven and (stepwise or (learns and module.training)):
                remedy = "Pass norm_over_time=True" if stepwise else "Call eval() on it"
                message = f"Unroll: {name or 'the cell'} learns from the padding too. {remedy}."
                warnings.warn(message, stacklevel=6)
        if not whole:
            return [links]
        if not is_traced() and chain.are_tied(links):
            raise ValueError(
                "Unroll: norm_over_time runs the members one after another, but some of them are "
                "used twice or refer to each other."
            )
        if chain.has_hooks([link for link in links if link not in whole]):
            message = "Unroll: with norm_over_time, no hook can feed back across a batch norm."
            warnings.warn(message, stacklevel=6)
        stages: list[Any] = [[]]
        for link in links:
            if link in whole:
                stages += [link, []]
            else:
                stages[-1].append(link)
        return [stage for stage in stages if isinstance(stage, nn.Module) or stage]

    def _finish(self, x: Any, lengths: Lengths | None) -> None:
        """Let the caller keep the state that is left, and refuse it if it is not finite."""
        lone = [c for c in map(steppable, components_in(self.step)) if not c.name]
        for component in lone:
            component.geometry.lent = True
        if not lone or is_traced() or is_capturing(lone[0].model):
            return
        try:  # NaN is not above any threshold, so spikes alone would never show it.
            check_finite([component.part for component in lone])
        except FloatingPointError as error:
            try:
                each(
                    lambda x: check_input_finite("Unroll", x),
                    x if lengths is None else each(lengths.blanked, x),
                )
            except ValueError as cause:
                raise FloatingPointError(f"{cause} So the state is no longer finite.") from error
            raise

    def _to_ends(self, links: list[nn.Module], sequence: Any, lengths: Lengths) -> Any:
        """Run from each distinct length to the next, and keep the state of the rows that end there."""
        sizes = [end - start for start, end in itertools.pairwise([0, *lengths.ends])]
        # One split has one gradient, where each slice would have one of the whole sequence's size.
        split = each(lambda x: iter(lengths.blanked(x[: lengths.ends[-1]]).split(sizes)), sequence)
        outputs, kept = [], RowEnds()
        for end in lengths.ends:
            outputs.append(self._through(links, each(next, split)))  # type: ignore[arg-type]
            if end < lengths.ends[-1]:
                kept.keep(components_of(links), lengths.given == end, lengths.ends[-1] - end)
        kept.put_back()
        return combine(lambda ys: lengths.padded(lengths.blanked(torch.cat(ys))), outputs)

    def _through(self, links: list[nn.Module], sequence: Any) -> Any:
        """Run members of the chain over a sequence, one after another where that gives the same."""
        if is_traced() or chain.has_hooks(links):
            return self._step_by_step(links, sequence)
        if len(links) == 1 and chain.is_network(links[0]):
            return self._through_network(links[0], sequence)
        if self.engine == "torch" or chain.are_tied(links):
            return self._step_by_step(links, sequence)
        stretches = [sequence]
        known = (chain.is_known(link) or isinstance(link, Recurrent) for link in links)
        if isinstance(sequence, Tensor) and all(known):
            layers = (m.cell if isinstance(m, Recurrent) else m for m in links)
            cells = [declared(m).geometry.shapes["unit"] for m in layers if isinstance(m, Layer)]
            widest = max(map(math.prod, [*cells, sequence.shape[2:]]))
            steps = max(_STRETCH // max(widest * math.prod(sequence.shape[1:2]), 1), 1)
            stretches = list(sequence.split(steps)) if steps < len(sequence) else stretches
        outputs = []
        for x in stretches:
            for module in links:
                x = self._run(module, x)
            outputs.append(x)
        return outputs[0] if len(outputs) == 1 else combine(torch.cat, outputs)

    def _step_by_step(self, links: list[nn.Module], sequence: Any) -> Any:
        return step_by_step(links, sequence, fuses=self.engine != "torch" and not is_traced())

    def _through_network(self, network: Any, sequence: Any) -> Any:
        """Hand a network a whole sequence: a mapping by layer name, or a tensor for its input layer."""
        if isinstance(network, Recurrent):
            outputs = network._run_sequence(sequence, self.engine, self.recompute)
            network = network.net
        else:
            chosen = self.outputs if network is self.step else None
            kept = tuple(network.layers) if chosen is None else chosen
            outputs = network._run_sequence(sequence, kept, self.engine, self.recompute)
        self.engine_used = "fused" if network.engine_used == "fused" else self.engine_used
        return outputs

    def _run(self, module: nn.Module, x: Any) -> Any:
        if chain.is_network(module):
            return self._through_network(module, x)
        if not isinstance(x, Tensor):
            return self._step_by_step([module], x)
        if type(module) is nn.Linear and x.dim() > 1 and x.is_cpu and not deriving_hooks(module):
            from .._engine.cpu.sparse_linear import linear  # LLVM is loaded on first use.

            return linear(module, x)
        if type(module) in chain.ELEMENTWISE and x.dim() > 1:
            return module(x)
        if chain.takes_rows(module, x):
            return module(x.flatten(0, 1)).unflatten(0, x.shape[:2])
        if isinstance(module, Part) and (cell := declared(module).stepper()) is not None:
            try:
                return self._fused(cell, x)
            except Unfusable as error:
                if self.engine == "fused":
                    raise RuntimeError(
                        f"The fused engine cannot run this sequence: {error}."
                    ) from None
                if obstacle_for(cell.model) is None and str(error) not in self._warned:
                    self._warned.add(str(error))
                    message = f"Running on the slower torch engine, because {error}."
                    warnings.warn(message, RuntimeWarning, stacklevel=7)
        return self._step_by_step([module], x)

    def _fused(self, cell: Population, x: Tensor) -> Tensor:
        from .._engine.sequences import run_sequence  # LLVM is loaded on first use.

        layer, model = cell.part, cell.model
        if obstacle := obstacle_for(model):
            raise Unfusable(obstacle)
        if cell.geometry.shapeless:
            LayerSteps(layer).fit(x[0])
        x = in_pools(x, layer.shape)
        first, lead = as_rows(cell.label, x[0].detach(), layer.shape)
        wants_grad = begin_alone(layer, [x], [len(first)] if lead else []).wants_grad
        batch = cell.geometry.batch
        rows = (
            x.reshape(len(x), -1, *layer.shape)
            if x.dim() > 1
            else x.reshape(-1, 1, *[1] * len(layer.shape))
        )
        rows = rows.to(model.device, model.dtype).expand(-1, batch, *layer.shape)
        output = run_sequence(layer, cell.route(first), rows, wants_grad)
        self.engine_used = "fused"
        return output if lead or batch > 1 else output[:, 0]
