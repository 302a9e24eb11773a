import copy
import math
import pickle

import pytest
import torch

import torchbio as bio
from tests.catalogue import visible_state
from torchbio.models import DiehlCookNetwork

DIGITS = bio.io.load_digits()
IMAGES = torch.nn.functional.interpolate(DIGITS["input"][:, None], scale_factor=3)[:, 0]
LABELS = DIGITS["output"]


def small(**options):
    return DiehlCookNetwork((24, 24), 40, seed=1, engine="fused", **options)


def test_stdp_finds_digits_that_thresholds_alone_do_not():
    accuracies = []
    for model in (small(), small(lr=0.0)):
        model.fit(IMAGES[:800])
        model.label(IMAGES[:300], LABELS[:300])
        accuracies.append((model.predict(IMAGES[-200:]) == LABELS[-200:]).float().mean())
    assert accuracies[0] > 0.6 and accuracies[0] > accuracies[1] + 0.2


def test_weights_and_thresholds_follow_the_recorded_spikes():
    model = small().double()
    plastic, cells = model.net["input->excitatory"], model.net["excitatory"]
    plastic.set_weight(plastic.dense() * torch.linspace(0.5, 2, 40)[:, None])
    w = 78 * plastic.dense() / plastic.dense().sum(1, keepdim=True)
    records = [model.net.record(name, "spike") for name in ("input", "excitatory")]
    model.fit(IMAGES[:1])
    pre, post = (record["spike"].flatten(1).bool() for record in records)
    assert pre[:700].sum() == pytest.approx(24 * 24 * 12 * 0.35, rel=0.1) and not pre[700:].any()
    assert post.sum(0).max() > 1

    w_max, last_pre, last_post = (
        784 / 576,
        *(torch.full((n,), -math.inf).double() for n in (576, 40)),
    )
    for step, t in enumerate(torch.arange(1000) * 0.5):
        rise = torch.outer(((last_post - t) / 40).exp(), ((last_pre - t) / 20).exp())
        w = (w + 0.05 * w_max * post[step, :, None] * rise).clamp(max=w_max)
        last_pre[pre[step]] = last_post[post[step]] = t.double()
        fall = torch.outer(((last_post - t) / 20).exp(), pre[step])
        w = (w - 0.0005 * w_max * fall).clamp(min=0)
    torch.testing.assert_close(plastic.dense(), w)
    torch.testing.assert_close(cells.theta, 20 * math.exp(-500 / 1e7) + 0.05 * post.sum(0).double())


def test_both_engines_give_the_same_numbers():
    models = [DiehlCookNetwork((24, 24), 10, seed=1, engine=e).double() for e in ("torch", "fused")]
    start = models[0].net["input->excitatory"].dense()
    for model, engine in zip(models, ("torch", "fused"), strict=True):
        model.fit(IMAGES[:2])
        assert model.net.engine_used == engine
    torch.testing.assert_close(*(visible_state(m.net) for m in models), rtol=1e-8, atol=1e-10)
    assert (models[0].net["input->excitatory"].dense() - start).abs().max() > 0.01


def test_only_fit_learns_and_copies_answer_alike():
    model = small()
    model.fit(IMAGES[:20])
    before = copy.deepcopy(model.net.state_dict())
    model.label(IMAGES[:20], LABELS[:20])
    model.net.eval().run(100.0, IMAGES[0] * 10)
    torch.testing.assert_close(model.net.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="call train"):
        model.eval().fit(IMAGES[:1])

    twin, loaded = pickle.loads(pickle.dumps(model)), small()
    assert torch.equal(twin(IMAGES[:5]), model((IMAGES[:5] * 16).byte().flatten(1).numpy()))
    loaded.load_state_dict(model.state_dict())
    assert torch.equal(loaded.labels, model.labels) and (model.labels >= 0).any()
    loaded.fit(IMAGES[:1])
    with pytest.raises(RuntimeError, match="call label"):
        loaded.predict(IMAGES[:1])


def test_a_faint_response_is_raised_and_silence_is_no_class():
    model = small(rate=2.0)  # Too little to reach the threshold.
    assert (model(IMAGES[:3]).sum(1) >= 5).all()
    model.net["excitatory"].theta[0] = 100.0
    model.label(IMAGES[:3], torch.tensor([7, 7, 7]))
    assert model.labels[0] == -1
    assert model.predict(torch.stack([IMAGES[0], 0 * IMAGES[0]])).tolist() == [7, -1]


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: small().fit(IMAGES[0]), r"\[rows, 24, 24\]"),
        (lambda: small()(IMAGES[:0]), "at least one row"),
        (lambda: small()(IMAGES[:2] - 0.5), "from 0 up"),
        (lambda: small()(IMAGES[:2] / 0), "finite"),
        (lambda: small().label(IMAGES[:2], LABELS[:3]), "2 integers"),
        (lambda: small(classes=2).label(IMAGES[:3], LABELS[:3]), "from 0 to 1, not 2"),
        (lambda: small(rate=0.0), "rate above 0"),
        (lambda: DiehlCookNetwork(size=0), "size must be"),
    ],
)
def test_bad_input_is_refused(call, match):
    with pytest.raises(ValueError, match=match):
        call()
