"""The emulation notices planted faults, and a GPU that fails is not trusted."""

import sys

import pytest
import torch

import torchbio as bio
from tests.emulation import DeviceFault, emulated_gpu
from tests.emulation.rig import skip_unless_available
from torchbio._engine import trust
from torchbio._engine.cuda import compiler, device
from torchbio.layers import LIF

from .networks import assert_agree, spiking, state


def replacing(old, new):
    def edit(source):
        assert old in source
        return source.replace(old, new)

    return edit


PLANTED = {
    "a missing barrier": (replacing("__syncthreads();  // The next wave", "//"), "race"),
    "a missing atomic": (
        replacing("atomicAdd(&sum.digits[n], (Word)digit)", "sum.digits[n] += (Word)digit"),
        "race",
    ),
    "a write past the end": (replacing("; u < units;", "; u <= units;"), "out of bounds"),
}


@pytest.mark.parametrize("fault", PLANTED)
def test_a_planted_fault_is_found(fault):
    edit, message = PLANTED[fault]

    def run():
        with emulated_gpu() as gpu:
            trust.require(gpu.device)
            gpu.edit = edit
            spiking(gpu.device).run(8.0)

    skip_unless_available()
    with pytest.raises(DeviceFault, match=message):
        run()


def test_a_missing_wait_gives_a_wrong_result(gpu, monkeypatch):
    expected = spiking().run(40.0, until="cells")
    assert spiking(gpu.device).run(40.0, until="cells") == expected
    spiking(gpu.device).run(1.0)  # Or the host's memory would still hold the right answer.
    monkeypatch.setattr(device.Reading, "is_ready", lambda reading: True)
    assert spiking(gpu.device).run(40.0, until="cells") != expected


def failing(monkeypatch, function, after=0):
    """Let one function of the driver fail, once it has worked so many times."""
    real, calls = compiler.call, []

    def call(library, name, *arguments):
        calls.extend([name] * (name == function))
        if name == function and len(calls) > after:
            raise compiler.CudaError(f"{name} failed with CUDA_ERROR_UNKNOWN")
        return real(library, name, *arguments)

    monkeypatch.setattr(compiler, "call", call)


def refuse_to_compile(source, architecture):
    raise compiler.CudaError("NVRTC failed")


BROKEN = {
    "differ from the torch engine": lambda gpu, patch: setattr(
        gpu, "edit", replacing("(T)0x1p-32;", "(T)0x1p-31;")
    ),
    "NVRTC failed": lambda gpu, patch: (
        patch.setattr(device.gpu_number(0), "modules", {}),
        patch.setattr(compiler, "compile_image", refuse_to_compile),
    ),
    "cuLaunchKernel failed": lambda gpu, patch: failing(patch, "cuLaunchKernel", 3),
    "cuGraphLaunch failed": lambda gpu, patch: failing(patch, "cuGraphLaunch"),
    'install the extra "cuda"': lambda gpu, patch: patch.setitem(
        sys.modules, "cuda.bindings.driver", None
    ),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_gpu_that_fails_its_self_test_is_left_to_the_torch_engine(gpu, message):
    net, expected = spiking(gpu.device, "auto"), spiking("cpu", "torch")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trust, "verdicts", {})
        BROKEN[message](gpu, patch)
        with pytest.warns(RuntimeWarning, match=f"self-test.*{message}.*torchbio check") as caught:
            net.run(3.0), net.run(3.0)
        assert (len(caught), net.engine_used) == (1, "torch")
        with pytest.raises(RuntimeError, match=message):
            spiking(gpu.device).run(1.0)
        unrolled = bio.Unroll(LIF(2)).to(gpu.device)
        with pytest.warns(RuntimeWarning, match=message):
            unrolled(torch.ones(3, 1, 2, device=gpu.device))
    expected.run(6.0)
    assert_agree(state(net), state(expected))


def test_a_first_launch_that_fails_falls_back_and_a_later_one_says_so(gpu):
    net, expected = spiking(gpu.device, "auto"), spiking("cpu", "torch")
    with pytest.MonkeyPatch.context() as patch:
        failing(patch, "cuLaunchKernel")
        with pytest.warns(RuntimeWarning, match="cuLaunchKernel failed"):
            net.run(6.0)
    expected.run(6.0)
    assert_agree(state(net), state(expected))
    with pytest.MonkeyPatch.context() as patch:
        failing(patch, "cuEventRecord")
        with pytest.raises(RuntimeError, match="middle of a run.*cuEventRecord"):
            net.run(6.0)


def test_the_self_test_leaves_no_trace_in_the_program(gpu, monkeypatch):
    monkeypatch.setattr(trust, "verdicts", {})
    before = torch.get_rng_state()
    with torch.inference_mode(), torch.device(gpu.device):
        trust.require(gpu.device)
    assert trust.verdicts == {gpu.device: None}
    assert torch.equal(torch.get_rng_state(), before)
