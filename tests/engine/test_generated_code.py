"""A user's own equations give on the fused engine what they give in torch."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

import torchbio as bio
from tests.catalogue import visible_state
from torchbio.layers import Layer
from torchbio.learning import Rule
from torchbio.synapses import FixedProbability


class Formula(Layer):
    output = signal = response = "y"

    def __init__(self, shape, formula, **per):
        super().__init__(shape)
        self.formula = formula
        self.add_constant("c", 2.5)
        self.add_state("y", **per)

    def step(self, s):
        s.y = self.formula(s, s.ext)


def both(formula, x, steps=1, **per):
    results = []
    for engine in ("torch", "fused"):
        net = bio.Network(seed=1, engine=engine).to(x.dtype)
        net.add("x", Formula(x.shape[1:], formula, **per))
        net.run(steps, {"x": x})
        results.append(net["x"].y)
    return results


UNARY = "exp expm1 tanh sigmoid sin cos atan erf abs floor ceil round trunc sign square relu frac"
FORMULAS = {
    **{name: lambda s, x, name=name: getattr(torch, name)(x) for name in UNARY.split()},
    "logs": lambda s, x: (x.abs() + 1e-3).log() + x.abs().log1p() + x.abs().sqrt(),
    "powers": lambda s, x: x**3 + x.abs() ** s.c + x ** (s.c * 2) + 1.1**x + (x.abs() + 1) ** -2,
    "modulo": lambda s, x: x % s.c + x // s.c + (x.long() % -3) + x.long() // 4 + torch.fmod(x, 2),
    "logic": lambda s, x: torch.where((x > 1) & ~(x > 9) | (x == 0), x, 2) + (x < 0) * 3,
    "bounds": lambda s, x: x.clamp(-s.c, s.c) + torch.maximum(x, -x) + torch.min(x, s.c),
    "activations": lambda s, x: functional.softplus(x) + functional.gelu(x) + functional.elu(x),
    "noise": lambda s, x: s.uniform() + s.normal() * s.normal(batched=False) + s.t + s.index(),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-6), (torch.float64, 1e-13)])
@pytest.mark.parametrize("name", FORMULAS)
def test_operations(name, dtype, tolerance):
    x = torch.cat([torch.linspace(-20, 20, 81), torch.randn(30) * 1e-3]).to(dtype).reshape(3, 37)
    expected, fused = both(FORMULAS[name], x, steps=2)
    torch.testing.assert_close(fused, expected, rtol=tolerance, atol=tolerance)


REDUCTIONS = [
    lambda s, x: x - s.mean(x) + s.max(x, "pool") * s.min(x),
    lambda s, x: s.sum((x - s.mean(x, "pool")).exp().sin().tanh() ** 5) * (x - s.mean(x, "pool")),
    lambda s, x: x * s.mean(x * s.sum(x), "batch") + s.max(s.mean(x, "pool"), "batch") + s.y,
    lambda s, x: s.kth(x, s.c) + s.kth(x, s.c * 100, "pool") + s.sum(x > 0, "pool") + s.sum(s.c),
]


@pytest.mark.parametrize("formula", REDUCTIONS)
@given(st.sampled_from([(1,), (17,), (4, 8), (2, 3, 1, 1), (1, 2, 5, 7)]), st.integers(1, 3))
def test_reductions_at_any_shape(formula, shape, batch):
    expected, fused = both(formula, torch.randn(batch, *shape, dtype=torch.float64), steps=2)
    torch.testing.assert_close(fused, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_loop_ends_exactly_at_any_length(dtype):
    for size in range(1, 34):
        memory = torch.full((size + 16,), -1.0, dtype=dtype)
        net = bio.Network(engine="fused").to(dtype)
        layer = net.add("x", Formula(size, lambda s, x: s.index() + s.c))
        layer.y.data = memory[None, :size]
        net.run(1.0)
        assert memory.tolist() == [n + 2.5 for n in range(size)] + [-1.0] * 16


def test_what_is_derived_from_constants_follows_every_kind_of_write():
    net = bio.Network(engine="fused").double()
    layer = net.add("x", Formula(3, lambda s, x: s.y + sum(1 / (s.c + n) for n in range(8))))
    total = 0.0
    for c, write in ((2.5, lambda c: None), (4.0, layer.c.fill_), (0.5, layer.c.data.fill_)):
        write(c)
        net.run(2.0)
        total += 2 * sum(1 / (c + n) for n in range(8))
        assert layer.y[0, 0] == pytest.approx(total)
    assert "prepared" in net.generated_code()


def test_learned_state_takes_the_mean_of_the_batch():
    x = torch.randn(4, 20)
    for result in both(lambda s, x: s.y + x, x, steps=3, learned=True):
        torch.testing.assert_close(result, 3 * x.mean(0))


def test_noise_has_the_right_distribution_and_never_repeats():
    net = bio.Network(seed=1)
    layer = net.add("x", Formula(5000, lambda s, x: s.normal()))
    record = net.record(layer)
    for _ in range(20):
        bio.reset_state(net)
        net.run(5.0, batch_size=2)
    draws = record["y"].flatten(0, 1).double()
    assert abs(draws.mean()) < 0.004
    assert abs(draws.var() - 1) < 0.006
    assert (draws > 2).double().mean() == pytest.approx(0.02275, abs=0.0006)
    assert (torch.corrcoef(draws) - torch.eye(200)).abs().max() < 5.5 / math.sqrt(5000)


class Normalising(Rule):
    def __init__(self):
        super().__init__()
        self.add_state("busiest", per="pre")
        self.add_state("overall", per="projection", learned=True)

    def step(self, s):
        grown = s.weight + s.mean_product(s.post.y, s.pre.y).abs()
        s.weight = grown / s.sum(grown, "senders") + s.mean(grown, "receivers")
        s.busiest = s.sum(s.weight * s.post.y, "receivers")
        s.overall = s.mean(s.weight, "synapses")


@pytest.mark.parametrize("batch", [1, 3])
def test_reductions_over_synapses_in_every_storage(batch):
    x, results = torch.rand(batch, 40).double(), []
    for engine, storage in [(e, s) for e in ("torch", "fused") for s in ("dense", "sparse")]:
        net = bio.Network(seed=1, engine=engine).double()
        layer = net.add("x", Formula(40, lambda s, x: x + s.input("exc").tanh()))
        pattern = FixedProbability(0.4)
        synapses = net.connect(layer[3:], layer[::2], pattern, rule=Normalising(), storage=storage)
        net.run(3.0, {"x": x})
        results.append((synapses.dense(), synapses.busiest, synapses.overall, layer.y))
        torch.testing.assert_close(results[-1], results[0])


@pytest.mark.parametrize(
    ("formula", "named"),
    [(lambda s, x: x.cumsum(-1), "cumsum"), (lambda s, x: x if s.c > 0 else -x, "torch.where")],
)
def test_what_cannot_be_fused_warns_once_or_raises(formula, named):
    net, inputs = bio.Network(), {"odd": torch.ones(3)}
    net.add("odd", Formula(3, formula))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net.run(2.0, inputs)
        net(inputs)
    assert [named in str(w.message) and "odd" in str(w.message) for w in caught] == [True]
    assert net.engine_used == "torch"
    net.engine, before = "fused", visible_state(net)
    with pytest.raises(RuntimeError, match=f"odd.*{named}"):
        net.run(1.0, inputs)
    torch.testing.assert_close(visible_state(net), before)


def test_state_that_is_no_longer_finite_stops_the_run(engine):
    net = bio.Network(engine=engine)
    net.add("calm", Formula(3, lambda s, x: s.y + 1))
    net.add("wild", Formula(3, lambda s, x: (s.y * s.y + 2).clamp(min=0)))
    with pytest.raises(FloatingPointError, match=r"in wild\.y\."):
        net.run(1e9)


def test_autograd_notices_a_fused_write():
    net = bio.Network()
    layer = net.add("x", Formula(3, lambda s, x: s.y + 1))
    net.run(1.0)
    loss = (torch.ones(3, requires_grad=True) * layer.y).sum()
    net.run(1.0)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_the_code_can_be_read():
    net = bio.Network()
    net.add("x", Formula(3, lambda s, x: s.y.exp()))
    assert "exp(" in net.generated_code()
