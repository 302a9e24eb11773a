import math

import pytest
import torch
import torch.nn.functional as F

import torchbio as bio
from torchbio._numerics.duals import variable
from torchbio._numerics.integration import METHODS, integrate
from torchbio.layers import LIF, AlphaFunction, ExponentialDecay, RateLayer

ORDERS = {"explicit": 1, "implicit": 1, "exponential": 1, "midpoint": 2, "rk4": 4}


def number(x):
    return torch.tensor(x, dtype=torch.float64)


class Spiral(RateLayer):
    """Turns at 1 radian per ms, while its radius follows dr/dt = r (1 - r^2)."""

    def __init__(self, shape, **options):
        super().__init__(shape, **options)
        self.add_state("x", 0.5)
        self.add_state("y")

    def derivatives(self, s, current):
        growth = 1 - s.x**2 - s.y**2
        return {"x": growth * s.x - s.y + current, "y": growth * s.y + s.x}

    def rate(self, s):
        return s.x


@pytest.mark.parametrize("method", METHODS)
def test_order_of_convergence(method, engine):
    radius = 1 / math.sqrt(1 + 3 * math.exp(-2.0))
    errors = []
    for dt in (1 / 32, 1 / 64):
        net = bio.Network(dt=dt, engine=engine).double()
        cell = net.add("cell", Spiral(1, method=method))
        net.run(1.0)
        found = complex(cell.x.item(), cell.y.item())
        errors.append(abs(found - radius * complex(math.cos(1), math.sin(1))))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[method], abs=0.1)


@pytest.mark.parametrize("method", ["midpoint", "rk4"])
@pytest.mark.parametrize(
    ("shape", "exact"),
    [(ExponentialDecay, 2 * math.exp(-2)), (AlphaFunction, math.e * 2 * math.exp(-2))],
)
def test_synaptic_input_keeps_the_order(method, shape, exact):
    errors = []
    for dt in (1 / 32, 1 / 64):
        net = bio.Network(dt=dt).double()
        inputs = {"exc": shape(1.0)}
        cell = net.add("cell", LIF(1, tau=1.0, gain=1.0, inputs=inputs, method=method))
        cell.g_exc = 1.0
        net.run(2.0)
        errors.append(abs(cell.v.item() - exact))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[method], abs=0.2)


@pytest.mark.parametrize("rate", [-50.0, -1e-9, 0.0, 0.7])
def test_the_exponential_method_is_exact_for_a_linear_equation(rate):
    new = integrate(
        lambda x: {"x": 2 + number(rate) * x["x"]}, {"x": number(1.0)}, 3.0, "exponential"
    )
    exact = math.exp(3 * rate) + (2 * math.expm1(3 * rate) / rate if rate else 6.0)
    assert new["x"].item() == pytest.approx(exact, rel=1e-13)


def test_the_implicit_method_solves_a_linear_system_jointly():
    matrix, start = torch.randn(4, 4).double() - 3 * torch.eye(4), torch.randn(4).double()
    matrix[0, 2] = matrix[3, 1] = 0.0

    def f(x):
        rows = [sum(m * x[n] for m, n in zip(row, "abcd", strict=True) if m) for row in matrix]
        return {name: row * x["fixed"] for name, row in zip("abcd", rows, strict=True)}

    new = integrate(
        f, {**dict(zip("abcd", start, strict=True)), "fixed": number(2.0)}, 5.0, "implicit"
    )
    exact = torch.linalg.solve(torch.eye(4) - 10.0 * matrix, start)
    torch.testing.assert_close(torch.stack([new[name] for name in "abcd"]), exact)


def test_each_variable_can_have_its_own_method():
    def f(x):
        return {"a": x["b"] - x["a"], "b": -x["b"], "c": x["a"]}

    state = {"a": number(0.0), "b": number(1.0), "c": number(0.0)}
    new = integrate(f, state, 0.5, {"a": "exponential", "b": "implicit"})
    assert [new[n].item() for n in "abc"] == pytest.approx([1 - math.exp(-0.5), 1 / 1.5, 0.0])


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 2 - x * x / (1 + x) + 3 / x - (-x),
        lambda x: number(2.0) - number(3.0) * x + number(1.0) / x + number(2.0) ** x,
        lambda x: x**3 + 2**x + x**x + torch.square(x),
        lambda x: x.exp() + torch.expm1(x) + x.log() + x.log1p() + x.sqrt() + abs(x - 1),
        lambda x: x.tanh() + torch.sigmoid(x) + x.sin() * x.cos() + x.sinh() / x.cosh() + x.atan(),
        lambda x: torch.where(x > 1, x, 0.5) + x.clamp(0.5, 1.5) + F.relu(x - 1),
        lambda x: torch.maximum(number(1.0), x) + torch.minimum(x * x, x),
        lambda x: torch.sub(x, x * x, alpha=2) + torch.ones_like(x) * x.to(x.dtype),
    ],
)
def test_dual_numbers_agree_with_autograd(f):
    x = number([0.3, 0.9, 1.2, 2.5]).requires_grad_()
    dual = f(variable("x", x))
    torch.testing.assert_close(dual.value, f(x))
    torch.testing.assert_close(dual.slope("x"), torch.autograd.grad(f(x).sum(), x)[0])


def test_a_function_without_a_known_derivative_stands_still_during_the_step():
    new = integrate(
        lambda x: {"x": F.softplus(x["x"]) - x["x"]}, {"x": number(0.0)}, 1.0, "implicit"
    )
    assert new["x"].item() == pytest.approx(math.log(2) / 2)


@pytest.mark.parametrize("method", METHODS)
def test_gradients_pass_through_every_method(method):
    def run(currents):
        return bio.Unroll(Spiral(2, method=method, dt=0.1).double())(currents)

    assert torch.autograd.gradcheck(run, torch.randn(2, 1, 2).double().requires_grad_())


def test_every_operator_keeps_its_slope_when_compiled():
    def slope(x, c):
        x = variable("x", x)
        left, right = [x + c, x - c, x * c, x / c, x**c], [c + x, c - x, c * x, c / x, c**x]
        return [each.slope("x") + 0 * c for each in (*left, *right, torch.exp(x), -abs(x))]

    x, c = number(1.5), number(3.0)
    torch.compiler.reset()
    torch.testing.assert_close(
        torch.compile(slope, fullgraph=True, backend="eager")(x, c), slope(x, c)
    )


def test_an_implicit_cell_compiles_in_one_graph():
    def cell():
        return bio.layers.AdEx(2, method="implicit", refractory=1.0).double()

    torch.compiler.reset()
    eager, compiled = cell(), cell()
    current = torch.full((1, 2), 500.0).double()
    eager(current)
    torch.compile(compiled, fullgraph=True, backend="eager")(current)
    torch.testing.assert_close(compiled.v, eager.v)
    assert (eager.v > -70.6).all()
