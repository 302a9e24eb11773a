"""Local rules and optimisers in one model."""

import copy

import lightning
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchbio as bio
from tests.small import SHORT, network
from torchbio.layers import LIF, LeakyIntegrator
from torchbio.learning import Hebb
from torchbio.training import Trainer


def test_a_rule_that_learns_during_the_forward_pass_leaves_the_gradient_right():
    net = bio.Network(seed=1).double()
    net.add("input", LeakyIntegrator(3, tau=1.0, role="input"))
    net.add("output", LeakyIntegrator(2, tau=1.0))
    synapses = net.connect("input", "output", weight=torch.rand(2, 3), rule=Hebb(0.1))
    x = torch.rand(4, 1, 3, dtype=torch.float64, requires_grad=True)
    used, total = [], 0
    for step in x:
        used.append(synapses.dense())
        total = total + net(step)["output"].sum()
    total.backward()
    assert not torch.equal(used[1], used[3])
    # An input reaches the output one step later, through the weights of that step.
    torch.testing.assert_close(x.grad[:3, 0], torch.stack(used[1:]).sum(1))


class Mixed(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.spiking = bio.Unroll(nn.Sequential(nn.Linear(6, 25), LIF(25)))
        self.cortex = network("auto")

    def training_step(self, batch, _):
        x, y = batch
        rates = self.spiking(x.transpose(0, 1)).mean(0)
        Trainer(self.cortex, schedule=SHORT).step({"input": 3 * rates, "output": y})
        return (rates - y).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.spiking.parameters(), 0.1)


@pytest.mark.filterwarnings("ignore")
def test_both_learn_inside_a_lightning_module(tmp_path):
    model = Mixed()
    before = copy.deepcopy(model.state_dict())
    data = DataLoader(TensorDataset(torch.rand(4, 8, 6), torch.rand(4, 25).round()), batch_size=2)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    lightning.Trainer(accelerator="cpu", max_epochs=1, default_root_dir=tmp_path, **quiet).fit(
        model, data
    )
    (saved,) = tmp_path.rglob("*.ckpt")
    after = Mixed.load_from_checkpoint(saved).state_dict()
    for key in ("spiking.step.0.weight", "cortex.projections.input->hidden.weight"):
        assert not torch.equal(after[key], before[key])
