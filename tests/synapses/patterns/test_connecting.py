import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbio as bio
from torchbio.layers import LeabraLayer
from torchbio.synapses import (
    AllToAll,
    FixedNumberPost,
    FixedNumberPre,
    FixedProbability,
    FromMask,
    OneToOne,
    Projection,
)


def pair(seed=1):
    net = bio.Network(seed=seed)
    return net, net.add("a", LeabraLayer(30)), net.add("b", LeabraLayer((4, 5)))


@given(st.integers(0, 19), st.booleans(), st.sampled_from(["dense", "sparse"]))
def test_fixed_numbers_are_exact(number, self_connections, storage):
    net, a, _ = pair()
    for pattern, dim in ((FixedNumberPre, 1), (FixedNumberPost, 0)):
        chosen = pattern(number, self_connections=self_connections)
        present = net.connect(a[:25], a[5:], chosen, weight=1.0, storage=storage).dense()
        assert (present.sum(dim) == number).all()
        assert self_connections or not present.diagonal(5).any()


def test_fixed_probability_connects_pairs_independently():
    present = Projection(1000, 800, FixedProbability(0.1)).dense()
    assert present.mean() == pytest.approx(0.1, abs=0.0015)
    assert present.sum(0).var() == pytest.approx(800 * 0.09, rel=0.2)
    assert present.sum(1).var() == pytest.approx(1000 * 0.09, rel=0.2)
    assert [Projection(7, 9, FixedProbability(p)).size for p in (0, 1e-30, 1)] == [0, 0, 63]


def test_plain_patterns():
    net, a, _ = pair()
    assert torch.equal(net.connect(a, a, OneToOne(), weight=1.0).dense(), torch.eye(30))
    others = net.connect(a, a, AllToAll(self_connections=False), weight=1.0)
    assert torch.equal(others.dense(), 1 - torch.eye(30))
    assert list(net.projections) == ["a->a", "a->a#2"]


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_the_way_back_mirrors_the_way_there_where_both_exist(storage):
    net, a, b = pair()
    there = net.connect(a, b, FixedProbability(0.5), storage=storage).dense()
    back = net.connect(b, a[10:], FixedProbability(0.5), storage=storage).dense().T
    both = (there[:, 10:] > 0) & (back > 0)
    assert torch.equal(there[:, 10:][both], back[both])
    assert 0.25 <= back[back > 0].min() < back.max() <= 0.75


@pytest.mark.parametrize(
    ("options", "mirrored"), [({}, True), ({"mirror": False}, False), ({"weight": 0.5}, False)]
)
def test_mirroring_is_only_the_default(options, mirrored):
    net, a, b = pair()
    there = net.connect(a, b)
    assert torch.equal(net.connect(b, a, **options).dense().T, there.dense()) == mirrored


def test_a_seed_repeats_and_without_one_torch_decides():
    def weights(seed, global_seed):
        torch.manual_seed(global_seed)
        net, a, b = pair(seed)
        return net.connect(a, b, FixedProbability(0.5)).dense()

    assert torch.equal(weights(1, 1), weights(1, 2))
    assert torch.equal(weights(None, 1), weights(None, 1))
    assert not torch.equal(weights(1, 1), weights(2, 1))
    assert not torch.equal(weights(None, 1), weights(None, 2))


@pytest.mark.parametrize(
    ("args", "options", "kind", "message"),
    [
        (("a", "bb"), {}, KeyError, "Did you mean 'b'"),
        (("a", "b", OneToOne()), {}, ValueError, "a->b.*30 senders and 20 receivers"),
        (("a", "b", FromMask(torch.ones(30, 20))), {}, ValueError, r"\[post, pre\] is \(20, 30\)"),
        (("a", "b"), {"weight": torch.ones(30, 20)}, ValueError, r"\(20, 30\)"),
        (("a", "b"), {"weight": torch.nan}, ValueError, "NaN"),
        (("a", "b"), {"wieght": 1.0}, TypeError, "Did you mean 'weight'"),
        (("a", "b"), {"target": "exx"}, ValueError, "Did you mean 'exc'"),
        (("a", "b"), {"delay": -1.0}, ValueError, "delay must be at least 0"),
        (("a", "b"), {"name": "a"}, ValueError, "already"),
        (("a", LeabraLayer(3)), {}, ValueError, "not in this network"),
    ],
)
def test_a_bad_connection_is_named_and_not_made(args, options, kind, message):
    net, _, _ = pair()
    with pytest.raises(kind, match=message):
        net.connect(*args, **options)
    assert not net.projections
