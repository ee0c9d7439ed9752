"""The Ising model, fitted by pseudo-likelihood."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import checks


class IsingModel(nn.Module):
    """p spins with `P(x)` proportional to `exp(x' couplings x / 2)`.

    The parameter `weight` has one entry for each pair of spins, in the order of `pairs`, so
    `sparsity` counts edges and `model.pairs[optimizer.support]` lists them.
    """

    pairs: Tensor

    def __init__(self, p: int, *, device: Any = None, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.p = checks.count("p", p, 2)
        pairs = torch.triu_indices(self.p, self.p, 1, device=device).T
        self.register_buffer("pairs", pairs, persistent=False)
        self.weight = nn.Parameter(torch.zeros(len(pairs), device=device, dtype=dtype))

    @property
    def couplings(self) -> Tensor:
        """The symmetric (p, p) matrix with a zero diagonal, as a detached copy."""
        return self._matrix().detach()

    def _matrix(self) -> Tensor:
        upper = self.weight.new_zeros(self.p, self.p).index_put(self.pairs.unbind(1), self.weight)
        return upper + upper.T

    def forward(self, spins: Any) -> Tensor:
        """The negative log pseudo-likelihood of (n, p) spins, -1/1 or 0/1, summed over the spins
        of a row and averaged over the rows."""
        spins = checks.as_tensor("spins", spins, self.weight.device).to(self.weight.dtype)
        if spins.ndim != 2 or spins.shape[1] != self.p or not len(spins):
            raise ValueError(
                f"spins has shape {tuple(spins.shape)}; pass a matrix of shape (n, {self.p}) with "
                "at least one row."
            )
        if not (spins.abs() == 1).all():
            valid = (spins == 1) | (spins == (-1 if (spins == -1).any() else 0))
            checks.require("spins", spins, valid, "code all spins as -1/1, or all as 0/1")
            spins = 2 * spins - 1
        return -F.logsigmoid(spins * (spins @ (2 * self._matrix()))).sum() / len(spins)

    def extra_repr(self) -> str:
        return f"p={self.p}"
