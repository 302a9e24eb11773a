"""Declared constants and state, as users of any part meet them."""

import pytest
import torch
from torch import nn

import torchbio as bio
from torchbio.inhibition import FFFB
from torchbio.layers import LeabraLayer
from torchbio.learning import XCAL


@pytest.mark.parametrize(
    "value", [0.2, torch.rand(2, 3), torch.rand(6), nn.Parameter(torch.tensor(0.2))]
)
def test_a_constant_has_one_key_in_every_form(value):
    layer, other = LeabraLayer((2, 3), g_bar_l=value), LeabraLayer((2, 3))
    assert layer.state_dict().keys() == other.state_dict().keys()
    assert ("g_bar_l" in dict(layer.named_parameters())) == isinstance(value, nn.Parameter)
    other.load_state_dict(layer.state_dict())
    x = torch.rand(4, 2, 3)
    assert torch.equal(layer(x), other(x))


def test_double_gives_back_every_digit():
    layer = LeabraLayer(3, g_bar_l=[0.1, 0.2, 0.3], inhibition=FFFB(gi=1.7)).double()
    assert layer.g_bar_l.tolist() == [0.1, 0.2, 0.3]
    assert layer.inhibition.gi.item() == 1.7
    assert layer.v_m.tolist() == [[0.4] * 3]


def test_mistakes_are_named():
    layer = LeabraLayer((5, 5))
    with pytest.raises(AttributeError, match="Did you mean 'vm_tau'"):
        layer.vm_tua = 3.0
    with pytest.raises(TypeError, match="Did you mean 'inhibition'"):
        LeabraLayer(3, inhibiton=FFFB())
    with pytest.raises(ValueError, match="vm_tau must be positive"):
        layer.vm_tau = 0.0
    with pytest.raises(ValueError, match="NaN"):
        layer.act = torch.nan
    with pytest.raises(ValueError, match=r"g_bar_l has shape \(4,\)"):
        layer.g_bar_l = torch.ones(4)
    with pytest.raises(ValueError, match="Did you mean 'target'"):
        layer.role = "targets"
    with pytest.raises(ValueError, match=r"\(32, 24\).*Pass \(batch, 5, 5\) or \(batch, 25\)"):
        layer(torch.zeros(32, 24))
    with pytest.raises(TypeError, match=r"FFFB\(\), with brackets"):
        LeabraLayer(3, inhibition=FFFB)
    assert layer.vm_tau.item() == pytest.approx(3.3)


def test_the_batch_size_is_fixed_within_a_sequence():
    layer = LeabraLayer((2, 3))
    assert layer(torch.ones(2, 3)).shape == (2, 3)
    with pytest.raises(ValueError, match="reset_state"):
        layer(torch.ones(4, 6))
    bio.reset_state(layer)
    assert layer(torch.ones(4, 6)).shape == (4, 2, 3)


def test_state_that_is_set_spreads_over_the_batch_and_results_are_fresh():
    layer = LeabraLayer(3)
    layer.act_m = torch.tensor([1.0, 2.0, 3.0])
    output = layer(torch.ones(2, 3))
    assert layer.act_m.tolist() == [[1, 2, 3]] * 2
    live, kept = layer.act, output.clone()
    layer(torch.tensor([[9.0, 0, 0]] * 2))
    assert torch.equal(output, kept)
    assert live is layer.act
    assert not torch.equal(live, kept)


def test_each_row_can_have_its_own_constant(engine):
    def settle(leak):
        net = bio.Network(engine=engine)
        layer = net.add(
            "x", LeabraLayer(3, g_bar_l=leak, clamp=bio.layers.SoftClamp(), inhibition=False)
        )
        net.run(10.0, {"x": torch.tensor([0.2, 0.5, 1.0])})
        return layer.act

    torch.testing.assert_close(settle([[0.1], [0.3]]), torch.cat([settle(0.1), settle(0.3)]))


def test_a_part_passed_twice_shares_constants_but_not_state():
    net, rule, inhibition = bio.Network(), XCAL(), FFFB()
    layers = [
        net.add(name, LeabraLayer(size, inhibition=inhibition))
        for name, size in (("a", 2), ("b", 3))
    ]
    forward, back = net.connect(*layers, rule=rule), net.connect(*layers[::-1], rule=rule)
    rule.lr, inhibition.gi = 0.5, 2.0
    assert (forward.lr, back.lr, layers[1].inhibition.gi) == (0.5, 0.5, 2.0)
    assert (forward.moment.shape, back.moment.shape) == ((3, 2), (2, 3))
    assert layers[0].fbi is not layers[1].fbi


def test_dt_comes_from_one_place():
    assert bio.Network(dt=0.5).add("x", LeabraLayer(2)).dt == 0.5
    assert bio.Unroll(LeabraLayer(2), dt=0.25).step.dt == 0.25
    with pytest.raises(ValueError, match="dt=0.5.*is 1"):
        bio.Network().add("x", LeabraLayer(2, dt=0.5))


def test_a_view_sets_its_own_units():
    layer = LeabraLayer(4)
    layer[2:].g_bar_l, layer[[0]].act = 0.5, 0.25
    assert layer.g_bar_l.tolist() == pytest.approx([0.1, 0.1, 0.5, 0.5])
    assert layer[:2].act.tolist() == [[0.25, 0]]


def test_parts_are_made_on_the_default_device():
    with torch.device("meta"):
        net = bio.Network()
        net.add("a", LeabraLayer(30, role="input"))
        net.add("b", LeabraLayer(30))
        net.connect("a", "b", rule=XCAL())
        net.connect("b", "a", bio.synapses.FixedProbability(0.1))
        assert net(torch.ones(2, 30))["b"].is_meta
    assert all(tensor.is_meta for tensor in net.state_dict().values())


class Remembering(bio.layers.Layer):
    output = signal = response = "v"

    def __init__(self):
        super().__init__(3)
        self.add_state("v")
        self.add_state("before")

    def step(self, s):
        old = s.v
        s.v, s.before = old + 1, old.detach()


@pytest.mark.parametrize("steps", [2, 20])
def test_a_value_that_shares_a_variables_memory_outlives_a_write_to_it(engine, steps):
    net = bio.Network(engine=engine)
    layer = net.add("layer", Remembering())
    net.run(steps)
    assert layer.before.tolist() == [[steps - 1] * 3]
