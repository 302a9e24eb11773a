"""The structure of a network: its layers, its projections and their names."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._core import Component, Guard, View, declared, guarded, reset_state, steppable
from .._numerics.random import derive_seed, new_seed
from .._support.errors import check_count, suggest
from ..layers import Layer
from ..layers._base import LayerSteps
from ..synapses import Pattern, Projection
from ..synapses._projection.ends import join_peers, opposites
from ..synapses._projection.wiring import ProjectionWiring
from .driver import Driver
from .named import Named
from .releasing import release

_Layer = TypeVar("_Layer", bound=Layer)


def _check_dt(dt: Any) -> None:
    number = isinstance(dt, int | float | np.floating) and not isinstance(dt, bool)
    if not number or not 0 < float(dt) < math.inf:
        raise ValueError(f"Network: dt must be a positive number of ms, not {dt!r}.")


class Assembly(nn.Module):
    """The half of ``Network`` that builds it."""

    def __init__(self, dt: float, seed: int | None) -> None:
        super().__init__()
        _check_dt(dt)
        if seed is not None:
            check_count("Network: seed", seed, 0)
        self._dt, self._seed = float(dt), new_seed() if seed is None else int(seed)
        self._guard = Guard()
        self.layers: Named[Layer] = Named()
        self.projections: Named[Projection] = Named()
        self._peers: list[Projection] = []
        self._placed: tuple[torch.device, torch.dtype] | None = None  # Set by `.to()`.

    def _changed(self) -> None:
        """Take note that a layer or projection was added."""

    @property
    def dt(self) -> float:
        """The step, in ms. It can be set before a run, or after ``reset_state``."""
        return self._dt

    @dt.setter
    @guarded("Setting dt")
    def dt(self, dt: float) -> None:
        _check_dt(dt)
        driver = Driver(self)
        if dt == self._dt:
            return
        if driver.started or driver.has_recorders:
            raise RuntimeError(
                "Clocks, spikes under way and recorders count steps, so dt cannot change under them. "
                "Call torchbio.reset_state and stop the recorders first."
            )
        try:
            for component in driver.components:
                steppable(component).change_dt(float(dt))
        except BaseException:
            for component in driver.components:
                steppable(component).change_dt(self._dt)
            raise
        self._dt = float(dt)
        self._changed()

    @property
    def seed(self) -> int:
        """Setting it gives the noise of a network that was built with that seed. Connections stay."""
        return self._seed

    @seed.setter
    @guarded("Setting the seed")
    def seed(self, seed: int) -> None:
        check_count("Network: seed", seed, 0)
        with Driver(self).moving_clock(to_another_time=False):
            Driver(self).reseed(int(seed))
        self._seed = int(seed)

    @guarded("reset_parameters")
    def reset_parameters(self) -> None:
        """Start the weights and all other learned state afresh, and call ``reset_state``.

        Weights from a distribution are drawn with the present ``seed``. What was given as values before
        the first step gets those again. Connections, lesions and constants stay.
        """
        reset_state(self)
        with torch.no_grad():
            for component in Driver(self).components:
                steppable(component).start_afresh()
        for projection in self.projections.values():
            ProjectionWiring(projection).share_input()

    @property
    def time(self) -> float:
        """The time since the last ``reset_state``, in ms."""
        return self._steps_taken() * self.dt

    def _steps_taken(self) -> int:
        first = next(iter(self.layers.values()), None)
        return 0 if first is None else int(steppable(first).clock)

    def __getitem__(self, name: str) -> Any:
        if name in self.projections:
            return self.projections[name]
        if name not in self.layers:
            raise KeyError(
                f"The network has no {name!r}. {suggest(name, [*self.layers, *self.projections])}"
            )
        return self.layers[name]

    def __contains__(self, name: object) -> bool:
        return name in self.layers or name in self.projections

    if not TYPE_CHECKING:  # Editors should go on showing torch's signatures.
        load_state_dict = guarded("Loading")(nn.Module.load_state_dict)
        state_dict = guarded()(nn.Module.state_dict)
        train = guarded()(nn.Module.train)

    @guarded()
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __del__(self) -> None:
        if not sys.is_finalizing() and "_peers" in vars(self):
            release(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if "_guard" not in state:  # The first release had none.
            self._guard = Guard()
            for component in Driver(self).components:
                declared(component).geometry.guard = self._guard

    @guarded("Changing the device or type")
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        like = fn(Driver(self).model.new_empty(0))
        self._placed = (like.device, like.dtype)
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        return self

    def _check_name(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise ValueError(f"A name must be a non-empty string, not {name!r}.")
        if name in self:
            raise ValueError(f"The network has a layer or projection named {name!r} already.")

    def _enlist(self, name: str, component: Component) -> None:
        steppable(component).check_dt(self.dt, "the network's")
        steps_taken = self._steps_taken() if Driver(self).started else None
        steppable(component.train(self.training)).join(name, self.dt, steps_taken, self._guard)
        self._changed()

    @guarded("Adding a layer")
    def add(self, name: str, layer: _Layer) -> _Layer:
        """Add a layer and return it. It takes the network's ``dt``, device and type."""
        self._check_name(name)
        if not isinstance(layer, Layer):
            raise TypeError(f"{name}: a network takes torchbio layers, not {layer!r}.")
        added = steppable(layer)
        if added.name:
            raise ValueError(f"{name}: this layer is in a network already, as {added.name!r}.")
        if added.geometry.shapeless:
            raise ValueError(f"{name}: a layer of a network needs a shape, as in LIF(100).")
        added.check_dt(self.dt, f"that of the network, to which it is added as {name!r},")
        if self.layers or self._placed:
            model = Driver(self).model
            layer.to(model.device, model.dtype)
        added.tensor("_seed").fill_(derive_seed(self.seed, "layer", name))
        self._enlist(name, layer)
        self.layers._insert(name, layer)
        return layer

    def _own(self, end: str | Layer | View) -> Any:
        """Return the layer or view that is meant, and refuse one of another network."""
        found = self.layers[end] if isinstance(end, str) else end
        layer = found.layer if isinstance(found, View) else found
        if not isinstance(layer, Layer):
            raise TypeError(f"Expected a layer, its name or a view of it, not {end!r}.")
        name = steppable(layer).name
        if name not in self.layers or self.layers[name] is not layer:
            raise ValueError(f"{declared(layer).label} is not in this network; add it first.")
        return found

    @guarded("Adding a projection")
    def connect(
        self,
        sender: str | Layer | View,
        receiver: str | Layer | View,
        pattern: Pattern | None = None,
        *,
        name: str | None = None,
        mirror: bool | None = None,
        **options: Any,
    ) -> Projection:
        """Add a projection and return it.

        Args:
            sender: A layer of this network, its name, or a view of it.
            receiver: Likewise.
            pattern: Which pairs are connected. All of them by default.
            name: By default ``"sender->receiver"``, with ``#2`` and so on for further ones.
            mirror: Start as the mirror image of the one opposite projection, where both synapses
                exist. That is the default between Leabra layers, unless weights are given.
            **options: Those of ``Projection``: ``weight``, ``rule``, ``synapse``, ``target``,
                ``delay``, ``abs``, ``rel``, ``scaling``, ``storage`` and ``seed``.
        """
        ends = [self._own(sender), self._own(receiver)]
        pre, post = (end.layer if isinstance(end, View) else end for end in ends)
        if name is None:
            name = usual = f"{steppable(pre).name}->{steppable(post).name}"
            count = 1
            while name in self:
                count += 1
                name = f"{usual}#{count}"
        self._check_name(name)
        opposite = opposites(self._peers, pre, post, all_kinds=bool(mirror))
        if mirror and len(opposite) != 1:
            raise ValueError(
                f"{name}: mirror=True needs one opposite projection, not {len(opposite)}."
            )
        options.setdefault("seed", derive_seed(self.seed, "projection", name))
        projection = Projection(ends[0], ends[1], pattern, name=name, **options)
        join_peers(projection, self._peers, opposite, mirror)
        self._enlist(name, projection)
        self._peers.append(projection)
        LayerSteps(post).expect(ProjectionWiring(projection).targets)
        self.projections._insert(name, projection)
        ProjectionWiring(projection).share_input()
        return projection
