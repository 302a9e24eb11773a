"""The stand-in driver puts work off, and refuses what NVIDIA's documentation forbids."""

import ctypes
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from tests.emulation import DeviceFault, Unavailable, driver, emulated_gpu
from tests.emulation.rig import DriverError, open_rig, skip_unless_available

SOURCE = """
struct Launch { long long* x; long long digit; };
extern "C" __global__ void __launch_bounds__(64) append(const Launch a) {
    if (threadIdx.x == 0) *a.x = *a.x * 10 + a.digit;
}
"""


@pytest.fixture
def rig():
    with open_rig() as rig:
        yield rig


@pytest.fixture
def append(rig):
    return rig.load(SOURCE, "append")


@pytest.fixture
def x(rig):
    return torch.zeros(1, dtype=torch.int64, device="cuda")


def test_the_device_describes_itself():
    with open_rig(architecture=89, multiprocessors=5) as rig:
        names = "COMPUTE_CAPABILITY_MAJOR", "COMPUTE_CAPABILITY_MINOR", "MULTIPROCESSOR_COUNT"
        attributes = [
            getattr(rig.api.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{n}") for n in names
        ]
        assert [rig.call("cuDeviceGetAttribute", a, 0) for a in attributes] == [8, 9, 5]
        assert rig.call("cuDeviceGetName", 64, 0).startswith(b"Emulated GPU")
        assert rig.call("cuDriverGetVersion") >= 12000
        with pytest.raises(DriverError, match="NO_BINARY_FOR_GPU"):
            rig.call("cuModuleLoadData", rig.gpu.compile_image(SOURCE, 90))


def test_cuda_leads_to_the_emulated_device(rig, tmp_path):
    assert torch.cuda.is_available()
    torch.save({"x": torch.ones(2)}, tmp_path / "saved.pt")
    with torch.device("cuda"):
        by_default = torch.ones(2)
    for tensor in [
        by_default,
        torch.load(tmp_path / "saved.pt", map_location="cuda")["x"],
        torch.ones(2).pin_memory().cuda(non_blocking=True),
        torch.ones(2).cuda(),
        torch.ones(2).to("cuda"),
        torch.ones(2).to(device=torch.device("cuda", 0)),
        torch.tensor([1.0], device="cuda:0"),
        torch.nn.Linear(1, 1).cuda().weight,
        torch.nn.Linear(1, 1).to("cuda").weight,
    ]:
        assert tensor.device == rig.gpu.device
        assert tensor.cuda() is tensor
    with pytest.raises(RuntimeError, match="invalid device ordinal"):
        torch.ones(2, device="cuda:1")


def test_a_launch_runs_only_when_torch_needs_it(rig, append, x):
    counts = rig.gpu.counts
    counts.reset()
    rig.launch(append, 1, 32, x, 1)
    assert (counts.launches, counts.kernels) == (1, 0)
    x += 1
    assert (counts.launches, counts.kernels, counts.host_waits) == (2, 1, 0)
    assert x.item() == 2
    assert counts.host_waits == 1


def test_a_launch_on_the_wrong_stream_leaves_stale_data(rig, append, x):
    with rig.gpu.second_stream() as stream:
        rig.launch(append, 1, 32, x, 1, stream=0)
        assert x.item() == 0
        event = rig.call("cuEventCreate", 0)
        rig.call("cuEventRecord", event, 0)
        rig.call("cuStreamWaitEvent", stream.cuda_stream, event, 0)
        assert x.item() == 1


def test_the_host_sees_a_copy_only_after_a_wait(rig, append, x):
    host, event = rig.call("cuMemHostAlloc", 8, 0), rig.call("cuEventCreate", 0)
    word = ctypes.c_longlong.from_address(host)
    word.value = 4
    rig.call("cuMemcpyHtoDAsync", x.data_ptr(), host, 8, 0)
    rig.launch(append, 1, 32, x, 2)
    rig.call("cuMemcpyDtoHAsync", host, x.data_ptr(), 8, 0)
    rig.call("cuEventRecord", event, 0)
    with pytest.raises(DriverError, match="NOT_READY"):
        rig.call("cuEventQuery", event)
    x.zero_()
    assert word.value == 4
    rig.call("cuEventSynchronize", event)
    assert word.value == 42
    assert (rig.gpu.counts.copies, rig.gpu.counts.host_waits) == (2, 1)
    with pytest.raises(DriverError, match="INVALID_VALUE"):
        rig.call("cuMemcpyDtoHAsync", host, x.data_ptr() + 4, 8, 0)
    rig.call("cuMemFreeHost", host)


def test_a_graph_replays_its_chain_with_the_parameters_it_was_given(rig, append, x):
    graph, last = rig.call("cuGraphCreate", 0), []
    for digit in (1, 2, 3):
        last = [rig.add_node(graph, last, append, 32, x, digit)]
    executable = rig.call("cuGraphInstantiate", graph, 0)
    rig.call("cuGraphDestroy", graph)
    rig.call("cuGraphLaunch", executable, 0)
    rig.call("cuGraphLaunch", executable, 0)
    rig.call("cuGraphExecDestroy", executable)
    assert x.item() == 123123
    assert (rig.gpu.counts.graph_launches, rig.gpu.counts.kernels) == (2, 6)
    with pytest.raises(DriverError, match="INVALID_VALUE"):
        rig.call("cuGraphLaunch", executable, 0)


def test_a_tensor_may_be_freed_behind_work_on_its_own_stream(rig, append):
    rig.launch(append, 1, 32, torch.zeros(1, dtype=torch.int64, device="cuda"), 1)
    assert rig.gpu.counts.kernels == 0
    rig.gpu.synchronize()


def test_a_tensor_may_not_be_freed_under_another_stream(rig, append):
    tensor = torch.zeros(1, dtype=torch.int64, device="cuda")
    with rig.gpu.second_stream(ordered=False):
        rig.launch(append, 1, 32, tensor, 1)
    del tensor
    with pytest.raises(DeviceFault, match="out of bounds"):
        rig.gpu.synchronize()
    rig.gpu.clear_fault()


def test_a_tensor_that_grows_leaves_its_old_memory(rig, append, x):
    old = x.data_ptr()
    rig.launch(append, 1, 32, x.resize_(100), 7)
    assert x[0].item() == 7
    rig.launch(append, 1, 32, old, 1)
    with pytest.raises(DeviceFault, match="out of bounds"):
        rig.gpu.synchronize()
    rig.gpu.clear_fault()


def test_a_fault_surfaces_late_and_stays(rig, append, x):
    freed = torch.zeros(1, dtype=torch.int64, device="cuda").data_ptr()
    rig.launch(append, 1, 32, freed, 1)
    assert rig.gpu.fault is None
    with pytest.raises(DriverError, match="ILLEGAL_ADDRESS"):
        rig.call("cuStreamSynchronize", 0)
    with pytest.raises(DriverError, match="ILLEGAL_ADDRESS"):
        rig.launch(append, 1, 32, x, 1)
    with pytest.raises(DeviceFault, match="kernel append, block 0, thread 0: out of bounds"):
        x.add_(1)
    rig.gpu.clear_fault()


def test_a_fault_that_nobody_waited_for_is_raised_at_the_end():
    with pytest.raises(DeviceFault, match="out of bounds"), open_rig() as rig:
        rig.launch(rig.load(SOURCE, "append"), 1, 32, torch.zeros(8).data_ptr(), 1)


@pytest.mark.parametrize(("blocks", "threads"), [(0, 32), (2**31, 32), (1, 0), (1, 96), (1, 2048)])
def test_a_launch_beyond_the_limits_is_refused(rig, append, x, blocks, threads):
    with pytest.raises(DriverError, match="INVALID_VALUE"):
        rig.launch(append, blocks, threads, x, 1)


def test_a_new_thread_has_no_context(rig, append, x):
    with ThreadPoolExecutor(1) as pool, pytest.raises(DriverError, match="INVALID_CONTEXT"):
        pool.submit(rig.launch, append, 1, 32, x, 1).result()


def test_a_module_belongs_to_its_context(rig, append, x):
    rig.call("cuCtxPushCurrent", driver.library().emu_other_context())
    with pytest.raises(DriverError, match="INVALID_HANDLE"):
        rig.launch(append, 1, 32, x, 1)
    rig.call("cuCtxPopCurrent")


def test_bad_handles_and_images_are_refused(rig):
    event = rig.call("cuEventCreate", 0)
    rig.call("cuEventDestroy", event)
    with pytest.raises(DriverError, match="INVALID_HANDLE"):
        rig.call("cuEventRecord", event, 0)
    with pytest.raises(DriverError, match="INVALID_HANDLE"):
        rig.call("cuStreamSynchronize", 12345)
    with pytest.raises(DriverError, match="INVALID_IMAGE"):
        rig.call("cuModuleLoadData", b"no image\0")
    with pytest.raises(DriverError, match="NOT_FOUND"):
        rig.load(SOURCE, "absent")


def test_the_driver_must_be_initialised_first(rig):
    ctypes.c_long.in_dll(driver.library(), "emu_initialised").value = 0
    with pytest.raises(DriverError, match="NOT_INITIALIZED"):
        rig.call("cuDeviceGet", 0)
    rig.call("cuInit", 0)


def test_a_missing_compiler_is_named(monkeypatch):
    skip_unless_available()
    monkeypatch.setenv("PATH", "")
    with pytest.raises(Unavailable, match=r"needs g\+\+"), emulated_gpu():
        pass


def test_a_program_runs_under_the_emulated_gpu(tmp_path):
    skip_unless_available()
    script = tmp_path / "program.py"
    script.write_text("import sys, torch; print(torch.ones(3).cuda().sum().item(), *sys.argv[1:])")
    command = [sys.executable, "-m", "tests.emulation", script, "--seed", "word"]
    root = Path(__file__).parents[2]
    assert subprocess.check_output(command, cwd=root, text=True) == "3.0 --seed word\n"
