"""A user's equations mean on the emulated GPU what they mean in torch."""

import pytest
import torch
from hypothesis import given, settings

import torchbio as bio
from tests.engine.test_generated_code import Formula
from tests.engine.test_one_meaning import (
    DIFFERENTIABLE,
    EXACT,
    REALS,
    SEEDS,
    assert_gradients_match_autograd,
)
from validation._expressions import TEMPLATES
from validation.differential import expression_faults, network_faults

pytestmark = pytest.mark.cuda_suite


@pytest.mark.parametrize("dtype", REALS)
def test_what_is_exact_in_torch_is_exact(gpu, dtype):
    net, inputs = bio.Network(engine="fused").to(dtype), {}
    for name, (formula, values) in EXACT.items():
        net.add(name, Formula(len(values), lambda s, x, formula=formula: formula(x)))
        inputs[name] = torch.tensor([values], dtype=dtype)
    net.to(gpu.device).run(1.0, inputs)
    for name, (formula, _) in EXACT.items():
        assert torch.equal(net[name].y.cpu(), formula(inputs[name]).to(dtype)), name


def test_a_division_of_whole_numbers_by_zero_raises(gpu, plan):
    net = bio.Network(engine="fused")
    net.add("own", Formula(2, lambda s, x: 7 % x.long()))
    net.to(gpu.device).run(2.0, {"own": torch.tensor([3.0, 4.0])})
    with pytest.raises(RuntimeError, match="divided by zero"):
        net.run(2.0, {"own": torch.tensor([0.0, 4.0])})


@pytest.mark.parametrize("name", ["atan2", "lgamma"])
def test_gradients_match_autograd(gpu, name):
    assert_gradients_match_autograd(DIFFERENTIABLE[name], gpu.device)


@pytest.mark.parametrize("part", range(4))
def test_every_operation(gpu, part):
    assert expression_faults(part, gpu.device, TEMPLATES[part::4]) == []


@settings(max_examples=3)
@given(seed=SEEDS)
def test_random_expressions_and_networks(gpu, seed):
    assert expression_faults(seed, gpu.device) + network_faults(seed, gpu.device) == []
