from torchbio import models


def developing_network(seed):
    net = models.DevelopingNetwork((4, 5), preset="paper", seed=seed).double()
    net.add_sensor("sensor", (1, 1))
    net.add_output("output", (2, 3))
    return net, lambda turn: net.develop(4)
