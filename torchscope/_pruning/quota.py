"""How many weights of a layer stay, and among which they are chosen."""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from .._solvers.largest import largest_in_runs
from .._support import checks
from .layers import Layer


@dataclass(frozen=True)
class Amount:
    """Remove a share, or for an int a number, of the weights of each row or of the layer."""

    amount: float
    per: str

    def check(self, layer: Layer) -> None:
        length = (layer.by_outputs[0] if self.per == "row" else layer.weight).numel()
        if self.amount > length:
            raise ValueError(
                f"amount={self.amount} is more than the {length} weights per {self.per} of "
                f"{layer.names[0]!r}; pass a share such as 0.5."
            )

    def select(self, layer: Layer, scores: Tensor) -> Tensor:
        """A mask of the weights that stay, for `scores` in the shape of the layer's table."""
        length = scores.shape[-1] if self.per == "row" else scores.numel()
        removed = self.amount if isinstance(self.amount, int) else round(self.amount * length)
        return largest_in_runs(scores, length - removed, length)


@dataclass(frozen=True)
class Pattern:
    """Keep `kept` of every `length` neighbours along the input axis."""

    kept: int
    length: int

    def check(self, layer: Layer) -> None:
        """A pattern suits every layer."""

    def select(self, layer: Layer, scores: Tensor) -> Tensor:
        """As `Amount.select`. A shorter last run also keeps `kept` weights, or all that it has."""
        channels = layer.channels
        runs = scores.reshape(-1, channels)
        if missing := -channels % self.length:
            runs = F.pad(runs, (0, missing), value=-1.0)
        return largest_in_runs(runs, self.kept, self.length)[:, :channels].reshape(scores.shape)


def read_quota(amount: Any, pattern: Any, per: Any) -> Amount | Pattern:
    """From the arguments of `prune`."""
    per = checks.choice("per", per, ("row", "layer"))
    if (amount is None) == (pattern is None):
        raise ValueError(
            f"amount={amount!r} and pattern={pattern!r}: pass exactly one, such as amount=0.5 or "
            'pattern="2:4".'
        )
    if pattern is not None:
        match = re.fullmatch(r"(\d+):(\d+)", pattern) if isinstance(pattern, str) else None
        if match is None or not 0 < int(match[1]) <= int(match[2]):
            raise ValueError(
                f'pattern={pattern!r} must be "N:M" with 0 < N <= M, which keeps N of every M '
                'inputs, such as "2:4".'
            )
        if per != "row":
            raise ValueError(f"per={per!r} applies to amount; leave it out with a pattern.")
        return Pattern(int(match[1]), int(match[2]))
    if isinstance(amount, numbers.Integral):
        return Amount(checks.count("amount", amount), per)
    if checks.non_negative("amount", amount) > 1:
        raise ValueError(f"amount={amount!r} must be the share to remove, between 0 and 1.")
    return Amount(float(amount), per)
