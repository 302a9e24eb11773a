"""NVRTC's PTX, when it is interpreted, gives the numbers of the twin that g++ builds."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.emulation import CompileError, DeviceFault
from tests.emulation.ptx import rounding
from tests.emulation.rig import open_rig, skip_unless_available

WITNESS = Path(__file__).with_name("witness.cu").read_text()
SIZE, ROWS, EXACT_ROWS = 300, 41, 12
SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    2.5,
    1e-40,
    1e-20,
    3e9,
    -7e22,
    torch.inf,
    -torch.inf,
    torch.nan,
]
REALS = {"float": torch.float32, "double": torch.float64}


def run_witness(name, real, ptx):
    skip_unless_available(ptx=True)
    x = torch.randn(SIZE, dtype=REALS[real], generator=torch.Generator().manual_seed(0))
    if name == "functions":
        x[100:200] *= 10
        x[: len(SPECIAL)] = torch.tensor(SPECIAL, dtype=x.dtype)
    out = torch.zeros(ROWS, SIZE, dtype=x.dtype)
    tensors = [x, out, out.long(), torch.tensor([0, 0, -1, 0]), x > 0]
    with open_rig(ptx=ptx) as rig:
        tensors = [tensor.cuda() for tensor in tensors]
        table = torch.tensor([*(tensor.data_ptr() for tensor in tensors), SIZE], device="cuda")
        rig.launch(rig.load(f"typedef {real} real;\n{WITNESS}", name), 3, 128, table, 5)
        return [tensor.cpu() for tensor in tensors[1:]]


@pytest.mark.parametrize("real", REALS)
@pytest.mark.parametrize("name", ["integers", "together"])
def test_both_witnesses_agree_bit_for_bit(name, real):
    interpreted, built = (run_witness(name, real, ptx) for ptx in (True, False))
    assert built[1].any()
    torch.testing.assert_close(interpreted, built, rtol=0, atol=0)


@pytest.mark.parametrize("real", REALS)
def test_libdevice_agrees_with_libm(real):
    interpreted, built = (run_witness("functions", real, ptx)[0] for ptx in (True, False))
    exact = interpreted[:EXACT_ROWS], built[:EXACT_ROWS]
    torch.testing.assert_close(*exact, rtol=0, atol=0, equal_nan=True)
    limits = torch.finfo(built.dtype)
    close = {"rtol": 8 * limits.eps, "equal_nan": True}
    torch.testing.assert_close(interpreted[:-1], built[:-1], atol=limits.tiny, **close)
    # The last row is lgamma, which has zeros among the negative numbers.
    torch.testing.assert_close(interpreted[-1], built[-1], atol=32 * limits.eps, **close)


def test_fma_is_rounded_once():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 600))
    c = -a * b * random.choice([1, 1 + 2**-30, 2**-53, 2**53], 600)
    exact = [Fraction(x) * Fraction(y) + Fraction(z) for x, y, z in zip(a, b, c, strict=True)]
    assert rounding.fma(a, b, c).tolist() == [float(value) for value in exact]
    # The exact result is just below a tie, onto which a sum in float64 would fall.
    a, b, c = np.array([[2**-24 + 2**-47], [1 - 2**-23], [1 + 2**-23]], np.float32)
    assert rounding.fma(a, b, c).item() == 1 + 2**-23
    assert rounding.fma(a, b, c, "rp").item() == 1 + 2**-22


def run_body(body):
    source = f"""struct Launch {{ unsigned* x; }};
        extern "C" __global__ void kernel(const Launch a) {{
            unsigned& x = a.x[threadIdx.x];
            {body}
        }}"""
    with open_rig(ptx=True) as rig:
        x = torch.arange(64, dtype=torch.int32, device="cuda")
        rig.launch(rig.load(source, "kernel"), 1, 64, x)
        return [value % 2**32 for value in x.tolist()]


# The compiler emits these only now and then. The answers follow from NVIDIA's definitions.
RARE = {
    "bfe.u32 %0, 0xABCD1234, 12, 8;": 0xD1,
    "bfe.s32 %0, 0xABCD1234, 12, 8;": 0xFFFFFFD1,
    "bfi.b32 %0, 0xFF5, 0x11111111, 8, 4;": 0x11111511,
    "prmt.b32 %0, 0x33221100, 0x77669944, 0x0D72;": 0x00FF7722,
    "lop3.b32 %0, 0xF0, 0xCC, 0xAA, 0x96;": 0x96,
    "shf.l.wrap.b32 %0, 0xAB000000, 0x12345678, 40;": 0x345678AB,
    "shf.r.clamp.b32 %0, 1, 2, 40;": 2,
    "shr.s32 %0, -8, 99;": 0xFFFFFFFF,
    "bfind.u32 %0, 0x50;": 6,
    "cvt.rzi.s32.f32 %0, 0f7F000000;": 0x7FFFFFFF,
    "{ .reg .pred p; setp.ltu.f32 p, 0f7FC00000, 0f00000000; selp.u32 %0, 3, 4, p; }": 3,
}


def test_rare_instructions_follow_their_definitions():
    lines = [f'if (threadIdx.x == {i}) asm("{text}" : "=r"(x));' for i, text in enumerate(RARE)]
    assert run_body("\n".join(lines))[: len(RARE)] == list(RARE.values())


def test_a_table_of_branches_and_a_reduction_run():
    body = """
        asm volatile("{ table: .branchtargets even, odd; brx.idx %0, table;"
            "even: red.add.u32 [%1], 100; odd: red.add.u32 [%1], 1; }" :: "r"(x % 2), "l"(&x));"""
    assert run_body(body) == [t + (1 if t % 2 else 101) for t in range(64)]


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("(&x)[1] = 0;", DeviceFault, "block 0, thread 63: out of bounds"),
        ("if (x < 40) __syncthreads();", DeviceFault, "divergent"),
        ('asm("dp4a.u32.u32 %0, 1, 2, 3;" : "=r"(x));', CompileError, "does not know `dp4a"),
        ("no_such_name;", CompileError, "NVRTC failed"),
    ],
)
def test_what_is_wrong_or_unknown_is_reported(body, error, message):
    with pytest.raises(error, match=message):
        run_body(body)
