"""A head's loss on a batch of supports, in the forms that the two solvers take."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ..._solvers.bounded import bounded_step
from ..._solvers.common import Box, cholesky_apply, inverted, jitter_for, positive, robust_cholesky
from ..._solvers.lbfgs import Precondition
from ..._support.devices import chunk_length, widest_dtype
from ..._support.ragged import marked
from .columns import gram_rows, products, take, weighted_grams
from .terms import Terms

# Cholesky factors beyond this size, or this many entries for one problem, cost more than they save.
_MAX_DENSE, _MAX_DENSE_ENTRIES = 2048, 1 << 23
# One product with the whole block beats a gathered copy of more than this many times its size.
_GATHER_FACTOR = 4
# Up to this many entries, a product of the gathered columns needs no chunks.
_UNCHUNKED = 1 << 20
# A preconditioner's curvature is at least these shares of the outputs' mean, and of the gradient.
_CURVATURE_FLOOR, _GRADIENT_FLOOR = 1e-3, 0.02


def hessian_fits(depth: int, blocks: int = 1) -> bool:
    """Is a Hessian formed for each of `blocks` blocks with this many live positions?"""
    return depth <= _MAX_DENSE and blocks * depth**2 <= _MAX_DENSE_ENTRIES


class Restricted:
    """Points are (b, J, d). Position i of a block multiplies the column `block[slots[..., i]]`."""

    def __init__(
        self,
        terms: Terms,
        problems: Tensor,
        block: Tensor,
        slots: Tensor,
        ridge: Tensor | None,
        hessians: Tensor | None = None,
    ) -> None:
        """`slots` is (b, J or 1, d), and `ridge` has an entry for each column of the block.
        `hessians` are those of a quadratic loss, if they are known."""
        self.terms, self._problems, self._terms = terms, problems, terms.of(problems)
        self._block, self._slots, self._known = block, slots, hessians
        self._ridge = None if ridge is None else ridge[slots]
        self._columns = None
        wasteful = slots.numel() > _GATHER_FACTOR * len(block) and 16 * slots.shape[2] > len(block)
        if not wasteful and hessian_fits(slots.shape[2]):
            self._columns = take(block, slots)
        self.penalised, self.evaluations = ridge is not None, 0
        #: The point of the last preconditioner, and the loss's value and gradient that it computed
        #: on the way. L-BFGS starts at that point, and a closure's call is dear.
        self._start: tuple[Tensor, Tensor, Tensor] | None = None

    def narrow(self, members: Tensor) -> None:
        """Keep only these members of the batch."""
        self._problems, self._slots = self._problems[members], self._slots[members]
        self._terms = self.terms.of(self._problems)
        self._columns, self._ridge, self._known = (
            None if part is None else part.index_select(0, members)
            for part in (self._columns, self._ridge, self._known)
        )

    def product(self, points: Tensor) -> Tensor:
        """The predictors (b, J, n) at `points`, without their offsets."""
        points = points.to(self._block.dtype)
        if self._columns is None:
            table = points.new_zeros(*points.shape[:2], len(self._block))
            return table.scatter_(2, self._slots.expand_as(points), points) @ self._block
        if self._columns.shape[1] == 1:
            return torch.bmm(points, self._columns[:, 0])
        return (points[:, :, None] @ self._columns)[:, :, 0]

    def _correlate(self, row_gradients: Tensor) -> Tensor:
        """From a gradient in the predictors (b, J, n) to that in the points (b, J, d)."""
        if self._columns is None:
            return (row_gradients @ self._block.T).gather(
                2, self._slots.expand(*row_gradients.shape[:2], -1)
            )
        if self._columns.shape[1] == 1:
            return torch.bmm(row_gradients, self._columns[:, 0].mT)
        return (row_gradients[:, :, None] @ self._columns.mT)[:, :, 0]

    def losses(self, points: Tensor) -> Tensor:
        """(b,): the losses at `points`, over all ranks and with the ridge."""
        values = self._terms.ranks.sum(self._terms.derivatives(self.product(points))[0])
        return self._penalised(points, values, points)[0]

    def _penalised(
        self, points: Tensor, values: Tensor, gradients: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The losses and gradients with the ridge and the constant added."""
        values, gradients = values.to(points.dtype), gradients.to(points.dtype)
        if self._ridge is not None:
            shrinkage = self._ridge * points
            values = values.add((shrinkage * points).sum((1, 2)), alpha=0.5)
            gradients = gradients + shrinkage
        return values + self._terms.constant if self._terms.constant else values, gradients

    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The losses, gradients and Hessians for Newton's method. Softmax couples the blocks, so
        its points and gradients are single blocks, (b, 1, J d)."""
        terms, shape = self._terms, points.shape
        points = points.view(len(points), -1, self._slots.shape[2])
        self.evaluations += len(points)
        product = self.product(points)
        curved = self._known is None and not terms.softmax
        values, row_gradients, curvature = terms.derivatives(product, curved)
        gradients, hessians = self._correlate(row_gradients), self._known
        if hessians is None:
            local = self._softmax_hessians(product) if curvature is None else self._grams(curvature)
            values, gradients, local = terms.ranks.sum_each(values, gradients, local)
            hessians = self._with_ridge(local.to(points.dtype), points)
            self._known = hessians if terms.loss.quadratic else None
        else:
            values, gradients = terms.ranks.sum_each(values, gradients)
        values, gradients = self._penalised(points, values, gradients)
        return values, gradients.view(shape), hessians

    def _with_ridge(self, hessians: Tensor, points: Tensor) -> Tensor:
        if self._ridge is not None:
            diagonal, ridge = hessians.diagonal(dim1=2, dim2=3), self._ridge
            if diagonal.shape[2] > ridge.shape[2]:
                ridge = ridge.expand_as(points).reshape(diagonal.shape)
            diagonal.add_(ridge)
        return hessians

    def _grams(self, curvature: Tensor) -> Tensor:
        """The Gram matrices (b, J or 1, d, d) under row weights that broadcast to (b, J, n)."""
        members, blocks, depth = self._slots.shape
        blocks, rows = max(blocks, curvature.shape[-2]), self._block.shape[1]
        small = members * blocks <= chunk_length(self._block, depth * rows, _UNCHUNKED)
        if self._columns is not None and (small or members * blocks == 1):
            return weighted_grams(self._columns, curvature, self._columns)
        slots = self._slots.expand(-1, blocks, -1).flatten(0, 1)
        weights = curvature.expand(members, blocks, rows).flatten(0, 1)
        return gram_rows(self._block, weights, slots, slots).view(members, blocks, depth, depth)

    def _softmax_hessians(self, product: Tensor) -> Tensor:
        """For classes k and l, the Gram matrix under the weights p[k] ([k = l] - p[l])."""
        terms = self._terms
        probabilities = (product if terms.offset is None else product + terms.offset).softmax(1)
        columns = take(self._block, self._slots) if self._columns is None else self._columns
        members, blocks, _ = probabilities.shape
        scaled, weights = (columns * probabilities[:, :, None]).flatten(1, 2), terms.loss.weights
        hessians = weighted_grams(scaled, -weights, scaled)
        table = hessians.view(members, blocks, -1, blocks, columns.shape[2])
        own = self._grams(probabilities * (1 - probabilities) * weights)
        table.diagonal(dim1=1, dim2=3).copy_(own.permute(0, 2, 3, 1))
        return hessians[:, None]

    def evaluate(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the gradient for L-BFGS, of a single member given as a flat vector."""
        self.evaluations += 1
        points = point.view(1, -1, self._slots.shape[2])
        if self._start is not None and self._start[0] is point:
            _, values, row_gradients = self._start
        else:
            values, row_gradients, _ = self._terms.derivatives(self.product(points))
        self._start = None
        values, gradients = self._terms.ranks.sum_each(values, self._correlate(row_gradients))
        values, gradients = self._penalised(points, values, gradients)
        return values[0], gradients.view(-1)

    def preconditioner(self, point: Tensor, balance: bool, guess: Tensor | None) -> Precondition:
        """A function that applies the inverse of the Hessian's blocks, or of its diagonal if they
        are too large. They are computed at `point` unless there is a `guess` of them. With
        `balance`, it keeps a `balanced` point balanced."""
        terms, points = self._terms, point.view(1, -1, self._slots.shape[2])
        blocks, depth = points.shape[1:]
        if not hessian_fits(depth, blocks):
            squares = products(self._block, self._floored_curvature(point)[0], None, squared=True)
            diagonal = terms.ranks.sum(squares).gather(1, self._slots[0].expand(blocks, -1))
            diagonal = positive(diagonal if self._ridge is None else diagonal + self._ridge[0])
            return lambda vector: vector / diagonal.view(-1)
        if guess is None:
            guess = terms.ranks.sum(self._grams(self._floored_curvature(point)))
            guess = self._with_ridge(guess.to(point.dtype), points)
        half = inverted(robust_cholesky(guess[0].to(point.dtype), jitter_for(self._block.dtype))[0])

        def solve(vector: Tensor) -> Tensor:
            return torch.bmm(torch.bmm(vector.view(blocks, 1, -1), half.mT), half).view(-1)

        return (lambda vector: self.balanced(solve(self.balanced(vector)))) if balance else solve

    def _floored_curvature(self, point: Tensor) -> Tensor:
        """The curvature (1, J, n) at a flat `point`. A saturated output has almost none, and would
        get huge steps without a floor."""
        product = self.product(point.view(1, -1, self._slots.shape[2]))
        values, row_gradients, curvature = self._terms.derivatives(product, curved=True)
        assert curvature is not None
        self._start = point, values, row_gradients
        if not self._terms.loss.saturates:
            return curvature.expand_as(row_gradients)
        floor = curvature.mean(1, keepdim=True).mul_(_CURVATURE_FLOOR)
        return torch.maximum(curvature, row_gradients.abs().mul_(_GRADIENT_FLOOR)).add_(floor)

    def newton_step(self, points: Tensor, box: Box | None) -> Tensor:
        """The full Newton step (b, J, d) within `box`, from each output's own Hessian block."""
        terms = self._terms
        values, row_gradients, curvature = terms.derivatives(self.product(points), curved=True)
        assert curvature is not None
        gradients = self._penalised(
            points, values, terms.ranks.sum(self._correlate(row_gradients))
        )[1]
        hessians = self._with_ridge(
            terms.ranks.sum(self._grams(curvature)).to(points.dtype), points
        )
        jitter = jitter_for(self._block.dtype)
        if box is not None:
            return bounded_step(hessians, gradients, points, box, jitter)
        return -cholesky_apply(robust_cholesky(hessians, jitter)[0], gradients)

    def largest_change(self, directions: Tensor) -> Tensor:
        """(b,): the most that each direction changes the predictor of a row of positive weight."""
        changes = self.product(directions).abs_() * (self._terms.loss.weights > 0)
        largest = torch.nn.functional.pad(changes.flatten(1), (0, 1)).amax(1)
        return self._terms.ranks.sum(largest).to(directions.dtype)

    def balanced(self, points: Tensor) -> Tensor:
        """Remove the mean over classes from each column that all classes hold.

        Softmax ignores that mean, so only a ridge acts on it, and it is zero at the optimum.
        """
        _, holders, depth = self._slots.shape
        if holders == 1:
            table = points.view(-1, depth)
            return (table - table.mean(0)).view_as(points)
        common = self._common.to(points.dtype)
        return torch.addmv(points, common.T, common @ points, alpha=-1 / holders)

    @functools.cached_property
    def _common(self) -> Tensor:
        """For a single member, a row for each column that all classes hold: where they hold it."""
        slots = self._slots[0]
        columns = marked(slots, len(self._block))[:, :-1].all(0).nonzero()
        return (slots.reshape(-1) == columns).to(widest_dtype(slots.device))
