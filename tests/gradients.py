"""What the tests of whole networks' gradients share."""

import torch
from torch import nn

import torchbio as bio
from tests.catalogue import visible_state

_ROUNDED = ("refractory", "period", "bin")  # These only ever count as whole steps.
_OF_RULES = ("rule.", "growth.", "bias_rule.", "intrinsic.")


def trainable(net):
    """Ask for the gradient of all weights, and of every constant that is not 0."""
    for projection in net.projections.values():
        fixed_count = projection.growth is None or projection.storage == "dense"
        projection.weight.requires_grad_(fixed_count and "creating" not in repr(projection))
    for part in (module for module in net.modules() if isinstance(module, bio.Part)):
        grows = getattr(getattr(part._geometry, "projection", None), "growth", None) is not None
        for name, variable in list(part._variables.items()):
            plain = variable.kind == "constant" and name[0] != "_" and name not in _ROUNDED
            local = part._path.startswith(_OF_RULES) or (grows and variable.per == "synapse")
            if plain and not local and part._tensor(name).any():
                setattr(part, name, nn.Parameter(part._tensor(name).detach().clone()))
    return net


def mixed(tensors):
    """A loss to which each element contributes in its own way."""
    generator = torch.Generator().manual_seed(1)
    mixes = (torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x.device) for x in tensors)
    return sum((x * mix).sum() for x, mix in zip(tensors, mixes, strict=True))


def gradients_of(net, results, inputs):
    """The gradients of some results and of the state that is left, with the values of both."""
    named = net.named_buffers(remove_duplicate=False)
    state = [x for name, x in named if x.is_floating_point() and "._" not in name]
    sources = {**inputs, **{name: p for name, p in net.named_parameters() if p.requires_grad}}
    found = torch.autograd.grad(
        mixed([*results, *state]), [*sources.values()], materialize_grads=True
    )
    values = [x.detach().as_subclass(torch.Tensor) for x in results]
    return values, visible_state(net), dict(zip(sources, found, strict=True))


def through_case(case, engine, batch, device="cpu", **options):
    """Run a network of the catalogue twice with gradients, recording each layer's output."""
    net = trainable(case.build(engine)).to(device)
    inputs = {name: x.requires_grad_() for name, x in case.inputs(net, batch).items()}
    records = [(net.record(layer), layer.output) for layer in net.layers.values()]
    for steps in (2, min(case.steps, 10)):
        net.run(steps * case.dt, inputs, batch_size=batch, **options)
        assert net.engine_used == engine
    return gradients_of(net, [record[name].double() for record, name in records], inputs)


def assert_same_gradients(found, expected):
    only_steps = any(
        "nodes" in name for name in expected[2]
    )  # The developing network has no slope.
    assert only_steps or any(gradient.any() for gradient in expected[2].values())
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8, check_device=False)
