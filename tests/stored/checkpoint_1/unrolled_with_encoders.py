import torch
from torch import nn

import torchbio as bio
from tests.stored import pattern
from torchbio import layers


def unrolled_with_encoders(seed):
    step = nn.Sequential(nn.Linear(3, 4), layers.LIF(4), nn.Linear(4, 2))
    encoders = {"rate": layers.RateEncoder(6), "latency": layers.LatencyEncoder(6)}
    model = nn.ModuleDict({"code": layers.PopulationEncoder(3), **encoders})
    model["cells"] = bio.Unroll(step, reset=False)
    model.double()

    @torch.no_grad()
    def advance(turn):
        x = model["code"](pattern(turn, 2, 1)).reshape(2, 3)
        certain = x.round()  # The rate code draws from torch's global generator.
        return {"out": model["cells"](4 * (model["latency"](x) + model["rate"](certain)))}

    return model, advance
