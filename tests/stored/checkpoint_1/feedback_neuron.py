from tests.stored import pattern
from torchbio import models
from torchbio.learning import SupervisedDynamics
from torchbio.training import Phase, Schedule, Trainer


def feedback_neuron(seed):
    net = models.FeedbackNeuron.regular_spiking(rule=SupervisedDynamics(), seed=seed).double()
    schedule = Schedule([Phase("train", 30.0, targets=True)])

    def advance(turn):
        spikes = (pattern(turn, 2, 1, 30, 1) < 0.15).double()
        Trainer(net, schedule=schedule).step({"input": spikes[0], "neuron": spikes[1]})

    return net, advance
