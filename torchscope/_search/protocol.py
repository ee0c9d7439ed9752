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
    #: The gradient in all coordinates, once someone has paid for it.
    gradient: Tensor | None = None
    #: Why the refit that gave these values ended.
    stop: Stop = Stop.MINIMUM


class Cost(NamedTuple):
    """The effort of a model and a refit, in roughly the milliseconds of a CPU.

    It is a formula and not a clock, so that searches are repeatable.
    """

    #: For a batch of any size, and for each of its members.
    fixed: float
    each: float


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
    #: May a refit start where the model predicts? Not if an overshoot can cost without limit.
    jumps: bool

    def enter(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The fit as values (P, J, m) and losses (P,)."""

    def leave(self, values: Tensor) -> Tensor:
        """Values (P, J, m) as the parameters would hold them."""

    def model(self, problems: Tensor, active: Tensor, values: Tensor) -> Quadratic:
        """The quadratic model around each member."""

    def refit(
        self,
        problems: Tensor,
        active: Tensor,
        values: Tensor,
        beat: Tensor | None = None,
        hessians: Tensor | None = None,
    ) -> Minima:
        """Minimise over `active` from `values`. A member that cannot get below its entry of `beat`
        may be left unfinished. `hessians` (b, J, d, d) are a guess that a solver may use."""

    def by_block(self, values: Tensor) -> tuple[Subproblem, Tensor]:
        """Each block of the one member (1, J, m) as a problem of its own, with the others held
        where they are, and these problems' losses."""

    def cost(self, depth: int) -> Cost:
        """For members with `depth` live positions in a block."""


class Objective(Protocol):
    """Scores and models only propose; the losses of refits decide."""

    tolerance: Tolerance
    #: How many rows the loss averages over; 0 if that is unknown.
    rows: int
    #: The loss with all coordinates at zero, or under a total with even weights if that is larger.
    null_loss: float

    @property
    def irregular(self) -> bool:
        """Has the loss shown kinks, concave parts or other ways in which models mislead?"""

    def loss_at(self, fit: Fit) -> float:
        """The loss at these values, without refitting."""

    def gradient(self, fit: Fit) -> Tensor:
        """The gradient in all coordinates, less the multipliers of any totals."""

    def scores(self, fit: Fit) -> Tensor:
        """For every coordinate, an estimate of the gain from making it live."""

    def capacity(self, live: int) -> int:
        """How many coordinates beyond the live ones a working set should hold."""

    def restrict(self, fit: Fit, coords: Tensor) -> Subproblem:
        """The objective on the sorted `coords`, which hold the fit's; perhaps the last one."""

    def polish(self, fit: Fit) -> Fit:
        """Refit to the full precision, where a subproblem's refit stops short of it."""

    def has_recession_direction(self, fit: Fit) -> bool:
        """Would the loss go on falling as some weights grow without end?"""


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
