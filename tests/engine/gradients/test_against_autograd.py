"""The fused backward pass gives autograd's gradients."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Normal, Uniform

import torchbio as bio
from tests.catalogue import CASES
from tests.gradients import assert_same_gradients, gradients_of, through_case, trainable
from tests.small import SHORT
from torchbio.layers import LIF, AdaptiveLIF, LeakyIntegrator, RateSource
from torchbio.learning import Oja
from torchbio.synapses import Convolution, FixedProbability, TsodyksMarkram

LEABRA = [name for name in CASES if name.startswith("leabra")]
# The largest take seconds to compile, so they run at one batch size only.
SIZES = [(name, batch) for name in CASES for batch in (3, 1) if batch > 1 or name not in LEABRA[2:]]


@pytest.mark.parametrize(("name", "batch"), SIZES)
def test_the_catalogue(name, batch):
    assert_same_gradients(*(through_case(CASES[name], e, batch) for e in ("fused", "torch")))


@pytest.mark.parametrize("name", ["spike_timing_rules", "leabra_defaults", "growth_rules"])
def test_recomputing_changes_no_bit(name):
    found, expected = (through_case(CASES[name], "fused", 3, recompute=n) for n in (3, None))
    torch.testing.assert_close(found[:2], expected[:2], rtol=0, atol=0)
    torch.testing.assert_close(found[2], expected[2], rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("horizon", [None, 4.0])
@pytest.mark.parametrize("name", ["leabra_defaults", "leabra_plain_parts"])
def test_settling(name, horizon):
    def run(engine):
        net = trainable(CASES[name].build(engine))
        x = CASES[name].inputs(net, 3)["input"].requires_grad_()
        y = bio.Settle(net, schedule=SHORT, horizon=horizon)(x)
        assert net.engine_used == engine
        return gradients_of(net, [y], {"x": x})

    assert_same_gradients(run("fused"), run("torch"))


CELLS = {
    "lif": lambda n: LIF(n, threshold=0.3, noise=0.02, refractory=2.0),
    "adaptive": lambda n: AdaptiveLIF(n, threshold=0.3),
    "rates": lambda n: LeakyIntegrator(n, tau=3.0, activation=torch.tanh),
}
PROJECTIONS = st.fixed_dictionaries(
    {
        "ends": st.tuples(st.integers(0, 3), st.integers(1, 3)),
        "view": st.sampled_from([slice(None), slice(1, None), slice(None, None, 2)]),
        "storage": st.sampled_from(["dense", "masked", "sparse"]),
        "delay": st.sampled_from([0.0, 2.4, Uniform(0.0, 4.0)]),
        "plastic": st.booleans(),
    }
)


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.sampled_from(list(CELLS)), st.integers(2, 37)), min_size=1, max_size=3),
    st.lists(PROJECTIONS, min_size=1, max_size=4),
    st.integers(2, 9),
)
def test_random_recurrent_networks(cells, projections, batch):
    torch.manual_seed(0)
    net = bio.Network(seed=1).double()
    layers = [net.add("input", RateSource(5))]
    layers += [net.add(str(n), CELLS[kind](size)) for n, (kind, size) in enumerate(cells)]
    net.connect("input", "0", weight=Uniform(0.0, 0.2))
    net.connect(layers[-1], "0", weight=Normal(0.0, 0.1))
    for each in projections:
        pre, post = layers[each["ends"][0] % len(layers)], layers[1 + each["ends"][1] % len(cells)]
        spikes = pre.sends == "spikes"
        net.connect(
            pre[each["view"]],
            post[each["view"]],
            None if each["storage"] == "dense" else FixedProbability(0.6),
            weight=Normal(0.02, 0.1),
            delay=each["delay"],
            storage=each["storage"].replace("masked", "dense"),
            synapse=TsodyksMarkram() if each["plastic"] and spikes else None,
            rule=Oja() if each["plastic"] and not spikes else None,
        )
    x = torch.rand(9, batch, 5, dtype=torch.float64, requires_grad=True)

    def run(engine):
        twin = trainable(copy.deepcopy(net))
        outputs = bio.Unroll(twin, engine=engine)(x)
        assert twin.engine_used == engine
        return gradients_of(twin, list(outputs.values()), {"x": x})

    assert_same_gradients(run("fused"), run("torch"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("density", [0.05, 1.0])
@pytest.mark.parametrize("sizes", [(300, 85, 13), (17, 290, 4), (33, 7, 2)])
def test_matrix_products_at_any_size_density_and_thread_count(sizes, density, dtype):
    senders, receivers, batch = sizes
    x = torch.rand(2, batch, senders, dtype=dtype) * (torch.rand(2, batch, senders) < density)
    dy = torch.randn(2, batch, receivers, dtype=dtype) * (torch.rand(2, batch, receivers) < density)
    net = bio.Network(engine="fused").to(dtype)
    net.add("input", RateSource(senders))
    net.add("output", LeakyIntegrator(receivers, tau=1.0))
    weight = net.connect("input", "output", weight=Normal(0.0, 1.0)).weight.requires_grad_()
    y = bio.Unroll(net)(x.requires_grad_())["output"]
    expected = torch.autograd.grad(x @ weight.T, [x, weight], dy)
    torch.testing.assert_close(
        torch.autograd.grad(y, [x, weight], dy), expected, rtol=1e-4, atol=1e-4
    )


def test_a_convolution_equals_torchs():
    net = bio.Network(engine="fused").double()
    net.add("input", RateSource((2, 7, 6)))
    net.add("output", LeakyIntegrator((3, 4, 3), tau=1.0))
    window = Convolution(3, stride=2, padding=1)
    weight = net.connect("input", "output", window, weight=Normal(0.0, 1.0)).weight.requires_grad_()
    x = torch.rand(3, 2, 2, 7, 6, dtype=torch.float64, requires_grad=True)
    y = bio.Unroll(net)(x)["output"]
    plain = nn.functional.conv2d(x.flatten(0, 1), weight, stride=2, padding=1).view(y.shape)
    dy = torch.randn_like(y)
    torch.testing.assert_close(*(torch.autograd.grad(z, [x, weight], dy) for z in (y, plain)))
