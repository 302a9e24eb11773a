"""A recording that a network is still adding to."""

from __future__ import annotations

import itertools
import os
import warnings
import weakref
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core import Component, Sample, Units, View, declared, guarded, steppable
from .._support.errors import callers_level, check_count
from .._support.files import FilePath, write_atomically
from ..layers._base import Layer, LayerSteps
from .driver import Driver
from .recording import Chunk, Recording
from .traces import Graphs

_CHUNK_BYTES = 1 << 22  # Small chunks are joined up to this size.
_KEPT = "The samples are kept in memory, and written at the next run or stop() that finds room."
_LAST_WAIT = 10.0  # Seconds for which the end of the program waits for another thread's run.

# The recorders of this process that stream, by their folders, so that a reader finds all they hold.
_streaming: weakref.WeakValueDictionary[Path, Recorder] = weakref.WeakValueDictionary()


def bring_up_to_date(folder: Path) -> None:
    """Have a folder's recorder write out what it holds, if it is in this process."""
    recorder = _streaming.get(folder.resolve())
    if recorder is not None and recorder._process == os.getpid():
        recorder._end_run()


class Recorder(Recording):
    """What ``Network.record`` returns: a ``Recording`` that grows as the network runs.

    What is recorded while gradients are wanted has them too, until a backward pass has gone through it.
    So the recorder holds the graph of such a run until then, or until ``clear``.
    """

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
        self._graphs = {name: Graphs(1 if name == spikes else every) for name in names}
        self._net, self._limit = weakref.ref(net), limit
        self._guard, self._process = Driver(net).guard, os.getpid()
        self._folder = None if folder is None else Path(folder).resolve()
        self._numbers = itertools.count()
        self._paused_at: int | None = None  # The count of all steps ever taken, at the pause.
        self._obsolete: list[Path] = []  # The files that only the index on disk still names.
        self._failure: OSError | None = None
        if self._folder is not None:
            if self._folder.exists() and (not self._folder.is_dir() or any(self._folder.iterdir())):
                raise FileExistsError(f"record: {folder} exists and is not an empty folder.")
            self._folder.mkdir(parents=True, exist_ok=True)
            self._write_index(self._folder)
            _streaming[self._folder] = self
            # Single steps write nothing, so the rest goes out when the network or the program ends.
            self._finalizer = weakref.finalize(net, self._write_at_last)

    @guarded()
    def _settle(self) -> None:
        for sample in self._samples:
            if sample.graphs:  # A folder is for what memory cannot hold, so it keeps none.
                self._graphs[sample.name].extend(sample.graphs * (self._folder is None))
                sample.graphs = []
        if self._samples[0].steps == self._steps:
            return
        full = any(sample.is_full() for sample in self._samples)
        for sample in self._samples:
            if sample.steps > self._steps:
                self._keep(sample.name, sample.batch, sample.steps, sample.drain(), full)
        self._steps = self._samples[0].steps
        if self._limit is not None:
            self._first = max(self._first, (self._steps // self.every - self._limit) * self.every)
        self._drop_old()

    def _keep(self, name: str, batch: int, stop: int, data: Tensor | None, full: bool) -> None:
        """Add a chunk. One that did not end at a full buffer is joined with the small ones before it."""
        if data is None:
            return
        chunks, latest_jump = self._chunks[name], self._jumps[-1][0] if self._jumps else 0
        new = Chunk(self._steps, stop, batch, data, None if full else data.to("meta"))
        # Only a chunk that is not much longer is joined, so each sample is copied only a few times.
        while chunks and (old := chunks[-1]).like is not None and new.like is not None:
            alike = (old.batch, old.like.shape[1:], old.like.dtype) == (
                batch,
                data.shape[1:],
                data.dtype,
            )
            small = old.like.nbytes + new.like.nbytes <= _CHUNK_BYTES
            short = old.stop - old.start < 2 * (new.stop - new.start)
            if not (alike and small and short and old.start >= max(self._first, latest_jump)):
                break
            data = torch.cat([old.load(), data])
            new = Chunk(old.start, stop, batch, data, data.to("meta"))
            self._forget(chunks.pop())
        chunks.append(new)

    def _forget(self, chunk: Chunk) -> None:
        if isinstance(chunk.data, Path):
            self._obsolete.append(chunk.data)

    def _write(self) -> None:
        """Bring the folder up to date. What cannot be written stays in memory, for the next try."""
        if self._folder is None:
            return
        try:
            for chunk in itertools.chain(*self._chunks.values()):
                if isinstance(chunk.data, Tensor):
                    path = self._folder / f"{next(self._numbers):06}.pt"
                    with write_atomically(path, durable=False) as file:
                        torch.save(chunk.data, file)
                    chunk.data = path
            self._write_index(self._folder)
            while self._obsolete:
                self._obsolete.pop().unlink(missing_ok=True)
        except OSError as error:
            known, self._failure = self._failure, OSError(*error.args)
            if known is None:
                warnings.warn(f"{error}. {_KEPT}", RuntimeWarning, stacklevel=callers_level())
        else:
            self._failure = None

    def _values(self, name: str) -> Tensor:
        values = super()._values(name)
        return self._graphs[name].lend(values, self._first, self.every)

    @guarded()
    def rates(self) -> Tensor:
        rates, steps = super().rates(), max(self._steps - self._first, 1)
        graphs = self._graphs[str(self._spikes)]
        if not graphs.pieces:
            return rates
        counts = graphs.lend(rates.new_zeros(steps, *rates.shape), self._first, 1).sum(0)
        return rates + self._per_second(counts)

    def _drop_old(self) -> None:
        for graphs in self._graphs.values():
            graphs.drop_before(self._first)
        for chunks in self._chunks.values():
            while chunks and chunks[0].stop <= self._first:
                self._forget(chunks.pop(0))
        while self._jumps and self._jumps[0][0] <= self._first:
            self._origin, self._jumps = self._jumps[0][1], self._jumps[1:]
        self._write()

    @guarded()
    def _end_run(self) -> None:
        if self._folder is None:
            return
        self._settle()
        if self._failure is not None:
            self._write()
        if (failure := self._failure) is not None:
            message = f"{failure.strerror or failure}. {_KEPT}"
            raise OSError(failure.errno, message) if failure.errno else OSError(message)

    def _write_at_last(self) -> None:
        assert self._guard is not None and self._folder is not None
        ours = self._process == os.getpid() and self._folder.is_dir()
        if ours and self._guard.lock.acquire(timeout=_LAST_WAIT):
            try:
                self._end_run()
            finally:
                self._guard.lock.release()

    def _ticks(self) -> int:
        return int(declared(self._samples[0].component).tensor("_tick"))

    def _go_on_from(self, step: int | None = None) -> None:
        """Give the next sample this step of the network's clock, or by default count the pause so far."""
        self._settle()
        origin = old = self._jumps[-1][1] if self._jumps else self._origin
        if self._paused_at is not None:
            origin, self._paused_at = old + self._ticks() - self._paused_at, self._ticks()
        origin = origin if step is None else step - self._steps
        if origin != old:
            earlier = tuple(jump for jump in self._jumps if jump[0] < self._steps)
            self._jumps = (*earlier, (self._steps, origin))
            self._drop_old()

    def _network(self) -> Any:
        """Return the network, unless that is gone or this recorder has stopped."""
        net = self._net()
        return net if net is not None and self in net._recorders else None

    @guarded()
    def clear(self) -> None:
        """Forget what was recorded so far, and go on recording."""
        self._settle()
        self._first = self._steps
        self._drop_old()

    @guarded("Pausing a recorder")
    def pause(self) -> None:
        """Record nothing until ``resume``. The times of later samples count the steps in between."""
        if self._paused_at is None and (net := self._network()) is not None:
            self._paused_at = self._ticks()
            Driver(net).runner.attached = None

    @guarded("Resuming a recorder")
    def resume(self) -> None:
        """Go on after ``pause``."""
        if (net := self._network()) is None:
            raise RuntimeError(
                "This recorder was stopped, which is final. Use pause() for a break."
            )
        self._go_on_from()
        self._paused_at = Driver(net).runner.attached = None

    @guarded("Stopping a recorder")
    def stop(self) -> None:
        """Record no more. What was recorded stays."""
        self._settle()
        if (net := self._network()) is not None:
            net._remove_recorder(self)
        self._end_run()
        if self._folder is not None:
            self._finalizer.detach()

    @guarded()
    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is a plain recording."""
        self._settle()
        return object.__new__, (Recording,), vars(self._between(self._first, self._steps))
