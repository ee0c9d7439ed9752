"""Criteria and offsets against statsmodels, and under each kind of weight."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from pytest import approx
from scipy.optimize import minimize
from support import build, flat, linear, numpy

from torchscope import HeadLoss, SpliceOptimizer, cross_validate, sparsity_path

N, TRUTH = 300, [1, 4]
rng = np.random.default_rng(0)
X = rng.standard_normal((N, 6))
SIGNAL, OFFSET = 0.8 * X[:, 1] - 0.7 * X[:, 4], X[:, 0] + 0.5 * rng.standard_normal(N)
SURVEY = rng.integers(500, 3000, N)
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
LOSSES = [*FAMILIES, "huber", "multinomial", "cox"]


def draw(loss, offset=0.0):
    rng, z = np.random.default_rng(1), SIGNAL + offset
    if loss == "multinomial":
        return (np.column_stack([z, 0 * z, -SIGNAL]) + rng.gumbel(size=(N, 3))).argmax(1)
    if loss == "cox":
        return np.column_stack([rng.exponential(np.exp(-z)), rng.random(N) < 0.8])
    return {
        "squared": z + rng.standard_normal(N),
        "huber": z + rng.standard_t(3, N),
        "logistic": 1.0 * (z + SIGNAL + rng.logistic(size=N) > 0),
        "poisson": rng.poisson(np.exp(z)),
        "gamma": rng.gamma(3, np.exp(z) / 3),
    }[loss]


def problem(loss, y, data=X, dtype=torch.float64, **options):
    head = linear(data.shape[1], 3 if loss == "multinomial" else 1, bias=loss != "cox", dtype=dtype)
    return SpliceOptimizer(head, 2, unit="column"), HeadLoss(head, data, y, loss, **options)


def path_of(loss, y, weights=None, data=X, sizes=range(5), **options):
    return sparsity_path(*problem(loss, y, data, sample_weight=weights), sizes, **options)


def with_constant(columns):
    return np.column_stack([X[:, columns], np.ones(N)])


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "multinomial", "cox"])
def test_differences_equal_statsmodels(loss):
    offset = None if loss == "multinomial" else OFFSET
    y = draw(loss, 0.0 if offset is None else offset)
    path = sparsity_path(*problem(loss, y, offset=offset), range(loss == "cox", 4))
    fits = []
    for columns in (result.support.tolist() for result in path.results):
        design = with_constant(columns)
        if loss == "cox":
            fits.append(sm.PHReg(y[:, 0], X[:, columns], y[:, 1], offset=offset).fit())
        elif loss == "multinomial":
            fits.append(sm.MNLogit(y, design).fit(disp=0))
        else:
            fits.append(sm.GLM(y, design, FAMILIES[loss], offset=offset).fit())
    for name, price in (("aic", 2), ("bic", np.log(N))):
        expected = [-2 * fit.llf + price * fit.params.size for fit in fits]
        assert np.diff(path.criterion(name)) == approx(np.diff(expected), abs=1e-4)
    assert path.select("bic").support.tolist() == TRUTH


@pytest.mark.parametrize("l2", [0.0, 0.01])
@pytest.mark.parametrize("form", ["head", "plain", "opaque", "function"])
def test_a_softmax_column_has_one_weight_less_than_classes(form, l2):
    kind, loss = ("head", F.cross_entropy) if form == "function" else (form, "multinomial")
    _, optimizer, closure = build(
        kind, X, draw("multinomial"), 1, loss, l2, outputs=3, unit="column"
    )
    path = sparsity_path(optimizer, closure, [0, 1, 2], n_samples=N)
    prices = np.subtract(path.criterion("bic"), path.criterion("aic"))
    assert prices / (np.log(N) - 2) == approx([0, 2, 4])


def test_a_softmax_column_that_lacks_a_class_is_charged_in_full():
    _, optimizer, closure = build("head", X, draw("multinomial"), 1, "multinomial", outputs=3)
    path = sparsity_path(optimizer, closure, [2, 18])
    assert np.subtract(path.criterion("bic"), path.criterion("aic")) / (np.log(N) - 2) == approx(
        [2, 12]
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_survey_weights_at_any_scale(loss):
    whole, small = (path_of(loss, draw(loss), weights) for weights in (SURVEY, SURVEY / 1e9))
    assert whole.criterion("ebic") == approx(small.criterion("ebic"))
    assert whole.select("ebic").support.tolist() == TRUTH


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_nearly_equal_weights_give_nearly_the_textbook_criterion(loss):
    weights = np.r_[1.01, np.ones(N - 1)]
    plain, nudged = (np.diff(path_of(loss, draw(loss), w).criterion()) for w in (None, weights))
    assert nudged == approx(plain, abs=0.1)


@pytest.mark.parametrize("loss", LOSSES)
def test_frequency_weights_are_repeated_rows(loss):
    y, counts = draw(loss), np.arange(N) % 4
    repeated = path_of(loss, y.repeat(counts, 0), data=X.repeat(counts, 0), sizes=range(4))
    for options in ({"frequency_weights": True}, {"n_samples": counts.sum()}):
        counted = path_of(loss, y, counts, sizes=range(4), **options)
        assert np.diff(counted.criterion()) == approx(np.diff(repeated.criterion()), abs=1e-3)


@pytest.mark.parametrize("kind", ["survey", "inverse variance", "exposure", "balanced"])
def test_a_useless_column_lowers_the_deviance_by_one_on_average(kind):
    drops = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        weights, noise = rng.lognormal(0, 0.8, N), rng.standard_normal(N)
        rare = np.arange(N) < 30
        loss, y, weights = {
            "survey": ("squared", noise, weights),
            "inverse variance": ("squared", noise / weights**0.5, weights),
            "exposure": ("poisson", rng.poisson(3 * weights) / weights / 365, weights),
            "balanced": ("logistic", rare, np.where(rare, 9, 1)),
        }[kind]
        path = path_of(loss, y, weights, rng.standard_normal((N, 1)), sizes=[0, 1])
        drops.append(2 - np.diff(path.criterion("aic"))[0])
    # The mean of 40 chi-squared variables has a standard error of 0.22.
    assert 0.55 < np.mean(drops) < 1.5


@pytest.mark.parametrize("equal", [False, True])
def test_exposure_in_any_unit_gives_the_criterion_of_the_counts(equal):
    days = np.full(N, 200.0) if equal else np.random.default_rng(0).uniform(30, 365, N)
    counts = draw("poisson", np.log(days / 60))
    exact = sparsity_path(*problem("poisson", counts, offset=np.log(days)), range(5))
    in_days, in_years = (path_of("poisson", counts / e, e) for e in (days, days / 365))
    assert in_days.criterion() == approx(in_years.criterion(), abs=1e-3)
    assert np.diff(in_days.criterion())[1:] == approx(np.diff(exact.criterion())[1:], rel=0.3)
    assert in_days.select().support.tolist() == TRUTH


@pytest.mark.parametrize(
    ("loss", "unit", "origin"),
    [("squared", 1e-12, 0), ("squared", 20, 1.7e12), ("gamma", 1e-9, 0), ("gamma", 1e15, 0)],
)
def test_units_and_origin_of_y(loss, unit, origin):
    plain, moved = path_of(loss, draw(loss)), path_of(loss, unit * draw(loss) + origin)
    assert np.diff(moved.criterion()) == approx(np.diff(plain.criterion()), abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss", ["squared", "huber", "gamma", "poisson"])
def test_exact_fits_get_their_smallest_size(loss, dtype):
    y = SIGNAL + 100 if loss in ("squared", "huber") else np.exp(SIGNAL)
    path = sparsity_path(*problem(loss, y, dtype=dtype, sample_weight=SURVEY), range(7))
    assert path.select("aic").support.tolist() == TRUTH


@pytest.mark.parametrize("unit", [0.3, 1, 300])
def test_huber_sees_through_outliers(unit):
    y = draw("squared") + (np.arange(N) < 20) * (-1) ** np.arange(N) * 1e4
    assert path_of("huber", y * unit).select().support.tolist() == TRUTH


def test_quasi_likelihood_for_overdispersed_counts():
    rng = np.random.default_rng(0)
    counts = 15 * rng.poisson(2 * np.exp(SIGNAL / 2))
    with pytest.warns(UserWarning, match="overdispersed.*likelihood='quasi'"):
        assert path_of("poisson", counts).select().sparsity > 2
    quasi = path_of("poisson", counts, likelihood="quasi")
    small, large = (
        sm.GLM(counts, with_constant(result.support.tolist()), FAMILIES["poisson"]).fit(scale="X2")
        for result in quasi.results[1:3]
    )
    drop = (small.deviance - large.deviance) / large.scale
    assert np.diff(quasi.criterion("aic"))[1] == approx(2 - drop, rel=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert quasi.select().support.tolist() == TRUTH
        path_of("poisson", counts, likelihood="nll").select()
        path_of("poisson", draw("poisson"), SURVEY).select()


def test_options_that_need_rows():
    _, optimizer, closure = build("plain", X, SIGNAL, 1)
    for options in ({"likelihood": "quasi"}, {"frequency_weights": True}):
        with pytest.raises(ValueError, match="pass a HeadLoss"):
            sparsity_path(optimizer, closure, [1], **options)
    with pytest.raises(ValueError, match="pass one"):
        path_of("squared", SIGNAL, SURVEY, frequency_weights=True, n_samples=5)


def reference(loss, y, offset, rows):
    """The weights and biases on the true columns, and each row's loss, from other libraries."""
    design = with_constant(TRUTH)
    if loss == "cox":
        fit = sm.PHReg(y[rows, 0], design[rows, :2], y[rows, 1], offset=offset[rows]).fit()
        return fit.params, None
    target = torch.tensor(y)

    def losses(point):
        z = torch.tensor(design @ point.reshape(3, -1) + offset.reshape(N, -1)).squeeze()
        if loss == "gamma":
            return (target * (-z).exp() + z).numpy()
        function = {
            "squared": F.mse_loss,
            "logistic": F.binary_cross_entropy_with_logits,
            "poisson": F.poisson_nll_loss,
            "huber": F.huber_loss,
            "multinomial": F.cross_entropy,
        }[loss]
        return function(z, target, reduction="none").numpy()

    if loss in FAMILIES:
        point = (
            sm.GLM(y[rows], design[rows], FAMILIES[loss], offset=offset[rows]).fit(tol=1e-12).params
        )
    else:
        start = np.zeros(9 if loss == "multinomial" else 3)
        point = minimize(lambda point: losses(point)[rows].mean(), start, tol=1e-7).x
    return point, losses(point)


@pytest.mark.parametrize("loss", LOSSES)
def test_offsets_in_fits_and_folds(loss):
    y, held = draw(loss, OFFSET), np.arange(N) % 3 == 0
    offset = np.outer(OFFSET, [1, 0, 0]) if loss == "multinomial" else OFFSET
    optimizer, closure = problem(loss, y, offset=offset)
    found = cross_validate(optimizer, closure, [0, 2], folds=[(~held, held)])
    assert found.result.support.tolist() == TRUTH
    point, losses = reference(loss, y, offset, np.arange(N))
    if loss == "multinomial":
        assert found.result.loss == approx(losses.mean())
    else:
        assert numpy(flat(closure.head))[[1, 4, 6][: len(point)]] == approx(point, abs=1e-5)
    point, losses = reference(loss, y, offset, ~held)
    if loss == "cox":
        whole, part = (
            sm.PHReg(y[rows, 0], X[rows][:, TRUTH], y[rows, 1], offset=offset[rows])
            for rows in (np.arange(N), ~held)
        )
        added = [part.loglike(at) - whole.loglike(at) for at in (0 * point, point)]
        assert found.losses.numpy()[0, :, 0] == approx(np.array(added) / held.sum(), rel=1e-5)
    else:
        assert found.losses[0, 1, 0] == approx(losses[held].mean(), rel=1e-5)


@pytest.mark.parametrize("loss", ["squared", F.mse_loss])
@pytest.mark.parametrize("columns", [1, 3])
def test_offsets_of_several_outputs(loss, columns):
    offset = np.outer(OFFSET, [1, -2, 3])[:, :columns]
    y = np.outer(SIGNAL, [1, 2, -1]) + np.random.default_rng(0).standard_normal((N, 3))
    criteria = []
    for targets, options in ((y + offset, {"offset": offset}), (y, {})):
        head = linear(6, 3)
        closure = HeadLoss(head, X, targets, loss, **options)
        path = sparsity_path(SpliceOptimizer(head, 1, per="row"), closure, range(3))
        criteria.append(path.criterion())
    assert criteria[0] == approx(criteria[1])


def test_bad_offsets():
    for offset, message in (
        (OFFSET[:5], r"shape \(5,\)"),
        (OFFSET + np.inf, r"offset\[0\] is inf"),
    ):
        with pytest.raises(ValueError, match=message):
            problem("squared", SIGNAL, offset=offset)
