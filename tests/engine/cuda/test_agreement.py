"""The whole catalogue and all reference traces on the emulated GPU, with every access checked."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.catalogue import CASES
from tests.emulation import emulated_gpu
from tests.emulation.rig import skip_unless_available
from tests.engine.test_generated_code import FORMULAS, REDUCTIONS, Formula
from tests.gradients import assert_same_gradients, through_case
from tests.layers.leabra import test_reference as leabra_reference
from tests.network.test_unroll import cells, gradients, trainable
from torchbio import Network
from torchbio._engine import trust
from torchbio._engine.cuda import backend, propagation
from validation import spiking as spiking_reference
from validation._replay_spiking import deviations
from validation.replay import replay

from .networks import assert_agree, leabra, patterns, spiking, state, trainer

pytestmark = pytest.mark.cuda_suite


@pytest.mark.parametrize("name", CASES)
def test_the_catalogue(name, gpu, plan):
    case = CASES[name]
    for batch in (1, 3):
        found, expected = case.build("fused").to(gpu.device), case.build("torch")
        case.run(found, batch)
        case.run(expected, batch)
        assert_agree(state(found), state(expected))


@pytest.mark.parametrize("name", CASES)
def test_the_backward_pass_of_the_catalogue(name, gpu):
    found = through_case(CASES[name], "fused", 3, gpu.device)
    assert_same_gradients(found, through_case(CASES[name], "torch", 3))


@pytest.mark.parametrize("name", ["convolutions_of_spikes_and_rates", "adaptive_cells"])
def test_the_backward_pass_of_a_large_network_with_recomputing(name, gpu, monkeypatch):
    monkeypatch.setattr(backend, "_SMALL_UNITS", 0)
    monkeypatch.setattr(propagation, "_PRODUCT_ROWS", 1)
    monkeypatch.setattr(propagation, "_PRODUCT_WEIGHTS", 1)
    found = through_case(CASES[name], "fused", 3, gpu.device, recompute=4)
    assert_same_gradients(found, through_case(CASES[name], "torch", 3))
    has_dense_weights = name == "adaptive_cells"
    assert any("addmm" in operation for operation in gpu.counts.operations) == has_dense_weights


@pytest.mark.parametrize(("name", "key"), list(cells()))
def test_the_backward_pass_of_each_cell(name, key, gpu):
    case = CASES[name]
    layer = trainable(case.build()[key])
    x = torch.rand(min(case.steps, 12), 2, *layer.shape).double() * (case.drive or {}).get(key, 1.0)
    expected = gradients(layer, x, "torch")
    found = gradients(layer.to(gpu.device), x.to(gpu.device), "fused")
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-9, check_device=False)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-6), (torch.float64, 1e-13)])
def test_a_users_own_equations(gpu, dtype, tolerance):
    x = torch.cat([torch.linspace(-20, 20, 81), torch.randn(31) * 1e-3]).reshape(2, 2, 2, 2, 7)
    formulas = [*FORMULAS.values(), *REDUCTIONS * (dtype == torch.float64)]
    results = []
    for device, engine in ((gpu.device, "fused"), ("cpu", "torch")):
        net = Network(seed=1, engine=engine).to(dtype)
        for number, formula in enumerate(formulas):
            net.add(str(number), Formula(x.shape[1:], formula))
        net.to(device).run(2.0, dict.fromkeys(net.layers, x))
        results.append([layer.y.cpu() for layer in net.layers.values()])
    found, expected = results
    count = len(FORMULAS)
    torch.testing.assert_close(found[:count], expected[:count], rtol=tolerance, atol=tolerance)
    torch.testing.assert_close(found[count:], expected[count:])


@pytest.mark.parametrize("path", leabra_reference.CASES, ids=lambda path: path.stem)
def test_the_traces_of_emer_leabra(path):
    skip_unless_available()
    case = json.loads(path.read_text())
    expected = case.pop("expected")
    leabra_reference.assert_close(replay(case, "cuda-emulated"), expected)


@pytest.mark.parametrize("path", spiking_reference.CASES, ids=lambda path: path.stem)
def test_the_traces_of_annarchy(path):
    skip_unless_available()
    case = json.loads(path.read_text())
    same_spikes, error = deviations(case, replay(case, "cuda-emulated"))
    assert same_spikes and error < 1e-8


def test_the_script_replays_equation_text():
    skip_unless_available()
    path = next(path for path in spiking_reference.CASES if path.stem == "stdp_pair")
    command = [
        sys.executable,
        "-m",
        "validation.replay",
        path,
        "--engine",
        "cuda-emulated",
        "--text",
    ]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[3])
    same_spikes, error = deviations(json.loads(path.read_text()), json.loads(output))
    assert same_spikes and error < 1e-8


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("build", [leabra, spiking])
def test_the_ptx_of_nvrtc_gives_the_same_numbers(build, dtype):
    def run(net):
        trainer(net).fit(patterns(2)) if build is leabra else net.run(12.0)
        return state(net)

    skip_unless_available(ptx=True)
    with emulated_gpu() as gpu:
        trust.require(gpu.device)
    with emulated_gpu(ptx=True) as gpu:
        found = run(build(gpu.device, dtype=dtype))
    tolerance = 1e-9 if dtype == torch.float64 else 1e-4
    expected = run(build("cpu", "torch", dtype))
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
