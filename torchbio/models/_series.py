"""Time series on which reservoirs are usually compared."""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.devices import made_on_host


def _generator(task: str, length: int, seed: int | None) -> torch.Generator | None:
    if length < 1:
        raise ValueError(f"{task}: length must be at least 1, not {length}.")
    return None if seed is None else torch.Generator().manual_seed(seed)


@made_on_host
def mackey_glass(length: int, *, delay: int = 17, seed: int | None = None) -> Tensor:
    r"""The series of Mackey and Glass (1977) at whole times, as ``[length, 1]`` in float64.

    .. math:: \dot x = \frac{0.2 \, x(t - \mathit{delay})}{1 + x(t - \mathit{delay})^{10}} - 0.1 \, x

    It is chaotic from a delay of 17 on. The seed picks the history, and the first 1000 time units,
    in which the series nears its attractor, are left out.
    """
    if delay < 1:
        raise ValueError(f"mackey_glass: delay must be at least 1, not {delay}.")
    fine, skipped = 10, 1000
    lag, h = delay * fine, 1 / fine
    noise = torch.rand(lag + 1, generator=_generator("mackey_glass", length, seed))
    x = (1.1 + 0.2 * noise).tolist()
    for _ in range((skipped + length) * fine):
        inflow = sum(0.1 * old / (1 + old**10) for old in (x[-lag - 1], x[-lag]))
        x.append((x[-1] * (1 - 0.05 * h) + h * inflow) / (1 + 0.05 * h))  # The trapezoidal rule.
    return torch.tensor(x[-length * fine :: fine], dtype=torch.float64)[:, None]


@made_on_host
def narma10(length: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
    r"""Inputs and targets of the tenth-order NARMA system, each ``[length, 1]`` in float64.

    .. math:: y_{t+1} = 0.3 \, y_t + 0.05 \, y_t \sum_{i=0}^9 y_{t-i} + 1.5 \, u_{t-9} u_t + 0.1

    The input is uniform on 0 to 0.5, and row :math:`t` holds :math:`u_t` and :math:`y_{t+1}` (Atiya
    and Parlos, 2000). The system can run away; an input that would take it past 1.5 is drawn again,
    with the hundred before it.
    """
    generator = _generator("narma10", length, seed)
    u, y = [0.0] * 10, [0.0] * 10
    while len(u) < length + 10:
        u.append(0.5 * float(torch.rand((), generator=generator)))
        y.append(0.3 * y[-1] + 0.05 * y[-1] * sum(y[-10:]) + 1.5 * u[-10] * u[-1] + 0.1)
        if y[-1] > 1.5:
            kept = max(len(u) - 101, 10)
            del u[kept:], y[kept:]
    inputs, targets = torch.tensor([u[10:], y[10:]], dtype=torch.float64)[..., None]
    return inputs, targets
