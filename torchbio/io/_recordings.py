"""Opens a recording that was streamed to a folder."""

from __future__ import annotations

import json
from pathlib import Path

from .._network import FORMAT, INDEX, VERSION, Recording, bring_up_to_date, from_index
from .._support.files import FilePath
from ._errors import FileFormatError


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
            return from_index(index, folder)
        except MemoryError:
            raise
        except Exception as error:  # The parser, unpickler and zip reader raise many kinds.
            if (folder / INDEX).read_bytes() == text:  # Or else a running job has joined chunks.
                raise FileFormatError(
                    f"{folder} is a damaged recording, or none: {error!r}"
                ) from error
