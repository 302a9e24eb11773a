"""Torch's tools that swap, copy or derive a module's tensors, tried on the whole catalogue.

Each result is compared with that of a copy which no tool has touched.
"""

import copy
import inspect
import warnings

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, stack_module_state, vmap
from torch.nn.utils import parametrize, prune
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

import torchbio as bio
from tests.catalogue import CASES, visible_state

STEPS = 2
same = torch.testing.assert_close


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def sequence(case, net, batch=2, seed=0, steps=STEPS):
    frames = [case.inputs(net, batch, seed + 10 * step) for step in range(steps)]
    first = next(iter(net.layers))
    if not frames[0]:  # Something must tell the number of steps and rows.
        return {first: torch.zeros(steps, batch, *net[first].shape).double()}
    return {name: torch.stack([frame[name] for frame in frames]) for name in frames[0]}


def total(outputs):
    return sum(y.square().sum() for y in outputs.values())


def trainable(case):
    return case.build().eval().requires_grad_()


def gradients(loss, net):
    return torch.autograd.grad(loss, list(net.parameters()), materialize_grads=True)


def anchored(outputs, net):
    """A loss that has a gradient, even where no output depends on a weight."""
    return total(outputs) + 0 * sum(p.sum() for p in net.parameters())


def test_functional_call_takes_explicit_state_and_leaves_the_model_usable(case):
    net = case.build().eval()
    twin, state = copy.deepcopy(net), {n: b.clone() for n, b in net.named_buffers()}
    fresh = copy.deepcopy(net)
    for seed in range(2):
        inputs = {name: x[0] for name, x in sequence(case, net, 3, seed).items()}
        same(functional_call(net, state, (inputs,)), twin(inputs))
    inputs = {name: x[0] for name, x in sequence(case, net, 2).items()}
    same(net(inputs), fresh(inputs))


def test_func_grad_and_vmap_give_what_plain_calls_give(case):
    model = bio.Unroll(trainable(case))
    twin, x = copy.deepcopy(model), sequence(case, model.step)
    weights = {name: p.detach() for name, p in model.named_parameters()}
    found = grad(lambda w: total(functional_call(model, w, (x,))))(weights)
    same(tuple(found.values()), gradients(anchored(twin(x), twin), twin))
    members = [model, copy.deepcopy(model)]
    with torch.no_grad():
        for parameter in members[1].parameters():
            parameter.mul_(0.5)
    for member in members:
        bio.reset_state(member)
    stacked = stack_module_state(members)
    outputs = vmap(lambda *state: functional_call(model, state, (x,)))(*stacked)
    expected = members[1](x)
    same({name: y[1] for name, y in outputs.items()}, expected)
    found = torch.autograd.grad(
        total(outputs) + 0 * sum(p.sum() for p in stacked[0].values()), list(stacked[0].values())
    )
    same(tuple(g[1] for g in found), gradients(anchored(expected, members[1]), members[1]))
    same(model(x), twin(x))


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_gives_the_same_gradients_and_state(case, reentrant):
    def run(call):
        net = case.build().requires_grad_()
        net.train(all(p.growth is None for p in net.projections.values()))
        model, anchor = bio.Unroll(net, reset=reentrant), torch.ones((), requires_grad=True)

        def chunk(anchor, seed):
            return total(model(sequence(case, net, seed=seed))) * anchor

        sum(call(chunk, anchor, seed) for seed in range(2)).backward()
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in net.parameters()]
        return grads, visible_state(net), net.time

    found = run(lambda *args: checkpoint(*args, use_reentrant=reentrant))
    same(found, run(lambda function, *args: function(*args)))


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_average_takes_the_weights_and_keeps_its_own_state(case, use_buffers):
    net = case.build()
    if any(projection.growth is not None for projection in net.projections.values()):
        net.eval()  # Weights that come and go have no average.
    average = AveragedModel(net, use_buffers=use_buffers)
    bio.Unroll(net)(sequence(case, net, 3))
    for _ in range(2):
        average.update_parameters(net)
    same(average.module.state_dict(), net.state_dict())
    assert average.module.time == 0


def test_a_state_dict_is_contiguous_and_can_be_written_through(case):
    net, twin = case.build(), case.build()
    saved = net.state_dict()
    assert all(tensor.is_contiguous() for tensor in saved.values())
    with torch.no_grad():
        for name, parameter in twin.named_parameters():
            saved[name].mul_(0.5)
            parameter.mul_(0.5)
    x = sequence(case, net)
    same(bio.Unroll(net)(x), bio.Unroll(twin)(x), rtol=0, atol=0)
    assert [p.stride() for p in net.parameters()] == [p.stride() for p in twin.parameters()]


class Twice(nn.Module):
    def forward(self, x):
        return 2 * x


@pytest.mark.parametrize("tool", ["parametrize", "prune"])
def test_derived_weights_and_constants_act_as_their_values(case, tool):
    engine = "fused" if tool == "parametrize" else "torch"
    net, plain = case.build(engine).eval(), case.build(engine).eval()
    if tool == "parametrize":
        for part in [module for module in net.modules() if isinstance(module, bio.Part)]:
            for name, variable in list(part._variables.items()):
                real = variable.kind == "constant" and variable.dtype is None
                # Torch's table of parametrizations cannot hold a name such as "values".
                free = name[0] != "_" and not hasattr(nn.ModuleDict, name)
                if name == "weight" or (real and free):
                    parametrize.register_parametrization(part, name, Twice())
                    part.parametrizations[name].original.data /= 2
    for name, projection in net.projections.items() if tool == "prune" else ():
        prune.l1_unstructured(projection, "weight", amount=0.5)
        plain[name].weight.mul_(projection.weight_mask)
    net.load_state_dict(copy.deepcopy(net.state_dict()))
    x = sequence(case, net)
    same(
        bio.Unroll(copy.deepcopy(net))(x) if tool == "prune" else bio.Unroll(net)(x),
        bio.Unroll(plain)(x),
    )
    for part in [module for module in net.modules() if parametrize.is_parametrized(module)]:
        for name in list(part.parametrizations):
            parametrize.remove_parametrizations(part, name)
    for projection in net.projections.values() if tool == "prune" else ():
        prune.remove(projection, "weight")
    same(net.state_dict(), plain.state_dict())


def test_hooks_see_each_step_and_change_nothing(case):
    net, plain, seen = case.build("auto"), case.build(), {}
    members = {**dict(net.layers.items()), **dict(net.projections.items())}
    for name, member in members.items():
        member.register_forward_hook(lambda m, _, y, n=name: seen.setdefault(n, []).append(y))
    x = sequence(case, net)
    outputs = bio.Unroll(net)(x)
    same(outputs, bio.Unroll(plain)(x))
    same(visible_state(net), visible_state(plain))
    same({name: torch.stack(seen[name]) for name in net.layers}, outputs)
    assert {name: len(calls) for name, calls in seen.items()} == dict.fromkeys(members, STEPS)


def test_rows_end_and_restart_by_themselves(case):
    """Noise follows the shared clock, so only the first chunk and the state can be compared."""
    net = case.build().eval()
    short, x = copy.deepcopy(net), sequence(case, net, steps=4)
    whole, rest = copy.deepcopy(net), copy.deepcopy(net)
    found = bio.Unroll(net)(x, lengths=[2, 4])
    early = bio.Unroll(short)({name: frames[:2] for name, frames in x.items()})
    late = bio.Unroll(whole)(x)
    for name, y in found.items():
        same((y[:2, 0], y[:, 1]), (early[name][:, 0], late[name][:, 1]))
        assert not y[2:, 0].any()

    def row(module, number):
        return {
            f"{path}.{name}": getattr(part, name).tensor_split(2)[number]
            for path, part in module.named_modules()
            for name, variable in getattr(part, "_variables", {}).items()
            if variable.kind == "carried" and variable.batched and name[0] != "_"
        }

    same((row(net, 0), row(net, 1)), (row(short, 0), row(whole, 1)))
    bio.reset_state(net, rows=[0])
    bio.Unroll(rest)(x)
    bio.reset_state(rest)
    same((row(net, 0), row(net, 1)), (row(rest, 0), row(whole, 1)))


# An export takes seconds, so these stand for cells, delays, Leabra and equation text.
@pytest.mark.parametrize("name", ["adaptive_cells", "leabra_values_and_lesions", "spiking_text"])
def test_an_exported_step_carries_its_state(name):
    case = CASES[name]
    net = case.build().eval()
    x = sequence(case, net)
    frames = [{key: values[step] for key, values in x.items()} for step in range(STEPS)]
    net(frames[0])
    bio.reset_state(net)
    twin = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        program = torch.export.export(net, (frames[0],), strict=False).module()
    same([program(frame) for frame in frames], [twin(frame) for frame in frames])


def test_every_class_shows_its_constructors_arguments():
    packages = (bio.layers, bio.inhibition, bio.learning, bio.synapses)
    things = [getattr(package, name) for package in packages for name in package.__all__]
    for kind in (t for t in things if inspect.isclass(t) and issubclass(t, bio.Part)):
        arguments = list(inspect.signature(kind.__init__).parameters.values())[1:]
        assert list(inspect.signature(kind).parameters.values()) == arguments
