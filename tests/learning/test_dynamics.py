import pytest
import torch
from torch import nn

import torchbio as bio
from torchbio.analysis import match_spikes, similarity
from torchbio.layers import LIF, SpikeSource, ThresholdNeuron
from torchbio.learning import PolicyGradientDynamics, RewardedDynamics, SupervisedDynamics
from torchbio.models import FeedbackNeuron
from torchbio.synapses import DynamicSynapse
from torchbio.training import Hook, Phase, Schedule, Trainer

REGULAR = [2, 6, 52, 102, 153, 203, 253, 304, 354, 404, 454]
CHATTERING = [1, 5, 9, 13, 52, 56, 60, 102, 106, 110]
CHATTERING += [start + lag for start in range(152, 500, 50) for lag in (0, 4)]
NAMES = ("delta_f", "n_max")


def raster(times, steps, rows=1):
    train = torch.zeros(rows, steps, 1, dtype=torch.float64)
    train[:, [t for t in times if t < steps]] = 1
    return train


def data_for(pattern, steps, rows=1):
    """The input takes a step to arrive, so the target is a step later too."""
    target = raster([t + 1 for t in pattern], steps, rows)
    return {"input": raster(range(0, steps - 1, 50), steps, rows), "neuron": target}


def trainer_for(net, steps, hooks=()):
    schedule = Schedule([Phase("train", steps, targets=True)], reset=True)
    return Trainer(net, hooks, schedule=schedule, progress=False)


def neuron(values, rule=None, **options):
    synapses = [DynamicSynapse(delta_f=d, n_max=w) for d, w in (values[:2], values[2:])]
    return FeedbackNeuron(*synapses, rule=rule, seed=1, **options).double()


def constants(net):
    return torch.stack([getattr(p, n).flatten() for p in net.projections.values() for n in NAMES])


def fired(net, steps=501):
    record = net.record("neuron", "spike")
    net.run(steps, {"input": data_for([], steps)["input"].transpose(0, 1)})
    return (record.spike_times()[0] - 1).tolist()


@pytest.mark.parametrize(
    ("values", "pattern", "make"),
    [
        ((0.36, 39, 0.21, 44), REGULAR, FeedbackNeuron.regular_spiking),
        ((0.33, 56, 0.05, 54), CHATTERING, FeedbackNeuron.chattering),
    ],
)
def test_the_papers_constants_give_the_two_patterns(values, pattern, make):
    assert fired(make()) == pattern
    assert fired(make(engine="torch"), 70) == [t for t in pattern if t < 69]
    for order, least in ((3, 1.0), (1, 0.9)):
        synapses = [
            DynamicSynapse(delta_f=d, n_max=w, model="linear", order=order)
            for d, w in (values[:2], values[2:])
        ]
        assert similarity(fired(FeedbackNeuron(*synapses)), pattern, order == 1) >= least


@pytest.mark.parametrize(("window", "refractory"), [(0, 1), (1, 4), (3, 7)])
def test_the_neuron_pairs_spikes_as_they_come_like_match_spikes(window, refractory):
    net = bio.Network()
    source = net.add("input", SpikeSource(40))
    cells = net.add(
        "cells", ThresholdNeuron(40, window=window, refractory=refractory, role="target")
    )
    net.connect(source, cells, bio.synapses.OneToOne(), weight=2.5)
    drive, target = (torch.rand(2, 50, 1, 40) < torch.linspace(0, 0.5, 40)).float()
    record = net.record(cells, "spike")
    net.run(50, {"input": drive, "cells": target})
    wanted = [train.nonzero()[:, 0] for train in target[:, 0].T]
    expected = similarity(record.spike_times(), wanted, window)
    torch.testing.assert_close(cells.similarity[0], expected.float())
    assert min(train.diff().min() for train in record.spike_times()[30:]) == refractory


START = (0.2, 45.0, 0.05, 20.0)  # It fires at 3, 7, 11, 52, 56 and 60.
NEAR = [2, 8, 20, 52, 58, 61]  # Early, late and exact partners, and spikes that have none.


def gradient_by_autograd(steps, margin, with_similar):
    """Of E, with the spikes of a first run as constants."""
    output = [t + 1 for t in fired(neuron(START), steps)]
    match = match_spikes(output, [t + 1 for t in NEAR])
    values = [nn.Parameter(torch.tensor(v, dtype=torch.float64)) for v in START]
    arrivals = raster(range(1, steps, 50), steps), raster([int(t) + 1 for t in output], steps)
    psp = [
        bio.Unroll(DynamicSynapse(1, delta_f=d, n_max=w).double())(x.transpose(0, 1)).flatten()
        for (d, w), x in zip((values[:2], values[2:]), arrivals, strict=True)
    ]
    gap, margin = psp[0] - psp[1] - 2.5, margin(match.similarity)
    high = torch.cat([match.missing, match.similar]) if with_similar else match.missing
    assert len(match.missing) and len(match.extra) and len(match.similar)
    error = (gap[high.long()] - margin).square().sum()
    error = error + (gap[match.extra.long()] + margin).square().sum()
    return torch.stack(torch.autograd.grad(error, values))


@pytest.mark.parametrize("with_similar", [True, False])
def test_one_update_descends_the_error(with_similar, engine):
    def margin(similarity):
        return 1 - similarity / 2

    rule = SupervisedDynamics.paper(margin=margin, similar=float(with_similar))
    net = neuron(START, rule, engine=engine)
    trainer_for(net, 65).step(data_for(NEAR, 65))
    squared_scales = torch.tensor([1, 1e4, 1, 1e4])
    step = 1e-4 * squared_scales * gradient_by_autograd(65, margin, with_similar)
    torch.testing.assert_close(constants(net)[:, 0], constants(neuron(START))[:, 0] - step)


def test_the_default_optimiser_takes_the_steps_of_adam():
    net, plain = (
        neuron(START, SupervisedDynamics()),
        neuron(START, SupervisedDynamics(1e-7, moments=False)),
    )
    scales = torch.tensor([1.0, 100, 1, 100]).double()
    place = nn.Parameter(constants(net)[:, 0] / scales)
    adam, data = torch.optim.Adam([place], 0.03), data_for(REGULAR, 200)
    for _ in range(3):
        for name in net.projections:
            plain[name].delta_f, plain[name].n_max = net[name].delta_f, net[name].n_max
        trainer_for(plain, 200).step(data)
        place.grad = (constants(net) - constants(plain))[:, 0] / scales / 1e-7
        adam.step()
        trainer_for(net, 200).step(data)
        torch.testing.assert_close(constants(net)[:, 0], place.detach() * scales, rtol=1e-5, atol=0)


def random_starts(rows):
    low, span = torch.tensor([[0.05, 10] * 2, [0.9, 90] * 2]).double()[..., None, None, None]
    return low + span * torch.rand(4, rows, 1, 1)


def test_starts_in_one_batch_learn_apart_and_stop_at_their_goal():
    starts, data = random_starts(12), data_for(REGULAR, 501, 12)
    net, single = (neuron(s, SupervisedDynamics()) for s in (starts, starts[:, 3, 0, 0]))
    trainer = trainer_for(net, 501)
    history = trainer.fit(data, 100, batch_size=12, shuffle=False)
    trainer_for(single, 501).fit(data_for(REGULAR, 501), 100)
    assert history["error"][0] > 0.8 and history["error"][-1] <= 0.4
    torch.testing.assert_close(constants(net)[:, 3], constants(single)[:, 0])
    before, solved = constants(net), trainer.step(data, learn=False)["neuron"][:, 0] == 0
    trainer.step(data)
    assert torch.equal((constants(net) == before).all(0), solved)


def test_a_checkpoint_holds_each_rows_constants_and_moments(tmp_path):
    net, fresh = neuron(random_starts(3), SupervisedDynamics()), neuron(START, SupervisedDynamics())
    data = data_for(CHATTERING, 120, 3)
    trainer_for(net, 120).step(data)
    bio.io.save_checkpoint(net, tmp_path / "net.pt")
    bio.io.load_checkpoint(fresh, tmp_path / "net.pt")
    for each in (net, fresh):
        trainer_for(each, 120).step(data)
    assert torch.equal(constants(fresh), constants(net))


def test_constants_stay_within_their_limits_and_the_synapses_ranges():
    names = ("delta_f", "n_max", "f_0", "tau_f", "tau_r", "tau_g", "tau_k")
    for reward in (1e6, -1e6):
        net = neuron(START, RewardedDynamics(1.0, learns=names, limits={"n_max": (5, 70)}))
        trainer_for(net, 120).step(data_for([], 120), reward=reward)
        assert net["drive"].n_max == (70 if reward > 0 else 5)
        for projection in net.projections.values():
            DynamicSynapse(1, **{name: getattr(projection, name) for name in names})


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_a_reward_moves_constants_along_the_sensitivity_in_any_cell(storage, engine):
    net = bio.Network(engine=engine).double()
    source, cells = net.add("input", SpikeSource(2)), net.add("cells", LIF(2))
    projection = net.connect(
        source,
        cells,
        bio.synapses.OneToOne(),
        weight=2.0,
        target="inh",
        synapse=DynamicSynapse(delta_f=0.4, n_max=10.0),
        rule=RewardedDynamics(learns="n_max"),
        storage=storage,
    )
    trains = torch.zeros(2, 8, 2)
    trains[:, 0, 0] = 1
    trainer_for(net, 8).step({"input": trains}, reward=[1.0, 3.0])
    area = 0.4 * sum(0.95**n - 0.8**n for n in range(7))
    assert projection.dense("n_max").diag().tolist() == pytest.approx([10 - 2 * 2 * area, 10])


def test_exploration_with_a_reward_per_trial_raises_the_similarity():
    starts = random_starts(6)[:, :, 0]
    rule = PolicyGradientDynamics(modulator="similarity")
    net = neuron(starts, rule, size=6, exploration=0.3)
    trainer, data = trainer_for(net, 251), data_for(REGULAR, 251, 16)
    data["neuron"] = data["neuron"].expand(-1, -1, 6)
    trainer.step(data, learn=False)
    before = net["neuron"].similarity.mean()
    trainer.fit(data, 100, batch_size=16)
    trainer.step(data, learn=False)
    assert net["neuron"].similarity.mean() > max(0.7, before + 0.2)


def test_a_hook_can_give_the_reward_once_the_trial_has_run():
    class Judge(Hook):
        def on_phase_end(self, trainer):
            for projection in trainer.net.projections.values():
                projection.reward = trainer.net["neuron"].similarity[:, 0]

    rules = PolicyGradientDynamics(), PolicyGradientDynamics(modulator="similarity")
    nets = [neuron(START, rule, exploration=0.3) for rule in rules]
    for net in nets:
        hooks = [Judge()] if net is nets[0] else []
        trainer_for(net, 120, hooks).step(data_for(CHATTERING, 120, 8))
    assert (constants(nets[0]) != constants(neuron(START))).all()
    torch.testing.assert_close(constants(nets[0]), constants(nets[1]))


def test_the_trainer_plays_each_rows_train_in_its_own_trial(engine):
    net = bio.Network(engine=engine)
    net.connect(net.add("input", SpikeSource(1)), net.add("cell", ThresholdNeuron(1)), weight=3.0)
    trains = torch.cat([raster(times, 9) for times in ([0], [], [0, 4], [8], [0, 1])])
    for batch_size in (1, 2):
        trainer = Trainer(net, schedule=Schedule([Phase("a", 4), Phase("b", 5)], reset=True))
        counts = trainer.predict({"input": trains}, batch_size=batch_size)["cell"]
        assert counts.flatten().tolist() == [1, 0, 2, 0, 1]
    trainer = Trainer(net, schedule=Schedule([Phase("run", 9)]))
    assert trainer.predict({"input": trains})["input"].flatten().tolist() == [1, 0, 2, 1, 2]


def test_a_rule_takes_on_a_new_synapse():
    net, other = (
        neuron(values, SupervisedDynamics()) for values in (START, (0.9, 5.0, *START[2:]))
    )
    other["drive"].synapse = DynamicSynapse(delta_f=START[0], n_max=START[1])
    for each in (net, other):
        trainer_for(each, 65).step(data_for(NEAR, 65))
    assert torch.equal(constants(other), constants(net))


def test_the_neuron_works_alone_and_has_gradients_only_with_a_surrogate():
    v = torch.full((6, 1, 1), 2.5, requires_grad=True)
    spikes = bio.Unroll(ThresholdNeuron(1))(v)
    assert spikes.flatten().tolist() == [1, 0, 0, 0, 1, 0]
    assert not torch.autograd.grad((spikes + 0 * v).sum(), v)[0].any()
    bio.Unroll(ThresholdNeuron(1, surrogate=True))(v).sum().backward()
    assert torch.equal(v.grad > 0, spikes > 0)


def test_misuse_is_named():
    with pytest.warns(UserWarning, match="nothing from a batch of one"):
        trainer_for(neuron(START, PolicyGradientDynamics(), exploration=0.3), 5).step(
            data_for([], 5)
        )
    net = neuron(START, SupervisedDynamics())
    with pytest.raises(ValueError, match="the trains have 60 steps, but a trial has 50"):
        trainer_for(net, 50).step(data_for(REGULAR, 60))
    with pytest.raises(ValueError, match="needs synapse=DynamicSynapse"):
        net.connect("input", "neuron", rule=SupervisedDynamics())
    with pytest.raises(ValueError, match="reads exploration, which neuron lacks"):
        neuron(START, PolicyGradientDynamics())
    with pytest.raises(ValueError, match="delta_f"):
        SupervisedDynamics(learns=["deltaf"])
