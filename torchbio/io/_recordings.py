"""Opens a recording that was streamed to a folder."""

from __future__ import annotations

import json
from pathlib import Path

from .._network import FORMAT, INDEX, VERSION, Chunk, Recording
from .._support.files import FilePath
from ._errors import FileFormatError


def read_recording(path: FilePath) -> Recording:
    """Read the folder that ``Network.record(..., path=)`` wrote, into memory."""
    folder = Path(path)
    text = (folder / INDEX).read_bytes()
    try:
        index = json.loads(text)
        if index["format"] != FORMAT or index["version"] > VERSION:
            raise ValueError(
                f"it is {index['format']!r} version {index['version']}; upgrade torchbio"
            )
        dt, every, origin = float(index["dt"]), int(index["every"]), int(index["origin"])
        shape = tuple(int(n) for n in index["shape"])
        recording = Recording(tuple(index["chunks"]), index["spikes"], shape, dt, every, origin)
        recording._first, recording._steps = int(index["first"]), int(index["steps"])
        recording._shared = list(index["shared"])
        for name, chunks in index["chunks"].items():
            for start, stop, batch, file in chunks:
                data = Chunk(start, stop, batch, folder / Path(file).name).load()
                recording._chunks[name].append(Chunk(start, stop, batch, data))
    except MemoryError:
        raise
    except Exception as error:  # The parser, unpickler and zip reader raise many kinds.
        raise FileFormatError(f"{folder} is a damaged recording, or none: {error!r}") from error
    return recording
