"""Recorded data: kept in chunks, in memory or in a folder. docs/networks.md gives the format."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core import Guard, guarded
from .._support.devices import on_host
from .._support.errors import suggest
from .._support.files import write_atomically

FORMAT, VERSION, INDEX = "torchbio recording", 2, "recording.json"
_MOST_PADDED = 1 << 22  # Beyond so many values, a reading may be only two thirds padding.


@dataclass
class Chunk:
    """What was recorded over the steps from ``start`` up to ``stop``, counted by the recorder.

    ``data`` is ``[samples, batch, ...]``, or for spikes one ``(step, row * size + unit)`` per event.
    ``like`` has its shape and type and no values, and is there while the chunk may still grow.
    """

    start: int
    stop: int
    batch: int
    data: Tensor | Path
    like: Tensor | None = None

    def load(self) -> Tensor:
        if isinstance(self.data, Tensor):
            return self.data
        return torch.load(self.data, weights_only=True)


class Recording:
    """Traces and spikes over time, as ``Network.record`` collects them.

    ``recording[name]`` is ``[time, batch, *shape]``, or ``[time, *shape]`` for a variable that has no
    batch dimension. A sample shows the end of a step. Spikes are kept as events, none of which is
    lost to thinning: ``recording["spike"]`` counts them per sample. Where the batch size changed,
    missing rows are NaN, or have no spikes; ``stretches`` gives the parts without that padding.

    Attributes:
        dt: The step, in ms.
        every: Steps per sample.
        shape: The shape of the layer or view, or of the weights.
    """

    _guard: Guard | None = None
    _jumps: tuple[tuple[int, int], ...] = ()  # From each of these steps on, another origin holds.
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

    @guarded()
    def __len__(self) -> int:
        """The number of samples."""
        self._settle()
        return self._steps // self.every - self._first // self.every

    @on_host
    def _on_clock(self, steps: Tensor) -> Tensor:
        """Turn steps as the recorder counts them into the network's."""
        starts, origins = torch.tensor([(-1, self._origin), *self._jumps]).T.contiguous()
        return steps + origins[torch.searchsorted(starts, steps.contiguous(), right=True) - 1]

    @property
    @guarded()
    @on_host
    def times(self) -> Tensor:
        """The time of each sample, in ms. It runs on through any ``reset_state`` or pause."""
        samples = torch.arange(len(self)) + self._first // self.every + 1
        return (self._on_clock(samples * self.every - 1) + 1).double() * self.dt

    @property
    @guarded()
    @on_host
    def span(self) -> tuple[float, float]:
        """The start and end of what is kept, in ms."""
        self._settle()
        inner = [step for step, _ in self._jumps if self._first < step < self._steps]
        start = int(self._on_clock(torch.tensor([self._first, *inner])).min())
        end = int(self._on_clock(torch.tensor([*inner, self._steps]) - 1).max()) + 1
        return start * self.dt, (end if self._steps > self._first else start) * self.dt

    @guarded()
    def stretches(self) -> list[Recording]:
        """Split it wherever the batch size changed, it was paused, or a checkpoint was loaded."""
        self._settle()
        pairs = (pair for chunks in self._chunks.values() for pair in itertools.pairwise(chunks))
        cuts = {new.start for old, new in pairs if old.batch != new.batch}
        cuts.update(step for step, _ in self._jumps)
        inner = sorted(cut for cut in cuts if self._first < cut < self._steps)
        edges = [self._first, *inner, self._steps]
        return [self._between(*pair) for pair in itertools.pairwise(edges)]

    def _between(self, first: int, steps: int) -> Recording:
        """Return a plain recording of some steps, which no longer depends on any file."""
        part = Recording(self.keys(), self._spikes, self.shape, self.dt, self.every, self._origin)
        part._first, part._steps = first, steps
        part._shared, part._jumps = list(self._shared), self._jumps
        for name, chunks in self._chunks.items():
            within = (chunk for chunk in chunks if chunk.stop > first and chunk.start < steps)
            part._chunks[name] = [replace(chunk, data=chunk.load(), like=None) for chunk in within]
        return part

    @guarded()
    @on_host
    def __getitem__(self, name: str) -> Tensor:
        if name not in self._chunks:
            raise KeyError(f"{name!r} was not recorded. {suggest(name, self._chunks)}")
        return self._values(name)

    def _values(self, name: str) -> Tensor:
        samples = len(self)
        self._check_padding(name)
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
        later = self._chunks[name][-1].stop // self.every - self._steps // self.every
        end = len(values) - max(later, 0)
        return values[end - samples : end]

    def _check_padding(self, name: str) -> None:
        held = sum(self._steps_by_row(name)) // self.every * math.prod(self.shape)
        padded = len(self) * self._rows() * math.prod(self.shape)
        if name not in self._shared and self._rows() > 1 and padded > max(3 * held, _MOST_PADDED):
            raise ValueError(
                f"The batch size changed while {name} was recorded, and padding it to {self._rows()} "
                f"rows would make {padded:,} values of {held:,}. Read the parts that stretches() "
                "gives, or pause() the recorder for the larger batch."
            )

    def _steps_by_row(self, name: str) -> list[int]:
        """Count for each row of the batch the steps in which it existed."""
        ends = [0] * self._rows()
        for chunk in self._chunks[name]:
            ends[chunk.batch - 1] += min(chunk.stop, self._steps) - max(chunk.start, self._first)
        return list(itertools.accumulate(ends[::-1]))[::-1]

    def _rows(self) -> int:
        return max((chunk.batch for chunks in self._chunks.values() for chunk in chunks), default=1)

    @guarded()
    @on_host
    def _events(self) -> tuple[Tensor, Tensor, Tensor]:
        if self._spikes is None:
            raise ValueError('No spikes were recorded: use net.record(layer, "spike").')
        self._settle()
        parts = [chunk.load() for chunk in self._chunks[self._spikes]]
        events = torch.cat([torch.empty(0, 2, dtype=torch.int64), *parts])
        steps, places = events[(events[:, 0] >= self._first) & (events[:, 0] < self._steps)].unbind(
            1
        )
        size = math.prod(self.shape)
        return steps, places // size, places % size

    @guarded()
    def events(self, row: int = 0) -> tuple[Tensor, Tensor]:
        """The time in ms and the flat unit of every spike in one row of the batch, in order of time.

        A spike found in step ``n`` has the time ``n * dt``.
        """
        steps, rows, units = self._events()
        if not -self._rows() <= row < self._rows():
            raise IndexError(f"The recording has {self._rows()} row(s), so no row {row}.")
        chosen = rows == row % self._rows()
        return self._on_clock(steps[chosen]).double() * self.dt, units[chosen]

    def spike_times(self, row: int = 0) -> list[Tensor]:
        """For each unit, the times of its spikes in ms, in one row of the batch."""
        times, units = self.events(row)
        counts = torch.bincount(units, minlength=math.prod(self.shape))
        return list(times[units.argsort(stable=True)].split(counts.tolist()))

    @guarded()
    def rates(self) -> Tensor:
        """Each unit's mean rate in Hz, over the time that its row was recorded: ``[batch, *shape]``."""
        _, rows, units = self._events()
        size = math.prod(self.shape)
        counts = torch.bincount(rows * size + units, minlength=self._rows() * size)
        return self._per_second(counts.reshape(-1, *self.shape))

    def _per_second(self, counts: Tensor) -> Tensor:
        steps = self._steps_by_row(str(self._spikes))
        seconds = [max(count, 1) * self.dt / 1000 for count in steps]
        return torch.stack([row / time for row, time in zip(counts, seconds, strict=True)])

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
        index |= {"jumps": self._jumps, "chunks": chunks}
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
    jumps = index["jumps"] if index["version"] > 1 else ()
    recording._jumps = tuple((int(step), int(origin)) for step, origin in jumps)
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
