"""Layers that take their shape from their first input."""

import copy
import inspect
import pickle

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

import torchbio as bio
from tests.catalogue import visible_state
from torchbio.layers import LIF, Layer, LeabraLayer

same = torch.testing.assert_close


def can_wait(kind):
    if not (inspect.isclass(kind) and issubclass(kind, Layer)) or inspect.isabstract(kind):
        return False
    return inspect.signature(kind).parameters["shape"].default is None


KINDS = list(filter(can_wait, (getattr(bio.layers, name) for name in bio.layers.__all__)))


def made(kind, shape=None):
    torch.manual_seed(0)
    return kind(shape=shape)


@pytest.mark.parametrize("shape", [(2, 3), (2, 1, 2, 2)])
@pytest.mark.parametrize("kind", [*KINDS, LIF.biophysical], ids=lambda kind: kind.__name__)
def test_it_becomes_the_layer_that_was_given_that_shape(kind, shape):
    waiting, given = made(kind).double(), made(kind, shape).double()
    waiting = pickle.loads(pickle.dumps(copy.deepcopy(waiting)))
    waiting.load_state_dict(made(kind).double().state_dict())
    for x in torch.rand(2, 3, *shape, dtype=torch.float64):
        same(waiting(x), given(x), rtol=0, atol=0)
    same(visible_state(waiting), visible_state(given), rtol=0, atol=0)
    assert repr(waiting) == repr(given)


def test_an_optimiser_made_before_the_first_call_trains_it(engine):
    tau = nn.Parameter(torch.full((2, 4, 4), 5.0))
    cell = LIF(tau=tau, v_rest=torch.tensor([0.0, 0.1])[:, None, None], refractory=1.0)
    model = bio.Unroll(nn.Sequential(nn.Conv2d(1, 2, 3), cell), engine=engine)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.01)
    model(torch.rand(5, 3, 1, 6, 6)).sum().backward()
    optimiser.step()
    assert (cell.shape, model.engine_used) == ((2, 4, 4), engine)
    assert cell.tau is tau and tau.grad.all() and (tau != 5).any()


@pytest.mark.parametrize("kind", [LeabraLayer, lambda: LIF(intrinsic=True), LIF])
def test_it_loads_what_a_shaped_layer_has_learned(kind, tmp_path):
    trained, x = kind(), torch.rand(6, 2, 3, 2) * 2
    average = AveragedModel(trained)
    bio.Unroll(trained)(x)
    trained.gain = torch.rand(3, 2) + 5
    loaded, restored = kind(), kind()
    loaded.load_state_dict(trained.state_dict())
    bio.io.save_checkpoint(trained, tmp_path / "cell.pt")
    bio.io.load_checkpoint(restored, tmp_path / "cell.pt")
    same(restored(x[0]), trained(x[0]))
    same(visible_state(restored), visible_state(trained))
    loaded.load_state_dict(trained.state_dict())
    same(bio.Unroll(loaded)(x), bio.Unroll(trained)(x))
    average.update_parameters(trained)
    same(average.module.state_dict(), trained.state_dict())


def test_what_needs_a_shape_says_so():
    with pytest.raises(ValueError, match="needs a shape"):
        bio.Network().add("cells", LIF())
    with pytest.raises(AttributeError, match="no shape until its first call"):
        LIF().lesion()
    with pytest.raises(ValueError, match="until the layer has a shape"):
        LIF().v = 0.5
    with pytest.raises(ValueError, match="first input must be"):
        LIF()()
    cell = LIF(tau=torch.ones(3))
    with pytest.raises(ValueError, match="tau has shape"):
        cell(torch.rand(2, 4))
    assert cell(torch.rand(2, 3)).shape == (2, 3)


def test_a_layer_from_equation_text_can_wait_too(engine):
    neuron = bio.equations.Neuron(
        parameters="tau = 10.0",
        equations="tau * dv/dt = 30 * g_exc - v : init = 0.2",
        spike="v > 1",
        reset="v = 0",
    )
    x = torch.rand(8, 2, 3)
    found, expected = (bio.Unroll(cell, engine=engine)(x) for cell in (neuron(), neuron(3)))
    assert torch.equal(found, expected) and found.any()
