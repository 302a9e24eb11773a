"""Restarts state, and treats the rows of a batch apart where their sequences end at different times."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .component import Component, components_in, holding
from .part import Part
from .recomputing import note_checkpoints
from .variables import Variable, as_tensor

# These hold readings of the clock that all rows share.
_TIMES = ("_relaxed_at", "_last_spike", "_t_pre", "_t_post")


def _by_row(component: Component) -> list[tuple[Part, Variable]]:
    return [(p, v) for p, v in component._members() if v.kind == "carried" and v.batched]


def _rows_of(component: Component) -> int:
    """Count the rows of the user's batch. A shared kernel has several of its own for each."""
    geometry = component._geometry
    return int(geometry.batch // getattr(geometry, "positions", 1))


def _spread(rows: Tensor, state: Tensor, variable: Variable) -> Tensor:
    """Turn one boolean for each row of the user's batch into a mask that broadcasts against state."""
    each = state.shape[variable.batch_dim] // len(rows)
    spare = state.dim() - variable.batch_dim - 1
    return rows.to(state.device).repeat_interleave(each).reshape(-1, *[1] * spare)


def _replace_rows(part: Part, variable: Variable, rows: Tensor, values: Tensor) -> None:
    """Give the rows where ``rows`` is true other values. Gradients pass to both old and new."""
    old, geometry = part._tensor(variable.name), part._geometry
    assert geometry is not None
    records = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(records):
        new = geometry.lay_out(torch.where(_spread(rows, old, variable), values, old), variable.per)
    part._buffers[variable.name] = new
    geometry.in_graph = geometry.in_graph or new.requires_grad


def _chosen(label: str, rows: Tensor, batch: int) -> Tensor:
    """Turn numbers of rows, or a mask, into a mask."""
    if rows.dtype == torch.bool:
        if rows.shape != (batch,):
            raise ValueError(
                f"reset_state: rows has shape {tuple(rows.shape)}, but {label} has {batch} rows."
            )
        return rows
    if rows.numel() and not -batch <= int(rows.min()) <= int(rows.max()) < batch:
        raise IndexError(f"reset_state: rows is {rows.tolist()}, but {label} has {batch} rows.")
    mask = torch.zeros(batch, dtype=torch.bool, device=rows.device)
    return mask.index_fill(0, rows.long().reshape(-1), True)


def reset_state(module: nn.Module, rows: int | Sequence[int] | Tensor | None = None) -> None:
    """Restart the carried state and the clock of every part in a module.

    Learned state stays as it is. The next input may have any batch size.

    Args:
        module: Any module.
        rows: Restart only these rows of the batch, given by their numbers or by one boolean per
            row. The others keep their state and its gradient. The batch size stays, and the clock,
            which all rows share, runs on.
    """
    components = components_in(module)
    with holding(components, "reset_state"):
        if rows is None:
            for component in components:
                component._restart()
        else:
            _reset_rows(components, rows)


def _reset_rows(components: list[Component], rows: int | Sequence[int] | Tensor) -> None:
    given = as_tensor("reset_state: rows", rows)
    if given.dim() > 1 or (given.is_floating_point() and given.numel()):
        raise TypeError(f"reset_state: rows takes whole numbers or booleans, not {rows!r}.")
    if not torch.compiler.is_compiling():
        note_checkpoints(components)
    masks = {}
    for component in components:
        component._recover()
        component._upkeep().refresh()
        geometry = component._geometry
        if "state" in geometry.demands and not geometry.running:
            component._resize(geometry.demands["state"])
        if _by_row(component) and (geometry.running or "state" in geometry.demands):
            masks[component] = _chosen(component._label, given, _rows_of(component))
    for component, mask in masks.items():
        for part, variable in _by_row(component):
            first = part._at_rest(variable.name)
            if variable.name in _TIMES:
                first = first + _clock(component).to(first.dtype)
            _replace_rows(part, variable, mask, first)


def _clock(component: Component) -> Tensor:
    return component._tensor("_tick") - component._tensor("_origin")


class RowEnds:
    """Keeps the state of rows whose sequences have ended, while the batch runs on."""

    def __init__(self) -> None:
        self.kept: dict[tuple[Part, str], Tensor] = {}
        self.ended: Tensor | None = None

    def keep(self, components: list[Component], rows: Tensor, steps_left: int) -> None:
        """Keep the state where ``rows`` is true, for a clock that is ``steps_left`` further on."""
        for component in components:
            if _by_row(component) and component._geometry.batch % len(rows):
                raise ValueError(
                    f"There are {len(rows)} lengths, but {component._label} has "
                    f"{_rows_of(component)} rows. Its input must be [time, batch, ...]."
                )
            for part, variable in _by_row(component):
                now, key = part._tensor(variable.name), (part, variable.name)
                if variable.depth is not None:
                    # The clock says which entry of a ring is the newest.
                    now = now.roll(steps_left, 0)
                elif variable.name in _TIMES:
                    now = now + steps_left
                mask = _spread(rows, now, variable)
                self.kept[key] = torch.where(mask, now, self.kept.get(key, now.detach()))
        self.ended = rows if self.ended is None else self.ended | rows

    def put_back(self) -> None:
        for (part, name), values in self.kept.items():
            assert self.ended is not None
            _replace_rows(part, part._variables[name], self.ended, values)
