"""One step's closure as a `Batch`: its rows, its loss and its weight in the epoch."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from .._closure.calls import Caller, Closure
from .._head.data.design import Design
from .._head.head_loss import HeadLoss, is_declared, is_streamed, problem_of, row_counts
from .._head.losses.named import Cox, Loss, Squared
from .._support.ranks import Ranks
from .families import FAMILIES, direction_for, extent, inferred
from .recognition import DIRECTIONS, Call, Form, recognise, refuse
from .tap import Rehearsal, Tap

_ACCUMULATED = (
    "step() found gradients from outside the closure, and the rows behind them are not learnt "
    "from. With steps_per_epoch, step on every batch (in Lightning, accumulate_grad_batches=1), "
    "or call zero_grad() if those gradients are left-overs."
)
# A ridge's gradient is parallel to the weight. Rounding, even in bfloat16, bends it less than this.
_LEAST_COSINE = 0.999


@dataclass
class Batch:
    design: Design
    loss: Loss
    #: The (k, n) outputs at the present parameters.
    outputs: Tensor
    #: The ridges on the weight and on the bias.
    ridges: Tensor
    #: Its weight in the epoch's mean: its number of rows, if its loss is a plain mean.
    size: Tensor
    #: What `step` returns.
    value: Tensor
    #: Is the closure no longer of the form that was recognised?
    changed_form: Tensor
    transposed: bool = False


class Reader:
    def __init__(self, caller: Caller) -> None:
        self._caller, budget = caller, caller.budget
        params = budget.layout.params
        if len(budget.params) != 1 or len(params) > 2:
            shapes = [tuple(param.shape) for param in params]
            refuse(f"params has shapes {shapes}, not one budgeted weight and at most a free bias")
        self._weight = budget.params[0]
        self._layer = sorted(params, key=lambda param: param is not self._weight)
        self._warned = False
        self.form: Form | None = None

    def read(self, closure: Closure, live: Tensor | None) -> Batch:
        """If `live` is given, the weight is zero in all other columns."""
        if is_declared(closure):
            return self._declared(closure)
        if self.form is None:
            true = self._call(closure, Rehearsal(self._layer, DIRECTIONS))
            self.form = recognise(self._caller, closure, true, self._layer)
        form, family = self.form, FAMILIES[self.form.family]
        call = self._call(closure, Tap(self._layer, [direction_for(family)], live))
        loss, saturated = inferred(
            family, call.outputs, call.slopes, call.bends[0], self._caller.eps
        )
        rows, mass = extent(loss, saturated)
        # A mean's weights sum to the same in a short batch; those of a sum fall with the rows.
        ratio = mass / form.mass
        summed = (ratio * form.rows / rows).log_().abs_() < ratio.log().abs_()
        ridges, changed_form = self._ridges(call, form)
        if family is Squared:
            # Huber's loss, once a residual lies beyond a bend that the probe did not reach.
            changed_form = changed_form | ((loss.weights == 0) & (call.slopes != 0)).any()
        size, transposed = rows.masked_fill(summed, form.rows), call.products[0].transposed
        return Batch(
            call.design, loss, call.outputs, ridges, size, call.value, changed_form, transposed
        )

    def _call(self, closure: Closure, tap: Tap) -> Call:
        call = Call(self._caller, closure, tap)
        if call.accumulates and not self._warned:
            self._warned = True
            warnings.warn(_ACCUMULATED, stacklevel=2)
        return call

    def _ridges(self, call: Call, form: Form) -> tuple[Tensor, Tensor]:
        """Read at each step, since a closure may scale its ridge by the batch or the epoch."""
        zero, direct = call.outputs.new_zeros(()), call.direct.get(self._weight)
        if direct is None:
            return torch.stack([zero, zero + form.bias_l2]), zero.bool()
        weight, direct = (it.reshape(-1).to(zero.dtype) for it in (self._weight, direct))
        square, overlap = weight @ weight, direct @ weight
        l2 = torch.where(square > 0, overlap / square, form.l2)
        bias_l2 = l2 * (form.bias_l2 / form.l2) if form.l2 else zero + form.bias_l2
        changed_form = overlap < _LEAST_COSINE * square.sqrt() * (direct @ direct).sqrt()
        return torch.stack([l2, bias_l2]), changed_form

    def _declared(self, closure: HeadLoss) -> Batch:
        own = {param for param in closure.head.parameters() if param.requires_grad}
        if is_streamed(closure) or closure.head.weight is not self._weight or {*self._layer} - own:
            refuse("the HeadLoss is a stream, or its head is not the layer given as params")
        problem = problem_of(closure, Ranks(None, self._weight.device), whole=False)
        if isinstance(problem.loss, Cox):
            refuse("the risk sets of loss='cox' span all rows")
        self._caller.calls += 1
        outputs = problem.predictor()
        value = problem.loss.value(outputs) + problem.l2 / 2 * self._weight.square().sum()
        value = value.to(torch.promote_types(self._weight.dtype, torch.float32))
        zero = outputs.new_zeros(())
        size = row_counts(closure).sum().to(zero)
        ridges = torch.stack([zero + problem.l2, zero])
        return Batch(problem.design, problem.loss, outputs, ridges, size, value, zero.bool())
