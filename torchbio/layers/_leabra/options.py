"""What a Leabra unit may have beside its membrane: adaptation, depression, noise, a learned bias."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from ..._core import Constant, Part, State
from ..._support.errors import check_choice


class LeabraAdaptation(Part):
    """Base of the outward currents that build up while a unit is active.

    Attributes:
        needs_spikes: Whether it reads ``s.spike``, which only a ``DualMembrane`` has.
    """

    needs_spikes = False

    @abstractmethod
    def current(self, s: State, v: Tensor) -> Tensor:
        """The outward current at the potential ``v``."""

    @abstractmethod
    def update(self, s: State, dt: Tensor, rate: Tensor) -> None:
        """Advance by ``dt``, given the units' graded activity."""

    def decay(self, s: State, share: Tensor) -> None:
        """Lose a share of the state, at the start of a trial."""


class AdaptationCurrent(LeabraAdaptation):
    r"""AdEx's adaptation, as in Leabra 8. The texts' ``adapt`` is ``i_adapt`` here.

    .. math:: \tau \, \dot i = \mathit{vm\_gain} \, (v_m - E_l) - i

    Args:
        tau: Time constant, in ms.
        vm_gain: How strongly the potential drives it.
        spike_gain: What a spike adds.
    """

    needs_spikes = True

    def __init__(
        self, *, tau: Constant = 144.0, vm_gain: Constant = 0.04, spike_gain: Constant = 0.00805
    ) -> None:
        super().__init__()
        self.add_constant("tau", tau, positive=True)
        self.add_constant("vm_gain", vm_gain)
        self.add_constant("spike_gain", spike_gain)
        self.add_state("i_adapt")

    def current(self, s: State, v: Tensor) -> Tensor:
        return s.i_adapt

    def update(self, s: State, dt: Tensor, rate: Tensor) -> None:
        drift = dt / s.tau * (s.vm_gain * (s.v_m - s.e_rev_l) - s.i_adapt)
        s.i_adapt = s.i_adapt + drift + s.integ * s.spike_gain * s.spike

    def decay(self, s: State, share: Tensor) -> None:
        s.i_adapt = (1 - share) * s.i_adapt


class SodiumGatedPotassium(LeabraAdaptation):
    r"""emer/leabra's adaptation: a fast, a medium and a slow potassium conductance.

    .. math:: \dot g = \mathit{act\_gain} \cdot \mathit{act} \cdot \mathit{rise} \, (\mathit{peak} - g)
        - g / \tau

    The current is :math:`\bar g_k (g_{fast} + g_{medium} + g_{slow})(v - E_k)`. The conductances are
    ``gk_fast``, ``gk_medium`` and ``gk_slow``, and outlast the decay between trials. Each triple
    below becomes three constants, such as ``slow_tau``.

    Args:
        tau: The three time constants, in ms.
        rise: The three rates of rise, per ms.
        peak: The three greatest conductances.
        act_gain: Scales the activation.
        g_bar_k: :math:`\bar g_k`.
        e_rev_k: :math:`E_k`.
    """

    _CHANNELS = ("fast", "medium", "slow")

    def __init__(
        self,
        *,
        tau: tuple[Constant, Constant, Constant] = (50.0, 200.0, 1000.0),
        rise: tuple[Constant, Constant, Constant] = (0.05, 0.02, 0.001),
        peak: tuple[Constant, Constant, Constant] = (0.1, 0.2, 0.2),
        act_gain: Constant = 0.8,
        g_bar_k: Constant = 1.0,
        e_rev_k: Constant = 0.25,
    ) -> None:
        super().__init__()
        for name, values in (("tau", tau), ("rise", rise), ("peak", peak)):
            if not isinstance(values, tuple | list) or len(values) != 3:
                raise ValueError(
                    f"{self._label}: {name} takes three values (fast, medium, slow), not {values!r}."
                )
            for channel, value in zip(self._CHANNELS, values, strict=True):
                self.add_constant(f"{channel}_{name}", value, positive=name == "tau", minimum=0)
        self.add_constant("act_gain", act_gain, minimum=0)
        self.add_constant("g_bar_k", g_bar_k, minimum=0)
        self.add_constant("e_rev_k", e_rev_k)
        for channel in self._CHANNELS:
            self.add_state(f"gk_{channel}")

    def current(self, s: State, v: Tensor) -> Tensor:
        return s.g_bar_k * (s.gk_fast + s.gk_medium + s.gk_slow) * (v - s.e_rev_k)

    def update(self, s: State, dt: Tensor, rate: Tensor) -> None:
        for channel in self._CHANNELS:
            g = s[f"gk_{channel}"]
            growth = s.act_gain * rate * s[f"{channel}_rise"] * (s[f"{channel}_peak"] - g)
            s[f"gk_{channel}"] = g + dt * (growth - g / s[f"{channel}_tau"])


class VesicleRelease(Part):
    r"""Short-term depression and facilitation of all that a unit sends (after Hennig, 2013).

    The ready share of vesicles ``syn_nr``, the probability of release ``syn_pr`` and the extra rate
    of recovery ``syn_kre`` follow

    .. math::
        \dot n = (1/\tau_{rec} + k)(1 - n), \quad \dot p = (p_0 - p)/\tau_{fac}, \quad \dot k = -k/\tau_k

    A spike adds :math:`-pn`, :math:`\mathit{fac} \, (1 - p)` and :math:`\mathit{kre} \, (1 - k)`,
    and then sets ``syn_tr``, which multiplies the activation, to :math:`\min(np / p_{norm}, 1)`. The
    defaults are C++ emergent's, and depress. A ``fac_tau`` above ``rec_tau`` facilitates.

    Args:
        p0: The probability of release at rest.
        p_norm: The release that counts as full transmission.
        rec_tau: Time constant of recovery, in ms.
        fac: How much a spike facilitates.
        fac_tau: Time constant of facilitation, in ms.
        kre: How much a spike speeds recovery up, per ms.
        kre_tau: Time constant of that, in ms.
    """

    def __init__(
        self,
        *,
        p0: Constant = 0.2,
        p_norm: Constant = 0.2,
        rec_tau: Constant = 200.0,
        fac: Constant = 0.3,
        fac_tau: Constant = 4.0,
        kre: Constant = 0.002,
        kre_tau: Constant = 100.0,
    ) -> None:
        super().__init__()
        self.add_constant("p0", p0, minimum=0, maximum=1)
        self.add_constant("p_norm", p_norm, positive=True)
        self.add_constant("rec_tau", rec_tau, positive=True)
        self.add_constant("fac", fac, minimum=0, maximum=1)
        self.add_constant("fac_tau", fac_tau, positive=True)
        self.add_constant("kre", kre, minimum=0, maximum=1)
        self.add_constant("kre_tau", kre_tau, positive=True)
        self.add_state("syn_tr", 1.0)
        self.add_state("syn_nr", 1.0)
        self.add_state("syn_pr", "p0")
        self.add_state("syn_kre")

    def update(self, s: State, dt: Tensor) -> None:
        n, p, k = s.syn_nr, s.syn_pr, s.syn_kre
        s.syn_nr = n + dt * (1 / s.rec_tau + k) * (1 - n) - p * n * s.spike
        s.syn_pr = p + dt / s.fac_tau * (s.p0 - p) + s.fac * (1 - p) * s.spike
        s.syn_kre = k - dt / s.kre_tau * k + s.kre * (1 - k) * s.spike
        released = (s.syn_nr * s.syn_pr / s.p_norm).clamp(max=1)
        s.syn_tr = torch.where(s.spike > 0, released, s.syn_tr)

    def decay(self, s: State, share: Tensor) -> None:
        for name, rest in (("syn_tr", 1.0), ("syn_nr", 1.0), ("syn_pr", s.p0), ("syn_kre", 0.0)):
            s[name] = s[name] + share * (rest - s[name])


class LeabraNoise(Part):
    """Gaussian noise, drawn for each unit and row.

    Args:
        std: The standard deviation, at a step of 1 ms. At other steps it has the same effect.
        into: ``"ge"``, the net input; ``"current"``, that of the membrane, as in the Leabra 8 texts;
            or ``"act"``, the activation, and the pattern of a hard-clamped layer.
        fixed: Draw once per trial, not in each cycle.

    Attributes:
        noise_sample: The last draw.
    """

    def __init__(self, std: Constant = 0.01, *, into: str = "ge", fixed: bool = False) -> None:
        super().__init__()
        self.add_constant("std", std, minimum=0)
        self.into, self.fixed = into, fixed
        self.add_state("noise_sample")

    @property
    def into(self) -> str:
        return self._into

    @into.setter
    def into(self, into: str) -> None:
        check_choice(f"{self._label}: into", into, ("ge", "current", "act"))
        self._into = into

    def draw(self, s: State) -> None:
        s.noise_sample = s.std * s.normal()

    def perturb(self, s: State, place: str, value: Tensor) -> Tensor:
        """The value with noise, if ``place`` is where it goes. ``"pattern"`` counts as ``"act"``."""
        if place == "pattern" or place != self.into:
            return value + s.noise_sample if (place, self.into) == ("pattern", "act") else value
        # An activation is added to in each step; the others are integrated over it.
        per_step = s.dt if place == "act" else 1.0
        return value + s.noise_sample * (per_step if self.fixed else per_step / s.dt.sqrt())


class BiasLearning(Part):
    """At the end of a learning trial, ``bias`` moves by ``lr * (avg_s - avg_m)``.

    Args:
        lr: The learning rate. A bias adds to the net input unscaled, so it is far below a weight's.
        tolerance: A smaller difference than this is ignored. The greatest that a unit can reach in a
            default alpha cycle, from silent to fully active, is just below 0.1.
    """

    def __init__(self, lr: Constant = 0.001, *, tolerance: Constant = 0.02) -> None:
        super().__init__()
        self.add_constant("lr", lr, minimum=0)
        self.add_constant("tolerance", tolerance, minimum=0)

    def change(self, s: State) -> Tensor:
        """What to add to the bias."""
        error = s.avg_s - s.avg_m
        return s.lr * s.mean(torch.where(error.abs() >= s.tolerance, error, 0.0), "batch")


class NegativeBiasLearning(BiasLearning):
    """A bias that only learns downward, and recovers: a unit that was wrong is held back a while.

    Args:
        lr: The learning rate.
        recovery: The share of the bias that is lost in each learning trial.
        tolerance: As in ``BiasLearning``.
    """

    def __init__(
        self, lr: Constant = 0.001, *, recovery: Constant = 0.0, tolerance: Constant = 0.02
    ) -> None:
        super().__init__(lr, tolerance=tolerance)
        self.add_constant("recovery", recovery, minimum=0, maximum=1)

    def change(self, s: State) -> Tensor:
        return super().change(s).clamp(max=0) - s.recovery * s.bias
