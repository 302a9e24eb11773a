import pytest
import torch

import torchbio as bio
from tests.rigs import LAYOUTS, Rig, activity
from torchbio._core import components_in
from torchbio.learning import STDP
from torchbio.synapses import Projection, SynapseModel


@pytest.mark.parametrize("sends", ["spikes", "rates"])
@pytest.mark.parametrize(("storage", "delay"), LAYOUTS)
def test_signals_arrive_after_their_delay(storage, delay, sends, engine):
    rig = Rig(sends, storage, delay, engine=engine)
    pre, _ = activity(sends, 14)
    torch.testing.assert_close(rig.received(pre), (rig.delayed(pre) * rig.start).sum(-1))


def test_a_delay_is_the_whole_latency_rounded_to_steps(engine):
    rig = Rig("spikes", delay="each", dt=0.1, engine=engine, weight=torch.eye(5)[0].expand(3, 5))
    pulse = torch.zeros(12, 1, 5)
    pulse[0] = 1
    for delays, lags in (([0.0, 0.1, 0.2], [1, 1, 2]), ([0.3, 0.74, 0.76], [3, 7, 8])):
        rig.projection.delay = torch.tensor(delays)[:, None]
        assert rig.received(pulse)[:, 0].argmax(0).tolist() == lags


def test_the_weight_is_the_one_at_arrival(engine):
    rig = Rig("spikes", delay="uniform", engine=engine, weight=1.0)
    rig.run(torch.tensor([1.0, 0.0])[:, None, None].expand(2, 1, 5))
    rig.projection.set_weight(2.0)
    assert rig.received(torch.zeros(3, 1, 5))[:, 0, 0].tolist() == [0, 10, 0]


@pytest.mark.parametrize("delay", ["uniform", "each"])
def test_spikes_under_way_survive_a_longer_delay_but_not_a_reset(delay, engine):
    rig = Rig("spikes", delay=delay, engine=engine, weight=1.0)
    shape, pulse = rig.projection.delay.shape, torch.zeros(7, 1, 5)
    rig.projection.delay = torch.full(shape, 4.0)
    pulse[5] = 1
    rig.run(pulse)
    rig.projection.delay = torch.full(shape, 9.0)
    assert rig.received(torch.zeros(20, 1, 5))[:, 0, 0].nonzero().tolist() == [[5 + 9 - 7]]
    rig.run(pulse)
    bio.reset_state(rig.net)
    assert not rig.received(torch.zeros(12, 1, 5)).any()


def test_each_row_can_have_its_own_delay(engine):
    rig = Rig("spikes", engine=engine)
    rig.projection.delay = torch.tensor([1.0, 4.0]).reshape(2, 1, 1)
    pulse = torch.zeros(6, 2, 5)
    pulse[0] = 1
    assert rig.received(pulse)[..., 0].argmax(0).tolist() == [1, 4]


def test_delays_stay_right_when_the_step_count_passes_32_bits(engine):
    rig = Rig("spikes", delay="each", engine=engine)
    for host in components_in(rig.net):
        host._tensor("_tick").fill_(2**31 - 5)
    pre, _ = activity("spikes", 14)
    torch.testing.assert_close(rig.received(pre), (rig.delayed(pre) * rig.start).sum(-1))


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_gradients_pass_through_the_delays_of_a_lone_projection(storage):
    projection = Projection(2, 1, weight=[[2.0, 3.0]], delay=[[1.0, 3.0]], storage=storage)
    x = torch.ones(4, 1, 2, requires_grad=True)
    y = bio.Unroll(projection)(x)
    y.sum().backward()
    assert y.flatten().tolist() == [2, 2, 5, 5]
    assert x.grad[:, 0].T.tolist() == [[2, 2, 2, 2], [3, 3, 0, 0]]


@pytest.mark.parametrize("delay", [1.0, [[1.0, 2.0]]])
def test_a_silent_sender_gets_its_gradient_with_either_kind_of_delay(delay):
    x = torch.zeros(1, 2, requires_grad=True)
    Projection(2, 1, weight=[[2.0, 3.0]], delay=delay)(x).sum().backward()
    assert x.grad[0, 0] == 2


class Graded(SynapseModel):
    def __init__(self):
        super().__init__()
        self.add_state("summed", per="post")

    def release(self, s, signal):
        return signal**2

    def transmit(self, s):
        s.summed = s.sum(s.weight * s.arrived, "senders")
        s.send(s.arrived)

    def deliver(self, s):
        s.send(-2 * s.summed)


@pytest.mark.parametrize(("storage", "delay"), LAYOUTS[::4])
def test_release_transmit_and_deliver_run_in_order(storage, delay, engine):
    rig = Rig("rates", storage, delay, engine=engine, synapse=Graded())
    pre, _ = activity("rates", 8)
    expected = (rig.delayed(pre**2) * (rig.present.double() - 2 * rig.start)).sum(-1)
    torch.testing.assert_close(rig.received(pre), expected)


def test_bad_delays_are_refused_and_change_nothing():
    projection = Rig("spikes", delay="uniform", rule=STDP()).projection
    for bad, message in ((-1.0, "at least 0"), (torch.inf, "finite"), (torch.ones(3, 5), "cannot")):
        with pytest.raises(ValueError, match=message):
            projection.delay = bad
        assert projection.delay == 3
