"""What the search may ask of an objective."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._solvers.common import Stop, Tolerance
from .quadratic import Quadratic

#: The live coordinates of rival supports, each sorted: a list, or the rows of a matrix.
Supports = Tensor | list[Tensor]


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


class Objective(Protocol):
    """Scores and models only propose; the losses of `refit` decide."""

    tolerance: Tolerance
    #: Is the model the loss itself?
    exact: bool
    #: How many rows the loss averages over; 0 if that is unknown.
    rows: int
    #: The loss with all coordinates at zero.
    null_loss: float

    def loss_at(self, fit: Fit) -> float:
        """The loss at these values, without refitting."""

    def gradient(self, fit: Fit) -> Tensor:
        """The gradient in all coordinates."""

    def scores(self, fit: Fit) -> Tensor:
        """For every coordinate, a rough and scale-free gain from making it live."""

    def capacity(self, live: int) -> int:
        """How many coordinates beyond the live ones a working set should hold."""

    def focus(self, fit: Fit, coords: Tensor) -> None:
        """Make `coords` the working set, in which all that follows takes place."""

    def refit(self, start: Fit, supports: Supports, beat: float | None = None) -> Fit:
        """The best of the fits on `supports`. With `beat`, hopeless ones may be left unfinished."""

    def polish(self, fit: Fit) -> Fit:
        """Refit to the full precision, where `refit` stops short of it."""

    def model(self, fit: Fit) -> list[Quadratic]:
        """The model on the working set, as the blocks of a block-diagonal Hessian."""

    def batch_size(self, live: int) -> int:
        """How many supports cost little more to refit together than one."""

    def move_cost(self, live: int) -> float:
        """The effort of one model and a few refits, in roughly the milliseconds of a CPU.

        It is a formula and not a clock, so that searches are repeatable.
        """

    def drifts(self, fit: Fit) -> bool:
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
