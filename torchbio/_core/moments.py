"""Lets a backward pass see modules as they were during its forward pass."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import nn

from .component import Component
from .guard import Holding

_OF_GEOMETRY = ("batch", "shapes", "views", "sparse", "in_graph")


class Standing:
    """The tensors that modules have, and what gives those their shapes. It can be noted and put back."""

    def __init__(self, components: Sequence[Component], modules: Sequence[nn.Module]) -> None:
        self.components = components
        geometries = [vars(component._geometry) for component in components]
        self.tables: list[dict[str, Any]] = [
            vars(module)[name]
            for module in modules
            for name in ("_buffers", "_parameters", "_variables")
            if vars(module).get(name)
        ]
        self.tables += [geometry[name] for geometry in geometries for name in ("shapes", "views")]
        self.fields = [(each, name) for each in geometries for name in _OF_GEOMETRY if name in each]
        derived = ((vars(each), name) for each in components for name in ("_cache", "_names"))
        self.fields += [(home, name) for home, name in derived if name in home]
        self.fields += [(vars(module), "training") for module in modules]

    def note(self) -> Any:
        """Return the present. It holds the tensors themselves, and no copies."""
        return [table.copy() for table in self.tables], [home[name] for home, name in self.fields]

    def put_back(self, noted: Any) -> None:
        for table, content in zip(self.tables, noted[0], strict=True):
            table.clear()
            table.update(content)
        for (home, name), value in zip(self.fields, noted[1], strict=True):
            home[name] = value

    @contextmanager
    def as_it_was(self, noted: Any) -> Iterator[None]:
        with Holding(self.components, "A backward pass"):
            present = self.note()
            try:
                self.put_back(noted)
                yield
            finally:
                self.put_back(present)
