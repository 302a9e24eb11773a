"""Data reaches the network as it was meant, and scores report what happened."""

import warnings

import pytest
import torch

import torchbio as bio
from torchbio.layers import LeabraLayer, LeabraNoise
from torchbio.learning import XCAL
from torchbio.training import AlphaCycle, EarlyStopping, Trainer

DATA = {"input": torch.eye(4), "output": torch.arange(4)}


def trainer(*hooks, shape=4, **hidden):
    net = bio.Network(seed=1)
    net.add("input", LeabraLayer(shape, role="input"))
    net.add("hidden", LeabraLayer(20, **hidden))
    net.add("output", LeabraLayer(4, role="target"))
    net.connect("input", "hidden", rule=XCAL())
    net.connect("hidden", "output", rule=XCAL())
    return Trainer(net, hooks, schedule=AlphaCycle(5.0))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"hidden": torch.ones(20)}, "hidden layer takes none"),
        ({"reward": 1.0}, "takes a reward"),
        ({"input": torch.tensor([1.0, 90.0, 255.0, 7.0])}, "from 1 to 255"),
    ],
)
def test_data_that_cannot_have_its_effect_is_named_even_after_many_steps(data, message):
    own = trainer()
    with warnings.catch_warnings(action="error"):
        for _ in range(6):
            own.step({"input": torch.ones(4)})
    with pytest.warns(UserWarning, match=message):
        own.step({"input": torch.ones(4), **data})


def test_a_picture_fills_the_pools_as_tiles_on_every_way_in():
    own, picture = trainer(shape=(2, 2, 2, 3)), torch.rand(4, 6) * 0.9
    tiles = torch.stack([torch.stack(rows.split(3, 1)) for rows in picture.split(2)])
    sequence = picture.expand(3, 1, 4, 6)
    found = [own.step(picture)["input"] for _ in range(6)]
    found += [own.net(picture)["input"] for _ in range(6)]
    found.append(bio.Unroll(own.net)(sequence)["input"][-1, 0])
    found.append(bio.Unroll(LeabraLayer((2, 2, 2, 3), role="input"))(sequence)[-1, 0])
    torch.testing.assert_close(found, [tiles] * len(found))


def test_a_silent_layer_is_right_about_no_class():
    own = trainer()
    own.net["output"].lesion()
    assert own.evaluate(DATA)["accuracy"] == 0


def test_early_stopping_goes_by_the_running_fit_even_after_a_resume():
    own = trainer(EarlyStopping("sse", patience=2, min_delta=1e9))
    assert len(own.fit(DATA, 50)["sse"]) == 3
    own.fit(DATA, 1)
    resumed = trainer(EarlyStopping("sse", patience=2, min_delta=1e9))
    resumed.load_state_dict(own.state_dict())
    assert len(resumed.fit(DATA, 50, resume=True)["sse"]) == 6


def test_a_seed_picks_the_noise_of_a_test_and_leaves_no_trace():
    own = trainer(noise=LeabraNoise(0.1))
    plain, one, two, again, last = (
        own.predict(DATA, seed=seed)["hidden"] for seed in (None, 1, 2, 1, None)
    )
    assert torch.equal(one, again) and torch.equal(plain, last) and not torch.equal(one, two)


def test_seeded_lesions_differ_and_add_up():
    layer, draws = LeabraLayer(100), set()
    for seed in range(5):
        layer.unlesion()
        layer.lesion(share=0.1, seed=seed)
        draws.add(tuple(layer.lesioned.tolist()))
    for _ in range(4):
        layer.lesion(share=0.1, seed=0)
    assert len(draws) == 5 and layer.lesioned.sum() == 50
    layer.lesion(share=0.1)
    with pytest.warns(UserWarning, match="no further unit"):
        layer.lesion(share=0.1)
