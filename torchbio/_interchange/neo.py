"""Recordings as the objects of Neo, for Elephant and other tools of electrophysiology."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from .._network import Contents, Recording
from .._support.errors import suggest
from .optional import require


def _add_spikes(neo: Any, segments: list[Any], source: str, recording: Recording) -> None:
    (start, stop), numbers = recording.span, Contents(recording).units
    for row, segment in enumerate(segments[: Contents(recording).rows]):
        segment.spiketrains.extend(
            [
                neo.SpikeTrain(
                    times.numpy(),
                    units="ms",
                    t_start=start,
                    t_stop=stop,
                    name=f"{source}[{unit}]" if source else str(unit),
                    source=source,
                    unit=unit,
                )
                for unit, times in zip(numbers, recording.spike_times(row), strict=True)
            ]
        )


def _add_signal(
    neo: Any, segments: list[Any], source: str, recording: Recording, name: str, unit: Any
) -> None:
    ms = require("quantities").ms
    values = recording[name]
    values = values if values.dtype == torch.float64 else values.float()
    rows = [values] * len(segments) if name in Contents(recording).unbatched else values.unbind(1)
    for row, segment in zip(rows, segments, strict=False):
        channels = row.reshape(len(row), -1).numpy().copy()
        numbers = Contents(recording).units
        # A variable of the whole layer, or of its pools, has channels that are no units.
        numbers = numbers if len(numbers) == channels.shape[1] else range(channels.shape[1])
        signal = neo.AnalogSignal(
            channels,
            units=unit,
            t_start=float(recording.times[0]) * ms,
            sampling_period=recording.dt * recording.every * ms,
            name=name,
            array_annotations={"unit": np.array(numbers)},
            source=source,
            unit_shape=list(row.shape[1:]) or [1],
        )
        segment.analogsignals.append(signal)


def to_neo(
    recordings: Recording | Mapping[str, Recording], *, units: Mapping[str, Any] | None = None
) -> Any:
    """A ``neo.Block`` with a ``Segment`` for each row of the batch. It needs the extra ``neo``.

    Each unit's spikes become a ``SpikeTrain`` in ms. Each other variable becomes an ``AnalogSignal``
    of its name, with a channel for each unit in flat order. The annotation ``unit`` is a
    cell's number in its layer, also where a view was recorded.

    Args:
        recordings: One, or several by name. The name becomes the annotation ``source``.
        units: The physical units of variables, such as ``{"v": "mV"}``. Others are dimensionless.
    """
    neo = require("neo")
    named = dict(recordings) if isinstance(recordings, Mapping) else {"": recordings}
    if not named or not all(isinstance(recording, Recording) for recording in named.values()):
        raise TypeError(
            f"to_neo takes what net.record returns, or a mapping of those, not {recordings!r}."
        )
    traces = [
        (source, recording, name)
        for source, recording in named.items()
        for name in recording.keys()  # noqa: SIM118
        if name != Contents(recording).spikes
    ]
    units, known = dict(units or {}), [name for _, _, name in traces]
    for name, unit in units.items():
        if name not in known:
            raise ValueError(f"to_neo: no trace of {name!r} was recorded. {suggest(name, known)}")
        try:
            require("quantities").Quantity(1.0, unit)
        except (LookupError, TypeError, ValueError):
            raise ValueError(
                f"to_neo: {unit!r}, given for {name}, is no unit such as 'mV'."
            ) from None
    rows = max(Contents(recording).rows for recording in named.values())
    segments = [neo.Segment(name=f"row {row}", index=row) for row in range(rows)]
    for source, recording in named.items():
        if Contents(recording).spikes is not None:
            _add_spikes(neo, segments, source, recording)
    for source, recording, name in traces:
        if len(recording):
            _add_signal(neo, segments, source, recording, name, units.get(name, "dimensionless"))
    block = neo.Block()
    block.segments.extend(segments)
    return block
