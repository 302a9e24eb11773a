import warnings

import pytest
import torch

import torchbio as bio
from torchbio.layers import ExpectedActivity, LeabraLayer
from torchbio.training import AlphaCycle


def network(**options):
    net = bio.Network(seed=1)
    net.add("input", LeabraLayer(64, role="input", **options))
    net.add("hidden", LeabraLayer(100))
    net.add("output", LeabraLayer(25))
    net.connect("input", "hidden")
    net.connect("hidden", "output")
    net.connect("output", "hidden", rel=0.2)
    return net


def test_a_horizon_keeps_the_response_and_the_direction_but_not_the_tail():
    x, dy = (torch.rand(500, 64) < 0.2).float().requires_grad_(), torch.randn(500, 25)
    responses = [bio.Settle(network(), horizon=horizon)(x) for horizon in (None, 15.0, 500.0)]
    whole, recent, all_too = (torch.autograd.grad(y, x, dy)[0] for y in responses)
    torch.testing.assert_close(responses[1], responses[0], rtol=0, atol=0.02)
    assert torch.equal(all_too, whole)
    tail = [g.norm(dim=1).max() / g.norm(dim=1).median() for g in (whole, recent)]
    assert tail[1] < 20 < tail[0]
    assert torch.cosine_similarity(whole, recent).median() > 0.95


def test_the_memory_within_a_horizon_does_not_grow_with_the_settling():
    def saved(quarter):
        sizes, x = [], torch.rand(4, 64, requires_grad=True)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.nbytes), lambda t: t
        ):
            bio.Settle(network(), schedule=AlphaCycle(quarter), horizon=10.0)(x)
        return sum(sizes)

    assert saved(20.0) == saved(200.0) > 0
    with pytest.raises(ValueError, match="horizon"):
        bio.Settle(network(), horizon=0.0)


def run_on_dense_patterns(model):
    for _ in range(60):
        model((torch.rand(4, 64) < 0.6).float().requires_grad_()).sum().backward()
    return float(model.net["input"].act_p_avg_eff)


def test_the_expected_activity_follows_the_data_if_asked_and_while_training():
    assert run_on_dense_patterns(bio.Settle(network(), adapt=True)) > 0.4
    assert run_on_dense_patterns(bio.Settle(network(), adapt=True).eval()) == pytest.approx(0.15)


def test_an_expected_activity_that_is_far_off_is_pointed_out_once():
    with pytest.warns(UserWarning, match="expected activity is 15%.*adapt=True") as caught:
        assert run_on_dense_patterns(bio.Settle(network())) == pytest.approx(0.15)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run_on_dense_patterns(bio.Settle(network(expected=ExpectedActivity(0.6))))
