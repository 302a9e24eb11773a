"""What an operator of torch means for a CUDA device: whether it launches, allocates or waits."""

from dataclasses import dataclass
from typing import Any

import torch
from torch._C import DispatchKey

_ALLOCATING = {"empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided"}
_RESHAPING = {"_unsafe_view", "resize_", "resize_as_", "set_", "is_same_size", "is_set_to"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index"}
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"),
    *("linalg_eig", "linalg_eigvals", "_linalg_eigvals", "_linalg_eigh", "_linalg_svd"),
}


@dataclass(frozen=True, slots=True)
class Traits:
    name: str
    is_composite: bool  # It is made of other operators, which are what the device sees.
    is_custom: bool
    touches_values: bool
    leaves_uninitialised: bool
    is_copy: bool
    is_indexing: bool
    is_mutable: bool
    writes_first: bool
    allocates: bool
    waits: bool


def has_kernel(operator: torch._ops.OpOverload, key: DispatchKey) -> bool:
    return torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), key)


def study(operator: torch._ops.OpOverload) -> Traits:
    name, schema = operator.overloadpacket.__name__, operator._schema
    is_view = operator.is_view or torch.Tag.inplace_view in operator.tags
    keeps_values = is_view or name in _RESHAPING
    first = schema.arguments[0].alias_info if schema.arguments else None
    return Traits(
        name=name,
        is_composite=has_kernel(operator, DispatchKey.CompositeImplicitAutograd)
        and not has_kernel(operator, DispatchKey.CPU),
        is_custom=operator.namespace not in ("aten", "prims"),
        touches_values=not keeps_values and name not in _ALLOCATING,
        leaves_uninitialised=name in _ALLOCATING,
        is_copy=name in ("copy_", "_to_copy"),
        is_indexing=name in _INDEXING,
        is_mutable=schema.is_mutable,
        writes_first=first is not None and first.is_write,
        allocates=not keeps_values,
        waits=name in _WAITING,
    )


def indexing_waits(name: str, arguments: tuple[Any, ...]) -> bool:
    """Whether the indices have to be uploaded, or a mask has to be counted first."""
    indices = [index for index in arguments[1] if index is not None]
    if any(index.is_cpu and index.dim() for index in indices):
        return True
    if not any(index.dtype in (torch.bool, torch.uint8) for index in indices):
        return False
    # One number that is put through one mask becomes a masked_fill.
    accumulates = len(arguments) > 3 and arguments[3]
    fills = "put" in name and len(indices) == 1 and arguments[2].numel() == 1 and not accumulates
    return not fills
