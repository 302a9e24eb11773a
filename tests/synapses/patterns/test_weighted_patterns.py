import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchbio.layers import LIF
from torchbio.synapses import DifferenceOfGaussians, FromMatrix, FromSparse, Gaussian, Projection


def squared_distances(sender, receiver, periodic):
    def places(shape):
        ring = [np.arange(n) / n for n in shape]
        line = [np.linspace(0, 1, n) if n > 1 else [0.5] for n in shape]
        return np.stack(np.meshgrid(*(ring if periodic else line), indexing="ij"), -1).reshape(
            -1, len(shape)
        )

    apart = np.abs(places(receiver)[:, None] - places(sender))
    return ((np.minimum(apart, 1 - apart) if periodic else apart) ** 2).sum(-1)


@given(
    st.lists(st.tuples(st.integers(1, 12), st.integers(1, 12)), min_size=1, max_size=3),
    st.sampled_from([0.03, 0.11, 0.6]),
    st.booleans(),
    st.booleans(),
)
def test_distance_patterns_equal_their_formula_over_all_pairs(sizes, sigma, periodic, surround):
    sender, receiver = zip(*sizes, strict=True)
    squared = squared_distances(sender, receiver, periodic)
    expected, pattern = np.exp(-squared / (2 * sigma**2)), Gaussian(sigma, periodic=periodic)
    if surround:
        expected = expected - 0.3 * np.exp(-squared / (8 * sigma**2))
        pattern = DifferenceOfGaussians(sigma, 2 * sigma, amplitude_neg=0.3, periodic=periodic)
    expected[np.abs(expected) <= 0.01 * (0.7 if surround else 1.0)] = 0.0
    projection = Projection(sender, receiver, pattern)
    np.testing.assert_allclose(projection.dense(), expected, atol=1e-7)
    assert len(projection.indices()[0]) == np.count_nonzero(expected)


def test_a_gaussian_can_leave_out_self_connections():
    cells = LIF(5)
    weights = Projection(cells, cells, Gaussian(0.5, self_connections=False)).dense()
    assert torch.equal(weights == 0, torch.eye(5, dtype=torch.bool))


def test_large_sparse_patterns_never_visit_all_pairs():
    size = 300_000  # A matrix of all pairs would take 360 GB.
    assert len(Projection(size, size, Gaussian(0.5 / size, periodic=True)).weight) == 3 * size
    assert len(Projection(size, size, FromSparse(scipy.sparse.eye(size))).weight) == size


@pytest.mark.parametrize(
    "matrix",
    [
        [[None, 0.0, 2.0], [3.0, None, None]],
        np.array([[None, 0, 2], [3, None, None]]),
        torch.tensor([[torch.nan, 0.0, 2.0], [3.0, torch.nan, torch.nan]]),
        np.ma.masked_equal([[9, 0, 2], [3, 9, 9]], 9),
    ],
)
def test_a_dense_matrix_tells_absent_from_zero(matrix):
    projection = Projection(3, 2, FromMatrix(matrix))
    assert projection.dense().tolist() == [[0, 0, 2], [3, 0, 0]]
    assert [index.tolist() for index in projection.indices()] == [[1, 0, 0], [0, 1, 2]]


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "torch", "torch_csr"])
def test_a_sparse_matrix_gives_synapses_and_weights(form):
    post, pre, values = [1, 0, 0, 1], [0, 2, 1, 0], [1.0, 2.0, 0.0, 2.0]
    if form.startswith("torch"):
        matrix = torch.sparse_coo_tensor([post, pre], values, (2, 3))
        matrix = matrix.to_sparse_csr() if form == "torch_csr" else matrix
    else:
        matrix = scipy.sparse.coo_array((values, (post, pre)), (2, 3)).asformat(form)
    projection = Projection(3, 2, FromSparse(matrix))
    assert projection.dense().tolist() == [[0, 0, 2], [3, 0, 0]]
    assert len(projection.indices()[0]) == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Projection(3, 2, FromMatrix(np.ones((3, 2)))), r"\[post, pre\] is \(2, 3\)"),
        (lambda: Projection(3, 2, FromSparse(scipy.sparse.eye(3))), r"\[post, pre\] is \(2, 3\)"),
        (lambda: FromMatrix([[1.0], [1.0, 2.0]]), "equal length"),
        (lambda: FromMatrix([[np.inf]]), "finite"),
        (lambda: FromMatrix(scipy.sparse.eye(2)), "use FromSparse"),
        (lambda: FromSparse(np.eye(2)), "use FromMatrix"),
        (lambda: Gaussian(0.0), "sigma must be positive"),
        (lambda: Projection((2, 2), 4, Gaussian(0.1)), "equally many dimensions"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
