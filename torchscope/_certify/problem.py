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

EPS = torch.finfo(torch.float64).eps
# Entries that are centred at a time.
_CHUNK = 1 << 18


class SupportFits(NamedTuple):
    """The fits on a batch of b supports of t columns."""

    losses: Tensor
    #: No weights on the support have a lower loss.
    bounds: Tensor
    #: (b, t + 1), with the bias for the centred columns last.
    weights: Tensor


class Problem(Protocol):
    #: Z, of shape (p + 1, n).
    columns: Tensor
    #: The mean that was subtracted from each column, or zeros if there is no free bias.
    means: Tensor
    l2: float

    def value(self, predictor: Tensor) -> Tensor:
        """f at each row of `predictor`."""

    def derivatives(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of f and the diagonal of its Hessian, at each row of `predictor`."""

    def dual(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """A feasible dual point a for each row of `predictor`, and the value `-f*(a)`.

        a is close to the gradient of f, and orthogonal to the intercept's row. f* is the convex
        conjugate of f.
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
    #: The user's offset and a frozen bias.
    offset: Tensor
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
    if bias is not None and not free_bias:
        offset += bias
    if not (weighted := weights > 0).all():
        columns, targets, weights, offset = (
            part[..., weighted] for part in (columns, targets, weights, offset)
        )
    means = centre(columns, weights) if free_bias else torch.zeros_like(columns[:, 0])
    return DenseData(
        columns, means, targets, weights, offset, free_bias, torch.finfo(head.weight.dtype).eps
    )


def centre(vectors: Tensor, weights: Tensor) -> Tensor:
    """Subtract each row's weighted mean from `vectors` in place, and return the means."""
    shares = weights / weights.sum()
    means = []
    for part in vectors.split(chunk_length(vectors, len(shares), _CHUNK)):
        # `sum` adds pairwise. A matrix product would accumulate more rounding error.
        mean = (part * shares).sum(1, keepdim=True)
        # If the mean is far larger than the spread, its rounding error is still in the vector. A
        # second pass removes it.
        rest = (part.sub_(mean) * shares).sum(1, keepdim=True)
        part.sub_(rest)
        means.append((mean + rest)[:, 0])
    return torch.cat(means)
