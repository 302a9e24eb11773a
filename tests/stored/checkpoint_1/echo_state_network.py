from tests.stored import pattern
from torchbio import models


def echo_state_network(seed):
    model = models.EchoStateNetwork(1, 6, density=0.6, ridge=0.1, seed=seed)
    return model, lambda turn: {"out": model.fit_online(pattern(turn, 9, 1), pattern(5, 9, 1))}
