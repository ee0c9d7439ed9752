"""How far the search has come: all that a checkpoint needs beside the weights and the masks."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace

from .._search.settings import Rounds


class Stage(enum.IntEnum):
    COLD = 0
    SEARCHING = 1
    CONVERGED = 2
    #: Stopped because the loss has no minimiser.
    SEPARABLE = 3
    #: Stalled: the last refit ended short of a minimum, for the reason that the name gives.
    OUT_OF_ITERATIONS = 4
    NO_DESCENT = 5
    UNBOUNDED = 6


@dataclass(frozen=True)
class Progress:
    stage: Stage = Stage.COLD
    steps: int = 0
    loss: float = 0.0
    #: A checksum of the options under which the rest holds.
    options: int = 0
    #: The fields of `Rounds`, under the names that checkpoints have.
    rounds: int = 0
    effort: float = 0.0
    stalled: int = 0

    @property
    def escapes(self) -> Rounds:
        return Rounds(self.rounds, self.effort, self.stalled)

    @property
    def finished(self) -> bool:
        return self.stage >= Stage.CONVERGED

    def reopened(self) -> Progress:
        """For a problem that has perhaps changed: look once more, without a new allowance."""
        return replace(self, stage=min(self.stage, Stage.SEARCHING))

    def restarted(self) -> Progress:
        """For a changed problem: go on from the present support."""
        return Progress(min(self.stage, Stage.SEARCHING), self.steps, self.loss, self.options)
