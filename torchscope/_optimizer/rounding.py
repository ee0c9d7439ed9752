"""A warning for columns whose weights the parameters' dtype cannot hold, such as timestamps.

The search works in the widest dtype on centred columns. A column with a mean m far above its
spread needs a bias near -w m, and rounding those two shifts all outputs by some d of about
eps w m. That adds d m to the column's gradient, so |weight x gradient| picks the column out.
"""

from __future__ import annotations

import warnings

from torch import Tensor

from .outcome import Proposal
from .sources.base import Source
from .sources.readings import Iterate

# Rounding that adds this share to the loss is worth a warning.
_HARMFUL = 1e-2
# Ordinary rounding moves the outputs by at most about this many units in their last place.
_ORDINARY_ULPS = 8
# The warning names every column that does at least this share of the harm of the worst one.
_NAMED_SHARE = 0.1


class RoundingCheck:
    """Warns once about each column."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._named: set[int] = set()

    def check(self, proposal: Proposal) -> None:
        """Warn if rounding the proposed weights has clearly raised their loss."""
        problem = self._source.problem
        if problem is None or proposal.state is None:
            return
        exact, eps = proposal.advance.fit.loss, self._source.caller.eps
        added = proposal.state.reading.loss - exact
        # An exact fit has no loss to compare with, but the size of its outputs sets a floor.
        usual = (_ORDINARY_ULPS * eps) ** 2 * abs(proposal.objective.null_loss)
        if not added > usual + max(_HARMFUL, 4 * eps) * abs(exact):
            return
        places = self._harmful_coords(proposal.state)
        places = places - self._source.caller.layout.span(problem.weight).start
        columns = places // problem.outputs if problem.transposed else places % problem.design.width
        if new := sorted(set(columns.tolist()) - self._named):
            self._named.update(new)
            warnings.warn(
                f"the weights for {', '.join(map(self._source.column_name, new))} cancel more "
                f"digits than {problem.weight.dtype} holds, so rounding has raised the loss and "
                "the fit may be poor. The usual cause is a mean far above the spread, as in a "
                "timestamp: subtract the mean, or use float64 parameters.",
                stacklevel=2,
            )

    def _harmful_coords(self, state: Iterate) -> Tensor:
        coords, values, gradient = state.point.coords, state.point.values, state.reading.gradient
        if gradient is None:
            gradient = self._source.read().gradient
        assert gradient is not None
        budget = self._source.caller.budget
        gradient = budget.reduced(gradient, coords, values)
        harm = (values * gradient[coords]).abs().nan_to_num() * (budget.unit_of[coords] >= 0)
        return coords[harm > _NAMED_SHARE * harm.max()]
