"""Constants, shared functions, distributions and the other things that ANNarchy's scripts import."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from scipy import stats

import torchbio as bio
from torchbio import equations as ann
from torchbio.equations import Constant, EquationError, Neuron, Synapse, _shared, add_function
from torchbio.synapses import FixedProbability


@pytest.fixture(autouse=True)
def _own_tables(monkeypatch):
    monkeypatch.setattr(_shared, "_CONSTANTS", {})
    monkeypatch.setattr(_shared, "_FUNCTIONS", {})


def test_a_constant_changes_everywhere_between_runs(engine):
    gain = Constant("gain", 2.0)
    add_function("half(x) = x / 2 # Shared.\n scaled(x) = gain * half(2 * x)")
    Source, Scaled = Neuron(equations="r = scaled(1)"), Synapse(psp="gain * w * pre.r")
    net = bio.Network(engine=engine)
    net.add("source", Source(1))
    net.add("sink", Neuron(equations="r = sum(exc)")(1))
    net.add("own", Neuron("gain = 7", "r = gain")(1))
    net.add("given", Source(1, gain=5.0))
    net.connect("source", "sink", synapse=Scaled)

    def rates(net):
        net.run(2.0)
        return [float(layer.r) for layer in net.layers.values()]

    assert rates(net) == [2, 4, 7, 5]
    twin, saved = copy.deepcopy(net), pickle.loads(pickle.dumps(net))
    gain.set(3.0)
    assert rates(net) == rates(twin) == [3, 9, 7, 5]
    assert rates(saved) == [2, 4, 7, 5]
    assert float(Source(1).gain) == 3 == gain * 1 == 6 / gain + 1


def test_a_definition_pickles_with_what_it_names(monkeypatch):
    Constant("k", 4.0)
    add_function("f(x) = k * x")
    data = pickle.dumps(Neuron("a = k / 2", "r = f(a) + x; x += 0 : init=k"))
    _shared._CONSTANTS.clear()
    _shared._FUNCTIONS.clear()
    assert float(pickle.loads(data)(1)()) == 12
    with pytest.raises(EquationError, match="unknown name 'k'"):
        Neuron(equations="r = k")


def test_a_refused_value_changes_no_layer_and_a_constant_keeps_none_alive():
    size = Constant("size_of", 2.0)
    free, whole = Neuron(equations="r = size_of")(1), Neuron("n = 1 : int", "r = n")(1, n=size)
    for value, cause in ((2.5, "flagged int"), (float("nan"), "finite")):
        with pytest.raises(ValueError, match=cause):
            size.set(value)
    assert (float(free.size_of), int(whole.n), size.value) == (2, 2, 2)
    gone = weakref.ref(free)
    del free
    gc.collect()
    assert gone() is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Constant("dt", 1), "predefined"),
        (lambda: Constant("a b", 1), "cannot name"),
        (lambda: add_function("exp(x) = x"), "already"),
        (lambda: add_function("x + 1"), "defined as in"),
        (lambda: Neuron("a = 'b'", "r = a", extra_values={"c": 1}), "has no 'b'"),
        (lambda: Neuron("a = Normal(0, -1)", "r = a"), "sigma"),
        (lambda: Neuron(equations="r += 1 : init=Uniform(1)"), "these arguments"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(EquationError, match=message):
        call()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (ann.Uniform(1, 3), stats.uniform(1, 2)),
        (ann.DiscreteUniform(1, 3), stats.randint(1, 4)),
        (ann.Normal(1, 2), stats.norm(1, 2)),
        (ann.LogNormal(0, 0.5), stats.lognorm(0.5)),
        (ann.Exponential(4), stats.expon(scale=0.25)),
        (ann.Gamma(2, 3), stats.gamma(2, scale=3)),
        (ann.Binomial(10, 0.3), stats.binom(10, 0.3)),
    ],
)
def test_a_distribution_is_drawn_for_each_unit_however_it_is_given(ours, theirs):
    lines = [ann.Variable("x += 0", init=ours), f"y += 0 : init={ours}"]
    cells = Neuron(f"a = {ours}; b = 'key'; c = 0", lines, extra_values={"key": ours})(4000, c=ours)
    for values in (cells.a, cells.b, cells.c, cells.x, cells.y):
        assert float(values.mean()) == pytest.approx(theirs.mean(), abs=0.07 * theirs.std())
        assert float(values.std()) == pytest.approx(theirs.std(), rel=0.1)
    assert not torch.equal(cells.a, cells.b)


def test_draws_are_clipped_shared_and_serve_as_refractory_periods():
    kind = Neuron(
        {"a": ann.Normal(0, 1, min=0), "b": ann.Parameter(ann.Uniform(1, 2), "population")},
        "dv/dt = a",
        spike="v > b",
        refractory=torch.distributions.Uniform(1.0, 5.0),
    )
    cells = kind(500)
    cells.v = ann.Uniform(-2, -1)
    assert 200 < (cells.a == 0).sum() < 300 and cells.a.min() == 0 and cells.b.numel() == 1
    assert 1 <= cells.refractory.min() < 1.2 and 4.8 < cells.refractory.max() <= 5
    assert -2 <= cells.v.min() < -1.9


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_synapses_draw_from_the_networks_seed(storage):
    kind = Synapse(
        "a = Uniform(1, 2); b = Uniform(1, 2) : postsynaptic; c = Uniform(1, 2) : projection",
        "dx/dt = -x / c : init=Uniform(1, 2), event-driven; w += 0 : init=Uniform(1, 2)",
        pre_spike="x += 1; g_target += a * b * x",
    )

    def build():
        net = bio.Network(seed=3, engine="torch")
        cells = net.add("cells", bio.layers.LIF(8))
        delay = ann.DiscreteUniform(1, 3)
        return net.connect(
            cells, cells, FixedProbability(1.0), synapse=kind, storage=storage, delay=delay
        )

    one, other = build(), build()
    for name, count in (("a", 64), ("b", 8), ("c", 1), ("x", 64), ("weight", 64)):
        values = getattr(one, name).detach()
        assert len(values.unique()) == count and 1 <= values.min() <= values.max() <= 2
        assert torch.equal(values, getattr(other, name))
    assert one.delay.unique().tolist() == [1, 2, 3]


def test_a_rate_can_be_one_for_the_population(engine):
    kind = Neuron(equations="r = Uniform(0, 1) : population; twice = 2 * r : population")
    net = bio.Network(seed=1, engine=engine)
    cells, sink = net.add("cells", kind(5)), net.add("sink", Neuron(equations="r = sum(exc)")(1))
    net.connect(cells, sink)
    record, sums = net.record(cells, "r", "twice"), net.record(sink, "r")
    net.run(9.0)
    r = record["r"][:, 0]
    assert (r == r[:, :1]).all() and len(r.unique()) == 9
    torch.testing.assert_close(record["twice"].flatten(), 2 * r[:, 0])
    torch.testing.assert_close(sums["r"].flatten()[1:], 5 * r[:-1, 0])


def test_creating_and_pruning_are_their_text():
    creating, pruning = ann.Creating("pre.r > 0", w=0.25, d=2), ann.Pruning("w < 0.1", proba=1.0)
    net = bio.Network(seed=1, engine="torch")
    pre = net.add("pre", Neuron("r = 0")(2, r=torch.tensor([1.0, 0.0])))
    post = net.add("post", Neuron(equations="r = sum(exc)")(1))
    kind = Synapse("a = Uniform(3, 4)", creating=creating, pruning=pruning)
    synapses = net.connect(pre, post, synapse=kind, weight=0.05, delay=2.0)
    net.run(4.0)
    assert synapses.dense().tolist() == [[0.25, 0.0]] and 3 <= synapses.dense("a")[0, 0] <= 4
    with pytest.raises(TypeError, match="Pruning"):
        Synapse(creating=pruning)


def test_an_event_may_bring_a_variable_that_nothing_reads():
    with pytest.warns(UserWarning, match="nothing reads the new variable seen"):
        Synapse(pre_spike="g_target += w; seen = post.v")
