"""Several processes that share each batch, through ``torch.distributed``."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributed


def join(device: torch.device) -> None:
    """Under ``torchrun``, start the process group unless the user has."""
    launched = "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1
    if launched and not distributed.is_initialized():
        if device.type == "cuda":
            torch.cuda.set_device(device)  # Where NCCL puts the objects that it exchanges.
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")


def own_device(device: torch.device) -> torch.device:
    """Under ``torchrun``, turn a kind of device into this process's one. A numbered one stays."""
    if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    return device


def count() -> int:
    return (
        distributed.get_world_size()
        if distributed.is_available() and distributed.is_initialized()
        else 1
    )


def rank() -> int:
    return distributed.get_rank() if count() > 1 else 0


def gather(value: Any) -> list[Any]:
    """Each rank's value, on all of them."""
    if count() == 1:
        return [value]
    values: list[Any] = [None] * count()
    distributed.all_gather_object(values, value)
    return values


def from_first(value: Any) -> Any:
    box = [value]
    distributed.broadcast_object_list(box, src=0)
    return box[0]


@dataclass(frozen=True)
class Share:
    """This process's rows of a batch. With none, it runs one row that counts for nothing."""

    first: int
    rows: int
    total: int

    @classmethod
    def of(cls, total: int) -> Share:
        each, spare = divmod(total, count())
        return cls(rank() * each + min(rank(), spare), each + (rank() < spare), total)

    @classmethod
    def given(cls, rows: int) -> Share:
        """Where each process has brought rows of its own."""
        sizes = gather(rows)
        return cls(sum(sizes[: rank()]), rows, sum(sizes))

    def combine(self, how: str, local: Tensor, neutral: float) -> Tensor:
        """The sum, maximum or minimum over all ranks."""
        result = local.detach().clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(
            result if self.rows else result.fill_(neutral),
            getattr(distributed.ReduceOp, how.upper()),
        )
        return result
