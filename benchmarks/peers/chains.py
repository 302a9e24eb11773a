"""The workloads of ``benchmarks.surrogate`` that have no feedback: a LIF cell follows each layer."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .recurrent import Made


def _weights(layers: tuple[nn.Module, ...]) -> list[Tensor]:
    return [weight for layer in layers for weight in layer.parameters()]


def on_torchbio(*layers: nn.Module) -> Made:
    import torchbio as bio
    from torchbio.layers import LIF

    sizes = [getattr(layer, "out_features", None) for layer in layers]
    links = [
        (layer, LIF(size, reset="subtract")) for layer, size in zip(layers, sizes, strict=True)
    ]
    chain = nn.Sequential(*(link for pair in links for link in pair))
    return bio.Unroll(chain, engine="fused"), _weights(layers)


def on_snntorch(*layers: nn.Module) -> Made:
    import snntorch

    cells = [snntorch.Leaky(beta=0.9) for _ in layers]

    def run(x: Tensor) -> Tensor:
        potentials, steps = [cell.reset_mem() for cell in cells], []
        for spikes in x:
            for number, (layer, cell) in enumerate(zip(layers, cells, strict=True)):
                spikes, potentials[number] = cell(layer(spikes), potentials[number])
            steps.append(spikes)
        return torch.stack(steps)

    return run, _weights(layers)


def on_spikingjelly(*layers: nn.Module) -> Made:
    """In its multi-step mode, which also takes all steps in one product or convolution."""
    from spikingjelly.activation_based import functional, neuron, surrogate

    options = {"tau": 10.0, "decay_input": False, "v_reset": None, "detach_reset": True}
    cells = [
        neuron.LIFNode(**options, surrogate_function=surrogate.ATan(), step_mode="m")
        for _ in layers
    ]

    def run(x: Tensor) -> Tensor:
        for layer, cell in zip(layers, cells, strict=True):
            cell.reset()
            x = cell(functional.seq_to_ann_forward(x, layer))
        return x

    return run, _weights(layers)


def feedforward(batch: int) -> tuple[list[nn.Module], Tensor, int]:
    """784, 1,000 and 10 units over 100 steps."""
    linears = [nn.Linear(784, 1000, bias=False), nn.Linear(1000, 10, bias=False)]
    for linear in linears:
        nn.init.normal_(linear.weight, std=linear.in_features**-0.5)
    return list(linears), torch.empty(100, batch, 784).bernoulli_(0.1), 10


def convolutional(batch: int) -> tuple[list[nn.Module], Tensor, int]:
    """Two convolutions of 16 and 32 channels, with pooling, on 28 by 28 pixels over 16 steps."""
    layers: list[nn.Module] = [
        nn.Conv2d(1, 16, 3, padding=1),
        nn.Sequential(nn.MaxPool2d(2), nn.Conv2d(16, 32, 3, padding=1)),
        nn.Sequential(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(32 * 7 * 7, 10)),
    ]
    return layers, torch.empty(16, batch, 1, 28, 28).bernoulli_(0.2), 10


LIBRARIES = {"torchbio": on_torchbio, "snnTorch": on_snntorch, "SpikingJelly": on_spikingjelly}
