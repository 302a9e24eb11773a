"""NVIDIA's own compilers take the generated source."""

import re
import shutil
import subprocess

import pytest
import torch

from benchmarks import cuda as benchmark
from tests.catalogue import CASES
from tests.emulation.ptx.nvrtc import compile_to_ptx
from tests.emulation.rig import skip_unless_available
from torchbio._engine.cuda import backend, compiler

from .networks import leabra, spiking


def test_the_source_is_shown_without_a_gpu():
    source = spiking().generated_code(target="cuda")
    assert 'extern "C" __global__' in source and "exp(" in source
    with pytest.raises(ValueError, match="target is .gpu."):
        spiking().generated_code(target="gpu")


def test_nvcc_compiles_the_source_as_one_file(tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed")
    (tmp_path / "net.cu").write_text(spiking().generated_code(target="cuda"))
    subprocess.run(["nvcc", "-cubin", "-arch=sm_80", "net.cu"], cwd=tmp_path, check=True)
    assert (tmp_path / "net.cubin").read_bytes()[:4] == b"\x7fELF"


@pytest.mark.parametrize("build", [spiking, leabra])
def test_float32_kernels_have_no_float64_arithmetic_and_no_atomics_on_floats(build):
    skip_unless_available(ptx=True)
    ptx = compile_to_ptx(build(dtype=torch.float32).generated_code(target="cuda"))
    assert re.search(r"(atom|red)\S*\.add\.u64", ptx)
    assert not re.search(r"\.f64|(atom|red)\S*\.f32", ptx)


def test_what_nvrtc_cannot_compile_is_named():
    skip_unless_available(ptx=True)
    with pytest.raises(compiler.CudaError, match="cannot compile for sm_35"):
        compiler.compile_image("", 35)
    with pytest.raises(compiler.CudaError, match="nothing.*undefined"):
        compiler.compile_image("__device__ int f() { return nothing; }", 80)


@pytest.mark.cuda_suite
@pytest.mark.parametrize("name", CASES)
def test_the_catalogue_compiles_for_the_oldest_and_the_newest_gpus(name, gpu, monkeypatch):
    skip_unless_available(ptx=True)
    case = CASES[name]
    with gpu.sources() as sources:
        case.run(case.build("fused").to(gpu.device), 1)
        monkeypatch.setattr(backend, "_SMALL_UNITS", 0)
        case.run(case.build("fused").to(gpu.device), 3)
    oldest, *_, newest = compiler.architectures()
    assert len(sources) >= 2
    for source in sources:
        for architecture in (oldest, newest):
            assert compiler.compile_with_log(source, architecture)[0][:4] == b"\x7fELF"


@pytest.mark.cuda_suite
@pytest.mark.parametrize("name", benchmark.WORKLOADS)
def test_the_benchmarks_keep_to_their_counts(name):
    skip_unless_available(ptx=True)
    found = benchmark.measure(name)
    launches = {"leabra25": 12, "leabra25_batch256": 12, "stdp": 6, "coba4k": 3, "rate2k": 3}
    assert found["launches"] <= launches.get(name, 4 * 100)  # Four for each cycle of a large one.
    assert found["host_waits"] <= 0.01
    assert found["spill_bytes"] == 0
