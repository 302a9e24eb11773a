"""The namespace through which equations read and write state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._numerics.steps import nearest_step
from .modes import is_differentiated
from .part import Part


class State:
    """The state of a layer or projection, as its equations see it.

    ``s.v`` reads a variable and ``s.v = ...`` writes it. Later reads see the new value; the buffers
    change when the method returns. ``s.v += x`` means ``s.v = s.v + x``; never change a tensor in
    place, as ``add_`` does. All values broadcast against each other. A batched value that is written
    to learned state is averaged over the batch.

    A name is looked up in the part that the state was made for, then in the layer or projection,
    then in its other parts. ``s[part]`` is the state for another part, and ``s["name"]`` reads any
    name, also one that a method here hides.
    """

    _frame: Any  # A `Frame`, or something that shows some of its rows.
    _path: str
    _end: str | None

    def __init__(self, frame: Any, path: str = "", end: str | None = None) -> None:
        object.__setattr__(self, "_frame", frame)
        object.__setattr__(self, "_path", path)
        object.__setattr__(self, "_end", end)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("__"):
            raise AttributeError(name)
        if self._end is not None:
            return self._frame.read_end(self._end, name)
        return self._frame.read(self._path, name)

    def __setattr__(self, name: str, value: Tensor | float) -> None:
        if self._end is not None:
            raise AttributeError(f"A projection cannot write {self._end}.{name}; use s.send.")
        self._frame.write(self._path, name, value)

    def __getitem__(self, key: Part | str) -> Any:
        return self.__getattr__(key) if isinstance(key, str) else State(self._frame, key._path)

    def __setitem__(self, name: str, value: Tensor | float) -> None:
        self.__setattr__(name, value)

    def __contains__(self, name: str) -> bool:
        return self._frame.has(self._end, name)

    @property
    def dt(self) -> Tensor:
        """The step, in ms."""
        return self._frame.read("", "_dt")

    @property
    def step(self) -> Tensor:
        """The number of this step, from 0 at the last reset."""
        return self._frame.read("", "_tick") - self._frame.read("", "_origin")

    @property
    def t(self) -> Tensor:
        """The time at the start of this step, in ms."""
        return self.step * self.dt

    def steps(self, duration: Tensor | float) -> Tensor:
        """A duration in ms as the nearest whole number of steps. Halves go up."""
        if getattr(duration, "requires_grad", False) and not torch.compiler.is_compiling():
            self._frame.note_rounded(duration)
        return nearest_step(duration / self.dt).to(torch.int32)

    @property
    def learning(self) -> bool:
        """False in ``eval()`` mode and in a test trial."""
        return self._frame.learning

    @property
    def phase(self) -> Any:
        """The ``Phase`` of the trial, or None outside one."""
        self._frame.knows_phase = True
        return self._frame.call.context.phase

    @property
    def ext(self) -> Tensor | None:
        """The layer's input from outside the network, or None if it has none now."""
        return self._frame.external()

    def input(self, target: str) -> Tensor:
        """What projections deliver to one of the layer's targets in this step."""
        return self._frame.input(target)

    def receives(self, target: str) -> bool:
        """In ``step``, whether anything delivers to a target. Work for one that is idle can be left out."""
        return self._frame.receives(target)

    @property
    def pre(self) -> State:
        """The sending layer's variables. ``output`` names whichever one the layer returns."""
        return State(self._frame, "", "pre")

    @property
    def post(self) -> State:
        """The receiving layer's variables."""
        return State(self._frame, "", "post")

    @property
    def role(self) -> str | None:
        """The layer's role; on ``s.pre`` and ``s.post``, that layer's."""
        layer = self._frame.owner(self._end)
        return None if layer is None else str(layer.role)

    @property
    def arrived(self) -> Tensor:
        """The spikes or rates that reach the synapses in this step, after their delay."""
        return self._frame.arrived()

    def total(self, name: str) -> Tensor:
        """The sum of one constant over the projections into the same layer and target."""
        return self._frame.total(name)

    def send(self, amount: Tensor, target: str | None = None) -> None:
        """Add one amount per synapse (or, from ``step_post``, per receiver) to a target."""
        self._frame.send(amount, target)

    def only_where(self, condition: Tensor) -> None:
        """Write and send only where a condition holds, for the whole of this method.

        Learned state is written where it holds in any row. The fused engine skips the senders or
        receivers for which it does not.
        """
        self._frame.restrict(condition)

    def sum(self, x: Tensor, over: str = "layer") -> Tensor:
        """Add up.

        Args:
            x: The values.
            over: ``"batch"``; in a layer, ``"layer"`` or ``"pool"``; among synapses, ``"senders"``
                (one result per receiver), ``"receivers"`` or ``"synapses"``; in ``step_pre`` and
                ``step_post``, ``"layer"``. Absent synapses do not count.
        """
        return self._frame.reduce("sum", x, over)

    def mean(self, x: Tensor, over: str = "layer") -> Tensor:
        """The mean, over the same groups as ``sum``; 0 for a group of no synapses."""
        return self._frame.mean(x, over)

    def max(self, x: Tensor, over: str = "layer") -> Tensor:
        """The largest, over the same groups as ``sum``."""
        return self._frame.reduce("max", x, over)

    def min(self, x: Tensor, over: str = "layer") -> Tensor:
        """The smallest, over the same groups as ``sum``."""
        return self._frame.reduce("min", x, over)

    def kth(self, x: Tensor, k: Tensor, over: str = "layer") -> Tensor:
        """The k-th largest in the layer or in each pool, counting from 1."""
        return self._frame.kth(x, k, over)

    def row_mean(self, term: Callable[[State], Tensor]) -> Tensor:
        """The batch mean of a term, taken row by row: no batch × post × pre tensor is built."""
        return self._frame.row_mean(term, self._path)

    def mean_product(self, post: Tensor, pre: Tensor) -> Tensor:
        """The batch mean of a value per receiver times one per sender: a matrix product."""
        return self._frame.mean_product(post, pre)

    def uniform(self, *, batched: bool = True) -> Tensor:
        """Fresh noise on (0, 1) for each unit or synapse, and by default for each row."""
        return self._frame.uniform(batched)

    def normal(self, *, batched: bool = True) -> Tensor:
        """Fresh standard normal noise, shaped like ``uniform``."""
        return self._frame.normal(self.uniform(batched=batched), self.uniform(batched=batched))

    def index(self, per: str = "unit") -> Tensor:
        """The flat number of each ``"unit"`` or ``"pool"``, or of a synapse's ``"pre"`` or ``"post"``."""
        return self._frame.index(per)

    def take(self, name: str, entry: Tensor) -> Tensor:
        """An entry of a table, or of state with a depth, as it was before this method.

        Entries out of range are taken from the nearest end.
        """
        return self._frame.take(self._path, name, entry)

    def put(self, name: str, entry: Tensor, value: Tensor) -> None:
        """Write one entry, the same for all units and rows, of state with a depth."""
        self._frame.put(self._path, name, entry, value)


def straight_through(value: Tensor, proxy: Tensor) -> Tensor:
    """Exactly ``value`` going forward, with the gradient of ``proxy`` going backward."""
    if not is_differentiated(proxy):
        return value
    if hasattr(value, "with_gradient_of"):  # The fused engine's symbols need not compute the proxy.
        return value.with_gradient_of(proxy)
    return value.detach() + (proxy - proxy.detach())
