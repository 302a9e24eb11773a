"""A recording that a network is still adding to."""

from __future__ import annotations

import itertools
import weakref
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core import Component, Sample, Units, View, declared, steppable
from .._support.errors import check_count
from .._support.files import FilePath, write_atomically
from ..layers._base import Layer, LayerSteps
from .recording import Chunk, Recording


class Recorder(Recording):
    """What ``Network.record`` returns: a ``Recording`` that grows as the network runs."""

    def __init__(
        self,
        net: Any,
        source: Component | View,
        names: tuple[str, ...],
        every: int,
        limit: int | None,
        folder: FilePath | None,
    ) -> None:
        check_count("record: every, a number of steps,", every)
        if limit is not None:
            check_count("record: limit, a number of samples,", limit)
        view = source if isinstance(source, View) else None
        component: Any = source if view is None else view.layer
        is_layer, geometry = isinstance(component, Layer), steppable(component).geometry
        names = tuple(dict.fromkeys(names or (component.output if is_layer else "weight",)))
        spikes = LayerSteps(component).spike_name if is_layer else None
        spikes = spikes if spikes in names else None
        shape = geometry.shapes[geometry.finest] if view is None else view.shape
        super().__init__(names, spikes, shape, net.dt, every, net._steps_taken())
        if view is not None and not Units(view).is_whole:
            self._units = Units(view).numbers().tolist()
        self._samples = [
            Sample(component, name, view, every, name == spikes, self._settle) for name in names
        ]
        self._shared = [
            s.name for s in self._samples if not declared(s.part).variables[s.own].batched
        ]
        self._net, self._limit = weakref.ref(net), limit
        self._folder = None if folder is None else Path(folder)
        self._numbers = itertools.count()
        if self._folder is not None:
            if self._folder.exists() and (not self._folder.is_dir() or any(self._folder.iterdir())):
                raise FileExistsError(f"record: {folder} exists and is not an empty folder.")
            self._folder.mkdir(parents=True, exist_ok=True)
            self._write_index(self._folder)

    def _settle(self) -> None:
        if self._samples[0].steps == self._steps:
            return
        for sample in self._samples:
            if sample.steps > self._steps:
                self._keep(sample.name, sample.batch, sample.steps, sample.drain())
        self._steps = self._samples[0].steps
        if self._limit is not None:
            self._first = max(self._first, (self._steps // self.every - self._limit) * self.every)
        self._drop_old()

    def _keep(self, name: str, batch: int, stop: int, data: Tensor | None) -> None:
        if data is None:
            return
        chunk = Chunk(self._steps, stop, batch, data)
        if self._folder is not None:
            chunk.data = self._folder / f"{next(self._numbers):06}.pt"
            with write_atomically(chunk.data, durable=False) as file:
                torch.save(data, file)
        self._chunks[name].append(chunk)

    def _drop_old(self) -> None:
        old = [c for chunks in self._chunks.values() for c in chunks if c.stop <= self._first]
        for chunks in self._chunks.values():
            chunks[:] = [chunk for chunk in chunks if chunk.stop > self._first]
        if self._folder is not None:
            self._write_index(self._folder)
        for chunk in old:
            if isinstance(chunk.data, Path):
                chunk.data.unlink(missing_ok=True)

    def _end_run(self) -> None:
        if self._folder is not None:
            self._settle()

    def clear(self) -> None:
        """Forget what was recorded so far, and go on recording."""
        self._settle()
        self._first = self._steps
        self._drop_old()

    def stop(self) -> None:
        """Record no more. What was recorded stays."""
        self._settle()
        net = self._net()
        if net is not None:
            net._remove_recorder(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is a plain recording."""
        self._settle()
        copy = Recording(self.keys(), self._spikes, self.shape, self.dt, self.every, self._origin)
        return object.__new__, (Recording,), {name: vars(self)[name] for name in vars(copy)}
