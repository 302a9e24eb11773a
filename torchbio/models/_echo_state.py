"""The echo-state network (Jaeger, 2001): a fixed random reservoir with a linear read-out."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal, Uniform

from .._core import as_tensor
from .._network import Network
from .._support.devices import made_on_host
from ..layers import Decorrelator, LeakyRate, RateSource, Readout
from ..learning import LMS, InverseCorrelation
from ..synapses import FixedProbability


class EchoStateNetwork(nn.Module):
    r"""Maps one series to another, a sample per step.

    .. math:: r \leftarrow (1 - a) \, r + a \tanh(W r + W_{in} u + b), \qquad y = W_{out} [r; 1]

    Series are ``[time, channels]``, or ``[time, batch, channels]``. Each call goes on from the state
    that the last one left; ``reset_state`` starts afresh. The model is in float64, because a
    reservoir's states are nearly collinear and float32 loses what tells them apart. For a device
    without float64, make it on the CPU and move it with ``.to(device, torch.float32)``.

    Args:
        inputs: The number of input channels.
        size: The number of reservoir units.
        outputs: The number of output channels.
        leak: :math:`a`, above 0 and up to 1. Lower it for slow signals.
        spectral_radius: That of :math:`W`. Memory grows as it nears 1.
        density: The share of pairs that :math:`W` connects.
        input_scale: :math:`W_{in}` is uniform between minus and plus this.
        bias_scale: Likewise :math:`b`.
        ridge: The penalty on the squared read-out weights, in ``fit`` and recursive least squares.
        online: The rule of ``fit_online``, such as ``LMS(0.001)``. Recursive least squares by default.
        **options: ``seed`` and ``engine``, for the networks.

    Attributes:
        reservoir: The network of ``"input"`` and ``"reservoir"``.
        readout: The network of ``"states"`` and ``"output"``. It stands apart so that an answer
            comes in the step of its sample, not one synapse later.
    """

    @made_on_host
    def __init__(
        self,
        inputs: int = 1,
        size: int = 300,
        outputs: int = 1,
        *,
        leak: float = 1.0,
        spectral_radius: float = 0.9,
        density: float = 0.1,
        input_scale: float = 0.5,
        bias_scale: float = 0.2,
        ridge: float = 1e-7,
        online: LMS | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        for name, value in (("leak", leak), ("density", density)):
            if not 0 < value <= 1:
                raise ValueError(f"EchoStateNetwork: {name} must be in (0, 1], not {value}.")
        for name, value in (("ridge", ridge), ("spectral_radius", spectral_radius)):
            if not 0 < value < math.inf:
                raise ValueError(f"EchoStateNetwork: {name} must be positive, not {value}.")
        self.ridge = ridge

        self.reservoir = net = Network(dt=1.0, **options).double()
        net.add("input", RateSource(inputs))
        cells = net.add("reservoir", LeakyRate(size, tau=1 / leak))
        noise = torch.rand(size, generator=torch.Generator().manual_seed(net.seed))
        cells.i_offset = bias_scale * (2 * noise - 1)
        feed = net.connect("input", cells, weight=Uniform(-1.0, 1.0))
        feed.set_weight(feed.dense() * input_scale)
        loop = net.connect(cells, cells, FixedProbability(density), weight=Normal(0.0, 1.0))
        radius = torch.linalg.eigvals(loop.dense()).abs().max()
        if radius < 1e-6:
            raise ValueError(
                f"EchoStateNetwork: {size} units at a density of {density} have no loop to scale. "
                "Raise either."
            )
        loop.set_weight(loop.dense() * spectral_radius / radius)

        self.readout = net = Network(dt=1.0, seed=net.seed, engine=net.engine).double()
        states = net.add("states", (Decorrelator if online is None else RateSource)(size + 1))
        net.add("output", Readout(outputs))
        if online is None:
            start = torch.eye(size + 1, dtype=torch.float64) / ridge
            net.connect(states, states, weight=start, rule=InverseCorrelation())
            online = LMS(1.0, along="gain")
        net.connect(states, "output", weight=0.0, rule=online)

    def _series(self, what: str, series: Tensor, layer: Any) -> Tensor:
        series = as_tensor(f"EchoStateNetwork: {what}", series).to(layer.r)
        if series.dim() not in (2, 3) or series.shape[-1] != layer.size or not series.numel():
            raise ValueError(
                f"EchoStateNetwork: {what} must be [time, {layer.size}] or "
                f"[time, batch, {layer.size}], not {tuple(series.shape)}."
            )
        if not series.isfinite().all():
            raise ValueError(f"EchoStateNetwork: {what} holds values that are not finite.")
        return series if series.dim() == 3 else series[:, None]

    def states(self, x: Tensor) -> Tensor:
        """Drive the reservoir, and return its rates: ``[time, size]`` or ``[time, batch, size]``."""
        rows = self._series("x", x, self.reservoir["input"])
        rates = _run(self.reservoir, {"input": rows}, "reservoir")
        return rates if x.ndim == 3 else rates[:, 0]

    def forward(self, x: Tensor) -> Tensor:
        """The read-out's answer to each sample. Nothing is learned."""
        return _with_one(self.states(x)) @ self.readout["states->output"].weight.T

    def _examples(self, x: Tensor, y: Tensor, washout: int) -> tuple[Tensor, Tensor]:
        x = self._series("x", x, self.reservoir["input"])
        y = self._series("y", y, self.readout["output"])
        if x.shape[:2] != y.shape[:2]:
            raise ValueError(
                f"EchoStateNetwork: x has (time, batch) of {tuple(x.shape[:2])}, "
                f"but y has {tuple(y.shape[:2])}."
            )
        if not 0 <= washout < len(x):
            raise ValueError(
                f"EchoStateNetwork: washout must be from 0 to {len(x) - 1}, not {washout}."
            )
        return _with_one(self.states(x))[washout:].flatten(0, 1), y[washout:].flatten(0, 1)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor, *, washout: int = 100) -> None:
        """Set the read-out by ridge regression, leaving out the first ``washout`` samples.

        It replaces all that was learned before. ``fit_online`` can go on from it.
        """
        states, targets = self._examples(x, y, washout)
        # The normal equations would square the condition number, so factor the states themselves.
        penalty = self.ridge**0.5 * torch.eye(states.shape[1], device=states.device).to(states)
        q, r = torch.linalg.qr(torch.cat([states, penalty]))
        weight = torch.linalg.solve_triangular(r, q[: len(states)].T @ targets, upper=True)
        self.readout["states->output"].set_weight(weight.T)
        if "states->states" in self.readout:
            self.readout["states->states"].set_weight(torch.cholesky_inverse(r, upper=True))

    @torch.no_grad()
    def fit_online(self, x: Tensor, y: Tensor, *, washout: int = 0) -> Tensor:
        """Learn sample by sample, and return the answers that came before each update.

        The first ``washout`` samples only drive the reservoir, and get no answer.
        """
        if not self.training:
            raise RuntimeError("EchoStateNetwork: nothing learns in eval() mode; call train().")
        states, targets = self._examples(x, y, washout)
        shown = {"states": states[:, None], "output": targets[:, None]}
        return _run(self.readout, shown, "output").reshape(-1, *y.shape[1:])


def _with_one(states: Tensor) -> Tensor:
    return nn.functional.pad(states, (0, 1), value=1.0)


def _run(net: Network, inputs: dict[str, Tensor], layer: str) -> Tensor:
    record = net.record(layer, "r")
    try:
        net.run(len(next(iter(inputs.values()))), inputs)
        return record["r"].to(net[layer].r.device)
    finally:
        record.stop()
