"""Where LLVM cannot load code, the torch engine runs."""

import functools
import sys
from unittest import mock

import pytest
import torch
from torch import nn

import torchbio as bio
from torchbio._engine import Unfusable
from torchbio._engine.cpu import sparse_linear
from torchbio._engine.llvm import jit
from torchbio.layers import LIF


@pytest.fixture
def fresh(monkeypatch, tmp_path):
    """LLVM as it is before its first use, with an empty cache."""
    monkeypatch.setenv("TORCHBIO_CACHE", str(tmp_path))
    monkeypatch.setattr(jit, "_jit", functools.cache(jit._Jit))
    jit.compile_kernel.cache_clear()
    yield
    jit.compile_kernel.cache_clear()


@pytest.fixture(params=["import", "memory"])
def broken(request, fresh, monkeypatch):
    if request.param == "import":
        monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    else:
        refusal = mock.Mock(side_effect=OSError("cannot allocate executable memory"))
        monkeypatch.setattr("llvmlite.binding.create_mcjit_compiler", refusal)


def test_a_network_warns_once_or_raises_if_it_must_be_fused(broken):
    net = bio.Network()
    net.add("cells", LIF(3, i_offset=0.05))
    with pytest.warns(RuntimeWarning, match="llvmlite cannot load") as caught:
        net.run(5.0), net.run(5.0)
    assert (len(caught), net.engine_used) == (1, "torch")
    assert torch.allclose(net["cells"].v, torch.tensor(0.5 * (1 - 0.9**10)))
    net.engine = "fused"
    with pytest.raises(RuntimeError, match="llvmlite cannot load"):
        net.run(1.0)


def test_unroll_gives_the_same_gradients(broken, monkeypatch):
    monkeypatch.setattr(sparse_linear, "_LEAST_WORK", 0)
    model, x = nn.Sequential(nn.Linear(20, 64), LIF(64)), 9 * torch.eye(20).reshape(5, 4, 20)

    def gradient(engine):
        return torch.autograd.grad(bio.Unroll(model, engine=engine)(x).sum(), model[0].weight)

    with pytest.warns(RuntimeWarning, match="llvmlite cannot load"):
        found = gradient("auto")
    torch.testing.assert_close(found, gradient("torch"))


def test_a_missing_c_function_is_refused_even_from_the_cache(fresh, monkeypatch):
    ir = "declare float @no_such_f(float)\ndefine float @kernel(float %x) {\n"
    ir += "%y = call float @no_such_f(float %x)\nret float %y\n}"
    translate = mock.Mock(return_value=ir)
    monkeypatch.setattr(jit, "to_llvm", translate)
    for _ in range(2):
        with pytest.raises(Unfusable, match="no function no_such_f"):
            jit.compile_kernel("anything")
    assert translate.call_count == 1
