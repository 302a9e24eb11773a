"""What users of other simulators ran into with cells."""

import math

import pytest
import torch

import torchbio as bio
from torchbio import layers
from torchbio._numerics.integration import METHODS
from torchbio.layers import LIF, AdEx, LeakyIntegrator, Poisson, RateSource, SpikeTimes
from torchbio.synapses import OneToOne

two_steps = pytest.mark.parametrize("dt", [0.1, 0.5])


def holding(layer, dt=0.1, engine="auto"):
    net = bio.Network(dt=dt, seed=1, engine=engine)
    net.add("cells", layer)
    return net


@two_steps
def test_poisson_and_decoded_rates_do_not_depend_on_dt(dt):
    net = holding(Poisson(1000, rate=40.0), dt)
    net.connect("cells", net.add("rates", layers.FiringRate(1000, tau=100.0)), OneToOne())
    record = net.record("cells", "spike")
    net.run(1000.0)
    assert record.rates().mean().item() == pytest.approx(40.0, rel=0.02)
    assert net["rates"].r.mean().item() == pytest.approx(40.0, rel=0.04)


@two_steps
@pytest.mark.parametrize("spiking", [True, False])
def test_noise_does_not_depend_on_dt(dt, spiking):
    cells = (
        LIF(8000, gain=1.0, threshold=99.0, noise=2.0)
        if spiking
        else LeakyIntegrator(8000, noise=2.0)
    )
    holding(cells, dt).run(60.0)
    assert (cells.v if spiking else cells.x).std().item() == pytest.approx(
        2 / math.sqrt(20), rel=0.04
    )


@two_steps
def test_the_effect_of_a_spike_or_a_rate_does_not_depend_on_dt(dt):
    net = holding(LIF(2, method="exponential"), dt)
    net.add("smooth", LeakyIntegrator(1, method="exponential"))
    net.add("spike", SpikeTimes(1, [[0.0]]))
    net.add("rate", RateSource(1))
    net.connect("spike", net["cells"][0], weight=0.5)
    net.connect("rate", net["cells"][1], weight=0.05)
    net.connect("spike", "smooth", weight=5.0)
    net.run(dt)  # The spike is on its way.
    net.run(10.0, torch.ones(1))
    found = [*net["cells"].v[0].tolist(), net["smooth"].r.item()]
    assert found == pytest.approx([0.5 / math.e, 0.5 - 0.5 / math.e, 0.5 / math.e], rel=0.03)


@two_steps
def test_firing_rates_and_traces_do_not_depend_on_dt(dt):
    part = layers.AdaptiveThreshold(0.0, tau=500.0)
    net = holding(LIF.biophysical(1, refractory=5.0, i_offset=300.0), dt)
    other = net.add("other", LIF.biophysical(1, intrinsic=part))
    other.g_inh = other.theta = 1.0
    record = net.record("cells", "spike")
    net.run(200.0)
    interval = record.spike_times()[0].diff().mean().item()
    assert interval == pytest.approx(5 + 20 * math.log(3), rel=0.02)
    found = [other.g_inh.item(), other.theta.item()]
    assert found == pytest.approx([math.exp(-20), math.exp(-0.4)], rel=1e-3, abs=0)


def test_whole_step_counters_are_exact_after_ten_million_steps_in_float32():
    steps = 17_000_000  # Past 2^24, where float32 can no longer count.
    net = holding(LIF(1, i_offset=50.0, refractory=0.3), engine="fused")
    cue = net.add("cue", SpikeTimes(1, [[(steps + n) * 0.1 for n in (1, 2, 5)]]))
    values = net.add("values", layers.TimedArray(1, [1.0, 2.0], times=[0.0, (steps + 3) * 0.1]))
    net.run(steps * 0.1)
    records = [net.record(layer) for layer in (net["cells"], cue, values)]
    net.run(1.0)
    found = [((r.spike_times()[0] / 0.1).round() - steps).tolist() for r in records[:2]]
    assert found == [[0, 4, 8], [1, 2, 5]]
    assert records[2]["r"].flatten().tolist() == [1] * 3 + [2] * 7


@pytest.mark.parametrize("method", METHODS)
def test_the_exponential_is_bounded(method, engine):
    slopes = [2.0, 0.1, 1e-6, 0.0]
    net = holding(AdEx(4, delta_t=slopes, peak=20.0, i_offset=5000.0, method=method), 0.5, engine)
    pynn = layers.EIF_cond_exp_isfa_ista(4, delta_T=slopes, i_offset=5.0, method=method)
    records = [net.record(layer, "spike", "w") for layer in (net["cells"], net.add("pynn", pynn))]
    net.run(10.0)
    for record, jump in zip(records, (80.5, 0.0805), strict=True):
        assert all(len(times) >= 2 for times in record.spike_times())
        assert record["w"].abs().max() < 12 * jump


def test_a_zero_slope_makes_a_sharp_threshold():
    net = holding(AdEx(1, delta_t=0.0, a=0.0, b=0.0, i_offset=900.0))
    sharp = LIF.biophysical(
        1, c_m=281.0, g_leak=30.0, v_rest=-70.6, threshold=-50.4, i_offset=900.0
    )
    records = [net.record(layer) for layer in (net["cells"], net.add("sharp", sharp))]
    net.run(100.0)
    ours, expected = (record.spike_times()[0].tolist() for record in records)
    assert ours == expected and len(ours) > 5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [layers.IF_curr_exp, layers.IF_curr_alpha])
def test_equal_time_constants_work(kind, method):
    net = holding(kind(1, tau_m=10.0, tau_syn_E=10.0, method=method))
    net["cells"].g_exc = 1.0
    net.run(10.0)
    exact = 10 / math.e if kind is layers.IF_curr_exp else 5.0
    assert net["cells"].v.item() + 65 == pytest.approx(exact, rel=0.015)


@pytest.mark.parametrize(
    ("kind", "singular"),
    [(layers.HodgkinHuxley, [-40.0, -55.0]), (layers.HH_cond_exp, [-50.0, -48.0, -23.0])],
)
def test_gates_pass_through_their_removable_singularities(kind, singular, engine):
    net = holding(kind((2, len(singular))), 0.01, engine)
    net["cells"].v = torch.tensor(singular) + torch.tensor([[0.0], [1e-3]])
    net.run(0.01)
    for gate in (net["cells"].m[0], net["cells"].n[0]):
        torch.testing.assert_close(gate[0], gate[1], rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("make", "variable"),
    [
        (lambda: layers.HodgkinHuxley(2, i_offset=10.0, method="explicit"), r"cells\.v"),
        (lambda: LeakyIntegrator(2, tau=0.01, i_offset=1.0), r"cells\.x"),
    ],
)
def test_a_state_that_is_not_finite_stops_the_run_and_is_named(make, variable, engine):
    net = holding(make(), 0.5, engine)
    with pytest.raises(FloatingPointError, match=variable):
        net.run(1e9)
