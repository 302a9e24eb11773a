"""Recordings carry gradients."""

import copy
import io

import numpy as np
import pytest
import torch
from torch import nn

import torchbio as bio
from tests.gradients import mixed
from torchbio.layers import LIF


def network(engine):
    net = bio.Network(engine=engine).double()
    current = nn.Parameter(torch.linspace(0.1, 0.4, 4).double())
    return net, net.add("cells", LIF(4, i_offset=current, tau=nn.Parameter(torch.tensor(8.0))))


def by_hand(name, steps):
    net, cells = network("torch")
    return torch.stack([(net(), getattr(cells, name))[1] for _ in range(steps)]), cells


def slope(trace, cells):
    return torch.autograd.grad(mixed([trace.double()]), [cells.tau, cells.i_offset])


@pytest.mark.parametrize("recompute", [None, 4])
def test_a_thinned_and_limited_trace_of_a_view(engine, recompute):
    net, cells = network(engine)
    record = net.record(cells[::2], "v", every=3, limit=4)
    for duration in (7.0, 1.0, 11.0):
        net.run(duration, recompute=recompute)
    whole, twin = by_hand("v", 19)
    torch.testing.assert_close(slope(record["v"], cells), slope(whole[2::3, :, ::2][-4:], twin))


def test_spike_counts_and_rates(engine):
    net, cells = network(engine)
    counted, rated = net.record(cells, "spike", every=5), net.record(cells, "spike")
    net.run(20.0)
    whole, twin = by_hand("spike", 20)
    found = torch.cat([counted["spike"], rated.rates()[None]])
    expected = torch.cat([whole.unflatten(0, (4, 5)).sum(1), whole.mean(0)[None] * 1000])
    assert found.tolist() == expected.tolist()
    torch.testing.assert_close(slope(found, cells), slope(expected, twin), rtol=1e-5, atol=0)


def test_a_recorder_serves_one_optimisation_step_after_another(engine):
    net, cells = network(engine)
    record, found = net.record(cells, "v"), []
    for _ in range(3):
        bio.reset_state(net)
        net.run(6.0)
        found.append(slope(record["v"][-6:], cells))
    assert len(record) == 18 and not record["v"].requires_grad
    torch.testing.assert_close(found[2], found[0])


def test_a_trace_with_a_gradient_still_goes_to_numpy_and_to_files():
    net, cells = network("auto")
    record = net.record(cells, "v")
    net.run(5.0)
    trace, file = record["v"], io.BytesIO()
    assert trace.requires_grad
    assert np.asarray(trace[:, 0]).tolist() == trace[:, 0].numpy().tolist() == trace[:, 0].tolist()
    torch.save(trace, file), file.seek(0)
    for plain in (
        torch.load(file, weights_only=True),
        copy.deepcopy(trace),
        copy.copy(record)["v"],
    ):
        assert type(plain) is torch.Tensor and not plain.requires_grad and torch.equal(plain, trace)


def test_a_trace_mixes_with_other_kinds_of_tensor_and_gives_plain_gradients():
    class Other(torch.Tensor):
        pass

    net, cells = network("auto")
    record = net.record(cells, "v")
    net.run(5.0)
    assert type(record["v"] * torch.ones(4).as_subclass(Other)) is Other
    assert {type(x) for x in slope(record["v"], cells)} == {torch.Tensor}
