import copy
import statistics

import pytest
import torch
from torch.distributions import Normal

import torchbio as bio
from torchbio.layers import LeakyIntegrator, Perturbations
from torchbio.learning import FluctuationHebbian
from torchbio.models import MiconiNetwork, delayed_non_match
from torchbio.training import Phase, Schedule, Trainer


@pytest.mark.parametrize("power", [2, 3])
def test_the_rule_is_that_of_the_paper(power, engine):
    net = bio.Network(seed=1, engine=engine).double()
    net.add("cells", LeakyIntegrator(5, tau=3.0, activation=torch.tanh, role="input"))
    rule = FluctuationHebbian(0.5, max_change=0.02, tau=2.0, power=power)
    loop = net.connect("cells", "cells", weight=Normal(0.0, 1.0), rule=rule)
    before, record = loop.dense(), net.record("cells", "x", "r")
    trainer = Trainer(net, schedule=Schedule([Phase("trial", 12)]))
    trainer.step({"cells": torch.randn(5)}, reward=-0.7)

    x, r, keep = record["x"][:, 0], record["r"][:, 0], torch.tensor(-0.5).double().exp()
    average, eligibility = x[0], 0
    for t in range(1, 12):
        product = torch.outer(x[t] - average, r[t - 1])
        eligibility = eligibility + product.sign() * product.abs() ** power
        average = keep * average + (1 - keep) * x[t]
    expected = (0.5 * -0.7 * eligibility).clamp(-0.02, 0.02)
    assert 0 < (expected.abs() == 0.02).sum() < 25
    torch.testing.assert_close(loop.dense() - before, expected)
    assert not loop.eligibility.any()


@pytest.mark.parametrize("dt", [1.0, 0.25])
def test_perturbations_keep_their_rate_and_area_at_any_dt(dt):
    net = bio.Network(dt=dt, seed=1)
    record = net.record(net.add("pulses", Perturbations(200, rate=50.0, area=2.0)))
    net.run(500)
    areas = record["r"][record["r"] != 0] * dt
    assert len(areas) == pytest.approx(200 * 50 * 0.5, rel=0.05)
    assert float(areas.abs().mean()) == pytest.approx(1.0, rel=0.05)
    assert abs(float(areas.mean())) < 0.06


@pytest.mark.parametrize("targets", [(-0.98, 0.98), (0.98, -0.98)])
def test_reward_alone_teaches_one_small_network_either_answer(targets):
    # The full task takes thousands of trials: see validation/miconi.py.
    stimuli = torch.zeros(2, 200, 2)
    stimuli[0, :100, 0] = stimuli[1, :100, 1] = 1.0
    rule = FluctuationHebbian(1.0, max_change=3e-3)
    model = MiconiNetwork(size=60, response=50, warm_up=20, rule=rule, seed=1, engine="fused")
    errors = [model.trial(stimuli[n % 2], targets[n % 2], n % 2) for n in range(400)]
    assert statistics.mean(errors[-40:]) < 0.5


def test_the_warm_up_frees_a_network_from_a_fixed_point_and_then_thresholds_stand():
    def trace(model):
        """What is left of the first stimulus at the end of a trial."""
        model.eval()
        ends = []
        for stimuli, *_ in trials * 3:
            model(stimuli)
            ends.append(model.net["cells"].r.clone())
        first, second = torch.stack(ends).reshape(3, 2, 2, -1).mean((0, 2))
        return (first - second).square().mean().sqrt()

    trials, model = delayed_non_match(), MiconiNetwork(seed=125, engine="fused")
    before = trace(model)
    model.train()
    for trial in trials * 25:
        model.trial(*trial)
    theta = model.net["cells"].intrinsic.theta.clone()
    model.trial(*trials[0])
    assert torch.equal(model.net["cells"].intrinsic.theta, theta) and not theta[-3:].any()
    assert trace(model) > 2 * before


def test_the_target_is_whether_the_stimuli_differ():
    trials = delayed_non_match()
    assert sorted(kind for *_, kind in trials) == [0, 1, 2, 3]
    for stimuli, target, _ in trials:
        assert (target > 0) == (stimuli[0].argmax() != stimuli[400].argmax())
        assert stimuli.sum(1).reshape(5, 200).mean(1).tolist() == [1, 0, 1, 0, 0]


@pytest.mark.parametrize("warm_up", [0, 1, 2])
def test_a_copy_and_a_checkpoint_go_on_alike(tmp_path, warm_up):
    model, loaded = (MiconiNetwork(size=10, response=5, warm_up=warm_up, seed=1) for _ in range(2))
    trial = (torch.ones(200, 2), 0.98, 0)
    model.trial(*trial)
    bio.io.save_checkpoint(model, tmp_path / "model.pt")
    bio.io.load_checkpoint(loaded, tmp_path / "model.pt")
    twins = (copy.deepcopy(model), loaded, model)
    assert len({(each.trial(*trial), each.trial(*trial)) for each in twins}) == 1


def test_nothing_is_learned_in_eval_mode():
    model = MiconiNetwork(size=10, response=5, warm_up=0).eval()
    before = model.net["recurrent"].dense()
    for _ in range(2):
        model.trial(torch.ones(50, 2), 0.98, 0)
    assert torch.equal(model.net["recurrent"].dense(), before) and not model.expected.any()


@pytest.mark.parametrize(
    ("trial", "match"),
    [
        ((torch.ones(300, 3), 1.0, 0), r"\[time, 2\]"),
        ((torch.ones(300, 2), 1.0, 4), "kind must be from 0 to 3"),
        ((torch.ones(30, 2), 1.0, 0), "at least 200 ms"),
    ],
)
def test_a_bad_trial_is_refused(trial, match):
    with pytest.raises(ValueError, match=match):
        MiconiNetwork(size=10).trial(*trial)
