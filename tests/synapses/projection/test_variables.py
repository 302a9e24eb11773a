import math

import pytest
import torch

import torchbio as bio
from tests.rigs import PRESENT, Rig, activity
from torchbio.learning import IBCM, STDP, DopamineCovariance
from torchbio.synapses import TsodyksMarkram

pytestmark = pytest.mark.parametrize("storage", ["masked", "sparse"])


def depressed(storage, **options):
    """Each synapse has had one spike, a step ago."""
    rig = Rig("spikes", storage, synapse=TsodyksMarkram(U=0.5, tau_rec=10.0), **options)
    rig.run(torch.tensor([1.0, 0.0])[:, None, None].expand(2, 1, 5))
    return rig


def left(steps, tau=10):
    return 1 - 0.5 * math.exp(-steps / tau)


def test_one_receivers_weights_are_read_and_set(storage):
    rig = Rig("rates", storage)
    receiver = rig.projection[1]
    assert receiver.senders.tolist() == [1, 2]
    assert torch.equal(receiver.weight, rig.start[1, 1:3])
    receiver.weight = [7.0, 8.0]
    rig.start[1, 1:3] = torch.tensor([7.0, 8.0])
    assert torch.equal(rig.projection.dense(), rig.start)
    torch.testing.assert_close(rig.received(torch.ones(2, 1, 5))[1, 0], rig.start.sum(1))


def test_a_variable_per_receiver_is_read_and_set(storage):
    projection = Rig("rates", storage, rule=IBCM()).projection
    projection.theta = [1.0, 2.0, 3.0]
    projection[-1].theta = 5.0
    assert projection.theta.tolist() == [1, 2, 5]
    assert projection[1].theta == 2
    assert torch.equal(projection.dense("theta"), projection.theta[:, None] * PRESENT)


def test_a_constant_set_for_one_receiver_acts_there_alone(storage):
    rig = Rig("rates", storage, rule=IBCM())
    rig.projection[0].lr = 0.0
    rig.run(*activity("rates", 3))
    assert (rig.projection.dense() != rig.start).any(1).tolist() == [False, True, True]


def test_event_driven_state_is_shown_as_it_is_now(storage):
    rig = depressed(storage)
    rig.run(torch.zeros(4, 1, 5))
    for x in (rig.projection.x, rig.projection.synapse.x, rig.projection[2].x):
        torch.testing.assert_close(x, torch.full_like(x, left(5)))


def test_state_that_is_set_relaxes_from_that_moment(storage):
    rig = depressed(storage)
    rig.run(torch.zeros(4, 1, 5))
    rig.projection[0].x = 0.5
    rig.run(torch.zeros(3, 1, 5))
    assert rig.projection[0].x.flatten().tolist() == pytest.approx([left(3)] * 3)
    assert rig.projection[1].x.flatten().tolist() == pytest.approx([left(8)] * 2)


def test_a_time_constant_that_is_set_holds_from_that_moment(storage):
    rig = depressed(storage)
    rig.projection[0].tau_rec = 2.0
    rig.run(torch.zeros(3, 1, 5))
    assert float(rig.projection[0].x[0, 0]) == pytest.approx(left(1 + 3 * 5))
    assert float(rig.projection[1].x[0, 0]) == pytest.approx(left(4))


def test_a_matrix_sets_state_or_a_constant_in_either_storage(storage):
    rig = Rig("spikes", storage, weight=1.0, synapse=TsodyksMarkram(tau_rec=1e12, tau_facil=1e12))
    rig.projection.U = rig.start
    rig.projection.x = 1 - rig.start
    expected = (rig.start * (1 - rig.start)).sum(1)
    torch.testing.assert_close(rig.received(torch.ones(2, 1, 5))[1, 0], expected)


def test_a_checkpoint_brings_back_state_that_came_to_differ_between_synapses(storage, tmp_path):
    rig, fresh = depressed(storage, rule=STDP()), depressed(storage, rule=STDP())
    rig.projection[0].x = 0.1
    rig.projection[1].tau_minus = 3.0
    bio.io.save_checkpoint(rig.net, tmp_path / "net.pt")
    bio.io.load_checkpoint(fresh.net, tmp_path / "net.pt")
    for each in (rig, fresh):
        each.run(*activity("spikes", batch=1))
    for name in ("weight", "x", "post_trace"):
        assert torch.equal(fresh.projection.dense(name), rig.projection.dense(name))


def test_mistakes_are_named(storage):
    projection = Rig("rates", storage, rule=DopamineCovariance()).projection
    with pytest.raises(IndexError, match="has 3 receivers"):
        projection[3]
    with pytest.raises(AttributeError, match="weight"):
        _ = projection[0].wieght
    with pytest.raises(ValueError, match=r"receiver 1 has weight of shape \(2,\), not \(3,\)"):
        projection[1].weight = [1.0, 2.0, 3.0]
    with pytest.raises(ValueError, match="which all receivers share"):
        projection[1].reward = 1.0


@pytest.mark.parametrize("shape", [(5,), (1, 5), (3, 1), (3, 5), (2, 1, 1), (2, 3, 5)])
def test_a_constant_broadcasts_to_a_matrix_in_either_storage(storage, shape):
    use = torch.rand(shape, dtype=torch.float64)
    rig = Rig("spikes", storage, synapse=TsodyksMarkram(U=use))
    expected = (use * rig.start).sum(-1).expand(2, 3)
    torch.testing.assert_close(rig.received(torch.ones(2, 2, 5))[1], expected)


def test_a_constant_can_be_listed_in_the_order_of_the_indices(storage):
    use = torch.linspace(0.1, 0.8, 8).double()
    projection = Rig("spikes", storage, synapse=TsodyksMarkram(U=use)).projection
    assert torch.equal(projection.dense("U")[projection.indices()], use)
