"""The mini-batch loop: add each step's batches to the window, and at its end move the head."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._head.data.design import Design
from .._search.settings import Settings
from .._support.ranks import Ranks
from .batches import Batch
from .errors import OTHER_DATA
from .families import Form, Measured
from .intake import Intake, summed
from .moments import Moments
from .objective import Point
from .slots import WorkingSet, choose, coordinates
from .trust_region import Traits, TrustRegion, covers_other_data, updated
from .window import Window, floored

# From zero weights, the first epoch's windows double in length. The first has at least this many
# rows, and this many for each live weight of an output.
_FIRST_ROWS, _FIRST_ROWS_EACH = 400, 10
# After the first epoch, only one batch in this many adds to the columns' variances.
_MOMENTS_PERIOD = 8
# Single precision serves until a live column has less than this share of its variance to itself.
_COLLINEAR = 1e-3


@dataclass
class State:
    """All that a checkpoint needs. Every rank has the same, but for `form`."""

    #: A checksum of what the rest depends on: the dtypes, and the options but for `sparsity` and
    #: `weight_decay`.
    options: int
    region: TrustRegion = field(default_factory=lambda: TrustRegion([]))
    #: Which of the region's points the parameters hold.
    held: int = 0
    #: The steps since the loop began.
    steps: int = 0
    form: Form | None = None
    #: Has the loss turned out not to be the known one that it first seemed?
    general: bool = False
    #: The rest is known from the first batch on.
    traits: Traits | None = None
    #: Do all outputs have the same curvature in a row? Is the weight stored as (p, k)?
    alike: bool = False
    transposed: bool = False
    #: Are the columns so collinear that their products need the widest dtype?
    collinear: bool = False
    moments: Moments | None = None
    #: Do the next step's batches add to them?
    measures_moments: bool = True
    window: Window | None = None


class Loop:
    def __init__(self, budget: Budget, ranks: Ranks, state: State) -> None:
        self.state, self._budget, self._layout, self._ranks = state, budget, budget.layout, ranks
        #: None until the first batch after a start.
        self.intake: Intake | None = None
        #: The support that the parameters hold, and their (k, m) values on the working set.
        self.units = self.values = budget.free[:0]
        #: The mean loss of the last window.
        self.loss = math.nan
        if state.window is not None:
            state.window.decay = self._decay
            self._open(state.window)

    def start(self, point: Point) -> None:
        """Forget the window and the incumbent, and go on from `point`."""
        self.state.region, self.state.held = TrustRegion([point]), 0
        self.state.window = self.intake = None

    def hold(self, index: int) -> None:
        """Write one of the region's points into the parameters."""
        self.state.held, point = index, self.state.region.points[index]
        self.place(point)

    def place(self, point: Point) -> None:
        """Write `point` into the parameters. If `sparsity` was lowered since it was found, only its
        largest weights."""
        budget, layout, units = self._budget, self._layout, point.units
        flat = layout.spread(point.coords, point.values)
        if (budget.room(units) < 0).any():
            sizes = budget.by_unit(flat.square()).masked_fill(budget.kept, math.inf)
            units = budget.best(units, sizes[units], budget.quota)
            flat = layout.spread(budget.coords(units), flat[budget.coords(units)])
        layout.write(flat)
        self.units = units
        if self.state.window is not None:
            self.values = self.state.window.slots.values(flat)

    def begin(self, design: Design, batch: Batch, transposed: bool) -> None:
        """Open the first window, whose working set is chosen by one batch."""
        state, loss, ranks, form = self.state, batch.loss, self._ranks, self.state.form
        measured = isinstance(loss, Measured)
        ranks.require_same({"the kind of loss": loss.name or "a general one"})
        eps, coupled = torch.finfo(batch.outputs.dtype).eps, loss.softmax
        if form is not None and measured:
            eps, coupled = form.eps, ranks.all(form.products == len(batch.outputs) > 1)
        vanishes, output_eps = loss.saturates and loss.non_negative, torch.finfo(design.dtype).eps
        state.traits = Traits(
            loss.quadratic, loss.softmax, coupled, vanishes, measured, eps, output_eps
        )
        state.alike = ranks.all(loss.quadratic and torch.allclose(loss.weights, loss.weights[:1]))
        state.transposed = transposed
        pivot, zero = ranks.first(design.pivot(0).clone()), self._layout.zeros()[0]
        state.moments = moments = Moments(pivot, zero.new_zeros(2, design.width), zero.clone())
        gradient, curvature = loss.curvature(batch.outputs)
        curvature = floored(batch, gradient, curvature) * batch.multiplier
        gradient = gradient * batch.multiplier
        terms = moments.terms(design, curvature.sum(0)) | {
            "gradient": design.correlate(gradient.to(design.dtype)),
            "bias_gradient": gradient.sum(1),
            "curvatures": curvature.sum(1),
            "l2": batch.sums["ridges"][0] + self._decay * batch.sums["size"],
        }
        terms = summed(terms, ranks, self._layout.dtype)
        moments.add(terms)
        self._follow(state.region, moments.scores(self._budget, self._grid(), **terms))

    def end_step(self, length: int, count: int) -> bool:
        """Count `count` steps of an epoch of `length` steps. Has the window ended?"""
        state, window, intake = self.state, self.state.window, self.intake
        ends_epoch = state.steps % length + count >= length
        state.steps += count
        if window is None or intake is None:
            return False
        window.steps += count
        intake.end_step(state.form)
        state.measures_moments = state.steps < length or not state.steps % _MOMENTS_PERIOD
        intake.measures_moments = state.measures_moments
        halves = (length >> shift for shift in range(1, length.bit_length()))
        if not ends_epoch and state.steps not in halves:
            return False
        intake.flush(state.form)
        if not window.sums or not (window.sums["size"] > 0 or window.sums["mismatch"]):
            return False
        if ends_epoch:
            return True
        each = self._budget.size * self._budget.width / len(window.slots.coords)
        enough = window.sums["rows"] >= max(_FIRST_ROWS, _FIRST_ROWS_EACH * each)
        return bool(enough) and not self._is_trained()

    def _is_trained(self) -> bool:
        """Has the incumbent any weight? It could then lose by a fit to only some of the rows."""
        incumbent = self.state.region.points[-1]
        return bool(incumbent.values[self._budget.unit_of[incumbent.coords] >= 0].any())

    def close(self, length: int, settings: Settings) -> None:
        """Judge the window's trial, search for the next one, and open its window."""
        state, window = self.state, self.state.window
        assert window is not None and state.moments is not None and state.traits is not None
        whole, self.loss = window.steps >= length, window.value()
        # The sums may have been begun in mid-epoch: after an option or the weights changed, after
        # an overflow, or from a checkpoint of format 2.
        doubtful = not whole and (self._is_trained() or 2 * window.steps < length)
        if doubtful and state.traits.measured:
            # Such a loss could not compare a trial with the incumbent on the same rows.
            self._follow(replace(state.region, points=state.region.points[-1:]), None)
            return
        other_data = whole and covers_other_data(state.region, window, state.traits)
        with self._ranks.together(), torch.inference_mode():
            region, near = updated(
                state.region, window, whole, state.traits, self._budget, settings
            )
        if doubtful and not self._budget.is_infeasible(region.points[-1].units):
            region = replace(region, cautious=True)
        if window.centres.dtype != self._layout.dtype and _is_collinear(window, region.points[0]):
            state.collinear, region = True, replace(region, converged=False, damping=1.0)
        scores = None
        if near:
            gradient, bias_gradient = (
                window.sums[name] / window.sums["screened"]
                for name in ("screening", "bias_gradient")
            )
            rest = window.mean("curvatures"), window.ridges()[0]
            scores = state.moments.scores(
                self._budget, self._grid(), gradient, bias_gradient, *rest
            )
        if whole:
            state.moments.fade()
        self._follow(replace(region, converged=region.converged and not other_data), scores)
        if state.steps > length and state.window is not None:
            # After a skipped step, the last window may have taken the first steps of this epoch.
            state.window.steps = state.steps % length
        if other_data:
            warnings.warn(OTHER_DATA.format(length), stacklevel=2)

    def retreat(self) -> None:
        """Give up the window, and its trial if it has one."""
        region = self.state.region
        self._follow(region.retreated() if len(region.points) > 1 else region, None)

    @property
    def _decay(self) -> float:
        return self._budget.weight_decays.get(self._budget.params[0], 0.0)

    def _grid(self) -> Tensor:
        assert self.state.moments is not None
        return coordinates(self._budget, len(self.state.moments.pivot), self.state.transposed)

    def _follow(self, region: TrustRegion, scores: Tensor | None) -> None:
        """Open the region's window, on a new working set if there are `scores`."""
        state, layout, moments = self.state, self._layout, self.state.moments
        assert moments is not None
        flats = [layout.rounded(layout.spread(it.coords, it.values)) for it in region.points]
        pairs = zip(region.points, flats, strict=True)
        region = replace(region, points=[replace(it, values=flat[it.coords]) for it, flat in pairs])
        slots = self._slots(region, scores)
        dtype = layout.dtype if state.collinear else moments.pivot.dtype
        centres = moments.means()[slots.columns].to(dtype)
        # Only a free bias can make up for the centring.
        centres[:, : 1 if len(self._budget.free) else None].zero_()
        points = torch.stack([slots.values(flat) for flat in flats])
        additive = state.form is not None and not state.form.is_mean
        state.region = region
        self._open(Window(slots, points, centres, region.exploring, self._decay, additive=additive))
        self.hold(len(points) - 1 if region.cautious else 0)

    def _slots(self, region: TrustRegion, scores: Tensor | None) -> WorkingSet:
        state, held = self.state, torch.cat([point.units for point in region.points])
        assert state.traits is not None
        if scores is None:
            assert state.window is not None
            return state.window.slots
        return choose(self._budget, self._grid(), scores, held, state.traits.coupled, state.alike)

    def _open(self, window: Window) -> None:
        state = self.state
        assert state.moments is not None
        state.window, self.intake = window, Intake(window, state.moments, self._ranks)
        self.intake.measures_moments = state.measures_moments


def _is_collinear(window: Window, point: Point) -> bool:
    """Is a live column of some output of `point` nearly a combination of its other ones?"""
    outputs, slots = window.slots.coords.shape
    blocks = window.sums["hessian"]
    if window.slots.coupled:
        blocks = blocks.view(outputs, slots, outputs, slots).diagonal(0, 0, 2).permute(2, 0, 1)
    blocks = blocks.expand(outputs, -1, -1)
    live = torch.isin(window.slots.coords, point.coords) & (blocks.diagonal(0, 1, 2) > 0)
    counted, index = live.to(blocks.dtype).topk(int(live.sum(1).max()))
    rows = torch.arange(outputs, device=index.device)[:, None, None]
    blocks = blocks[rows, index[:, :, None], index[:, None]]
    scales = (counted * blocks.diagonal(0, 1, 2).rsqrt()).nan_to_num_(0.0)
    correlations = blocks * scales[:, :, None] * scales[:, None] + torch.diag_embed(1 - counted)
    factors, failed = torch.linalg.cholesky_ex(correlations)
    return bool(failed.any() | (factors.diagonal(0, 1, 2).square() < _COLLINEAR).any())
