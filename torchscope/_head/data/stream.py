"""One pass over a loader: keep some columns, sum derivatives, and check the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from ..._support.devices import widest_dtype
from ..._support.noise import irregular
from ..._support.ranks import Ranks
from ..losses.custom import LossFunction
from ..losses.named import Loss, loss_class
from ..losses.rows import Rows
from .column_sums import ColumnSums
from .design import design_of
from .loader import Batches
from .problem import TABLES_TO_FIT, HeadProblem, require_tables
from .row_buffer import RowBuffer

# Features count as the same if they differ by this relative amount. It is twice the rounding of
# TF32, whose result may depend on a row's place in its batch.
_SAME_FEATURES = 2e-3
# A single column may differ by this many times as much, which random rounding never reaches.
_OUTLIER = 10


def require_streamable(batches: Batches, loss: str | LossFunction) -> None:
    if isinstance(batches.loader, Iterator):
        raise TypeError(
            f"loader is a {type(batches.loader).__name__}, a one-shot iterator, but stream=True "
            "reads it several times; pass a DataLoader, a list, or an object whose __iter__ starts "
            "anew."
        )
    if not loss_class(loss).sums_over_rows:
        raise ValueError(
            f"loss={loss!r} cannot be streamed, because its terms, such as risk sets, span all "
            "batches; leave stream=True out."
        )


class Fingerprint(NamedTuple):
    """A checksum of a pass, which does not depend on the order of the rows.

    It changes with the features, with the targets, and with which target belongs to which row.
    """

    #: The rows of all ranks, and of this one.
    rows: int
    own_rows: int
    #: (2, p + 1): the sums of the columns and of a column of ones, first plain and then with each
    #: row weighted by a linear hash of its target.
    sums: Tensor
    #: The norms of the terms of each sum. Only a first pass computes them.
    norms: Tensor
    #: The difference, relative to `norms`, that rounding can explain.
    noise: float

    def matches(self, first: Fingerprint) -> bool:
        if self.rows != first.rows:
            return False
        gaps = (self.sums - first.sums).abs_().div_(first.norms).nan_to_num_(0.0)
        typical, largest = torch.stack([gaps.square().mean().sqrt(), gaps.max()]).tolist()
        return typical <= self.noise and largest <= _OUTLIER * self.noise

    def require_same(self, first: Fingerprint) -> None:
        if not self.matches(first):
            how = "other values" if self.rows == first.rows else f"{self.rows} rows"
            raise ValueError(
                f"the loader's data changed between passes: it gave {first.rows} rows, and then "
                f"{how}. With stream=True every pass must give the same rows, in any order. Turn "
                "off random augmentation, sampling and drop_last, do not shuffle under "
                "sample_weight, or leave stream=True out."
            )


class Points(NamedTuple):
    """The weights (m k, p) and biases (m k,) of m fits of a head with k outputs, stacked."""

    weight: Tensor
    bias: Tensor | None


@dataclass
class Pass:
    """The result of a pass. Its tensors have the rows in that pass's order."""

    rows: Rows
    #: The columns that were asked for.
    kept: Tensor
    fingerprint: Fingerprint


class Stream(NamedTuple):
    batches: Batches
    loss: str | LossFunction
    sample_weight: Tensor | None
    head_weight: Tensor
    ranks: Ranks

    def run(
        self, columns: Tensor | None, derivatives: DerivativeSums | None, like: Fingerprint | None
    ) -> Pass:
        """Run the loader once, keep `columns`, and show every batch to `derivatives`.

        Raises an error if the data does not match `like`, the fingerprint of an earlier pass.
        """
        device, ranks = self.head_weight.device, self.ranks
        kept, targets = RowBuffer(self.batches.count(), like.own_rows if like else 0), []
        checksum = _FingerprintSums(self.batches.width, device, with_norms=like is None)
        index = torch.arange(0, device=device) if columns is None else columns

        def visit(features: Tensor, y: Tensor) -> None:
            first, weights = checksum.rows, self._weights(checksum.rows, len(y))
            rows = Rows(self.loss, y, weights)
            if like is None:
                self._require_room(first, len(y))
            try:
                counts = rows.counts()
                if derivatives is not None:
                    derivatives.add(features, rows, counts)
                checksum.add(features, y, counts)
            except ValueError as error:
                raise ValueError(f"in the loader's batch from row {first}: {error}") from None
            kept.append(features.index_select(1, index))
            targets.append(y.clone())

        self.batches.run(device, visit)
        fingerprint = checksum.total(ranks)
        if not fingerprint.rows:
            raise ValueError(
                f"loader={self.batches.loader!r:.60} gave no rows. With stream=True it must give "
                "them all each time it is iterated, which a one-shot iterator does not."
            )
        if like is not None:
            fingerprint.require_same(like)
        weights = self._weights(0, checksum.rows)
        if self.sample_weight is not None and self.sample_weight.numel() > checksum.rows:
            self._refuse_weights(checksum.rows)
        if checksum.rows:
            X, y = kept.join(), torch.cat(targets)
        else:
            X, y = index.new_zeros(0, len(index)), index.new_zeros(0)
        if ranks.size > 1:
            # Ranks must compute in one dtype, and one without rows has seen none.
            X = X.double() if ranks.any(X.dtype == torch.float64) else X.float()
        return Pass(Rows(self.loss, y, weights), X, fingerprint)

    def derivatives(self, bias: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """In one pass, the mean loss at the head's parameters, and its gradients in both."""
        points = Points(self.head_weight.detach(), None if bias is None else bias.detach())
        derivatives = DerivativeSums(self, points, moments=False)
        value = derivatives.finish(self.run(None, derivatives, None).rows, False, _SAME_FEATURES)
        return value, *derivatives.sums.gradient

    def _require_room(self, first: int, count: int) -> None:
        """Refuse a stream whose outputs cannot be held, at a batch of `count` rows from `first`."""
        # The first batch foretells the rows, if the loader has a length. The last may be short.
        rows = first + count if first else count * max(self.batches.count() - 1, 1)
        weight = self.head_weight
        dtype = torch.promote_types(weight.dtype, torch.float32)
        require_tables(TABLES_TO_FIT, rows, len(weight), dtype, weight.device)

    def _weights(self, first: int, count: int) -> Tensor | None:
        """The sample weights of `count` rows, starting at row `first`."""
        if self.sample_weight is None:
            return None
        if self.sample_weight.numel() < first + count:
            self._refuse_weights("more")
        return self.sample_weight.reshape(-1)[first : first + count].to(self.head_weight.device)

    def _refuse_weights(self, rows: int | str) -> NoReturn:
        assert self.sample_weight is not None
        raise ValueError(
            f"sample_weight has shape {tuple(self.sample_weight.shape)} but the loader gives "
            f"{rows} rows; pass a weight for each row."
        )


class _FingerprintSums:
    """The sums of a `Fingerprint`, batch by batch."""

    def __init__(self, width: int, device: torch.device, with_norms: bool) -> None:
        self.rows, self._eps, self._with_norms = 0, 0.0, with_norms
        self._sums = torch.zeros(4, width + 1, dtype=widest_dtype(device), device=device)

    def add(self, features: Tensor, y: Tensor, counts: Tensor) -> None:
        design = design_of(features, torch.float32)
        y = y.reshape(len(y), -1).to(counts.dtype)
        factors = torch.stack([counts, counts * (y @ (2 + irregular(y[0])))])
        sums = design.correlate(factors.to(design.dtype))
        if not sums.sum().isfinite():
            design.require_finite()
        self._sums[:2, :-1] += sums
        self._sums[:2, -1] += factors.sum(1)
        if self._with_norms:
            squares = design.moments(counts > 0, torch.zeros_like(sums[0]))[1]
            self._sums[2:, :-1].addr_(factors.square().mean(1), squares.to(counts.dtype))
            self._sums[2:, -1] += factors.square().sum(1)
        self.rows += len(y)
        if features.is_floating_point():
            self._eps = torch.finfo(features.dtype).eps

    def total(self, ranks: Ranks) -> Fingerprint:
        sums = ranks.sum(self._sums)
        # All ranks take the coarsest precision. `gather` carries integers, hence the millionths.
        eps = max(ranks.gather(round(1e6 * self._eps))) / 1e6
        noise = max(_SAME_FEATURES, 2 * eps)
        return Fingerprint(
            sum(ranks.gather(self.rows)), self.rows, sums[:2], sums[2:].sqrt(), noise
        )


class DerivativeSums:
    """The loss of a stream and its derivatives at some points, summed batch by batch."""

    def __init__(
        self, stream: Stream, points: Points, moments: bool, dtype: torch.dtype = torch.float32
    ) -> None:
        """With `moments`, `sums` can also rank the columns. Without, it has only the gradient.

        `dtype` is as in `ColumnSums`.
        """
        self._stream, self._points, self._moments = stream, points, moments
        self._outputs = len(stream.head_weight)
        self.sums = ColumnSums(points.weight, moments, dtype)
        self._dtype = widest_dtype(points.weight.device)
        #: For every row, the outputs at the first point, and the gradient of a user's loss in them.
        self._predictors = RowBuffer(stream.batches.count())
        self._gradients = RowBuffer(stream.batches.count())

    def add(self, features: Tensor, rows: Rows, counts: Tensor) -> None:
        head_weight, (weight, bias) = self._stream.head_weight, self._points
        loss = rows.weighted(counts, head_weight)
        design = design_of(features, head_weight.dtype)
        predictor = HeadProblem(design, loss, weight, bias, 0.0, loss.eps).predictor()
        pairs = [self._at(loss, part) for part in predictor.split(self._outputs)]
        gradient, curvature = (torch.cat(parts) for parts in zip(*pairs, strict=True))
        self.sums.add(features, gradient, curvature)
        self._predictors.append(predictor[: self._outputs].T)
        if callable(rows.loss):
            self._gradients.append(gradient[: self._outputs].T)

    def _at(self, loss: Loss, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature in the outputs of one point."""
        if self._moments:
            return loss.curvature(predictor)
        gradient = loss.derivatives(predictor)[1]
        # The curvature would only choose the pivot row, and any row that counts will do.
        return gradient, gradient.abs()

    def finish(self, rows: Rows, centred: bool, tolerance: float) -> Tensor:
        """The mean loss at the first point, without a ridge. Completes `sums`.

        A user's loss is refused if its gradient on all rows at once differs from the one summed by
        batches by more than the relative `tolerance`. `centred` is as in `ColumnSums.finish`.
        """
        ranks, weight = self._stream.ranks, self._stream.head_weight
        loss, _ = rows.checked(weight, self._dtype, ranks, whole=self._moments)
        total = float(ranks.sum(rows.counts().sum())) or 1.0
        self.sums.finish(ranks, 1 / total, centred)
        if not len(rows.y):
            return ranks.sum(loss.weights.new_zeros(()))
        values, gradient, _ = loss.derivatives(self._predictors.join().T.contiguous())
        if callable(rows.loss) and values.sum().isfinite():
            gap = (self._gradients.join().T / total - gradient).norm()
            if not gap <= max(tolerance, 4 * loss.eps) * gradient.norm():
                raise ValueError(
                    f"loss={rows.loss!r} is not the mean of its rows' losses, so it cannot be "
                    "summed over batches; return a loss for each row (reduction='none'), or leave "
                    "stream=True out."
                )
        return ranks.sum(values.sum())
