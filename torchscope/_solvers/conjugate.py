"""Least squares for many rows that share one Hessian, each row on a support of its own.

A factorisation for each row costs s^3 / 3. A step of conjugate gradients for all rows is one matrix
product, and nothing of size s^2 is ever formed.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .common import positive


def newton_steps(
    hessian: Tensor, gradient: Tensor, mask: Tensor, small: Tensor | float, max_steps: int
) -> tuple[Tensor, bool]:
    """For each row g of `gradient` (..., r, p), the d that minimises d'Hd / 2 + g'd and is zero
    outside its row of `mask`. `hessian` is (..., p, p), and works best with a unit diagonal.

    A row has converged once the squared norm of its gradient is at most `small`, which broadcasts
    to (..., r, 1). Returns the rows d, and whether all converged within `max_steps`.
    """
    inside = mask.to(gradient.dtype)
    residual = -gradient * inside
    solution, direction = torch.zeros_like(residual), residual.clone()
    norm = _dots(residual, residual)
    for _ in range(max_steps):
        if (converged := norm <= small).all():
            return solution, True
        product = (direction @ hessian).mul_(inside)
        curvature = _dots(direction, product)
        length = (norm / positive(curvature)).masked_fill_(converged | (curvature <= 0), 0.0)
        solution.addcmul_(direction, length)
        residual.addcmul_(product, length, value=-1)
        last_norm, norm = norm, _dots(residual, residual)
        carried = (norm / positive(last_norm)).masked_fill_(length == 0, 0.0)
        torch.addcmul(residual, direction, carried, out=direction)
    return solution, bool((norm <= small).all())


def _dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)
