"""The report of `SpliceOptimizer.solve`."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from .progress import Stage

CONVERGED = "converged: no move that the search tries lowers the loss"
SEPARABLE = (
    "separable: the loss keeps falling as weights grow, so it has no minimiser and these weights "
    "are arbitrary in size; add a ridge penalty, such as l2=1e-3"
)
OUT_OF_ITERATIONS = (
    "stalled: the last refit ran out of iterations and gained next to nothing, so the weights may "
    "be short of a minimum; standardise the features, add a ridge penalty, or use float64"
)
NO_DESCENT = (
    "stalled: the line search found no lower loss where the gradient promised one, so the weights "
    "may be short of a minimum; make the loss smooth (abs, relu and max have kinks), or use float64"
)
UNBOUNDED = (
    "stalled: the loss is unbounded below, so it has no minimiser and these weights mean nothing; "
    "check the sign of the loss, or add a ridge penalty or bounds"
)
STEP_LIMIT = "cut short by the step limit: call solve again to go on, or raise max_steps"
TIME_LIMIT = "cut short by the time limit: call solve again to go on, or raise max_time"
SKIPPED = "cut short because the closure returned None: make it return the loss"
#: The status of each stage at which the search has ended.
FINAL = {
    Stage.CONVERGED: CONVERGED,
    Stage.SEPARABLE: SEPARABLE,
    Stage.OUT_OF_ITERATIONS: OUT_OF_ITERATIONS,
    Stage.NO_DESCENT: NO_DESCENT,
    Stage.UNBOUNDED: UNBOUNDED,
}


@dataclass(frozen=True, eq=False)
class Result:
    """What a search reached. The weights themselves are in the model.

    Attributes:
        loss: the loss at the weights left in the model.
        sparsity: the `sparsity` that was asked for, summed over the param groups.
        support: the sorted indices of the selected units.
        status: why the search stopped, and what to do about it. It begins with "converged",
            "separable", "stalled" or "cut short".
        steps: the steps of this call.
        evaluations: calls of a plain closure, or evaluations of a `HeadLoss` on any columns.
        history: the loss after each step.
        structure: how the closure was evaluated. "head": as a known linear head on its data.
            "narrowed": by calls whose products skip the zero columns. "opaque": by ordinary
            calls. None in a result pickled by a release that did not record this.
    """

    loss: float
    sparsity: int
    support: Tensor
    status: str
    steps: int
    evaluations: int
    history: tuple[float, ...] = field(repr=False)
    structure: str | None = None
