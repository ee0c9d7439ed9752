"""Every form of folds, what a fold may see, and the one-standard-error choice."""

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from pytest import approx
from sklearn import model_selection as splitters
from support import build, least_squares, problem_b

from torchscope import HeadLoss, SpliceOptimizer, cross_validate

matplotlib.use("Agg")
X, y = problem_b()
CODES = np.arange(40) % 4
SITES = np.array(list("abcdefghij")).repeat(4)


def validated(sizes=(3,), target=y, loss="squared", outputs=1, **options):
    _, optimizer, closure = build(
        "head", X, target, 1, loss, 1e-2 * (loss != "squared"), outputs=outputs
    )
    return cross_validate(optimizer, closure, sizes, **options)


def held_out(pairs):
    design = np.column_stack([X[:, [1, 4, 6]], np.ones(40)])
    fits = [(least_squares(X[train], y[train], [1, 4, 6])[1], test) for train, test in pairs]
    return [np.mean((design[test] @ fit - y[test]) ** 2) for fit, test in fits]


@pytest.mark.parametrize("search", ["paper", "swap"])
@pytest.mark.parametrize("start", ["zero", "weights", "indices"])
def test_a_fold_never_sees_its_held_out_rows(start, search):
    rng = np.random.default_rng(0)
    data, noise, held = rng.standard_normal((60, 200)), rng.standard_normal(60), np.arange(60) < 20
    head, optimizer, closure = build("head", data, noise, 8)
    optimizer.solve(closure)
    start = optimizer.support.tolist() if start == "indices" else start
    optimizer = SpliceOptimizer(head, 8, start=start, search=search)
    found = cross_validate(optimizer, closure, [8], folds=[(~held, held)])
    assert np.array_equal(optimizer.param_groups[0]["start"], start) and optimizer.converged
    fresh, optimizer, closure = build("head", data, noise, 8, search=search)
    optimizer.solve(HeadLoss(fresh, data, noise * ~held, "squared", sample_weight=~held))
    assert found.losses.item() == approx(
        HeadLoss(fresh, data[held], noise[held], "squared")().item()
    )
    assert found.losses.item() > noise[held].var()


def test_a_start_that_the_chosen_size_cannot_hold():
    _, optimizer, closure = build("head", X, y, 5, start=[0, 1, 2, 3, 5])
    assert cross_validate(optimizer, closure, [2, 3]).result.support.tolist() == [1, 4, 6]


@pytest.mark.parametrize(
    "labels",
    [
        np.array(list("abcd"))[CODES],
        list(np.array(list("abcd"))[CODES]),
        CODES / 2 - 1,
        torch.tensor(CODES)[:, None],
        pd.Series(CODES).map(dict(enumerate("abcd"))).astype("category"),
        pl.Series(CODES).cast(pl.String),
        np.datetime64("2020-01-01") + CODES,
        [("site", code) for code in CODES.tolist()],
        [[1, 2.5, "a", "b"][code] for code in CODES],
    ],
)
def test_labels_of_any_type(labels):
    expected = held_out((code != CODES, code == CODES) for code in range(4))
    assert validated(folds=labels).losses[0, 0].tolist() == approx(expected)


@pytest.mark.parametrize(
    ("splitter", "groups"),
    [
        (splitters.KFold(3, shuffle=True, random_state=0), None),
        (splitters.ShuffleSplit(2, train_size=20, test_size=7, random_state=0), None),
        (splitters.TimeSeriesSplit(2, gap=2), None),
        (splitters.GroupKFold(3), SITES),
    ],
)
def test_splitters_and_their_pairs(splitter, groups):
    expected = held_out(splitter.split(X, y, groups))
    for folds in (splitter, splitter.split(X, y, groups)):
        assert validated(folds=folds, groups=groups).losses[0, 0].tolist() == approx(expected)


def test_a_bootstrap_counts_its_repeats():
    pairs = [(np.random.default_rng(0).integers(0, 30, 40), range(30, 40))]
    assert validated(folds=pairs).losses.item() == approx(held_out(pairs)[0])


def test_a_stratified_splitter_gets_the_classes():
    rare = -np.ones(40) + 2 * (np.arange(40) < 4)
    found = validated([0], rare, "logistic", folds=splitters.StratifiedKFold(4))
    assert found.losses.flatten().tolist() == approx([-0.1 * np.log(0.1) - 0.9 * np.log(0.9)] * 4)


def test_a_number_of_folds_keeps_groups_whole():
    expected = held_out(splitters.LeaveOneGroupOut().split(X, y, SITES))
    assert sorted(validated(folds=10, groups=SITES).losses[0, 0].tolist()) == approx(
        sorted(expected)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": [(range(30), range(29, 40))]}, "fold 0 of folds both trains on row 29"),
        ({"folds": [(range(30), [40])]}, "0 to 39"),
        ({"folds": [(range(30), [])]}, "fold 0 no rows"),
        ({"folds": []}, "folds has 0 labels"),
        ({"folds": "site"}, "folds='site'.*splitter"),
        ({"folds": ["a"] * 40}, "at least 2 folds"),
        ({"folds": [*CODES[:39], np.nan]}, r"folds\[39\] is nan"),
        ({"folds": CODES, "groups": SITES}, "rows of group 'a'"),
        ({"groups": SITES[:5]}, "groups has 5 labels"),
        ({"rule": "best"}, "rule='best'"),
        ({"target": np.arange(40) == 6, "loss": "logistic", "folds": SITES}, "fold 'b'.*class 1"),
        ({"target": np.c_[y, np.arange(40) == 6], "loss": "cox", "folds": CODES}, "fold 2.*event"),
    ],
)
def test_bad_folds(options, message):
    with pytest.raises(ValueError, match=message):
        validated(**options)


def test_a_class_that_a_fold_lacks_is_not_scored():
    labels = np.where(np.arange(40) == 5, 2, y > 0.5)
    with pytest.warns(UserWarning, match="fold 1 of folds has no row of class 2"):
        found = validated([0], labels, "multinomial", 3, folds=CODES)
    assert found.losses[0, 0, 1] < 1 and found.shares[1] == approx(9 / 39)


def test_the_one_standard_error_choice_and_its_plot():
    target = X @ 0.6 ** np.arange(8) + np.random.default_rng(0).standard_t(2, 40) / 8
    found = validated(range(6), target, folds=CODES, l2=[0, 0.1])
    means, errors = found.losses.mean(2).numpy(), found.losses.std(2).numpy() / 2
    assert found.means.numpy() == approx(means) and found.standard_errors.numpy() == approx(errors)
    smallest = (means.min(0) <= means.min() + errors.flat[means.argmin()]).argmax()
    assert found.sparsity_1se == smallest < found.sparsity
    careful = validated(range(6), target, folds=CODES, l2=[0, 0.1], rule="1se")
    assert careful.sparsity == len(careful.result.support) == smallest
    line, _, (bars,) = found.plot().axes[0].containers[1]
    assert np.array(line.get_ydata(), float) == approx(means[1])
    assert np.ptp(np.array(bars.get_segments())[..., 1], axis=1) == approx(2 * errors[1])


def test_an_exact_fit_gets_its_smallest_size():
    assert validated(range(8), X[:, 2] - X[:, 5]).sparsity == 2
