"""A method's accuracy does not depend on how its equations are written, nor on how late it is."""

import math
import random
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbio as bio
from torchbio.equations import Neuron, Synapse
from torchbio.layers import LIF
from torchbio.synapses import AllToAll
from validation import _texts

pytestmark = pytest.mark.filterwarnings("error")


def run(text, dt, duration=2.0, engine="torch", **options):
    net = bio.Network(dt=dt, engine=engine).double()
    cell = net.add("cell", Neuron(equations=text, **options)(1))
    net.run(duration)
    return cell


# Each has v = exp(-t), or else v = sin(t).
DECAYS = [
    "I = -v; dv/dt = I : init=1, M",
    "dv/dt = I : init=1, M; I = -v",
    "a = v / 2; I = -a; I -= a; dv/dt = I : init=1, M",
    "dv/dt = I : init=1, M; a = v / 2; I = -2 * a",
    "I = -v : max=5; dv/dt = I : init=1, M",
]
WAVES = [
    "dv/dt = u : M; I = -v; du/dt = I : init=1, M",
    "dv/dt = u : M; k = 2 * 0.5; du/dt = -k * v : init=1, M",
    "dv/dt = cos(t) : M",
    "drive = cos(t) : population; dv/dt = drive : M",
]


@pytest.mark.parametrize(("method", "order"), [("midpoint", 2), ("rk4", 4)])
@pytest.mark.parametrize("text", DECAYS + WAVES)
def test_a_method_keeps_its_order(text, method, order):
    exact = math.exp(-2) if text in DECAYS else math.sin(2)
    coarse, fine = (abs(float(run(text.replace("M", method), dt).v) - exact) for dt in (0.1, 0.05))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    ("method", "factor"), [("exponential", math.exp(-1)), ("implicit", 0.5), ("semiimplicit", 0.5)]
)
@pytest.mark.parametrize("text", DECAYS[:4])
def test_a_linear_term_is_part_of_a_linear_method(text, method, factor):
    assert float(run(text.replace("M", method), 1.0).v) == pytest.approx(factor**2, rel=1e-12)


def test_a_term_that_is_not_linear_stays_outside_a_linear_method():
    cell = run("I = v * v; dv/dt = I - v : init=0.5, exponential", 2.0)
    assert float(cell.v) == pytest.approx(0.25 + 0.25 * math.exp(-2), rel=1e-12)


def test_a_held_term_keeps_its_value_through_the_step():
    assert float(run("I = -v : held; dv/dt = I : init=1, rk4", 0.5).v) == pytest.approx(0.5**4)


def test_statements_between_joined_equations_see_what_they_did(engine):
    text = "dv/dt = u : rk4; new = v; old = u; du/dt = cos(t) - cos(t) - v : init=1, rk4"
    cell = run(text, 0.1, 0.1, engine)
    assert (float(cell.new), float(cell.old)) == (float(cell.v), 1.0)
    assert float(cell.u) == pytest.approx(math.cos(0.1), abs=1e-7)


def test_a_memory_of_the_last_step_is_not_written_out_but_named():
    with pytest.warns(UserWarning, match="change is computed once in each step"):
        cell = run("change = v - last; last = v; dv/dt = 1 : rk4; dx/dt = change : rk4", 1.0, 3.0)
    assert float(cell.x) == 2.0
    for method in ("rk4", "exponential"):
        with pytest.warns(UserWarning, match="I is computed once"):
            Neuron(equations=f"old = v; dv/dt = I : {method}; I = -old")
    with pytest.warns(UserWarning, match="cannot advance v together with u"):
        Neuron(equations="dv/dt = u : rk4; n += 1; du/dt = n : rk4")


def test_a_synapse_keeps_its_order_too(engine):
    net = bio.Network(dt=0.1, engine=engine).double()
    cells = net.add("cells", Neuron(equations="r = sum(exc)")(1))
    synapses = net.connect(cells, cells, synapse=Synapse(equations="x = -w; dw/dt = x : rk4"))
    net.run(1.0)
    assert float(synapses.dense().detach()) == pytest.approx(math.exp(-1), abs=1e-6)


def test_time_stays_fine_after_hours_in_float32(engine):
    text = (
        "phase = 2 * pi * f * t / 1000; r = sin(phase); on = t >= 10000000.15; dx/dt = cos(t) : rk4"
    )
    net = bio.Network(dt=0.1, engine=engine)
    cell = net.add("cell", Neuron("f = 40", text)(1))
    cell._origin.sub_(100_000_000)  # As after so many steps.
    record = net.record(cell, "r", "on")
    net.run(25.0)
    wanted = torch.sin(2 * math.pi * torch.arange(250) / 250)
    torch.testing.assert_close(record["r"].flatten(), wanted, atol=1e-5, rtol=0)
    assert record["on"].flatten()[:4].tolist() == [0, 0, 1, 1]
    assert float(cell.x) == pytest.approx(math.sin(1e7 + 25) - math.sin(1e7), abs=1e-5)


def test_the_clock_meets_a_time_that_is_stored_in_float32(engine):
    net = bio.Network(dt=0.1, engine=engine)
    cells = net.add("cells", Neuron("onset = 0", "r += t >= onset")(9, onset=torch.arange(9) / 10))
    net.run(1.0)
    assert cells.r[0].tolist() == list(range(10, 1, -1))


@pytest.mark.parametrize("dt", [0.1, 0.02])
def test_a_psp_is_a_current(dt):
    net = bio.Network(dt=dt, engine="torch").double()
    cells = net.add("cells", LIF(2, threshold=100.0))
    gap = Synapse(psp="w * (pre.v - post.v)")
    net.connect(cells, cells, AllToAll(self_connections=False), synapse=gap, weight=0.05)
    cells.v = torch.tensor([1.0, 0.0])
    net.run(2.0)
    rate = (1 + 2 * 0.05 * float(cells.gain)) / float(cells.tau)
    assert float(cells.v[0, 0] - cells.v[0, 1]) == pytest.approx(math.exp(-2 * rate), abs=0.01)
    assert net.connect(cells, cells, synapse=gap, target="inh").target == "inh"
    assert net.connect(cells, cells, synapse=Synapse(pre_spike="g_target += w")).target == "exc"


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_random_text_gives_what_numpy_does_on_both_engines(seed):
    with warnings.catch_warnings(action="ignore"):
        assert _texts.compare(random.Random(seed), ("torch", "fused"), count=20) > 200


def test_fmod_and_copysign_are_those_of_c_at_the_edges(engine):
    a, b = [1e300, -7.5, 3.0] * 8, [1e-300, 2.0, -1e300] * 8
    net = bio.Network(engine=engine).double()
    kind = Neuron("a = 0; b = 0", "r = fmod(a, b); x = copysign(1, 0 * b)")
    cells = net.add("cells", kind(24, a=a, b=b))
    net.run(1.0)
    assert cells.r[0].tolist() == list(map(math.fmod, a, b))
    assert cells.x[0].tolist() == [1, 1, -1] * 8
