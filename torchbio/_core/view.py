"""A selection of a layer's units."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .part import Part
from .variables import as_tensor, broadcasts_to


class View:
    """Some units of a layer, as given by ``layer[index]``.

    A view can be either end of a projection, and can be recorded. Its per-unit variables and
    constants can be set like the layer's; reading one gives a copy.

    Attributes:
        layer: The layer.
        shape: The shape that the index selects.
    """

    layer: Any
    shape: tuple[int, ...]
    _first: int
    _moved: dict[str, Tensor]
    _units: Tensor | None  # The flat numbers of the units, unless they count up from `_first`.

    def __init__(self, layer: Any, shape: tuple[int, ...], numbers: Tensor | None = None) -> None:
        first = 0 if numbers is None else int(numbers[0])
        if numbers is not None and torch.equal(numbers, torch.arange(first, first + len(numbers))):
            numbers = None
        self.__dict__.update(layer=layer, shape=shape, _first=first, _units=numbers, _moved={})

    @property
    def size(self) -> int:
        """The number of units."""
        return math.prod(self.shape)

    @property
    def _identity(self) -> object:
        """Equal for views that are known to be the same units."""
        return (id(self.layer), self._first, self.size) if self._units is None else id(self)

    @property
    def _is_whole(self) -> bool:
        return self._units is None and (self.layer is None or self.size == self.layer.size)

    def _numbers(self, device: torch.device | str = "cpu") -> Tensor:
        """The flat numbers of the units in their layer."""
        if self._units is None:
            return torch.arange(self._first, self._first + self.size, device=device)
        # Kept, because a copy from the host cannot be part of a CUDA graph.
        if self._units.device != torch.device(device) and str(device) not in self._moved:
            with torch.inference_mode(False):
                self._moved[str(device)] = self._units.to(device)
        return self._moved.get(str(device), self._units)

    def __getitem__(self, index: Any) -> View:
        index = index.cpu() if isinstance(index, Tensor) else index
        try:
            chosen = self._numbers().reshape(self.shape)[index]
        except IndexError as error:
            raise IndexError(f"{self.layer._label} has shape {self.shape}: {error}") from None
        numbers = chosen.reshape(-1).contiguous()
        ordered = bool((numbers[1:] > numbers[:-1]).all())
        if not len(numbers) or not (ordered or len(numbers.unique()) == len(numbers)):
            raise ValueError(f"{self.layer._label}: a view must select units, and each only once.")
        return View(self.layer, tuple(chosen.shape) or (1,), numbers)

    def _select(self, flat: Tensor) -> Tensor:
        """The view's columns of ``[..., units of the layer]``."""
        if self._units is not None:
            return flat.index_select(-1, self._numbers(flat.device))
        return flat if self._is_whole else flat.narrow(-1, self._first, self.size)

    def _embed(self, values: Tensor) -> Tensor:
        """``[batch, units of the view]`` as ``[batch, *layer's shape]``, with zeros elsewhere."""
        if not self._is_whole:
            whole = values.new_zeros(len(values), self.layer.size)
            values = whole.index_copy(1, self._numbers(values.device), values)
        return values.unflatten(1, self.shape if self.layer is None else self.layer.shape)

    def _find(self, name: str) -> tuple[Part, str]:
        """Where a variable of the layer lives. ``output`` and ``signal`` stand for those it names."""
        found: tuple[Part, str] = self.layer._find(
            "", getattr(self.layer, name) if name in ("output", "signal") else name
        )
        return found

    def _read(self, name: str, *, precise: bool = False) -> Tensor:
        """A variable with the units flattened, or with one element if all units share it."""
        part, own = self._find(name)
        variable, geometry = part._variables[own], self.layer._geometry
        tensor = (
            part._precise(own).expand(part._tensor(own).shape) if precise else part._tensor(own)
        )
        rows = tuple(tensor.shape[:1]) if variable.batched else ()
        if variable.per == "layer":
            return tensor.reshape((*rows, 1) if rows else ())
        whole = tensor.reshape(rows + geometry.views[variable.per]).expand(rows + self.layer.shape)
        return self._select(whole.reshape((*rows, -1)))

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_") or self.__dict__.get("layer") is None:
            raise AttributeError(name)
        values = self._read(name)
        values = values.expand(*values.shape[:-1], self.size)
        return values.unflatten(-1, self.shape).clone()

    def __setattr__(self, name: str, value: Any) -> None:
        part, own = self._find(name)
        variable, label = part._variables[own], self.layer._label
        if variable.kind != "constant" and variable.per != "unit":
            raise ValueError(
                f"{label}: {name} has one value per {variable.per}; set it on the layer."
            )
        whole = View(self.layer, self.layer.shape)._read(name, precise=True).detach()
        whole = whole.expand(*whole.shape[:-1], self.layer.size).to(torch.float64, copy=True)
        given, rows = as_tensor(f"{label}: {name}", value).to(whole), tuple(whole.shape[:-1])
        if not broadcasts_to(given.shape, rows + self.shape):
            raise ValueError(
                f"{label}: this view's {name} has shape {rows + self.shape}, and cannot take a "
                f"value of shape {tuple(given.shape)}."
            )
        whole[..., self._numbers(whole.device)] = given.expand(rows + self.shape).reshape(
            (*rows, -1)
        )
        setattr(part, own, whole.unflatten(-1, self.layer.shape))

    def __repr__(self) -> str:
        owner = "no layer" if self.layer is None else self.layer._label
        return f"View({self.size} units of {owner})"
