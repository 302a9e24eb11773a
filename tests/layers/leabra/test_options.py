import copy

import pytest
import torch
from torch import nn

import torchbio as bio
from tests.small import SHORT
from torchbio.inhibition import FFFB, KWTA
from torchbio.layers import (
    AdaptationCurrent,
    BiasLearning,
    DualMembrane,
    LeabraLayer,
    LeabraNoise,
    LinearUnits,
    NegativeBiasLearning,
    SimpleMembrane,
    SodiumGatedPotassium,
    SoftClamp,
    SpikingMembrane,
)
from torchbio.learning import CHL, STDP, XCAL
from torchbio.training import Trainer
from validation._textbook import epochs_to_zero
from validation.associator import random_pairs


def alone(layer, **options):
    net = bio.Network(seed=1, **options).double()
    net.add("layer", layer)
    return net, layer


def test_options_that_are_off_leave_no_trace_in_the_cycle():
    net, layer = alone(LeabraLayer(4))
    net.connect(layer, layer)
    for word in ("bias", "gi_syn", "intact", "noise_sample", "spike", "syn_tr", "adapt"):
        assert word not in net.generated_code()


def test_integ_is_a_change_of_the_step():
    (one, slowed), (half, plain) = (
        alone(LeabraLayer(3, preset="8.0", bias=[0.1, 0.2, 0.3], inhibition=False, integ=k), dt=dt)
        for k, dt in ((0.5, 1.0), (1.0, 0.5))
    )
    one.run(12.0)
    half.run(6.0)
    for name in ("ge", "v_m_eq", "act", "avg_m"):
        torch.testing.assert_close(getattr(slowed, name), getattr(plain, name))


@pytest.mark.parametrize("dt", [1.0, 0.25])
def test_noise_has_the_same_effect_at_any_step(dt):
    net, layer = alone(LeabraLayer(4000, noise=LeabraNoise(0.1), ge_tau=20.0), dt=dt)
    net.run(200.0)
    assert float(layer.ge.std()) == pytest.approx(0.1 / (2 * 20.0) ** 0.5, rel=0.05)


def test_noise_goes_where_it_is_sent():
    net, layer = alone(LeabraLayer(500, preset="8.0", noise=LeabraNoise(0.01, into="current")))
    net.run(1.0)
    assert not layer.ge.any() and float(layer.v_m_eq.std()) == pytest.approx(0.01 / 3.3, rel=0.1)
    with pytest.raises(ValueError, match="into is 'vm'"):
        LeabraNoise(into="vm")


def test_fixed_noise_holds_for_a_trial():
    net, layer = alone(
        LeabraLayer(50, role="input", noise=LeabraNoise(0.05, into="act", fixed=True))
    )
    record = net.record(layer, "act")
    for _ in range(2):
        Trainer(net, schedule=SHORT).step(torch.full((50,), 0.5), learn=False)
    first, second = record["act"].chunk(2)
    assert (first == first[0]).all() and (first[0] != second[0]).all()


def test_interneurons_add_to_the_inhibition(engine):
    net, layer = alone(LeabraLayer(2, bias=0.4, inhibition=FFFB(1.0, fb=0.0)), engine=engine)
    net.add("inter", LeabraLayer(1, role="input"))
    net.add("other", LeabraLayer(1, role="input"))
    net.connect("other", layer, weight=0.0)  # It shares no `rel` with the inhibitory projection.
    net.connect("inter", layer, target="inh", weight=[[0.0], [0.9]])
    net.run(40.0, {"inter": torch.tensor([0.8])})
    assert layer.gi[0].tolist() == pytest.approx([0.3, 0.3 + 0.72])
    assert layer.act[0, 0] > 0.9 and layer.act[0, 1] < 0.01


@pytest.mark.parametrize("k", [1, 4, 0.25])
def test_kwta_lets_k_units_win_in_each_pool(k):
    drive = 0.2 + 0.03 * torch.rand(2, 1, 12).argsort().reshape(2, 1, 3, 4)
    net, layer = alone(
        LeabraLayer(
            (2, 1, 3, 4),
            inhibition=False,
            pool_inhibition=KWTA(k),
            bias=drive,
            g_bar_i=2.0,
            threshold=0.45,
        )
    )
    net.run(80.0)
    winners = drive >= 0.2 + 0.03 * (12 - (k if k >= 1 else 3)) - 1e-6
    assert torch.equal(layer.act[0] > 0.25, winners)


def test_kwta_and_chl_solve_the_random_associator():
    net = bio.Network(seed=2)
    net.add("input", LeabraLayer((5, 5), role="input"))
    net.add("hidden", LeabraLayer((8, 8), inhibition=KWTA(0.2, average=True)))
    net.add("output", LeabraLayer((5, 5), role="target", inhibition=KWTA(6)))
    net.connect("input", "hidden", rule=CHL())
    net.connect("hidden", "output", rule=CHL())
    net.connect("output", "hidden", rule=CHL(), rel=0.3)
    assert epochs_to_zero(net, random_pairs(), 50) <= 50


def test_kwta_has_the_books_values():
    ge = torch.tensor([0.5, 0.1, 0.3, 0.3, 0.2], dtype=torch.float64)
    holding = sorted((2 * ge - 0.08).tolist(), reverse=True)
    assert float(KWTA(1)(ge, ge)[0]) == pytest.approx(holding[1] + 0.25 * (holding[0] - holding[1]))
    top, rest = sum(holding[:2]) / 2, sum(holding[2:]) / 3
    assert float(KWTA(2, average=True)(ge, ge)[0]) == pytest.approx(rest + 0.6 * (top - rest))


@pytest.mark.parametrize(("k", "message"), [(4, "loser"), (2.5, "whole number"), (0, "positive")])
def test_kwta_refuses_a_k_that_cannot_be(k, message):
    with pytest.raises(ValueError, match=message):
        LeabraLayer(4, inhibition=KWTA(k))


def test_potassium_conductances_reach_their_steady_state():
    net, layer = alone(
        LeabraLayer(1, bias=0.3, inhibition=False, adaptation=SodiumGatedPotassium())
    )
    net.run(10000.0)
    for name, tau, rise, peak in (("fast", 50, 0.05, 0.1), ("slow", 1000, 0.001, 0.2)):
        growth = 0.8 * float(layer.act) * rise
        assert float(getattr(layer, "gk_" + name)) == pytest.approx(
            peak * growth / (growth + 1 / tau), 1e-4
        )
    assert layer.act < layer.act_lrn - 0.02


def test_parts_that_need_spikes_get_or_demand_them():
    assert isinstance(LeabraLayer(2, short_term=True).membrane, DualMembrane)
    with pytest.raises(ValueError, match="AdaptationCurrent is driven by spikes"):
        LeabraLayer(2, adaptation=True, membrane=SimpleMembrane())
    layer = LeabraLayer(2)
    with pytest.raises(ValueError, match="DualMembrane"):
        layer.adaptation = AdaptationCurrent()
    assert layer.adaptation is None


def test_both_potentials_start_from_vm_init():
    layer = LeabraLayer(2, preset="8.0", vm_init=[0.3, 0.35])
    assert torch.equal(layer.v_m_eq, layer.v_m)
    layer.vm_init = 0.2
    bio.reset_state(layer)
    assert torch.equal(layer.v_m_eq, layer.v_m)


@pytest.mark.parametrize("dt", [1.0, 0.5])
def test_a_clamped_spiking_layer_sends_its_pattern_on_average(dt):
    pattern = torch.tensor([0.0, 0.25, 0.9])
    net, layer = alone(
        LeabraLayer(3, role="input", membrane=SpikingMembrane(max_rate=100.0)), dt=dt
    )
    net.add("receiver", LeabraLayer(3))
    net.connect(layer, "receiver", bio.synapses.OneToOne(), weight=1.0)
    record, received = net.record(layer, "spike"), net.record("receiver", "ge")
    net.run(1000.0, pattern)
    assert [len(times) for times in record.spike_times()] == pytest.approx([0, 25, 90], abs=1)
    assert received["ge"].mean(0)[0].tolist() == pytest.approx(pattern.tolist(), abs=0.02)


def test_a_spiking_layer_takes_a_spike_timing_rule():
    net, layer = alone(
        LeabraLayer(2, membrane=SpikingMembrane(), bias=[0.2, 0.3], inhibition=False)
    )
    projection = net.connect(layer, layer, weight=0.1, rule=STDP())
    net.run(100.0)
    assert (projection.dense() != 0.1).all()


def test_linear_units_scale_their_input():
    layer = LeabraLayer(3, membrane=LinearUnits(2.0, low=-1.0, high=3.0), ge_tau=1.0)
    assert layer(torch.tensor([-0.25, 1.0, 5.0])).tolist() == [-0.5, 2.0, 3.0]


@pytest.mark.parametrize("rule", [BiasLearning(0.5), NegativeBiasLearning(0.5, recovery=0.25)])
def test_a_bias_learns_from_the_units_own_error(rule, engine):
    layer = LeabraLayer(3, role="target", inhibition=False, bias=[0.0, 0.4, 0.0], bias_rule=rule)
    net, _ = alone(layer, engine=engine)
    net.add("input", LeabraLayer(1, role="input"))
    net.connect("input", layer, weight=0.0, rule=XCAL(0.0))
    trial, first = {"input": [1.0], "layer": [1.0, 0.0, 0.0]}, layer.bias.clone()
    Trainer(net, schedule=SHORT).step(trial, learn=False)
    assert torch.equal(layer.bias, first)
    Trainer(net, schedule=bio.training.AlphaCycle(8)).step(trial)
    error = (layer.avg_s - layer.avg_m)[0]
    assert error[0] > 0.1 and error[1] < -0.1 and 0 < error[2].abs() < 0.1
    change = 0.5 * error * torch.tensor([1, 1, 0])
    negative = isinstance(rule, NegativeBiasLearning)
    torch.testing.assert_close(
        layer.bias, 0.75 * first + change.clamp(max=0) if negative else first + change
    )


def test_a_bias_is_absent_until_set_or_loaded():
    net, layer = alone(LeabraLayer(2, bias_scale=0.5))
    plain = copy.deepcopy(net)
    net.run(5.0)
    with pytest.raises(ValueError, match="bias has shape"):
        layer.bias = [1.0, 2.0, 3.0]
    assert layer.bias is None
    layer.bias = [0.2, 0.4]
    net.run(50.0)
    assert layer.ge[0].tolist() == pytest.approx([0.1, 0.2])
    without = copy.deepcopy(plain.state_dict())
    plain.load_state_dict(net.state_dict())
    assert plain["layer"].bias.tolist() == [0.2, 0.4]
    net.load_state_dict(without)
    assert not layer.bias.any()


def test_autograd_trains_a_bias():
    layer = LeabraLayer(2, bias=nn.Parameter(torch.zeros(2)))
    layer(torch.zeros(2))
    layer.ge.sum().backward()
    assert layer.bias.grad.tolist() == pytest.approx([1 / 1.4] * 2)


def test_a_subclass_reads_a_target_of_its_own(engine):
    class Gated(LeabraLayer):
        def net_input(self, s):
            return super().net_input(s) * s.input("gate")

    net, layer = alone(
        Gated(1, extra_targets=["gate"], role="input", clamp=SoftClamp(1.0)), engine=engine
    )
    net.add("gate", LeabraLayer(1, role="input"))
    net.connect("gate", layer, target="gate", synapse=bio.synapses.Relay())
    net.run(30.0, {"layer": torch.tensor([0.6]), "gate": torch.tensor([0.05])})
    assert float(layer.ge) == pytest.approx(0.03)
