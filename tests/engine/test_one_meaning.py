"""A user's equations mean on every engine what they mean in torch, which gives the expected values."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import torchbio as bio
from torchbio.equations import Neuron
from torchbio.layers import Layer, RateLayer
from validation._expressions import TEMPLATES
from validation.differential import expression_faults, network_faults

from .test_generated_code import Formula, both

SEEDS = st.integers(0, 2**31)
REALS = [torch.float32, torch.float64]
_TENTH = torch.tensor(0.1, dtype=torch.float64)
_NEAR_LEAST = torch.tensor(-2147483647, dtype=torch.int32)
WHOLE = [float(n) for n in range(1, 9)]
SIZES = [float(n) for n in range(1, 200)]  # With some, such as 41 and 49, n * (1 / n) is not 1.

# Each is exact in torch, so that a difference in the last bit would change the answer.
EXACT = {
    "whole power": (lambda x: x.long() ** x.long().clamp(max=5), WHOLE),
    "negative whole power": (lambda x: (x.long() - 4) ** (x.long() - 7), WHOLE),
    "real power": (lambda x: (x * x) ** (x * 0 + 1.5) + 2.0**x + (-x) ** x.clamp(max=3), WHOLE),
    "whole to a real power": (lambda x: (x.int() * 65536) ** 2.0, WHOLE),
    "exp2": (lambda x: torch.exp2(x).floor(), WHOLE),
    "log2": (lambda x: torch.log2(x).floor(), [2.0**n for n in range(-20, 40)]),
    "log10": (lambda x: torch.log10(x).floor(), [10.0**n for n in range(10)]),
    "fmax": (lambda x: torch.fmax(x.sqrt(), torch.zeros_like(x)), [-1.0, 4.0, 9.0]),
    "number modulo": (lambda x: 7.0 % x + 7 // x + -7 % x.long(), WHOLE),
    "cast": (lambda x: x.to(int) + x.type(torch.LongTensor) + x.to(bool), [0.5, 2.5, -7.5]),
    "quotient": (lambda x: sum((x / n * 2).floor() + (x / n >= 1) for n in (41, 49, 107)), SIZES),
    "stored quotient": (lambda x: x / 49, SIZES),
    "number over tensor": (lambda x: 49.0 / x >= 1, SIZES),
    "product": (lambda x: x * 0.1 - x * 0.1 == 0, SIZES),
    "negated product": (lambda x: torch.neg(x * 0 + 0.1) * torch.sub(0.0, x) - 3, [31.0, 29.0]),
    "remainder of NaN": (lambda x: (torch.nan % torch.where(x > 3, 2, 3)).isnan(), [3.0, 4.0]),
    "lerp": (lambda x: torch.lerp(x * 1e20, x, x * 0 + 1), WHOLE),
    "whole lerp": (lambda x: torch.lerp(-x.int() << 30, x.int() << 30, torch.tensor(0.5)), [1.0]),
    "lerp by a whole": (lambda x: torch.lerp(x, 2 * x, _NEAR_LEAST), [1.0]),
    "inverse root": (lambda x: ((-1 / (x * 0)) ** -0.5).isnan() + x**-0.5, [4.0, 16.0]),
    "clamp": (lambda x: _TENTH.clamp(x.float() * 0, x.double()) == 0.1, WHOLE),
    "default type": (lambda x: x.long() * 0.1 + torch.where(x > 2, 0.1, 0.3), WHOLE),
}


@pytest.mark.parametrize("dtype", REALS)
@pytest.mark.parametrize("name", EXACT)
def test_what_is_exact_in_torch_is_exact(name, dtype):
    formula, values = EXACT[name]
    x = torch.tensor([values], dtype=dtype)
    for result in both(lambda s, x: formula(x), x):
        assert torch.equal(result, formula(x).to(dtype))


@pytest.mark.parametrize("dtype", REALS)
def test_means_of_equal_values_are_exact(dtype):
    for count in (41, 49):
        x = torch.ones(count, count, dtype=dtype)
        results = [*both(lambda s, x: s.mean(x), x), *both(lambda s, x: x, x, learned=True)]
        assert all((result == 1).all() for result in results)


def test_a_jump_in_a_derivative_or_in_text_sees_the_exact_quotient(engine):
    class Counting(RateLayer):
        def __init__(self):
            super().__init__(2, method="explicit")
            self.add_constant("bin", 41.0)
            self.add_state("x")

        def derivatives(self, s, current):
            return {"x": (current / self.bin * 2).floor()}

        def rate(self, s):
            return s.x

    text = "dx/dt = floor(I / bin * 2); q = I / bin; r = q >= 1"
    net = bio.Network(engine=engine)
    own = net.add("own", Counting())
    written = net.add(
        "text", Neuron(parameters="bin = 41.0 : population; I = 0.0", equations=text)(2)
    )
    written.I = torch.tensor([40.0, 41.0])
    net.run(1.0, {"own": torch.tensor([40.0, 41.0])})
    assert own.x.tolist() == written.x.tolist() == [[1.0, 2.0]]
    assert written.r.tolist() == [[0.0, 1.0]]


@pytest.mark.parametrize(
    "reduce",
    [
        lambda s, x: s.max(x.sqrt()).isnan() + 2 * s.min(x.sqrt()).isnan(),
        lambda s, x: s.kth(x.sqrt(), s.step + 1).isnan() + s.kth(x.sqrt(), s.step + 3),
        lambda s, x: s.max(x.long() - 2**40) + 2**40,
        lambda s, x: s.min(x.long() + 2**40) - 2**40,
        lambda s, x: s.sum(x.int() * 0 + 2**30) // 2**30,
    ],
)
def test_reductions_at_the_edges(reduce):
    assert torch.equal(*both(reduce, torch.tensor([[4.0, -1.0, 9.0, 1.0], [1.0, 4.0, 0.0, 16.0]])))


@pytest.mark.parametrize(
    "formula",
    [
        lambda s, x: x.long() ** -1,
        lambda s, x: x & x,
        lambda s, x: x.long() % 0,
        lambda s, x: (s.step + 7) % x.long(),
        lambda s, x: 7 // x.int(),
        lambda s, x: torch.fmod(x.long(), s.step),
        lambda s, x: torch.div(s.step, x.long(), rounding_mode="trunc"),
    ],
)
def test_what_torch_refuses_is_refused(formula, engine):
    x, net = torch.tensor([2.0, 0.0, 4.0]), bio.Network(engine=engine)
    net.add("own", Formula(3, formula))
    with pytest.raises(RuntimeError):
        net.run(1.0, {"own": x})
    with pytest.raises(RuntimeError):
        bio.Unroll(Formula(3, formula), engine=engine)(x.expand(2, 1, 3))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda s, x: 1 - (x > 0), [0, 1, 0]),
        (lambda s, x: -(x > 0), [-1, 0, -1]),
        (lambda s, x: (x > 0) - (x > 3), [1, 0, 0]),
        (lambda s, x: torch.where(x, x, 1.0), [2, 1, 4]),
    ],
)
def test_booleans_as_numbers_run_fused_as_in_the_first_release_but_warn(formula, expected):
    net = bio.Network(engine="fused")
    layer = net.add("own", Formula(3, formula))
    with pytest.warns(RuntimeWarning, match="only the fused engine can run them"):
        net.run(1.0, {"own": torch.tensor([2.0, 0.0, 4.0])})
    assert layer.y.tolist() == [expected]


def test_a_divisor_is_checked_with_gradients_and_in_a_closed_loop():
    net = bio.Network(engine="fused")
    net.add("own", Formula(2, lambda s, x: x * (7 % x.long())))
    for _ in range(5):
        net({"own": torch.tensor([5.0, 4.0])})
    for wanted in (False, True):
        with pytest.raises(RuntimeError, match="divided by zero"):
            net({"own": torch.tensor([0.0, 4.0], requires_grad=wanted)})


def test_a_run_goes_on_once_the_divisor_is_mended():
    net = bio.Network(engine="fused")
    layer = net.add("own", Formula(2, lambda s, x: 7 % x.long()))
    with pytest.raises(RuntimeError, match="own: a whole number was divided by zero"):
        net.run(3.0, {"own": torch.tensor([0.0, 4.0])})
    net.run(1.0, {"own": torch.tensor([5.0, 4.0])})
    assert layer.y.tolist() == [[2.0, 3.0]]


def test_the_least_whole_number_over_minus_one_wraps_around():
    net = bio.Network(engine="fused")
    layer = net.add("own", Formula(1, lambda s, x: (x.int() * 0 - 2**31) // x.int()))
    net.run(1.0, {"own": torch.tensor([-1.0])})
    assert layer.y.item() == -(2**31)


def _double(x):
    x *= 2
    return x


class Augmenting(Layer):
    output = signal = response = "r"

    def __init__(self):
        super().__init__(2)
        self.add_constant("gain", 3.0)
        self.add_state("r")
        self.add_state("v")
        self.add_state("usual", learned=True)

    def step(self, s):
        before, total = s.v, self.gain
        s.v += 1
        s.usual += 1
        total += _double(s.ext)
        kept = total
        total **= 2
        s.r = s.v - before + total - kept + s.ext


@pytest.mark.parametrize("steps", [1, 20])
def test_an_augmented_assignment_changes_nothing_in_place(engine, steps):
    net, x = bio.Network(engine=engine).eval(), torch.ones(2)
    layer = net.add("own", Augmenting())
    net.run(steps, {"own": x})
    assert layer.r.tolist() == [[1 + 25 - 5 + 1.0] * 2]
    assert (layer.v.max(), layer.usual.max(), layer.gain, x.max()) == (steps, 0, 3, 1)


def test_nor_does_it_when_compiled():
    layer, x = Augmenting().eval(), torch.ones(1, 2)
    step = torch.compile(layer, backend="eager", fullgraph=True)
    assert [step(x).tolist() for _ in range(2)] == [[[22.0, 22.0]]] * 2
    assert (layer.usual.max(), layer.gain, x.max()) == (0, 3, 1)


def test_a_write_to_a_slice_stays_in_place():
    def formula(s, x):
        y = x * 1
        first = y[..., :1]
        first += 1
        y.add_(10)
        return y

    assert Formula(2, formula)(torch.zeros(1, 2)).tolist() == [[11.0, 10.0]]


_UNARY = "asinh acosh atanh exp2 log2 log10 lgamma erf erfc asin acos atan tan sinh cosh rsqrt"
_BINARY = "atan2 hypot copysign fmax fmin maximum minimum pow remainder fmod div"
DIFFERENTIABLE = {
    **{n: lambda a, b, n=n: getattr(torch, n)(a) for n in f"{_UNARY} abs frac relu".split()},
    **{n: getattr(torch, n) for n in _BINARY.split()},
    **{
        n: lambda a, b, n=n: getattr(functional, n)(a)
        for n in ["hardtanh", "relu6", "leaky_relu", "elu", "softplus", "softsign", "silu", "gelu"]
    },
    "clamp": lambda a, b: a.clamp(-1, 2) + a.clamp(min=b) + 3 * a.clamp(max=b),
    "clamp between": lambda a, b: a.clamp(b, b.abs()) + a.clamp(b, -b),
    "numbers": lambda a, b: 2.0**a + (-2.0) ** b + 3 / b + torch.copysign(a, -1.0),
    "lerp": lambda a, b: torch.lerp(a, b * b, b),
}


def gradient_of(formula, x, engine):
    x = x.clone().requires_grad_()
    y = bio.Unroll(Formula(x.shape[2:], formula).to(x.device, x.dtype), engine=engine)(x)
    return torch.autograd.grad(y.sum(), x)[0]


class Pair(Layer):
    output = signal = response = "y"

    def __init__(self, function, second):
        super().__init__(len(second))
        self.function = function
        self.add_constant("second", nn.Parameter(second))
        self.add_state("y", dtype=torch.float64)  # With a type of its own, it may hold a NaN.

    def step(self, s):
        s.y = self.function(s.ext, self.second)


def assert_gradients_match_autograd(function, device="cpu"):
    points = torch.tensor([-2.5, -1.0, -0.3, 0.0, 0.5, 1.0, 2.0, 6.0, 30.0], dtype=torch.float64)
    a, b = (x.clone().requires_grad_() for x in torch.cartesian_prod(points, points).T)
    expected = torch.autograd.grad((function(a, b) + 0 * b).sum(), (a, b))
    layer = Pair(lambda a, b: function(a, b) + 0 * b, b.detach()).to(device, torch.float64)
    x = a.detach().reshape(1, 1, -1).to(device).requires_grad_()
    found = torch.autograd.grad(bio.Unroll(layer, engine="fused")(x).sum(), (x, layer.second))
    for got, right in zip(found, expected, strict=True):
        got, finite = got.cpu().flatten(), right.isfinite()
        torch.testing.assert_close(got[finite], right[finite], rtol=1e-11, atol=1e-12)
        assert not got[~finite].isfinite().any()


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_gradients_match_autograd_at_ties_and_corners(name):
    assert_gradients_match_autograd(DIFFERENTIABLE[name])


def test_values_that_tie_for_kth_share_its_gradient(engine):
    x = torch.tensor([[[5.0, 2.0, 2.0, 1.0, 2.0, -9.0]]])
    found = gradient_of(lambda s, x: s.kth(x, s.step + 3), x, engine)
    assert found.flatten().tolist() == pytest.approx([0, 2, 2, 0, 2, 0])


@pytest.mark.parametrize("part", range(4))
def test_every_operation(part):
    for seed in range(3):
        assert expression_faults(seed, templates=TEMPLATES[part::4]) == []


@settings(max_examples=15)
@given(SEEDS)
def test_random_expressions(seed):
    assert expression_faults(seed) == []


@settings(max_examples=20)
@given(SEEDS)
def test_random_networks(seed):
    assert network_faults(seed) == []
