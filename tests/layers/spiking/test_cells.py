import math

import pytest
import torch
from torch import nn

import torchbio as bio
from torchbio import layers
from torchbio.layers import (
    LIF,
    AdaptiveThreshold,
    AlphaFunction,
    ExponentialDecay,
    Instantaneous,
    LeakyIntegrator,
    Poisson,
    RateSource,
    SpikeTimes,
)
from torchbio.learning import STDP
from torchbio.synapses import OneToOne
from torchbio.training import Phase, Schedule, Trainer

# Each spiking cell, with a current at which it fires.
SPIKING = {
    "LIF": 0.2,
    "AdEx": 1500.0,
    "Izhikevich": 10.0,
    "HodgkinHuxley": 10.0,
    "IF_curr_exp": 2.0,
    "IF_cond_alpha": 2.0,
    "EIF_cond_exp_isfa_ista": 1.5,
    "HH_cond_exp": 0.5,
}


def alone(layer, dt=1.0, engine="auto"):
    net = bio.Network(dt=dt, seed=1, engine=engine).double()
    net.add("cells", layer)
    return net


class QuadraticIF(layers.SpikingLayer):
    def __init__(self, shape, *, tau=10.0, peak=20.0):
        super().__init__(shape)
        self.add_constant("tau", tau, positive=True)
        self.add_constant("peak", peak)
        self.add_state("v", init=-1.0)

    def derivatives(self, s, current):
        return {"v": (s.v**2 + current) / self.tau}

    def spike_condition(self, s):
        return s.v - self.peak

    def on_spike(self, s):
        return {"v": -self.peak}


@pytest.mark.parametrize("method", ["explicit", "implicit", "exponential", "midpoint", "rk4"])
def test_a_cell_of_three_methods_fires_with_its_closed_form_period(method):
    net = alone(QuadraticIF(1), 0.005, "fused")
    net["cells"].method = method
    record = net.record("cells", "spike")
    net.run(100.0, {"cells": torch.tensor([4.0])})
    period = record.spike_times()[0].diff().mean().item()
    assert period == pytest.approx(10.0 * math.atan(10.0), rel=2e-3)


def test_the_default_lif_follows_its_documented_recurrence():
    x = torch.rand(30, 2, 5).double() * 0.6
    v, expected = torch.zeros(2, 5).double(), []
    for row in x:
        v = 0.9 * v + row
        expected.append((v > 1).double())
        v = v - expected[-1]
    found = bio.Unroll(LIF(5, reset="subtract").double())(x)
    assert torch.equal(found, torch.stack(expected)) and found.any()


def test_a_default_linear_learns_through_a_default_lif():
    model = bio.Unroll(nn.Sequential(nn.Linear(20, 32), LIF(32), nn.Linear(32, 3), LIF(3)))
    labels = torch.arange(12) % 3
    x = (torch.rand(3, 20)[labels] + 0.1 * torch.randn(12, 20)).expand(10, 12, 20)
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(25):
        optimiser.zero_grad()
        counts = model(x).sum(0)
        nn.functional.cross_entropy(counts, labels).backward()
        optimiser.step()
    assert torch.equal(counts.argmax(1), labels)


@pytest.mark.parametrize(
    ("kind", "slope"),
    [
        (layers.ArctanSurrogate, lambda x: 1 / (1 + (math.pi * x) ** 2)),
        (layers.SigmoidSurrogate, lambda x: 1 / torch.cosh(2 * x) ** 2),
        (layers.FastSigmoidSurrogate, lambda x: 1 / (1 + 2 * x.abs()) ** 2),
        (layers.TriangleSurrogate, lambda x: (1 - x.abs()).clamp(min=0)),
        (layers.BoxSurrogate, lambda x: (x.abs() < 0.5).float()),
    ],
)
def test_a_spike_has_its_surrogates_gradient(kind, slope):
    x = torch.tensor([-2.0, 0.1, 0.9, 1.3, 2.4], requires_grad=True)
    spikes = LIF(5, surrogate=kind(2.0))(x)
    spikes.sum().backward()
    assert spikes.tolist() == [0, 0, 0, 1, 1]
    torch.testing.assert_close(x.grad, slope((x.detach() - 1) / 2) / 2)


@pytest.mark.parametrize(("detach", "expected"), [(True, 1.0), (False, 1 - 1 / (1 + math.pi**2))])
def test_the_reset_passes_a_gradient_only_if_asked(detach, expected):
    cell, x = LIF(1, reset="subtract", detach_reset=detach), torch.tensor([2.0], requires_grad=True)
    cell(x)
    assert torch.autograd.grad(cell.v.sum(), x)[0].item() == pytest.approx(expected)


@pytest.mark.parametrize("name", SPIKING)
def test_every_cell_passes_finite_gradients_through_a_spike(name):
    cell = getattr(layers, name)(2)
    cell.v = {"LIF": 0.9, "AdEx": -35.0, "Izhikevich": 0.0}.get(
        name, -2.0 if "H" in name else -45.0
    )
    if "H" in name:
        cell.m = 0.9
    x = torch.full((8, 1, 2), SPIKING[name], requires_grad=True)
    spikes = bio.Unroll(cell, reset=False)(x)
    spikes.sum().backward()
    assert spikes.any() and x.grad.isfinite().all() and x.grad.abs().sum() > 0


def test_a_constant_can_be_trained():
    cell = layers.IF_cond_exp(2, tau_syn_E=nn.Parameter(torch.tensor(5.0)), tau_m=[10.0, 20.0])
    for _ in range(3):
        cell(exc=torch.full((2,), 0.1))
    cell.v.sum().backward()
    assert cell.tau_syn_E.grad > 0


def test_pynn_names_reach_the_inputs_and_the_refractory_period():
    cells = layers.IF_cond_exp(4, tau_refrac=0.0)
    cells.tau_syn_I, cells.tau_refrac = 7.0, 2.0
    cells[:2].e_rev_E = 5.0
    assert cells.inputs["inh"].tau == 7.0 and cells.refractory == 2.0
    assert cells.reversal_exc.tolist() == [5.0, 5.0, 0.0, 0.0]
    with pytest.raises(AttributeError, match="no 'tau'"):
        cells.tau = 3.0


def test_options_that_are_off_keep_no_state_until_they_are_set():
    net = alone(LIF(1, i_offset=5.0))
    record = net.record("cells", "spike")
    net.run(2.0)
    assert "refractory" not in net.generated_code() and "normal" not in net.generated_code()
    net["cells"].refractory = 2.0
    net.run(7.0)
    assert record.spike_times()[0].tolist() == [0, 1, 2, 5, 8]
    loaded = LIF(1, i_offset=5.0)
    loaded.load_state_dict(net["cells"].state_dict())
    assert [loaded().item() for _ in range(4)] == [1, 0, 0, 1]


def test_an_option_that_is_written_in_place_takes_effect(engine):
    net = alone(LIF(1, i_offset=5.0), engine=engine)
    net.run(1.0)
    net["cells"].refractory.fill_(1.0)
    assert [net()["cells"].item() for _ in range(4)] == [1, 0, 1, 0]


def test_a_taught_cell_fires_on_cue_alone_and_stays_in_range():
    net = alone(layers.AdEx(2, role="target", i_offset=2000.0), 0.1)
    record = net.record("cells", "spike", "v")
    trainer = Trainer(net, schedule=Schedule([Phase("teach", 50.0, targets=True)]))
    trainer.step({"cells": torch.tensor([[0.0, 0.5]])}, learn=False)
    silent, cued = record.spike_times()
    assert not len(silent) and cued.tolist() == pytest.approx([19.9, 39.9])
    assert record["v"].max() <= 0


def test_a_checkpoint_restores_a_refractory_period_that_was_set_later(tmp_path):
    cell, fresh = LIF(1, i_offset=5.0), LIF(1, i_offset=5.0)
    cell.refractory = 2.0
    cell()
    bio.io.save_checkpoint(cell, tmp_path / "cell.pt")
    bio.io.load_checkpoint(fresh, tmp_path / "cell.pt")
    assert [fresh().item() for _ in range(3)] == [0, 0, 1]


@pytest.mark.parametrize(("hold", "moves"), [(None, True), (("v", "w"), False)])
def test_hold_names_what_stands_still(hold, moves):
    cell = layers.AdEx(1, refractory=1.0, hold=hold)
    cell.v = -10.0
    assert cell().item() == 1
    w = cell.w.item()
    cell(torch.tensor([1e4]))
    assert cell.v.item() == pytest.approx(-70.6) and (cell.w.item() != w) == moves


@pytest.mark.parametrize("dt", [0.5, 0.1])
def test_an_alpha_input_follows_its_closed_form_and_peaks_at_its_weight(dt, engine):
    net = alone(layers.IF_curr_alpha(1, tau_syn_E=2.0, method="rk4"), dt, engine)
    net.connect(net.add("input", SpikeTimes(1, [[0.0]])), "cells", weight=0.7)
    record = net.record("cells", "alpha_exc", "v")
    net.run(6.0)
    t = torch.arange(round(6 / dt)).double() * dt
    alpha, k = record["alpha_exc"].flatten(), 1 / 2 - 1 / 20
    torch.testing.assert_close(alpha, 0.7 * t / 2 * torch.exp(1 - t / 2), rtol=1e-12, atol=0)
    assert alpha.max().item() == pytest.approx(0.7)
    psp = 0.7 * math.e / 2 / k**2 * (torch.exp(-t / 20) - torch.exp(-t / 2) * (1 + k * t))
    torch.testing.assert_close(record["v"].flatten(), psp - 65, rtol=0, atol=0.002 * dt**4)


def test_named_targets_add_subtract_conduct_and_modulate():
    inputs = {
        "exc": Instantaneous(),
        "inh": Instantaneous(),
        "nmda": ExponentialDecay(100.0, reversal=0.0, block=layers.MagnesiumBlock()),
        "values": Instantaneous(sign=0),
    }
    cell = LIF.biophysical(1, inputs=inputs).double()
    one = torch.ones(1).double()
    cell(exc=50 * one, inh=20 * one, nmda=3 * one, values=9 * one)
    nmda = 3 * 70 / (1 + math.exp(0.062 * 70) / 3.57)
    assert cell.v.item() == pytest.approx(-70 + 0.1 * (30 + nmda) / 200, abs=1e-12)
    assert cell.g_values.item() == 9


def test_a_shape_filters_a_train_by_itself():
    shape, train = AlphaFunction(1.0), torch.tensor([2.0, 0.0, 0.0]).reshape(3, 1, 1)
    found = [shape(spikes, dt=0.5).item() for spikes in train]
    assert found == pytest.approx([0.0, math.exp(0.5), 2.0])
    bio.reset_state(shape)
    assert shape(torch.zeros(4, 1), dt=0.5).tolist() == [[0.0]] * 4


def test_one_shape_on_two_targets_keeps_them_apart():
    shape = AlphaFunction(3.0)
    cell = LIF(1, inputs={"exc": shape, "inh": shape})
    cell.tau_inh = 9.0
    cell(exc=torch.ones(1))
    assert cell.g_exc > 0 and cell.g_inh == 0 and cell.tau_exc == 3.0


@pytest.mark.parametrize("name", ["LIF", "AdEx", "Izhikevich"])
def test_an_adaptive_threshold_brings_cells_to_their_target_rate(name):
    size = {"LIF": 0.02, "AdEx": 0.3, "Izhikevich": 0.2}[name]
    part = AdaptiveThreshold(size, tau=math.inf, target=10.0)
    net = alone(getattr(layers, name)(2, intrinsic=part), 0.1)
    inputs = {"cells": SPIKING[name] * torch.tensor([0.7, 1.0])}
    net.run(60_000.0, inputs)
    record = net.record("cells", "spike")
    net.run(10_000.0, inputs)
    assert record.rates().flatten().tolist() == pytest.approx([10.0, 10.0], abs=0.5)
    assert 0 < part.theta[0] < part.theta[1]


def test_an_adaptive_threshold_follows_the_batch_mean_and_decays():
    cell = LIF(1, intrinsic=AdaptiveThreshold(0.2, tau=10.0)).double()
    cell(torch.tensor([[5.0], [0.0]]))
    cell(torch.zeros(2, 1))
    assert cell.theta.item() == pytest.approx(0.1 * math.exp(-0.1))


def test_an_adaptive_threshold_brings_a_rate_to_its_target():
    part = AdaptiveThreshold(0.05, tau=math.inf, target=0.2)
    net = alone(LeakyIntegrator(2, activation=torch.sigmoid, i_offset=[-3.0, 2.0], intrinsic=part))
    net.run(3000.0)
    assert net["cells"].r.flatten().tolist() == pytest.approx([0.2, 0.2], abs=1e-6)


def test_a_target_layer_is_taught_and_then_answers():
    net = bio.Network(seed=1)
    net.add("input", Poisson(20, gain=200.0, role="input"))
    net.add("output", LIF(2, role="target"))
    rule = STDP(a_plus=0.03, a_minus=0.01, tau_plus=10.0, tau_minus=10.0, w_max=0.2)
    net.connect("input", "output", weight=0.0, rule=rule)
    data = {"input": torch.eye(2).repeat_interleave(10, 1), "output": torch.eye(2)}
    phases = [
        Phase("show", 40.0),
        Phase("teach", 40.0, targets=True),
        Phase("rest", 60.0, inputs=False),
    ]
    trainer = Trainer(net, schedule=Schedule(phases), progress=False)
    assert trainer.evaluate(data)["error"] == 1.0
    trainer.fit(data, epochs=6)
    assert trainer.evaluate(data)["error"] == 0.0
    counts = trainer.predict(data)["output"]
    assert (counts.diag() > 2).all() and torch.equal(counts, counts.round())


def test_a_rate_layer_answers_before_it_is_shown_its_target():
    net = bio.Network()
    net.add("input", RateSource(2))
    net.add("output", LeakyIntegrator(2, tau=1.0, role="target"))
    net.connect("input", "output", OneToOne(), weight=2.0)
    Trainer(net).step(
        {"input": torch.tensor([[0.1, 0.2]]), "output": torch.ones(1, 2)}, learn=False
    )
    assert net["output"].r_m[0].tolist() == pytest.approx([0.2, 0.4])
    assert net["output"].r[0].tolist() == [1.0, 1.0]


def test_leabra_rates_drive_spikes_that_are_decoded_for_leabra():
    net = bio.Network(seed=1)
    net.add("input", layers.LeabraLayer(4, role="input"))
    net.add("spikes", Poisson((4, 50), gain=100.0))
    net.add("rates", layers.FiringRate(4, tau=20.0))
    net.add("output", layers.LeabraLayer(4))
    groups = torch.eye(4).repeat_interleave(50, 0)
    net.connect("input", "spikes", weight=groups)
    net.connect("spikes", "rates", weight=groups.T / 50)
    net.connect("rates", "output", weight=torch.eye(4) * 0.01, scaling=False)
    net.run(200.0, torch.tensor([0.0, 0.9, 0.0, 0.0]))
    assert net["rates"].r[0].tolist() == pytest.approx([0, 90, 0, 0], rel=0.2)
    assert (net["output"].act[0] > 0.5).tolist() == [False, True, False, False]


def test_until_spike_waits_for_a_cell_and_not_for_its_input():
    net = alone(LIF(1))
    net.connect(net.add("input", SpikeTimes(1, [[1.0, 2.0]])), "cells", weight=0.6)
    assert net.run(50.0, until="spike") == 4.0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LIF(2, method="euler"), "method.*explicit"),
        (lambda: LIF(2, method={"u": "rk4"})(), "method names 'u'"),
        (lambda: LIF(2, tua=3.0), "no argument 'tua'.*tau"),
        (lambda: LIF(2, refactory=3.0), "refractory"),
        (lambda: LIF(2, refractory=-1.0), "refractory must be at least 0"),
        (lambda: LIF(2, refractory=1.0, hold="w")(), "hold names 'w'"),
        (lambda: LIF(2, reset="zero"), "from: subtract"),
        (lambda: LIF(2, inputs=["exc"]), "inputs maps targets"),
        (lambda: LIF(2, inputs={"exc": ExponentialDecay}), "with brackets"),
        (lambda: LIF(2, inputs={"a.b": Instantaneous()}), "without a dot"),
        (lambda: LIF.biophysical(2, cm=1.0), "c_m"),
        (lambda: layers.IF_curr_exp(2, tau_syn_e=1.0), "tau_syn_E"),
        (lambda: layers.IF_curr_exp(2, tau_syn_I=0.0), "IF_curr_exp: tau_syn_I must be positive"),
        (lambda: layers.AdEx.preset(2, "tonik"), "tonic"),
        (lambda: LeakyIntegrator(2, activation=nn.ReLU), r"nn.ReLU\(\)"),
        (lambda: ExponentialDecay(reversal=0.0, sign=-1), "leave out sign"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
