"""Is a column a combination of others, or only very close to one?

An orthogonalisation cannot tell: its own error is tens or hundreds of times `EPS`, and a difference
of that size may be what explains y. So the few columns concerned are compared again, on the rows of
the data and without cancellation.

A column is *dependent* if it differs from a combination of clearly independent columns by no more
than the rounding of the stored entries. It then counts as equal to it. This is the one place where
a proof departs from exact arithmetic, which would let weights of 1e16 fit y to the rounding errors
of a column `a + b`.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .limits import Clock
from .rounding import EPS, combination

# A difference counts as rounding up to this share of the norms of the uncentred terms. Storing,
# centring and weighting an entry each add a fifth of EPS on average.
_ROUNDED = 2 * EPS
# And only up to this share of the column's centred norm. Otherwise large means or coefficients
# would excuse a difference that matters at ordinary weights.
_NEGLIGIBLE = 1e-11
# The least singular value that the other columns, scaled to norm 1, must have. Raw powers also come
# within rounding of each other, but degree by degree, and not because one was made from the rest.
_INDEPENDENT = 1e-6


class Dependence:
    def __init__(self, columns: Tensor, means: Tensor, clock: Clock) -> None:
        """`columns` is (p + 1, n), centred and weighted. `means` were subtracted from them."""
        self._columns, self._clock = columns, clock
        self._norms = torch.linalg.vector_norm(columns, dim=1)
        self._sizes = self._norms.hypot(means)
        self._known: dict[tuple[int, ...], bool] = {}
        #: About how far each column's rounding can move a combination of dependent columns.
        self.tolerances = (_ROUNDED * self._sizes).minimum(_NEGLIGIBLE * self._norms)

    @property
    def found(self) -> bool:
        """Has any column been found dependent?"""
        return any(self._known.values())

    def holds(self, columns: Tensor, others: Tensor, coefficients: Tensor) -> Tensor:
        """Is each of the (m,) `columns` dependent on its row of the (m, t) indices `others`?

        `coefficients` are roughly those of the combination, up to sign. Columns with negligible
        ones are left out, so that the same relation is recognised in every node.
        """
        shares = coefficients.abs() * self._norms[others] / self._norms[columns, None]
        used = (shares > math.sqrt(EPS)) & (others != columns[:, None])
        rows = torch.cat([columns[:, None], others.where(used, -1).sort().values], 1).tolist()
        answers = []
        for row in rows:
            relation = tuple(index for index in row if index >= 0)
            if relation not in self._known:
                self._known[relation] = self._test(relation[0], list(relation[1:]))
            answers.append(self._known[relation])
        return torch.tensor(answers, dtype=torch.bool, device=columns.device)

    def _test(self, column: int, others: list[int]) -> bool:
        self._clock.check()
        if not others:
            return False
        index = [column, *others]
        vectors = self._columns[index]
        basis, factor = torch.linalg.qr(vectors[1:].T)
        if not torch.linalg.svdvals(factor / self._norms[others])[-1] > _INDEPENDENT:
            return False
        weights, difference = torch.zeros_like(vectors[:, 0]), vectors[0]
        weights[0] = 1
        # The second pass removes the error of the factorisation from the coefficients.
        for _ in range(2):
            coordinates = (difference @ basis)[:, None]
            weights[1:] -= torch.linalg.solve_triangular(factor, coordinates, upper=True)[:, 0]
            difference = combination(weights, vectors)
        rounded = _ROUNDED * (weights * self._sizes[index]).norm()
        return bool(difference.norm() <= rounded.minimum(_NEGLIGIBLE * self._norms[column]))
