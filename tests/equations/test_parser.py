"""The notation: what text means, and how mistakes in it are reported."""

import ast
import math
import pickle
from pathlib import Path

import pytest
import sympy
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchbio as bio
from torchbio.equations import EquationError, Neuron, Parameter, Synapse, Variable

A, B = 0.75, -1.5


def value_of(text, **options):
    layer = Neuron(f"a = {A}; b = {B}; n = 7 : int", f"r = {text}", **options)(1).double()
    return float(layer())


MEANINGS = {
    "1 + 2 * a - b / 4": 1 + 2 * A - B / 4,
    "1/2": 0.5,
    "n / 2": 3.5,
    "-a^2": -(A**2),
    "2^a^2": 2 ** (A**2),
    "a**-2 * 3": 3 / A**2,
    "a - b - 1": A - B - 1,
    "a / b / 2": A / B / 2,
    "1e-1 + .5 + 2. + pi": 2.6 + math.pi,
    "pos(b) + 10 * neg(b) + positive(a) + negative(a)": 10 * B + A,
    "clip(b, -1, a) + clip(3, b, a)": A - 1,
    "min(a, b) + 10 * max(a, 1)": B + 10,
    "modulo(n, 4) + 10 * modulo(-n, 4)": -27,
    "round(b - 1) + 10 * rint(b - 1)": -23,
    "(a > 0) + (b < 0) - (n == 7) * 5": -3,
    "a > 0 or b > 0 and n is 8": 1,
    "not a > 1 and n is not 8": 1,
    "(a > 0) && True || False": 1,
    "ite(b, a, 2)": A,
    "if a > 1: 1 else: if b < -1: 2 else: 3": 2,
    "if a > 0:\n if b > 0:\n 1\n else:\n 2\nelse:\n 3 : max=9": 2,
    "1 + (if a > 0: b else: 0)": 1 + B,
    "a +  # one\n b\n - 1\n * 2": A + B - 2,
    "a \\\n + (b\n)": A + B,
    "a : min=1,\n max=2": 1,
    "power(b, 3) + pow(a, a) + ln(a) + fabs(b)": B**3 + A**A + math.log(A) - B,
    "tgamma(b) + tgamma(-a) + cbrt(b)": math.gamma(B) + math.gamma(-A) + math.cbrt(B),
    "fdim(a, b) + fma(a, b, 2) + sign(b)": A - B + A * B + 2 - 1,
}
MEANINGS |= {
    f"{name}(a)": getattr(math, name)(A)
    for name in ("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "erf", "erfc")
}
MEANINGS |= {
    f"{name}{h}(a)": getattr(math, name + h)(A) for name in ("sin", "cos", "tan") for h in ("", "h")
}
MEANINGS |= {
    f"{name}(b + 1)": getattr(math, name)(B + 1)
    for name in ("asin", "acos", "atan", "asinh", "atanh", "floor", "ceil", "trunc", "lgamma")
}
MEANINGS |= {
    f"{name}(a, b)": getattr(math, name)(A, B) for name in ("atan2", "fmod", "hypot", "copysign")
}


def test_expressions_mean_what_they_do_in_maths(engine):
    lines = [f"x{n} = {text}" for n, text in enumerate(MEANINGS)]
    net = bio.Network(engine=engine).double()
    layer = net.add("x", Neuron(f"a = {A}; b = {B}; n = 7 : int", lines)(2))
    net.run(1.0)
    found = {text: float(getattr(layer, f"x{n}")[0, 1]) for n, text in enumerate(MEANINGS)}
    assert found == pytest.approx(MEANINGS, rel=1e-12)


def test_constants_fold_to_the_same_values():
    for text, expected in MEANINGS.items():
        folded = text.replace("(a", f"(({A})").replace("(b", f"(({B})").replace(" b)", f" ({B}))")
        assert value_of(folded) == pytest.approx(expected, rel=1e-12), text


def test_functions_see_their_arguments_and_each_other():
    functions = """
        twice(t) = 2 * half(4 * t) / 2
        half(a) = a / 2
        bump(c, v) = if v > 0: c + 1.9 else: c : int, int, float
    """
    assert value_of("twice(b) + bump(2.5, a)", functions=functions) == 2 * B + 3


@pytest.mark.parametrize(
    "text",
    [
        "tau * dx/dt + x = delta/dt",
        "tau * dx / dt = delta / dt - x",
        "dx/dt = (delta - x) / tau",
        "delta/dt - x = dx/dt * tau",
        "x = delta - tau * dx/dt",
        "0 = -tau * (dx/dt) - x + delta",
        "-dx/dt * tau - x = -delta",
        "(1 + tau) * dx/dt + x - delta/dt = dx/dt",
        "tau * dx/dt\n + x\n = delta",
    ],
)
def test_a_differential_equation_may_be_arranged_in_any_way(text):
    layer = Neuron("tau = 4.0; delta = 3.0", text + " : init=1.0")(1)
    assert float(layer()) == 1.0 + (3.0 - 1.0) / 4.0


def _trees(leaves):
    return st.recursive(
        leaves,
        lambda inner: (
            st.tuples(inner, st.sampled_from("+-*/"), inner) | st.tuples(st.just("-"), inner)
        ),
        max_leaves=8,
    )


def _text(tree, binding=0):
    """With no more brackets than are needed."""
    if isinstance(tree, str):
        return tree
    if len(tree) == 2:
        return "-" + _text(tree[1], 3)
    own = 1 if tree[1] in "+-" else 2
    text = f"{_text(tree[0], own)} {tree[1]} {_text(tree[2], own + 1)}"
    return f"({text})" if own < binding else text


def _exact(tree):
    if isinstance(tree, str):
        return sympy.Rational({"a": A, "b": B}.get(tree, tree))
    if len(tree) == 2:
        return -_exact(tree[1])
    x, y = _exact(tree[0]), _exact(tree[2])
    assume(tree[1] != "/" or abs(y) > 1e-6)
    return (
        x + y if tree[1] == "+" else x - y if tree[1] == "-" else x * y if tree[1] == "*" else x / y
    )


TREES = _trees(st.sampled_from(["a", "b", "2", "0.5", "3."]))


@settings(max_examples=60)
@given(TREES)
def test_any_arithmetic_keeps_its_value(tree):
    expected = float(_exact(tree))
    assert value_of(_text(tree)) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(TREES, TREES, TREES, TREES)
def test_any_linear_equation_is_solved_for_its_derivative(p, q, u, v):
    rate = sympy.Symbol("rate")
    assume(abs(_exact(p) - _exact(u)) > 1e-6)
    (expected,) = sympy.solve(_exact(p) * rate + _exact(q) - rate * _exact(u) + _exact(v), rate)
    text = f"({_text(p)}) * dx/dt + {_text(q)} = dx/dt * ({_text(u)}) - ({_text(v)})"
    layer = Neuron({"a": A, "b": B}, text)(1).double()
    assert float(layer()) == pytest.approx(float(expected), rel=1e-9, abs=1e-9)


WORDS = [
    *("r", "v", "w", "a", "dv/dt", "dt", "t", "pre.r", "g_exc", "g_target", "0", "9", "1e308"),
    *("=", "+=", "+", "-", "*", "/", "^", "(", ")", ",", ":", ";", "\n", "#", "<", "==", "."),
    *("if", "else", "not", "and", "exp(", "sum(", "mean(", "Gamma(", "init", "min", "int", "rk4"),
]
SOUP = st.lists(st.sampled_from(WORDS), max_size=12).map(" ".join)


@settings(max_examples=150)
@given(SOUP | SOUP.map("r = ".__add__) | st.text(max_size=30), st.integers(0, 5))
def test_any_text_gives_a_model_or_an_error_that_points_at_it(text, place):
    kind = Neuron if place < 4 else Synapse
    section = ("equations", "parameters", "spike", "functions", "pre_spike", "psp")[place]
    try:
        model = kind(**{"parameters": "a = 1", "equations": "v = 1", section: text})
    except EquationError as error:
        _, *shown = str(error).split("\n")
        assert not shown or set(shown[-1]) == {" ", "^"}
    else:
        assert pickle.loads(pickle.dumps(model))._repr_latex_() == model._repr_latex_()


def test_a_mistake_is_shown_with_its_line_a_caret_and_the_nearest_name():
    with pytest.raises(EquationError) as caught:
        Neuron("tau = 10.0", "r = v\n\t  dv/dt = -v / tua  # leak")
    assert str(caught.value) == (
        "equations, line 2: unknown name 'tua'. Did you mean 'tau'?\n"
        "    dv/dt = -v / tua  # leak\n"
        "                 ^^^"
    )
    assert (caught.value.section, caught.value.line, caught.value.column) == ("equations", 2, 17)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r = sqrtt(a)", "Did you mean 'sqrt'"),
        ("dr/dt = a : exponentail", "Did you mean 'exponential'"),
        ("r = a : exponential", "'exponential' is not supported here"),
        ("r = a : projection", "'projection' is not supported here"),
        ("r = a : min", "takes a value"),
        ("r = a : init=1, init=2", "contradicts"),
        ("r = a : init=2 * a", "a constant or a parameter's name"),
        ("r = 2 a", r"Write '\*'"),
        ("r = a(2)", r"Write '\*'"),
        ("r = (a", "never closed"),
        ("r = a)", "closes nothing"),
        ("r = a +", "found the end"),
        ("r = a % 2", "modulo"),
        ("r = 0 < a < 1", "chained"),
        ("r = 1 if a else 2", "if condition"),
        ("r = if a: 1", "expected 'else'"),
        ("r = clip(a, 1)", "takes 3 arguments, not 2"),
        ("r = mean(a + 1)", "one variable"),
        ("r = sum(a + 1)", "name of one target"),
        ("r = Binomial(3, 0.5)", "Binomial is not supported"),
        ("r = Normal(0, -1)", "sigma"),
        ("r = n / n", "one int by another"),
        ("r = a / 0", "divides by zero"),
        ("r = sqrt(-1)", "no real value"),
        ("r = g_exc", r"sum\(exc\)"),
        ("r = pre.r", "Only a Synapse"),
        ("r + a = 1", "left side"),
        ("r == 1", "needs '='"),
        ("a = 2", "'a' is a parameter"),
        ("t = 2", "predefined"),
        ("dr/dt += 1", "takes '='"),
        ("dr/dt + dx/dt = 1", "only one derivative"),
        ("dr/dt = 1; y = dr/dt", "differential equation already"),
        ("(dr/dt)^2 = 1", "linear in dr/dt"),
        ("dr/dt = dr/dt", "cancels"),
        ("d^2r/dt^2 = 1", "expected an operator"),
        ("dr/dt = r * r : exponential", "linear in r"),
        ("dr/dt = exp(r) : implicit", "linear in r"),
        ("dr/dt = -r : event-driven", "for synapses"),
        ("dx/dt = 1 : int", "must be a float"),
        ("r = 1; m = r : population", "more values"),
        ("r = τ", "ASCII"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(EquationError, match=message) as caught:
        Neuron("a = 1.0; n = 2 : int", text)
    assert (caught.value.section, caught.value.line) == ("equations", 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(parameters="a = 1; a = 2"), "twice"),
        (dict(parameters="a = 1; b = 2 * a"), "anything but a constant"),
        (dict(parameters="a = 2 * Uniform(0, 1)"), "anything but a constant"),
        (dict(parameters="a = 1.5 : int"), "is an int"),
        (dict(parameters="a"), "declared as in"),
        (dict(parameters={"a = 1; b": 2}), "cannot name a parameter"),
        (dict(functions="f(x) = g(x); g(x) = f(x)"), "recursion"),
        (dict(functions="f(x) = x + v"), "only its arguments"),
        (dict(functions="exp(x) = x"), "already"),
        (dict(functions="f(x) = x : int"), "give 2 types"),
        (dict(spike="v = 1"), "Write '=='"),
        (dict(spike="v"), "takes a condition"),
        (dict(spike="v > 1", reset="V = 0"), "Did you mean 'v'"),
        (dict(spike="v > 1", reset="dv/dt = 0"), "only stand in equations"),
        (dict(spike="v > 1", reset="v = 0 : unless_refractory"), "unless_refractory"),
        (dict(spike="v > g_l", parameters="g_L = 1"), "Did you mean 'g_L'"),
        (dict(spike="sum(exc) > g_exc"), "both"),
        (dict(reset="v = 0"), "need a spike"),
        (dict(axon_spike="v > 1"), "axon_spike is not supported"),
    ],
)
def test_mistakes_in_the_other_sections_are_named(arguments, message):
    with pytest.raises(EquationError, match=message):
        Neuron(equations="v = 1", **arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9^9^9^9", "too large"),
        ("9**9**9**9", "too large"),
        ("1e999", "too large"),
        ("exp(1000)", "too large"),
        ("9" * 5000, "at most 64"),
        ("(" * 5000 + "1" + ")" * 5000, "nested"),
        ("-" * 5000 + "1", "nested"),
        ("not " * 3000 + "1", "nested"),
        ("r^" * 5000 + "1", "nested"),
        ("if r: 1 else: " * 1000 + "1", "nested"),
        ("r + " * 4000 + "1", "in a row"),
        ("1 + " * 10**6, "too long"),
    ],
    ids=lambda text: text[:12],
)
def test_text_beyond_the_limits_is_refused(text, message):
    with pytest.raises(EquationError, match=message) as caught:
        Neuron(equations="r = " + text)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize("body", ["f{0}(x) + f{0}(x)", "f{0}(f{0}(x))", "f{0}(x)"])
def test_functions_cannot_get_round_the_limits(body):
    chain = [f"f{n + 1}(x) = {body.format(n)}" for n in range(400)]
    with pytest.raises(EquationError, match="operations|deep"):
        Neuron(equations="r = f400(r)", functions=[*reversed(chain), "f0(x) = x + 1"])


def test_text_at_the_limits_runs():
    assert value_of("a + " * 190 + "(" * 31 + "a" + ")" * 31) == 191 * A


@pytest.mark.parametrize(
    "text",
    ["__import__('os').mkdir('x')", "a.__class__", "open(a)", "eval(a)", "(lambda: 1)()", "[a][0]"],
)
def test_python_is_not_run(text):
    with pytest.raises(EquationError):
        value_of(text)


def test_the_package_has_no_way_to_run_text():
    banned = {"eval", "exec", "compile", "sympify", "parse_expr", "lambdify", "S", "__import__"}
    for path in Path(bio.equations.__file__).parent.glob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8").replace("re.compile", "re_compile"))
        names = {getattr(node, "id", getattr(node, "attr", "")) for node in ast.walk(tree)}
        assert not names & banned, path


def test_sympy_is_not_imported_until_a_model_is_typeset():
    for path in Path(bio.equations.__file__).parent.glob("*.py"):
        top = [ast.unparse(node) for node in ast.parse(path.read_text(encoding="utf-8")).body]
        imports = " ".join(line for line in top if line.startswith(("import ", "from ")))
        assert "_typeset" not in imports
        assert ("sympy" in imports) == (path.stem == "_typeset")


def test_dicts_and_lists_say_the_same_as_text():
    kind = Neuron(
        parameters=dict(
            tau=Parameter(2, locality="global"),
            on=True,
            k=Parameter(3, type=int),
            drive=torch.tensor([1.0, 9.0]),
        ),
        equations=[
            Variable("tau * dv/dt + v = drive * on  # leak", init="k", max=4, method="implicit"),
            "r = v",
        ],
    )
    layer = kind(2)
    assert (layer.on.dtype, layer.k.dtype, layer.tau.dtype) == (
        torch.bool,
        torch.int32,
        torch.float32,
    )
    assert layer().tolist() == [pytest.approx([7 / 3, 4.0])]


def test_a_model_is_typeset_as_it_was_written():
    kind = Neuron(
        parameters="tau_m = 1; E_L = 0; lambda = 2; rdot = 1",
        equations="tau_m * dv/dt = (E_L - v) * lambda - (g_exc + v^2) / 2 : min=-1e-7",
        spike="v >= rdot",
        reset="v -= 1",
    )
    latex = kind._repr_latex_()
    assert latex == kind(3)._repr_latex_()
    assert latex.splitlines()[1:-1] == [
        r"{\tau}_{m} \, \frac{dv}{dt} &= \left({E}_{L} - v\right) \, \lambda - "
        r"\frac{{g}_{\mathrm{exc}} + {v}^{2}}{2}, \quad v \ge -1.0 \cdot 10^{-7} \\",
        r"\text{spike if:} \quad & v \ge \mathrm{rdot} \\",
        r"\text{then:} \quad & \\",
        r"v &\leftarrow v - 1",
    ]
    assert r"{r}^{\mathrm{pre}}" in Synapse(psp="w * pre.r")._repr_latex_()
