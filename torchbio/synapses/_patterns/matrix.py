"""Patterns that take both the synapses and their weights from a matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .basic import Ends, Pattern, as_matrix
from .connections import Connections


def is_sparse(matrix: Any) -> bool:
    return (
        matrix.layout != torch.strided if isinstance(matrix, Tensor) else hasattr(matrix, "tocoo")
    )


def _as_weights(what: str, values: Tensor) -> Tensor:
    if values.is_complex() or values.isinf().any():
        raise ValueError(f"{what}: the weights must be real and finite.")
    return values if values.is_floating_point() else values.double()


class FromMatrix(Pattern):
    """The synapses and weights of a dense matrix. A weight of 0 is a synapse too.

    Args:
        weights: ``[post, pre]``, with None or NaN where there is no synapse, or masked there.
    """

    def __init__(self, weights: Any) -> None:
        if is_sparse(weights):
            raise TypeError("FromMatrix takes a dense matrix; use FromSparse for this one.")
        if isinstance(weights, np.ma.MaskedArray):
            weights = np.ma.filled(weights.astype(np.float64), np.nan)
        if not isinstance(weights, Tensor):
            try:
                weights = torch.from_numpy(np.array(weights, np.float64, order="C"))
            except (TypeError, ValueError):
                raise TypeError(
                    "FromMatrix: weights must be rows of equal length that hold numbers or None."
                ) from None
        self.weights = _as_weights("FromMatrix", weights.cpu())

    def connect(self, ends: Ends) -> Connections:
        weights = as_matrix("FromMatrix: the matrix", self.weights, ends)
        return Connections.from_mask(~weights.isnan(), weights)


class FromSparse(Pattern):
    """The synapses and weights of a sparse matrix. A stored 0 is a synapse, and repeated entries add.

    Args:
        weights: ``[post, pre]``: a SciPy sparse matrix or array, or a sparse tensor of any layout.
    """

    def __init__(self, weights: Any) -> None:
        if not is_sparse(weights):
            raise TypeError(
                f"FromSparse takes a SciPy or torch sparse matrix, not a {type(weights).__name__} "
                "that is dense; use FromMatrix."
            )
        self.shape = tuple(weights.shape)
        if len(self.shape) != 2 or (isinstance(weights, Tensor) and weights.dense_dim()):
            raise ValueError(f"FromSparse: the matrix needs 2 sparse dimensions, not {self.shape}.")
        if isinstance(weights, Tensor):
            entries = weights.detach().cpu().to_sparse_coo().coalesce()
            (self._post, self._pre), values = entries.indices(), entries.values()
        else:
            listed = weights.tocoo(copy=True)
            listed.sum_duplicates()
            self._post, self._pre = (torch.from_numpy(x).long() for x in (listed.row, listed.col))
            values = torch.from_numpy(listed.data)
        if values.isnan().any():
            raise ValueError("FromSparse: the matrix holds NaN. Leave absent synapses out of it.")
        self._values = _as_weights("FromSparse", values)

    def connect(self, ends: Ends) -> Connections:
        if self.shape != ends.shape:
            raise ValueError(
                f"FromSparse: the matrix has shape {self.shape}, but [post, pre] is {ends.shape}."
            )
        return Connections.from_pairs(ends.shape, self._post, self._pre, self._values)
