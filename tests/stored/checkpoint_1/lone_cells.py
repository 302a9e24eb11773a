import torch
from torch import nn

from tests.stored import pattern
from torchbio import layers
from torchbio.synapses import DynamicSynapse


def lone_cells(seed):
    tau = nn.Parameter(5 + torch.rand(4))
    parts = [nn.Linear(3, 4), layers.LIF(4, tau=tau, noise=0.1), DynamicSynapse(4, delta_f=0.3)]
    model = nn.Sequential(*parts, layers.LeakyIntegrator(4), layers.LeabraLayer(4)).double()

    @torch.no_grad()
    def advance(turn):
        return {"out": torch.stack([model(x) for x in 4 * pattern(turn, 8, 2, 3)])}

    return model, advance
