from tests.stored import pattern
from torchbio import models


def miconi_network(seed):
    model = models.MiconiNetwork(2, 6, response=20, warm_up=1, seed=seed).double()

    def advance(turn):
        return {"errors": [model.trial(pattern(turn + n, 200, 2), 0.5, 0) for n in range(3)]}

    return model, advance
