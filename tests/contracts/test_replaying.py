"""A long run on the torch engine replays a shortened transcript of its step."""

import math

import pytest
import torch

from tests.catalogue import CASES, visible_state
from torchbio._engine.eager import replaying
from torchbio._engine.eager import run as torch_run
from torchbio.training import Trainer


@pytest.fixture
def both_ways(monkeypatch):
    """Call a function with replaying off and on. Also tells how many steps were shortened."""
    shorten, shortened = replaying.shorten, []

    def counted(*args, **kwargs):
        shortened.append(args)
        return shorten(*args, **kwargs)

    def run(function):
        results = []
        for least in (math.inf, 1):
            monkeypatch.setattr(torch_run, "_REPLAY_FROM", least)
            results.append(function())
        return *results, len(shortened)

    monkeypatch.setattr(replaying, "shorten", counted)
    return run


def grows(net):
    return any(projection.growth is not None for projection in net.projections.values())


@pytest.mark.parametrize("name", CASES)
def test_a_replay_changes_no_bit(name, both_ways, device):
    case = CASES[name]

    def run():
        net = case.build("torch", torch.float32).to(device)
        inputs = {key: x.float() for key, x in case.inputs(net, 2).items()}
        if case.trials:
            trainer = Trainer(net, schedule=case.schedule, unfed=list(net.layers))
            trainer.step(inputs, learn=any(p._learns for p in net.projections.values()))
        else:
            fading = torch.linspace(1, 0.5, 12)
            inputs = {key: torch.stack([x * f for f in fading]) for key, x in inputs.items()}
            net.run(12 * case.dt, inputs, batch_size=2)
        return visible_state(net)

    as_is, replayed, shortened = both_ways(run)
    torch.testing.assert_close(replayed, as_is, rtol=0, atol=0)
    assert shortened or grows(case.build())


# A step in which synapses come and go is never replayed, so there would be nothing to compare.
@pytest.mark.parametrize("name", [n for n in list(CASES)[::4] if not grows(CASES[n].build())])
def test_a_replay_gives_the_same_gradients(name, both_ways):
    case = CASES[name]

    def run():
        net = case.build("torch")
        net.requires_grad_()
        inputs = {key: x.requires_grad_() for key, x in case.inputs(net, 2).items()}
        net.run(12 * case.dt, inputs, batch_size=2)
        total = sum(
            x.sum() for _, x in net.named_buffers(remove_duplicate=False) if x.requires_grad
        )
        total.backward()
        return visible_state(net), [x.grad for x in (*inputs.values(), *net.parameters())]

    as_is, replayed, shortened = both_ways(run)
    assert shortened and any(grad is not None and grad.any() for grad in as_is[1])
    torch.testing.assert_close(replayed[0], as_is[0], rtol=0, atol=0)
    torch.testing.assert_close(replayed[1], as_is[1], rtol=1e-9, atol=1e-12, equal_nan=True)
