import pytest
import torch

import torchbio as bio
from torchbio.layers import ExpectedActivity, LeabraLayer
from torchbio.learning import CHL, CPCA, XCAL, FastSlowWeights, TraceHebb, TransientWeights
from torchbio.synapses import Projection

ONE = {"act_m": torch.tensor([0.0]), "act_p": torch.tensor([1.0])}


def single(rule):
    return Projection(1, 1, weight=0.5, rule=rule)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_chl_has_the_books_equation_on_the_mean_of_a_batch(storage):
    pre, post = ({name: torch.rand(4, n) for name in ("act_m", "act_p")} for n in (3, 2))
    weight = torch.rand(2, 3)
    projection = Projection(3, 2, weight=weight, rule=CHL(0.1, hebb=0.2), storage=storage)
    projection.learn(pre, post)
    linear = 1 / (1 + ((1 - weight) / weight) ** (1 / 6))
    for j in range(2):
        for i in range(3):
            x, y, w = pre["act_p"][:, i], post["act_p"][:, j], linear[j, i]
            error = (x * y - pre["act_m"][:, i] * post["act_m"][:, j]).mean()
            error = error * (1 - w if error > 0 else w)
            w = w + 0.1 * (0.8 * error + 0.2 * (y * (x - w)).mean())
            assert abs(projection.dense()[j, i] - 1 / (1 + ((1 - w) / w) ** 6)) < 1e-5


def test_cpca_finds_the_conditional_probability():
    x = (torch.rand(200, 3) < torch.tensor([0.1, 0.5, 0.8])).float()
    y = torch.maximum(x[:, :1], (torch.rand(200, 1) < 0.3).float())
    projection = Projection(3, 1, weight=0.5, rule=CPCA(1.0, contrast=False))
    for _ in range(40):
        projection.learn({"act_p": x}, {"act_p": y})
    torch.testing.assert_close(projection.dense()[0], x[y[:, 0] > 0].mean(0))


def test_cpca_corrects_for_sparse_senders():

    net = bio.Network()
    net.add("x", LeabraLayer(1, expected=ExpectedActivity(0.2))).act_p = 0.2
    net.add("y", LeabraLayer(1)).act_p = 1.0
    projection = net.connect("x", "y", rule=CPCA(1.0, correction=1.0))
    projection.learn()
    assert float(projection.dense()) == pytest.approx(0.5)


def test_the_trace_rule_binds_an_input_to_the_response_before_it():
    projection = Projection(
        2, 1, weight=0.5, rule=TraceHebb(0.1, share=0.5, tau=2.0, contrast=False)
    )
    projection.learn({"act_p": torch.tensor([1.0, 0.0])}, {"act_p": torch.ones(1)})
    projection.learn({"act_p": torch.tensor([0.0, 1.0])}, {"act_p": torch.zeros(1)})
    assert projection.dense()[0].tolist() == pytest.approx([0.525 * 0.975, 0.475 + 0.025 * 0.525])


def test_transient_weights_fade_to_what_the_plain_rule_learned():
    plain = single(CHL(0.02, hebb=0.0))
    fast = single(CHL(0.02, hebb=0.0, fast_weights=TransientWeights(4.0, fading=0.5)))
    for projection in (plain, fast):
        projection.learn(ONE, ONE)
    for trial in range(20):
        assert float(fast.linear_weight) == pytest.approx(0.51 + 0.04 / 2**trial, abs=1e-6)
        fast.learn({name: torch.zeros(1) for name in ONE}, ONE)
    torch.testing.assert_close(fast.dense(), plain.dense())


def test_slow_weights_settle_while_the_sender_is_quiet():
    projection = single(XCAL(fast_weights=FastSlowWeights(slow_tau=4.0)))
    projection.linear_weight = 0.9
    quiet = {name: torch.zeros(1) for name in (*XCAL.reads_pre, *XCAL.reads_post)}
    projection.learn(quiet, quiet)
    assert float(projection.slow_weight) == pytest.approx(0.6)


def test_a_weight_written_from_outside_becomes_fast_and_slow():
    projection = single(CHL(0.5, fast_weights=True))
    projection.learn(ONE, ONE)
    assert projection.linear_weight > projection.slow_weight > 0.5
    projection.set_weight(1 / (1 + 3.0**6))
    assert [float(projection.linear_weight), float(projection.slow_weight)] == pytest.approx(
        [0.25] * 2
    )
