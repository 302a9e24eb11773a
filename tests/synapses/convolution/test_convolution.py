import math

import pytest
import torch
from torch import nn
from torch.distributions import Uniform
from torch.nn import functional

import torchbio as bio
from torchbio import learning
from torchbio._network import grids
from torchbio._support.ranks import Share
from torchbio.layers import LIF, LeabraLayer, LeakyIntegrator, Poisson, RateSource
from torchbio.synapses import AveragePooling, Convolution, MaxPooling, Projection, TsodyksMarkram
from torchbio.training import AlphaCycle, Trainer

ENGINES = ("torch", "fused")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def rates(engine, sender, receiver, pattern, **options):
    """A network whose output after one step is what the projection delivered."""
    net = bio.Network(seed=1, engine=engine).double()
    net.add("in", RateSource(sender))
    net.add("out", LeakyIntegrator(receiver, tau=1.0))
    return net, net.connect("in", "out", pattern, **options)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("sender", "size", "options"),
    [
        ((2, 6, 7), (3, 3), {}),
        ((3, 7, 6), (3, 2), {"stride": (2, 1), "padding": (1, 2)}),
        ((2, 7, 7), (2, 3), {"dilation": 2, "padding": 1}),
        ((2, 5, 5), (2, 4), {"padding": "same"}),
        ((2, 3, 3), (3, 3), {}),
        ((2, 9), (3,), {"stride": 2, "padding": 1}),
        ((2, 4, 4, 3), (2, 3, 2), {"padding": 1}),
    ],
)
def test_a_convolution_delivers_what_torch_computes(engine, shared, sender, size, options):
    kernel = rand(19, sender[0], *size) - 0.5
    convolve = getattr(functional, f"conv{len(size)}d")
    for batch in (1, 2):
        x = rand(batch, *sender) * (rand(batch, *sender) > 0.3)
        expected = convolve(x, kernel, **options)
        pattern = Convolution(size, shared=shared, **options)
        net, projection = rates(engine, sender, expected.shape[1:], pattern, weight=kernel)
        torch.testing.assert_close(net(x)["out"], expected)
    torch.testing.assert_close(x.flatten(1) @ projection.dense().T, expected.flatten(1))
    assert projection.size == projection.dense().count_nonzero()


@pytest.mark.parametrize("engine", ENGINES)
def test_pools_are_places_and_views_can_be_either_end(engine):
    net = bio.Network(engine=engine).double()
    source = net.add("in", RateSource((5, 4, 1, 2)))
    out = net.add("out", LeakyIntegrator((2, 4, 2, 3), tau=1.0))
    kernel, x = rand(4, 2, 3, 3), rand(2, 5, 4, 1, 2)
    net.connect(source[1:], out[..., :2], Convolution(3, stride=(2, 1), padding=1), weight=kernel)
    expected = functional.conv2d(x[:, 1:, :, 0].movedim(-1, 1), kernel, None, (2, 1), 1)
    result = net(x)["out"]
    torch.testing.assert_close(result[..., :2].flatten(-2).movedim(-1, 1), expected)
    assert not result[..., 2].any()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", [{}, {"stride": 2, "padding": 1}])
@pytest.mark.parametrize(
    ("pattern", "pool"),
    [(AveragePooling, functional.avg_pool2d), (MaxPooling, functional.max_pool2d)],
)
def test_pooling_delivers_what_torch_computes(engine, options, pattern, pool):
    x = rand(2, 3, 7, 6) - 0.9
    expected = pool(x, 3, **options)
    net, _ = rates(engine, (3, 7, 6), expected.shape[1:], pattern(3, **options))
    torch.testing.assert_close(net(x)["out"], expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_cumulative_pooling_passes_on_the_count_of_the_most_active_sender(engine):
    net = bio.Network(engine=engine).double()
    net.add("in", RateSource((2, 5, 5)))
    net.add("out", LeakyIntegrator((2, 2, 2), tau=1.0))
    net.connect("in", "out", MaxPooling(3, stride=2, cumulative=True))
    spikes = (rand(30, 2, 2, 5, 5) < 0.3).double()
    out = bio.Unroll(net)({"in": spikes})["out"]
    assert set(out.unique().tolist()) == {0.0, 1.0}
    torch.testing.assert_close(out.sum(0), functional.max_pool2d(spikes.sum(0), 3, 2))


def test_gradients_reach_the_kernel_and_the_input_as_in_torch():
    conv = nn.Conv2d(2, 3, 3, stride=2, padding=1, bias=False).double()
    x = rand(2, 2, 8, 8).requires_grad_()
    loss = functional.max_pool2d(conv(x), 2).square().sum()
    expected = torch.autograd.grad(loss, (conv.weight, x))
    model = nn.Sequential(
        Projection((2, 8, 8), (3, 4, 4), Convolution(3, stride=2, padding=1), weight=conv.weight),
        Projection((3, 4, 4), (3, 2, 2), MaxPooling(2)),
    ).double()
    assert model[0].weight is conv.weight
    found = torch.autograd.grad(model(x).square().sum(), (conv.weight, x))
    torch.testing.assert_close(found, expected)


def test_a_kernel_learns_through_spiking_cells_and_a_delay():
    net = bio.Network(seed=1)
    net.add("in", RateSource((4, 4)))
    net.add("out", LIF((2, 2, 2)))
    projection = net.connect("in", "out", Convolution(3), weight=0.1, delay=2.0)
    projection.weight.requires_grad_()
    bio.Unroll(net)({"in": torch.rand(6, 3, 4, 4)})["out"].sum().backward()
    assert projection.weight.grad.shape == (2, 1, 3, 3)
    assert (projection.weight.grad > 0).all()


def test_memory_follows_the_kernel():
    projection = Projection((16, 100, 100), (32, 100, 100), Convolution(3, padding=1))
    held = sum(t.numel() for t in (*projection.parameters(), *projection.buffers()))
    assert held < 32 * 16 * 9 + 100


@pytest.mark.parametrize("engine", ENGINES)
def test_hebbian_learning_is_the_mean_over_rows_and_positions(engine):
    kernel, x = rand(3, 2, 3, 3), rand(2, 2, 5, 5)
    pattern, rule = Convolution(3, stride=2, padding=1), learning.Hebb(0.5)
    net, projection = rates(engine, (2, 5, 5), (3, 3, 3), pattern, weight=kernel, rule=rule)
    y = net(x)["out"]
    summed = torch.nn.grad.conv2d_weight(x, kernel.shape, y, stride=2, padding=1)
    torch.testing.assert_close(projection.weight, kernel + 0.5 * summed / (2 * 9))


class Twin(Share):
    """As if a second process had the same rows."""

    def combine(self, how, local, neutral):
        return 2 * local if how == "sum" else local


class RowByRow(learning.Hebb):
    def term(self, s, pre, post):
        return s.row_mean(lambda row: row.pre.output * row.post.output)


@pytest.mark.parametrize("rule", [learning.Oja, RowByRow])
def test_the_mean_over_several_processes_counts_their_positions(rule):
    x, weights = rand(2, 4, 4), []
    for share in (None, Twin(0, 2, 4)):
        net, p = rates("torch", (4, 4), (2, 2, 2), Convolution(3), weight=0.1, rule=rule(0.5))
        p._geometry.share = share
        net(x)
        weights.append(p.weight)
    torch.testing.assert_close(*weights)
    assert (weights[0] > 0.11).all()


def windows(x):
    """Each window of ``[batch, 2, 4, 4]`` as a row of a larger batch."""
    return functional.unfold(x, 3, padding=1, stride=2).mT.flatten(0, 1)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"rule": learning.IBCM(0.1, tau=3.0)},
        lambda: {"rule": learning.DopamineCovariance(0.5, tau=3.0)},
        lambda: {"rule": learning.TripletSTDP(10.0), "delay": 3.0},
        lambda: {"rule": learning.RewardSTDP(1.0), "synapse": TsodyksMarkram()},
    ],
)
def test_a_shared_kernel_is_a_dense_projection_with_a_row_for_each_window(engine, parts):
    kernel, x, reward = rand(3, 2, 3, 3), 2 * rand(2, 2, 4, 4), torch.tensor([1.0, -0.5])

    def run(sender, receiver, pattern, weight, x, reward, engine):
        net = bio.Network(engine=engine).double()
        net.add("in", LIF(sender, role="input"))
        net.add("out", LIF(receiver, threshold=4.0))
        projection = net.connect("in", "out", pattern, weight=weight, **parts())
        if "reward" in projection._index():
            projection.reward = reward
        net.run(12.0, x)
        return projection.weight

    pattern = Convolution(3, stride=2, padding=1)
    shared = run((2, 4, 4), (3, 2, 2), pattern, kernel, x, reward, engine)
    dense = run(18, 3, None, kernel.flatten(1), windows(x), reward.repeat_interleave(4), "fused")
    torch.testing.assert_close(shared.flatten(1), dense)
    assert (shared - kernel).abs().max() > 1e-4


@pytest.mark.parametrize("engine", ENGINES)
def test_xcal_changes_a_shared_weight_by_the_mean_change_of_its_unshared_copies(engine):
    kernel, x = 0.25 + rand(4, 1, 3, 3) / 2, (rand(2, 6, 6) > 0.5).double()
    changes = []
    for shared in (True, False):
        net = bio.Network(engine=engine).double()
        net.add("in", LeabraLayer((6, 6), role="input"))
        net.add("out", LeabraLayer((4, 4, 2, 2)))
        off = dict.fromkeys(("normalisation", "momentum", "bounds", "contrast"), False)
        rule = learning.XCAL(0.1, adaptive_bcm=False, quiet_below=0.0, **off)
        p = net.connect("in", "out", Convolution(3, shared=shared), weight=kernel, rule=rule)
        before = p.dense()
        Trainer(net, schedule=AlphaCycle(5.0)).step({"in": x})
        changes.append((p.dense() - before)[before != 0].reshape(16, 4, 9).mean(0))
    torch.testing.assert_close(*changes)
    assert changes[0].abs().max() > 1e-3


def test_constants_delays_and_recordings_take_the_shape_of_the_kernel():
    shape, results = (3, 2, 2, 2), []
    delay, tau, top = 1 + 3 * rand(shape), 5 + 10 * rand(shape), 1 + rand(3, 1, 1, 1)
    for engine in ENGINES:
        net = bio.Network(seed=1, engine=engine).double()
        net.add("in", Poisson((2, 3, 3), rate=300.0))
        net.add("out", LIF((3, 2, 2)))
        options = {"delay": delay, "rule": learning.STDP(w_max=top), "weight": Uniform(0.2, 0.6)}
        projection = net.connect("in", "out", Convolution(2), **options)
        projection.tau_minus = tau
        record = net.record(projection, "weight")
        net.run(15.0, batch_size=2)
        assert torch.equal(record["weight"][-1], projection.weight)
        assert not torch.equal(record["weight"][0], projection.weight)
        results.append((projection.weight, projection.dense("post_trace")))
    torch.testing.assert_close(*results)
    assert results[0][1].shape == (2, 12, 18)
    assert torch.equal(projection.dense("delay")[0, [0, 1, 3, 4]], delay[0, 0].flatten())


def test_weights_go_through_a_matrix_and_a_weight_file(tmp_path):
    def build(seed):
        net = bio.Network(seed=seed)
        net.add("in", LeabraLayer((4, 4), role="input"))
        net.add("out", LeabraLayer((2, 2, 1, 2)))
        return net, net.connect("in", "out", Convolution(3))

    (net, ours), (other, theirs) = build(1), build(2)
    bio.io.write_weights(net, tmp_path / "net.wts.json")
    bio.io.load_weights(other, tmp_path / "net.wts.json")
    torch.testing.assert_close(theirs.weight, ours.weight, atol=1e-4, rtol=0)
    theirs.set_weight(2 * ours.dense())
    assert torch.equal(theirs.weight, 2 * ours.weight)
    back = net.connect("out", "in", Convolution(3, padding=2))
    torch.testing.assert_close(back.weight, ours.weight.transpose(0, 1).flip(2, 3))
    assert grids.receptive_fields(ours).isfinite().sum() == 18
    with pytest.raises(ValueError, match="differ between positions"):
        ours.set_weight(torch.rand(8, 16))


def test_pooling_into_leabra_is_not_scaled_unless_asked():
    pre, post = LeabraLayer((4, 4)), LeabraLayer((2, 2))
    assert Projection(pre, post, AveragePooling(2))(torch.ones(4, 4)).eq(1).all()
    assert Projection(pre, post, MaxPooling(2), rel=0.5).scaling is not None


def test_same_padding_gives_one_place_for_each_stride():
    for width in range(3, 9):
        shape = (math.ceil(width / 2),)
        projection = Projection(width, shape, Convolution(3, stride=2, padding="same"))
        assert projection.dense().any(0).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Convolution(0), "size is a whole number from 1"),
        (lambda: Convolution(3, stride=1.5), "stride is a whole number"),
        (lambda: Convolution(3, padding="full"), "padding"),
        (lambda: Convolution((3, 3), stride=(1,)), "number of axes"),
        (lambda: Projection((6, 6), (4, 6, 6), Convolution(3)), r"of shape \(4, 4, 4\), not"),
        (lambda: Projection((2, 2), (1, 1), Convolution(3)), "does not fit"),
        (lambda: Projection((6, 6), 16, Convolution(3)), r"receivers have shape \(16,\)"),
        (lambda: Projection((2, 4, 4), (3, 2, 2), MaxPooling(2)), "keeps the channels apart"),
        (lambda: Projection((2, 2), (3, 3), MaxPooling(2, padding=2)), "nothing but padding"),
        (lambda: Projection(4, 2, MaxPooling(2), synapse=TsodyksMarkram()), "no synapse="),
        (lambda: Projection(4, 2, Convolution(3), storage="sparse"), "stored as a kernel"),
        (lambda: Projection(4, 2, Convolution(3), weight=torch.ones(5)), r"shape \(1, 1, 3\)"),
    ],
)
def test_what_does_not_fit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
