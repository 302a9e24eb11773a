"""A selection of a layer's units: ``View`` for users, and ``Units`` for the package itself."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._support.devices import CPU, float64_home, moved
from .guard import guarded
from .part import Part
from .variables import Variable, as_tensor, broadcasts_to


def _pick(numbers: Tensor, index: Any) -> Tensor:
    """Index as torch does, or as NumPy does where a slice goes backwards, which torch refuses."""
    items = index if isinstance(index, tuple) else (index,)
    if not any(isinstance(item, slice) and (item.step or 1) < 0 for item in items):
        return numbers[index]
    plain = tuple(item.numpy() if isinstance(item, Tensor) else item for item in items)
    return torch.from_numpy(numbers.numpy()[plain].copy())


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
        if numbers is not None and torch.equal(
            numbers, torch.arange(first, first + len(numbers), device="cpu")
        ):
            numbers = None
        self.__dict__.update(layer=layer, shape=shape, _first=first, _units=numbers, _moved={})

    @property
    def size(self) -> int:
        """The number of units."""
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> View:
        try:
            chosen = _pick(Units(self).numbers().reshape(self.shape), moved(index, CPU))
        except IndexError as error:
            raise IndexError(f"{self.layer._label} has shape {self.shape}: {error}") from None
        numbers = chosen.reshape(-1).contiguous()
        ordered = bool((numbers[1:] > numbers[:-1]).all())
        if not len(numbers) or not (ordered or len(numbers.unique()) == len(numbers)):
            raise ValueError(f"{self.layer._label}: a view must select units, and each only once.")
        return View(self.layer, tuple(chosen.shape) or (1,), numbers)

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_") or self.__dict__.get("layer") is None:
            raise AttributeError(name)
        values = Units(self).read(name)
        values = values.expand(*values.shape[:-1], self.size)
        return values.unflatten(-1, self.shape).clone()

    @property
    def _guard(self) -> Any:
        return self.layer._guard

    @guarded()
    def __setattr__(self, name: str, value: Any) -> None:
        (part, variable), label = Units(self).find(name), self.layer._label
        if variable.kind != "constant" and variable.per != "unit":
            raise ValueError(
                f"{label}: {name} has one value per {variable.per}; set it on the layer."
            )
        whole = Units(View(self.layer, self.layer.shape)).read(name, precise=True).detach()
        whole = whole.to(float64_home(whole.device))
        whole = whole.expand(*whole.shape[:-1], self.layer.size).to(torch.float64, copy=True)
        given = as_tensor(f"{label}: {name}", value).to(whole.device).double()
        rows = tuple(whole.shape[:-1])
        if not broadcasts_to(given.shape, rows + self.shape):
            raise ValueError(
                f"{label}: this view's {name} has shape {rows + self.shape}, and cannot take a "
                f"value of shape {tuple(given.shape)}."
            )
        given = given.expand(rows + self.shape).reshape((*rows, -1))
        whole[..., Units(self).numbers(whole.device)] = given
        setattr(
            part if "." in name or name != variable.name else self.layer,
            variable.name,
            whole.unflatten(-1, self.layer.shape),
        )

    def __repr__(self) -> str:
        owner = "no layer" if self.layer is None else self.layer._label
        return f"View({self.size} units of {owner})"


class Units:
    """The units that a view selects. These names cannot be the view's, where any name is a variable.

    Attributes:
        listed: The flat numbers of the units, or None if they count up from ``first``.
    """

    def __init__(self, view: View) -> None:
        self.view, self.layer, self.shape, self.size = view, view.layer, view.shape, view.size
        self.first, self.listed = view._first, view._units

    @property
    def identity(self) -> object:
        """A key that is equal for views that are known to be the same units."""
        return (id(self.layer), self.first, self.size) if self.listed is None else id(self.view)

    @property
    def is_whole(self) -> bool:
        return self.listed is None and (self.layer is None or self.size == self.layer.size)

    def numbers(self, device: torch.device | str = "cpu") -> Tensor:
        """Return the flat numbers of the units in their layer."""
        if self.listed is None:
            return torch.arange(self.first, self.first + self.size, device=device)
        kept = self.view._moved  # A copy from the CPU cannot be part of a CUDA graph, so keep it.
        if self.listed.device != torch.device(device) and str(device) not in kept:
            with torch.inference_mode(False):
                kept[str(device)] = self.listed.to(device)
        return kept.get(str(device), self.listed)

    def select(self, flat: Tensor) -> Tensor:
        """Pick the view's columns of ``[..., units of the layer]``."""
        if self.listed is not None:
            return flat.index_select(-1, self.numbers(flat.device))
        return flat if self.is_whole else flat.narrow(-1, self.first, self.size)

    def embed(self, values: Tensor) -> Tensor:
        """Turn ``[batch, units of the view]`` into ``[batch, *layer's shape]``, with zeros elsewhere."""
        if not self.is_whole:
            whole = values.new_zeros(len(values), self.layer.size)
            values = whole.index_copy(1, self.numbers(values.device), values)
        return values.unflatten(1, self.shape if self.layer is None else self.layer.shape)

    def find(self, name: str) -> tuple[Part, Variable]:
        """Find a variable of the layer. ``output`` and ``signal`` stand for those that they name."""
        name = getattr(self.layer, name) if name in ("output", "signal") else name
        part, own = self.layer._find("", name)
        return part, part._variables[own]

    def read(self, name: str, *, precise: bool = False) -> Tensor:
        """Return a variable with the units flattened, or with one element if all units share it."""
        part, variable = self.find(name)
        tensor = part._tensor(variable.name)
        tensor = part._precise(variable.name).expand(tensor.shape) if precise else tensor
        rows = tuple(tensor.shape[:1]) if variable.batched else ()
        if variable.per == "layer":
            return tensor.reshape((*rows, 1) if rows else ())
        whole = tensor.reshape(rows + self.layer._geometry.views[variable.per])
        return self.select(whole.expand(rows + self.layer.shape).reshape((*rows, -1)))
