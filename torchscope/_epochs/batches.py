"""Readings, or a `HeadLoss`, as a `Batch`: a loss object, and its weight in the epoch."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._head.data.design import Design
from .._head.head_loss import HeadLoss, is_streamed, problem_of, row_counts
from .._head.losses.named import Loss
from .._support.ranks import Ranks
from .errors import refuse, require_batch_fits
from .families import Form, extent, inferred
from .readings import Reading

#: By name, the sums over a window, or one batch's terms of them.
Sums = dict[str, Tensor]

# A ridge's gradient is parallel to the weight. Rounding, even in bfloat16, bends it less than this.
_LEAST_COSINE = 0.999


@dataclass
class Batch:
    """The rows of one or several of the user's batches.

    The objective is the mean of those batches' losses, each weighted by its *size*: the number of
    its rows, unless its loss is their sum.
    """

    #: Times `multiplier`, it is the sum of the losses times their sizes.
    loss: Loss
    multiplier: Tensor | float
    #: (k, n), at the weights that the loss was computed at.
    outputs: Tensor
    #: The "size", and the "value", "ridges" and "divisor" times it. Also the numbers of
    #: "batches", of terms that "mismatch" the form, and of "penalties" that are no ridge.
    sums: Sums
    #: How many of the user's batches it is. They are equally long.
    count: int = 1

    def split(self, table: Tensor) -> Tensor:
        """A (k, n) table as (k, count, n / count)."""
        return table.unflatten(1, (self.count, -1))


def is_ridge(overlap: Tensor | float, size: Tensor | float, norm: Tensor | float) -> Tensor | bool:
    """Is the penalty a ridge? The first two are its `penalty_of` at a weight with this `norm`."""
    return (size == 0) | (overlap > _LEAST_COSINE * size * norm)


def combined(form: Form, readings: list[Reading], norm: Tensor) -> Batch:
    """Equally long `readings` at one weight, which has this `norm`. The result has its dtype."""
    count, dtype = len(readings), norm.dtype
    outputs = torch.cat([it.outputs for it in readings]).T
    gradient = torch.cat([it.gradient for it in readings]).T
    products = torch.cat([it.products for it in readings], 1).mT
    tables = (it.to(dtype).contiguous() for it in (outputs, gradient, products))
    found = inferred(form, outputs := next(tables), *tables)
    values = torch.stack([it.value for it in readings]).to(dtype)
    rows, mass = extent(found, count)
    if form.family is None:
        # A mean over no rows is NaN.
        sizes = rows * (values.isfinite() | gradient.T.reshape(count, -1).any(1))
    else:
        # A mean's weights sum to the same in a short batch; those of a sum fall with the rows.
        ratio = mass / form.mass
        is_sum = (ratio * form.rows / rows).log_().abs_() < ratio.log().abs_()
        sizes = rows.masked_fill(is_sum, form.rows)
    found.loss.weights = (found.loss.weights.unflatten(1, (count, -1)) * sizes[:, None]).flatten(1)

    values.masked_fill_(sizes == 0, 0.0)
    size, others = sizes.sum(), sizes.new_zeros(())
    l2, bias_l2 = others, size * form.bias_l2
    if any(it.penalty is not None for it in readings):
        # Read from each batch, since a loss may scale its ridge by the batch or the epoch.
        none = readings[0].value.new_zeros(2)
        penalties = torch.stack([none if it.penalty is None else it.penalty for it in readings])
        overlaps, norms = penalties.to(dtype).masked_fill_(sizes[:, None] == 0, 0.0).T
        l2 = torch.where(norm > 0, overlaps @ sizes / norm.square(), size * form.l2)
        bias_l2 = l2 * (form.bias_l2 / form.l2) if form.l2 else bias_l2
        others = count - torch.as_tensor(is_ridge(overlaps, norms, norm)).sum().to(dtype)
    divisors = size
    if any(isinstance(it.divisor, Tensor) or it.divisor != 1 for it in readings):
        divisors = torch.stack([a * b.divisor for a, b in zip(sizes, readings, strict=True)]).sum()
    sums = {
        "size": size,
        "value": values @ sizes,
        "ridges": torch.stack([l2, bias_l2]),
        "divisor": divisors,
        "batches": size.new_full((), count),
        "mismatch": found.mismatch,
        "penalties": others,
    }
    return Batch(found.loss, 1.0, outputs, sums, count)


def moved(
    form: Form, reading: Reading, design: Design, weights: Tensor, layer: list[Tensor]
) -> Batch | None:
    """The batch of a `reading` that was taken when `layer` held the flat `weights`, with the
    outputs that the layer would give now. None if the loss is not known there."""
    size, outputs = layer[0].numel(), reading.outputs.shape[1]
    batch = combined(form, [reading], torch.linalg.vector_norm(weights[:size]))
    change = torch.cat([param.reshape(-1) for param in layer]) - weights
    if not change.any():
        return batch
    if form.family is None:
        return None
    weight = change[:size].view(-1, outputs).T if reading.transposed else change[:size]
    batch.outputs += design.outputs(weight.reshape(outputs, -1))
    batch.outputs += change[size:, None] if len(layer) > 1 else 0
    return batch


def declared(
    closure: HeadLoss, layer: list[Tensor], dtype: torch.dtype
) -> tuple[Design, Batch, Tensor]:
    """The features, the batch and the value of a `HeadLoss` on `layer`. Sums are in `dtype`."""
    weight, own = layer[0], {param for param in closure.head.parameters() if param.requires_grad}
    if is_streamed(closure) or closure.head.weight is not weight or {*layer} - own:
        refuse("the HeadLoss is a stream, or its head is not the layer given as params")
    require_batch_fits(len(closure.X), len(weight), weight.device)
    problem = problem_of(closure, Ranks(None, weight.device), whole=False)
    if not problem.loss.sums_over_rows:
        refuse(f"loss={closure.loss!r} is not a sum over rows")
    outputs, size = problem.predictor(), row_counts(closure).sum().to(dtype)
    value = problem.loss.value(outputs) + problem.l2 / 2 * weight.square().sum()
    zero = torch.zeros_like(size)
    sums = {
        "size": size,
        "value": (value.to(dtype) * size).masked_fill_(size == 0, 0.0),
        "ridges": torch.stack([size * problem.l2, zero]),
        "divisor": size,
        "batches": zero + 1,
        "mismatch": zero,
        "penalties": zero,
    }
    value = value.to(torch.promote_types(weight.dtype, torch.float32))
    return problem.design, Batch(problem.loss, size, outputs, sums), value
