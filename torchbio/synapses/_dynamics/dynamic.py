from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import Constant, Part, Shape, State, as_tensor, declared, overrides
from ..._numerics.duals import Dual, plain, variable
from ..._numerics.steps import nearest_step
from ..._support.devices import float64_home
from ..._support.errors import check_choice, check_count
from .._parts import SynapseModel
from .lone_host import LoneHost
from .release import ExactRelease, LinearRelease, PaperRelease, Rates, Values, powers

CONSTANTS = ("delta_f", "n_max", "f_0", "tau_f", "tau_r", "tau_g", "tau_k")
_INSIDE = 1.001  # Keeps a learned constant off a limit that it must not reach.


class DynamicSynapse(SynapseModel):
    r"""Facilitation, depletion of vesicles and the post-synaptic potential (Yousefi, Dibazar and Berger).

    In each step, with :math:`s` 1 where a spike arrives, and in this order:

    .. math::
        f &\leftarrow f + (f_0 - f) \, dt / \tau_f + s \, \Delta f \, (1 - f) \\
        r &= s \, f \, n \\
        n &\leftarrow n + (1 - n) \, dt / \tau_r - r \\
        g &\leftarrow g - g \, dt / \tau_g + n_{max} \, r \\
        k &\leftarrow k - k \, dt / \tau_k + n_{max} \, r \\
        \mathit{psp} &= g - k

    Given a shape, it is a module that maps spikes to potentials, one step per call. Without one, it
    is the ``synapse=`` of a projection, which then delivers ``weight * psp`` in every step.

    Args:
        shape: The synapses' arrangement, for use alone.
        delta_f: The share of its way to 1 that a spike takes the facilitation ``f``. Small values
            make a facilitating synapse, and large ones a depressing one. At most ``1 - dt / tau_f``.
        n_max: The efficacy. The sign is the weight's, or the target's.
        f_0: The facilitation at rest.
        tau_f: Decay of facilitation, in ms.
        tau_r: Recovery of the share ``n`` of vesicles that are ready, in ms.
        tau_g: Decay of the potential, in ms.
        tau_k: Its rise, in ms. It must be shorter than ``tau_g``.
        model: ``"exact"``; ``"linear"``, the state-space model; or ``"paper"``, that of order 1 with
            the further approximations of the paper's appendix.
        order: Of the linear model, which has ``2 * order + 3`` states. 1 by default.
        sensitivities: Constants, or True for all, by which to carry the derivative of ``psp`` forward
            in time, as ``dpsp_delta_f`` and so on.
        dt: The step in ms, for use alone. 1 by default.

    Attributes:
        released: :math:`r`, the share of all vesicles that this step released.
    """

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        delta_f: Constant,
        n_max: Constant = 1.0,
        f_0: Constant = 0.0,
        tau_f: Constant = 100.0,
        tau_r: Constant = 200.0,
        tau_g: Constant = 20.0,
        tau_k: Constant = 5.0,
        model: str = "exact",
        order: int | None = None,
        sensitivities: Sequence[str] | bool = (),
        dt: float | None = None,
    ) -> None:
        super().__init__()
        self._equations = _choose_equations(model, order)
        self._model_name = model if order is None else f"{model}, order={order}"
        self._tracked: tuple[str, ...] = ()
        self._learned: tuple[str, ...] = ()  # The constants that a rule writes.
        self._per_ms = False
        self.add_constant("delta_f", delta_f, minimum=0, maximum=1)
        self.add_constant("n_max", n_max, positive=True)
        self.add_constant("f_0", f_0, minimum=0, maximum=1)
        for name, tau in zip(CONSTANTS[3:], (tau_f, tau_r, tau_g, tau_k), strict=True):
            self.add_constant(name, tau, positive=True)
        # The higher moments are kept as their distance from rest, which lets them start at 0.
        for name, power in self._equations.powers.items():
            self._add(name, (1.0, "f_0", 0.0)[min(power, 2)])
        for name in ("g", "k", "released", "psp"):
            self._add(name)
        if isinstance(sensitivities, bool):
            sensitivities = CONSTANTS if sensitivities else ()
        self._track((sensitivities,) if isinstance(sensitivities, str) else sensitivities)
        if shape is not None:
            component = LoneHost(self, shape, dt)
            self._bind(component._geometry, "synapse.", component._model())
            self._modules["_host"] = component
            self._check_step(component.dt)
        elif dt is not None:
            raise ValueError("DynamicSynapse: dt is for use alone, so it needs a shape too.")

    def _add(self, name: str, init: float | str = 0.0) -> None:
        """All the state is kept in one way: per sender, or else per synapse."""
        self.add_shared_state(name, init, per="arrival", reads=(*CONSTANTS, "f"))
        self._reads["f"] += (name,)

    def _track(self, constants: Sequence[str]) -> None:
        for constant in constants:
            check_choice(f"{self._label}: the constant", constant, CONSTANTS)
            if constant not in self._tracked:
                self._tracked += (constant,)
                for name in self._moved_by(constant):
                    starts_there = constant == "f_0" and self._equations.powers.get(name) == 1
                    self._add(_slope(name, constant), float(starts_there))

    def _moved_by(self, constant: str) -> list[str]:
        only = {"n_max": ["g", "k"], "tau_g": ["g"], "tau_k": ["k"]}
        return [*only.get(constant, [*self._equations.powers, "g", "k"]), "psp"]

    def advance(self, s: State, spike: Tensor) -> Tensor:
        """Take one step, and return the potential."""
        c = {n: variable(n, s[n]) if n in self._tracked else s[n] for n in CONSTANTS}
        rest = powers(c["f_0"], max(list(self._equations.powers.values())))
        offsets = {name: rest[q] for name, q in self._equations.powers.items() if q > 1}
        old = {name: self._read(s, name) for name in (*self._equations.powers, "g", "k")}
        old.update({name: old[name] + offset for name, offset in offsets.items()})
        new = self._equations.advance(Rates.of(c, s.dt), old, spike)
        new.update({name: new[name] - offset for name, offset in offsets.items()})
        for name, value in new.items():
            s[name] = plain(value)
        for constant in self._tracked:
            for name in self._moved_by(constant):
                slope = new[name].slope(constant) if isinstance(new[name], Dual) else None
                s[_slope(name, constant)] = 0.0 if slope is None else slope
        return s.psp

    def _read(self, s: State, name: str) -> Any:
        slopes = {c: s[_slope(name, c)] for c in self._tracked if name in self._moved_by(c)}
        return Dual(s[name], set(slopes), set(), [], slopes) if slopes else s[name]

    def response(self, s: State) -> Tensor:
        psp = self.advance(s, s.arrived)
        return psp * s.dt if self._per_ms else psp

    def forward(self, spikes: Tensor) -> Tensor:
        """Advance one step: ``[batch, *shape]`` of 0 and 1 gives the potentials.

        A linear model also takes the chance of a spike, and then follows its mean (equation 5a).
        """
        if "_host" not in self._modules:
            raise RuntimeError(
                f"{self._label} has no shape, so only a projection can call it. "
                "For use alone, write DynamicSynapse(8, delta_f=...)."
            )
        potentials: Tensor = self._host._step(spikes)
        return potentials

    def _stepper(self) -> Any:
        return None if overrides(self, DynamicSynapse, "forward") else self._modules.get("_host")

    def attached(self, projection: Any) -> None:
        sender, receiver = projection._pre.layer, projection._post.layer
        if sender is not None and sender.sends != "spikes":
            raise ValueError(
                f"{self._label} needs spikes, but {declared(sender).label} sends rates."
            )
        self._check_step(projection.dt)
        # An input that adds up spikes takes the potential as an amount per ms, whatever the step.
        shapes = {} if receiver is None else receiver._modules.get("inputs", {})
        self._per_ms = projection.target in shapes and shapes[projection.target].takes_events

    def projection_defaults(self) -> dict[str, Any]:
        return {"weight": 1.0}

    def _unbound_copy(self) -> Part:
        if "_host" in self._modules:
            raise ValueError("DynamicSynapse: a projection gives it its shape, so leave shape out.")
        twin = super()._unbound_copy()
        twin._learned = ()
        for name in self._learned:  # Until a rule has moved them apart, they suit any projection.
            values = self._precise(name).flatten()
            if name not in self._parameters and len(values.unique()) == 1:
                twin._set_constant(name, values[0])
        return twin

    @property
    def _dt(self) -> float | None:
        component: Any = self._modules.get("_host", self._projection)
        return None if component is None else float(component.dt)

    def _check_constants(self) -> None:
        if self._buffers.get("tau_k") is not None or "tau_k" in self._parameters:
            self._require("tau_g", "longer than tau_k", lambda c: c["tau_g"] > c["tau_k"])
            if self._dt is not None:
                self._check_step(self._dt)

    def _check_step(self, dt: float) -> None:
        self._require("tau_f", f"longer than dt={dt:g}", lambda c: c["tau_f"] > dt)
        self._require("tau_r", f"longer than dt={dt:g}", lambda c: c["tau_r"] > dt)
        self._require("tau_k", f"at least dt={dt:g}", lambda c: c["tau_k"] >= dt)
        limit = "at most 1 - dt / tau_f"
        self._require("delta_f", limit, lambda c: c["delta_f"] + dt / c["tau_f"] <= 1 + 1e-6)

    def _require(self, name: str, what: str, holds: Callable[[Values], Tensor]) -> None:
        c = {n: self._tensor(n).detach() for n in CONSTANTS}
        try:
            broken = ~holds(c)
        except RuntimeError:
            return  # The shapes differ until the layer or projection has brought them into line.
        if not broken.is_meta and broken.any():
            value = c[name].expand(broken.shape)[broken][0]
            raise ValueError(f"{self._label}: {name} must be {what}, not {float(value):g}.")

    def _within_range(self, name: str, value: Tensor, c: Any, dt: Any) -> Tensor:
        """The nearest value that one constant can take, given the others."""
        if name == "delta_f":
            return torch.minimum(value, 1 - dt / c["tau_f"]).clamp(min=0)
        if name == "tau_f":
            return torch.maximum(value, dt / (1 - c["delta_f"]).clamp(1e-6, 1 / _INSIDE))
        if name == "tau_g":
            return torch.maximum(value, _INSIDE * c["tau_k"])
        if name == "tau_k":
            return torch.minimum(value, c["tau_g"] / _INSIDE).clamp(min=dt)
        return value.clamp(*{"n_max": (1e-6, None), "f_0": (0, 1)}.get(name, (_INSIDE * dt, None)))

    def clamp_(self) -> None:
        """Bring the constants that are parameters back into their ranges, after an optimiser's step."""
        c, dt = {name: self._tensor(name) for name in CONSTANTS}, self._dt or 1.0
        with torch.no_grad():
            for name in (n for n in (*CONSTANTS, "delta_f") if n in self._parameters):
                value = self._within_range(name, c[name], c, dt)
                # One number that many synapses share must suit them all.
                if value.numel() > c[name].numel():
                    value = value.max() if name in ("tau_f", "tau_g") else value.min()
                c[name].copy_(value)

    def _learn(self, constants: Sequence[str]) -> None:
        """Let a rule change these constants, in each synapse by itself."""
        self._track(constants)
        for name in constants:
            self._give_each_synapse(name)
        self._learned = tuple(constants)

    def _give_each_synapse(self, name: str) -> None:
        assert self._geometry is not None
        variable, tensor = self._variables[name], self._precise(name)
        if variable.per == "synapse":
            return
        shape = self._geometry.shape_of(replace(variable, per="synapse"), len(tensor.flatten()))
        if isinstance(tensor, nn.Parameter) and tensor.shape != shape:
            raise ValueError(
                f"{self._label}: a rule learns {name} for each synapse, so as a parameter it needs "
                f"the shape {shape}."
            )
        self._variables[name] = replace(variable, per="synapse")
        self._store(name, tensor.expand(shape))
        self._changed()
        self._fit_state()

    def _set_constant(self, name: str, value: Any) -> None:
        super()._set_constant(name, value)
        if name in self._learned:
            self._give_each_synapse(name)
            follow = getattr(self._projection.rule, "_follow_constants", None)
            if follow is not None:
                follow()

    def _rates(self) -> Rates:
        device = float64_home(self._model().device)
        values = [self._precise(name).to(device) for name in CONSTANTS]
        values = torch.broadcast_tensors(*(value.double() for value in values))
        return Rates.of(dict(zip(CONSTANTS, values, strict=True)), self._dt or 1.0)

    def efficacy_ratio(self, interval: Constant, spike: int = 2) -> Tensor:
        """The release at one spike of a regular train, over that at the first (equation 4).

        Args:
            interval: Between spikes, in ms, rounded to steps. It broadcasts against the constants.
            spike: The spike's number, from 1.
        """
        check_count(f"{self._label}: spike", spike)
        c, dt = self._rates(), self._dt or 1.0
        steps = nearest_step(
            as_tensor(f"{self._label}: interval", interval).to(c.d.device).double() / dt
        ).long()
        if not steps.numel() or steps.min() < 1:
            raise ValueError(f"{self._label}: interval must be at least dt={dt:g}, not {interval}.")
        x = {name: c.f_0**q for name, q in self._equations.powers.items()}
        first = wanted = torch.zeros_like(c.d)
        for step in range(int(steps.max()) * (spike - 1) + 1):
            x, released = self._equations.release(c, x, (step % steps == 0).double())
            first = released if step == 0 else first
            wanted = torch.where(steps * (spike - 1) == step, released, wanted)
        return wanted / first

    def state_space(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        r"""The arrays of :math:`X' = (A_s + s A_t) X + B_s + s B_t`, in that order (equation 2).

        :math:`X` is :math:`(f, \dots, f^m, n, fn, \dots, f^m n, g, k)` for order :math:`m`. The
        constants' dimensions come first.
        """
        if not isinstance(self._equations, LinearRelease):
            raise ValueError(
                f'{self._label}: the exact model is not linear. Make the synapse with model="linear"; '
                "a higher order comes closer to it."
            )
        c, names = self._rates(), [*self._equations.powers, "g", "k"]

        def image(unit: str | None, spike: float) -> Tensor:
            x = {name: torch.full_like(c.d, name == unit) for name in names}
            new = self._equations.advance(c, x, spike)
            return torch.stack([new[name] for name in names], -1)

        b = [image(None, spike) for spike in (0.0, 1.0)]
        a = [torch.stack([image(name, n) - b[n] for name in names], -1) for n in (0, 1)]
        return a[0], a[1] - a[0], b[0], b[1] - b[0]

    def steady_state(self, rate: Constant) -> tuple[Tensor, Tensor]:
        """The mean state under independent spikes, and its derivative by their rate (equation 5).

        Args:
            rate: In Hz. It broadcasts against the constants.

        Returns:
            :math:`X` as in ``state_space``, and its change per Hz. The mean potential is ``g - k``.
        """
        a_s, a_t, b_s, b_t = self.state_space()
        per_hz = (self._dt or 1.0) / 1000
        chance = (
            as_tensor(f"{self._label}: rate", rate).to(a_s.device).double()[..., None, None]
            * per_hz
        )
        if not ((chance >= 0) & (chance <= 1)).all():
            raise ValueError(
                f"{self._label}: rate must be from 0 to {1 / per_hz:g} Hz, not {rate}."
            )
        inverse = torch.linalg.inv(
            torch.eye(a_s.shape[-1], device=a_s.device).to(a_s) - a_s - chance * a_t
        )
        mean = inverse @ (b_s[..., None] + chance * b_t[..., None])
        slope = inverse @ (a_t @ mean + b_t[..., None])
        return mean[..., 0], slope[..., 0] * per_hz

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, model={self._model_name}"


def _slope(name: str, constant: str) -> str:
    return f"dpsp_{constant}" if name == "psp" else f"_d{name}_{constant}"


def _choose_equations(model: str, order: int | None) -> ExactRelease:
    check_choice("DynamicSynapse: model", model, ("exact", "linear", "paper"))
    if order is not None:
        check_count("DynamicSynapse: order", order)
        if model != "linear":
            raise ValueError(f'DynamicSynapse: order belongs to model="linear", not to {model!r}.')
    if model == "linear":
        return LinearRelease(order or 1)
    return ExactRelease() if model == "exact" else PaperRelease()
