"""Leabra layers that stand for real numbers, by a bump of activity over units with preferred values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core import Shape, as_shape, as_tensor
from ...inhibition import FFFB
from .averages import ExpectedActivity
from .layer import LeabraLayer

Range = tuple[float, float]

_MARGIN = 2.0  # In widths: how far the preferred values reach beyond the range.


def _as_range(what: str, given: Any) -> Range:
    pair = isinstance(given, Sequence) and len(given) == 2
    if not pair or not all(isinstance(x, int | float) for x in given):
        raise TypeError(f"{what} is a pair of numbers (low, high), not {given!r}.")
    if not -math.inf < given[0] < given[1] < math.inf:
        raise ValueError(f"{what} must rise from one finite number to another, not {given!r}.")
    return float(given[0]), float(given[1])


class _Axis:
    """Evenly spaced preferred values, with Gaussian tuning. ``width`` is in steps between units."""

    def __init__(self, owner: str, name: str, units: int, limits: Any, width: float) -> None:
        self.name, self.units, self.width = name, units, width
        self.low, self.high = _as_range(f"{owner}: {name}", limits)
        if not 0 < width < math.inf:
            raise ValueError(f"{owner}: width must be positive, not {width!r}.")
        inner = units - 1 - 2 * _MARGIN * width
        if inner < 1:
            raise ValueError(
                f"{owner}: a bump of width {width:g} needs at least "
                f"{math.ceil(2 + 2 * _MARGIN * width)} units, not {units}. Add units, or lower width."
            )
        self.step = (self.high - self.low) / inner
        self.coverage = width * math.sqrt(2 * math.pi) / units  # A bump's mean activity.

    def preferred(self, like: Tensor) -> Tensor:
        places = torch.arange(self.units, device=like.device, dtype=like.dtype)
        return self.low + (places - _MARGIN * self.width) * self.step

    def bump(self, values: Tensor, owner: str) -> Tensor:
        if values.numel() and not values.is_meta:
            low, high = (float(x) for x in torch.aminmax(values.detach()))
            slack = 1e-6 * max(abs(self.low), abs(self.high))
            if not self.low - slack <= low <= high <= self.high + slack:
                raise ValueError(
                    f"{owner}: the values run from {low:g} to {high:g}, but {self.name} is "
                    f"({self.low:g}, {self.high:g}). Widen it, or clamp them."
                )
        distance = (values[..., None] - self.preferred(values)) / (self.width * self.step)
        return torch.exp(-0.5 * distance**2)

    def centre(self, act: Tensor) -> Tensor:
        """The mean preferred value, weighted by activity; the middle of the range in silence."""
        middle = (self.low + self.high) / 2
        return middle + (act * (self.preferred(act) - middle)).sum(-1) / act.sum(-1).clamp(min=1e-6)

    def off(self, given: Tensor, wanted: Tensor, tolerance: float) -> Tensor:
        """The error, scaled so that the tolerance is a trainer's 0.5."""
        return (wanted - given) * (0.5 / (tolerance * (self.high - self.low)))


class _ValueLayer(LeabraLayer):
    def __init__(self, shape: Shape, tolerance: float, active: float, **options: Any) -> None:
        options.setdefault("expected", ExpectedActivity(min(active, 1.0)))
        super().__init__(shape, **options)
        if not 0 < tolerance < math.inf:
            raise ValueError(f"{self._label}: tolerance must be positive, not {tolerance!r}.")
        self.tolerance = tolerance

    def _values(self, data: Any) -> Tensor:
        tensor = as_tensor(f"{self._label}: the values", data)
        return tensor if tensor.is_floating_point() else tensor.to(self.act.dtype)

    def _is_pattern(self, data: Tensor) -> bool:
        shaped = tuple(data.shape[-len(self.shape) :]) == self.shape and data.dim() > 1
        return shaped or (data.dim() == 2 and data.shape[1] == self.size)

    def _activity(self, act: Tensor | None) -> Tensor:
        tensor = self.act_m if act is None else self._values(act)
        if tuple(tensor.shape[-len(self.shape) :]) == self.shape:
            return tensor
        if tensor.shape[-1:] != (self.size,):
            raise ValueError(
                f"{self._label}: the activity has shape {tuple(tensor.shape)}, but the layer is "
                f"{self.shape}."
            )
        return tensor.unflatten(-1, self.shape)

    def _refuse(self, data: Tensor, wanted: str) -> ValueError:
        return ValueError(
            f"{self._label}: the data has shape {tuple(data.shape)}. Pass {wanted}, or patterns "
            f"of shape (rows, {', '.join(map(str, self.shape))})."
        )


class ScalarValueLayer(_ValueLayer):
    """Stands for a number. With a shape of 4 dimensions, each pool stands for one of its own.

    A data column holds the numbers, ``[rows]`` or ``[rows, *pools]``, or ready patterns. The preferred
    values reach a little beyond the range, so that a bump at either end is whole.

    Args:
        shape: The units' arrangement. They count in flat order.
        limits: The range, ``(low, high)``. A value outside it is an error.
        width: The bump's standard deviation, in units. By default a fourteenth of their number.
        tolerance: The share of the range by which a response may be off, for a ``Trainer``'s error.
        **options: Those of ``LeabraLayer``.
    """

    def __init__(
        self,
        shape: Shape,
        *,
        limits: Range = (0.0, 1.0),
        width: float | None = None,
        tolerance: float = 0.05,
        **options: Any,
    ) -> None:
        name = type(self).__name__
        sizes = as_shape(name, shape)
        pools = sizes[:2] if len(sizes) == 4 else ()
        units = math.prod(sizes[len(pools) :])
        axis = _Axis(name, "limits", units, limits, _width(width, units))
        if pools:
            options = {"inhibition": False, "pool_inhibition": FFFB(), **options}
        super().__init__(shape, tolerance, axis.coverage, **options)
        self._axis, self._pools = axis, pools

    @property
    def limits(self) -> Range:
        return self._axis.low, self._axis.high

    def encode(self, data: Any) -> Tensor:
        """Numbers as patterns, ``[..., *shape]``. Patterns pass unchanged."""
        values, pools = self._values(data), self._pools
        if self._is_pattern(values):
            return values
        if values.dim() == 2 and values.shape[1] == math.prod(pools) and values.shape != pools:
            values = values.reshape(len(values), *pools)
        lead = values.dim() - len(pools)
        if lead not in (0, 1) or tuple(values.shape[lead:]) != pools:
            raise self._refuse(values, f"{math.prod(pools)} number(s) per row")
        return self._axis.bump(values, self._label).reshape(*values.shape[:lead], *self.shape)

    def decode(self, act: Tensor | None = None) -> Tensor:
        """The numbers that patterns stand for. By default those of ``act_m``."""
        flat = self._activity(act).flatten(len(self._pools) - len(self.shape))
        return self._axis.centre(flat)

    def mismatch(self, response: Tensor, target: Tensor) -> Tensor:
        off = self._axis.off(self.decode(response), self.decode(target), self.tolerance)
        return _wrong_if_silent(off.reshape(len(off), -1), response)


class TwoDValueLayer(_ValueLayer):
    """Stands for a point: x rises along each row of units, and y from row to row.

    A data column holds the points, ``[rows, 2]``, or ready patterns.

    Args:
        shape: ``(rows, columns)``.
        x_limits: The range of x.
        y_limits: The range of y.
        width: The bump's standard deviation, in units. By default a tenth of each side.
        tolerance: As in ``ScalarValueLayer``, for each coordinate.
        **options: Those of ``LeabraLayer``.
    """

    def __init__(
        self,
        shape: Shape,
        *,
        x_limits: Range = (0.0, 1.0),
        y_limits: Range = (0.0, 1.0),
        width: float | None = None,
        tolerance: float = 0.05,
        **options: Any,
    ) -> None:
        name = type(self).__name__
        sizes = as_shape(name, shape)
        if len(sizes) != 2:
            raise ValueError(f"{name}: the shape is (rows, columns), not {sizes}.")
        x = _Axis(name, "x_limits", sizes[1], x_limits, _width(width, 1.4 * sizes[1]))
        y = _Axis(name, "y_limits", sizes[0], y_limits, _width(width, 1.4 * sizes[0]))
        super().__init__(shape, tolerance, x.coverage * y.coverage, **options)
        self._x, self._y = x, y

    def encode(self, data: Any) -> Tensor:
        """Points ``[..., 2]`` as patterns. Patterns pass unchanged."""
        points = self._values(data)
        if self._is_pattern(points):
            return points
        if points.shape[-1:] != (2,):
            raise self._refuse(points, "(x, y) in each row")
        x, y = self._x.bump(points[..., 0], self._label), self._y.bump(points[..., 1], self._label)
        return y[..., :, None] * x[..., None, :]

    def decode(self, act: Tensor | None = None) -> Tensor:
        """The points ``[..., 2]`` that patterns stand for. By default those of ``act_m``."""
        act = self._activity(act)
        return torch.stack([self._x.centre(act.sum(-2)), self._y.centre(act.sum(-1))], -1)

    def mismatch(self, response: Tensor, target: Tensor) -> Tensor:
        given, wanted = self.decode(response), self.decode(target)
        axes = enumerate((self._x, self._y))
        off = [axis.off(given[:, n], wanted[:, n], self.tolerance) for n, axis in axes]
        return _wrong_if_silent(torch.stack(off, 1), response)


class MotorForceLayer(ScalarValueLayer):
    r"""A force for each state of a joint: a pool for each velocity (row) and position (column).

    Each pool stands for a force. A state weighs the pools by
    :math:`\exp(-(\Delta p / w)^2 - (\Delta v / w)^2)`, with the distances as shares of their ranges;
    beyond a range it counts as at its end. A data column holds ``(force, position, velocity)`` in
    each row, and gives each pool the force's bump times its weight.

    Args:
        shape: ``(velocities, positions, unit rows, unit columns)``.
        position_limits: The positions of the first and the last column of pools.
        velocity_limits: The velocities of the first and the last row.
        reach: :math:`w`.
        **options: Those of ``ScalarValueLayer``. ``limits`` is the range of the force.
    """

    def __init__(
        self,
        shape: Shape,
        *,
        position_limits: Range = (0.0, 2.0),
        velocity_limits: Range = (-0.1, 0.1),
        reach: float = 0.2,
        **options: Any,
    ) -> None:
        name = type(self).__name__
        sizes = as_shape(name, shape)
        if len(sizes) != 4 or min(sizes[:2]) < 2:
            raise ValueError(f"{name}: the shape needs at least 2 by 2 pools, but is {sizes}.")
        if not 0 < reach < math.inf:
            raise ValueError(f"{name}: reach must be positive, not {reach!r}.")
        super().__init__(shape, **options)
        self._positions = _as_range(f"{name}: position_limits", position_limits)
        self._velocities = _as_range(f"{name}: velocity_limits", velocity_limits)
        self._reach = reach

    def _closeness(self, position: Tensor, velocity: Tensor) -> Tensor:
        """The logarithm of each pool's weight, ``[..., velocities, positions]``."""

        def along(values: Tensor, limits: Range, count: int) -> Tensor:
            share = ((values - limits[0]) / (limits[1] - limits[0])).clamp(0, 1)
            places = torch.linspace(0, 1, count, device=values.device, dtype=values.dtype)
            return -(((share[..., None] - places) / self._reach) ** 2)

        rows = along(velocity, self._velocities, self.shape[0])
        return rows[..., :, None] + along(position, self._positions, self.shape[1])[..., None, :]

    def encode(self, data: Any) -> Tensor:
        """Rows of ``(force, position, velocity)`` as patterns. Patterns pass unchanged."""
        rows = self._values(data)
        if self._is_pattern(rows):
            return rows
        if rows.shape[-1:] != (3,):
            raise self._refuse(rows, "(force, position, velocity) in each row")
        bump = self._axis.bump(rows[..., 0], self._label).unflatten(-1, (1, 1, *self.shape[2:]))
        return bump * self._closeness(rows[..., 1], rows[..., 2]).exp()[..., None, None]

    def force(self, position: Any, velocity: Any, act: Tensor | None = None) -> Tensor:
        """The weighted mean of the pools' forces, for a state or one per row."""
        forces = self.decode(act)
        closeness = self._closeness(*(self._values(x).to(forces) for x in (position, velocity)))
        return (closeness.flatten(-2).softmax(-1) * forces.flatten(-2)).sum(-1)

    def mismatch(self, response: Tensor, target: Tensor) -> Tensor:
        weight = target.sum((-2, -1))
        weight = weight / weight.sum((1, 2), keepdim=True).clamp(min=1e-6)
        given, wanted = ((weight * self.decode(x)).sum((1, 2)) for x in (response, target))
        return _wrong_if_silent(self._axis.off(given, wanted, self.tolerance)[:, None], response)


def _width(given: float | None, units: float) -> float:
    return max(units / 14, 0.6) if given is None else given


def _wrong_if_silent(off: Tensor, response: Tensor) -> Tensor:
    """A silent layer decodes to the middle of its range, but has given no answer."""
    silent = response.flatten(1).amax(1, keepdim=True) < 0.1
    return torch.where(silent, off.abs().clamp(min=1), off)
