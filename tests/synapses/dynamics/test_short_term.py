import math

import pytest
import torch
from torch import nn

import torchbio as bio
from tests.rigs import LAYOUTS, Rig, activity
from torchbio.learning import STDP
from torchbio.synapses import Projection, TsodyksMarkram

USE = torch.linspace(0.1, 0.8, 15).double().reshape(3, 5)


@pytest.mark.parametrize(
    ("storage", "delay", "use"), [(*layout, (0.3, USE)[n % 2]) for n, layout in enumerate(LAYOUTS)]
)
def test_releases_follow_the_equations(storage, delay, use, engine):
    synapse = TsodyksMarkram(U=use, tau_rec=9.0, tau_facil=5.0)
    rig = Rig("spikes", storage, delay, engine=engine, synapse=synapse)
    pre, _ = activity("spikes", 20)
    x, u, sent, left = 1.0, use, [], []
    for spike in rig.delayed(pre):
        sent.append((rig.start * u * x * spike).sum(-1))
        x, u = x * (1 - u * spike), u + use * (1 - u) * spike
        x, u = 1 + (x - 1) * math.exp(-1 / 9), use + (u - use) * math.exp(-1 / 5)
        left.append(x)
    record = rig.net.record(rig.projection, "x")
    torch.testing.assert_close(rig.received(pre), torch.stack(sent))
    torch.testing.assert_close(rig.projection.dense("x"), x * rig.present)
    torch.testing.assert_close(record["x"][-1], rig.projection.x)


@pytest.mark.parametrize("dt", [1.0, 0.1])
def test_a_regular_train_settles_at_the_closed_form(dt):
    rig = Rig("spikes", dt=dt, weight=0.2, synapse=TsodyksMarkram(U=0.4, tau_rec=80.0))
    period = round(20 / dt)
    train = (torch.arange(40 * period) % period == 0).double()[:, None, None].expand(-1, 1, 5)
    recovery = math.exp(-20 / 80)
    steady = 0.4 * (1 - recovery) / (1 - 0.6 * recovery)
    assert float(rig.received(train)[1 - period, 0, 0]) == pytest.approx(steady)


def test_time_constants_of_zero_leave_a_static_synapse(engine):
    rig = Rig("spikes", engine=engine, weight=1.0, synapse=TsodyksMarkram(U=0.2, tau_rec=0.0))
    assert rig.received(torch.ones(3, 1, 5))[:, 0, 0].tolist() == pytest.approx([0, 1, 1])


def test_a_rule_sees_whole_spikes_however_depressed_the_synapse(engine):
    rigs = [Rig("spikes", engine=engine, rule=STDP(), synapse=s) for s in (None, TsodyksMarkram())]
    for rig in rigs:
        rig.run(*activity("spikes", 12))
    assert torch.equal(rigs[0].projection.weight, rigs[1].projection.weight)


@pytest.mark.parametrize("shape", [(), (1, 2)])
def test_autograd_reaches_the_constants_while_a_rule_learns(shape):
    use = nn.Parameter(torch.full(shape, 0.3))
    synapse = TsodyksMarkram(U=use, tau_rec=10.0)
    projection = Projection(2, 1, weight=0.5, synapse=synapse, rule=STDP(1e-6))
    total = 0
    for _ in range(2):
        total = total + projection(torch.ones(1, 2)).sum()
        projection.learn(torch.ones(1, 2), torch.ones(1, 1))
    total.backward()
    assert float(use.grad.sum()) == pytest.approx(2 - 2 * 0.3 * math.exp(-0.1), rel=1e-4)
    bio.reset_state(projection)
    assert (projection.x == 1).all()


@pytest.mark.parametrize("shape", [(), (1, 2)])
def test_a_silent_sender_gets_the_gradient_that_its_spike_would(shape):
    x = torch.zeros(1, 2, requires_grad=True)
    synapse = TsodyksMarkram(U=torch.full(shape, 0.25))
    Projection(2, 1, weight=2.0, synapse=synapse)(x).sum().backward()
    assert x.grad.tolist() == [[0.5, 0.5]]
