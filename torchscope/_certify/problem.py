"""What the tree and its bounds ask of a problem: minimise `f(w Z) + l2 / 2 |w|^2` over sparse w.

Z has a row for each of the p columns of X, centred if there is a free bias. Its last row, number p,
belongs to the intercept, which is neither counted nor penalised. That row is zero if no intercept
has to be fitted. `w Z` is called the *predictor*.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._head.data.design import HostDesign
from .._head.data.problem import HeadProblem
from .._support.devices import chunk_length
from .limits import require_memory

# Entries that are centred at a time.
_CHUNK = 1 << 18


class SupportFits(NamedTuple):
    """The fits on a batch of b supports of t columns."""

    #: The loss to be expected once the weights are stored in the head.
    losses: Tensor
    #: No weights on the support have a lower loss, in exact arithmetic.
    bounds: Tensor
    #: (b, t + 1), with the bias for the centred columns last.
    weights: Tensor


class Problem(Protocol):
    #: Z, of shape (p + 1, n).
    columns: Tensor
    #: The mean that was subtracted from each column, or zeros if there is no free bias.
    means: Tensor
    l2: float
    #: (p + 1,): the most error of each entry of the computed `Z a`, for a from `dual` of norm 1.
    product_errors: Tensor

    def value(self, predictor: Tensor) -> Tensor:
        """f at each row of `predictor`."""

    def derivatives(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of f and the diagonal of its Hessian, at each row of `predictor`."""

    def dual(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """A dual point a for each row of `predictor`, and a value that is at most `-f*(a)`.

        a is close to the gradient of f, and orthogonal to the intercept's row. f* is the convex
        conjugate of f. The value and `product_errors` allow for the rounding of a.
        """

    def fit(self, supports: Tensor, cutoff: float, start: Tensor | None) -> SupportFits:
        """Minimise the loss on each row of the (b, t) column indices `supports`.

        `start` holds (b, t + 1) weights to begin from. A fit may be left unfinished once its lower
        bound reaches `cutoff`.
        """

    def redundant(self, kept: Tensor) -> Tensor:
        """A (p,) mask of columns that can be left out without raising the best loss.

        `kept` lists the columns that every support must contain.
        """


class DenseData(NamedTuple):
    """A head's rows of positive weight, in float64."""

    columns: Tensor
    means: Tensor
    targets: Tensor
    weights: Tensor
    offset: Tensor
    #: The value of a bias that is not trained, or 0.
    frozen_bias: float
    free_bias: bool
    #: The machine epsilon of the head's dtype.
    eps: float


def dense_data(head: HeadProblem) -> DenseData:
    """Copy the head's data to float64. Raises `MemoryLimit` if the copy would be too large."""
    design, bias, weights = head.design, head.bias, head.loss.weights[0]
    # Data that is already on the device may be copied once. Sparse data, or data on the host, can
    # be far larger as a dense copy, so `MAX_BYTES` applies.
    on_device = 0 if isinstance(design, HostDesign) else design.entries
    require_memory(8 * design.rows * design.width, allowed=8 * on_device)
    # Column 0 is fetched a second time, only to allocate the intercept's row.
    index = torch.arange(design.width + 1, device=weights.device) % design.width
    columns = design.columns(index, weights.dtype).contiguous()
    columns[-1] = 0
    targets, offset = head.loss.targets[0], torch.zeros_like(weights)
    free_bias = bias is not None and bias.requires_grad
    if head.offset is not None:
        offset += head.offset[0]
    frozen_bias = 0.0 if bias is None or free_bias else float(bias)
    if not (weighted := weights > 0).all():
        columns, targets, weights, offset = (
            part[..., weighted] for part in (columns, targets, weights, offset)
        )
    means = centre(columns, weights) if free_bias else torch.zeros_like(columns[:, 0])
    eps = torch.finfo(head.weight.dtype).eps
    return DenseData(columns, means, targets, weights, offset, frozen_bias, free_bias, eps)


def dual_gains(problem: Problem, dual: Tensor, products: Tensor, errors: Tensor) -> Tensor:
    """At least `g^2 / (2 l2)` for the exact `g = Z a`: the most that a column lowers a dual bound.

    `products` is the computed g for each row a of `dual`, and `errors` the `product_errors` of the
    same columns. Dividing by a small ridge magnifies those, most of all for large columns.
    """
    lengths = torch.linalg.vector_norm(dual, dim=1, keepdim=True)
    return products.abs().addcmul_(lengths, errors).square_().div_(2 * problem.l2)


def centre(vectors: Tensor, weights: Tensor) -> Tensor:
    """Subtract each row's weighted mean from `vectors` in place, and return the means.

    Each entry is left with an error of about `EPS` times its centred size, however large the mean.
    Constant rows, and no others, become exactly zero.
    """
    shares = weights / weights.sum()
    means = []
    for part in vectors.split(chunk_length(vectors, len(shares), _CHUNK)):
        # `sum` adds pairwise. A matrix product would accumulate more rounding error.
        mean = (part * shares).sum(1, keepdim=True)
        # The rounded mean of a constant may differ from the constant.
        mean = mean.clamp(part.amin(1, keepdim=True), part.amax(1, keepdim=True))
        # If the mean is far larger than the spread, its rounding error is still in the vector. A
        # second pass removes it.
        rest = (part.sub_(mean) * shares).sum(1, keepdim=True)
        part.sub_(rest)
        means.append((mean + rest)[:, 0])
    return torch.cat(means)
