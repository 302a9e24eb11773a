"""The dynamic synapse's equations for one step, exact and linearised.

They use arithmetic alone, so the same lines serve tensors, the fused engine's symbols, and the dual
numbers that carry the sensitivities.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Values = dict[str, Any]


@dataclass(frozen=True)
class Rates:
    """The constants per step: ``a``, ``b``, ``g`` and ``k`` are ``dt`` over the time constants."""

    d: Any
    f_0: Any
    n_max: Any
    a: Any
    b: Any
    g: Any
    k: Any

    @classmethod
    def of(cls, c: Mapping[str, Any], dt: Any) -> Rates:
        rates = (dt / c[name] for name in ("tau_f", "tau_r", "tau_g", "tau_k"))
        return cls(c["delta_f"], c["f_0"], c["n_max"], *rates)

    def facilitation(self, spike: Any) -> tuple[Any, Any]:
        """Alpha and beta of ``f' = alpha f + beta``."""
        return 1 - self.a - self.d * spike, self.a * self.f_0 + self.d * spike


class ExactRelease:
    """Facilitation and depletion as they are.

    Attributes:
        powers: The state before ``g`` and ``k``, each with the power of ``f_0`` at which it rests.
    """

    def __init__(self) -> None:
        self.powers = {"f": 1, "n": 0}

    def release(self, c: Rates, x: Values, spike: Any) -> tuple[Values, Any]:
        alpha, beta = c.facilitation(spike)
        f = alpha * x["f"] + beta
        released = spike * f * x["n"]
        return {"f": f, "n": (1 - c.b) * x["n"] + c.b - released}, released

    def advance(self, c: Rates, x: Values, spike: Any) -> Values:
        new, released = self.release(c, x, spike)
        g = (1 - c.g) * x["g"] + c.n_max * released
        k = (1 - c.k) * x["k"] + c.n_max * released
        return {**new, "g": g, "k": k, "released": released, "psp": g - k}


class LinearRelease(ExactRelease):
    """Keeps the products ``f^q`` and ``f^q n`` up to an order as states, and drops the next one."""

    def __init__(self, order: int) -> None:
        self.of_f = ["f", *(f"_f{q}" for q in range(2, order + 1))]
        self.of_n = ["n", "fn", *(f"_f{q}n" for q in range(2, order + 1))]
        self.powers = {name: q + 1 for q, name in enumerate(self.of_f)}
        self.powers |= {name: q for q, name in enumerate(self.of_n)}

    def release(self, c: Rates, x: Values, spike: Any) -> tuple[Values, Any]:
        """Affine in ``spike`` too, so that a probability in its place gives the mean state."""
        (quiet, _), (hit, released) = self.outcome(c, x, False), self.outcome(c, x, True)
        new = {name: (1 - spike) * quiet[name] + spike * hit[name] for name in quiet}
        return new, spike * released

    def outcome(self, c: Rates, x: Values, spike: bool) -> tuple[Values, Any]:
        order = len(self.of_f)
        alphas, betas = (powers(base, order + 1) for base in c.facilitation(float(spike)))

        def facilitated(moments: list[Any], q: int) -> Any:
            terms = enumerate(moments[: q + 1])
            return sum(math.comb(q, j) * alphas[j] * betas[q - j] * z for j, z in terms)

        of_f, of_n = [1.0, *(x[name] for name in self.of_f)], [x[name] for name in self.of_n]
        f = [facilitated(of_f, q) for q in range(order + 1)]
        n = [facilitated(of_n, q) for q in range(order + 1 + spike)]
        new = dict(zip(self.of_f, f[1:], strict=True))
        for q, name in enumerate(self.of_n):
            recovered = (1 - c.b) * n[q] + c.b * f[q]
            new[name] = recovered - n[q + 1] if spike else recovered
        return new, n[1] if spike else 0.0


class PaperRelease(LinearRelease):
    """Order 1, without the small products that the paper's appendix drops."""

    def __init__(self) -> None:
        super().__init__(1)

    def release(self, c: Rates, x: Values, spike: Any) -> tuple[Values, Any]:
        new, released = super().release(c, x, spike)
        a, b, d, f_0 = c.a, c.b, c.d, c.f_0
        from_n = a * f_0 + spike * (d - d * d - b * d - 2 * a * d * f_0)
        from_fn = 1 - a - b + spike * (2 * d * d - 3 * d + 2 * a * (d - f_0 + d * f_0) + b * d)
        fn = b * (1 - d * spike) * x["f"] + from_n * x["n"] + from_fn * x["fn"] + b * d * spike
        return {**new, "fn": fn}, released


def powers(base: Any, highest: int) -> list[Any]:
    """By multiplication, whose derivative at a base of 0 is finite."""
    found: list[Any] = [1.0]
    for _ in range(highest):
        found.append(found[-1] * base)
    return found
