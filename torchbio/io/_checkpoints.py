"""Checkpoints: everything needed to go on exactly. docs/checkpoints.md describes the format."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._core import capture, components_in, holding, hosts_for, reset_state, restore
from .._network import Driver, Network
from .._support import ranks
from .._support.files import FilePath, write_atomically
from ._errors import FileFormatError

_FORMAT = "torchbio checkpoint"
_VERSION = 1


def _split(owner: Any) -> tuple[nn.Module, Any]:
    """The module, and the trainer if there is one."""
    if isinstance(owner, nn.Module):
        return owner, None
    if isinstance(getattr(owner, "net", None), nn.Module):
        return owner.net, owner
    raise TypeError(
        f"A checkpoint is of a Trainer or an nn.Module, not of a {type(owner).__name__}."
    )


def _gather(owner: Any) -> dict[str, Any]:
    module, trainer = _split(owner)
    return {
        "state_dict": dict(module.state_dict()),
        "carried": capture(module),
        "trainer": None if trainer is None else trainer.state_dict(),
    }


def _scatter(owner: Any, content: dict[str, Any], *, strict: bool = True) -> None:
    module, trainer = _split(owner)
    reset_state(module)  # Signals that are under way must not hold up other delays.
    module.load_state_dict(content["state_dict"])
    restore(module, content["carried"], strict=strict)
    if trainer is not None and content["trainer"] is not None:
        trainer.load_state_dict(content["trainer"])


@contextmanager
def undone_on(kind: type[BaseException], owner: Any) -> Iterator[None]:
    """Put a trainer or module back as it was if the block raises this kind of error."""
    before = _gather(owner)
    before["state_dict"] = {
        key: value.clone() if isinstance(value, Tensor) else value
        for key, value in before["state_dict"].items()
    }
    try:
        yield
    except kind:
        _scatter(owner, before, strict=False)
        raise


def _feed(digest: Any, value: Any, place: str) -> None:
    if isinstance(value, Tensor):
        digest.update(f"<{value.dtype} {tuple(value.shape)}>".encode())
        flat = value.detach().cpu().to_dense().reshape(-1).contiguous()
        digest.update(
            flat.new_empty(len(flat)).copy_(flat).view(torch.uint8).numpy()
            if len(flat) < 2
            else flat.view(torch.uint8).numpy()
        )
    elif isinstance(value, Mapping | list | tuple):
        digest.update(f"<{len(value)}>".encode())
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            _feed(digest, key, place)
            _feed(digest, item, f"{place}/{key}")
    elif value is None or type(value) in (bool, int, float, str, bytes):
        digest.update(repr(value).encode())
    else:
        raise TypeError(
            f"A checkpoint holds only tensors and plain Python values, but {place} is a "
            f"{type(value).__name__}."
        )


def _digest(content: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    _feed(digest, content, "")
    return digest.hexdigest()


def save_checkpoint(owner: Any, path: FilePath) -> None:
    """Save a trainer or any module. The file is replaced only once the new one is whole.

    Beside the ``state_dict``, it holds the carried state with the clock and the random state, and
    for a trainer its epoch, place in the shuffle, hooks' state and history. Of several processes,
    only the first writes.
    """
    if ranks.rank() > 0:
        return
    with holding(components_in(_split(owner)[0]), "Saving a checkpoint"):
        content = _gather(owner)
        stored = {"format": _FORMAT, "version": _VERSION, "sha256": _digest(content)}
        with write_atomically(path) as file:
            torch.save({**stored, "content": content}, file)


def _read(path: FilePath) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            stored = torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # The unpickler and the zip reader raise a dozen kinds.
            raise FileFormatError(
                f"{path} is damaged, or is no checkpoint: it cannot be unpacked."
            ) from error
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise FileFormatError(
            f"{path} is not a torchbio checkpoint. For a plain state_dict, use load_state_dict."
        )
    version = stored.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise FileFormatError(
            f"{path} has checkpoint format version {version}, and this torchbio reads up to "
            f"{_VERSION}. Upgrade torchbio."
        )
    try:
        intact = version == _VERSION and _digest(stored["content"]) == stored["sha256"]
    except (KeyError, TypeError, RuntimeError):
        intact = False
    if not intact:
        raise FileFormatError(f"{path} is damaged: the checkpoint does not match its checksum.")
    content: dict[str, Any] = stored["content"]
    return content


def progress_in(path: FilePath) -> tuple[int, int]:
    """Return the epochs and further trials that a file holds, or zeros if it is no trainer's checkpoint."""
    try:
        trainer = _read(path)["trainer"]
    except (FileNotFoundError, FileFormatError):
        trainer = None
    return (0, 0) if trainer is None else (trainer["epochs"], trainer["trials"])


def load_checkpoint(owner: Any, path: FilePath) -> None:
    """Load a checkpoint into a trainer or module that was built like the saved one.

    No code in the file is run. If it is damaged or does not fit, nothing is changed. A trainer's
    checkpoint also loads into a bare network, and a network's into a trainer.
    """
    module, content = _split(owner)[0], _read(path)
    with holding(components_in(module), "Loading"), ExitStack() as clocks:
        for net in (each for each in module.modules() if isinstance(each, Network)):
            clocks.enter_context(Driver(net).moving_clock(to_another_time=True))
        try:
            with undone_on(BaseException, owner), hosts_for(module, content["carried"]):
                _scatter(owner, content)
        except (RuntimeError, ValueError) as error:
            raise FileFormatError(f"The checkpoint {path} does not fit: {error}") from error
