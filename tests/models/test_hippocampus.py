import pytest
import torch

import torchbio as bio
from torchbio.layers import LeabraLayer, RateSource, Readout, ThetaLayer
from torchbio.learning import LMS, ThetaXCAL
from torchbio.models import ThetaCycle, ab_ac, hippocampus, recalled
from torchbio.synapses import PhaseGain
from torchbio.training import Trainer
from validation import hippocampus as experiment


def test_it_recalls_pairs_through_ca3_rejects_lures_and_forgets_less_than_a_cortex():
    lists, net = ab_ac(seed=102), hippocampus(seed=102, engine="fused")
    trainer, whole = experiment.theta(net), lists["train_ab"]["input"]
    overlap = experiment.cosine(whole, experiment.with_other_associates(lists))
    assert experiment.separation(net, lists) < overlap - 0.2
    untrained = experiment.completion(net, lists)
    assert experiment.study(trainer, lists["train_ab"], lists["test_ab"], "exact", 10) <= 10
    assert experiment.recall(trainer, lists["test_lure"])["lenient"] == 0
    assert experiment.completion(net, lists) > untrained + 0.1

    assert experiment.study(trainer, lists["train_ac"], lists["test_ac"], "exact", 10) <= 10
    plain = experiment.interference(experiment.cortex((6, 2, 3, 4), 15, 102), lists, "exact")
    assert plain["AB at first"] == plain["AC"] == 1
    for score, kept in experiment.recall(trainer, lists["test_ab"]).items():
        assert kept >= plain[score] + 0.25

    net["ca3"].lesion()
    assert experiment.recall(trainer, lists["test_ab"])["lenient"] == 0


def test_the_wrong_schedule_is_refused():
    with pytest.raises(ValueError, match="has gains for the phases .* 'minus'"):
        Trainer(hippocampus(dg=(4, 4), ca3=(4, 4), engine="torch")).fit(ab_ac(2)["train_ab"])


def test_gains_follow_the_phase_and_whether_the_trial_learns(engine):
    net = bio.Network(engine=engine)
    net.add("input", RateSource(1))
    record = net.record(net.add("output", Readout(1, role="hidden")))
    gain = PhaseGain({"encode": 0.0, "recall": 2.0, "plus": 3.0}, testing={"recall": 0.5})
    projection = net.connect("input", "output", synapse=gain, rule=LMS())
    trainer, shown = Trainer(net, schedule=ThetaCycle(1)), {"input": torch.ones(1)}
    trainer.step(shown)
    projection.gain_plus = 4.0
    trainer.step(shown, learn=False)
    net.run(1, shown)
    assert record["r"].flatten().tolist() == [0, 2, 2, 3, 0, 0.5, 0.5, 4, 1]


def test_the_encoder_contrasts_the_plus_phase_with_the_first(engine):
    net = bio.Network(seed=1, engine=engine).double()
    net.add("input", ThetaLayer(3, role="input"))
    output = net.add("output", ThetaLayer(2, role="target", inhibition=False))
    rule = ThetaXCAL(0.1, bounds=False, contrast=False)
    gain = PhaseGain({"encode": 1.0, "recall": 0.0, "plus": 1.0})
    projection = net.connect("input", "output", rule=rule, synapse=gain)
    before, record = projection.dense(), net.record(output, "act")
    x, y = torch.tensor([0.9, 0.0, 0.5]).double(), torch.tensor([0.0, 0.9]).double()
    Trainer(net, schedule=ThetaCycle(6)).step({"input": x, "output": y})
    first = record["act"][5, 0]
    assert (first - output.act_m[0]).abs().min() > 0.1
    torch.testing.assert_close(projection.dense() - before, 0.1 * torch.outer(y - first, x))


def test_the_encoder_needs_layers_that_keep_the_first_phase():
    net = bio.Network()
    net.add("plain", LeabraLayer(2))
    with pytest.raises(ValueError, match="reads act_q1"):
        net.connect("plain", "plain", rule=ThetaXCAL())


def test_generated_lists_are_built_like_the_real_ones(samples):
    for lists in (ab_ac(seed=0), experiment.read_lists(samples / "train_ab.tsv")):
        ab, ac = (lists[name]["input"].flatten(1, 2) for name in ("train_ab", "train_ac"))
        assert ab.shape == (10, 12, 3, 4) and (ab.sum((2, 3)) == 3).all()
        assert torch.equal(ab[:, :3], ac[:, :3])
        assert not lists["test_ab"]["input"].flatten(1, 2)[:, 3:6].any()
        assert 0.5 < experiment.cosine(ab[:, 6:], ab[:, 6:].roll(1, 0)) < 0.8
        assert experiment.cosine(ab[:, 3:], ac[:, 3:]) < 0.4


def test_recall_needs_the_missing_part_and_few_intrusions():
    test = ab_ac(seed=0)["test_ab"]
    cue, whole = test["input"], test["ecout"]
    assert recalled(whole, cue, whole).all()
    assert not recalled(cue, cue, whole).any()
    assert not recalled(torch.ones_like(cue), cue, whole).any()


def test_a_blend_of_two_associates_passes_only_with_a_tolerance():
    lists = ab_ac(seed=0)
    cue, whole = lists["test_ab"]["input"], lists["test_ab"]["ecout"]
    blend = torch.maximum(whole, lists["test_ac"]["ecout"] - lists["test_ac"]["input"])
    assert recalled(blend, cue, whole).all() and recalled(whole, cue, whole, tolerance=0).all()
    assert not recalled(blend, cue, whole, tolerance=0).any()
    with pytest.raises(ValueError, match="share from 0 to 1"):
        recalled(whole, cue, whole, tolerance=34)
