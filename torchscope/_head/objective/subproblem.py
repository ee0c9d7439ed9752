"""A head on a working set: Gauss-Newton models with one block for each output, and refits."""

from __future__ import annotations

import collections
import copy
import dataclasses
import math

import torch
from torch import Tensor

from ..._search.protocol import Cost, Fit, spread_over
from ..._search.quadratic import Hessians, Quadratic
from ..._solvers.common import Box, Stop, Tolerance, jitter_for, positive
from ..._solvers.newton import Minima
from ..._support.devices import chunk_length, widest_dtype
from ..._support.ragged import listed, pick, places_by, rows_of
from . import refits
from .columns import ColumnStore, gram_rows, products
from .restricted import Restricted, hessian_fits
from .separation import falls_for_ever
from .terms import Terms
from .view import HeadView

# Up to this many multiplications, or this many positions, Hessians are computed whole at once.
_WHOLE_WORK, _WHOLE_SIZE = 1 << 24, 64
# Outputs share their columns if all of them have at most this many times those of each.
_MOSTLY_SHARED = 4
# Entries of gathered columns in one batch of refits. Across ranks, fewer batches save messages.
_BATCH, _SHARED_BATCH = 1 << 21, 1 << 26
# The milliseconds of a model and its refits, fitted roughly to profiles on two cores: the fixed
# part of Newton's method and of one L-BFGS run, then each multiplication and each term of the loss.
_NEWTON_MS, _LBFGS_MS, _PRODUCT_MS, _TERM_MS = 2.5, 6.0, 6e-8, 2e-5
# Refits of a softmax are costly, so all but the last stop at this relative gain.
_SOFTMAX_GAIN = 1e-5
# The evaluations of a typical round of refits.
_EVALUATIONS = 8


class HeadSubproblem:
    """The search's `Subproblem`. Its values are weights for the centred, gathered columns."""

    def __init__(
        self,
        terms: Terms,
        view: HeadView,
        store: ColumnStore,
        coords: Tensor,
        box: Box | None,
        tolerance: Tolerance,
        counter: collections.Counter[str],
        depth: int,
    ) -> None:
        """`depth` is about how many live positions a block will have."""
        self._depth = depth
        self._terms, self._view, self._box, self._counter = terms, view, box, counter
        outputs, numbers = view.locate(coords)
        distinct = view.distinct(numbers)
        self.columns = store.gather(distinct)
        self._ridge = view.ridge(self.columns.numbers) if view.penalised else None
        shape = (view.outputs, 1, -1) if terms.split else (1, view.outputs, -1)
        #: (P, J, m): each position's column of the block. None if every output has them all.
        self._slots: Tensor | None = None
        table, shared = self.columns.numbers[None], len(distinct) * view.outputs
        if (
            terms.split
            and terms.loss.quadratic
            and len(coords) < shared <= _MOSTLY_SHARED * len(coords)
        ):
            # One Gram matrix serves all, and the columns that an output lacks are padding to it.
            held = numbers.new_full((view.outputs, len(distinct) + 1), view.width + 1)
            table = held.index_put_((outputs, torch.searchsorted(distinct, numbers)), numbers)
        elif shared > len(coords):
            depths = places_by(-numbers, outputs)
            slots = numbers.new_full((view.outputs, int(depths.max()) + 2), len(distinct))
            slots[outputs, depths] = torch.searchsorted(distinct, numbers)
            self._slots, table = slots.view(shape), self.columns.numbers[slots]
        self.coords = view.coords(table).view(shape)
        self.tolerance = self._finest = tolerance.share(len(self.coords))
        if terms.softmax:
            self.tolerance = dataclasses.replace(
                tolerance, relative=max(tolerance.relative, _SOFTMAX_GAIN)
            )
        self.exact = terms.loss.quadratic and box is None
        self.starts_from_model = terms.loss.saturates and terms.loss.non_negative and box is None
        #: The curvature of a quadratic loss, which no fit changes.
        self._constant: tuple[Tensor, Hessians] | None = None
        self._blockwise: HeadSubproblem | None = None

    def outgrown(self, depth: int) -> bool:
        """Would supports of this depth cross the size beyond which Hessians are diagonal?"""
        blocks = self.coords.shape[1]
        return hessian_fits(depth, blocks) != hessian_fits(self._depth, blocks)

    def _centred(self, values: Tensor, sign: float) -> Tensor:
        """The same predictions from centred columns, or with `sign` -1 from the raw ones."""
        if not self._view.absorbs_means:
            return values
        numbers, _, means = self.columns
        if self._slots is not None:
            numbers, means = numbers[self._slots], means[self._slots]
        shifts = (values * means).sum(2, keepdim=True)
        return torch.addcmul(values, numbers == self._view.width, shifts, value=sign)

    def enter(self, fit: Fit) -> tuple[Tensor, Tensor]:
        values, live = spread_over(self.coords, fit)
        values = self._centred(values, 1)
        if len(values) == 1:
            return values, values.new_full((1,), fit.loss)
        return values, self._losses(values, listed(live, live.shape[2] - 1))

    def _losses(self, values: Tensor, active: Tensor) -> Tensor:
        problems = torch.arange(len(values), device=values.device)
        return self.restricted(problems, active).losses(pick(values, active))

    def leave(self, values: Tensor) -> Tensor:
        return self._centred(values, -1)

    def restricted(self, problems: Tensor, active: Tensor, curved: bool = False) -> Restricted:
        """The loss on the `active` positions. `curved` says that its Hessians will be needed."""
        slots = active if self._slots is None else pick(rows_of(self._slots, problems), active)
        known = None
        if curved and self._slots is None and self._terms.loss.quadratic and len(problems) > 1:
            self._constant = self._constant or self._constant_curvature()
        if curved and self._constant is not None and hessian_fits(active.shape[2], active.shape[1]):
            known = pick(self._constant[1].rows(problems, active), active[:, :, None])
            known = known.to(widest_dtype(known.device))
        return Restricted(self._terms, problems, self.columns.block, slots, self._ridge, known)

    def refit(
        self,
        problems: Tensor,
        active: Tensor,
        values: Tensor,
        cutoff: Tensor | None = None,
        hessians: Tensor | None = None,
        tolerance: Tolerance | None = None,
    ) -> Minima:
        terms, (_, blocks, size), depth = self._terms, values.shape, active.shape[2]
        solve, step = refits.by_lbfgs, 1
        if tolerance is None and refits.newton_suits(terms, blocks, depth):
            entries = _BATCH if terms.ranks.size == 1 else _SHARED_BATCH
            length = terms.rows if self._constant is None else size + terms.rows // depth
            solve, step = refits.by_newton, chunk_length(values, blocks * depth * length, entries)
        tolerance, parts = tolerance or self.tolerance, []
        for first in range(0, len(problems), step):
            part = slice(first, first + step)
            restricted = self.restricted(problems[part], active[part], solve is refits.by_newton)
            points, box = (
                pick(values[part], active[part]),
                self._bounds(problems[part], active[part]),
            )
            if tolerance.floor > -math.inf:
                # Weights may be so large that, without one of them, zero is the better start.
                worse = restricted.losses(points) > restricted.losses(torch.zeros_like(points))
                points = points.masked_fill(worse[:, None, None], 0.0)
            own_cutoff = None if cutoff is None else cutoff[part]
            guess = None if hessians is None else hessians[part]
            parts.append(solve(restricted, terms, points, box, tolerance, own_cutoff, guess))
            self._counter["evaluations"] += restricted.evaluations
        points, losses, stops = (
            parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        )
        values = torch.zeros_like(values).scatter_(2, active.expand_as(points), points)
        return Minima(values, losses, stops)

    def _holding(self, fit: Fit) -> tuple[Tensor, Tensor, Tensor]:
        """The problems, positions and values of a fit that fills the working set."""
        values, live = spread_over(self.coords, fit)
        active = listed(live if self._slots is not None else live[:, :1], live.shape[2] - 1)
        return torch.arange(len(values), device=values.device), active, self._centred(values, 1)

    def _bounds(self, problems: Tensor, active: Tensor) -> Box | None:
        return self._box and self._box.at(pick(rows_of(self.coords, problems), active))

    def polished(self, fit: Fit) -> Fit:
        """`fit`, which fills the working set, refitted by L-BFGS to a tighter tolerance."""
        found = self.refit(*self._holding(fit), None, None, self._finest.tightened())
        order = self.coords.view(-1).argsort()[-len(fit.coords) :]
        loss, stop = torch.stack([found.losses.sum(), found.stops.max()]).tolist()
        return Fit(fit.coords, self.leave(found.points).view(-1)[order], loss, stop=Stop(int(stop)))

    def has_recession_direction(self, fit: Fit) -> bool:
        problems, active, values = self._holding(fit)
        restricted, box = self.restricted(problems, active), self._bounds(problems, active)
        return falls_for_ever(restricted, pick(values, active), box, self._finest)

    def model(self, problems: Tensor, active: Tensor, values: Tensor) -> Quadratic:
        terms, block = self._terms.of(problems), self.columns.block
        product = self.restricted(problems, active).product(pick(values, active))
        _, gradients, curvature = terms.derivatives(product, curved=True)
        assert curvature is not None
        slots = None if self._slots is None else self._slots[problems].flatten(0, 1)
        gradient = terms.ranks.sum(products(block, gradients.flatten(0, 1), slots))
        gradient = gradient.view_as(values).to(values.dtype)
        if self._ridge is not None:
            gradient.addcmul_(
                values, self._ridge if slots is None else self._ridge[slots].view_as(values)
            )
        coupled = terms.softmax and slots is None and active.shape[1] == 1
        if coupled:
            # The blocks leave out the coupling of the classes. This factor makes up for it: it is 2
            # for a row with two likely classes, and near 1 for a row with many.
            shares = curvature / positive(curvature.sum(1, keepdim=True))
            curvature = curvature / (1 - shares.square_().sum(1, keepdim=True)).clamp_min_(0.5)
        if not terms.loss.quadratic:
            which = torch.arange(len(problems), device=problems.device)
            diagonal, hessians = self._curvature(curvature, slots)
        else:
            which, self._constant = problems, self._constant or self._constant_curvature()
            diagonal, hessians = rows_of(self._constant[0], problems), self._constant[1]
        return Quadratic(
            gradient,
            diagonal,
            hessians
            if hessian_fits(max(active.shape[2], self._depth), diagonal.shape[1])
            else None,
            which,
            jitter_for(block.dtype),
            approximate=not terms.loss.exact_curvature,
            shift_invariant=coupled,
        )

    def _constant_curvature(self) -> tuple[Tensor, Hessians]:
        weights, slots = self._terms.loss.weights, self._slots
        if slots is None and len(weights) == 1:
            return self._curvature(weights[None], None)
        shape = (*self.coords.shape[:2], weights.shape[1])
        weights = weights.expand(self._view.outputs, -1).view(shape)
        return self._curvature(weights, None if slots is None else slots.flatten(0, 1))

    def _curvature(self, curvature: Tensor, slots: Tensor | None) -> tuple[Tensor, Hessians]:
        """For row weights (count, blocks, n), and `slots` with those two dimensions as one."""
        block, ranks, size = self.columns.block, self._terms.ranks, self.coords.shape[2]
        weights, shape = curvature.flatten(0, 1), (*curvature.shape[:2], size)

        def compute(matrices: Tensor, positions: Tensor) -> Tensor:
            own = None if slots is None else slots[matrices]
            left = positions if own is None else own.gather(1, positions)
            return ranks.sum(gram_rows(block, weights[matrices], left, own))

        work = len(weights) * self._terms.rows * size
        if (len(weights) > 1 and size <= _WHOLE_SIZE) or size <= chunk_length(
            block, work, _WHOLE_WORK
        ):
            left = torch.arange(size, device=block.device).expand(len(weights), -1)
            rows = gram_rows(block, weights, left if slots is None else slots, slots)
            rows = ranks.sum(rows).view(*shape, size)
            diagonal = rows.diagonal(dim1=2, dim2=3).clone()
        else:
            rows, diagonal = None, ranks.sum(products(block, weights, slots, squared=True))
            diagonal = diagonal.view(shape)
        if self._ridge is not None:
            diagonal += self._ridge if slots is None else self._ridge[slots].view(shape)
        return diagonal, Hessians(diagonal, compute if rows is None else rows)

    def by_block(self, values: Tensor) -> tuple[HeadSubproblem, Tensor]:
        active = listed(values != 0, values.shape[2] - 1)
        other = self._blockwise
        if other is None:
            problems = active.new_zeros(1)
            product = self.restricted(problems, active).product(pick(values, active))
            other = copy.copy(self)
            other._terms, other._constant = self._terms.by_output(product[0]), None
            other.coords = self.coords.transpose(0, 1)
            other._slots = None if self._slots is None else self._slots.transpose(0, 1)
            other.tolerance = self.tolerance.share(len(other.coords))
            other.exact = other._terms.loss.quadratic and self._box is None
            self._blockwise = other if self._terms.loss.elementwise else None
        return other, other._losses(values.transpose(0, 1), active.transpose(0, 1))

    def cost(self, depth: int) -> Cost:
        terms, (_, blocks, size) = self._terms, self.coords.shape
        evaluation = blocks * terms.rows * (_TERM_MS + _PRODUCT_MS * depth * 10)
        if terms.loss.quadratic:
            return Cost(
                _NEWTON_MS, 2 * evaluation + _PRODUCT_MS * blocks * depth**2 * (depth + size)
            )
        model = _PRODUCT_MS * blocks * terms.rows * size * (depth + 10)
        if not refits.newton_suits(terms, blocks, depth):
            return Cost(0.0, _LBFGS_MS + 3 * _EVALUATIONS * evaluation, model)
        hessian = _PRODUCT_MS * terms.rows * blocks * depth**2 * (blocks if terms.softmax else 1)
        return Cost(_NEWTON_MS, _EVALUATIONS / 2 * (evaluation + hessian), model)
