"""A linear head's objective as data, whether the user declared it or it was recognised."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._support.devices import widest_dtype
from ..._support.memory import require_room
from ..losses.named import Loss
from .design import Design

Gradients = dict[Tensor, Tensor]

# Outputs are computed from the live columns alone if those have at most this many entries.
_MAX_GATHERED = 1 << 26
# On a CPU, a product with a larger X stays in X's dtype, because converting X would be slow.
_MAX_CONVERTED = 1 << 24

#: How many tables of rows x outputs exist at once, as counted at the peaks: in one evaluation of a
#: loss, in a fit, and while a plain closure is probed for its loss.
TABLES_TO_EVALUATE, TABLES_TO_FIT, TABLES_TO_RECOGNISE = 3, 11, 18


def require_tables(
    tables: int, rows: int, outputs: int, dtype: torch.dtype, device: torch.device
) -> None:
    """Raise a ValueError unless so many tables of rows x outputs fit in the device's memory."""
    remedy = (
        "fit a sample of the rows, take mini-batches under steps_per_epoch, or use fewer outputs, "
        "for example by merging rare classes"
    )
    require_room(rows, outputs, tables, dtype, device, remedy)


@dataclass
class HeadProblem:
    """`loss(W X' + b + offset) + l2 / 2 |W|^2 + bias_l2 / 2 |b|^2 + constant`, for one rank."""

    design: Design
    loss: Loss
    weight: Tensor
    bias: Tensor | None
    l2: float
    #: The relative rounding error of the closure's own loss.
    eps: float
    bias_l2: float = 0.0
    constant: float = 0.0
    #: How far `constant` and the loss's coefficients may be off, for a recognised problem.
    uncertainty: float = 0.0
    #: True if the weight is stored as (inputs, outputs), as in `x @ weight`.
    transposed: bool = False
    #: Added to the outputs: (1, n) or (k, n).
    offset: Tensor | None = None

    @staticmethod
    def working_dtype(weight: Tensor, features: Tensor, outputs: int) -> torch.dtype:
        """The dtype that a fit begins in: float64, except for many outputs on float32 data.

        Those change to float64 if their columns turn out to be collinear.
        """
        single = outputs > 8 and torch.float64 not in (weight.dtype, features.dtype)
        return torch.float32 if single else widest_dtype(weight.device)

    @property
    def dtype(self) -> torch.dtype:
        return self.loss.weights.dtype

    @property
    def outputs(self) -> int:
        return self.weight.numel() // self.design.width

    def in_float64(self) -> HeadProblem:
        """The same problem, with float64 as its working dtype. X is not converted."""
        if self.dtype == torch.float64:
            return self
        offset = None if self.offset is None else self.offset.double()
        return replace(self, loss=self.loss.in_float64(), offset=offset)

    def require_tables(self, tables: int) -> None:
        require_tables(tables, self.design.rows, self.outputs, self.dtype, self.weight.device)

    def predictor(self) -> Tensor:
        """The (k, n) outputs at the present parameters, from X itself and not from any cache."""
        weight, design = self.weight.detach(), self.design
        # An accelerator may round the factors of a float32 product to ten bits (TF32).
        exact = self.dtype if weight.is_cpu else widest_dtype(weight.device)
        live = weight.any(0).nonzero()[:, 0]
        if len(live) <= design.width // 8 and len(live) * design.rows <= _MAX_GATHERED:
            result = weight[:, live].to(exact) @ design.columns(live, exact)
        elif design.entries <= _MAX_CONVERTED or not weight.is_cpu:
            result = design.outputs(weight.to(exact))
        else:
            result = design.outputs(weight.to(torch.promote_types(weight.dtype, design.dtype)))
        result = result.to(self.dtype)
        if self.offset is not None:
            result += self.offset
        return result if self.bias is None else result.add_(self.bias.detach()[:, None])

    def derivatives(self, ranks: int = 1, gradient: bool = True) -> tuple[Tensor, Gradients]:
        """This rank's part of the objective, and of the gradient in each trainable tensor.

        The parts of all `ranks` add up to the whole. This serves a `HeadLoss`, so `bias_l2` and
        `constant` are left out.
        """
        values, in_outputs, _ = self.loss.derivatives(self.predictor())
        value, weight, l2 = values.sum(), self.weight.detach(), self.l2 / ranks
        if l2:
            value = value.add(weight.to(self.dtype).square().sum(), alpha=l2 / 2)
        gradients: Gradients = {}
        if gradient and self.weight.requires_grad:
            dtype = torch.promote_types(weight.dtype, self.design.dtype)
            total = self.design.correlate(in_outputs.to(dtype))
            if not (value + total.sum()).isfinite():
                self.design.require_finite()
            gradients[self.weight] = total.add_(weight, alpha=l2) if l2 else total
        if gradient and self.bias is not None and self.bias.requires_grad:
            gradients[self.bias] = in_outputs.sum(1)
        return value, gradients

    def evaluate(self, ranks: int = 1, gradient: bool = True) -> Tensor:
        """The value of `derivatives`. Sets `.grad`, as a closure does."""
        value, gradients = self.derivatives(ranks, gradient)
        for param, part in gradients.items():
            param.grad = torch.empty_like(param).copy_(part)
        return value
