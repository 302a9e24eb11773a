"""The layer of Leabra: point neurons whose inhibition is computed, not wired."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Uniform

from ..._core import Constant, Shape, State, declared, is_traced, optional_part, overrides
from ..._support.errors import check_choice
from ...inhibition import Inhibition
from ...synapses import NetInputScaling
from .._base import Layer
from .averages import ExpectedActivity, LongTermAverage, RunningAverages
from .biased import Biased
from .choices import OPTIONS, PRESETS
from .clamping import Clamp, HardClamp
from .membranes import Channels, DualMembrane, LeabraMembrane
from .options import AdaptationCurrent, BiasLearning, LeabraAdaptation, LeabraNoise, VesicleRelease


class LeabraLayer(Biased):
    r"""Point neurons with pooled inhibition: by default the rate code of emer/leabra.

    In each cycle, with :math:`\theta` the threshold and :math:`f` the activation function:

    .. math::
        \tau_{ge} \, \dot g_e &= \text{net input} - g_e \\
        \tau_{vm} \, \dot v_m &= \bar g_e g_e (E_e - v_m) + \bar g_l (E_l - v_m)
            + \bar g_i g_i (E_i - v_m) \\
        g_e^\theta &= [\bar g_i g_i (E_i - \theta) + \bar g_l (E_l - \theta)] / (\theta - E_e) \\
        \tau_{vm} \, \dot{\mathit{act}} &= f(\bar g_e g_e - g_e^\theta) - \mathit{act}

    A silent unit below threshold takes :math:`f(v_m - \theta)` instead, so that the membrane sets
    when it first fires. Times are in ms; potentials and conductances are in Leabra's normalised
    units, in which 0 to 2 stands for -100 to 100 mV.

    Called by itself, the layer takes its net input, and a pattern as ``ext=``. An input layer takes
    the pattern. Projections deliver to ``"exc"``, or from interneurons to ``"inh"``. A subclass
    overrides ``net_input``, ``pattern`` or any method of ``Layer``.

    Args:
        shape: The units' arrangement. Four dimensions make pools.
        role: ``"input"``, ``"hidden"`` or ``"target"``.
        preset: ``"emer"``, ``"8.0"`` or ``"8.2"``: picks ``membrane``, ``activation``, ``long_term``
            and the sending thresholds, where they are not given.
        extra_targets: Further names under which projections can deliver, for a subclass to read.
        inhibition: Over the whole layer: ``FFFB()`` by default, False for none.
        pool_inhibition: Within each pool. A unit gets the larger of the two.
        membrane: ``SimpleMembrane()``, ``DualMembrane()``, ``SpikingMembrane()`` or ``LinearUnits()``.
            The default is a ``DualMembrane`` whenever another part needs spikes.
        activation: :math:`f`, any elementwise module.
        adaptation: ``AdaptationCurrent()``, which True stands for, or ``SodiumGatedPotassium()``.
        short_term: ``VesicleRelease()`` or True, for short-term plasticity.
        noise: A ``LeabraNoise``.
        bias: The first bias weights, or True for zeros.
        bias_rule: ``BiasLearning()``, which True stands for, or ``NegativeBiasLearning()``.
        bias_scale: What a bias of 1 adds to the net input.
        clamp: ``HardClamp()``, the default, or ``SoftClamp()``.
        averages: The ``RunningAverages``.
        long_term: The ``LongTermAverage``.
        expected: The ``ExpectedActivity``.
        decay: The share of the way back to rest that the layer goes when a trial starts.
        integ: Speeds up the units and their averages, but not the inhibition or the clock.
        threshold: :math:`\theta`.
        g_bar_e: Gain of the excitatory conductance.
        g_bar_l: The leak conductance. Raise it to make units harder to excite.
        g_bar_i: Gain of the inhibitory conductance.
        e_rev_e: Reversal potential of excitation.
        e_rev_l: Reversal potential of the leak.
        e_rev_i: Reversal potential of inhibition.
        vm_tau: Time constant of the membrane and the activation.
        ge_tau: Time constant of the conductances: 1.4, or 5 in a spiking layer.
        vm_min: The least membrane potential.
        vm_max: The greatest.
        vm_init: The membrane potential at rest.
        act_init: The activation at rest.
        ge_init: The excitatory conductance at rest.
        silent_below: The activation below which a unit counts as silent.
        send_threshold: A unit that is no more active than this sends nothing.
        delta_threshold: A unit sends its activation anew once it has moved by more than this. Both
            thresholds change the results, equally on both engines; 0 turns them off.
        cos_diff_tau: Time constant of ``cos_diff_avg``, in trials.
        dt: The step in ms, for use outside a network. 1 by default.

    Attributes:
        act: The activation.
        act_m: The activation at the end of the minus phase.
        act_p: The activation at the end of the plus phase.
        act_lrn: The activation that the averages follow. It does not decay between trials.
        sent: The activation as the receivers know it.
        ge: The excitatory conductance.
        gi: The inhibitory conductance.
        gi_syn: The part of it that interneurons bring.
        bias: The bias weights, which are learned state. None until they are given or set.
        v_m: The membrane potential.
        cos_diff: The correlation of ``act_m`` with ``act_p``, for each row.
        cos_diff_avg: Its running average.
    """

    output, signal, response, sends = "act", "sent", "act_m", "changes"
    inhibition: Any
    pool_inhibition: Any
    short_term: Any
    noise: Any
    bias_rule: Any

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        role: str = "hidden",
        preset: str = "emer",
        extra_targets: Sequence[str] = (),
        inhibition: Inhibition | bool | None = True,
        pool_inhibition: Inhibition | bool | None = False,
        membrane: LeabraMembrane | None = None,
        activation: nn.Module | None = None,
        adaptation: LeabraAdaptation | bool | None = False,
        short_term: VesicleRelease | bool | None = False,
        noise: LeabraNoise | bool | None = False,
        bias: Constant | bool | None = None,
        bias_rule: BiasLearning | bool | None = False,
        bias_scale: Constant = 1.0,
        clamp: Clamp | None = None,
        averages: RunningAverages | None = None,
        long_term: LongTermAverage | None = None,
        expected: ExpectedActivity | None = None,
        decay: Constant = 1.0,
        integ: Constant = 1.0,
        threshold: Constant = 0.5,
        g_bar_e: Constant = 1.0,
        g_bar_l: Constant = 0.1,
        g_bar_i: Constant = 1.0,
        e_rev_e: Constant = 1.0,
        e_rev_l: Constant = 0.3,
        e_rev_i: Constant = 0.25,
        vm_tau: Constant = 3.3,
        ge_tau: Constant | None = None,
        vm_min: Constant = 0.0,
        vm_max: Constant = 2.0,
        vm_init: Constant = 0.4,
        act_init: Constant = 0.0,
        ge_init: Constant = 0.0,
        silent_below: Constant = 0.01,
        send_threshold: Constant | None = None,
        delta_threshold: Constant | None = None,
        cos_diff_tau: Constant = 100.0,
        dt: float | None = None,
    ) -> None:
        extra = (extra_targets,) if isinstance(extra_targets, str) else extra_targets
        super().__init__(shape, role=role, targets=(*dict.fromkeys(("exc", "inh", *extra)),), dt=dt)
        check_choice(f"{self._label}: preset", preset, tuple(PRESETS))
        self._preset = preset
        usual_membrane, usual_activation, usual_long_term, send, delta = PRESETS[preset]

        def part(name: str, given: Any, kind: type[nn.Module], default: Any) -> Any:
            return optional_part(f"{self._label}: {name}", given, kind, default)

        adapts = part("adaptation", adaptation, LeabraAdaptation, AdaptationCurrent)
        if short_term or (adapts is not None and adapts.needs_spikes):
            usual_membrane = DualMembrane
        chosen = part("membrane", membrane or True, LeabraMembrane, usual_membrane)
        ge_tau = chosen.usual_ge_tau if ge_tau is None else ge_tau
        send_threshold = send if send_threshold is None else send_threshold
        delta_threshold = delta if delta_threshold is None else delta_threshold
        self.add_constant("bias_scale", bias_scale)
        self.add_constant("integ", integ, positive=True)
        self.add_constant("decay", decay, minimum=0, maximum=1)
        self.add_constant("threshold", threshold)
        self.add_constant("g_bar_e", g_bar_e, minimum=0)
        self.add_constant("g_bar_l", g_bar_l, minimum=0)
        self.add_constant("g_bar_i", g_bar_i, minimum=0)
        self.add_constant("e_rev_e", e_rev_e)
        self.add_constant("e_rev_l", e_rev_l)
        self.add_constant("e_rev_i", e_rev_i)
        self.add_constant("vm_tau", vm_tau, positive=True)
        self.add_constant("ge_tau", ge_tau, positive=True)
        self.add_constant("vm_min", vm_min)
        self.add_constant("vm_max", vm_max)
        self.add_constant("vm_init", vm_init)
        self.add_constant("act_init", act_init)
        self.add_constant("ge_init", ge_init)
        self.add_constant("silent_below", silent_below)
        self.add_constant("send_threshold", send_threshold, minimum=0)
        self.add_constant("delta_threshold", delta_threshold, minimum=0)
        self.add_constant("cos_diff_tau", cos_diff_tau, positive=True)
        self.add_state("act", "act_init")
        self.add_state("act_lrn", "act_init")
        self.add_state("ge", "ge_init")
        self.add_state("v_m", "vm_init")
        for name in ("gi", "gi_syn", "sent", "act_m", "act_p"):
            self.add_state(name)
        self.add_state("cos_diff", per="layer")
        self.add_state("cos_diff_avg", per="layer", learned=True)
        if pool_inhibition and len(self.shape) != 4:
            raise ValueError(
                f"{self._label}: pool_inhibition needs a shape of 4 dimensions, not {self.shape}."
            )
        self.inhibition = inhibition
        self.pool_inhibition = pool_inhibition
        gain = max((each.usual_gain for each in self._inhibitions()), default=Inhibition.usual_gain)
        usual_activation = partial(usual_activation, gain)
        self.activation = part("activation", activation or True, nn.Module, usual_activation)
        self.clamp = part("clamp", clamp or True, Clamp, HardClamp)
        self.averages = part("averages", averages or True, RunningAverages, RunningAverages)
        self.long_term = part("long_term", long_term or True, LongTermAverage, usual_long_term)
        self.expected = part("expected", expected or True, ExpectedActivity, ExpectedActivity)
        self.membrane, self.adaptation = chosen, adapts
        self.short_term = short_term
        self.noise = noise
        self.bias = bias
        self.bias_rule = bias_rule

    @property
    def preset(self) -> str:
        return self._preset

    def _set_other(self, name: str, value: Any) -> None:
        if name in OPTIONS:
            value = optional_part(f"{self._label}: {name}", value, *OPTIONS[name])
        if name in ("membrane", "adaptation", "short_term"):
            self._check_spikes({**self._modules, name: value})
        super()._set_other(name, value)
        if name == "membrane":
            self.sends = self.membrane.sends
            self.signal = "act" if self.sends == "spikes" else "sent"
            self._share_rest()
            if "v_m_eq" in declared(self.membrane).variables:
                declared(self.membrane).initialise("v_m_eq")
        elif name == "bias_rule" and value is not None and self.bias is None:
            self.bias = True

    def _check_spikes(self, parts: dict[str, Any]) -> None:
        membrane = parts["membrane"]
        if not isinstance(membrane, LeabraMembrane):
            raise TypeError(f"{self._label}: membrane takes a LeabraMembrane, not {membrane!r}.")
        for name in ("adaptation", "short_term"):
            part = parts.get(name)
            needs = part is not None and getattr(part, "needs_spikes", True)
            if needs and "spike" not in declared(membrane).variables:
                raise ValueError(
                    f"{self._label}: {type(part).__name__} is driven by spikes, which "
                    f"{type(membrane).__name__} lacks. Use membrane=DualMembrane()."
                )

    def _share_rest(self) -> None:
        membrane: Any = self._modules.get("membrane")
        if membrane is not None and "_vm_init" in declared(membrane).variables:
            declared(membrane).set("_vm_init", self._precise("vm_init").detach())

    def _assign(self, name: str, value: Any) -> None:
        super()._assign(name, value)
        if name == "vm_init" and "_vm_init" in declared(self.membrane).variables:
            self.membrane._vm_init = self._precise(name).detach()

    def _restart(self) -> None:
        if not is_traced():
            self._derive()
            self._share_rest()
        super()._restart()

    def _inhibitions(self) -> list[Inhibition]:
        return [part for part in (self.inhibition, self.pool_inhibition) if part is not None]

    def _perturb(self, s: State, place: str, value: Tensor) -> Tensor:
        return value if self.noise is None else self.noise.perturb(s[self.noise], place, value)

    def _silenced(self) -> tuple[str, ...]:
        return (*super()._silenced(), "act_lrn", "act_p", "spike")

    def pattern(self, s: State) -> Tensor | None:
        """What the clamp is to apply now, if anything: ``s.ext``. It must not use ``s.input``."""
        return s.ext

    def net_input(self, s: State) -> Tensor:
        """What ``ge`` moves toward: the input to ``"exc"``, the bias, a soft clamp and noise."""
        total, pattern = s.input("exc"), self.pattern(s)
        if "bias" in s:
            total = total + self.bias_scale * s.bias
        if pattern is not None and (extra := self.clamp.excitation(pattern)) is not None:
            total = total + extra
        return self._perturb(s, "ge", total)

    def _impose(self, s: State) -> bool:
        """Set the activation from the pattern, if there is one and the clamp is hard."""
        pattern = self.pattern(s)
        if pattern is None:
            return False
        act = self.clamp.activation(self._perturb(s, "pattern", pattern))
        if act is not None:
            v_m = self.threshold + act / getattr(self.activation, "gain", 100.0)
            self.membrane.impose(s[self.membrane], act, v_m)
        return act is not None

    def emit(self, s: State) -> None:
        if self.noise is not None and not self.noise.fixed:
            self.noise.draw(s[self.noise])
        # Others see an input in its first cycle, but a target only after that.
        if self.role != "target":
            self._impose(s)
        s.sent = self.membrane.signal(s[self.membrane])

    def step(self, s: State) -> None:
        dt = s.dt * self.integ
        self._excite(s, dt)
        self._inhibit(s, dt)
        clamped = self._activate(s, dt)
        self._track_activity(s, dt, clamped)

    def _excite(self, s: State, dt: Tensor) -> None:
        """Move the excitatory conductance toward the net input."""
        s.ge = torch.lerp(s.ge, self.net_input(s), dt / self.ge_tau)
        if "intact" in s:  # A lesioned unit must not drive the inhibition.
            s.ge = torch.where(s.intact, s.ge, 0.0)

    def _inhibit(self, s: State, dt: Tensor) -> None:
        """Take the larger of the layer's and the pool's inhibition, and add that of interneurons."""
        pooled = [part.conductance(s[part], s.ge) for part in self._inhibitions()]
        s.gi = reduce(torch.maximum, pooled) if pooled else 0.0
        if s.receives("inh"):
            s.gi_syn = torch.lerp(s.gi_syn, s.input("inh"), dt / self.ge_tau).clamp(min=0)
            s.gi = s.gi + s.gi_syn

    def _activate(self, s: State, dt: Tensor) -> bool:
        """Advance the membrane and the activation, and tell whether a clamp has set them instead."""
        clamped = self._impose(s)
        if clamped:
            self.membrane.follow(s[self.membrane])
        else:
            self.membrane.integrate(s[self.membrane], self._channels(s, dt))
        if "intact" in s:
            self._silence(s)
        return clamped

    def _track_activity(self, s: State, dt: Tensor, clamped: bool) -> None:
        """Show the new activity to adaptation, depression, the running averages and the inhibition."""
        rate = self.membrane.rate(s[self.membrane])
        if self.adaptation is not None and not clamped:
            self.adaptation.update(s[self.adaptation], dt, rate)
        if self.short_term is not None:
            self.short_term.update(s[self.short_term], dt)
        self.averages.update(s[self.averages], s.act_lrn, dt)
        for part in self._inhibitions():
            part.observe(s[part], rate)

    def _channels(self, s: State, dt: Tensor) -> Channels:
        adaptation = self.adaptation
        outward = None if adaptation is None else lambda v: adaptation.current(s[adaptation], v)
        ge, gi = self.g_bar_e * s.ge, self.g_bar_i * s.gi
        return Channels(s, dt, ge, gi, self.activation, outward, partial(self._perturb, s))

    def adapt(self, s: State) -> None:
        if self.long_term.lags:
            self.long_term.update(s[self.long_term], s.avg_m)
        self.expected.note_minus(s[self.expected], s.act_m)
        self.expected.update(s[self.expected], s.act_p)

    def _expect_settled(self, s: State) -> None:
        self.expected.update(s[self.expected], s.act_m)

    def start_trial(self, s: State) -> None:
        s.act = s.act + self.decay * (self.act_init - s.act)
        s.ge = s.ge + self.decay * (self.ge_init - s.ge)
        s.v_m = s.v_m + self.decay * (self.vm_init - s.v_m)
        s.gi_syn = (1 - self.decay) * s.gi_syn
        s.sent = 0.0
        for part in (self.membrane, self.adaptation, self.short_term, *self._inhibitions()):
            if part is not None:
                part.decay(s[part], self.decay)
        if self.noise is not None and self.noise.fixed:
            self.noise.draw(s[self.noise])
        self._impose(s)

    def end_phase(self, s: State) -> None:
        s["act_p" if s.phase.targets else "act_m"] = self.membrane.rate(s[self.membrane])

    def end_trial(self, s: State) -> None:
        s.act_p = self.membrane.rate(s[self.membrane])
        minus, plus = s.act_m, s.act_p
        if self.long_term.centres_cosine:
            minus, plus = minus - s.mean(minus), plus - s.mean(plus)
        length = (s.sum(minus * minus) * s.sum(plus * plus)).sqrt()
        s.cos_diff = torch.where(length > 0, s.sum(minus * plus) / length, 0.0)
        seen, average = s.mean(s.cos_diff, "batch"), s.cos_diff_avg
        s.cos_diff_avg = torch.where(
            average == 0, seen, average + (seen - average) / self.cos_diff_tau
        )
        self.long_term.note_error(s[self.long_term], s.cos_diff_avg, self.role == "target")
        if s.learning and not self.long_term.lags:
            self.long_term.update(s[self.long_term], s.avg_m)
        if s.learning and self.bias_rule is not None and self.bias_rule.training and "bias" in s:
            s.bias = s.bias + self.bias_rule.change(s[self.bias_rule])

    def mismatch(self, response: Tensor, target: Tensor) -> Tensor:
        imposed = self.clamp.activation(target)
        return (target if imposed is None else imposed) - response

    def projection_defaults(self, sender: Layer | None) -> dict[str, Any]:
        mirror = isinstance(sender, LeabraLayer)
        return {"weight": Uniform(0.25, 0.75), "scaling": NetInputScaling(), "mirror": mirror}

    def _plausible(self) -> tuple[float, float]:
        clamp = self.clamp
        if not isinstance(clamp, HardClamp) or overrides(self, LeabraLayer, "pattern"):
            return super()._plausible()
        low, high = (declared(clamp).tensor(name).detach() for name in ("low", "high"))
        if not low.is_cpu or low.dim() or high.dim():
            return super()._plausible()
        return min(float(low), 0.0) - 0.5, max(float(high), 1.0) + 0.5

    def _route(self, x: Tensor) -> str:
        return "ext" if self.role == "input" else "exc"
