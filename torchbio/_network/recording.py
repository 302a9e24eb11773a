"""Recorded data: kept in chunks, in memory or in a folder. docs/networks.md gives the format."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._support.devices import on_host
from .._support.errors import suggest
from .._support.files import write_atomically

FORMAT, VERSION, INDEX = "torchbio recording", 1, "recording.json"


@dataclass
class Chunk:
    """What was recorded over the steps from ``start`` up to ``stop``, counted by the recorder.

    ``data`` is ``[samples, batch, ...]``, or for spikes one ``(step, row * size + unit)`` per event.
    """

    start: int
    stop: int
    batch: int
    data: Tensor | Path

    def load(self) -> Tensor:
        if isinstance(self.data, Tensor):
            return self.data
        return torch.load(self.data, weights_only=True)


class Recording:
    """Traces and spikes over time, as ``Network.record`` collects them.

    ``recording[name]`` is ``[time, batch, *shape]``, or ``[time, *shape]`` for a variable that has no
    batch dimension. A sample shows the end of a step. Spikes are kept as events, none of which is
    lost to thinning: ``recording["spike"]`` counts them per sample. Where the batch size changed,
    missing rows are NaN, or have no spikes.

    Attributes:
        dt: The step, in ms.
        every: Steps per sample.
        shape: The shape of the layer or view, or of the weights.
    """

    _units: list[int] | None = None  # For part of a layer, the units' flat numbers in that layer.

    def __init__(
        self,
        names: tuple[str, ...],
        spikes: str | None,
        shape: tuple[int, ...],
        dt: float,
        every: int,
        origin: int,
    ) -> None:
        self.dt, self.every, self.shape = dt, every, shape
        self._spikes = spikes  # The name that is kept as events.
        self._origin = origin  # The network's step at which the recorder's count began.
        self._chunks: dict[str, list[Chunk]] = {name: [] for name in names}
        self._shared: list[str] = []  # The names that have no batch dimension.
        self._first = self._steps = 0  # The steps that are kept.

    def _settle(self) -> None:
        """Bring the chunks up to date."""

    def keys(self) -> tuple[str, ...]:
        return tuple(self._chunks)

    def __iter__(self) -> Iterator[str]:
        return iter(self._chunks)

    def __contains__(self, name: object) -> bool:
        return name in self._chunks

    def __len__(self) -> int:
        """The number of samples."""
        self._settle()
        return self._steps // self.every - self._first // self.every

    @property
    @on_host
    def times(self) -> Tensor:
        """The time of each sample, in ms. It runs on through any ``reset_state``."""
        samples = torch.arange(len(self), dtype=torch.float64) + self._first // self.every + 1
        return (samples * self.every + self._origin) * self.dt

    @property
    def span(self) -> tuple[float, float]:
        """The start and end of what is kept, in ms."""
        self._settle()
        return (self._first + self._origin) * self.dt, (self._steps + self._origin) * self.dt

    @on_host
    def __getitem__(self, name: str) -> Tensor:
        if name not in self._chunks:
            raise KeyError(f"{name!r} was not recorded. {suggest(name, self._chunks)}")
        samples = len(self)
        if name == self._spikes:
            steps, rows, units = self._events()
            counts = torch.zeros(samples + 1, self._rows(), math.prod(self.shape))
            places = (steps // self.every - self._first // self.every, rows, units)
            counts.index_put_(places, torch.ones(len(steps)), accumulate=True)
            return counts[:samples].unflatten(2, self.shape)
        parts = [chunk.load() for chunk in self._chunks[name]]
        if not parts:
            return torch.empty(0, 1, *self.shape)
        if len({part.shape[1:] for part in parts}) > 1:
            parts = _padded(parts)
        values = torch.cat(parts)
        return values[len(values) - samples :]

    def _rows(self) -> int:
        return max((chunk.batch for chunks in self._chunks.values() for chunk in chunks), default=1)

    @on_host
    def _events(self) -> tuple[Tensor, Tensor, Tensor]:
        if self._spikes is None:
            raise ValueError('No spikes were recorded: use net.record(layer, "spike").')
        self._settle()
        parts = [chunk.load() for chunk in self._chunks[self._spikes]]
        events = torch.cat([torch.empty(0, 2, dtype=torch.int64), *parts])
        steps, places = events[events[:, 0] >= self._first].unbind(1)
        size = math.prod(self.shape)
        return steps, places // size, places % size

    def events(self, row: int = 0) -> tuple[Tensor, Tensor]:
        """The time in ms and the flat unit of every spike in one row of the batch, in order of time.

        A spike found in step ``n`` has the time ``n * dt``.
        """
        steps, rows, units = self._events()
        if not -self._rows() <= row < self._rows():
            raise IndexError(f"The recording has {self._rows()} row(s), so no row {row}.")
        chosen = rows == row % self._rows()
        return (steps[chosen] + self._origin).double() * self.dt, units[chosen]

    def spike_times(self, row: int = 0) -> list[Tensor]:
        """For each unit, the times of its spikes in ms, in one row of the batch."""
        times, units = self.events(row)
        counts = torch.bincount(units, minlength=math.prod(self.shape))
        return list(times[units.argsort(stable=True)].split(counts.tolist()))

    def rates(self) -> Tensor:
        """Each unit's mean firing rate over the recording, in Hz: ``[batch, *shape]``."""
        _, rows, units = self._events()
        size = math.prod(self.shape)
        counts = torch.bincount(rows * size + units, minlength=self._rows() * size)
        seconds = max(self._steps - self._first, 1) * self.dt / 1000
        return counts.reshape(-1, *self.shape) / seconds

    def _write_index(self, folder: Path) -> None:
        chunks = {
            name: [
                [c.start, c.stop, c.batch, c.data.name] for c in kept if isinstance(c.data, Path)
            ]
            for name, kept in self._chunks.items()
        }
        index: dict[str, Any] = {"format": FORMAT, "version": VERSION, "spikes": self._spikes}
        index |= {"shape": self.shape, "dt": self.dt, "every": self.every, "origin": self._origin}
        index |= {"first": self._first, "steps": self._steps, "shared": self._shared}
        index["chunks"] = chunks
        index |= {} if self._units is None else {"units": self._units}
        with write_atomically(folder / INDEX, durable=False) as file:
            file.write(json.dumps(index).encode())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._chunks)}; {len(self)} samples)"


class Contents:
    """What plots and exports need to know of a recording, beyond what users see.

    Attributes:
        spikes: The name that is kept as events, or None.
        rows: The largest batch size.
        unbatched: The names that have no batch dimension.
        units: The flat number of each recorded unit in its layer.
    """

    def __init__(self, recording: Recording) -> None:
        recording._settle()
        self.spikes, self.rows = recording._spikes, recording._rows()
        self.unbatched = recording._shared
        self.units = recording._units or range(math.prod(recording.shape))


def from_index(index: dict[str, Any], folder: Path) -> Recording:
    """Read into memory the chunks that a folder's index lists."""
    dt, every, origin = float(index["dt"]), int(index["every"]), int(index["origin"])
    shape = tuple(int(n) for n in index["shape"])
    recording = Recording(tuple(index["chunks"]), index["spikes"], shape, dt, every, origin)
    recording._first, recording._steps = int(index["first"]), int(index["steps"])
    recording._shared = list(index["shared"])
    recording._units = [int(n) for n in index.get("units", ())] or None
    for name, chunks in index["chunks"].items():
        for start, stop, batch, file in chunks:
            data = Chunk(start, stop, batch, folder / Path(file).name).load()
            _check_chunk(recording, name, Chunk(start, stop, batch, data))
            recording._chunks[name].append(Chunk(start, stop, batch, data))
    return recording


def _check_chunk(recording: Recording, name: str, chunk: Chunk) -> None:
    """Refuse a chunk that is not what the index says, which would be misread or fail later."""
    data, places = chunk.load(), chunk.batch * math.prod(recording.shape)
    whole = all(type(n) is int for n in (chunk.start, chunk.stop, chunk.batch))
    fits = whole and 0 <= chunk.start <= chunk.stop <= recording._steps
    fits = fits and 0 < chunk.batch < 2**40 and places < 2**40
    if fits and name == recording._spikes:
        fits = data.dtype == torch.int64 and data.shape[1:] == (2,)
        low, high = data.new_tensor([chunk.start, 0]), data.new_tensor([chunk.stop, places])
        fits = fits and bool(((low <= data) & (data < high)).all())
    elif fits:
        fits = len(data) == chunk.stop // recording.every - chunk.start // recording.every
    if not fits:
        raise ValueError(f"the chunk of {name!r} from step {chunk.start} does not match the index")


def _padded(parts: list[Tensor]) -> list[Tensor]:
    sizes = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
    padded = []
    for part in parts:
        whole = part.new_full((len(part), *sizes), math.nan if part.is_floating_point() else 0)
        whole[tuple(slice(size) for size in part.shape)] = part
        padded.append(whole)
    return padded
