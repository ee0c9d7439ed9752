"""What the search's loop may ask of an engine, which makes the moves within one working set.

There are two: `torch_engine.py` serves every objective on every device, and the compiled kernel
(`_head/objective/fused.py`) serves most linear heads several times faster.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

from torch import Tensor

from .descent import Limits
from .kicks import Allowance
from .protocol import Fit
from .settings import Settings


class Costs(NamedTuple):
    """Estimated efforts, in the unit of `effort.py`."""

    #: Of a search that ends at its first local minimum.
    fit: float
    #: What an escape may take if the problem is hard.
    hard_escape: float
    #: Of backward elimination from all coordinates; inf where that is not possible.
    elimination: float
    #: Of the smallest round of kicks.
    kick: float


class Position(Protocol):
    """A fit in a working set. A step returns a new position, and leaves this one as it is."""

    #: Has the support changed since the fit entered the working set?
    moved: bool
    #: Is it known that no exchange within the working set helps?
    at_local_minimum: bool

    @property
    def fit(self) -> Fit: ...

    @property
    def is_easy(self) -> bool:
        """Is a local minimum of this problem very likely the best support?"""

    @property
    def is_improvable(self) -> bool:
        """False if the loss is not finite, or so low that no other counts as lower."""

    @property
    def costs(self) -> Costs: ...

    @property
    def has_current_hessian(self) -> bool:
        """False if its models use a Hessian that was measured at the fit that entered."""

    def refitted(self) -> Fit:
        """The minimum on the present support."""

    def filled(self) -> Position:
        """With every pool at its quota."""

    def exchanged(self) -> Position:
        """After exchanges that lower the loss."""

    def eliminated(self) -> Position | None:
        """After backward elimination from the whole working set. None if that is no better."""

    def kicked(self, allowance: Allowance, seed: list[int], far: bool) -> Kicked:
        """After a round of kicks. With `far` it first replaces at least half of the support."""


class Kicked(NamedTuple):
    #: None if no better fit was found.
    better: Position | None
    effort: float


class Engine(Protocol):
    def capacity(self, live: int) -> int:
        """How many coordinates beyond the `live` ones a working set should hold."""

    def enter(self, fit: Fit, coords: Tensor, limits: Limits, last: Position | None) -> Position:
        """`fit` in the working set `coords`. What `last` has computed is reused if it holds."""

    def polish(self, fit: Fit) -> Fit:
        """Refit to the full precision, where the engine's refits stop short of it."""


class PreferredEngine(Engine, Protocol):
    """An engine that is faster than torch's, but does not serve every search."""

    def suits(self, settings: Settings) -> bool:
        """Does it serve these settings at the budget's present size?"""


class EngineError(Exception):
    """A preferred engine could not go on, so torch's has to take over."""
