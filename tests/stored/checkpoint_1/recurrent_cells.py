import torch
from torch import nn

import torchbio as bio
from tests.stored import pattern
from torchbio import layers


def recurrent_cells(seed):
    cells = bio.Recurrent(layers.LIF(4), delay=2.0)
    model = bio.Unroll(nn.Sequential(nn.Linear(3, 4), cells), reset=False, recompute=2).double()
    return model, torch.no_grad()(lambda turn: {"out": model(2 * pattern(turn, 7, 2, 3))})
