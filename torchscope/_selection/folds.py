"""From every form of `folds` to the training and held-out rows of each fold."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._head.head_loss import HeadLoss, problem_of, row_weights
from .._head.losses.named import Loss
from .._support import checks
from .._support.ranks import Ranks


class Fold(NamedTuple):
    """One fold, as indices of this rank's rows. A row that is listed twice counts twice."""

    name: Any
    #: None for all rows that are not held out.
    train: np.ndarray | None
    test: np.ndarray

    def multiplicities(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """How often each row is trained on, and how often it is held out."""
        test = np.bincount(self.test, minlength=rows)
        return test == 0 if self.train is None else np.bincount(self.train, minlength=rows), test

    def split(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The row weights for training, and those for scoring."""
        train, test = (torch.from_numpy(part) for part in self.multiplicities(len(weights)))
        return weights * train.to(weights), weights * test.to(weights)


def make_folds(
    closure: HeadLoss,
    folds: Any,
    groups: Any,
    seed: int,
    ranks: Ranks,
    name: str = "folds",
    classes: Sequence[Any] | None = None,
) -> list[Fold]:
    """The checked folds that the `folds`, `groups` and `seed` of `cross_validate` describe.

    Messages call the argument `name`, and the classes by their labels in `classes`.
    """
    weights, loss = row_weights(closure, ranks), problem_of(closure, ranks).loss
    rows, shown = len(weights), f"{name}={folds!r:.60}"
    grouping = None if groups is None else _codes("groups", groups, rows, ranks)
    strata = _strata(loss, rows)
    if hasattr(folds, "split") and hasattr(folds, "get_n_splits"):
        folds = _run_splitter(
            folds, closure, strata, None if grouping is None else grouping[0], ranks
        )
    if not isinstance(folds, Iterable) or isinstance(folds, str) or getattr(folds, "ndim", 1) == 0:
        hint = ", a label for each row, a scikit-learn splitter or (train, test) pairs"
        count = checks.count(name, folds, 2, hint)
        made = _folds_from_labels(
            _random_folds(count, strata, weights, grouping, seed, ranks), range(count)
        )
    elif _are_pairs(folds := folds if hasattr(folds, "shape") else list(folds)):
        made = [_fold_from_pair(name, index, pair, rows) for index, pair in enumerate(folds)]
    else:
        made = _folds_from_labels(*_codes(name, folds, rows, ranks))
    if len(set(counts := ranks.gather(len(made)))) > 1:
        raise ValueError(f"{name} gives the ranks {counts} folds; give each the same number.")
    for place, fold in enumerate(made):
        train, test = fold.split(weights)
        if not ranks.sum(torch.stack([train.sum(), test.sum()])).all():
            raise ValueError(
                f"{shown} leaves fold {fold.name!r} no rows to train on or none to score; use at "
                "least 2 folds, each with a row of positive weight."
            )
        where = f"fold {fold.name!r} of {name}"
        if (unseen := _unseen_classes(where, loss, train, test, ranks, classes)) is not None:
            trained = np.repeat(np.arange(rows), fold.multiplicities(rows)[0])
            made[place] = Fold(fold.name, trained, fold.test[~unseen[fold.test]])
        if grouping is not None:
            _require_whole_groups(where, fold, grouping, ranks)
    return made


def _strata(loss: Loss, rows: int) -> np.ndarray | None:
    """Each row's class or event, if the loss has such. An empty shard's placeholder is cut off."""
    strata = loss.strata()
    return None if strata is None else strata[:rows].cpu().numpy()


def _run_splitter(
    splitter: Any, closure: HeadLoss, strata: np.ndarray | None, groups: Any, ranks: Ranks
) -> list[Any]:
    """The (train, test) pairs of a scikit-learn splitter. A rank without rows gets empty ones."""
    X, y = closure.X, closure.y.cpu().double().numpy() if strata is None else strata
    viewable = isinstance(X, Tensor) and X.is_cpu and X.layout == torch.strided
    # scikit-learn's splitters read only the number of rows, which is not worth a copy.
    rows = X.numpy() if viewable and X.dtype != torch.bfloat16 else np.empty((len(y), 0))
    pairs = list(splitter.split(rows, y, groups)) if len(y) else []
    most = max(ranks.gather(len(pairs)))
    return pairs if len(y) else [([], [])] * most


def _are_pairs(folds: Any) -> bool:
    """Does `folds` list (train, test) pairs, and not a label for each row?"""
    if hasattr(folds, "shape"):
        return len(folds.shape) == 3
    return bool(folds) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 and np.ndim(_on_host(pair[0])) > 0
        for pair in folds
    )


def _on_host(data: Any) -> Any:
    return data.detach().cpu().numpy() if isinstance(data, Tensor) else data


def _fold_from_pair(name: str, index: int, pair: Any, rows: int) -> Fold:
    parts = []
    for given in pair:
        part = np.asarray(_on_host(given))
        if part.dtype == bool and part.shape == (rows,):
            part = part.nonzero()[0]
        whole = part.ndim == 1 and (part.dtype.kind in "iu" or not len(part))
        if not whole or ((part < 0) | (part >= rows)).any():
            raise ValueError(
                f"fold {index} of {name} holds {given!r:.60}; give row indices from 0 to "
                f"{rows - 1}, or a mask of {rows} rows."
            )
        parts.append(part.astype(np.int64))
    if len(both := np.intersect1d(parts[0], parts[1])):
        raise ValueError(
            f"fold {index} of {name} both trains on row {both[0]} and holds it out; keep its "
            "train and test rows apart."
        )
    return Fold(index, *parts)


def _folds_from_labels(codes: np.ndarray, names: Iterable[Any]) -> list[Fold]:
    return [Fold(name, None, (codes == code).nonzero()[0]) for code, name in enumerate(names)]


def _codes(name: str, labels: Any, rows: int, ranks: Ranks) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the sorted distinct labels of all ranks, and those labels."""
    checks.require_unmasked(name, labels)
    if not isinstance(labels, list | tuple):
        array = np.asarray(_on_host(labels))
        if array.shape[1:] not in ((), (1,)):
            raise ValueError(f"{name} has shape {array.shape}; give one label for each row.")
        labels = array.reshape(-1).tolist()
    if len(labels) != rows:
        raise ValueError(f"{name} has {len(labels)} labels; give one for each of the {rows} rows.")
    keys = [_key(name, row, label) for row, label in enumerate(labels)]
    distinct = sorted(_union(set(keys), ranks), key=lambda key: (isinstance(key, str), key))
    places = {key: place for place, key in enumerate(distinct)}
    return np.array([places[key] for key in keys], dtype=np.int64), distinct


def _key(name: str, row: int, label: Any) -> float | str:
    """A number or a text that stands for `label`, so that any labels can be sorted and sent."""
    if isinstance(label, np.generic | Tensor):
        label = label.item()
    if isinstance(label, str):
        return label
    if label is None or str(label) in ("nan", "NaT", "<NA>"):
        raise ValueError(f"{name}[{row}] is {label}; give every row a label.")
    return label if isinstance(label, int | float) else str(label)


def _union(keys: set[Any], ranks: Ranks) -> set[Any]:
    """The keys of all ranks. Each writes its own as JSON into its part of a summed array."""
    if ranks.size == 1:
        return keys
    own = list(json.dumps(list(keys)).encode() + b"\n")
    sizes = ranks.gather(len(own))
    padded = [0] * sum(sizes[: ranks.rank]) + own + [0] * sum(sizes[ranks.rank + 1 :])
    text = bytes(ranks.sum(torch.tensor(padded, device=ranks.device)).tolist())
    return {key for line in text.splitlines() for key in json.loads(line)}


def _sum_over_ranks(values: np.ndarray, ranks: Ranks) -> np.ndarray:
    return ranks.sum(torch.from_numpy(values).long().to(ranks.device)).cpu().numpy()


def _random_folds(
    count: int,
    strata: np.ndarray | None,
    weights: Tensor,
    grouping: tuple[np.ndarray, list[Any]] | None,
    seed: int,
    ranks: Ranks,
) -> np.ndarray:
    """Each row's fold, from 0 to `count` - 1.

    The rows, or the groups, are shuffled, sorted by stratum, and then given to the folds in turn.
    So each fold gets its share of every class. Rows of weight zero come last.
    """
    counted = (weights > 0).cpu().numpy()
    totals, sizes = counted * (0 if strata is None else strata), counted.astype(np.int64)
    if grouping is None:
        # Each rank continues with the fold at which the rank before it stopped.
        first = sum(ranks.gather(int(counted.sum()))[: ranks.rank])
    else:
        first, (codes, names) = 0, grouping
        totals, sizes = (
            _sum_over_ranks(np.bincount(codes, x, len(names)), ranks) for x in (totals, sizes)
        )
    order = np.random.default_rng(seed).permutation(len(sizes))
    means = np.where(sizes > 0, totals / sizes.clip(1), np.inf)
    labels = np.empty_like(order)
    labels[order[means[order].argsort(kind="stable")]] = (first + np.arange(len(order))) % count
    return labels if grouping is None else labels[grouping[0]]


def _require_whole_groups(
    where: str, fold: Fold, grouping: tuple[np.ndarray, list[Any]], ranks: Ranks
) -> None:
    codes, names = grouping
    sides = [np.bincount(codes, side, len(names)) for side in fold.multiplicities(len(codes))]
    for group in np.flatnonzero(_sum_over_ranks(np.stack(sides), ranks).all(0)):
        raise ValueError(
            f"{where} both trains on and holds out rows of group {names[group]!r}; pass a number "
            "of folds or a grouped splitter such as GroupKFold, or leave groups out."
        )


def _unseen_classes(
    where: str,
    loss: Loss,
    train: Tensor,
    test: Tensor,
    ranks: Ranks,
    classes: Sequence[Any] | None,
) -> np.ndarray | None:
    """Mark the rows of classes that are held out but never trained on. None if there are none.

    Their loss would be arbitrarily large, so they are not scored, with a warning. It is an error if
    too few classes are left to train on. `train` and `test` are the fold's row weights.
    """
    if (found := loss.outcomes()) is None:
        return None
    seen, held, needed = found.occurring(train, ranks), found.occurring(test, ranks), found.needed
    unseen = held & ~seen
    if not unseen.any() and seen.sum() >= needed:
        return None
    index = int((unseen if unseen.any() else ~seen).nonzero()[0])
    what = loss.outcome_name(index, classes)
    lack = f"{where} has no {what} to train on, since it is too rare for these folds"
    if seen.sum() < needed:
        raise ValueError(f"{lack}; use other folds, or choose the size by a criterion.")
    warnings.warn(f"{lack}, so such rows are not scored; merge or drop that class.", stacklevel=4)
    return np.isin(np.arange(len(train)), found.rows[unseen[found.kinds]].cpu().numpy())
