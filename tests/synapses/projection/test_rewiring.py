"""Creating and pruning synapses by hand."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Uniform

import torchbio as bio
from tests.rigs import DELAYS, PRESENT, Rig, activity
from torchbio.learning import STDP, XCAL, Hebb, Rule
from torchbio.synapses import FixedProbability, FromMask, Projection, TsodyksMarkram

PAIRS = st.sets(st.tuples(st.integers(0, 2), st.integers(0, 4)), max_size=15)
EVERYTHING = {(j, i) for j in range(3) for i in range(5)}
HISTORY = st.lists(
    st.tuples(PAIRS | st.just(EVERYTHING), PAIRS, st.integers(1, 4)), min_size=1, max_size=4
)
GAIN = torch.linspace(0.5, 1.5, 15).double().reshape(3, 5)


class Tagged(Rule):
    """Has a constant, carried state and learned state for each synapse."""

    def __init__(self):
        super().__init__()
        self.add_constant("gain", GAIN)
        self.add_state("tag", "gain")
        self.add_state("age", learned=True)

    def step(self, s):
        s.tag = 0.5 * s.tag + self.gain * s.arrived * s.post.r
        s.weight = s.weight + 0.1 * s.tag / (1 + s.age)
        s.age = s.age + 1


def as_mask(pairs):
    mask = torch.zeros(3, 5, dtype=torch.bool)
    for pair in pairs:
        mask[pair] = True
    return mask


def rewire(projection, present, pruned, created, **values):
    """Returns which synapses exist afterwards, and which of them are new."""
    projection.prune_synapses(*(as_mask(pruned) & present).nonzero(as_tuple=True))
    present = present & ~as_mask(pruned)
    new = as_mask(created) & ~present
    post, pre = new.nonzero(as_tuple=True)
    projection.create_synapses(post, pre, GAIN[post, pre] / 3, **values)
    return present | new, new


@pytest.mark.parametrize(
    ("engine", "storage", "delay"),
    [("fused", "sparse", "each"), ("torch", "sparse", "uniform"), ("fused", "masked", "each")],
)
@settings(max_examples=15)
@given(history=HISTORY)
def test_any_history_equals_a_masked_matrix_worked_out_by_hand(engine, storage, delay, history):
    rig = Rig("rates", storage, delay, engine=engine, rule=Tagged())
    got = rig.net.record("post", "got")
    pre, post = activity("rates", steps=16)
    arrived, expected = rig.delayed(pre), []
    present, weight, tag, age = PRESENT, rig.start, GAIN.expand(2, 3, 5), torch.zeros(3, 5)
    values = {"gain": GAIN, "delay": DELAYS[delay]}
    for pruned, created, steps in history:
        present, new = rewire(rig.projection, present, pruned, created, **values)
        weight, tag, age = GAIN.div(3).where(new, weight), GAIN.where(new, tag), age * ~new
        now = len(expected)
        rig.run(pre[now : now + steps], post[now : now + steps])
        for t in range(now, now + steps):
            expected.append((weight * present * arrived[t]).sum(-1))
            tag = 0.5 * tag + GAIN * arrived[t] * post[t, :, :, None]
            weight, age = weight + 0.1 * tag.mean(0) / (1 + age), age + 1
        torch.testing.assert_close(rig.projection.dense(), weight * present)
        torch.testing.assert_close(rig.projection.dense("tag"), tag * present)
    torch.testing.assert_close(got["got"][..., 1:], torch.stack(expected))
    assert rig.projection.size == present.sum()


@pytest.mark.parametrize("delay", ["uniform", "each"])
@settings(max_examples=10)
@given(history=HISTORY)
def test_any_history_transmits_and_learns_as_a_masked_dense_projection(delay, history):
    results = []
    for storage in ("sparse", "masked"):
        rig = Rig("spikes", storage, delay, rule=STDP(), synapse=TsodyksMarkram(tau_facil=9.0))
        got, present = rig.net.record("post", "got"), PRESENT
        for seed, (pruned, created, steps) in enumerate(history):
            present, _ = rewire(rig.projection, present, pruned, created, delay=DELAYS[delay])
            rig.run(*activity("spikes", 3 * steps, seed=seed))
        results.append((got["got"], rig.projection.dense(), rig.projection.dense("u")))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("delay", [2, 6])
def test_spikes_in_flight_reach_the_synapses_that_stay_and_not_the_pruned(engine, delay):
    rig = Rig("spikes", "sparse", "uniform", engine=engine)
    rig.run(torch.ones(1, 1, 5))
    rig.projection.prune_synapses(0, [0, 2, 3])
    rig.projection.create_synapses(1, 4, 2.0, delay=delay)
    got = rig.received(torch.zeros(7, 1, 5))[:, 0]
    expected = torch.zeros(7, 3).double()
    expected[2, 1:], expected[delay - 1, 1] = rig.start[1:].sum(1), 2.0
    torch.testing.assert_close(got, expected)


def test_a_new_synapse_relaxes_from_its_birth():
    rig = Rig("spikes", "sparse", "each", synapse=TsodyksMarkram(tau_rec=10.0))
    rig.run(torch.zeros(20, 1, 5))
    rig.projection.create_synapses(0, 1, 1.0, delay=1.0, x=0.0)
    rig.run(torch.zeros(10, 1, 5))
    assert float(rig.projection.dense("x")[0, 0, 1]) == pytest.approx(1 - torch.e**-1)


@pytest.mark.parametrize("storage", ["dense", "masked", "sparse"])
def test_a_grown_network_loads_into_a_fresh_one(storage, tmp_path):
    grown, fresh, other = (Rig("spikes", storage, synapse=TsodyksMarkram()) for _ in range(3))
    start = copy.deepcopy(grown.net.state_dict())
    grown.run(*activity("spikes", 5))
    grown.projection.prune_synapses([0, 2], 0)
    grown.projection.create_synapses(0, 0, 0.5, U=0.9)
    other.net.load_state_dict(grown.net.state_dict())
    torch.testing.assert_close(other.net.state_dict(), grown.net.state_dict())
    bio.io.save_checkpoint(grown.net, tmp_path / "net.pt")
    bio.io.load_checkpoint(fresh.net, tmp_path / "net.pt")
    pre, _ = activity("spikes", 9, seed=1)
    assert torch.equal(fresh.received(pre), grown.received(pre))
    grown.net.load_state_dict(start)
    assert torch.equal(grown.projection.dense(), grown.start)


def test_pruning_by_a_condition():
    for storage in ("dense", "sparse"):
        projection = Projection(5, 3, weight=GAIN, storage=storage)
        projection.prune_synapses(projection.weight < 0.99)
        assert torch.equal(projection.dense(), (GAIN * (GAIN >= 0.99)).float())
        assert torch.equal(projection.has_synapses([[0], [1], [2]], range(5)), GAIN >= 0.99)


def test_a_distribution_repeats_with_the_seed_and_leaves_the_global_generator_alone():
    made = [Projection(9, 9, FixedProbability(0.0), seed=seed) for seed in (1, 1, 2)]
    before = torch.get_rng_state()
    for projection in made:
        projection.create_synapses(range(9), 0, Uniform(0.0, 1.0))
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(made[0].weight, made[1].weight)
    assert len(torch.cat([made[0].weight, made[2].weight]).unique()) == 18


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda p: p.create_synapses([0, 0], [1, 0], 1.0), "already from sender 0 to receiver 0"),
        (lambda p: p.create_synapses([0, 0], 1, 1.0), "two synapses"),
        (lambda p: p.create_synapses(3, 0, 1.0), "post must be from 0 to 2"),
        (lambda p: p.create_synapses(0, -1, 1.0), "pre must be from 0 to 4"),
        (lambda p: p.create_synapses(0.0, 1, 1.0), "flat numbers"),
        (lambda p: p.create_synapses([0, 1], [1, 0, 4], 1.0), "as many"),
        (lambda p: p.create_synapses(0, 1, [1.0, 2.0]), "each of the 1 new"),
        (lambda p: p.create_synapses(0, 1, torch.nan), "finite"),
        (lambda p: p.create_synapses(0, 1, 1.0), "new ones need gain="),
        (lambda p: p.create_synapses(0, 1, 1.0, gian=1.0), "gain"),
        (lambda p: p.create_synapses(0, 1, 1.0, gain=1.0, delay=-1.0), "at least 0"),
        (lambda p: p.create_synapses(0, 1, 1.0, gain=1.0, delay=5.0), "a delay per synapse"),
        (lambda p: p.prune_synapses(0, [0, 1]), "no synapse from sender 1 to receiver 0"),
        (lambda p: p.prune_synapses([0, 1]), "booleans"),
    ],
)
def test_a_bad_request_is_refused_and_changes_nothing(act, message):
    projection = Projection(5, 3, FromMask(PRESENT), rule=Tagged(), storage="sparse")
    before = copy.deepcopy(projection.state_dict())
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        act(projection)
    torch.testing.assert_close(projection.state_dict(), before)


def test_training_by_gradient_goes_on_with_the_same_parameter():
    projection = Projection(5, 3, FromMask(PRESENT), storage="sparse")
    optimiser = torch.optim.SGD([projection.weight.requires_grad_()], lr=0.5)
    x = torch.arange(5.0)
    loss = projection(x).sum()
    loss.backward()
    projection.create_synapses([0, 1], 4, 1.0)
    projection(x).sum().backward()
    optimiser.step()
    expected = (1 - x) * PRESENT
    expected[:2, 4] = -1.0
    torch.testing.assert_close(projection.dense(), expected)


def test_a_graph_from_before_keeps_its_synapses():
    projection = Projection(5, 3, FromMask(PRESENT), weight=GAIN, storage="sparse")
    x = torch.ones(5, requires_grad=True)
    loss = projection(x).sum()
    projection.prune_synapses(0, 0)
    loss.backward()
    torch.testing.assert_close(x.grad, (GAIN * PRESENT).sum(0).float())


def test_a_leabra_projection_is_rescaled_and_learns_from_the_new_weights(engine):
    def build(mask):
        net = bio.Network(seed=1, engine=engine).double()
        net.add("in", bio.layers.LeabraLayer(5, role="input"))
        net.add("out", bio.layers.LeabraLayer(3, role="target"))
        net.connect("in", "out", FromMask(mask), weight=GAIN / 2, rule=XCAL(), storage="sparse")
        return net

    grown, born = build(PRESENT), build(torch.ones_like(PRESENT))
    grown["in->out"].create_synapses(*(~PRESENT).nonzero(as_tuple=True), GAIN / 2)
    for net in (grown, born):
        trainer = bio.training.Trainer(net, schedule=bio.training.AlphaCycle(5.0))
        trainer.step({"in": torch.eye(5)[[1]] + torch.eye(5)[[2]], "out": torch.eye(3)[[0]]})
    torch.testing.assert_close(grown.state_dict(), born.state_dict())


def test_one_synapse_may_differ_from_the_next_in_a_constant():
    projection = Projection(2, 1, FromMask(torch.tensor([[True, False]])), rule=Hebb(0.1))
    projection.create_synapses(0, 1, 1.0, lr=0.3)
    assert projection.dense("lr")[0].tolist() == pytest.approx([0.1, 0.3])
