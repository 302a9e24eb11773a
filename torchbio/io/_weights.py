"""Emergent's weight files. docs/files.md describes the formats."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Literal

from .._network import Network
from .._support.devices import on_host
from .._support.errors import check_choice
from .._support.files import FilePath
from ..layers import LeabraLayer
from ._checkpoints import undone_on
from ._errors import FileFormatError, fault, shown
from ._saved import BIAS, SavedLayer, SavedWeights, extent, size_matrices
from ._source import MAX_BYTES, line_at, read_text, write_text
from ._transfer import Misfit, Plan, gather
from ._weights_cpp import CppReader, cpp_text, left_out
from ._weights_json import JsonReader, json_text

_MOST_LISTED = 8


@on_host
def read_weights(
    path: FilePath, *, encoding: str | None = None, max_bytes: int = MAX_BYTES
) -> SavedWeights:
    """Read an emergent weight file without a network: JSON or C++ text, gzipped or not.

    Args:
        path: The file. Its content tells the format, not its name.
        encoding: The code page of a file that is not Unicode.
        max_bytes: The most that a gzip may unpack to, and that a layer's indices may imply.

    Raises:
        FileFormatError: The file is damaged, is of another kind, or is over the limit.
    """
    text = read_text(path, encoding, max_bytes)
    start = len(text) - len(text.lstrip())
    if text[start] not in "{<":
        cause = f"weights begin with '{{' or '<Fmt TEXT>', not {shown(text[start : start + 20])}."
        raise fault(path, line_at(text, start), cause)
    saved = (JsonReader if text[start] == "{" else CppReader)(path, max_bytes).read(text)
    if not saved.layers:
        raise fault(path, None, "the file holds no layers.")
    size_matrices(saved, max_bytes)
    return saved


@on_host
def load_weights(
    net: Network,
    path: FilePath | Mapping[str, SavedLayer],
    *,
    strict: bool = True,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> list[str]:
    """Load an emergent weight file into a network: all of it or, on an error, nothing.

    This sets the weights (and from them the linear weights), the biases and each layer's expected
    activity. Layers are matched by name in any letter case, and projections by sender, in order.

    Args:
        net: A network that is built like the saved one.
        path: The file, or what ``read_weights`` returned.
        strict: False passes over layers, projections and synapses that only one side has.
        encoding: As for ``read_weights``.
        max_bytes: Likewise.

    Returns:
        What was passed over, a sentence each.

    Raises:
        FileFormatError: The file is damaged, or does not fit.
    """
    if not isinstance(net, Network):
        raise TypeError(f"load_weights takes a Network and then the path, not {shown(net)} first.")
    if isinstance(path, Mapping):
        saved, source = _checked(path), "The weights"
    else:
        saved = read_weights(path, encoding=encoding, max_bytes=max_bytes)
        source = f"The weights in {path}"
    plan = Plan(net)
    try:
        plan.add(saved)
    except Misfit as error:
        raise FileFormatError(f"{source} do not fit the network. {error}") from None
    if not any(map(plan.find, saved.layers)) and not plan.unmatched:
        plan.unmatched.append(f"The network has none of the layers {shown(list(saved.layers))}.")
    anything = plan.weights or plan.settings or plan.averages
    if plan.unmatched and (strict or not anything):
        lines = [f"{source} do not fit the network.", *plan.unmatched[:_MOST_LISTED]]
        if len(plan.unmatched) > _MOST_LISTED:
            lines.append(f"There are {len(plan.unmatched) - _MOST_LISTED} more differences.")
        lines += ["To load only what does fit, pass strict=False."] if anything else []
        raise FileFormatError("\n  ".join(lines))
    if plan.unused:
        unused = "; ".join(plan.unused)
        warnings.warn(f"{source} hold what the network has no place for: {unused}.", stacklevel=2)
    unbiased = [x for x in net.layers.values() if isinstance(x, LeabraLayer) and x.bias is None]
    try:
        with undone_on(BaseException, net):
            plan.carry_out()
    except BaseException:
        for layer in unbiased:
            layer.bias = None
        raise
    return plan.unmatched


@on_host
def write_weights(
    net: Network | Mapping[str, SavedLayer],
    path: FilePath,
    *,
    format: Literal["json", "json-v1", "cpp"] = "json",
) -> None:
    """Write an emergent weight file, gzipped if its name ends in ``.gz``.

    The file is replaced only once the new one is whole. To resume training exactly, use
    ``save_checkpoint``: these formats have no place for momentum or running averages.

    Args:
        net: A network, or what ``read_weights`` returned.
        path: The file, by custom ``.wts`` or ``.wts.gz``.
        format: ``"json"`` for emer/leabra 2, ``"json-v1"`` for emer/leabra 1 (which says ``Prjns``
            for ``Paths``), or ``"cpp"`` for C++ emergent's text.
    """
    if not isinstance(net, Network | Mapping) or not isinstance(path, str | os.PathLike):
        raise TypeError(
            "write_weights takes a Network, or what read_weights returned, and then the path; "
            f"not a {type(net).__name__} and a {type(path).__name__}."
        )
    check_choice("write_weights: format", format, ("json", "json-v1", "cpp"))
    saved = _checked(gather(net, for_cpp=format == "cpp") if isinstance(net, Network) else net)
    if format == "cpp" and (names := left_out(saved)):
        warnings.warn(f"{path} is written without {names}: only JSON can hold them.", stacklevel=2)
    key = "Paths" if format == "json" else "Prjns"
    write_text(path, cpp_text(saved) if format == "cpp" else json_text(saved, key))


def _checked(layers: Mapping[str, SavedLayer]) -> SavedWeights:
    """Refuse what could not be read back: a network that has diverged, or content edited amiss."""
    if not all(isinstance(n, str) and isinstance(x, SavedLayer) for n, x in layers.items()):
        raise TypeError("Weights must map names to layers like those that read_weights returns.")
    saved = layers if isinstance(layers, SavedWeights) else SavedWeights(layers=dict(layers))
    if not saved.layers:
        raise ValueError("There are no layers, and so no weights.")
    for name, layer in saved.layers.items():
        numbers = list(layer.units.values())
        if BIAS in layer.units and layer.units[BIAS].numel() != layer.size:
            raise ValueError(f"{name}: the biases are not one for each of {layer.size} units.")
        for path in layer.projections:
            path._relist()
            numbers += [path._listed, *path._extras.values(), *path.values.values()]
            if extent(path._post) > layer.size:
                raise ValueError(
                    f"{name}: the weights from {path.sender!r} have {extent(path._post)} receivers, "
                    f"but the layer's size is {layer.size}."
                )
        if not all(values.isfinite().all() for values in numbers):
            raise ValueError(f"{name}: the weights into it, or its biases, hold NaN or infinity.")
    return saved
