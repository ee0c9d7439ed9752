"""The loss for censored survival times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._support import frames
from ..._support.checks import require
from ..._support.ranks import Ranks
from .base import Derivatives, Loss, Outcomes


class Cox(Loss):
    """The negative log partial likelihood with Breslow's ties. Targets are (time, event)."""

    name = "cox"
    saturates = shift_invariant = True
    sums_over_rows = False
    likelihood = "nll"

    def __init__(self, targets: Tensor, weights: Tensor) -> None:
        super().__init__(targets, weights)
        # With the latest time first, a row's risk set is all rows up to its last tie.
        times, self._order = targets[0].sort(descending=True, stable=True)
        self._last_tie = torch.searchsorted(-times, -times, right=True) - 1
        self._first_tie = torch.searchsorted(-times, -times)
        ordered = weights[0, self._order]
        self._events = ordered * targets[1, self._order]
        # Relative to the mean positive weight, so that unit weights give the textbook value.
        self._log_weights = (ordered / ordered.sum() * (ordered > 0).sum()).log()

    @classmethod
    def y_as_tensor(cls, y: Any, device: torch.device) -> Tensor:
        """A table's columns may also be (event, time), as in scikit-survival's records."""
        tensor, names = super().y_as_tensor(y, device), frames.column_names(y)
        if names is None or len(names) != 2:
            return tensor
        # The event is the column of booleans, or else the one that holds only 0 and 1.
        first, second = (frames.column(y, index).dtype == bool for index in range(2))
        if first == second:
            first, second = ((tensor == 0) | (tensor == 1)).all(0).tolist()
        return tensor.flip(1) if first and not second else tensor

    @classmethod
    def y_columns(cls, outputs: int) -> int:
        return 2

    @classmethod
    def from_y(cls, y: Tensor, weights: Tensor, outputs: int, **parameters: float) -> Loss:
        if y.shape != (len(y), 2) or outputs != 1:
            raise ValueError(
                f"loss='cox' got y of shape {tuple(y.shape)} and a head with {outputs} output(s); "
                f"pass the columns (time, event), shape ({len(y)}, 2), and a head with one output."
            )
        valid = (y == 0) | (y == 1)
        valid[:, 0] = True
        require("y", y, valid, "y's columns are (time, event), and an event is 1 or 0 (censored)")
        return cls(y.T.contiguous(), weights, **parameters)

    def require_signal(self, ranks: Ranks) -> None:
        if not self._events.any():
            raise ValueError(
                "y[:, 1] is 0 in every counted row; loss='cox' needs at least one event."
            )

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        ordered = predictor[0, self._order]
        log_risk = ordered + self._log_weights
        log_at_risk = log_risk.logcumsumexp(0)[self._last_tie].masked_fill(self._events == 0, 0.0)

        def summed_shares(power: int) -> Tensor:
            """Each row's share of the risk at an event, to this power, summed over the events."""
            terms = (self._events.log() - power * log_at_risk).flip(0).logcumsumexp(0).flip(0)
            return (power * log_risk + terms[self._first_tie]).exp()

        def in_row_order(values: Tensor) -> Tensor:
            return torch.empty_like(predictor).index_copy_(1, self._order, values[None])

        expected = summed_shares(1)
        curvature = in_row_order((expected - summed_shares(2)).clamp_min(0)) if curved else None
        value = (self._events @ (log_at_risk - ordered))[None]
        return value, in_row_order(expected - self._events), curvature

    def strata(self) -> Tensor:
        return self.targets[1].long()

    def outcomes(self) -> Outcomes:
        return Outcomes.of_mask(self.targets[1:] > 0, needed=1)

    def outcome_name(self, index: int, classes: Sequence[Any] | None) -> str:
        return "event"
