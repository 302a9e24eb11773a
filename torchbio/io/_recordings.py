"""Opens a recording that was streamed to a folder."""

from __future__ import annotations

import json
import math
import zipfile
from pathlib import Path
from typing import Any

from .._network import FORMAT, INDEX, VERSION, Recording, bring_up_to_date, from_index
from .._support.files import FilePath
from ._errors import FileFormatError


def _check_index(index: dict[str, Any], folder: Path) -> None:
    counts = [index["every"] - 1, index["origin"], index["first"], index["steps"] - index["first"]]
    whole = all(type(n) is int and 0 <= n < 2**53 for n in (*counts, *index["shape"]))
    spikes = index["spikes"] is None or (
        index["spikes"] in index["chunks"] and min(index["shape"], default=0) > 0
    )
    if not (whole and spikes and 0 < index["dt"] < math.inf):
        raise ValueError("its clock, its shape or the name of its spikes is impossible")
    for name, chunks in index["chunks"].items():
        every, samples = index["every"], 0
        for start, stop, _, file in chunks:
            samples += stop // every - start // every
            with zipfile.ZipFile(folder / Path(file).name) as archive:
                if archive.testzip():  # torch.load does not look at the checksums.
                    raise ValueError(f"{file} fails its checksum")
        if name != index["spikes"] and samples < index["steps"] // every - index["first"] // every:
            raise ValueError(f"samples of {name!r} are missing")


def read_recording(path: FilePath) -> Recording:
    """Read the folder that ``Network.record(..., path=)`` wrote, into memory."""
    folder = Path(path)
    bring_up_to_date(folder)
    while True:
        text = (folder / INDEX).read_bytes()
        try:
            index = json.loads(text)
            if index["format"] != FORMAT or index["version"] > VERSION:
                raise ValueError(
                    f"it is {index['format']!r} version {index['version']}; upgrade torchbio"
                )
            _check_index(index, folder)
            return from_index(index, folder)
        except MemoryError:
            raise
        except Exception as error:  # The parser, unpickler and zip reader raise many kinds.
            if (folder / INDEX).read_bytes() == text:  # Or else a running job has joined chunks.
                raise FileFormatError(
                    f"{folder} is a damaged recording, or none: {error!r}"
                ) from error
