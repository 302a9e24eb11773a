"""ANNarchy's distributions, as values that are drawn once for each unit or synapse."""

from __future__ import annotations

import copy
import math
import sys
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution


class _Drawn(Distribution):
    """A distribution in torch's sense, so that a projection's ``weight`` and ``delay`` take it too."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, limits: tuple[Any, ...] = (None, None), /, **arguments: Any) -> None:
        super().__init__(validate_args=False)
        given = {k: x for k, x in zip(("min", "max"), limits, strict=True) if x is not None}
        self._limits = {key: self._number(key, x) for key, x in given.items()}
        self._arguments = {key: self._number(key, x) for key, x in arguments.items()}
        numbers = self._arguments | self._limits
        vars(self).update(numbers)
        holds = numbers.get("min", -math.inf) <= numbers.get("max", math.inf)
        self._require(holds, "min must not be above max")

    def _number(self, name: str, value: Any) -> float:
        if not isinstance(value, Real) and not hasattr(value, "__array__"):
            raise TypeError(f"{type(self).__name__}: {name} takes a number, not {value!r}.")
        if not math.isfinite(value):
            raise ValueError(f"{type(self).__name__}: {name} must be finite, not {value!r}.")
        return float(value)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{self!r} cannot be changed. Make another.")
        super().__setattr__(name, value)

    def _require(self, holds: bool, rule: str) -> None:
        if not holds:
            raise ValueError(f"{self!r}: {rule}.")

    def _draw(self, empty: Tensor, *arguments: float) -> Tensor:
        raise NotImplementedError

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        twin = copy.copy(self)
        twin._batch_shape = torch.Size(batch_shape)
        return twin

    def sample(self, sample_shape: Any = ()) -> Tensor:
        empty = torch.empty((*sample_shape, *self.batch_shape), dtype=torch.float64, device="cpu")
        values = self._draw(empty, *self._arguments.values())
        return values.clamp(**self._limits) if self._limits else values  # type: ignore[call-overload,unused-ignore]

    def __repr__(self) -> str:
        """It is also valid equation text, which has no keywords and no infinity."""
        numbers, most = [*self._arguments.values()], sys.float_info.max
        if self._limits:
            numbers += [self._limits.get("min", -most), self._limits.get("max", most)]
        return f"{type(self).__name__}({', '.join(map(repr, numbers))})"


class Uniform(_Drawn):
    """Real numbers from ``min`` to ``max``."""

    def __init__(self, min: float, max: float) -> None:
        super().__init__(min=min, max=max)

    def _draw(self, empty: Tensor, *arguments: float) -> Tensor:
        share = empty.uniform_()
        return (arguments[0] * (1 - share) + arguments[1] * share).clamp(*arguments)


class DiscreteUniform(_Drawn):
    """Whole numbers from ``min`` to ``max``, both included."""

    def __init__(self, min: int, max: int) -> None:
        super().__init__(min=min, max=max)
        whole = all(x.is_integer() and abs(x) < 2**52 for x in self._arguments.values())
        self._require(whole, "min and max must be whole numbers of at most 15 digits")

    def _draw(self, empty: Tensor, *arguments: float) -> Tensor:
        return empty.random_(int(arguments[0]), int(arguments[1]) + 1)


class Normal(_Drawn):
    """Mean ``mu`` and standard deviation ``sigma``. Draws are clipped to ``min`` and ``max``."""

    def __init__(
        self, mu: float, sigma: float, min: float | None = None, max: float | None = None
    ) -> None:
        super().__init__((min, max), mu=mu, sigma=sigma)
        self._require(sigma >= 0, "sigma must not be negative")

    def _draw(self, empty: Tensor, *arguments: float) -> Tensor:
        return arguments[0] + arguments[1] * empty.normal_()


class LogNormal(Normal):
    """The exponential of ``Normal(mu, sigma)``, clipped to ``min`` and ``max``."""

    def _draw(self, empty: Tensor, *arguments: float) -> Tensor:
        return super()._draw(empty, *arguments).exp()


class Exponential(_Drawn):
    """Rate ``Lambda``, and so mean ``1 / Lambda``. Draws are clipped to ``min`` and ``max``."""

    def __init__(self, Lambda: float, min: float | None = None, max: float | None = None) -> None:
        super().__init__((min, max), Lambda=Lambda)
        self._require(Lambda > 0, "the rate must be positive")

    def _draw(self, empty: Tensor, *arguments: float) -> Tensor:
        return empty.exponential_() / arguments[0]


class Gamma(_Drawn):
    """Shape ``alpha`` and scale ``beta``. Draws are clipped to ``min`` and ``max``."""

    def __init__(
        self, alpha: float, beta: float = 1.0, min: float | None = None, max: float | None = None
    ) -> None:
        super().__init__((min, max), alpha=alpha, beta=beta)
        self._require(alpha > 0 and beta > 0, "the shape and the scale must be positive")

    def _draw(self, empty: Tensor, *arguments: float) -> Tensor:
        return torch.distributions.Gamma(empty.fill_(arguments[0]), 1.0).sample() * arguments[1]


class Binomial(_Drawn):
    """The number of successes in ``n`` trials, each with probability ``p``."""

    def __init__(self, n: int, p: float) -> None:
        super().__init__(n=n, p=p)
        self._require(0 <= n < 2**52 and n % 1 == 0, "n must be a whole number from 0 up")
        self._require(0 <= p <= 1, "p must be from 0 to 1")

    def _draw(self, empty: Tensor, *arguments: float) -> Tensor:
        return torch.binomial(torch.full_like(empty, arguments[0]), empty.fill_(arguments[1]))


BY_NAME: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Uniform, DiscreteUniform, Normal, LogNormal, Exponential, Gamma, Binomial)
}
