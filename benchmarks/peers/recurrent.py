"""The recurrent workload of ``benchmarks.surrogate``: 700 inputs, 256 LIF cells with feedback, 20 outputs.

Each function takes the three weight matrices as ``nn.Linear``s. It gives a model from the inputs to the
outputs, both ``[time, batch, units]``, and the weights that get gradients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

Made = tuple[Callable[[Tensor], Tensor], list[Tensor]]


def _weights(*linears: nn.Linear) -> list[Tensor]:
    return [linear.weight for linear in linears]


def as_network(feed: nn.Linear, back: nn.Linear, read: nn.Linear) -> Made:
    import torchbio as bio
    from torchbio.layers import LIF, LeakyIntegrator, RateSource

    net = bio.Network(engine="fused")
    net.add("input", RateSource(700))
    net.add("cells", LIF(256))
    net.add("output", LeakyIntegrator(20, tau=1.0))
    ends = (("input", "cells"), ("cells", "cells"), ("cells", "output"))
    weights = [
        net.connect(*pair, weight=weight.detach()).weight.requires_grad_()
        for pair, weight in zip(ends, _weights(feed, back, read), strict=True)
    ]
    unrolled = bio.Unroll(net, outputs="output")
    return lambda x: unrolled(x)["output"], weights


def as_sequential(feed: nn.Linear, back: nn.Linear, read: nn.Linear) -> Made:
    import torchbio as bio
    from torchbio.layers import LIF

    cells = bio.Recurrent(LIF(256), weight=back.weight.detach())
    model = bio.Unroll(nn.Sequential(feed, cells, read), engine="fused")
    return lambda x: _a_step_later(model(x)), [feed.weight, cells.feedback.weight, read.weight]


def as_own_module(feed: nn.Linear, back: nn.Linear, read: nn.Linear) -> Made:
    import torchbio as bio
    from torchbio.layers import LIF

    class Step(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.feed, self.back, self.read, self.cell = feed, back, read, LIF(256)

        def forward(self, x: Tensor) -> Tensor:
            return self.read(self.cell(self.feed(x) + self.back(self.cell.spike)))

    model = bio.Unroll(Step())
    return lambda x: _a_step_later(model(x)), _weights(feed, back, read)


def _a_step_later(y: Tensor) -> Tensor:
    """In a network, a projection takes one step. The others follow that, to give the same numbers."""
    return torch.cat([torch.zeros_like(y[:1]), y[:-1]])


class _Spike(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, distance: Tensor) -> Tensor:
        ctx.save_for_backward(distance)
        return (distance > 0).to(distance.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient / (1 + (math.pi * ctx.saved_tensors[0]) ** 2)


def _looped(feed: nn.Linear, back: nn.Linear, read: nn.Linear, start: Callable[[], Any]) -> Made:
    """``start`` gives a function from one step's current to its spikes."""

    def run(x: Tensor) -> Tensor:
        cell, spikes, outputs = start(), x.new_zeros(x.shape[1], 256), []
        for step in x:
            spikes = cell(feed(step) + back(spikes))
            outputs.append(read(spikes))
        return _a_step_later(torch.stack(outputs))

    return run, _weights(feed, back, read)


def in_plain_torch(feed: nn.Linear, back: nn.Linear, read: nn.Linear) -> Made:
    def start() -> Callable[[Tensor], Tensor]:
        v = torch.zeros(())

        def cell(current: Tensor) -> Tensor:
            nonlocal v
            v = 0.9 * v + current
            spikes = _Spike.apply(v - 1)
            v = torch.where(spikes > 0, 0.0, v)
            return spikes

        return cell

    return _looped(feed, back, read, start)


def on_snntorch(feed: nn.Linear, back: nn.Linear, read: nn.Linear) -> Made:
    import snntorch

    leaky = snntorch.Leaky(beta=0.9, reset_mechanism="zero")

    def start() -> Callable[[Tensor], Tensor]:
        leaky.reset_mem()
        return lambda current: leaky(current)[0]

    return _looped(feed, back, read, start)


def on_spikingjelly(feed: nn.Linear, back: nn.Linear, read: nn.Linear) -> Made:
    """The input and output layers take all steps in one product. Only the feedback is looped."""
    from spikingjelly.activation_based import neuron, surrogate

    options = {"tau": 10.0, "decay_input": False, "v_reset": 0.0, "detach_reset": True}
    cell = neuron.LIFNode(**options, surrogate_function=surrogate.ATan())

    def run(x: Tensor) -> Tensor:
        cell.reset()
        steps = [x.new_zeros(x.shape[1], 256)]
        for current in feed(x):
            steps.append(cell(current + back(steps[-1])))
        return read(torch.stack(steps[:-1]))

    return run, _weights(feed, back, read)


def workload(batch: int) -> tuple[list[nn.Module], Tensor, int]:
    """The layers, the input and the number of classes."""
    linears = [nn.Linear(*sizes, bias=False) for sizes in ((700, 256), (256, 256), (256, 20))]
    nn.init.normal_(linears[0].weight, 0.002, 700**-0.5)
    return list(linears), torch.empty(100, batch, 700).bernoulli_(0.05), 20


LIBRARIES = {
    "torchbio, Network": as_network,
    "torchbio, Recurrent": as_sequential,
    "torchbio, own module": as_own_module,
    "plain torch": in_plain_torch,
    "snnTorch": on_snntorch,
    "SpikingJelly": on_spikingjelly,
}
