"""Diehl and Cook's (2015) network, which learns prototypes of images by STDP, without labels."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._core import Shape, State, as_tensor
from .._network import Network
from .._support.devices import made_on_host
from .._support.errors import check_count
from ..layers import LIF, AdaptiveThreshold, ExponentialDecay, Poisson
from ..learning import Rule
from ..synapses import OneToOne
from ..training import Phase, Schedule, Trainer

_SHOW, _REST = 350.0, 150.0  # In ms.
_ENOUGH = 5  # An image that gets fewer spikes is shown again, brighter.
_BRIGHTER = (1.5, 2.0, 2.5, 3.0, 3.5, 4.0)


class _NormalisedTriplets(Rule):
    """A spike sets its traces to 1, and each trial starts with the same sum of weights in all cells."""

    def __init__(self, lr: float, w_max: float) -> None:
        super().__init__()
        self.add_constant("lr", lr, minimum=0)
        self.add_constant("depression", 0.01, minimum=0)
        self.add_constant("w_max", w_max, positive=True)
        self.add_constant("total", 78.0, positive=True)
        self.add_state("pre_trace", per="pre")
        for name in ("post_trace", "post_slow", "post_before"):
            self.add_state(name, per="post")

    def start_trial(self, s: State) -> None:
        s.weight = s.weight * (self.total / s.sum(s.weight, "senders").clamp(min=1e-12))

    def on_pre(self, s: State) -> None:
        fall = s.mean_product(s.post_trace, self.lr * self.w_max * self.depression * s.arrived)
        s.weight = (s.weight - fall).clamp(min=0.0)

    def step_pre(self, s: State) -> None:
        s.pre_trace = torch.maximum(s.pre_trace, s.arrived) * torch.exp(-s.dt / 20.0)

    def step_post(self, s: State) -> None:
        s.post_trace = torch.maximum(s.post_trace * torch.exp(-s.dt / 20.0), s.post.signal)
        s.post_before = s.post_slow * torch.exp(-s.dt / 40.0)
        s.post_slow = torch.maximum(s.post_before, s.post.signal)

    def on_post(self, s: State) -> None:
        rise = s.mean_product(self.lr * self.w_max * s.post.signal * s.post_before, s.pre_trace)
        s.weight = torch.minimum(s.weight + rise, self.w_max)


class _Excitatory(LIF):
    """Its thresholds decay once per trial: float32 would round away the decay of a single step."""

    def __init__(self, size: int) -> None:
        super().__init__(
            size,
            tau=100.0,
            v_rest=-65.0,
            threshold=-72.0,  # To which theta adds, from 20 mV at first.
            gain=1.0,
            refractory=5.0,
            inputs={
                "exc": ExponentialDecay(1.0, reversal=0.0),
                "inh": ExponentialDecay(2.0, reversal=-100.0),
            },
            intrinsic=AdaptiveThreshold(0.05, tau=math.inf),
            method="implicit",  # Euler's diverges when two dozen inhibitory cells fire together.
        )
        self.add_constant("tau_theta", 1e7, positive=True)

    def adapt(self, s: State) -> None:
        s.theta = s.theta * torch.exp(-(_SHOW + _REST) / self.tau_theta)


def _inhibitory(size: int) -> LIF:
    potentials: dict[str, Any] = {"v_rest": -60.0, "threshold": -40.0, "reset": -45.0}
    inputs = {"exc": ExponentialDecay(1.0, reversal=0.0)}
    return LIF(size, tau=10.0, **potentials, gain=1.0, refractory=2.0, inputs=inputs)


class _Pixels(Poisson):
    """They draw no random numbers in the rest."""

    def step(self, s: State) -> None:
        if s.ext is None:
            s.spike = 0.0
        else:
            super().step(s)


class DiehlCookNetwork(nn.Module):
    """Spiking cells compete for images, and each learns a prototype by STDP (Diehl and Cook, 2015).

    Labels play no part in ``fit``. Afterwards ``label`` names each cell after the class that excites
    it most, and ``predict`` lets the cells vote. Images are ``[rows, *shape]``, from 0 up in any unit:
    each is scaled to the same mean.

    Args:
        shape: That of an image. The constants suit about 28 × 28 pixels; enlarge much smaller images.
        size: The number of excitatory cells, and of inhibitory ones.
        classes: The number of classes.
        rate: The mean rate of an image's pixels, in Hz.
        lr: The learning rate. At 0, only the thresholds adapt.
        **options: ``seed`` and ``engine``, for the ``Network``.

    Attributes:
        net: The network: ``"input"``, ``"excitatory"``, ``"inhibitory"``, and the plastic projection
            ``"input->excitatory"``.
        trainer: It runs the trials, and takes hooks.
        labels: The class of each excitatory cell, or -1 if it has none.
    """

    labels: Tensor

    @made_on_host
    def __init__(
        self,
        shape: Shape = (28, 28),
        size: int = 400,
        *,
        classes: int = 10,
        rate: float = 12.0,
        lr: float = 0.05,
        **options: Any,
    ) -> None:
        super().__init__()
        check_count("DiehlCookNetwork: size", size)
        check_count("DiehlCookNetwork: classes", classes)
        if not (0 < rate < math.inf and 0 <= lr < math.inf):
            raise ValueError(
                f"DiehlCookNetwork needs a rate above 0 and an lr from 0 up, not {rate} and {lr}."
            )
        self.net = net = Network(dt=0.5, **options)
        pixels = net.add("input", _Pixels(shape, gain=rate, role="input"))
        cells = net.add("excitatory", _Excitatory(size))
        cells.theta = 20.0
        net.add("inhibitory", _inhibitory(size))
        rule = _NormalisedTriplets(lr, w_max=28 * 28 / pixels.size)
        draws = torch.rand(size, pixels.size, generator=torch.Generator().manual_seed(net.seed))
        net.connect(
            pixels, cells, weight=rule.total * draws / draws.sum(1, keepdim=True), rule=rule
        )
        net.connect(cells, "inhibitory", OneToOne(), weight=10.4)
        net.connect("inhibitory", cells, weight=17.0 * (1 - torch.eye(size)), target="inh")
        phases = [Phase("show", _SHOW), Phase("rest", _REST, inputs=False)]
        self.trainer, self.classes = Trainer(net, schedule=Schedule(phases)), classes
        self.register_buffer("labels", torch.full((size,), -1))

    def _scaled(self, images: Tensor) -> Tensor:
        layer = self.net["input"]
        images = as_tensor("DiehlCookNetwork: images", images).detach().to(layer.gain)
        if images.shape[1:] not in (layer.shape, (layer.size,)) or not len(images):
            raise ValueError(
                f"DiehlCookNetwork: images must be [rows, {', '.join(map(str, layer.shape))}], "
                f"with at least one row, not {tuple(images.shape)}."
            )
        if not (images.isfinite() & (images >= 0)).all():
            raise ValueError(
                "DiehlCookNetwork: pixels set rates, so they must be finite and from 0 up."
            )
        mean = images.flatten(1).mean(1, keepdim=True)
        return (images.flatten(1) / torch.where(mean > 0, mean, 1.0)).unflatten(1, layer.shape)

    def fit(self, images: Tensor, epochs: int = 1, *, shuffle: bool = True) -> None:
        """Adapt the weights and thresholds, one image at a time. The cells lose their labels."""
        if not self.training:
            raise RuntimeError("DiehlCookNetwork: nothing learns in eval() mode; call train().")
        self.trainer.fit({"input": self._scaled(images)}, epochs, shuffle=shuffle)
        self.labels.fill_(-1)

    def forward(self, images: Tensor) -> Tensor:
        """The excitatory cells' spike counts, ``[rows, size]``. The network is left as it was."""
        images = self._scaled(images)
        counts = self.trainer.predict({"input": images})["excitatory"]
        for factor in _BRIGHTER:
            faint = counts.sum(1) < _ENOUGH
            if faint.any():
                counts[faint] = self.trainer.predict({"input": factor * images[faint]})[
                    "excitatory"
                ]
        return counts

    def label(self, images: Tensor, labels: Tensor) -> None:
        """Give each cell the class to which its mean response is greatest, unless it stays silent."""
        labels = torch.as_tensor(labels, device=self.labels.device)
        if labels.shape != (len(images),) or labels.is_floating_point():
            raise ValueError(
                f"DiehlCookNetwork: labels must be {len(images)} integers, one per image, not "
                f"{labels.dtype} of shape {tuple(labels.shape)}."
            )
        if len(wrong := labels[(labels < 0) | (labels >= self.classes)]):
            raise ValueError(
                f"DiehlCookNetwork: labels must be from 0 to {self.classes - 1}, not {wrong[0]}."
            )
        self.labels.copy_(self._best_class(self(images).T, labels))

    def predict(self, images: Tensor) -> Tensor:
        """For each image the class whose cells fire most on average, or -1 if none of them fires."""
        if (self.labels < 0).all():
            raise RuntimeError("DiehlCookNetwork: no cell has a label; call label() after fit().")
        return self._best_class(self(images), self.labels)

    def _best_class(self, counts: Tensor, labels: Tensor) -> Tensor:
        """For each row, the label whose columns have the greatest mean."""
        member = (labels[:, None] == torch.arange(self.classes, device=labels.device)).to(counts)
        most, best = (counts @ member / member.sum(0).clamp(min=1)).max(1)
        return torch.where(most > 0, best, -1)
