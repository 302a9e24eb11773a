"""The mapping that holds a network's layers, or its projections."""

from __future__ import annotations

from collections.abc import ItemsView, Iterator, KeysView, ValuesView
from typing import Generic, TypeVar

from torch import nn

from .._support.errors import suggest

_Member = TypeVar("_Member", bound=nn.Module)


class Named(nn.Module, Generic[_Member]):
    """A read-only mapping of submodules, under names that torch itself would refuse."""

    def __init__(self) -> None:
        super().__init__()
        self._members: dict[str, _Member] = {}

    def _insert(self, name: str, member: _Member) -> None:
        key = name.replace("%", "%25").replace(".", "%2E")
        self._modules[f"%{ord(key[0]):02X}{key[1:]}" if hasattr(self, key) else key] = member
        self._members[name] = member

    def __getitem__(self, name: str) -> _Member:
        if name not in self._members:
            raise KeyError(f"The network has no {name!r}. {suggest(name, self._members)}")
        return self._members[name]

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def keys(self) -> KeysView[str]:
        return self._members.keys()

    def values(self) -> ValuesView[_Member]:
        return self._members.values()

    def items(self) -> ItemsView[str, _Member]:
        return self._members.items()
