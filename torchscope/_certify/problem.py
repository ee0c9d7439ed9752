"""What the tree and its bounds ask of a problem: minimise `f(w Z) + l2 / 2 |w|^2` over sparse w.

Z has a row for each of the p columns of X, centred if there is a free bias. Its last row, number
p, is the intercept's, which is neither counted nor penalised. It is zero where none is needed.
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


class Fits(NamedTuple):
    """The fits on a batch of b supports of t columns."""

    losses: Tensor
    #: No weights on the support have a lower loss.
    bounds: Tensor
    #: (b, t + 1), with the bias for the centred columns last.
    weights: Tensor


class Problem(Protocol):
    columns: Tensor
    #: What centring took from each column.
    means: Tensor
    l2: float

    def value(self, predictor: Tensor) -> Tensor:
        """f at each row of `predictor`."""

    def derivatives(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of f, and the diagonal of its Hessian."""

    def dual(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """A vector a near the gradient and orthogonal to the intercept's row, and `-f*(a)`."""

    def fit(self, supports: Tensor, cutoff: float, start: Tensor | None) -> Fits:
        """Fits whose bound has passed `cutoff` may be left unfinished."""

    def redundant(self, kept: Tensor) -> Tensor:
        """A mask of columns without which the least loss is the same."""


class Data(NamedTuple):
    """A head's rows of positive weight, in float64."""

    columns: Tensor
    means: Tensor
    targets: Tensor
    weights: Tensor
    #: The user's offset and a frozen bias.
    offset: Tensor
    free_bias: bool
    #: The rounding error of the head's weights.
    eps: float


def data_of(head: HeadProblem) -> Data:
    design, bias, weights = head.design, head.bias, head.loss.weights[0]
    # What the device holds may be copied once, but sparse data or the host's may not fit on it.
    held = 0 if isinstance(design, HostDesign) else design.entries
    require_memory(8 * design.rows * design.width, allowed=8 * held)
    # The intercept's row is a copy of column 0 until it is overwritten.
    index = torch.arange(design.width + 1, device=weights.device) % design.width
    columns = design.columns(index, weights.dtype).contiguous()
    columns[-1] = 0
    targets, offset = head.loss.targets[0], torch.zeros_like(weights)
    free_bias = bias is not None and bias.requires_grad
    if head.offset is not None:
        offset += head.offset[0]
    if bias is not None and not free_bias:
        offset += bias
    if not (counted := weights > 0).all():
        columns, targets, weights, offset = (
            part[..., counted] for part in (columns, targets, weights, offset)
        )
    means = centre(columns, weights) if free_bias else torch.zeros_like(columns[:, 0])
    return Data(
        columns, means, targets, weights, offset, free_bias, torch.finfo(head.weight.dtype).eps
    )


def centre(vectors: Tensor, weights: Tensor) -> Tensor:
    """Subtract the weighted means in place, and return them."""
    shares = weights / weights.sum()
    means = []
    for part in vectors.split(chunk_length(vectors, len(shares), _CHUNK)):
        # `sum` adds in a cascade, where a matrix product would drift over many repeated values.
        mean = (part * shares).sum(1, keepdim=True)
        # A mean far above the spread is rounded by more than the spread's own rounding.
        rest = (part.sub_(mean) * shares).sum(1, keepdim=True)
        part.sub_(rest)
        means.append((mean + rest)[:, 0])
    return torch.cat(means)
