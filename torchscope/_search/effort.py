"""How much work the escapes from a local minimum may take.

Work is estimated by formulas, in roughly the milliseconds of one CPU core. No clock is read, so a
search with a given seed repeats exactly. The default search may spend a multiple of what the fit
itself costs: a small one on an easy problem, and a larger one on a hard problem.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from . import tuning
from .descent import Descent, Fits
from .prices import Prices


class KickCost(NamedTuple):
    #: For a generation of any size, and for each copy in it.
    fixed: float
    each: float


def is_easy(descent: Descent, fits: Fits, rows: int) -> bool:
    """Is a local minimum of every problem very likely its best support?"""
    budget, model = descent.budget, descent.model(fits)
    if model.hessians is None:
        return False
    problems, blocks, _ = descent.subproblem.coords.shape
    selected = budget.size / problems / (1 if descent.pools.aligned else blocks)
    many_rows = has_many_rows(rows, selected, budget.count / problems)
    for members, part in model.chunks(fits.support.shape[1]):
        prices, gap = Prices(part, fits.support[members]), 0.0
        if not many_rows:
            gap = float((prices.costs.amin(1) / prices.gains.amax(1).clamp_min(0)).min())
        if not shows_easy(float(prices.tableau.inflation().max()), gap, many_rows):
            return False
    return True


def has_many_rows(rows: int, selected: float, units: float) -> bool:
    """Are there as many rows as the paper's theory needs to select so many of the `units`?"""
    return rows >= max(tuning.ROWS_EACH * selected * math.log(units), tuning.LEAST_ROWS)


def shows_easy(inflation: float, gap: float, many_rows: bool) -> bool:
    """An easy problem has columns that are far from collinear, and many rows or a clear support.

    `inflation` is the largest variance inflation, and `gap` the least cost of dropping a selected
    unit over the largest gain of adding another.
    """
    return inflation < tuning.MAX_INFLATION and (many_rows or gap > tuning.CLEAR_GAP)


def fit_cost(descent: Descent, fits: Fits, rows: int) -> float:
    """Of a search that ends at its first local minimum: its passes over X, and a few moves."""
    problems, outputs = len(fits.losses), fits.values.shape[:2].numel()
    entries = rows * descent.budget.layout.size / outputs * math.sqrt(outputs)
    moves = tuning.FIT_MOVES * (1 if descent.subproblem.exact else 2)
    move = descent.subproblem.cost(_depth(descent, fits)).of(problems)
    return tuning.FIT_FIXED + tuning.FIT_ENTRY * entries + moves * move


def elimination_cost(descent: Descent, fits: Fits, rows: int) -> float:
    """Of the Hessians of all columns, eliminating from them, and refitting what is left."""
    outputs = fits.values.shape[:2].numel()
    width = descent.budget.layout.size / outputs
    hessians = 1 if descent.subproblem.exact else outputs
    products = width**2 * (hessians * rows + 6 * outputs * width)
    move = descent.subproblem.cost(_depth(descent, fits)).of(len(fits.losses))
    # Units of several positions are dropped a share at a time, with new prices for each share.
    rounds = 1 if descent.pools.aligned else math.log(descent.budget.count) / tuning.GROUP_SHARE
    return rounds * (move + tuning.PRODUCT * products)


def kick_cost(descent: Descent, fits: Fits) -> KickCost:
    """Of kicking every problem's fit, with the exchanges that follow."""
    problems, blocks, positions = fits.values.shape
    depth = _depth(descent, fits)
    entries = blocks * positions * depth * (1 + depth / tuning.PRODUCT_DEPTH)
    walk = tuning.KICK_EACH + tuning.KICK_ENTRY * entries * descent.pools.cell_width**2
    if descent.subproblem.exact and descent.pools.aligned:
        return KickCost(tuning.KICK_FIXED, problems * walk)
    (fixed, refit, model), moves = descent.subproblem.cost(depth), tuning.KICK_MOVES
    return KickCost(tuning.KICK_FIXED + moves * fixed, problems * (walk + moves * (refit + model)))


def _depth(descent: Descent, fits: Fits) -> int:
    """About how many live positions a block has."""
    slots, blocks = fits.support.shape[1], fits.values.shape[1]
    return slots if descent.pools.aligned else math.ceil(slots * descent.budget.width / blocks)
