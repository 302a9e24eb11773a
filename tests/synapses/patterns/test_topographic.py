import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchbio.layers import LeabraLayer
from torchbio.synapses import PoolToPool, Projection, Topographic


def mask(sender, receiver, pattern):
    return Projection(sender, receiver, pattern, weight=1.0).dense().bool()


@given(st.integers(1, 7), st.integers(0, 2), st.integers(-1, 0), st.booleans())
def test_a_receiver_sees_its_rectangle(width, stride, start, wrap):
    options = dict(size=(2, width), stride=(1, stride), start=(start, 0), wrap=wrap)
    expected = torch.zeros(3, 3, 4, 5, dtype=torch.bool)
    for y, x, down, across in itertools.product(range(3), range(3), range(2), range(width)):
        row, column = start + y + down, x * stride + across
        if wrap or (0 <= row < 4 and column < 5):
            expected[y, x, row % 4, column % 5] = True
    assert torch.equal(mask((4, 5), (3, 3), Topographic(**options)), expected.reshape(9, 20))
    back = mask((3, 3), (4, 5), Topographic(**options, reciprocal=True))
    assert torch.equal(back, expected.reshape(9, 20).T)


def test_rectangles_are_centred_by_default():
    layer, places = LeabraLayer(6), torch.arange(6)
    near = mask(layer, layer, Topographic(3, self_connections=False))
    assert torch.equal(near, (places[:, None] - places).abs() == 1)
    assert torch.equal(mask(6, 3, Topographic(2)), places // 2 == places[:3, None])


def test_pools_connect_as_wholes():
    expected = torch.kron(mask((2, 3), (1, 2), Topographic(2, stride=1)), torch.ones(3, 4).bool())
    assert torch.equal(mask((2, 3, 2, 2), (1, 2, 1, 3), Topographic(2, stride=1)), expected)
    for receiver, units in (((1, 4, 1, 2), 2), ((2, 2), 1)):
        blocks = torch.block_diag(*[torch.ones(units, 3)] * 4).bool()
        assert torch.equal(mask((2, 2, 3, 1), receiver, PoolToPool()), blocks)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mask((2, 2, 1, 3), 5, PoolToPool()), "as many pools"),
        (lambda: mask(4, 4, Topographic(1, stride=2)), "wholly outside"),
        (lambda: Topographic(0), "size is a whole number from 1"),
        (lambda: Topographic(2, start=1), "needs a stride"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
