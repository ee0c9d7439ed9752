"""Losses and best subsets without float64: in fractions, or to 80 digits for the logistic loss."""

import dataclasses
import decimal
import itertools
from decimal import Decimal
from fractions import Fraction

import numpy as np

DIGITS = decimal.Context(prec=80, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)


@dataclasses.dataclass
class Problem:
    X: np.ndarray
    y: np.ndarray
    size: int
    loss: str = "squared"
    l2: float = 0.0
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    keep: tuple = ()
    #: True for a free bias, False for none, or the value of a frozen one.
    bias: bool | float = True


class Exact:
    """A `Problem` whose numbers are taken to be exactly those that its arrays hold."""

    def __init__(self, problem):
        self.problem, self.squared = problem, problem.loss == "squared"
        self.number = Fraction if self.squared else Decimal
        rows = len(problem.y)
        with decimal.localcontext(DIGITS):
            # The last column belongs to the bias.
            self.X = self.array(np.column_stack([problem.X, np.ones(rows)]))
            self.y, self.l2 = self.array(problem.y), self.number(problem.l2)
            weights = self.array(np.ones(rows) if problem.weights is None else problem.weights)
            self.shares = weights / weights.sum()
            self.offset = self.array(np.zeros(rows) if problem.offset is None else problem.offset)
            if problem.bias is not True:
                self.offset += self.number(float(problem.bias))
        if self.squared:
            weighted = self.X.T * self.shares
            target = self.y - self.offset
            self.gram, self.products = weighted @ self.X, weighted @ target
            self.total = self.shares @ target**2

    def array(self, values):
        return np.frompyfunc(self.number, 1, 1)(np.asarray(values, float))

    def loss_at(self, weight, bias):
        """The loss of a head. `bias` counts only if it is free."""
        point = self.array([*weight, bias if self.problem.bias is True else 0])
        with decimal.localcontext(DIGITS):
            return self._value(self.X, self._ridge(range(len(point))), point)

    def fits(self):
        """The least loss and its weights (the bias last) on each full support, the best first."""
        problem, width = self.problem, self.problem.X.shape[1]
        others = sorted(set(range(width)) - set(problem.keep))
        found = []
        for subset in itertools.combinations(others, problem.size - len(problem.keep)):
            columns = [*problem.keep, *subset] + [width] * (problem.bias is True)
            with decimal.localcontext(DIGITS):
                loss, point = (self._least_squares if self.squared else self._newton)(columns)
            weights = np.zeros(width + 1)
            weights[columns] = point
            found.append((loss, weights))
        return sorted(found, key=lambda fit: fit[0])

    def _ridge(self, columns):
        return np.array([self.l2 * (column < self.problem.X.shape[1]) for column in columns])

    def _value(self, X, ridge, point):
        z = X @ point + self.offset
        if self.squared:
            terms = (z - self.y) ** 2
        else:
            terms = [max(each, 0) + (1 + (-abs(each)).exp()).ln() for each in z] - self.y * z
        return self.shares @ terms + ridge @ point**2 / 2

    def _least_squares(self, columns):
        matrix = self.gram[np.ix_(columns, columns)] + np.diag(self._ridge(columns) / 2)
        point = solve(matrix, self.products[columns])
        return self.total - self.products[columns] @ point, point

    def _newton(self, columns):
        """The loss returned is always that of the point returned, so never below the least."""
        X, ridge = self.X[:, columns], self._ridge(columns)
        point = self.array(np.zeros(len(columns)))
        loss = self._value(X, ridge, point)
        for _ in range(200):
            z = X @ point + self.offset
            small = np.array([(-abs(each)).exp() for each in z])
            chances = np.where(z > 0, 1, small) / (1 + small)
            gradient = X.T @ (self.shares * (chances - self.y)) + ridge * point
            hessian = X.T * (self.shares * small / (1 + small) ** 2) @ X + np.diag(ridge)
            step = solve(hessian, gradient)
            if gradient @ step <= loss * Decimal("1e-20"):
                break
            while (reached := self._value(X, ridge, point - step)) > loss:
                step /= 4
            point, loss = point - step, reached
        return loss, point


def solve(matrix, right):
    """Gauss-Jordan elimination for a semi-definite matrix. Dependent unknowns are set to zero."""
    table = np.column_stack([matrix, right])
    for step, row in enumerate(table):
        if row[step]:
            row[step:] /= row[step]
            others = np.arange(len(table)) != step
            table[others, step:] -= np.outer(table[others, step], row[step:])
    return table[:, -1] * [bool(pivot) for pivot in table.diagonal()]
