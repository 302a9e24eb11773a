"""Makes the coming and going of a part's hooks count as changes of its structure.

A network then needs to look for hooks only when a revision has changed, and not in every call.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import Any

from torch.utils.hooks import RemovableHandle


class _Handle(RemovableHandle):
    """Torch's handle, which also tells the part when the hook is removed."""

    part: Callable[[], Any] | None = None

    def remove(self) -> None:
        super().remove()
        if self.part is not None and (part := self.part()) is not None:
            part._changed()

    def __getstate__(self) -> Any:
        return super().__getstate__(), self.part and self.part()  # type: ignore[no-untyped-call]

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state[0])
        self.part = None if state[1] is None else weakref.ref(state[1])


def noting_hooks(register: Callable[..., RemovableHandle]) -> Callable[..., RemovableHandle]:
    @functools.wraps(register)
    def noting(part: Any, *args: Any, **options: Any) -> RemovableHandle:
        handle = object.__new__(_Handle)
        vars(handle).update(vars(register(part, *args, **options)), part=weakref.ref(part))
        part._changed()
        return handle

    return noting
