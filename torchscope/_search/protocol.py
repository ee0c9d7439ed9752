"""What the search may ask of an objective.

A *working set* is the few hundred coordinates among which the search moves at one time. On it the
objective is a `Subproblem`, made of P independent *problems* whose losses add up. Each problem has
J *blocks* of m *positions*, and its model has one Hessian for each block. A head with one output
is P = J = 1. Outputs with budgets of their own under a loss that sums over them are P = k, J = 1.
All other outputs are P = 1, J = k.

The last position of every block is *padding*: it has no coordinate and no effect on the loss. Lists
of positions are filled up with it, so that members of any size share one batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._solvers.common import Stop, Tolerance
from .._solvers.newton import Minima
from .quadratic import Quadratic


@dataclass
class Fit:
    """A point: sorted live coordinates, their values, and the loss there."""

    coords: Tensor
    values: Tensor
    loss: float
    #: The gradient in all coordinates, if it has been computed.
    gradient: Tensor | None = None
    #: Why the refit that gave these values ended.
    stop: Stop = Stop.MINIMUM
    #: False if that refit has shown that the values are on their way to infinity, True if it has
    #: shown that they are not, and None if neither is known.
    is_minimiser: bool | None = None


class Cost(NamedTuple):
    """The estimated effort of one move, in the unit of `effort.py`."""

    #: For a batch of any size, for the refit of each member, and for the model of each.
    fixed: float
    refit: float
    model: float = 0.0

    def of(self, members: int) -> float:
        return self.fixed + members * (self.refit + self.model)


class Subproblem(Protocol):
    """The objective on a working set. In a batch of b members, `problems` (b,) says which problem
    each is a point of, `active` (b, J or 1, d) lists its live positions, and `values` is (b, J, m).
    """

    #: (P, J, m): the coordinate at each position, or -1.
    coords: Tensor
    #: For one problem's loss.
    tolerance: Tolerance
    #: Is the model the loss itself?
    exact: bool
    #: May a refit start at the model's minimiser? Not if the loss can overflow there.
    starts_from_model: bool

    def enter(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The fit's values (P, J, m) in the subproblem's own terms, and its losses (P,)."""

    def leave(self, values: Tensor) -> Tensor:
        """The inverse of `enter`: values (P, J, m) as the parameters hold them."""

    def model(self, problems: Tensor, active: Tensor, values: Tensor) -> Quadratic:
        """The quadratic model around each member."""

    def refit(
        self,
        problems: Tensor,
        active: Tensor,
        values: Tensor,
        cutoff: Tensor | None = None,
        hessians: Tensor | None = None,
    ) -> Minima:
        """Minimise over `active` from `values`. A member that cannot get below its `cutoff` may
        be left unfinished. `hessians` (b, J, d, d) are a guess that a solver may use."""

    def by_block(self, values: Tensor) -> tuple[Subproblem, Tensor]:
        """For one member's `values` (1, J, m): a subproblem in which each block is a problem of
        its own with the other blocks fixed, and the losses of those problems."""

    def cost(self, depth: int) -> Cost:
        """For members with `depth` live positions in a block."""


class Objective(Protocol):
    """The loss on all coordinates. Its scores and models only rank moves, and may be inexact."""

    tolerance: Tolerance
    #: How many rows the loss averages over; 0 for an opaque closure, where that is unknown.
    rows: int
    #: The loss with all coordinates at zero, or under a total with even weights if that is larger.
    null_loss: float

    @property
    def non_convex(self) -> bool:
        """Has the loss shown negative curvature anywhere?"""

    def loss_at(self, fit: Fit) -> float:
        """The loss at these values, without refitting."""

    def gradient(self, fit: Fit) -> Tensor:
        """The gradient in all coordinates, less the multipliers of any totals."""

    def scores(self, fit: Fit) -> Tensor:
        """For every coordinate, an estimate of the gain from making it live."""

    def capacity(self, live: int) -> int:
        """How many coordinates beyond the live ones a working set should hold."""

    def restrict(self, fit: Fit, coords: Tensor) -> Subproblem:
        """The objective on the sorted `coords`, which include the fit's.

        The same object is returned for as long as it stays valid, so that its caches are kept.
        """

    def polish(self, fit: Fit) -> Fit:
        """Refit to the full precision, where a subproblem's refit stops short of it."""

    def has_recession_direction(self, fit: Fit) -> bool:
        """Would the loss go on falling as some weights grow without end?"""


class Annealed(NamedTuple):
    #: The better of two fits: on the support that ADMM found, and on the given one.
    fit: Fit
    #: Is it the minimum on its support, to the full precision?
    is_refitted: bool
    #: Is it the one that ADMM found?
    is_new: bool


class Annealer(Protocol):
    """Chooses whole supports by ADMM, where they are too deep to be filled and exchanged fast."""

    def suits(self) -> bool:
        """Does it serve the objective at the budget's present size?"""

    def is_small(self) -> bool:
        """Is the problem so small that all other steps of the default search should follow?"""

    def exchanges_pay(self) -> bool:
        """If not, should at least one descent by exchanges follow?"""

    def anneal(self, fit: Fit, expired: Callable[[], bool]) -> Annealed:
        """`fit` may have any number of units. If it has too many, it is not a candidate."""


def spread_over(coords: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
    """The fit's values at `coords` (zero where it has none), and where it has them."""
    if not len(fit.coords):
        return fit.values.new_zeros(coords.shape), torch.zeros_like(coords, dtype=torch.bool)
    found = torch.searchsorted(fit.coords, coords).clamp_max_(len(fit.coords) - 1)
    live = fit.coords[found] == coords
    return fit.values[found] * live, live


def tolerance_for(eps: float, null_loss: float, floor: float = -math.inf) -> Tolerance:
    """What counts as progress for a loss that is computed with rounding error `eps`."""
    # An exact fit leaves residuals of about eps times the targets, hence the square.
    absolute = (16 * min(eps, 1e-6)) ** 2 * abs(null_loss)
    return Tolerance(max(1e-10, min(4 * eps, 1e-3)), absolute, floor)
