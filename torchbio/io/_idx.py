"""IDX, the format of MNIST and its relatives."""

from __future__ import annotations

import math
import struct

import numpy as np
import torch
from torch import Tensor

from .._support.files import FilePath
from ._errors import fault
from ._source import MAX_BYTES, opened, take, too_large

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_MOST_DIMENSIONS = 32


def read_idx(path: FilePath, *, max_bytes: int = MAX_BYTES) -> Tensor:
    """Read an IDX file, gzipped or not, as one tensor of the file's own shape and type.

    Args:
        path: The file, such as ``train-images-idx3-ubyte.gz``.
        max_bytes: The most that the declared shape may take.

    Raises:
        FileFormatError: The file is not IDX, is damaged, or is over the limit.
    """
    with opened(path, max_bytes) as stream:
        magic = bytes(take(stream, 4))
        if len(magic) < 4 or any(magic[:2]) or magic[2] not in _TYPES:
            start = f"it begins with the bytes {magic.hex(' ')}" if magic else "it is empty"
            raise fault(path, None, f"this is not an IDX file: {start}.")
        dimensions, dtype = magic[3], np.dtype(_TYPES[magic[2]])
        sizes = take(stream, 4 * dimensions)
        if len(sizes) < 4 * dimensions or dimensions > _MOST_DIMENSIONS:
            raise fault(path, None, f"the header, of {dimensions} dimensions, is cut or damaged.")
        shape = struct.unpack(f">{dimensions}I", sizes)
        if math.prod(max(size, 1) for size in shape) * dtype.itemsize > max_bytes:
            raise too_large(path, None, f"the declared shape {shape} takes", max_bytes)
        expected = math.prod(shape) * dtype.itemsize
        data = take(stream, expected + 1)
    if len(data) != expected:
        found = "more follow" if len(data) > expected else f"it is cut short at {len(data):,}"
        raise fault(path, None, f"the shape {shape} needs {expected:,} bytes, but {found}.")
    values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="), copy=False)
    return torch.from_numpy(values.reshape(shape))
