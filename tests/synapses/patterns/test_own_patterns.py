import pytest
import torch

from torchbio.synapses import Connections, Pattern, Projection


def own(make):
    return type("Own", (Pattern,), {"connect": lambda self, ends: make(ends)})()


def test_a_pattern_of_ones_own_connects():
    every = torch.arange(3)
    ring = own(lambda ends: Connections.from_pairs(ends.shape, every.roll(1), every))
    assert torch.equal(Projection(3, 3, ring, weight=1.0).dense(), torch.eye(3).roll(1, 1))


@pytest.mark.parametrize(
    "made",
    [
        Connections.from_mask(torch.ones(3, 2, dtype=torch.bool)),
        Connections.from_counts((2, 3), torch.tensor([1, 0, 0]), torch.tensor([2])),
        Connections.from_counts((2, 3), torch.tensor([2, 0, 0]), torch.tensor([1, 0])),
        Connections.from_counts((2, 3), torch.tensor([1, 1, 0]), torch.tensor([1])),
        Connections.from_counts((2, 3), torch.tensor([1, 0, 0]), torch.tensor([1]), torch.ones(2)),
        Connections((2, 3), torch.tensor([0, 1, 1, 1]), torch.tensor([1])),
        torch.ones(2, 3),
    ],
)
def test_what_a_pattern_of_ones_own_returns_is_checked(made):
    with pytest.raises((ValueError, TypeError), match="connections of Own"):
        Projection(3, 2, own(lambda ends: made))
