"""`certify`: run the search, then branch and bound, and write the best weights to the model."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._head.data.problem import HeadProblem
from .._head.head_loss import HeadLoss, problem_of
from .._optimizer.optimizer import SpliceOptimizer
from .._optimizer.series import Series
from .._support import checks
from .._support.progress_bar import progress_bar
from . import certificate as report
from .certificate import MIN_GAP, Certificate, Ending
from .coverage import require_covered, with_weight_decay
from .least_squares import LeastSquares
from .limits import MAX_NORM, Clock, MemoryLimit, RangeLimit, TimeLimit
from .logistic import LogisticProblem, row_losses
from .problem import centre, dense_data
from .race import make_trees, race
from .rounding import EPS, combination
from .tree import BestFit, Incumbent, Tree

# A fit counts as exact if its residuals are below _EXACT times the standard deviation of y, or
# below _ROUNDINGS machine epsilons of the head's dtype times that deviation.
_EXACT, _ROUNDINGS = 1e-13, 4
# Rounding a large mean of y excuses residuals too, but only up to this share of the deviation.
_MAX_EXCUSED = 1e-4
_STOPS = TimeLimit, MemoryLimit, RangeLimit, torch.OutOfMemoryError, KeyboardInterrupt


def certify(
    optimizer: SpliceOptimizer,
    head_loss: HeadLoss,
    *,
    gap: float = 1e-6,
    max_time: float | None = 60,
    progress: bool | None = None,
) -> Certificate:
    """Prove that no other support has a lower loss, or find the one that has.

    It runs the search if that has not ended, and then branch and bound from its answer. The best
    weights are left in the model, and the optimizer is converged on them. Ctrl-C ends the proof
    early, as do `max_time` and 512 MiB of open nodes; the lower bound is still true.

    Memory: a float64 copy of X on the head's device (briefly two), and the open nodes.

    Args:
        optimizer: one count of single weights, with or without `keep`.
        head_loss: one output, and "squared", or "logistic" with `l2 > 0`.
        gap: stop once the loss is within this share of the lower bound.
        max_time: seconds for the search and the proof together; None for no limit.
        progress: show a bar? By default only on long runs at a terminal or in a notebook.
    """
    require_covered(optimizer, head_loss)
    if (gap := checks.non_negative("gap", gap)) >= 1:
        raise ValueError(f"gap={gap!r} must be below 1: it is a share of the loss (0.01 for 1%).")
    seconds = checks.seconds("max_time", max_time)
    clock, series = Clock(seconds), Series(optimizer)
    optimizer.solve(head_loss, max_time=seconds, progress=False)
    head_loss = with_weight_decay(series, head_loss)
    device = head_loss.head.weight.device
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        proof = _Proof(series, head_loss)
        with progress_bar(progress, unit=" nodes", unit_scale=True) as bar:

            def show() -> None:
                if not bar.disable:
                    bar.set_postfix(gap=f"{proof.present_gap():.3%}", refresh=False)
                    bar.update(proof.nodes - bar.n)

            stop = proof.run(gap, clock, show)
            show()
        loss = proof.write_best()
    lower_bound = min(proof.lower_bound, loss)
    reached = proof.gap_between(loss, lower_bound)
    status = report.status(reached, gap, proof.ending(stop, loss, gap), head_loss)
    return Certificate(
        loss, lower_bound, reached, reached <= gap, optimizer.support, proof.nodes, status
    )


class _Proof:
    """One call of `certify`. Its bound and its best fit stay valid if `run` is interrupted."""

    def __init__(self, series: Series, head_loss: HeadLoss) -> None:
        head = problem_of(head_loss, series.ranks)
        self._series, self._head, self._squared = series, head, head_loss.loss == "squared"
        self._incumbent: Incumbent | None = None
        self._trees: list[Tree] = []
        self._loss = self._head_loss()
        self._negligible = _negligible_loss(head) if self._squared else 0.0

    @property
    def nodes(self) -> int:
        return sum(tree.nodes for tree in self._trees)

    @property
    def lower_bound(self) -> float:
        return max((tree.lower_bound for tree in self._trees), default=0.0)

    def present_gap(self) -> float:
        loss = self._loss if self._incumbent is None else self._incumbent.loss
        return self.gap_between(loss, self.lower_bound)

    def gap_between(self, loss: float, lower_bound: float) -> float:
        """The relative gap, or 0 if it is below `MIN_GAP` or the fit is exact."""
        if self._is_exact(loss):
            return 0.0
        gap = 1 - lower_bound / loss if lower_bound else 1.0
        return 0.0 if gap <= MIN_GAP else gap

    def _is_exact(self, loss: float) -> bool:
        # The tree stops at `_negligible`. The factor leaves room for rounding its weights.
        return loss <= 2 * self._negligible

    def ending(self, stop: type[BaseException] | None, loss: float, gap: float) -> Ending:
        """How the proof ended, with the head at `loss`, if `gap` was asked for."""
        dependent, unresolved = False, []
        if (incumbent := self._incumbent) is not None:
            problem = incumbent.problem
            dependent = isinstance(problem, LeastSquares) and problem.dependence.found
            if self.gap_between(incumbent.loss, incumbent.least_leaf_bound) > gap:
                unresolved = incumbent.least_leaf
        return Ending(stop, self._is_exact(loss), dependent, unresolved)

    def run(self, gap: float, clock: Clock, show: Callable[[], None]) -> type[BaseException] | None:
        """Branch and bound until the relative `gap` is proved, calling `show` after each batch.

        Returns the type of the exception that stopped it early, or None.
        """
        head = self._head
        try:
            with torch.inference_mode():
                kind = LeastSquares if self._squared else LogisticProblem
                problem = kind(dense_data(head), head.l2, clock)
                # A little of the gap is left for rounding the weights to the head's dtype.
                gap = max(gap / 2, 0.99 * gap - 1e-6, MIN_GAP / 2)
                self._incumbent = incumbent = Incumbent(problem, self._loss, gap, self._negligible)
                budget = self._series.budget
                kept = budget.kept[budget.unit_of[budget.layout.span(head.weight)]]
                self._trees = make_trees(incumbent, kept.nonzero()[:, 0], budget.size, clock)
                race(self._trees, clock, show)
        except _STOPS as stop:
            return type(stop)
        return None

    def write_best(self) -> float:
        """Leave the optimizer converged on the best weights, and return their loss."""
        loss, incumbent = self._loss, self._incumbent
        if incumbent is not None and incumbent.best is not None:
            with self._series.undone_on_error() as searched:
                self._write(incumbent.best, incumbent.problem.means[:-1])
                loss = min(loss, self._head_loss())
                # Rounding the weights to the head's dtype may have lost more than was gained.
                if loss == self._loss:
                    self._series.restore(searched)
        self._series.adopt(loss)
        return loss

    def _head_loss(self) -> float:
        """The loss of the head's weights, with the outputs summed in twice the precision.

        A plain product could make poor weights look better than the bound, and so proved.
        """
        head = self._head
        shares, targets = head.loss.weights[0], head.loss.targets[0]
        live = head.weight[0].nonzero()[:, 0]
        weights, ones = head.weight[0, live].double(), torch.ones_like(targets)[None]
        terms = [(weights, head.design.columns(live, torch.float64))] if len(live) else []
        if head.bias is not None:
            terms.append((head.bias.double(), ones))
        if head.offset is not None:
            terms.append((ones[0, :1], head.offset))
        terms.append((ones.new_tensor([-1 if self._squared else 0]), targets[None]))
        outputs = combination(*map(torch.cat, zip(*terms, strict=True)))
        rows = outputs.square() / 2 if self._squared else row_losses(outputs, targets)
        loss = (shares * rows)[shares > 0].sum() + (math.sqrt(head.l2 / 2) * weights).square().sum()
        return float(loss.nan_to_num(math.inf, math.inf))

    def _write(self, best: BestFit, means: Tensor) -> None:
        weight, bias = self._head.weight, self._head.bias
        weight.zero_()[0, best.support] = best.weights[:-1].to(weight.dtype)
        if bias is not None and bias.requires_grad:
            # Computed from the rounded weights, so that the bias compensates for their rounding.
            bias.copy_(best.weights[-1] - means @ weight[0].to(means.dtype))
        torch.clear_autocast_cache()


def _negligible_loss(head: HeadProblem) -> float:
    """The squared loss below which a fit counts as exact, or -1 if y is too small to tell."""
    # Half precision counts as single, or a loss far from zero would pass for an exact fit.
    eps = min(torch.finfo(head.weight.dtype).eps, torch.finfo(torch.float32).eps)
    shares, targets = head.loss.weights[0] / 2, head.loss.targets[0]
    targets = targets if head.offset is None else targets - head.offset[0]
    shares, targets = shares[shares > 0], targets[shares > 0]
    if 0 < targets.abs().max() < 1 / MAX_NORM:
        return -1.0
    mean = centre(targets[None], shares)[0]
    variance = targets.square() @ shares
    of_mean = (max(eps, _ROUNDINGS * EPS) * mean).square()
    if variance > 0:
        of_mean = of_mean.minimum(_MAX_EXCUSED**2 * variance)
    return float((max(_EXACT, _ROUNDINGS * eps) ** 2 * variance + of_mean).nan_to_num(0.0, 0.0))
