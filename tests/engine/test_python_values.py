"""Tracing freezes no value that changes on the torch engine."""

import functools
import itertools
import random
import types
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn

import torchbio as bio
from tests.catalogue import CASES
from torchbio._core import Reads
from torchbio.layers import Layer, LeakyIntegrator

GAIN = 1.0
CONFIG = types.ModuleType("config")


@dataclass
class Settings:
    gain: float = 1.0
    unread: float = 0.0

    @property
    def doubled(self):
        return 2 * self.gain

    def __call__(self, x):
        return self.gain * x


@dataclass(slots=True)
class Slotted:
    gain: float = 1.0


class Own(Layer):
    output = signal = response = "r"

    def __init__(self, formula, held=None):
        super().__init__(2)
        self.formula, self._held = formula, held
        self.add_state("r")

    def step(self, s):
        s.r = s.ext * self.formula(self)


def _attribute(holder, formula=lambda own: own._held.gain):
    holder.gain = 1.0
    return Own(formula, holder), lambda gain: setattr(holder, "gain", gain)


def _item(holder, key):
    return Own(lambda own: own._held[key], holder), functools.partial(holder.__setitem__, key)


def _nested():
    inner = Settings()
    layer = Own(lambda own: own._held["all"][0].gain, {"all": [inner]})
    return layer, lambda gain: setattr(inner, "gain", gain)


def _private():
    layer = Own(lambda own: own._held, 1.0)
    return layer, lambda gain: setattr(layer, "_held", gain)


def _closure():
    value = 1.0

    def change(gain):
        nonlocal value
        value = gain

    return Own(lambda own: value), change


def _global():
    globals().update(GAIN=1.0)
    return Own(lambda own: GAIN), lambda gain: globals().update(GAIN=gain)


def _of_the_class():
    kind = type("Kind", (Own,), {"gain": 1.0})
    return kind(lambda own: own.gain), lambda gain: setattr(kind, "gain", gain)


def _of_another_layer():
    other = bio.layers.LIF(1, gain=1.0)
    return Own(lambda own: other.gain), lambda gain: setattr(other, "gain", gain)


def _activation(wrap):
    settings = Settings()
    layer = LeakyIntegrator(2, tau=1.0, method="explicit", activation=wrap(settings))
    return layer, lambda gain: setattr(settings, "gain", gain)


def _replaced_module():
    chain = nn.Sequential(nn.Identity())
    layer = LeakyIntegrator(2, tau=1.0, method="explicit", activation=chain)
    return layer, lambda gain: chain.__setitem__(0, nn.Hardtanh(gain, gain + 1))


SETTINGS = {
    "dataclass": lambda: _attribute(Settings()),
    "slots": lambda: _attribute(Slotted()),
    "namespace": lambda: _attribute(types.SimpleNamespace()),
    "property": lambda: _attribute(Settings(), lambda own: own._held.doubled / 2),
    "getattr": lambda: _attribute(Settings(), lambda own: vars(own._held)["gain"]),
    "python module": lambda: _attribute(CONFIG, lambda own: CONFIG.gain),
    "dict": lambda: _item({"gain": 1.0}, "gain"),
    "list": lambda: _item([0.0, 1.0], 1),
    "array": lambda: _item(np.ones(3), 1),
    "tensor": lambda: _item(torch.ones(3), 1),
    "callable": lambda: _activation(lambda settings: settings),
    "method": lambda: _activation(lambda settings: settings.__call__),
    "partial": lambda: _activation(lambda it: functools.partial(lambda a, x: a.gain * x, it)),
    **{f.__name__: f for f in (_nested, _private, _closure, _global, _of_the_class)},
    **{f.__name__: f for f in (_of_another_layer, _replaced_module)},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_changed_setting_counts_from_the_next_run(name, engine):
    (layer, change), net = SETTINGS[name](), bio.Network(engine=engine)
    net.add("own", layer)
    for gain in (1.0, 2.0, 3.0, 2.0):
        change(gain)
        net.run(12.0, {"own": torch.ones(2)})
        assert layer.r.tolist() == [[gain, gain]]


@pytest.mark.parametrize("name", SETTINGS)
def test_a_changed_setting_counts_in_a_sequence(name):
    layer, change = SETTINGS[name]()
    model = bio.Unroll(layer, engine="fused")
    for gain in (1.0, 2.0):
        change(gain)
        assert model(torch.ones(3, 1, 2))[-1].tolist() == [[gain, gain]]


def test_a_setting_that_is_not_read_makes_no_new_trace():
    traces, settings = [], Settings()
    net = bio.Network(engine="fused")
    net.add("own", Own(lambda own: traces.append(0) or settings.gain))
    net.run(1.0, {"own": torch.ones(2)})
    settings.unread, before = 5.0, len(traces)
    net.run(1.0, {"own": torch.ones(2)})
    assert len(traces) == before > 0


def test_a_global_that_only_shares_its_name_with_a_variable_is_not_watched(monkeypatch):
    layer = Own(lambda own: 1.0)
    monkeypatch.setitem(globals(), "ext", 1.0)
    before = Reads([layer]).values()
    monkeypatch.setitem(globals(), "ext", 2.0)
    assert Reads([layer]).values() == before


def test_a_table_that_is_too_large_to_watch_is_read_on_the_torch_engine():
    (layer, change), net = _item([1.0] * 10_000, 77), bio.Network()
    net.add("own", layer)
    with pytest.warns(RuntimeWarning, match="a large list"):
        net.run(12.0, {"own": torch.ones(2)})
    change(2.0)
    net.run(12.0, {"own": torch.ones(2)})
    assert layer.r.tolist() == [[2.0, 2.0]]


def _count(own):
    own._held += 1
    return own._held


def _late(own):
    own._held["steps"] += 1
    return float(own._held["steps"] > 15)


MOVING = {
    "torch.randn": lambda: Own(lambda own: torch.randn(())),
    "torch.rand as a test": lambda: Own(lambda own: float(torch.rand(()).item() < 0.1)),
    "a distribution": lambda: Own(lambda own: torch.distributions.Normal(0.0, 1.0).sample()),
    "random": lambda: Own(lambda own: float(random.random() < 0.1)),
    "numpy.random": lambda: Own(lambda own: float(np.random.rand() < 0.1)),
    "a Generator": lambda: Own(lambda own: own._held.normal(), np.random.default_rng(1)),
    "a Random": lambda: Own(lambda own: own._held.choice([1, 1, 1, 2]), random.Random(1)),
    "a counter": lambda: Own(_count, 0),
    "a counter in a dict": lambda: Own(_late, {"steps": 0}),
    "a queue": lambda: Own(lambda own: own._held.pop(), [float(n // 5) for n in range(40)]),
}


@pytest.mark.parametrize("name", MOVING)
def test_what_changes_in_each_step_runs_on_the_torch_engine(name):
    def rates(engine):
        random.seed(1), np.random.seed(1), torch.manual_seed(1)
        net = bio.Network(seed=1, engine=engine)
        record = net.record(net.add("own", MOVING[name]()), "r")
        net.run(40.0, {"own": torch.ones(2)})
        return record["r"]

    expected = rates("torch")
    assert expected.std() > 0
    with pytest.warns(RuntimeWarning, match="own uses (random numbers|a Python value)"):
        assert torch.equal(rates("auto"), expected)


def test_an_iterator_and_the_state_of_another_layer_are_refused():
    other, counter = bio.layers.LIF(1), itertools.count()
    for formula, cause in ((lambda own: next(counter), "changes"), (lambda own: other.v, "LIF.v")):
        net = bio.Network(engine="fused")
        net.add("own", Own(formula))
        with pytest.raises(RuntimeError, match=cause):
            net.run(1.0, {"own": torch.ones(2)})


def test_a_hook_that_comes_later_is_called():
    net = bio.Network()
    layer = net.add("own", LeakyIntegrator(2, activation=nn.Sigmoid()))
    net.run(20.0)
    handle = layer.activation.register_forward_hook(lambda module, args, output: 0 * output)
    net.run(20.0)
    assert layer.r.max() == 0
    handle.remove()
    net.run(1.0)
    assert (layer.r.max(), net.engine_used) == (0.5, "fused")


@pytest.mark.parametrize("name", CASES)
def test_built_in_parts_have_nothing_to_watch(name):
    net = CASES[name].build()
    components = [*net.layers.values(), *net.projections.values()]
    assert not Reads(m for each in components for m in each.modules()).watches


def test_a_closed_loop_sees_a_value_change():
    (layer, change), net = _attribute(Settings()), bio.Network(engine="fused")
    net.add("own", layer)
    for gain in (1.0, 1.0, 1.0, 1.0, 1.0, 3.0):
        change(gain)
        assert net({"own": torch.ones(2)})["own"].tolist() == [gain, gain]
