"""Each part of Leabra as a module by itself, against values worked out from the equations."""

import pytest
import torch
from torch import nn

import torchbio as bio
from tests.small import SHORT, network
from torchbio import layers
from torchbio.inhibition import FFFB
from torchbio.learning import XCAL, ContrastEnhancement
from torchbio.synapses import NetInputScaling, Projection


def test_fffb():
    fffb, ge, act = FFFB(gi=2.0, fb_tau=2.0), torch.tensor([[0.2, 0.6]]), torch.tensor([[0.0, 0.8]])
    assert fffb(ge, act)[0].tolist() == pytest.approx([2 * (0.3 + 0.2)] * 2)
    assert fffb(ge, act)[0, 0] == pytest.approx(2 * (0.3 + 0.3))
    bio.reset_state(fffb)
    pools = torch.tensor([0.3, 0.5]).reshape(1, 2, 1, 1, 1).expand(1, 2, 1, 2, 2)
    assert fffb(pools, 0 * pools, pools=True)[0, :, 0, 0, 0].tolist() == pytest.approx([0.4, 0.8])


def test_activation_and_averages():
    x = torch.tensor([-1.0, 0.0, 0.09])
    assert layers.NoisyXX1()(x).tolist() == pytest.approx([0, 0.165 * 0.5**0.8, 0.9])
    short, medium = layers.RunningAverages(avg_init=0.0)(torch.ones(1, 1))
    assert (short.item(), medium.item()) == pytest.approx((0.25, 0.025))
    assert layers.LongTermAverage()(torch.tensor([[0.2], [0.6]])).item() == pytest.approx(0.46)
    assert layers.ExpectedActivity()(torch.tensor([[0.25, 0.45]])).item() == pytest.approx(0.25)


def test_net_input_scaling():
    assert NetInputScaling(abs=2.0)(0.25, 100, 100) == pytest.approx(2 / 25)
    assert NetInputScaling(rel=0.2)(0.25, 100, 20, torch.tensor(1.2)) == pytest.approx(1 / 6 / 7)


def test_xcal_on_the_weights_of_a_linear_layer():
    linear = nn.Linear(2, 1)
    nn.init.constant_(linear.weight, 0.5)
    rule = XCAL(lr=1.0, normalisation=False, momentum=False, contrast=False)
    pre = dict.fromkeys(("avg_s", "avg_m", "avg_s_lrn"), torch.tensor([1.0, 0.0]))
    post = {"avg_s_lrn": [0.8], "avg_m": [0.6], "avg_l": [0.4], "avg_l_lrn": [0.25]}
    rule(linear.weight, pre, post)
    assert linear.weight[0].tolist() == pytest.approx([0.5 + (0.2 + 0.25 * 0.4) * 0.5, 0.5])


@pytest.mark.parametrize("write", ["init", "data", "optimiser", "load"])
def test_any_write_to_the_weights_rederives_the_linear_ones(engine, write):
    net = network(engine)
    trainer, row = bio.training.Trainer(net, schedule=SHORT), {"input": torch.ones(5, 5)}
    trainer.step(row)
    synapses = net["input->hidden"]
    synapses.lr = 0.0
    if write == "init":
        nn.init.constant_(synapses.weight, 0.9)
    elif write == "data":
        synapses.weight.data = torch.full((20, 25), 0.9)
    elif write == "load":
        synapses.load_state_dict({"weight": torch.full((20, 25), 0.9)}, strict=False)
    else:
        synapses.weight.grad = synapses.weight.detach() - 0.9
        torch.optim.SGD([synapses.weight], lr=1.0).step()
    trainer.step(row)
    expected = torch.full((20, 25), 1 / (1 + (1 / 9) ** (1 / 6)))
    torch.testing.assert_close(synapses.linear_weight, expected)
    torch.testing.assert_close(ContrastEnhancement()(expected), synapses.dense())


def test_a_projection_alone_is_a_linear_map():
    weight, x = torch.randn(4, 6), torch.randn(3, 6)
    for storage in ("dense", "sparse"):
        projection = Projection((2, 3), (2, 2), weight=weight, storage=storage)
        torch.testing.assert_close(projection(x), (x @ weight.T).reshape(3, 2, 2))
        assert projection(x[0].reshape(2, 3)).shape == (2, 2)
