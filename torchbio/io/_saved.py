"""What an emergent weight file holds, whichever its format."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.files import FilePath
from ..synapses import Pattern
from ..synapses._patterns.basic import Ends
from ..synapses._patterns.connections import Connections
from ._errors import fault, shown
from ._source import MAX_BYTES, too_large

BIAS = "Bias"


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return torch.equal(a, b)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return bool(a == b)


class _ByValue:
    def _content(self) -> dict[str, Any]:
        return vars(self)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _same(self._content(), other._content())


class SavedProjection(_ByValue):
    """The synapses from one layer. Edits to ``weight`` and ``mask`` count when it is written or loaded.

    Args:
        sender: The sending layer's name.
        weight: The effective weights, ``[post, pre]``.
        mask: Which synapses exist. By default all.

    Attributes:
        metadata: Text by name.
        values: emergent's ``MetaValues``, which are lists of numbers.
    """

    def __init__(self, sender: str, weight: Tensor, mask: Tensor | None = None) -> None:
        self.sender = sender
        self.metadata: dict[str, str] = {}
        self.values: dict[str, Tensor] = {}
        # A file lists its synapses, and may be too sparse for matrices. So those are made on demand.
        self._post = self._pre = torch.zeros(0, dtype=torch.int64, device="cpu")
        self._listed = weight.new_zeros(0)
        self._extras: dict[str, Tensor] = {}  # "Wt1", which is C++ emergent's scale, and "Wt2".
        self._shape, self._max_bytes = tuple(weight.shape), MAX_BYTES
        self._matrices = {
            "weight": weight,
            "mask": torch.ones_like(weight, dtype=torch.bool) if mask is None else mask,
        }
        self._relist()

    @classmethod
    def _from_lists(cls, sender: str, post: Tensor, pre: Tensor, weight: Tensor) -> SavedProjection:
        """From one entry per synapse, receiver by receiver."""
        made = cls(sender, weight.new_zeros(0, 0))
        made._post, made._pre, made._listed = post, pre, weight
        made._shape, made._matrices = (extent(post), extent(pre)), {}
        return made

    def _unfolded(self) -> dict[str, Tensor]:
        if not self._matrices:
            if math.prod(self._shape) * self._listed.element_size() > self._max_bytes:
                raise ValueError(
                    f"The weights from {self.sender!r} make a matrix of {self._shape}, which is over "
                    "max_bytes. Read the file with a larger one, or use pattern()."
                )
            weight, at = self._listed.new_zeros(self._shape), (self._post, self._pre)
            mask = torch.zeros_like(weight, dtype=torch.bool)
            weight[at], mask[at] = self._listed, True
            self._matrices = {"weight": weight, "mask": mask}
        return self._matrices

    @property
    def weight(self) -> Tensor:
        """The effective weights as ``[post, pre]``, with 0 where a file has no synapse."""
        return self._unfolded()["weight"]

    @weight.setter
    def weight(self, weight: Tensor) -> None:
        self._unfolded()["weight"] = torch.as_tensor(weight, device="cpu")

    @property
    def mask(self) -> Tensor:
        """Which synapses exist, as ``[post, pre]``."""
        return self._unfolded()["mask"]

    @mask.setter
    def mask(self, mask: Tensor) -> None:
        self._unfolded()["mask"] = torch.as_tensor(mask, device="cpu")

    def _relist(self) -> None:
        """Bring the lists into line with the matrices, which may have been edited."""
        if not self._matrices:
            return
        weight, mask = self.weight.detach().cpu(), self.mask.cpu()
        if weight.dim() != 2 or weight.shape != mask.shape or mask.dtype != torch.bool:
            raise ValueError(
                f"The weight and the boolean mask from {self.sender!r} must be matrices of one shape, "
                f"not {tuple(weight.shape)} and {mask.dtype} of {tuple(mask.shape)}."
            )
        old = (self._post, self._pre)
        fits = extent(self._post) <= len(mask) and extent(self._pre) <= mask.shape[1]
        if not (fits and int(mask.sum()) == len(self._post) and mask[old].all()):
            if self._extras and not fits:
                raise ValueError(f"The matrices from {self.sender!r} cannot shrink: use the mask.")
            self._post, self._pre = mask.nonzero(as_tuple=True)
            for key, x in self._extras.items():
                whole = x.new_full(mask.shape, float(key == "Wt1")).index_put(old, x)
                self._extras[key] = whole[mask]
        self._listed = weight[self._post, self._pre]

    def _content(self) -> dict[str, Any]:
        self._relist()
        names = ("sender", "metadata", "values", "_post", "_pre", "_listed", "_extras")
        return {name: getattr(self, name) for name in names}

    def pattern(self) -> Pattern:
        """These very synapses, for ``Network.connect``, as when emergent drew them at random."""
        self._relist()
        return _Listed(self)

    def _rows(self, receivers: int) -> Iterator[slice]:
        """Where each receiver's synapses are in the lists."""
        starts = torch.searchsorted(
            self._post.contiguous(), torch.arange(receivers + 1, device="cpu")
        ).tolist()
        return itertools.starmap(slice, itertools.pairwise(starts))

    def __repr__(self) -> str:
        return f"SavedProjection(from {self.sender!r}, of shape {self._shape})"


@dataclass(eq=False)
class SavedLayer(_ByValue):
    """A layer, with the projections into it in order.

    Attributes:
        size: The number of units, as far as the file shows it.
        units: Values per unit by name, such as ``"Bias"``.
        unit_names: The names that some units have, by flat index.
    """

    size: int = 0
    projections: list[SavedProjection] = field(default_factory=list)
    metadata: dict[str, str] = field(default_factory=dict)
    units: dict[str, Tensor] = field(default_factory=dict)
    unit_names: dict[int, str] = field(default_factory=dict)

    @property
    def bias(self) -> Tensor:
        """Each unit's bias. Where a file has none they are zeros, and must be set as a whole."""
        return self.units.get(BIAS, torch.zeros(self.size, dtype=torch.float64, device="cpu"))

    @bias.setter
    def bias(self, bias: Tensor) -> None:
        self.units[BIAS] = torch.as_tensor(bias, device="cpu").flatten()


@dataclass
class SavedWeights(Mapping[str, SavedLayer]):
    """The layers of a weight file, by name. Numbers are float64, and ``==`` compares by value."""

    name: str = ""
    layers: dict[str, SavedLayer] = field(default_factory=dict)
    metadata: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> SavedLayer:
        return self.layers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.layers)

    def __len__(self) -> int:
        return len(self.layers)


def size_matrices(saved: SavedWeights, max_bytes: int) -> None:
    """Give each projection the sizes of its two layers, as far as anything in the file shows them."""
    sizes = {name: layer.size for name, layer in saved.items()}
    paths = [(name, path) for name, layer in saved.items() for path in layer.projections]
    for _, path in paths:
        sizes[path.sender] = max(sizes.get(path.sender, 0), extent(path._pre))
    for name, path in paths:
        path._shape, path._max_bytes = (saved[name].size, sizes[path.sender]), max_bytes


class _Listed(Pattern):
    def __init__(self, saved: SavedProjection) -> None:
        self.saved = saved

    def connect(self, ends: Ends) -> Connections:
        saved = self.saved
        return Connections.from_pairs(ends.shape, saved._post, saved._pre, saved._listed)

    def __repr__(self) -> str:
        return f"<the {len(self.saved._listed)} saved synapses from {self.saved.sender!r}>"


def extent(indices: Tensor) -> int:
    return int(indices.max()) + 1 if len(indices) else 0


def numerals(values: Tensor) -> list[str]:
    """The shortest text that reads back as the same number, in the tensor's own precision."""
    values = values.detach().cpu()
    array = (values if values.dtype == torch.float64 else values.float()).flatten().numpy()
    return [text.removesuffix(".0") for text in array.astype(str).tolist()]


def check_index(path: FilePath, line: int | None, where: str, index: int, max_bytes: int) -> None:
    if index < 0:
        raise fault(path, line, f"{where} has the negative unit index {shown(index)}.")
    if 8 * index >= min(max_bytes, 2**34):
        what = f"{where} has the unit index {shown(index)}, and so large a layer takes"
        raise too_large(path, line, what, max_bytes)


@dataclass
class Gathered:
    """A projection's synapses while they are being read."""

    sender: str
    metadata: dict[str, str] = field(default_factory=dict)
    post: list[int] = field(default_factory=list)
    pre: list[int] = field(default_factory=list)
    numbers: dict[str, list[float]] = field(default_factory=dict)
    seen: set[int] = field(default_factory=set)

    def add(self, receiver: int, senders: list[int], numbers: dict[str, list[float]]) -> str | None:
        """Take one receiver's synapses, or say what is wrong with them."""
        if receiver in self.seen:
            return "is listed twice"
        if len(set(senders)) < len(senders):
            return "lists a sender twice"
        for name, values in numbers.items():
            if len(values) != len(senders):
                return f"has {len(senders)} senders, but {len(values)} values of {name}"
        self.seen.add(receiver)
        if senders:
            if self.pre and numbers.keys() != self.numbers.keys():
                return f"has {list(numbers)} for each synapse, but others have {list(self.numbers)}"
            self.post += [receiver] * len(senders)
            self.pre += senders
            for name, values in numbers.items():
                self.numbers.setdefault(name, []).extend(values)
        return None

    def finish(self) -> SavedProjection:
        post, order = torch.from_numpy(np.array(self.post, np.int64)).sort(stable=True)
        numbers = {
            name: torch.from_numpy(np.array(values, np.float64))[order]
            for name, values in {"Wt": [], **self.numbers}.items()
        }
        pre = torch.from_numpy(np.array(self.pre, np.int64))[order]
        made = SavedProjection._from_lists(self.sender, post, pre, numbers.pop("Wt"))
        made.metadata, made._extras = self.metadata, numbers
        return made
