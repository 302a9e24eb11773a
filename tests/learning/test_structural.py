"""Rules that create and prune synapses during a run."""

import math

import pytest
import torch
from torch.distributions import Uniform

import torchbio as bio
from tests.rigs import PRESENT, Given, Rig, activity
from torchbio._engine.llvm.jit import compile_kernel
from torchbio.layers import LeabraLayer
from torchbio.learning import STDP, XCAL, HebbianGrowth, Turnover
from torchbio.synapses import FixedProbability, GrowthRule, Projection
from torchbio.training import AlphaCycle, Trainer


class Coincidence(GrowthRule):
    def creating(self, s):
        return s.pre.output * s.post.output > 0.5

    def newborn(self, s):
        return {"weight": s.pre.output + s.index("post")}

    def pruning(self, s):
        return s.pre.output < 0.1


class Diary(GrowthRule):
    def __init__(self, period):
        super().__init__(period=period)
        self.entries = []

    def before_step(self, projection):
        self.entries.append(("before", int(projection._tick)))

    def after_step(self, projection):
        self.entries.append(("after", int(projection._tick)))


@pytest.mark.parametrize("storage", ["masked", "sparse"])
def test_conditions_are_applied_after_each_period(engine, storage):
    rig = Rig("rates", storage, engine=engine, growth=Coincidence(period=2.0))
    pre, post = activity("rates", 20, batch=1)
    got = rig.net.record("post", "got")
    rig.run(pre, post)
    present, weight, arrived = PRESENT, rig.start, rig.delayed(pre)
    for t in range(20):
        torch.testing.assert_close(got["got"][t, :, 1:], (weight * present * arrived[t]).sum(-1))
        if t % 2:
            present = present & (pre[t] >= 0.1)
            new = ~present & (post[t].T * pre[t] > 0.5)
            present, weight = present | new, (pre[t] + torch.arange(3)[:, None]).where(new, weight)
    torch.testing.assert_close(rig.projection.dense(), weight * present)
    assert (present & ~PRESENT).any() and (PRESENT & ~present).any()


def test_periods_run_on_through_runs_resets_and_trials(engine):
    net = bio.Network(engine=engine)
    net.add("in", LeabraLayer(2, role="input"))
    diary = net.connect("in", net.add("out", LeabraLayer(2)), growth=Diary(5.0)).growth
    net.run(3.0)
    bio.reset_state(net)
    Trainer(net, schedule=AlphaCycle(3.0)).step({"in": torch.ones(1, 2)})
    ends = [("after", 5), ("before", 5), ("after", 10), ("before", 10), ("after", 15)]
    assert diary.entries == [("before", 0), *ends]


def test_growth_within_leabra_trials_is_the_same_on_both_engines():
    ends = []
    for engine in ("torch", "fused"):
        net = bio.Network(seed=1, engine=engine).double()
        net.add("in", LeabraLayer(8, role="input"))
        net.add("out", LeabraLayer(4))
        growth = Turnover(0.4, weight=Uniform(0.4, 0.9), period=7.0)
        net.connect("in", "out", FixedProbability(0.5), rule=XCAL(), growth=growth)
        Trainer(net, schedule=AlphaCycle(6.0)).step({"in": torch.tensor([[1.0, 0] * 4])})
        ends.append((net.state_dict(), net["out"].ge))
    torch.testing.assert_close(*ends)


def test_growing_compiles_nothing_and_does_not_depend_on_how_a_run_is_cut():
    def grow(pieces):
        growth = HebbianGrowth(300.0, weight=0.5, delay=Uniform(1.0, 9.0), tau=4.0, period=3.0)
        rig = Rig("spikes", "sparse", "each", rule=STDP(), growth=growth)
        pre, post = activity("spikes", 24)
        rig.run(pre[:1], post[:1])
        before = compile_kernel.cache_info()
        for piece in zip(pre[1:].chunk(pieces), post[1:].chunk(pieces), strict=True):
            rig.run(*piece)
        assert compile_kernel.cache_info() == before
        return rig.projection

    whole, cut = grow(1), grow(7)
    assert whole.size > PRESENT.sum()
    assert torch.equal(whole.dense(), cut.dense())


@pytest.mark.parametrize("dt", [1.0, 0.25])
def test_coactive_units_are_joined_at_the_given_rate(dt):
    net = bio.Network(dt=dt, seed=1)
    cells = net.add("cells", Given(120, "rates"))
    growth = HebbianGrowth(50.0, weight=0.3, tau=0.5, period=5.0)
    projection = net.connect(cells, cells, FixedProbability(0.0), growth=growth)
    net.run(10.0, {"cells": (torch.arange(120) < 100).float()})
    post, pre = projection.indices()
    assert max(post.max(), pre.max()) < 100 and (post != pre).all()
    assert projection.size / 9900 == pytest.approx(1 - math.exp(-0.5), abs=0.015)


@pytest.mark.parametrize("density", [0.1, 1.0])
def test_turnover_replaces_the_weakest_and_keeps_the_count(density):
    growth = Turnover(0.25, weight=5.0, period=0.0)
    projection = Projection(40, 30, FixedProbability(density), weight=Uniform(-1, 1), growth=growth)
    before = projection.weight.abs().sort().values
    projection.learn(torch.zeros(40), torch.zeros(30))
    gone = round(len(before) / 4)
    expected = torch.cat([before[gone:], torch.full((gone,), 5.0)])
    assert torch.equal(projection.weight.abs().sort().values, expected)


def test_growth_can_be_switched_off(engine):
    rig = Rig("rates", "sparse", engine=engine, growth=Coincidence())
    pre, post = activity("rates", 10, batch=1)
    rig.net.eval()
    rig.run(pre, post)
    assert torch.equal(rig.projection.dense(), rig.start)
    rig.net.train()
    rig.projection.growth.creates = False
    rig.run(pre, post)
    assert torch.equal(rig.projection.dense(), rig.start * (pre >= 0.1).all(0))


def test_recorded_weights_follow_the_synapses(engine):
    rig = Rig("rates", "sparse", engine=engine, growth=Coincidence())
    record, sizes = rig.net.record(rig.projection), []
    pre, post = activity("rates", 8, batch=1)
    twin = Rig("rates", "sparse", growth=Coincidence())
    for step in zip(pre.split(1), post.split(1), strict=True):
        sizes.append(twin.projection.size)
        twin.run(*step)
    rig.run(pre, post)
    assert record["weight"].isfinite().sum(1).tolist() == sizes
    assert len(set(sizes)) > 1


def test_what_a_run_cannot_do_is_refused(engine):
    class Late(GrowthRule):
        def after_step(self, projection):
            projection.create_synapses(0, 1, 1.0, delay=4.0)

    class Nosy(GrowthRule):
        def creating(self, s):
            return s.weight > 0

    for growth, message in ((Late(), "a delay per synapse before"), (Nosy(), "not there yet")):
        with pytest.raises(ValueError, match=message):
            Rig("rates", "sparse", engine=engine, growth=growth).run(torch.ones(2, 1, 5))
    with pytest.raises(TypeError, match="as growth=, not as rule="):
        Projection(2, 2, rule=Turnover(weight=1.0))
    with pytest.raises(TypeError, match="delay"):
        Projection(2, 2, growth=Turnover(weight=1.0, dealy=2.0))
