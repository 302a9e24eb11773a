"""Sequences, and gradients through them."""

import copy

import pytest
import torch
from torch import nn

import torchbio as bio
from tests.catalogue import CASES, visible_state
from tests.small import SHORT, network
from torchbio._network import unroll
from torchbio.inhibition import FFFB
from torchbio.layers import LIF, Layer, LeabraLayer, LeakyIntegrator


def cells():
    """The layers of the catalogue that take input, one of each make."""
    seen = set()
    for name, case in CASES.items():
        for key, layer in case.build().layers.items():
            make = (layer.role, str(getattr(layer, "method", "")), *map(type, layer.modules()))
            if layer.targets and type(layer).forward is Layer.forward and make not in seen:
                seen.add(make)
                yield pytest.param(name, key, id=f"{name}-{key}")


def trainable(layer):
    for part in layer._parts():
        for name, variable in list(part._variables.items()):
            plain = variable.kind == "constant" and variable.depth is None and name[0] != "_"
            if plain and getattr(part, name).any():
                setattr(part, name, nn.Parameter(getattr(part, name).detach().clone()))
    return layer


def gradients(module, x, engine):
    module, x = copy.deepcopy(module), x.clone().requires_grad_()
    unrolled = bio.Unroll(module, engine=engine)
    y = unrolled(x)
    assert unrolled.engine_used == engine
    state = [
        t
        for _, t in module.named_buffers(remove_duplicate=False)
        if t.is_floating_point() and t.requires_grad
    ]
    mix = torch.randn(y.shape, generator=torch.Generator().manual_seed(1), dtype=y.dtype)
    loss = (y * mix.to(y.device)).sum() + sum(t.sum() for t in state) + 0 * x.sum()
    found = torch.autograd.grad(loss, [x, *module.parameters()], materialize_grads=True)
    return (
        y,
        visible_state(module),
        dict(zip(["x", *dict(module.named_parameters())], found, strict=True)),
    )


@pytest.mark.filterwarnings("ignore:.*can never get one")
@pytest.mark.parametrize(("name", "key"), list(cells()))
def test_the_fused_backward_pass_equals_autograd(name, key):
    case = CASES[name]
    layer = trainable(case.build()[key])
    x = torch.rand(min(case.steps, 12), 2, *layer.shape).double() * (case.drive or {}).get(key, 1.0)
    expected, fused = (gradients(layer, x, engine) for engine in ("torch", "fused"))
    torch.testing.assert_close(fused, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("model", ["exact", "linear"])
def test_a_lone_dynamic_synapse_is_fused_too(model):
    delta_f = nn.Parameter(torch.tensor([0.1, 0.4, 0.7]))
    synapse = bio.synapses.DynamicSynapse(3, delta_f=delta_f, model=model).double()
    spikes = (torch.rand(30, 2, 3) < 0.3).double()
    torch.testing.assert_close(*(gradients(synapse, spikes, e) for e in ("fused", "torch")))


def test_a_chain_in_stretches_equals_its_steps(monkeypatch):
    monkeypatch.setattr(unroll, "_STRETCH", 400)
    front = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), LIF((2, 4, 4)), nn.AvgPool2d(2))
    back = [
        nn.Linear(8, 5),
        LIF(5, reset="subtract", detach_reset=False, refractory=2.0, noise=0.3),
    ]
    chain = nn.Sequential(front, nn.Flatten(), *back, LeakyIntegrator(5)).double()
    x = torch.rand(11, 3, 1, 6, 6).double() * 3
    for training in (True, False):
        expected, fused = (gradients(chain.train(training), x, e) for e in ("torch", "fused"))
        torch.testing.assert_close(fused, expected)
        assert fused[2]["0.0.weight"].abs().min() > 0


@pytest.mark.parametrize("shape", [(7, 6), (7, 1, 6), (7, 4, 2, 3)])
def test_shapes_and_carrying_on(shape):
    x, cell = torch.rand(shape), LIF((2, 3))
    x = x.unflatten(-1, (2, 3)) if len(shape) == 2 else x
    whole = bio.Unroll(cell, engine="torch")(x)
    bio.reset_state(cell)
    going_on = bio.Unroll(cell, reset=False, engine="fused")
    assert torch.equal(torch.cat([going_on(x[:3]), going_on(x[3:])]), whole)
    assert whole.any()


def test_large_products_with_spikes_equal_the_dense_ones():
    chain = nn.Sequential(nn.Linear(300, 211), LIF(211)).double()
    x = torch.rand(10, 31, 300).double() * (torch.rand(10, 31, 300) < 0.1) * 9
    expected, fused = (gradients(chain, x, engine) for engine in ("torch", "fused"))
    torch.testing.assert_close(fused, expected)
    assert type(
        bio.Unroll(chain[0])(x).grad_fn.next_functions[0][0].next_functions[0][0]
    ).__name__.startswith("_Sparse")


def test_hooks_still_see_each_step():
    chain, seen = nn.Sequential(nn.Linear(2, 3), LIF(3)), []
    chain[1].register_forward_hook(lambda module, args, output: seen.append(output.shape))
    bio.Unroll(chain)(torch.rand(5, 4, 2))
    assert seen == [(4, 3)] * 5


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_gradcheck_of_the_smooth_parts(engine):
    activation = nn.Sequential(nn.Softplus(), nn.Tanh())
    for cell in (
        LeakyIntegrator(4, activation=torch.tanh, method="rk4"),
        LeabraLayer((1, 2, 2, 1), activation=activation, pool_inhibition=FFFB(max_vs_avg=0.5)),
    ):
        x = torch.rand(4, 2, *cell.shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(bio.Unroll(cell.double(), engine=engine), (x,))


def test_gradcheck_through_settling():
    net = bio.Network(seed=1)
    exact = {"send_threshold": 0.0, "delta_threshold": 0.0}
    net.add("input", LeabraLayer(3, role="input", **exact))
    net.add("output", LeabraLayer(2, activation=nn.Sigmoid(), **exact))
    net.connect("input", "output")
    x = torch.tensor([[0.3, 0.5, 0.8]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(bio.Settle(net.double(), schedule=SHORT), (x,))


def fit(model, x, loss, steps, lr):
    optimiser, losses = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], lr), []
    for _ in range(steps):
        optimiser.zero_grad()
        losses.append(loss(model(x)))
        losses[-1].backward()
        optimiser.step()
    return losses[0].item(), losses[-1].item()


def test_a_default_linear_layer_learns_through_a_default_lif():
    chances, labels = torch.rand(4, 30).square(), torch.arange(32) % 4
    x = (torch.rand(20, 32, 30) < chances[labels]).float()
    model = bio.Unroll(nn.Sequential(nn.Linear(30, 40), LIF(40), nn.Linear(40, 4), LIF(4)))
    fit(model, x, lambda y: nn.functional.cross_entropy(y.sum(0), labels), 60, 0.003)
    assert torch.equal(model(x).sum(0).argmax(1), labels)


def test_an_encoder_learns_through_settling_and_the_network_does_not():
    net = network("auto")
    settle = bio.Settle(net, input="input", output="hidden")
    with torch.no_grad():
        goal = settle((torch.rand(2, 25) < 0.25).float())
    assert net.engine_used == "fused"
    learned = copy.deepcopy(net.state_dict())
    model = nn.Sequential(nn.Linear(2, 25), settle)
    first, last = fit(model, torch.eye(2), lambda y: (y - goal).square().mean(), 15, 0.05)
    assert last < first / 2
    torch.testing.assert_close(net.state_dict(), learned, rtol=0, atol=0)
