import torchbio as bio
from tests.stored import pattern
from torchbio import layers
from torchbio.learning import XCAL
from torchbio.training import AlphaCycle, Hook, LearningRate, Trainer


def _leabra(seed):
    net = bio.Network(seed=seed).double()
    net.add("input", layers.LeabraLayer(5, role="input"))
    net.add("output", layers.LeabraLayer(4, role="target"))
    net.connect("input", "output", rule=XCAL(), abs=3.0)
    return net


class _StopOnce(Hook):
    def on_trial_start(self, trainer):
        if trainer.trial == 7:
            trainer.stop()


def trainer_within_an_epoch(seed):
    hooks = [LearningRate({1: 0.5, 2: 0.25}), _StopOnce()]
    trainer = Trainer(_leabra(seed), hooks, schedule=AlphaCycle(4), progress=False)
    data = {"input": pattern(0, 5, 5), "output": pattern(1, 5, 4).round()}
    return trainer, lambda turn: {"sse": trainer.fit(data, 3, resume=turn > 0)["sse"]}
