import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Uniform

import torchbio as bio
from torchbio import layers
from torchbio.io import from_nir, to_nir
from torchbio.layers import IF, LIF, Integrator, LeakyIntegrator, RateSource
from torchbio.synapses import AveragePooling, Convolution, FixedProbability, TsodyksMarkram

nir = pytest.importorskip("nir")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def full(value, n=2):
    return np.full(n, float(value))


def run(module, x):
    with torch.no_grad():
        return bio.Unroll(module, engine="torch")(x)


def steady(node, current, steps, dt=0.01):
    module = from_nir(nir.NIRGraph.from_list(node), dt=dt, dtype=torch.float64)
    return bio.Unroll(module)(torch.full((steps, 1, 2), current).double()).detach()[:, 0, 0]


def kinds(graph):
    return sorted(type(node).__name__ for node in graph.nodes.values())


def reloaded(model, tmp_path, **options):
    """Through a file that the package reads with its own checks."""
    to_nir(model, tmp_path / "model.nir", **options)
    nir.read(tmp_path / "model.nir")
    return from_nir(tmp_path / "model.nir", dtype=torch.float64)


def test_imported_cells_follow_the_closed_forms_of_their_equations():
    def period(node, current):
        return float(steady(node, current, 4000).nonzero()[:, 0].diff().double().mean()) * 0.01

    lif = nir.LIF(full(0.01), full(2), full(0.5), full(1.5), full(0.25))
    assert period(lif, 1.0) == pytest.approx(10 * math.log(2.25 / 1.0), rel=0.003)
    assert period(nir.IF(full(100), full(1), full(0.5)), 1.0) == pytest.approx(5.0, rel=0.003)
    cuba = nir.CubaLIF(full(1e-4), full(0.01), full(2), full(0.5), full(1.5), full(0.25), 4.0)
    assert period(cuba, 0.25) == pytest.approx(10 * math.log(2.25 / 1.0), rel=0.003)
    assert steady(nir.I(full(100)), 2.0, 500)[-1] == pytest.approx(1.0)
    leaky = steady(nir.LI(full(0.005), full(3), full(1)), 1.0, 500)[-1]
    assert leaky == pytest.approx(4 * (1 - math.exp(-1)), rel=0.003)
    twice = steady(nir.CubaLI(full(0.005), full(0.005), full(3), full(0), 2.0), 1.0, 500)[-1]
    assert twice == pytest.approx(6 * (1 - 2 * math.exp(-1)), rel=0.005)


def test_stateless_nodes_and_delays_are_imported_and_exported(tmp_path):
    graph = nir.NIRGraph.from_list(
        nir.Input(np.array([1, 2, 4])),
        nir.SumPool2d(np.array([2, 2]), np.array([2, 2]), np.array([0, 0])),
        nir.Flatten({"input": np.array([1, 1, 2])}, 0),
        nir.Scale(np.array([1.0, 2.0])),
        nir.Threshold(full(3)),
        nir.Delay(np.array([0.0, 0.001])),
        nir.Output(np.array([2])),
    )
    x = torch.rand(9, 3, 1, 2, 4).double() * 1.2
    expected = (x.unflatten(-1, (2, 2)).sum((2, 3, 5)) * torch.tensor([1, 2]) > 3).double()
    expected[..., 1] = torch.cat([torch.zeros(2, 3), expected[:-2, :, 1]])
    module = from_nir(graph, dt=0.5, dtype=torch.float64)
    assert torch.equal(run(module, x), expected)
    assert torch.equal(run(reloaded(module, tmp_path, shape=(1, 2, 4)), x), expected)


def test_a_loop_in_an_inner_graph_takes_one_step(tmp_path):
    weight, bias = np.array([[0.0, -0.1], [0.7, -0.2]]), np.array([0.05, 0.1])
    cells = nir.CubaLIF(full(0.002), full(0.004), full(4), full(0), full(1), w_in=2.0)
    ports = {"input": nir.Input(np.array([2])), "output": nir.Output(np.array([2]))}
    inner = nir.NIRGraph(
        {**ports, "lif": cells, "w_rec": nir.Affine(weight, bias)},
        [("input", "lif"), ("lif", "w_rec"), ("w_rec", "lif"), ("lif", "output")],
    )
    graph = nir.NIRGraph({**ports, "rnn": inner}, [("input", "rnn"), ("rnn", "output")])
    x = torch.rand(30, 3, 2).double() * 0.4
    current, v, spike, expected = 0, 0, torch.zeros(3, 2).double(), []
    for row in x:
        current = current / 2 + row + spike @ torch.tensor(weight).T + torch.tensor(bias)
        v = 0.75 * v + current
        spike = (v > 1).double()
        v = v * (1 - spike)
        expected.append(spike)
    module = from_nir(graph, dt=1.0, dtype=torch.float64)
    assert 0.1 < torch.stack(expected).mean() < 0.9
    run(module, x[:, :2])
    assert torch.equal(run(module, x), torch.stack(expected))
    assert kinds(to_nir(module)) == ["Affine", "CubaLIF", "Input", "Output"]
    assert torch.equal(run(reloaded(module, tmp_path), x), torch.stack(expected))
    bio.Unroll(module)(x).sum().backward()
    assert module.nodes["rnn.w_rec"].weight.grad.abs().min() > 0


def test_exported_constants_are_in_seconds_with_one_for_each_unit():
    model = nn.Sequential(nn.Linear(3, 2), LIF(2, tau=20.0, gain=4.0, reset=-1.0), IF(2, gain=0.5))
    graph = to_nir(bio.Unroll(model, dt=0.5))
    assert graph.check_types()
    assert graph.edges == [("input", "0"), ("0", "1"), ("1", "2"), ("2", "output")]
    np.testing.assert_array_equal(graph.nodes["0"].weight, model[0].weight.detach())
    lif = graph.nodes["1"]
    np.testing.assert_allclose([lif.tau, lif.r, lif.v_reset], [[0.02] * 2, [4] * 2, [-1] * 2])
    np.testing.assert_allclose(graph.nodes["2"].r, [500, 500])
    assert from_nir(graph)[1].dt == 0.5


class Skipping(nn.Module):
    def __init__(self):
        super().__init__()
        self.maps = nn.Sequential(
            *(nn.Conv2d(2, 4, 3, padding=1, groups=2), nn.BatchNorm2d(4), LIF((4, 6, 6))),
            *(nn.AvgPool2d(2), nn.Dropout()),
        )
        self.linear, self.cells = nn.Linear(36, 36, bias=False), IF(36)
        self.end = nn.Sequential(nn.Linear(36, 3), LeakyIntegrator(3), Integrator(3, gain=0.1))

    def forward(self, x):
        x = self.maps(x).flatten(1)
        return self.end(self.cells(self.linear(x) + x + x))


def test_a_module_with_a_skip_connection_comes_back_the_same(tmp_path):
    model, x = Skipping().double(), torch.rand(15, 2, 2, 6, 6).double()
    run(model, x)
    expected, potentials = run(model.eval(), x), model.cells.v.clone()
    torch.testing.assert_close(run(reloaded(model, tmp_path, shape=(2, 6, 6)), x), expected)
    assert torch.equal(model.cells.v, potentials) and potentials.any()


def test_a_converted_network_is_exported(tmp_path):
    x = torch.rand(4, 2, 7).double()
    source = nn.Sequential(nn.Conv1d(2, 3, 3), nn.ReLU(), nn.Flatten(), nn.Linear(15, 2)).double()
    snn, x = bio.to_spiking(source, x, reset="zero"), x.expand(12, *x.shape)
    torch.testing.assert_close(run(reloaded(snn, tmp_path, shape=(2, 7)), x), run(snn, x))


def test_a_recurrent_network_comes_back_with_the_same_spikes(tmp_path):
    net = bio.Network(dt=0.5, seed=1).double()
    net.add("in/put", RateSource((2, 3)))
    inputs = {"exc": layers.ExponentialDecay(3.0, method="explicit"), "inh": layers.Impulse()}
    cells = net.add("cells", LIF((2, 4), inputs=inputs, tau=torch.linspace(4, 12, 8)))
    net.connect("in/put", cells, weight=Uniform(0.0, 0.05))
    delay = Uniform(0.0, 2.0)
    net.connect(cells[1], cells, FixedProbability(0.6), weight=0.3, target="inh", delay=delay)
    x = torch.rand(40, 2, 2, 3).double()
    expected = run(net, {"in/put": x})["cells"].flatten(2)
    assert expected.sum() > 30
    assert torch.equal(run(reloaded(net, tmp_path), x), expected)


def test_a_convolutional_network_keeps_its_kernel_and_loses_a_step_for_each_layer(tmp_path):
    net = bio.Network(seed=1).double()
    net.add("image", RateSource((1, 4, 4)))
    net.add("maps", LIF((2, 4, 4)))
    net.add("pooled", LeakyIntegrator((2, 2, 2)))
    net.connect("image", "maps", Convolution(3, padding=1), weight=Uniform(0, 0.2), delay=3.0)
    net.connect("maps", "pooled", AveragePooling(2))
    assert {"Conv2d", "SumPool2d", "Delay"} <= set(kinds(to_nir(net)))
    x = torch.rand(12, 2, 1, 4, 4).double()
    expected = run(net, {"image": x})["pooled"]
    assert expected.any()
    torch.testing.assert_close(run(reloaded(net, tmp_path), x)[:-1], expected[1:])


def test_oblong_kernels_survive_a_file(tmp_path):
    model, x = nn.Sequential(nn.Conv2d(1, 2, (3, 1)), IF((2, 2, 4))), torch.rand(9, 2, 1, 4, 4)
    to_nir(model, tmp_path / "oblong.nir", shape=(1, 4, 4))
    assert torch.equal(run(from_nir(tmp_path / "oblong.nir"), x), run(model, x))


def pair(cells, **options):
    net = bio.Network()
    net.connect(net.add("noise", layers.Poisson(2)), net.add("cells", cells), **options)
    return net


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LIF(2, reset="subtract"), "reset by subtraction"),
        (lambda: LIF(2, refractory=2.0, noise=1.0), "noise or refractory"),
        (lambda: LeakyIntegrator(2, activation=nn.Tanh()), "activation"),
        (lambda: layers.AdEx(2), "AdEx"),
        (lambda: nn.Sequential(LIF((1, 2, 2)), nn.MaxPool2d(2)), r"MaxPool2d \(1\)"),
        (lambda: nn.Sequential(LIF(2), LIF(2, dt=0.1)), "different steps"),
        (lambda: nn.Sequential(*[LIF(2)] * 2), "twice"),
        (lambda: nn.Conv2d(1, 1, 1), "pass shape="),
        (lambda: pair(LIF.biophysical(2)), "only currents"),
        (lambda: pair(layers.LeabraLayer(2)), r"LeabraLayer \(cells\)"),
        (lambda: pair(LIF(2), synapse=TsodyksMarkram()), "TsodyksMarkram"),
    ],
)
def test_what_nir_cannot_express_is_refused_and_nothing_is_written(make, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        to_nir(make(), tmp_path / "model.nir")
    assert not list(tmp_path.iterdir())


def test_bad_graphs_and_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match="Pass dt="):
        from_nir(nir.NIRGraph.from_list(nir.I(full(1))))
    with pytest.raises(ValueError, match="LI node 'li'.*tau must be positive"):
        from_nir(nir.NIRGraph.from_list(nir.LI(full(0), full(1), full(0))), dt=1.0)
    misfit = nir.NIRGraph.from_list(nir.I(full(1)), nir.Linear(np.ones((2, 3))), type_check=False)
    with pytest.raises(ValueError, match=r"'linear', whose input has shape \(2,\)"):
        from_nir(misfit, dt=1.0)
    to_nir(LIF(2), tmp_path / "whole.nir")
    (tmp_path / "cut.nir").write_bytes((tmp_path / "whole.nir").read_bytes()[:900])
    with pytest.raises(ValueError, match="cut.nir is damaged"):
        from_nir(tmp_path / "cut.nir")
