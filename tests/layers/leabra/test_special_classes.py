import math

import pytest
import torch

import torchbio as bio
from tests.small import SHORT
from torchbio.layers import (
    ContextLayer,
    LeabraLayer,
    MotorForceLayer,
    ScalarValueLayer,
    TwoDValueLayer,
)
from torchbio.synapses import Marker, OneToOne, Relay, TrialDepression
from torchbio.training import Trainer


def fed(layer, engine="fused", **options):
    net = bio.Network(seed=1, engine=engine)
    net.add("input", LeabraLayer(2, role="input"))
    net.add("layer", layer)
    net.connect("input", layer, **options)
    return net, lambda x: Trainer(net, schedule=SHORT).step(torch.tensor(x), learn=False)["layer"]


def test_a_context_layer_holds_the_trial_before(engine):
    net, step = fed(ContextLayer(2, hysteresis=0.25), engine)
    seen = [step(x).tolist() for x in ([0.8, 0.04], [0.0, 0.4], [0.0, 0.0])]
    assert seen == [[0, 0], pytest.approx([0.6, 0.03]), pytest.approx([0.15, 0.3075])]
    bio.reset_state(net)
    assert not step([0.5, 0.5]).any()


def test_the_way_back_from_a_context_is_no_mirror_of_the_copy():
    net, _ = fed(ContextLayer(2))
    assert net.connect("layer", "input").dense().max() < 0.75


def test_a_marker_neither_sends_nor_takes_a_share():
    (_, plain), (net, marked) = fed(LeabraLayer(4)), fed(LeabraLayer(4))
    net.connect("input", "layer", synapse=Marker())
    assert torch.equal(marked([1.0, 0.0]), plain([1.0, 0.0]))


def test_a_relay_names_a_variable_that_the_sender_lacks():
    with pytest.raises(ValueError, match="Relay reads dopamine, which input lacks"):
        fed(LeabraLayer(2), synapse=Relay("dopamine"))


def test_synapses_tire_and_recover_by_the_trial(engine):
    tiring = TrialDepression(recovery=0.5, depletion=1.0)
    options = dict(pattern=OneToOne(), weight=1.0, scaling=False, synapse=tiring)
    net, step = fed(LeabraLayer(2), engine, **options)
    for x, resources in (([0.8, 0.0], [1, 1]), ([0.4, 0.4], [0.2, 1]), ([0.5, 0.5], [0.2, 0.6])):
        step(x)
        torch.testing.assert_close(net["layer"].ge[0], torch.tensor(x) * torch.tensor(resources))


@pytest.mark.parametrize("shape", [5, 12, (4, 5), 100])
def test_a_scalar_comes_back_within_two_per_cent(shape):
    layer, values = ScalarValueLayer(shape, limits=(-5, 15)), torch.linspace(-5, 15, 201)
    patterns = layer.encode(values)
    assert patterns.shape == (201, *layer.shape) and layer.encode(patterns) is patterns
    assert (layer.decode(patterns) - values).abs().max() < 0.02 * 20
    assert torch.equal(layer.encode(values[:, None]), patterns)
    assert torch.equal(layer.encode(-5), patterns[0])


def test_pools_and_points_come_back():
    values = torch.rand(9, 2, 3)
    layer = ScalarValueLayer((2, 3, 1, 12))
    torch.testing.assert_close(layer.decode(layer.encode(values)), values, atol=0.01, rtol=0)
    layer, points = (
        TwoDValueLayer((8, 12), y_limits=(0, 10)),
        torch.rand(9, 2) * torch.tensor([1, 10]),
    )
    torch.testing.assert_close(layer.decode(layer.encode(points)), points, atol=0.1, rtol=0)
    assert layer.encode([1.0, 0.0]).argmax() in (1 * 12 + 9, 2 * 12 + 9)


def test_a_trainer_takes_numbers_and_judges_by_them():
    net = bio.Network()
    net.add("x", ScalarValueLayer(20, limits=(0, 100), role="input"))
    net.add("y", ScalarValueLayer(20, limits=(0, 100), role="target", tolerance=0.1))
    copy = net.connect("x", "y", OneToOne(), weight=1.0, scaling=False)
    data = {"x": torch.tensor([10, 50, 90, 50]), "y": torch.tensor([14, 46, 70, 50])}
    assert Trainer(net).evaluate(data)["error"] == 0.25
    copy.lesion()
    assert Trainer(net).evaluate(data)["error"] == 1
    with pytest.raises(
        ValueError, match=r"x: the values run from 10 to 190, but limits is \(0, 100"
    ):
        Trainer(net).predict({"x": torch.tensor([10, 190])})


def test_a_force_is_written_and_read_near_its_state():
    layer = MotorForceLayer((3, 5, 1, 12), limits=(-1, 1))
    push, pull = layer.encode([[0.5, 0.0, -0.1], [-0.8, 2.0, 0.1]])
    assert float(push[0, 1].sum() / push[0, 0].sum()) == pytest.approx(
        math.exp(-((0.25 / 0.2) ** 2))
    )
    forces = layer.force([0.0, 9.0], [-0.1, 0.1], torch.stack([push + pull] * 2))
    assert forces.tolist() == pytest.approx([0.5, -0.8], abs=0.01)
    off = layer.mismatch(
        torch.stack([push, layer.encode([0.0, 0.0, -0.1])]), torch.stack([push] * 2)
    )
    assert (off.abs() >= 0.5).tolist() == [[False], [True]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ScalarValueLayer(3), "needs at least 5 units"),
        (lambda: ScalarValueLayer(9, limits=(1, 1)), "limits must rise"),
        (lambda: ScalarValueLayer(9, width=0), "width must be positive"),
        (lambda: ScalarValueLayer(9).encode(torch.zeros(4, 3)), "1 number"),
        (lambda: ScalarValueLayer(9).decode(torch.zeros(4, 3)), "the layer is"),
        (lambda: ScalarValueLayer(9).encode(math.nan), "values run from nan"),
        (lambda: TwoDValueLayer(25), "rows, columns"),
        (lambda: MotorForceLayer((1, 3, 1, 9)), "2 by 2 pools"),
    ],
)
def test_value_layers_refuse_what_they_cannot_stand_for(make, message):
    with pytest.raises(ValueError, match=message):
        make()
