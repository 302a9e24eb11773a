"""Rules that train the constants of a ``DynamicSynapse``, from its forward sensitivities."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import Constant, Part, State, declared, frame_of, optional_part
from .._support.errors import check_choice
from ..synapses._dynamics.dynamic import CONSTANTS, DynamicSynapse
from ._base import Rule
from ._bounded import Modulated

_SCALES = dict(zip(CONSTANTS, (1.0, 100.0, 1.0, 100.0, 100.0, 10.0, 10.0), strict=True))
_LIMITS = {"delta_f": (0.01, 0.99), "n_max": (1.0, 1000.0)}


class AdaptiveMoments(Part):
    r"""Adam (Kingma and Ba, 2015): the running mean of a gradient, over its running root mean square.

    Args:
        beta_1: How much of the mean an update keeps.
        beta_2: Likewise of the mean square.
        eps: Added to the root.
    """

    def __init__(
        self, *, beta_1: Constant = 0.9, beta_2: Constant = 0.999, eps: Constant = 1e-8
    ) -> None:
        super().__init__()
        self.add_constant("beta_1", beta_1, minimum=0, maximum=1 - 1e-7)
        self.add_constant("beta_2", beta_2, minimum=0, maximum=1 - 1e-7)
        self.add_constant("eps", eps, positive=True)

    def _follow(self, synapse: Part, name: str) -> None:
        """The moments are stored like the constant that they move: for each row, if that is."""
        like, variable = declared(synapse).tensor(name), declared(synapse).variables[name]
        for kept in (f"{kind}_{name}" for kind in ("mean", "square", "updates")):
            if kept not in self._variables:
                self.add_constant(kept, 0.0)
            if self._variables[kept].per != "synapse" or self._tensor(kept).shape != like.shape:
                same = self._tensor(kept).numel() == like.numel()
                values = self._tensor(kept).reshape(like.shape) if same else torch.zeros_like(like)
                self._variables[kept] = replace(
                    self._variables[kept], per="synapse", batched=variable.batched
                )
                self._store(kept, values)
                assert self._geometry is not None
                self._geometry.demands.pop(self._path + kept, None)
                self._changed()

    def _bind(self, *args: Any) -> None:  # type: ignore[override]
        # A copy made for another projection starts without moments.
        for name in [n for n in self._variables if n.startswith(("mean_", "square_", "updates_"))]:
            del self._variables[name], self._buffers[name]
        super()._bind(*args)

    def _load_from_state_dict(self, *args: Any) -> None:  # type: ignore[override]
        super()._load_from_state_dict(*args)
        if self._geometry is not None:
            self._geometry.projection.rule._follow_constants()  # type: ignore[attr-defined]

    def direction(self, s: State, name: str, gradient: Tensor, active: Tensor) -> Tensor:
        new = {
            "mean": self.beta_1 * s[f"mean_{name}"] + (1 - self.beta_1) * gradient,
            "square": self.beta_2 * s[f"square_{name}"] + (1 - self.beta_2) * gradient**2,
            "updates": s[f"updates_{name}"] + 1,
        }
        for kind, value in new.items():
            _adjust(s, f"{kind}_{name}", value, active)
        mean = new["mean"] / (1 - self.beta_1 ** new["updates"])
        square = new["square"] / (1 - self.beta_2 ** new["updates"])
        return mean / (square.sqrt() + self.eps)


def _adjust(s: State, name: str, value: Tensor, active: Tensor) -> None:
    frame_of(s).adjust(s, name, torch.where(active, value, s[name]))


class DynamicsRule(Rule):
    """Adds up a direction for each constant of a ``DynamicSynapse``, and follows it at a trial's end.

    Each synapse learns constants of its own, and the weights stay as they are. The direction is
    averaged over the batch, except for a constant that was given per row: each row then learns alone.

    Args:
        lr: The learning rate, in the coordinates ``constant / scale``.
        learns: The names of the constants.
        scales: By name. 100 for ``n_max``, ``tau_f`` and ``tau_r``, 10 for ``tau_g`` and ``tau_k``,
            and 1 for the others, unless given.
        limits: By name, the least and greatest value: (0.01, 0.99) for ``delta_f`` and (1, 1000) for
            ``n_max``, unless given. No constant leaves the range that the synapse allows.
        moments: ``AdaptiveMoments``, True for the usual ones, or False for plain steps.
    """

    _sums: tuple[str, ...] = ("sum",)
    _trains_synapse = True  # So it is attached anew when the projection gets another.

    def __init__(
        self,
        lr: Constant,
        *,
        learns: Sequence[str] = ("delta_f", "n_max"),
        scales: Mapping[str, float] | None = None,
        limits: Mapping[str, tuple[float, float]] | None = None,
        moments: AdaptiveMoments | bool | None = True,
    ) -> None:
        super().__init__()
        self._learns = (learns,) if isinstance(learns, str) else tuple(dict.fromkeys(learns))
        if not self._learns:
            raise ValueError(f"{self._label}: learns must name at least one of {CONSTANTS}.")
        for name in self._learns:
            check_choice(f"{self._label}: learns", name, CONSTANTS)
        for name in (*(scales or ()), *(limits or ())):
            check_choice(f"{self._label}: a key of scales or limits", name, self._learns)
        self.add_constant("lr", lr, minimum=0)
        for name in self._learns:
            low, high = {**_LIMITS, **(limits or {})}.get(name, (0.0, torch.inf))
            if not low < high:
                raise ValueError(
                    f"{self._label}: the limits of {name} must rise, not {(low, high)}."
                )
            self.add_constant(f"{name}_scale", {**_SCALES, **(scales or {})}[name], positive=True)
            self.add_constant(f"{name}_min", low)
            self.add_constant(f"{name}_max", high)
            for kind in self._sums:
                self.add_state(f"_{kind}_{name}")
        self.moments = optional_part(
            f"{self._label}: moments", moments, AdaptiveMoments, AdaptiveMoments
        )
        self._sign = 1

    def attached(self, projection: Any) -> None:
        if not isinstance(projection._modules.get("synapse"), DynamicSynapse):
            raise ValueError(
                f"{declared(projection).label}: {type(self).__name__} trains a DynamicSynapse, so the "
                "projection needs synapse=DynamicSynapse(...)."
            )
        projection.synapse._learn(self._learns)
        self._sign = -1 if projection.target == "inh" else 1
        self._follow_constants()

    def _follow_constants(self) -> None:
        for name in self._learns if self.moments is not None else ():
            self.moments._follow(self._projection.synapse, name)

    def sensitivity(self, s: State, name: str) -> Tensor:
        """The derivative of the receiver's potential by one synapse's constant."""
        gain = self._sign * s.weight
        slope: Tensor = s[f"synapse.dpsp_{name}"]
        return slope * (gain * s["scaling.scale"] if "scaling.scale" in s else gain)

    @abstractmethod
    def direction(self, s: State, name: str) -> Tensor:
        """The way in which one row's trial asks a constant to go."""

    def is_active(self, s: State) -> Tensor:
        """Where a row has anything to learn."""
        return torch.ones_like(s.dt, dtype=torch.bool)

    def start_trial(self, s: State) -> None:
        for kind in self._sums:
            for name in self._learns:
                s[f"_{kind}_{name}"] = 0.0

    def learn(self, s: State) -> None:
        synapse = frame_of(s).component.synapse
        constants, rows = s[synapse], self.is_active(s)
        for name in self._learns:
            scale, active = s[f"{name}_scale"], rows
            step = torch.where(rows, scale * self.direction(s, name), 0.0)
            if not declared(synapse).variables[name].batched:
                step, active = s.mean(step, "batch"), s.max(rows, "batch") > 0
            if self.moments is not None:
                step = self.moments.direction(s[self.moments], name, step, active)
            value = constants[name] + self.lr * scale * step
            value = value.clamp(s[f"{name}_min"], s[f"{name}_max"])
            _adjust(constants, name, synapse._within_range(name, value, constants, s.dt), active)
        self.start_trial(s)


class SupervisedDynamics(DynamicsRule):
    r"""Teaches a ``ThresholdNeuron`` to fire its target train (Yousefi, Dibazar and Berger, equation 8).

    It descends :math:`E = \sum (v - U)^2`, where :math:`U` is the threshold plus the margin at each
    missing spike, and the threshold less the margin at each extra one. A trial in which all spikes
    are paired changes nothing. ``SupervisedDynamics.paper()`` is the rule as published.

    Args:
        lr: The learning rate.
        margin: :math:`\varepsilon`: a number, or an elementwise function of the trial's similarity.
        similar: The weight in :math:`E` of paired spikes, which aim above the threshold too.
        **options: ``learns``, ``scales``, ``limits`` and ``moments``, as in ``DynamicsRule``.
    """

    reads_post = ("v", "threshold", "opened", "closed", "similarity")
    # The sums of (v - threshold) dv, and of dv signed by the side that v should be on, are kept apart
    # because the margin is only known at the end. The last two hold the spike that awaits a partner.
    _sums = ("gap", "side", "held_gap", "held")

    def __init__(
        self,
        lr: Constant = 0.03,
        *,
        margin: Constant | Callable[[Tensor], Tensor] = 0.5,
        similar: Constant = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(lr, **options)
        if callable(margin):
            self.margin = margin
        else:
            self.add_constant("margin", margin, minimum=0)
        self.add_constant("similar", similar, minimum=0)

    @classmethod
    def paper(cls, lr: Constant = 1e-4, **options: Any) -> SupervisedDynamics:
        """Plain descent on all three classes of spike."""
        return cls(lr, **{"similar": 1.0, "moments": False, **options})

    def step(self, s: State) -> None:
        spike, opened, closed = s.post.signal, s.post.opened, s.post.closed
        s.only_where((spike != 0) | (opened != 0) | (closed != 0))
        # A spike counts as extra or missing at once. If its partner comes, that is taken back.
        extra, was_extra = opened.clamp(min=0), closed.clamp(min=0)
        up = (extra - opened) + self.similar * (spike - extra)
        held_up = (closed - was_extra) + self.similar * was_extra
        for name in self._learns:
            slope = self.sensitivity(s, name)
            gap = (s.post.v - s.post.threshold) * slope
            held, held_gap = s[f"_held_{name}"], s[f"_held_gap_{name}"]
            gaps = (up + extra) * gap + (held_up - was_extra) * held_gap
            sides = (up - extra) * slope + (held_up + was_extra) * held
            s[f"_gap_{name}"] = s[f"_gap_{name}"] + gaps
            s[f"_side_{name}"] = s[f"_side_{name}"] + sides
            s[f"_held_{name}"] = torch.where(opened != 0, slope, held)
            s[f"_held_gap_{name}"] = torch.where(opened != 0, gap, held_gap)

    def is_active(self, s: State) -> Tensor:
        return s.post.similarity < 1

    def direction(self, s: State, name: str) -> Tensor:
        margin: Any = self.margin
        margin = margin if "margin" in self._variables else margin(s.post.similarity)
        descent: Tensor = 2 * (margin * s[f"_side_{name}"] - s[f"_gap_{name}"])
        return descent


class RewardedDynamics(DynamicsRule, Modulated):
    r"""The paper's reward-based STDP (equation 10), for a reward that is known step by step.

    .. math::
        \Delta \theta = \mathit{lr} \sum_t (R_t - \mathit{baseline}) \, \partial v_t / \partial \theta \, dt

    A positive reward says that the potential should have been higher.

    Args:
        lr: The learning rate, per ms.
        modulator: The variable of the receiving layer that holds :math:`R`. By default it is the
            rule's own ``reward``, which ``Trainer.step(reward=)`` or ``projection.reward = ...`` sets.
        baseline: The reward at which nothing is learned.
        moments: As in ``DynamicsRule``, but none by default.
        **options: ``learns``, ``scales`` and ``limits``, as in ``DynamicsRule``.
    """

    def __init__(
        self,
        lr: Constant = 1e-4,
        *,
        modulator: str | None = None,
        baseline: Constant = 0.0,
        moments: AdaptiveMoments | bool | None = False,
        **options: Any,
    ) -> None:
        super().__init__(lr, moments=moments, **options)
        self._add_modulation(modulator, baseline)

    def step(self, s: State) -> None:
        reward = self.third_factor(s)
        s.only_where(reward != 0)
        for name in self._learns:
            s[f"_sum_{name}"] = s[f"_sum_{name}"] + reward * self.sensitivity(s, name) * s.dt

    def direction(self, s: State, name: str) -> Tensor:
        total: Tensor = s[f"_sum_{name}"]
        return total


class PolicyGradientDynamics(DynamicsRule, Modulated):
    r"""Learns from one reward per trial, by the exploration of a ``ThresholdNeuron``.

    .. math::
        e = \sum_t \mathit{surprise}_t \, \partial v_t / \partial \theta, \qquad
        \Delta \theta \propto \langle (R - \langle R \rangle) \, e \rangle

    The means are over the batch, whose rows are the episodes, so it needs several.

    Args:
        lr: The learning rate.
        modulator: The variable of the receiving layer that holds :math:`R` at the end of the trial,
            such as ``"similarity"``. By default it is the rule's own ``reward``: set
            ``projection.reward`` in a hook's ``on_phase_end``.
        **options: ``learns``, ``scales``, ``limits`` and ``moments``, as in ``DynamicsRule``.
    """

    def __init__(
        self, lr: Constant = 0.03, *, modulator: str | None = None, **options: Any
    ) -> None:
        super().__init__(lr, **options)
        self._add_modulation(modulator, None)
        self.reads_post = (*self.reads_post, "exploration", "surprise")

    def step(self, s: State) -> None:
        for name in self._learns:
            s[f"_sum_{name}"] = s[f"_sum_{name}"] + s.post.surprise * self.sensitivity(s, name)

    def direction(self, s: State, name: str) -> Tensor:
        if frame_of(s).geometry.batch == 1:
            message = "compares the rows of a batch, so it learns nothing from a batch of one."
            warnings.warn(f"PolicyGradientDynamics {message}", stacklevel=2)
        reward = self.third_factor(s)
        ascent: Tensor = (reward - s.mean(reward, "batch")) * s[f"_sum_{name}"]
        return ascent
