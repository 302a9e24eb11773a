"""Correct kernels give the right numbers, and each check fires on a kernel that deserves it."""

import pytest
import torch

from tests.emulation import CompileError, DeviceFault
from tests.emulation.rig import open_rig

PRELUDE = """
typedef unsigned long long Word;
struct Launch { float* x; Word* words; long long n; };
template <int N> __device__ __noinline__ float* scratch() {
    static __shared__ float array[N];
    return array;
}
#define T threadIdx.x
"""
# Each entry holds a kernel's body, the number of its blocks, and the fault that it must cause.
WRONG = {
    "past_the_end": ("a.x[T + 1] = 1;", 1, "thread 63: out of bounds: write of 4 bytes at offset"),
    "before_the_start": ("a.x[T] = T ? 0 : a.x[-1];", 1, "thread 0: out of bounds: read"),
    "shared_index": ("__shared__ float s[64]; s[T + 1] = 1;", 1, "out of bounds: index 64"),
    "shared_pointer": ("scratch<64>()[T + 1] = 1; scratch<65>()[T] = 1;", 1, "a shared array"),
    "local_index": ("float v[4] = {}; v[a.n] = 1; a.x[T] = v[T % 4];", 1, "out of bounds: index 4"),
    "misaligned": ("if (!T) *(float*)((char*)a.x + a.n / 2) = 1;", 1, "misaligned"),
    "division": ("a.x[T] = 7 / (a.n - 4);", 1, "division by zero"),
    "warp_race": ("a.x[T] = 1; a.x[T] = a.x[T ^ 1] + 1;", 1, "race within a warp"),
    "shuffle_orders_nothing": (
        "a.x[T] = 1; float v = __shfl_xor_sync(~0u, 1.f, 1); a.words[T] = v + a.x[T ^ 1];",
        1,
        "race within a warp",
    ),
    "ballot_orders_nothing": (
        "a.x[T] = 1; unsigned v = __ballot_sync(~0u, 1); a.words[T] = v + a.x[T ^ 1];",
        1,
        "race within a warp",
    ),
    "syncwarp_is_too_weak": (
        "scratch<64>()[T] = 1; __syncwarp(); a.x[T] = scratch<64>()[T ^ 32];",
        1,
        "race within a block",
    ),
    "write_after_reads": (
        "a.words[T] = a.x[0]; __syncwarp(); if (T == 5) a.x[0] = 1;",
        1,
        "race within a block",
    ),
    "block_race": ("__syncthreads(); a.x[T] = 1; __syncthreads();", 2, "race between blocks"),
    "missing_atomic": ("a.words[0] += 1;", 1, "race"),
    "plain_and_atomic": (
        "if (T) atomicAdd(a.words, 1); else a.x[0] = a.words[0];",
        1,
        "race.*atomic",
    ),
    "mixed_widths": (
        "if (T == 0) a.words[0] = 1; if (T == 40) ((bool*)a.words)[5] = true;",
        1,
        "race within a block",
    ),
    "early_return": ("if (T >= 32) return; __syncthreads();", 1, "divergent.*has returned"),
    "two_barriers": ("if (T < 9) __syncthreads();\n else __syncthreads();", 1, "divergent"),
    "divergent_shuffle": ("if (T % 2) a.x[T] = __shfl_sync(~0u, 1.f, 1);", 1, "divergent"),
    "partial_mask": ("a.words[T] = __ballot_sync(0xFFFF, 1);", 1, "partial warp"),
}
RIGHT = {
    "reverse": "scratch<64>()[T] = T; __syncthreads(); a.x[T] = scratch<64>()[63 - T];",
    "swap": "scratch<64>()[T] = T; __syncwarp(); a.x[T] = scratch<64>()[T ^ 1];",
    "bytes": "((bool*)a.words)[T] = true; __syncthreads(); if (T < 8) a.words[T] += 1;",
    "unwritten": "a.x[T] = scratch<66>()[T];",
    "tickets": "a.x[T] = atomicAdd(a.words, 1);",
    "total": """
        scratch<64>()[T] = T;
        float sum = scratch<64>()[T];
        for (int step = 16; step; step /= 2) sum += __shfl_xor_sync(~0u, sum, step);
        const unsigned odd = __ballot_sync(~0u, T % 2);
        if (T % 32 == 0) atomicAdd(a.words, Word(sum)), atomicOr(a.words + 1, odd);""",
    "unfused": "a.x[T] = T ? a.x[T] * a.x[T] - 1 : fmaf(a.x[T], a.x[T], -1);",
}
SOURCE = PRELUDE + "".join(
    f'extern "C" __global__ void __launch_bounds__(64, 2) {name}(const Launch a) {{\n{body}\n}}\n'
    for name, body in ({name: case[0] for name, case in WRONG.items()} | RIGHT).items()
)


def run(name, blocks=1, fill=0.0, **options):
    with open_rig(**options) as rig:
        x = torch.full((64,), fill, device="cuda")
        words = torch.zeros(64, dtype=torch.int64, device="cuda")
        rig.launch(rig.load(SOURCE, name), blocks, 64, x, words, 4)
        return x.cpu(), words.cpu()


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_kernel_faults_in_every_order(name):
    _, blocks, fault = WRONG[name]
    for seed in range(4):
        with pytest.raises(DeviceFault, match=rf"kernel {name}, block \d.*{fault}"):
            run(name, blocks, seed=seed)


@pytest.mark.parametrize("checked", [True, False])
def test_threads_meet_in_shared_memory_and_in_shuffles(checked):
    assert run("reverse", checked=checked)[0].tolist() == list(range(63, -1, -1))
    assert run("swap", checked=checked)[0].tolist() == [t ^ 1 for t in range(64)]
    assert run("total", 3, checked=checked)[1][:2].tolist() == [3 * 63 * 32, 0xAAAAAAAA]
    assert run("bytes", checked=checked)[1][0] == 0x0101010101010102


@pytest.mark.parametrize("checked", [True, False])
def test_shared_memory_starts_poisoned(checked):
    assert run("unwritten", checked=checked)[0].isnan().all()


def test_the_seed_decides_the_order_of_threads():
    first, again, other = (run("tickets", seed=seed)[0].tolist() for seed in (1, 1, 2))
    assert first == again != other
    assert sorted(first) == list(range(64))


def test_only_an_explicit_fma_is_fused():
    x, _ = run("unfused", fill=1 + 2**-12)
    assert x[:2].tolist() == [2**-11 + 2**-24, 2**-11]


def test_an_edit_reaches_a_module_that_is_already_loaded():
    source = SOURCE[: SOURCE.index('extern "C"')] + (
        f'extern "C" __global__ void reverse(const Launch a) {{ {RIGHT["reverse"]} }}'
    )
    with open_rig() as rig:
        kernel, x = rig.load(source, "reverse"), torch.zeros(64, device="cuda")
        rig.launch(kernel, 1, 64, x)
        rig.gpu.edit = lambda text: text.replace("__syncthreads();", "")
        rig.launch(kernel, 1, 64, x)
        with pytest.raises(DeviceFault, match="race"):
            x.cpu()
        rig.gpu.clear_fault()


@pytest.mark.parametrize(
    ("members", "body", "message"),
    [
        ("", "atomicAdd(a.x, 1.f);", "atomicAdd"),
        ("", "__shared__ float s[12289]; s[threadIdx.x] = 1;", "49156 bytes of shared memory"),
        ("long long more[4095];", "", "32768 bytes of parameters"),
    ],
)
def test_what_a_gpu_cannot_take_does_not_compile(members, body, message):
    source = f"""struct Launch {{ float* x; {members} }};
        extern "C" __global__ void kernel(const Launch a) {{ {body} }}"""
    with open_rig() as rig, pytest.raises(CompileError, match=message):
        rig.load(source, "kernel")


def test_a_kernel_is_charged_only_for_the_shared_memory_that_it_uses():
    with open_rig() as rig:
        attribute = rig.api.CUfunction_attribute.CU_FUNC_ATTRIBUTE_SHARED_SIZE_BYTES
        for name, size in [("reverse", 256), ("shared_pointer", 516), ("tickets", 0)]:
            assert rig.call("cuFuncGetAttribute", attribute, rig.load(SOURCE, name)) == size
