"""Numerical methods: one step of ``dx/dt = f(x)``, for any ``f`` in plain elementwise torch."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch

from .._support.errors import check_choice
from .duals import Dual, plain, variable

Values = Mapping[str, Any]
Derivatives = Callable[[Values], Values]


def integrate(
    f: Derivatives, state: Values, dt: Any, method: str | Mapping[str, str] = "explicit"
) -> dict[str, Any]:
    """Advance a system by one step. All its variables move together.

    Args:
        f: From the values of ``state`` to the derivatives of some of them. It may be called several
            times, and with dual numbers in place of tensors.
        state: The values at the start of the step, by name.
        dt: The step.
        method: One of ``METHODS``, or one for each variable (``"explicit"`` for those left out).
            The variables of one method see all others as they were at the start of the step.

    Returns:
        The new value of each variable for which ``f`` gave a derivative.
    """
    if isinstance(method, str):
        return METHODS[method](f, state, dt)
    new: dict[str, Any] = {}
    for name, step in METHODS.items():
        if name == "explicit" or name in method.values():
            new.update(step(_only(f, method, name), state, dt))
    return new


def check_method(what: str, method: str | Mapping[str, str]) -> None:
    for name in method.values() if isinstance(method, Mapping) else (method,):
        check_choice(what, name, tuple(METHODS))


def _only(f: Derivatives, methods: Mapping[str, str], method: str) -> Derivatives:
    return lambda x: {n: rate for n, rate in f(x).items() if methods.get(n, "explicit") == method}


def _moved(state: Values, rates: Values, dt: Any) -> dict[str, Any]:
    return {name: state[name] + dt * rate for name, rate in rates.items()}


def _explicit(f: Derivatives, state: Values, dt: Any) -> dict[str, Any]:
    return _moved(state, f(state), dt)


def _midpoint(f: Derivatives, state: Values, dt: Any) -> dict[str, Any]:
    return _moved(state, f({**state, **_moved(state, f(state), dt / 2)}), dt)


def _rk4(f: Derivatives, state: Values, dt: Any) -> dict[str, Any]:
    k1 = f(state)
    k2 = f({**state, **_moved(state, k1, dt / 2)})
    k3 = f({**state, **_moved(state, k2, dt / 2)})
    k4 = f({**state, **_moved(state, k3, dt)})
    return _moved(state, {n: k1[n] + 2 * (k2[n] + k3[n]) + k4[n] for n in k1}, dt / 6)


def _with_slopes(f: Derivatives, state: Values) -> Values:
    return f({name: variable(name, value) for name, value in state.items()})


def _slope(rate: Any, name: str) -> Any:
    return rate.slope(name) if isinstance(rate, Dual) else None


def _own_slope(rate: Any, name: str) -> Any:
    """``-B`` in ``dx/dt = A - B x``."""
    slope = _slope(rate, name)
    if slope is None or (name, name) not in rate.pairs:
        return slope
    # A tangent to runaway growth, such as the upswing of a spike, would overflow the exponential
    # step and turn the implicit one backwards. Growth is therefore taken explicitly.
    return min(slope, 0.0) if isinstance(slope, (int, float)) else slope.clamp(max=0.0)


def exprel(z: Any) -> Any:
    """``(exp(z) - 1) / z``, with its limit of 1 at 0."""
    if isinstance(z, (int, float)):
        return math.expm1(z) / z if z else 1.0
    small = z.abs() < 1e-6
    safe = torch.where(small, 1.0, z)
    return torch.where(small, 1.0 + 0.5 * z, torch.expm1(safe) / safe)


def _exponential(f: Derivatives, state: Values, dt: Any) -> dict[str, Any]:
    new = {}
    for name, rate in _with_slopes(f, state).items():
        slope = _own_slope(rate, name)
        span = dt if slope is None else dt * exprel(slope * dt)
        new[name] = state[name] + span * plain(rate)
    return new


def _implicit(f: Derivatives, state: Values, dt: Any) -> dict[str, Any]:
    """Solves ``(1 - dt J) change = dt f``; for a nonlinear system, with the diagonal of J alone."""
    rates = _with_slopes(f, state)
    pairs = [pair for rate in rates.values() if isinstance(rate, Dual) for pair in rate.pairs]
    linear = not any(a in rates and b in rates for a, b in pairs)
    rows = {}
    for name, rate in rates.items():
        slopes = {n: _slope(rate, n) for n in rates} if linear else {name: _own_slope(rate, name)}
        rows[name] = {n: -dt * slope for n, slope in slopes.items() if slope is not None}
        rows[name][name] = 1.0 + rows[name].get(name, 0.0)
    changes = _solve(rows, {name: dt * plain(rate) for name, rate in rates.items()})
    return {name: state[name] + changes[name] for name in rates}


def _solve(rows: dict[str, dict[str, Any]], right: dict[str, Any]) -> dict[str, Any]:
    """Gauss-Jordan elimination, unit by unit. The matrix is near the identity: no pivoting."""
    for pivot, row in rows.items():
        for name, other in rows.items():
            if name != pivot and pivot in other:
                factor = other.pop(pivot) / row[pivot]
                for column, entry in row.items():
                    if column != pivot:
                        other[column] = other.get(column, 0.0) - factor * entry
                right[name] = right[name] - factor * right[pivot]
    return {name: right[name] / row[name] for name, row in rows.items()}


METHODS: dict[str, Callable[[Derivatives, Values, Any], dict[str, Any]]] = {
    "explicit": _explicit,
    "implicit": _implicit,
    "exponential": _exponential,
    "midpoint": _midpoint,
    "rk4": _rk4,
}
