"""Whether one signal's past helps to predict another."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core import as_tensor
from .._numerics.random import new_seed
from .._support.errors import check_count

_PREDICTED, _FLOOR = 1e-9, 1e-12  # Sums of squares that count as nothing.


class Granger(NamedTuple):
    """
    Attributes:
        score: The log of the ratio of the residual sums of squares, without and with the cause.
        p_value: From shifting the cause in time. NaN with no shifts.
    """

    score: float
    p_value: float


def _series(name: str, values: Any) -> np.ndarray:
    series = as_tensor(f"granger_causality: {name}", values).detach().cpu().double().numpy()
    if series.ndim == 0 or series.size != len(series) or not np.isfinite(series).all():
        raise ValueError(
            f"granger_causality: {name} must be one finite number per time step. Its shape is "
            f"{series.shape}."
        )
    return series.reshape(-1)


def _past(series: np.ndarray, lags: int) -> np.ndarray:
    """For each step from ``lags`` on, the values before it. Centring stands for an intercept."""
    past = sliding_window_view(series[:-1], lags)
    return past - past.mean(0)


def _basis(columns: np.ndarray, size: float) -> np.ndarray:
    """Orthonormal columns with the same span, less what is only rounding in data of that size."""
    directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return directions[:, lengths > 1e-12 * size]


def granger_causality(
    cause: Any,
    effect: Any,
    *,
    lags: int = 10,
    shifts: int = 99,
    margin: int = 50,
    seed: int | None = None,
) -> Granger:
    r"""Granger causality from one time series to another.

    ``effect`` is predicted by least squares, with an intercept, from its own last ``lags`` values, and
    then also from those of ``cause``. The score is :math:`\ln(RSS_{without} / RSS_{with})`, or 0 if the
    effect's own past predicts it exactly.

    The p-value compares it with the scores of the cause shifted in a circle, which keeps the cause's own
    structure and assumes no distribution. A large one does not show that the two are independent.

    Args:
        cause: ``[time]``.
        effect: ``[time]``.
        lags: The number of past values.
        shifts: The number of random shifts. The least p-value is ``1 / (1 + shifts)``.
        margin: The least shift, in either direction.
        seed: For the shifts. By default they follow ``torch.manual_seed``.
    """
    x, y = _series("cause", cause), _series("effect", effect)
    for name, value, least in (("lags", lags, 1), ("shifts", shifts, 0), ("margin", margin, 1)):
        check_count(f"granger_causality: {name}", value, least)
    needed = max(3 * lags + 2, 2 * margin if shifts else 0)
    if len(x) != len(y) or len(x) < needed:
        raise ValueError(
            f"granger_causality: cause and effect need the same length, of at least {needed} with "
            f"these lags and this margin, not {len(x)} and {len(y)}."
        )
    own = _basis(_past(y, lags), float(np.linalg.norm(y)))
    residual = y[lags:] - y[lags:].mean()
    residual = residual - own @ (own.T @ residual)
    without = float(residual @ residual)

    def score(series: np.ndarray) -> float:
        if without < _PREDICTED:
            return 0.0
        past = _past(series, lags)
        news = _basis(past - own @ (own.T @ past), float(np.linalg.norm(x)))
        left = residual - news @ (news.T @ residual)
        return max(math.log(without / max(float(left @ left), _FLOOR)), 0.0)

    found = score(x)
    if not shifts:
        return Granger(found, math.nan)
    rng = np.random.default_rng(new_seed() if seed is None else seed)
    offsets = rng.integers(margin, len(x) - margin, shifts, endpoint=True)
    as_large = sum(score(np.roll(x, offset)) >= found for offset in offsets)
    return Granger(found, (1 + as_large) / (1 + shifts))
