"""Reference values are float64, for steps of 1 ms."""

import copy
import io

import pytest
import torch
from torch import nn

import torchbio as bio
from tests.rigs import LAYOUTS, Rig, activity
from torchbio.layers import LIF, AdEx, SpikeTimes
from torchbio.synapses import DynamicSynapse, Projection

D = torch.tensor([0.05, 0.1, 0.4, 0.9], dtype=torch.float64)
CONSTANTS = dict(delta_f=0.3, n_max=2.0, f_0=0.1, tau_f=100.0, tau_r=200.0, tau_g=20.0, tau_k=5.0)
MODELS = [{}, {"model": "linear", "order": 3}, {"model": "paper"}]


def regular(interval, steps, size):
    return (torch.arange(steps) % interval == 0).double()[:, None, None].expand(-1, 1, size)


def in_a_network(synapse, spikes, name="psp"):
    """A variable of each synapse of one receiver, with the step of transit taken out."""
    net = bio.Network(engine="fused").double()
    source = net.add("source", bio.layers.SpikeSource(spikes.shape[-1]))
    projection = net.connect(source, net.add("cell", LIF(1)), synapse=synapse)
    record = net.record(projection, name)
    net.run(len(spikes) + 1, torch.cat([spikes, spikes[:1]]))
    return record[name][1:].flatten(1)


def test_releases_of_a_regular_train():
    synapse = DynamicSynapse(delta_f=D[1:3])
    released = in_a_network(synapse, regular(50, 451, 2), "released")[[0, 50, 100, 450]].T
    expected = [[0.1, 0.142313, 0.152291, 0.126157], [0.4, 0.373942, 0.276629, 0.195092]]
    torch.testing.assert_close(released, torch.tensor(expected).double(), rtol=0, atol=1e-6)
    ratios = DynamicSynapse(delta_f=D[1:3]).efficacy_ratio([[50.0], [10.0]], 3)
    assert ratios[0].tolist() == pytest.approx([1.52291, 0.276629 / 0.4], abs=1e-5)


def test_the_potential_is_a_difference_of_two_decays():
    psp = bio.Unroll(DynamicSynapse(8, delta_f=0.4, n_max=3.0))(regular(50, 30, 8))
    steps = torch.arange(30)
    torch.testing.assert_close(psp[:, 0, 5], 1.2 * (0.95**steps - 0.8**steps))
    assert psp.shape == (30, 1, 8) and psp[:, 0, 0].argmax() == 9


@pytest.mark.parametrize(
    ("options", "interval", "percent"),
    [
        ({"model": "paper"}, 50, [1.866, 2.443, 0.9729, 0.01216]),
        ({"model": "linear"}, 50, [1.823, 2.376, 0.9079, 0.003034]),
        ({"model": "linear", "order": 2}, 50, [0.0313, 0.06384, 0.01818, 0]),
        ({"model": "linear"}, 10, [18.86, 13.58, 2.037, 0.003641]),
        ({"model": "linear", "order": 4}, 10, [0.3958, 0.2278, 0.0003177, 0]),
        ({"model": "linear", "order": 8}, 50, [0, 0, 0, 0]),
    ],
)
def test_the_error_of_the_linear_models(options, interval, percent):
    spikes = regular(interval, 500, 4)
    exact, linear = (in_a_network(DynamicSynapse(delta_f=D, **o), spikes) for o in ({}, options))
    error = 100 * (linear - exact).norm(dim=0) / exact.norm(dim=0)
    assert error.tolist() == pytest.approx(percent, rel=0.01, abs=1e-5 if any(percent) else 1e-8)


@pytest.mark.parametrize("options", MODELS[1:])
def test_the_state_space_arrays_give_the_same_potential(options):
    synapse = DynamicSynapse(1, **CONSTANTS, **options).double()
    a_s, a_t, b_s, b_t = synapse.state_space()
    x = torch.linalg.solve(torch.eye(len(a_s)) - a_s, b_s)
    for spike in regular(3, 10, 1):
        x = (a_s + spike[0] * a_t) @ x + b_s + spike[0] * b_t
        assert float(synapse(spike)) == pytest.approx(float(x[-2] - x[-1]), abs=1e-12)


@pytest.mark.parametrize("options", MODELS[1:])
def test_a_linear_model_takes_the_chance_of_a_spike_and_gives_the_mean(options):
    chance = torch.tensor([0.3, 0.9, 0.1, 0.5, 0.2], dtype=torch.float64)[:, None, None]
    trains = torch.cartesian_prod(*[torch.tensor([0.0, 1.0]).double()] * 5).T[..., None]
    likelihood = torch.where(trains == 1, chance, 1 - chance).prod(0)
    model = bio.Unroll(DynamicSynapse(1, **CONSTANTS, **options).double())
    mean = (likelihood * model(trains)).sum(1, keepdim=True)
    torch.testing.assert_close(model(chance), mean, rtol=0, atol=1e-12)


def test_the_steady_state_at_a_mean_rate():
    synapse = DynamicSynapse(delta_f=0.1, model="linear")
    mean, slope = synapse.steady_state([20.0, 20.001])
    expected = [0.166667, 0.499918, 0.084302, 0.050008, 0.012502]
    assert mean[0].tolist() == pytest.approx(expected, abs=1e-6)
    assert float(slope[0, 0]) * 1000 == pytest.approx(6.94444, abs=1e-5)
    torch.testing.assert_close(slope[0], (mean[1] - mean[0]) / 0.001, rtol=1e-3, atol=0)


@pytest.mark.parametrize("options", MODELS)
def test_sensitivities_agree_with_autograd_and_finite_differences(options):
    spikes = regular(7, 24, 1)
    synapse = DynamicSynapse(1, **CONSTANTS, **options, sensitivities=True).double()
    forward = []
    for spike in spikes:
        synapse(spike)
        forward.append(torch.cat([getattr(synapse, f"dpsp_{name}")[0] for name in CONSTANTS]))
    forward = torch.stack(forward)

    values = torch.tensor([*CONSTANTS.values()], dtype=torch.float64)
    nudged = values * (1 + 1e-5 * torch.cat([torch.eye(7), -torch.eye(7)]).double())
    many = DynamicSynapse(14, **dict(zip(CONSTANTS, nudged.T, strict=True)), **options).double()
    psp = bio.Unroll(many)(spikes.expand(-1, 1, 14))[:, 0]
    central = (psp[:, :7] - psp[:, 7:]) / (2e-5 * values)
    assert ((forward - central).norm(dim=0) / central.norm(dim=0)).max() < 1e-7

    parameters = {name: nn.Parameter(v.clone()) for name, v in zip(CONSTANTS, values, strict=True)}
    mix = torch.randn(24).double()
    trained = DynamicSynapse(1, **parameters, **options).double()
    (bio.Unroll(trained)(spikes).flatten() @ mix).backward()
    torch.testing.assert_close(torch.stack([p.grad for p in parameters.values()]), mix @ forward)


@pytest.mark.parametrize(
    ("storage", "delay", "each"), [(*x, n % 2) for n, x in enumerate(LAYOUTS[::2])]
)
def test_a_projection_delivers_its_weighted_potentials(storage, delay, each, engine):
    d = torch.linspace(0.1, 0.8, 15).double().reshape(3, 5) if each else 0.3
    synapse = DynamicSynapse(delta_f=d, f_0=0.1, sensitivities="f_0")
    rig = Rig("spikes", storage, delay, engine=engine, synapse=synapse)
    pre, _ = activity("spikes", 10)
    alone = DynamicSynapse((3, 5), delta_f=d, f_0=0.1, sensitivities="f_0").double()
    psp = bio.Unroll(alone)(rig.delayed(pre))
    torch.testing.assert_close(rig.received(pre), (psp * rig.start).sum(-1))
    torch.testing.assert_close(rig.projection.dense("dpsp_f_0"), alone.dpsp_f_0 * rig.present)


@pytest.mark.parametrize(("cell", "target"), [(LIF, "exc"), (LIF, "current"), (AdEx, "exc")])
def test_its_effect_on_a_cell_does_not_depend_on_the_step(cell, target):
    rises = []
    for dt in (0.2, 0.05):
        net = bio.Network(dt=dt)
        source, cells = net.add("source", SpikeTimes(1, [[1.0, 11.0]])), net.add("cell", cell(1))
        net.connect(source, cells, synapse=DynamicSynapse(delta_f=0.1), target=target)
        start = float(cells.v)
        net.run(25.0)
        rises.append(float(cells.v) - start)
    assert rises[0] == pytest.approx(rises[1], rel=0.03) and rises[0] > 0.1


def test_autograd_trains_the_constants_within_their_ranges():
    spikes = regular(8, 24, 1).float()
    wanted = bio.Unroll(DynamicSynapse(1, delta_f=0.99))(spikes) * 1.1
    synapse = DynamicSynapse(1, delta_f=nn.Parameter(torch.tensor(0.5)))
    optimiser = torch.optim.Adam(synapse.parameters(), 0.2)
    for _ in range(5):
        optimiser.zero_grad()
        (bio.Unroll(synapse)(spikes) - wanted).square().sum().backward()
        optimiser.step()
        synapse.clamp_()
    assert synapse.delta_f.item() == pytest.approx(0.99)


def test_alone_it_has_the_habits_of_any_module(tmp_path):
    synapse, spikes = DynamicSynapse(3, delta_f=0.4), torch.ones(2, 3)
    synapse(spikes)
    bio.io.save_checkpoint(synapse, tmp_path / "synapse.pt")
    loaded, file = DynamicSynapse(3, delta_f=0.1), io.BytesIO()
    bio.io.load_checkpoint(loaded, tmp_path / "synapse.pt")
    torch.save(synapse, file)
    twins = [
        loaded,
        copy.deepcopy(synapse),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ]
    expected = synapse(spikes)
    assert expected.all() and all(torch.equal(twin(spikes), expected) for twin in twins)
    assert set(synapse.state_dict()) == set(CONSTANTS)
    with pytest.raises(ValueError, match="reset_state"):
        synapse(torch.ones(4, 3))
    bio.reset_state(synapse)
    assert synapse(torch.ones(3)).tolist() == [0, 0, 0]
    assert synapse.to("meta")(torch.ones(3, device="meta")).is_meta


def test_it_compiles_as_one_graph():
    plain, compiled = DynamicSynapse(3, delta_f=0.4), DynamicSynapse(3, delta_f=0.4)
    compiled = torch.compile(compiled, fullgraph=True, backend="eager")
    for _ in range(3):
        torch.testing.assert_close(compiled(torch.ones(2, 3)), plain(torch.ones(2, 3)))


def test_each_row_can_have_constants_of_its_own():
    psp = bio.Unroll(DynamicSynapse(1, delta_f=D[:, None]))(torch.ones(2, 4, 1))
    torch.testing.assert_close(psp[1, :, 0], 0.15 * D.float())


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"delta_f": 0.995}, "delta_f must be at most 1 - dt / tau_f, not 0.995"),
        ({"delta_f": -0.1}, "at least 0"),
        ({"n_max": 0.0}, "positive"),
        ({"f_0": 1.5}, "at most 1"),
        ({"tau_r": 1.0}, "tau_r must be longer than dt=1"),
        ({"tau_g": 5.0}, "tau_g must be longer than tau_k"),
        ({"tau_k": 0.5}, "tau_k must be at least dt=1"),
    ],
)
def test_constants_out_of_range_are_refused(bad, message):
    with pytest.raises(ValueError, match=message):
        DynamicSynapse(2, **{**CONSTANTS, **bad})
    with pytest.raises(ValueError, match=message):
        Projection(2, 2, synapse=DynamicSynapse(**{**CONSTANTS, **bad}))
    synapse, (name, value) = DynamicSynapse(2, **CONSTANTS), *bad.items()
    with pytest.raises(ValueError, match=message):
        setattr(synapse, name, value)
    assert float(getattr(synapse, name)) == pytest.approx(CONSTANTS[name])


def test_misuse_is_named():
    for step in (
        DynamicSynapse(2, delta_f=0.1),
        Projection(2, 2, synapse=DynamicSynapse(delta_f=0.1)),
    ):
        with pytest.raises(ValueError, match="tau_k must be at least dt=8"):
            bio.Unroll(step, dt=8.0)
    with pytest.raises(ValueError, match="leave shape out"):
        Projection(2, 2, synapse=DynamicSynapse(2, delta_f=0.1))
    with pytest.raises(RuntimeError, match="has no shape"):
        DynamicSynapse(delta_f=0.1)(torch.ones(2))
    with pytest.raises(ValueError, match="needs spikes"):
        Rig("rates", synapse=DynamicSynapse(delta_f=0.1))
    with pytest.raises(ValueError, match="exact model is not linear"):
        DynamicSynapse(delta_f=0.1).steady_state(20.0)
    with pytest.raises(ValueError, match="order belongs to"):
        DynamicSynapse(delta_f=0.1, order=2)
