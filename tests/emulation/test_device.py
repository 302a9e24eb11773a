"""The emulated device treats tensors as CUDA does."""

import contextlib
import copy
import ctypes
import io
import pickle

import pytest
import torch

from tests.emulation import Unavailable, plain_device


@pytest.fixture
def plain():
    with contextlib.ExitStack() as stack:
        try:
            opened = stack.enter_context(plain_device())
        except Unavailable as reason:
            pytest.skip(str(reason))
        yield opened


@pytest.fixture
def x(plain):
    return torch.arange(6.0, device=plain.device)


def test_devices_do_not_mix(x):
    assert (x + torch.tensor(1.0))[torch.tensor([1, 2])].tolist() == [2, 3]
    for wrong in [
        lambda: x + torch.ones(6),
        lambda: torch.cat([x, torch.ones(1)]),
        lambda: torch.ones(6)[x.long()],
        lambda: torch.tensor(1.0).add_(x[0]),
        lambda: torch.sum(x, 0, out=torch.tensor(0.0)),
    ]:
        with pytest.raises(RuntimeError, match="same device"):
            wrong()
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    with pytest.raises(TypeError, match="float64"):
        x.double()
    with pytest.raises(RuntimeError, match="generator"):
        x.uniform_(generator=torch.Generator())


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.inference_mode])
@pytest.mark.parametrize(
    ("work", "launches", "waits"),
    [
        (lambda x: x.view(2, 3).T[1:].to(x.device), 0, 0),
        (lambda x: x * 2 + 1, 2, 0),
        (lambda x: bool(x[0]), 0, 1),
        (lambda x: x.to("cpu"), 0, 1),
        (lambda x: x.nonzero(), 1, 1),
        (lambda x: x[x > 2], 2, 1),
        (lambda x: x.__setitem__(x > 2, torch.tensor(0.0)), 2, 0),
        (lambda x: x.copy_(torch.ones(6)), 0, 1),
        (lambda x: x.copy_(torch.ones(6), non_blocking=True), 0, 0),
        (lambda x: torch.tensor([1.0], device=x.device), 0, 1),
    ],
)
def test_launches_and_waits_are_counted(plain, x, mode, work, launches, waits):
    plain.counts.reset()
    with mode():
        work(x)
    assert (plain.counts.launches, plain.counts.host_waits) == (launches, waits)


def test_only_new_storages_count_as_allocations(plain, x):
    plain.counts.reset()
    torch.add(x, 1, out=x).mul_(2)[1:].view(-1)
    assert plain.counts.allocations == 0
    x.clone()
    assert plain.counts.allocations == 1


def test_views_share_true_memory_and_a_version(x):
    column = x.view(2, 3)[:, 1]
    assert (column.stride(), column.data_ptr()) == ((3,), x.data_ptr() + 4)
    ctypes.c_float.from_address(column.data_ptr()).value = 9
    version = x._version
    column.add_(1)
    assert x.tolist() == [0, 10, 2, 3, 5, 5]
    assert x._version == version + 1
    x.data.add_(1)
    assert x._version == version + 1


def test_layouts_follow_changes_in_place(x):
    out = x.new_empty(0)
    torch.mul(x, 2, out=out)
    assert out.unsqueeze_(0).shape == (1, 6)
    out.data = x[2:]
    assert (out.tolist(), out.data_ptr()) == ([2, 3, 4, 5], x.data_ptr() + 8)


def test_empty_tensors_are_poisoned(plain, x):
    assert torch.empty(3, device=plain.device).isnan().all()
    assert (torch.empty_like(x, dtype=torch.int32) > 2**30).all()


def test_training_matches_the_cpu(plain):
    model, data = torch.nn.Linear(3, 2), torch.rand(4, 3)
    moved = copy.deepcopy(model).to(plain.device)
    for module in (model, moved):
        optimizer = torch.optim.Adam(module.parameters())
        module(data.to(module.weight.device)).square().sum().backward()
        optimizer.step()
    assert isinstance(moved.weight, torch.nn.Parameter)
    torch.testing.assert_close(moved.weight.cpu(), model.weight)


def test_a_custom_function_is_differentiated(x):
    class Triple(torch.autograd.Function):
        forward = staticmethod(lambda context, value: 3 * value)
        backward = staticmethod(lambda context, gradient: 3 * gradient)

    Triple.apply(x.requires_grad_()).sum().backward()
    assert x.grad.tolist() == [3] * 6


@pytest.mark.parametrize("key", ["CompositeExplicitAutograd", "PrivateUse1", "CPU"])
def test_a_library_operator_gets_the_devices_own_tensors(plain, x, key):
    def double(value):
        assert value.device == plain.device
        return 2 * value

    with torch.library._scoped_library("emulation_test", "FRAGMENT") as library:
        name = f"double_{key}"
        library.define(f"{name}(Tensor value) -> Tensor")
        library.impl(name, double, key)
        torch.library.register_autograd(f"emulation_test::{name}", lambda _, g: 2 * g, lib=library)
        operator = getattr(torch.ops.emulation_test, name)
        if key == "CPU":
            with pytest.raises(NotImplementedError):
                operator(x)
        else:
            operator(x.requires_grad_()).sum().backward()
            assert x.grad.tolist() == [2] * 6


def test_a_deep_copy_keeps_views_together(x):
    whole, part = copy.deepcopy([x, x[4:]])
    part.zero_()
    assert (whole.tolist(), x[5].item()) == ([0, 1, 2, 3, 0, 0], 5)


def test_tensors_and_parameters_are_saved(plain, x):
    parameter = pickle.loads(pickle.dumps(torch.nn.Parameter(x)))
    assert isinstance(parameter, torch.nn.Parameter) and parameter.device == plain.device
    file = io.BytesIO()
    torch.save(x, file)
    for location, device in [(None, plain.device), ("cpu", torch.device("cpu"))]:
        loaded = torch.load(io.BytesIO(file.getvalue()), map_location=location)
        assert (loaded.device, loaded.tolist()) == (device, x.tolist())
