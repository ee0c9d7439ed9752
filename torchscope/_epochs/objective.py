"""A window's sums as something that the search can minimise.

Around the point x0, with gradient g and Hessian H on the working set, the loss is modelled as
f(x) = f0 + g'(x - x0) + (x - x0)'H(x - x0) / 2. Multiplying H by a *damping* shortens the step,
and makes weights dearer to drop. Only changes of f matter, so g is divided by it instead.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._budget.budget import Budget
from .._search.descent import Descent, Limits
from .._search.loop import Search
from .._search.protocol import Cost, Fit, spread_over
from .._search.quadratic import Hessians, Quadratic
from .._search.settings import Settings
from .._solvers.bounded import bounded_step
from .._solvers.common import Tolerance, cholesky_apply, jitter_for, robust_cholesky
from .._solvers.newton import Minima
from .._support.ragged import listed, pick, rows_of
from .window import Window

# A batch's Gram matrix is off by a few units in the last place; its diagonal gains as many.
_GRAM_ULPS = 4
# The search on a model ends at gains of this share of the loss.
_RESOLUTION = 1e-7
# The milliseconds of a batch of refits, and of each multiplication, as for a squared loss.
_REFIT_MS, _PRODUCT_MS = 1.5, 6e-8


@dataclass(frozen=True)
class Point:
    units: Tensor
    #: The sorted live coordinates, and their values.
    coords: Tensor
    values: Tensor


class WindowObjective:
    """Both the `Objective` and its one `Subproblem`. Positions are a window's slots."""

    non_convex = False

    def __init__(self, window: Window, budget: Budget, origin: int) -> None:
        """`origin` numbers one of the window's points."""
        self._window, self._budget, slots = window, budget, window.slots
        outputs = len(slots.coords)
        self._shape = (1, 1, -1) if slots.coupled else (1, outputs, -1)
        if not slots.coupled and _independent(budget, slots.coords):
            self._shape = (outputs, 1, -1)
        self.coords = self._positions(slots.coords, -1)
        gradient, hessian = _with_ridges(window, origin)
        hessian = F.pad(hessian, (0, 1, 0, 1))
        hessian = hessian.view(*self.coords.shape, -1) if len(hessian) > 1 else hessian[None]
        eps = torch.finfo(window.centres.dtype).eps
        self._hessian = hessian
        self._hessians = Hessians(hessian.diagonal(0, 2, 3) * (1 + _GRAM_ULPS * eps), hessian)
        self._origin = self._positions(window.centred(window.points[origin]))
        self._undamped = self._gradient = self._positions(gradient).masked_fill_(self.coords < 0, 0)
        self.null_loss = self._level = float(window.mean("pearson"))
        self.tolerance = Tolerance(0.0, _RESOLUTION * self._level / len(self.coords))
        self.exact = budget.box is None
        self.starts_from_model = False
        self.rows = int(window.sums["rows"])

    def _positions(self, by_slot: Tensor, padding: int = 0) -> Tensor:
        return F.pad(by_slot.reshape(self._shape), (0, 1), value=padding)

    def _raw(self, values: Tensor, sign: int) -> Tensor:
        by_slot = values[..., :-1].reshape(self._window.slots.coords.shape)
        return self._positions(self._window.centred(by_slot, sign))

    def refitted(self, point: Point, damping: float) -> Point:
        """The model's minimum on the support of `point`."""
        fit = self._start(point, damping)
        descent = Descent(self, self._budget, Limits())
        batch = descent.enter(fit)
        fit = descent.leave(descent.refit(batch, batch.support))
        return Point(point.units, fit.coords, fit.values)

    def descended(self, point: Point, damping: float, settings: Settings) -> Point:
        """The local minimum within the budget that exchanges lead to from `point`."""
        descent = Descent(self, self._budget, Limits(settings.max_swap))
        batch = descent.enter(self._start(point, damping))
        fit = descent.leave(descent.exchange(descent.fill(batch).fits).fits)
        return Point(self._budget.units(fit.coords), fit.coords, fit.values)

    def searched(self, point: Point, damping: float, settings: Settings) -> Point:
        """As `descended`, by the whole search with its ways out of a local minimum."""
        fit = Search(self, self._budget).run(self._start(point, damping), settings)
        return Point(self._budget.units(fit.coords), fit.coords, fit.values)

    def gain(self, point: Point, damping: float) -> float:
        """How far below the origin the model puts `point`."""
        return damping * (self._level - self._start(point, damping).loss)

    def _start(self, point: Point, damping: float) -> Fit:
        self._gradient = self._undamped / damping
        fit = Fit(point.coords, point.values, math.nan)
        return Fit(point.coords, point.values, self.loss_at(fit))

    def _derivatives(self, problems: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        steps, gradient = values - self._origin[problems], self._gradient[problems]
        if len(self._hessian) > 1:
            # Through the rows that matter, since gathering a whole Hessian a member is dear.
            moved = listed(steps != 0, steps.shape[2] - 1)
            products = (pick(steps, moved)[:, :, None] @ self._hessians.rows(problems, moved))[
                :, :, 0
            ]
        else:
            products = (steps.transpose(0, 1) @ self._hessian[0]).transpose(0, 1)
        changes = (steps * torch.add(gradient, products, alpha=0.5)).sum((1, 2))
        return changes + self._level / len(self.coords), gradient + products

    def enter(self, fit: Fit) -> tuple[Tensor, Tensor]:
        values = self._raw(spread_over(self.coords, fit)[0], 1)
        return values, self._derivatives(_all(values), values)[0]

    def leave(self, values: Tensor) -> Tensor:
        return self._raw(values, -1)

    def model(self, problems: Tensor, active: Tensor, values: Tensor) -> Quadratic:
        gradient, hessians = self._derivatives(problems, values)[1], self._hessians
        diagonal = rows_of(hessians.diagonals, problems)
        return Quadratic(gradient, diagonal, hessians, problems, jitter_for(gradient.dtype))

    def refit(
        self,
        problems: Tensor,
        active: Tensor,
        values: Tensor,
        cutoff: Tensor | None = None,
        hessians: Tensor | None = None,
    ) -> Minima:
        points, box, jitter = pick(values, active), self._budget.box, jitter_for(values.dtype)
        places = active.expand_as(points)
        values = torch.zeros_like(values).scatter_(2, places, points)
        losses, gradient = self._derivatives(problems, values)
        gradient = pick(gradient, active)
        hessian = pick(self._hessians.rows(problems, active), active[:, :, None])
        if box is None:
            step = -cholesky_apply(robust_cholesky(hessian, jitter)[0], gradient)
            points = points + step
        else:
            box = box[pick(self.coords[problems], active)]
            step = bounded_step(hessian, gradient, points, box, jitter)
            points = box.project(points + step)
        losses += (step * (gradient + (hessian @ step[..., None])[..., 0] / 2)).sum((1, 2))
        return Minima(values.scatter_(2, places, points), losses, torch.zeros_like(problems))

    def by_block(self, values: Tensor) -> tuple[WindowObjective, Tensor]:
        other = copy.copy(self)
        for name in ("coords", "_origin", "_gradient", "_hessian"):
            setattr(other, name, getattr(self, name).transpose(0, 1))
        other._hessians = Hessians(self._hessians.diagonals.transpose(0, 1), other._hessian)
        other.tolerance = self.tolerance.share(len(other.coords))
        return other, other._derivatives(_all(other.coords), values.transpose(0, 1))[0]

    def cost(self, depth: int) -> Cost:
        _, blocks, size = self.coords.shape
        return Cost(_REFIT_MS, _PRODUCT_MS * blocks * (depth**2 * (depth + size) + 2 * size**2))

    def loss_at(self, fit: Fit) -> float:
        return float(self.enter(fit)[1].sum())

    def gradient(self, fit: Fit) -> Tensor:
        values = self.enter(fit)[0]
        gradient, flat = self._derivatives(_all(values), values)[1], self._budget.layout.zeros()
        return flat.index_put_((self.coords[self.coords >= 0],), gradient[self.coords >= 0])

    def scores(self, fit: Fit) -> Tensor:
        return self._budget.usable(self.gradient(fit)).square()

    def capacity(self, live: int) -> int:
        return self._budget.layout.size

    def restrict(self, fit: Fit, coords: Tensor) -> WindowObjective:
        return self

    def polish(self, fit: Fit) -> Fit:
        return fit

    def has_recession_direction(self, fit: Fit) -> bool:
        return False


def _all(members: Tensor) -> Tensor:
    return torch.arange(len(members), device=members.device)


def _independent(budget: Budget, coords: Tensor) -> bool:
    """Does no pool reach into two outputs?"""
    inside = coords[:, 1:] >= 0
    pools = budget.pool_of[budget.unit_of[coords[:, 1:][inside]]]
    outputs = inside.nonzero()[:, 0]
    owners = torch.zeros_like(budget.quota).scatter_(0, pools, outputs)
    return bool(inside.any(1).all() & (owners[pools] == outputs).all())


def _with_ridges(window: Window, origin: int) -> tuple[Tensor, Tensor]:
    """The (k, m) gradient and the Hessians, for centred columns."""
    (l2, bias_l2), values = window.ridges(), window.points[origin]
    weights = torch.ones_like(values[0])
    weights[:1].zero_()
    # The bias is this combination of the centred values.
    bias = (1 - weights) - window.centres
    gradient = window.mean("gradients")[origin] + l2 * weights * values
    gradient += bias_l2 * values[:, :1] * bias
    ridges = torch.diag(l2 * weights) + bias_l2 * bias[:, :, None] * bias[:, None]
    if window.slots.coupled:
        ridges = torch.block_diag(*ridges.expand(len(values), -1, -1))
    return gradient, window.mean("hessian").to(ridges.dtype) + ridges
