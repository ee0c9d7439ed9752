"""The bound of Furnival and Wilson for least squares: no support beats a superset of itself.

**Branching.** A node's free columns are put in order, the least important first. Child i takes
column i and forbids those after it, so its superset is a prefix. With the taken columns projected
out, let `L L'` be the free columns' Gram matrix, b their products with y, e the loss, and
`u = L^-1 b`. The prefix up to i has the loss `e - u_0^2 - ... - u_i^2`: one factor gives them all.

**What must be dropped.** Let w be the fit on all free columns and H the inverse of their Gram
matrix. Dropping the set D adds `w_D' H_DD^-1 w_D` to the loss, and all but `room` must go. This is
at least each single cost `w_j^2 / H_jj` in D, and so at least the one of rank `room + 1`. Also
`H <= diag(d)` for `d_j = sqrt(H_jj) sum_k |H_jk| / sqrt(H_kk)` by Gershgorin's theorem, so it is at
least the sum of `w_j^2 / d_j` without its `room` largest terms.

**Rounding.** Columns and y are scaled to norm 1. Projecting, factorising and the tests of `minors`
are all steps of one Cholesky factorisation. So what they compute is exact for a Gram matrix with
errors of at most some t in its entries, and these change the loss at s weights v by at most
`(s + 1) t (1 + |v|^2)`. That is why `(s + 1) t` is first taken off the diagonal, after which
rounding cannot lift a bound above a loss, however large v is. Nearly dependent columns then make
the factorisation fail, and `LeastSquares.sweep` takes over.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Iterator

import torch
from torch import Tensor

from .._solvers.common import inverted
from .._support.devices import chunk_length
from . import minors
from .least_squares import LeastSquares
from .limits import Clock, require_memory
from .rounding import EPS, sum_error
from .tree import FORBIDDEN, FREE, TAKEN, Incumbent, Nodes

# Gram entries in one batch: what a CPU's last cache holds.
_BATCH_ENTRIES = 1 << 18
# Up to this many columns, their whole Gram matrix is kept.
_MAX_STORED = 2048
# The relative error of an inverse up to which its square can be neglected.
_SMALL_ERROR = 0.01
# Microseconds for a batch, a Gram entry and a step of a factorisation, fitted to the timings of
# benchmarks/proofs.py.
_BATCH_EFFORT, _ENTRY_EFFORT, _FACTOR_EFFORT = 1000, 0.05, 5e-5


class Superset:
    """Implements `Bound` for least squares."""

    round_size = 2048

    def __init__(
        self, problem: LeastSquares, size: int, incumbent: Incumbent, clock: Clock
    ) -> None:
        self._problem, self._size, self._incumbent, self._clock = problem, size, incumbent, clock
        #: The index p, of the zero vector that pads a batch. Index p + 1 stands for y.
        self._pad = pad = len(problem.columns) - 1
        self._target_square = max(float(problem.target.square().sum()), sys.float_info.min)
        self._scales = problem.norms.reciprocal().nan_to_num_(posinf=0.0)
        # An entry has the errors of its two vectors, of their product, and of the factorisation.
        # Its vectors' norms, which scale it, have the error of another product.
        entry_error = 2 * problem.error + 2 * sum_error(len(problem.target)) + sum_error(pad)
        self._shift = (size + 1) * entry_error

    def _vectors(self, index: Tensor) -> Tensor:
        """The columns or y at `index`, scaled to norm 1 with the ridge included."""
        columns = index.clamp_max(self._pad)
        vectors = self._problem.columns[columns].mul_(self._scales[columns, None])
        vectors[index > self._pad] = self._problem.target / math.sqrt(self._target_square)
        return vectors

    @functools.cached_property
    def _stored(self) -> Tensor:
        vectors = self._vectors(torch.arange(self._pad + 2, device=self._scales.device))
        return vectors @ vectors.T

    def _products(self, rows: Tensor, columns: Tensor) -> Tensor:
        """For (b, r) and (b, c) indices, the (b, r, c) inner products of the scaled vectors."""
        if self._pad > _MAX_STORED:
            vectors = self._vectors(rows)
            return vectors @ (vectors if columns is rows else self._vectors(columns)).mT
        if 4 * columns.shape[1] < self._pad:
            return self._stored[rows[:, :, None], columns[:, None]]
        whole = self._stored.index_select(0, rows.flatten()).view(*rows.shape, self._pad + 2)
        return whole.gather(2, columns[:, None].expand(-1, rows.shape[1], -1))

    def _gram(self, columns: Tensor) -> Tensor:
        """The Gram matrix of each row of indices, with the ridge and the shift on its diagonal."""
        gram = self._products(columns, columns)
        gram.diagonal(0, 1, 2).fill_(1 - self._shift)
        return gram

    def batches(self, nodes: Nodes) -> Iterator[Nodes]:
        """Batches of nodes with equally many taken columns and about as many free ones.

        The nodes with the most taken columns come first.
        """
        keys = nodes.counts(TAKEN) * (self._pad + 1) + nodes.counts(FREE)
        keys, order = keys.sort(descending=True, stable=True)
        keys, first = keys.cpu(), 0
        while first < len(keys):
            depth, width = divmod(int(keys[first]), self._pad + 1)
            each = depth + 1 if depth == self._size - 1 else width + 1
            if self._pad > _MAX_STORED:
                each += len(self._problem.target)
            step = chunk_length(order, each * (width + 1), _BATCH_ENTRIES)
            step = int((keys[first : first + step] >= depth * (self._pad + 1)).sum())
            yield nodes.at(order[first : first + step])
            first += step

    def effort(self, batch: Nodes) -> float:
        room, width = self._size - int(batch.counts(TAKEN)[0]), int(batch.counts(FREE)[0])
        entries = len(batch.bounds) * width * (width if room > 1 else self._size)
        return _BATCH_EFFORT + entries * (_ENTRY_EFFORT + _FACTOR_EFFORT * width * (room > 2))

    def branch(self, nodes: Nodes) -> Nodes | None:
        widths, order = nodes.counts(FREE), nodes.marks.argsort(dim=1, stable=True)
        depth, width = int((nodes.marks[0] == TAKEN).sum()), int(widths.max())
        room, places = self._size - depth, torch.arange(width, device=order.device)
        require_memory(8 * width**2 if room > 1 else 0)
        # Nodes with fewer free columns are padded at the front, here and in every later ordering.
        places = places - (width - widths)[:, None]
        taken = order[:, :depth]
        free = order.gather(1, depth + places.clamp_min(0)).masked_fill_(places < 0, self._pad)
        vectors = torch.cat([free, torch.full_like(free[:, :1], self._pad + 1)], 1)
        factor, failures = torch.linalg.cholesky_ex(self._gram(taken))
        parts = _solve(factor, self._products(taken, vectors))
        # Where the factorisation failed, NaN makes every test below fail, so nothing is pruned.
        parts.masked_fill_(failures[:, None, None] > 0, math.nan)
        if room == 1:
            self._fit_last_column(taken, free, parts)
            return None
        gram = self._gram(vectors).baddbmm_(parts.mT, parts, alpha=-1)
        cutoff = self._incumbent.cutoff
        if room <= 3:
            bounds, needs_sweep = nodes.bounds[:, None].expand_as(free), failures > 0
            may_improve = minors.uncleared_columns(
                gram, cutoff / self._target_square, room, self._clock
            )
        else:
            free, bounds, needs_sweep = self._order_and_bound(gram, free, nodes.bounds, room)
            may_improve = torch.ones_like(free, dtype=torch.bool)
        if needs_sweep.any():
            bounds = bounds.clone()
            bounds[needs_sweep] = bounds[needs_sweep].fmax(
                self._bounds_by_sweep(taken[needs_sweep], free[needs_sweep])
            )
        # The child that takes free column number `room - 1` is a leaf that contains the supports of
        # all earlier children, so those are skipped.
        node, place = (may_improve & (bounds < cutoff) & (places >= room - 1)).nonzero().unbind(1)
        if not len(node):
            return None
        ranks = free.new_full((len(free), self._pad + 1), -1, dtype=torch.int16)
        ranks = ranks.scatter_(1, free, places.short())[node, :-1]
        chosen = places[node, place, None].short()
        marks = nodes.marks[node].masked_fill_(ranks > chosen, FORBIDDEN)
        marks.masked_fill_(ranks == chosen, TAKEN)
        return Nodes(marks, bounds[node, place], nodes.starts[node])

    def _fit_last_column(self, taken: Tensor, free: Tensor, parts: Tensor) -> None:
        """With room for one more column, fit the supports that may beat the cutoff.

        `parts` holds the coordinates of the free columns and y in an orthonormal basis of the taken
        columns. The best support is fitted first, since it may lower the cutoff for the others.
        """
        target = torch.full_like(free[:, :1], self._pad + 1)
        products = (self._products(target, free) - parts[:, :, -1:].mT @ parts[:, :, :-1])[:, 0]
        lengths = 1 - self._shift - parts.square().sum(1)
        losses = lengths[:, -1:] - products.square() / lengths[:, :-1].clamp_min(0)
        losses = (
            losses.nan_to_num_(-1.0).masked_fill_(free == self._pad, math.inf) * self._target_square
        )
        for stage in (losses == losses.min(), losses > losses.min()):
            node, place = (stage & (losses < self._incumbent.cutoff)).nonzero().unbind(1)
            self._incumbent.fit_leaves(torch.cat([taken[node], free[node, place, None]], 1))

    def _order_and_bound(
        self, gram: Tensor, free: Tensor, bounds: Tensor, room: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Order the free columns by rising importance, and bound the child that takes each.

        Returns the reordered `free`, the (b, width) bounds, and a mask of the nodes whose
        factorisation failed and whose bounds `_bounds_by_sweep` may improve.
        """
        problem, width = self._problem, free.shape[1]
        # Importance is what a column gains if it is taken next, plus what dropping it costs.
        importance = gram[:, -1, :-1].square() / gram.diagonal(0, 1, 2)[:, :-1]
        # Without a ridge, a prefix with more columns than rows fits y exactly and bounds nothing.
        limit = width if problem.l2 else min(width, problem.rows)
        if limit == width:
            costs, least = self._dropping_costs(gram, room)
            importance, bounds = importance + costs, bounds.fmax(least * self._target_square)
        importance = importance.nan_to_num_(0.0).clamp_min_(0).masked_fill_(free == self._pad, -1)
        order = importance.argsort(dim=1, stable=True)
        free = free.gather(1, order)
        rows = gram.gather(1, order[:, :limit, None].expand(-1, -1, width + 1))
        factor, failures = torch.linalg.cholesky_ex(
            rows.gather(2, order[:, None, :limit].expand(-1, limit, -1))
        )
        gains = _solve(factor, rows[:, :, -1:])[:, :, 0].square_().cumsum(1)
        # A failed factorisation is used only up to its first row that does not reproduce the
        # diagonal of the Gram matrix. `valid` counts the rows before that one.
        errors = factor.square_().sum(2) - rows.gather(2, order[:, :limit, None])[:, :, 0]
        valid = (errors.abs_() < math.sqrt(EPS)).cumprod(1).sum(1)
        valid = valid.minimum(torch.where(failures > 0, failures - 1, limit))[:, None]
        losses = gram.new_zeros(len(free), width + 1)
        losses[:, 0], losses[:, 1 : limit + 1] = gram[:, -1, -1], gram[:, -1, -1:] - gains
        losses = losses.mul_(self._target_square).masked_fill_(
            torch.arange(width + 1, device=free.device) > valid, 0.0
        )
        # Losses fall along the prefixes, so a sweep can prune more only if the last valid prefix
        # was pruned. It is also worth running if it can give a node its first positive bound.
        worth_sweeping = ~(losses.gather(1, valid)[:, 0] < self._incumbent.cutoff)
        worth_sweeping |= (bounds <= 0) & (self._size - room + width < problem.rows)
        needs_sweep = (failures > 0) & worth_sweeping
        return free, losses[:, 1:].fmax(bounds[:, None]), needs_sweep

    def _dropping_costs(self, gram: Tensor, room: int) -> tuple[Tensor, Tensor]:
        """What dropping each free column costs, and a bound for the node (0 if there is none).

        The shift does not cover an inverse. Each column of `L^-1`, of width m, is computed with a
        relative error of at most `e = sum_error(m) |L| |L^-1|`, in Frobenius norms. That moves the
        root of a cost by at most `2 e |u|`, and a correlation in H by at most `5 e`, if e is small.
        """
        block = gram[:, :-1, :-1]
        factor, failures = torch.linalg.cholesky_ex(block)
        if (failed := failures > 0).any():
            # Dependent columns give no bound here. A small ridge still gives costs to order them
            # by.
            identity = torch.eye(block.shape[1], dtype=gram.dtype, device=gram.device)
            factor[failed] = torch.linalg.cholesky_ex(block[failed] + math.sqrt(EPS) * identity).L
        inverse = inverted(factor)
        rotated = _solve(factor, gram[:, :-1, -1:]).mT
        weights = (rotated @ inverse)[:, 0]
        inverse = inverse.mT @ inverse
        diagonal, width = inverse.diagonal(0, 1, 2), block.shape[1]
        error = sum_error(width) * (width * diagonal.sum(1, keepdim=True)).sqrt()
        scales, explained = diagonal.rsqrt(), rotated.square_().sum(2)
        roots = weights.abs_().mul_(scales)
        costs = (roots - 3 * error * explained.sqrt()).clamp_min_(0).square_()
        correlations = (scales[:, None] @ inverse.abs_())[:, 0].mul_(scales)
        shares = costs / (correlations + 6 * width * error)
        added = shares.topk(width - room, largest=False, sorted=False).values.sum(1)
        added = added.maximum(costs.topk(room + 1).values[:, -1])
        least = gram[:, -1, -1] - explained[:, 0] + added
        return roots.square_(), least.masked_fill_(failed | ~(error[:, 0] < _SMALL_ERROR), 0.0)

    def _bounds_by_sweep(self, taken: Tensor, free: Tensor) -> Tensor:
        """The children's bounds by Gram-Schmidt, which is accurate on nearly dependent columns."""
        depth, count = taken.shape[1], taken.shape[1] + free.shape[1]
        entries = count * (count + len(self._problem.target))
        require_memory(8 * entries)
        bounds = []
        for order in torch.cat([taken, free], 1).split(chunk_length(free, entries, _BATCH_ENTRIES)):
            sweep = self._problem.sweep(order)
            # If a taken column is dependent, each support has the same loss without it. Those
            # smaller supports lie in other nodes, so this node is pruned.
            dependent = sweep.dependent[:, :depth].any(1, keepdim=True)
            bounds.append(sweep.bounds[:, depth + 1 :].masked_fill(dependent, math.inf))
        return torch.cat(bounds)


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)
