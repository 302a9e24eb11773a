import torch

from tests.stored import pattern
from torchbio import models


def diehl_cook_network(seed):
    model = models.DiehlCookNetwork((12, 12), 4, classes=2, rate=60.0, seed=seed).double()

    def advance(turn):
        images = pattern(turn, 2, 12, 12)
        model.fit(images, shuffle=False)
        model.label(images, torch.arange(2))
        return {"counts": model(images)}

    return model, advance
