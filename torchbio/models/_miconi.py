"""Miconi's (2017) chaotic network, which learns from one reward per trial."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal, Uniform

from .._core import as_tensor, reset_state
from .._network import Network
from .._support.devices import made_on_host
from ..layers import AdaptiveThreshold, LeakyIntegrator, Perturbations, RateSource
from ..learning import FluctuationHebbian
from ..synapses import OneToOne

_BIASES = (1.0, 1.0, -1.0)  # The potentials at which the last cells are held.


class MiconiNetwork(nn.Module):
    """A chaotic network whose recurrent weights learn from a reward at the end of each trial.

    The first cell is the output. The reward is minus its mean distance from the target at the end of
    the trial, and is compared with a running average for each kind of trial.

    Args:
        inputs: The number of input channels.
        size: The number of cells, of which three are held constant as biases.
        kinds: The number of kinds of trial.
        gain: The recurrent weights are normal, with a deviation of this over the root of ``size``.
        response: The stretch at the end of a trial in which the output counts, in ms.
        warm_up: Trials in which the expected rewards and the thresholds are learned, but no weights.
        homeostasis: The rise of a cell's threshold for each ms at a rate of 1, during the warm-up.
            It brings the mean rates near 0. Without it, as in the paper, some networks fall into one
            fixed point whatever they were shown, and the reward has no memory to shape.
        rule: ``FluctuationHebbian()`` by default.
        **options: ``seed`` and ``engine``, for the ``Network``.

    Attributes:
        net: The network: ``"input"``, ``"cells"``, ``"perturbations"``, and the plastic
            projection ``"recurrent"``.
        expected: The expected reward of each kind of trial.
    """

    expected: Tensor
    trials: Tensor

    @made_on_host
    def __init__(
        self,
        inputs: int = 2,
        size: int = 200,
        *,
        kinds: int = 4,
        gain: float = 1.5,
        response: int = 200,
        warm_up: int = 100,
        homeostasis: float = 1e-5,
        rule: FluctuationHebbian | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if size <= len(_BIASES) or min(kinds, response) < 1 or gain <= 0:
            raise ValueError(
                "MiconiNetwork needs a size above 3 and positive kinds, response and gain, "
                f"not {size}, {kinds}, {response} and {gain}."
            )
        if not 0 <= homeostasis < math.inf:
            raise ValueError(f"MiconiNetwork: homeostasis must be 0 or more, not {homeostasis}.")
        rise = torch.full((size,), homeostasis if warm_up > 0 else 0.0, dtype=torch.float32)
        rise[-len(_BIASES) :] = 0.0
        threshold = AdaptiveThreshold(rise, tau=math.inf)
        tau = torch.full((size,), 30.0)
        tau[-len(_BIASES) :] = 1e30  # They stay where a trial starts them.
        self.net = net = Network(dt=1.0, **options)
        net.add("input", RateSource(inputs))
        net.add("perturbations", Perturbations(size, rate=3.0, area=16.0))
        net.add("cells", LeakyIntegrator(size, tau=tau, activation=torch.tanh, intrinsic=threshold))
        net.connect("input", "cells", weight=Uniform(-1.0, 1.0))
        net["input->cells"][0].weight = 0.0  # The output hears of the stimuli only from the others.
        net.connect("perturbations", "cells", OneToOne())
        net.connect(
            "cells",
            "cells",
            weight=Normal(0.0, gain / size**0.5),
            rule=FluctuationHebbian() if rule is None else rule,
            name="recurrent",
        )
        self.response, self.warm_up = response, warm_up
        self.register_buffer("expected", torch.zeros(kinds))
        self.register_buffer("trials", torch.zeros((), dtype=torch.int64))
        self._record: Any = None
        self._starts = torch.Generator().manual_seed(net.seed)

    def get_extra_state(self) -> Tensor:
        return self._starts.get_state()

    def set_extra_state(self, state: Tensor) -> None:
        self._starts.set_state(state.cpu())

    def forward(self, stimuli: Tensor) -> Tensor:
        """Run a trial from a random start, and return the output in each ms. No weight changes.

        Args:
            stimuli: ``[time, inputs]``, one row per ms.
        """
        net, cells = self.net, self.net["cells"]
        if stimuli.dim() != 2 or stimuli.shape[1] != net["input"].size:
            raise ValueError(
                f"MiconiNetwork: stimuli must be [time, {net['input'].size}], "
                f"not {tuple(stimuli.shape)}."
            )
        start = 0.2 * torch.rand(cells.size, generator=self._starts, device="cpu") - 0.1
        start[-len(_BIASES) :] = start.new_tensor(_BIASES)
        reset_state(net)
        cells.x, cells.r = start.to(cells.x) + cells.intrinsic.theta, start.tanh()
        if self._record is None:
            self._record = net.record(cells[:1], "r")
        self._record.clear()
        net.run(len(stimuli), {"input": stimuli[:, None]})
        output: Tensor = self._record["r"].flatten().to(cells.x.device)
        return output

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_record": None}  # A copied network has no recorders.

    def trial(self, stimuli: Tensor, target: float | Tensor, kind: int | Tensor) -> float:
        """Run a trial and, in training mode, learn from it.

        Returns:
            The error: the output's mean distance from the target. Below 1, the answer is right.
        """
        self._check_kind(kind)
        wanted = as_tensor("MiconiNetwork: target", target)
        if len(stimuli) < self.response or not wanted.isfinite().all():
            raise ValueError(
                f"MiconiNetwork: a trial needs a finite target and at least {self.response} ms, "
                f"not {target} and {len(stimuli)}."
            )
        error = float((self(stimuli)[-self.response :].cpu() - wanted.cpu()).abs().mean())
        self.reward(-error, kind)
        return error

    def reward(self, reward: float, kind: int | Tensor) -> None:
        """In training mode, learn from the reward for the trial that has just run."""
        self._check_kind(kind)
        if not self.training:
            return
        expected, recurrent = self.expected[kind], self.net["recurrent"]
        if self.trials >= self.warm_up:
            # Steps shrink with the expected error, which keeps what has been learned.
            recurrent.reward = (reward - expected) * expected.abs()
            recurrent.learn()
        self.expected[kind] += 0.25 * (reward - expected)
        self.trials += 1
        if self.trials == self.warm_up:
            self.net["cells"].intrinsic.increment = 0.0

    def _check_kind(self, kind: int | Tensor) -> None:
        if not 0 <= kind < len(self.expected):
            raise ValueError(
                f"MiconiNetwork: kind must be from 0 to {len(self.expected) - 1}, not {kind}."
            )


@made_on_host
def delayed_non_match(
    *, stimulus: int = 200, delay: int = 200, duration: int = 1000
) -> list[tuple[Tensor, float, int]]:
    """The four trials of delayed non-match to sample, as arguments for ``MiconiNetwork.trial``.

    Two stimuli, each A or B, come one after the other. The target is -0.98 if they are the same, and
    0.98 if they differ.

    Args:
        stimulus: The length of each, in ms.
        delay: The pause between them.
        duration: The length of the trial.
    """
    if stimulus < 1 or delay < 0 or duration < 2 * stimulus + delay:
        raise ValueError(
            f"delayed_non_match: two stimuli of {stimulus} ms, {delay} ms apart, do not fit a trial "
            f"of {duration} ms."
        )
    trials = []
    for kind, (first, second) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)]):
        stimuli = torch.zeros(duration, 2)
        stimuli[:stimulus, first] = 1.0
        stimuli[stimulus + delay : 2 * stimulus + delay, second] = 1.0
        trials.append((stimuli, -0.98 if first == second else 0.98, kind))
    return trials
