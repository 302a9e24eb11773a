"""Batches of sequences: their layout and lengths, and what is taken over time."""

import copy
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

import torchbio as bio
from torchbio.layers import LIF, AdaptiveLIF, LeakyIntegrator, RateSource, SequenceDropout
from torchbio.synapses import TsodyksMarkram

same = torch.testing.assert_close
LENGTHS = [5, 9, 2, 5]


def chain():
    cells = [AdaptiveLIF(8, refractory=1.0), nn.Linear(8, 3), LeakyIntegrator(3)]
    return nn.Sequential(nn.Linear(4, 8), *cells).double()


def inputs(steps=10):
    return (3 * torch.rand(steps, 4, 4, dtype=torch.float64)).requires_grad_()


def test_batch_first_swaps_inputs_and_outputs(engine):
    step, x = chain(), inputs()
    model = bio.Unroll(step, engine=engine, batch_first=True)
    same(model(x.transpose(0, 1), LENGTHS), bio.Unroll(step)(x, LENGTHS).transpose(0, 1))
    assert model.engine_used == engine
    with pytest.raises(ValueError, match=r"\[batch, time, \.\.\.\]"):
        model(torch.rand(4))


def test_each_row_gives_what_it_gives_alone(engine):
    step, x = chain(), inputs()
    model, wrt = bio.Unroll(step, engine=engine), [x, *step.parameters()]
    padding = torch.arange(10)[:, None, None] >= torch.tensor(LENGTHS)[:, None]
    y = model(x.masked_fill(padding, torch.nan), torch.tensor(LENGTHS))
    assert model.engine_used == engine
    state = torch.cat([step[1].v, step[1].a], 1)
    found = torch.autograd.grad((y + 1).square().sum() + state.sum(), wrt)
    loss = 0
    for row, length in enumerate(LENGTHS):
        alone = bio.Unroll(step, engine="torch")(x[:length, row : row + 1])[:, 0]
        end = torch.cat([step[1].v[0], step[1].a[0]])
        same((y[:length, row], state[row]), (alone, end))
        assert not y[length:, row].any()
        loss = loss + (alone + 1).square().sum() + end.sum()
    same(found, torch.autograd.grad(loss, wrt))


@pytest.mark.parametrize("grad", [False, True])
def test_rows_go_on_from_their_own_ends_with_spikes_under_way(grad):
    net = bio.Network(seed=1).double()
    net.add("input", LIF(4, role="input"))
    net.add("output", LeakyIntegrator(2))
    net.connect("input", "output", delay=4.0, synapse=TsodyksMarkram())
    model, x, more = bio.Unroll(net, reset=False), inputs() / 6, inputs() / 6
    with torch.set_grad_enabled(grad):
        model({"input": x}, LENGTHS)
        found = model({"input": more})["output"]
        for row, length in enumerate(LENGTHS):
            whole = torch.cat([x[:length, row], more[:, row]])[:, None]
            same(found[:, row], bio.Unroll(net)(whole)["output"][length:, 0])
    assert found[0].any()


@pytest.mark.parametrize("in_order", [False, True])
def test_a_packed_sequence_comes_back_packed(in_order):
    lengths = sorted(LENGTHS, reverse=True) if in_order else LENGTHS
    model, rows = bio.Unroll(chain(), batch_first=True), [inputs(n)[:, 0] for n in lengths]
    found = unpack_sequence(model(pack_sequence(rows, enforce_sorted=in_order)))
    same(found, [model(row[None])[0] for row in rows])


@pytest.mark.parametrize(
    ("lengths", "message"),
    [([1, 2], "4 rows"), ([0, 1, 2, 3], "not 0"), ([1, 2, 3, 11], "not 11"), ([1.5] * 4, "whole")],
)
def test_wrong_lengths_are_refused(lengths, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bio.Unroll(chain())(inputs(), lengths)


@pytest.mark.parametrize("step", [nn.BatchNorm1d(4), LIF(4, intrinsic=True)])
def test_what_would_learn_from_padding_is_named(step):
    with pytest.warns(UserWarning, match="body learns from the padding"):
        bio.Unroll(nn.Sequential(OrderedDict(body=step)))(torch.rand(10, 4, 4), LENGTHS)


@pytest.mark.parametrize("rows", [[1, -1], torch.tensor([False, True, False, True])])
def test_a_reset_of_some_rows_keeps_the_others_and_their_gradient(engine, rows):
    step, x, more = chain(), inputs(), inputs()
    model = bio.Unroll(step, reset=False, engine=engine)
    model(x)
    bio.reset_state(step, rows)
    y = model(more)
    (gradient,) = torch.autograd.grad(y.sum(), x)
    whole, anew = bio.Unroll(step)(torch.cat([x, more]))[10:], bio.Unroll(step)(more)
    same((y[:, ::2], y[:, 1::2]), (whole[:, ::2], anew[:, 1::2]))
    same(gradient[:, ::2], torch.autograd.grad(whole.sum(), x)[0][:, ::2])
    assert gradient[:, ::2].any() and not gradient[:, 1::2].any()


@pytest.mark.parametrize(
    ("rows", "error"), [([4], IndexError), ([True], ValueError), ([0.5], TypeError)]
)
def test_wrong_rows_are_refused(rows, error):
    cell = LIF(3)
    cell(torch.rand(4, 3))
    with pytest.raises(error, match="reset_state: rows"):
        bio.reset_state(cell, rows)


@pytest.mark.parametrize("lengths", [None, LENGTHS])
def test_a_batch_norm_can_measure_time_and_batch_together(engine, lengths):
    step = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), LIF(6)).double()
    (linear, norm, cell), x = copy.deepcopy(step), inputs()
    model = bio.Unroll(step, engine=engine, norm_over_time=True)
    y = model(x, lengths)
    rows = [x[:n, row] for row, n in enumerate(lengths or [10] * 4)]
    currents = norm(linear(torch.cat(rows))).split([len(row) for row in rows])
    expected = [bio.Unroll(cell, engine="torch")(current) for current in currents]
    same([y[: len(row), n] for n, row in enumerate(rows)], expected)
    same(step[1].state_dict(), norm.state_dict())
    same(torch.autograd.grad(y.sum(), x), torch.autograd.grad(torch.cat(expected).sum(), x))
    assert model.engine_used == engine


def test_a_batch_norm_over_time_can_feed_a_network():
    net = bio.Network(seed=1)
    net.add("input", RateSource(4))
    model = bio.Unroll(nn.Sequential(nn.BatchNorm1d(4), net), norm_over_time=True)
    y = model(torch.rand(10, 4, 4) + torch.arange(10.0)[:, None, None])["input"]
    same(y.mean((0, 1)), torch.zeros(4))
    assert (y[0] < -1).all()


def test_a_batch_norm_that_cannot_see_all_steps_is_refused():
    class Own(nn.Sequential):
        pass

    with pytest.raises(ValueError, match="batch norm '0'"):
        bio.Unroll(Own(nn.BatchNorm1d(4)), norm_over_time=True)(torch.rand(3, 2, 4))


def test_sequence_dropout_keeps_each_rows_mask_until_its_reset():
    dropout, x = SequenceDropout(0.25), torch.ones(6, 3, 400, requires_grad=True)
    found = []
    for engine in ("torch", "fused"):
        model = bio.Unroll(copy.deepcopy(dropout), reset=False, engine=engine)
        y = model(x)
        bio.reset_state(model, [1])
        found.append((y, model(x), torch.autograd.grad(y.sum(), x)[0]))
    same(*found)
    y, later, gradient = found[0]
    same((y, gradient, later[:, ::2]), (y[:1].expand_as(y), y, y[:, ::2]))
    same(y.unique(), torch.tensor([0, 4 / 3]))
    assert abs((y == 0).float().mean() - 0.25) < 0.05
    assert not torch.equal(y[:, 0], y[:, 1]) and not torch.equal(later[:, 1], y[:, 1])
    same(model.eval()(x), x)
