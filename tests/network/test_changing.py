"""What is set on a network that is built, or has run, takes effect as it was meant."""

import copy
import gc
import math
import warnings
import weakref

import pytest
import torch
from torch import nn
from torch.distributions import Uniform

import torchbio as bio
from torchbio.layers import (
    IF,
    LIF,
    DualMembrane,
    ExpectedActivity,
    LeabraLayer,
    LongTermAverage,
    Poisson,
    SpikeTimes,
    TimedArray,
)
from torchbio.learning import XCAL, Oja
from torchbio.synapses import (
    AllToAll,
    FixedNumberPre,
    FixedProbability,
    FromMask,
    Gaussian,
    Projection,
)
from torchbio.training import AlphaCycle, Trainer

SHORT, ROW = AlphaCycle(3.0), torch.eye(6)[0]


def leabra(seed=1, engine="auto", **options):
    net = bio.Network(seed=seed, engine=engine).double()
    net.add("input", LeabraLayer(6, role="input", **options))
    net.add("output", LeabraLayer(6, role="target", **options))
    net.connect("input", "output", rule=XCAL())
    net.connect("output", "input", rule=XCAL())
    return net


def trained(net):
    Trainer(net, schedule=SHORT).fit({"input": torch.eye(6), "output": torch.eye(6)})
    return net.state_dict()


@pytest.mark.parametrize(
    ("name", "value", "given"),
    [
        ("avg_l_init", 0.9, lambda: {"long_term": LongTermAverage(avg_l_init=0.9)}),
        ("initial", 0.5, lambda: {"expected": ExpectedActivity(0.5)}),
        ("adjust", 2.0, lambda: {"expected": ExpectedActivity(adjust=2.0)}),
        ("vm_init", 0.3, lambda: {"vm_init": 0.3}),
    ],
)
def test_before_the_first_step_setting_equals_passing(name, value, given):
    net, right = (leabra(engine="torch", membrane=DualMembrane(), **x) for x in ({}, given()))
    for layer in net.layers.values():
        setattr(layer, name, value)
    torch.testing.assert_close(*(dict(each["output"].named_buffers()) for each in (net, right)))
    torch.testing.assert_close(trained(net), trained(right))


def test_a_first_value_leaves_state_alone_that_was_set_or_learned():
    net = leabra()
    net["input"].v_m = 0.4
    net["input"].vm_init = 0.1
    assert net["input"].v_m.unique().tolist() == [0.4]
    before = trained(net)["layers.output.long_term.avg_l"].clone()
    with pytest.warns(UserWarning, match="only the first value"):
        net["output"].avg_l_init = 0.9
    assert torch.equal(net["output"].avg_l, before)


def test_the_weight_follows_a_linear_weight_that_is_set(engine):
    net = leabra(engine=engine)
    projection = net["input->output"]
    projection.lr, projection.linear_weight = 0.0, 0.75
    trained(net)
    assert projection.linear_weight.unique().tolist() == [0.75]
    assert projection.weight.unique().tolist() == pytest.approx([1 / (1 + 3.0**-6)])
    with pytest.raises(ValueError, match="at most 1"):
        projection.linear_weight = 2.0


@pytest.mark.parametrize("tie", [lambda w: w, lambda w: nn.Parameter(w.T, requires_grad=False)])
def test_tied_weights_that_learn_stay_tied(tie):
    found = []
    for engine in ("torch", "auto"):
        net = leabra(engine=engine)
        learning = net.connect("input", "output", rule=Oja(lr=0.1))
        net["input->output"].weight = tie(learning.weight)
        with warnings.catch_warnings(record=True, action="always") as caught:
            net.run(20.0, ROW)
        found.append(net["output"].ge)
    assert "share their weights" in str(caught[0].message)
    assert torch.equal(*found)


@pytest.mark.parametrize(("name", "other"), [("gi", "inhibition.gi"), ("gain", "long_term.gain")])
def test_a_name_with_several_meanings_says_which_it_sets(name, other):
    layer = LeabraLayer(4)
    for target in (layer, layer[:2]):
        with pytest.warns(UserWarning, match=f"and not {other}"):
            setattr(target, name, 2.5)


def one_spike(engine, delay):
    net = bio.Network(engine=engine)
    net.add("source", SpikeTimes(1, [[1.0]]))
    net.add("cells", IF(2, threshold=1e9))
    return net, net.connect("source", "cells", weight=1.0, delay=delay), net.record("cells", "v")


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("when", "delay", "arrival"), [(5, 2, 5), (3, 4, 5), (5, 10, 11), (7, 10, 11), (8, 10, 7)]
)
def test_a_spike_under_way_arrives_once(engine, in_place, when, delay, arrival):
    net, synapses, record = one_spike(engine, 6.0)
    net.run(when)
    synapses.delay.fill_(delay) if in_place else setattr(synapses, "delay", delay)
    net.run(20 - when)
    assert record["v"][:, 0, 0].tolist() == [float(step >= arrival) for step in range(20)]


def test_a_delay_that_would_lose_or_double_a_spike_is_refused(engine):
    net, synapses, record = one_spike(engine, torch.tensor([[3.0], [8.0]]))
    net.run(6.0)
    for delays in ([[7.0], [8.0]], [[3.0], [2.0]]):
        with pytest.raises(ValueError, match="under way"):
            synapses.delay = delays
    synapses.delay = [[2.0], [12.0]]
    net.run(14.0)
    assert record["v"][:, 0].sum(0).tolist() == [20 - 4, 20 - 13]


def timed(dt, **timing):
    net = bio.Network(dt=dt)
    net.add("source", SpikeTimes(1, [[4.0]]))
    net.add("values", TimedArray(1, [[1.0], [2.0]], **(timing or {"interval": 2.0, "period": 5.0})))
    net.add("cell", LIF(1, gain=1e3))
    net.connect("source", "cell", weight=2.0, delay=3.0)
    return net


@pytest.mark.parametrize("way", ["loaded", "loaded over other times", "set"])
def test_times_keep_their_meaning_at_another_dt(way):
    net = timed(0.5, times=[1.0, 9.0]) if "other" in way else timed(0.5 if way == "loaded" else 1.0)
    if way == "set":
        net.run(3.0)
        with pytest.raises(RuntimeError, match="reset_state"):
            net.dt = 0.5
        bio.reset_state(net)
        net.dt = 0.5
    else:
        net.load_state_dict(timed(1.0).state_dict())
    spikes, values = net.record("cell", "spike"), net.record("values")
    net.run(8.0)
    assert spikes.spike_times()[0].tolist() == [7.0]
    assert values["r"].flatten().tolist() == [1] * 4 + [2] * 6 + [1] * 4 + [2] * 2


def test_a_timed_array_plays_again_from_its_start(engine):
    net = timed(1.0)
    net.engine, record = engine, net.record("values")
    net.run(3.0)
    net["values"].play([[5.0], [6.0], [7.0]], interval=1.0, period=math.inf)
    net.run(6.0)
    with pytest.raises(ValueError, match="one value for each time"):
        net["values"].play(times=[0.0])
    net["values"].play(times=[1.0, 2.0, 4.0])
    net.run(5.0)
    assert record["r"].flatten().tolist() == [1, 1, 2, 5, 6, 7, 7, 7, 7, 0, 5, 6, 6, 7]


def test_a_duration_that_is_rounded_says_so():
    net = timed(0.1)
    with pytest.warns(UserWarning, match="takes 0.3 ms"):
        net.run(0.27)
    with warnings.catch_warnings(action="error"):
        net.run(0.3)


def test_a_new_seed_gives_the_noise_of_a_network_built_with_it():
    def spikes(net):
        return bio.Unroll(net, reset=False)({"noise": torch.zeros(20, 1, 30)})["noise"]

    net, right = bio.Network(seed=1), bio.Network(seed=2)
    for each in (net, right):
        each.add("noise", Poisson(30, rate=200.0))
    first = spikes(net)
    bio.reset_state(net)
    net.seed = 2
    assert torch.equal(second := spikes(net), spikes(right)) and not torch.equal(first, second)


def test_parameters_start_afresh_as_in_a_new_network():
    def build(seed):
        net = leabra(seed, bias=0.1, bias_rule=True)
        net.connect("output", "output", weight=torch.eye(6) / 2, rule=XCAL())
        net.connect("input", "input", weight=Uniform(0.1, 0.2))
        return net

    net = build(1)
    for seed in (1, 2):
        trained(net)
        net.seed = seed
        net.reset_parameters()
        torch.testing.assert_close(net.state_dict(), build(seed).state_dict())


def test_scales_follow_each_new_projection():
    net = leabra()
    assert float(net["input->output"].scale) == 1
    second = net.connect("input", "output", rel=3.0)
    assert [float(each.scale) for each in (net["input->output"], second)] == [0.25, 0.75]


def test_a_list_as_long_as_the_senders_is_one_per_synapse():
    with pytest.warns(UserWarning, match="one value per synapse"):
        synapses = Projection(3, 2, FromMask([[1, 1, 0], [1, 0, 0]]), weight=[1.0, 2.0, 3.0])
    assert synapses.dense()[synapses.indices()].tolist() == [1, 2, 3]


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_weights_and_delays_may_be_sparse_matrices(storage):
    matrix = torch.tensor([[0.0, 5.0, 6.0], [7.0, 0.0, 8.0]])
    synapses = Projection(3, 2, FromMask(matrix), storage=storage, weight=matrix.to_sparse())
    synapses.delay = (2 * matrix).to_sparse()
    assert torch.equal(synapses.dense(), matrix) and torch.equal(
        synapses.dense("delay"), 2 * matrix
    )
    with pytest.warns(UserWarning, match="no entry for 1 synapses"):
        synapses.delay = (matrix * (matrix > 5)).to_sparse()


def test_a_view_may_go_backwards():
    layer = LIF((2, 3), tau=torch.arange(1.0, 7).reshape(2, 3))
    assert layer[torch.tensor([1, 0]), ::-2].tau.tolist() == [[6, 4], [3, 1]]


@pytest.mark.parametrize(
    "pattern", [AllToAll(), FixedProbability(0.5), FixedNumberPre(2_000_000), Gaussian(0.3)]
)
def test_a_projection_that_cannot_fit_is_refused_with_its_size(pattern):
    with pytest.raises(MemoryError, match=r"about [\d,]{17,} synapses.* GB"):
        Projection(4_000_000, 4_000_000, pattern)


def test_a_projection_outlives_its_network_for_as_long_as_it_is_held():
    net = leabra()
    net.connect("input", "output", rel=3.0)
    shared, alone = net["input->output"], net["output->input"]
    before = shared(ROW), alone(ROW)
    del net
    twin = copy.deepcopy(alone)
    twin.linear_weight = 0.5
    assert torch.equal(shared(ROW), before[0]) and twin.weight.unique().tolist() == [0.5]
    net = leabra()
    last = net["output->input"]
    weight = weakref.ref(last.weight)
    del net, last
    assert weight() is None and torch.equal(alone(ROW), before[1])


@pytest.mark.parametrize("old", [False, True])
def test_a_dropped_network_is_freed_at_once(old):
    gc.disable()
    try:
        net = leabra()
        trained(net)
        kept, weight = net["input"], weakref.ref(net["input->output"].weight)
        if old:  # Python's collector now takes the network for a lasting one.
            net.connect(net.add("large", LIF(1500)), "large")
            gc.collect()
        del net
        assert weight() is None and kept(ROW).shape == (6,)
    finally:
        gc.enable()
