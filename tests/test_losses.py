"""Each loss against an independent fit on a fixed support."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from scipy.optimize import minimize
from sklearn import linear_model
from support import TORCH_LOSSES, closure_for, fit, flat, linear, numpy

from torchscope import HeadLoss, SpliceOptimizer, cross_validate, sparsity_path
from torchscope._head.head_loss import with_loss_parameters
from torchscope._head.losses.named import LOSSES, Loss
from torchscope.estimators import SparseRegressor

N, SUPPORT = 150, [1, 3, 4]
rng = np.random.default_rng(0)
X = rng.standard_normal((N, 7))
SIGNAL = X[:, SUPPORT] @ np.array([[1.0, -0.8, 0.1], [-0.7, 0.2, 1.0], [0.8, 0.9, -1.0]])
WEIGHTS = rng.integers(0, 4, N).astype(float)
TARGETS = {
    "squared": SIGNAL + rng.standard_normal((N, 3)),
    "logistic": (2 * SIGNAL + rng.logistic(size=(N, 3)) > 0).astype(float),
    "poisson": rng.poisson(np.exp(SIGNAL)).astype(float),
    "gamma": rng.gamma(3, np.exp(SIGNAL) / 3),
    "huber": SIGNAL + rng.standard_t(2, (N, 3)),
}
CLASSES = (2 * SIGNAL + rng.gumbel(size=(N, 3))).argmax(1)
SURVIVAL = np.column_stack([rng.exponential(np.exp(-SIGNAL[:, 0])).round(1), rng.random(N) < 0.7])


def solve(loss, y, outputs, l2, weights, device="cpu", bias=True):
    head = linear(7, outputs, device=device, bias=bias)
    closure = HeadLoss(head, X, y, loss, l2=l2, sample_weight=weights)
    result = SpliceOptimizer(head, 3, unit="column").solve(closure)
    assert result.support.tolist() == SUPPORT and result.status.startswith("converged")
    return numpy(head.weight)[:, SUPPORT], result


def reference(loss, y, l2, weights):
    """One output's weights, from scikit-learn or SciPy."""
    total, tight = weights.sum(), {"solver": "newton-cholesky", "tol": 1e-12}
    if loss == "huber":

        def objective(point):
            size = np.abs(X[:, SUPPORT] @ point[:3] + point[3] - y)
            terms = np.where(size < 1, size**2 / 2, size - 0.5)
            return terms @ weights / total + l2 / 2 * point[:3] @ point[:3]

        return minimize(objective, np.zeros(4), jac="3-point", tol=1e-12).x[:3]
    model = {
        "squared": linear_model.Ridge(l2 * total / 2),
        "logistic": linear_model.LogisticRegression(C=1 / (l2 * total), **tight),
        "poisson": linear_model.PoissonRegressor(alpha=l2, **tight),
        "gamma": linear_model.GammaRegressor(alpha=l2, **tight),
    }[loss]
    return model.fit(X[:, SUPPORT], y, sample_weight=weights).coef_.ravel()


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("loss", TARGETS)
def test_elementwise_losses(device, loss, outputs, weights):
    y = TARGETS[loss][:, :outputs]
    found, _ = solve(loss, y, outputs, 0.02, weights, device)
    # The mean is over the outputs too, which strengthens the ridge on each.
    counts = np.ones(N) if weights is None else weights
    expected = np.array([reference(loss, column, 0.02 * outputs, counts) for column in y.T])
    assert np.abs(expected).max() > 0.3 and found == approx(expected, abs=1e-5)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("y", [CLASSES, np.eye(3)[CLASSES]], ids=["labels", "chances"])
def test_multinomial(device, y, weights):
    total = N if weights is None else weights.sum()
    model = linear_model.LogisticRegression(C=1 / (0.01 * total), tol=1e-12, max_iter=1000)
    model.fit(X[:, SUPPORT], CLASSES, sample_weight=weights)
    assert solve("multinomial", y, 3, 0.01, weights, device)[0] == approx(model.coef_, abs=1e-5)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("bias", [False, True])
def test_cox_with_ties(device, weights, bias):
    times, events = SURVIVAL.T
    assert len(np.unique(times)) < N / 2
    counts = np.ones(N) if weights is None else weights / weights[weights > 0].mean()

    def breslow(point):
        scores = X[:, SUPPORT] @ point
        at_risk = (times >= times[:, None]) @ (counts * np.exp(scores))
        terms = np.log(at_risk + 1e-300) - scores
        return (counts * events) @ terms / counts.sum()

    expected = minimize(breslow, np.zeros(3), jac="3-point", tol=1e-12)
    found, result = solve("cox", SURVIVAL, 1, 0.0, weights, device, bias)
    assert found[0] == approx(expected.x, abs=1e-5) and result.loss == approx(expected.fun)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("loss", ["huber", "logistic", "multinomial"])
def test_a_callable_equals_the_named_loss(loss, reduction, weights):
    y, outputs = (CLASSES, 3) if loss == "multinomial" else (TARGETS[loss][:, 0], 1)

    def function(values, targets):
        return TORCH_LOSSES[loss](values, targets, reduction=reduction)

    found, result = solve(function, y, outputs, 0.01, weights)
    expected, named = solve(loss, y, outputs, 0.01, weights)
    assert found == approx(expected, abs=1e-5) and result.loss == approx(named.loss)


def test_a_callable_that_cannot_be_weighted():
    with pytest.raises(ValueError, match="reduction='none'"):
        solve(lambda z, y: F.mse_loss(z, y).sqrt(), TARGETS["squared"][:, 0], 1, 0.0, WEIGHTS)


@pytest.mark.parametrize("kind", ["plain", "opaque"])
@pytest.mark.parametrize("loss", TORCH_LOSSES)
@pytest.mark.parametrize("options", [{"unit": "column"}, {"per": "row"}], ids=["column", "row"])
def test_closures_equal_head_losses(kind, loss, options):
    y = CLASSES if loss == "multinomial" else TARGETS[loss]
    sparsity = 3 if "unit" in options else 2
    fits = [fit(k, X, y, sparsity, loss, 0.01, outputs=3, **options) for k in ("head", kind)]
    assert fits[1][1].loss == approx(fits[0][1].loss)
    assert torch.allclose(fits[0][0].weight, fits[1][0].weight, atol=1e-4)


@pytest.mark.parametrize(
    ("function", "y"),
    [
        (torch.nn.BCEWithLogitsLoss(pos_weight=torch.tensor(3.0)), TARGETS["logistic"][:, 0]),
        (torch.nn.MSELoss(reduction="sum"), TARGETS["squared"][:, 0]),
        (lambda z, y: F.softplus(-z * (2 * y - 1)).mean(), TARGETS["logistic"][:, 0]),
        (lambda z, y: F.cross_entropy(z, y.long(), label_smoothing=0.1), CLASSES),
        (lambda z, y: F.cross_entropy(z, y.long(), z.new_tensor([1.0, 2.0, 5.0])), CLASSES),
    ],
)
def test_variants_of_known_losses_are_recognised(function, y):
    outputs = 3 if y is CLASSES else 1
    plain, opaque = (
        fit(kind, X, y, 3, function, 0.01, outputs=outputs, unit="column")[1]
        for kind in ("plain", "opaque")
    )
    assert plain.loss == approx(opaque.loss) and plain.evaluations < 20


@pytest.mark.parametrize("loss", TORCH_LOSSES)
def test_a_head_loss_is_an_ordinary_closure(loss):
    y = CLASSES if loss == "multinomial" else TARGETS[loss]
    head = linear(7, 3)
    results = []
    for kind in ("plain", "head"):
        value = closure_for(kind, head, X, y, loss, 0.1)()
        results.append(torch.cat([value[None], head.weight.grad.flatten(), head.bias.grad]))
    assert torch.allclose(*results)
    before, closure = flat(head), closure_for("head", head, X, y, loss, 0.1)
    torch.optim.LBFGS(head.parameters(), line_search_fn="strong_wolfe").step(closure)
    assert closure() < results[0][0] and not torch.equal(flat(head), before)


@pytest.mark.parametrize("kind", ["head", "plain"])
@pytest.mark.parametrize("options", [{"unit": "column"}, {"per": "row"}], ids=["column", "row"])
def test_many_classes_in_single_precision(kind, options):
    labels = torch.arange(2000) % 20
    data = torch.randn(2000, 300) + 3 * F.one_hot(labels, 300)
    sparsity, layer = 20 if "unit" in options else 1, {"dtype": torch.float32}
    head, _ = fit(
        kind, data, labels, sparsity, "multinomial", 1e-3, outputs=20, layer=layer, **options
    )
    assert head.weight.argmax(1).tolist() == list(range(20))
    assert head.weight.any(0).sum() == 20


class Quantile(Loss):
    """The pinball loss, with its kink rounded off over a width of 0.2."""

    name, likelihood = "quantile", "quasi"
    elementwise = exact_curvature = regression = of_residuals = True

    def __init__(self, targets, weights, level=0.5):
        super().__init__(targets, weights)
        self.level = level

    def derivatives(self, predictor, curved=False):
        excess = predictor - self.targets
        above = (5 * excess).sigmoid()
        value = self.weighted_sum(-F.logsigmoid(-5 * excess) / 5 - self.level * excess)
        return value, (above - self.level) * self.weights, 5 * above * (1 - above) * self.weights


def quantile_loss(point, level, rows=slice(None)):
    excess = X[rows][:, SUPPORT] @ point[:3] + point[3] - TARGETS["squared"][rows, 0]
    return np.mean(np.logaddexp(0, 5 * excess) / 5 - level * excess)


def quantile_fit(*args):
    return minimize(quantile_loss, np.zeros(4), args, jac="3-point", tol=1e-12).x


def test_a_new_loss_is_one_class(monkeypatch):
    monkeypatch.setitem(LOSSES, Quantile.name, Quantile)
    head, y = linear(7, 1), TARGETS["squared"][:, 0]
    closure = with_loss_parameters(HeadLoss(head, X, y, "quantile"), level=0.8)
    optimizer = SpliceOptimizer(head, 3)
    assert optimizer.solve(closure).support.tolist() == SUPPORT
    found = [*numpy(head.weight)[0, SUPPORT], *numpy(head.bias)]
    assert found == approx(quantile_fit(0.8), abs=1e-4)

    assert sparsity_path(optimizer, closure, range(7)).select("bic").support.tolist() == SUPPORT

    odd = np.arange(N) % 2 == 1
    chosen = cross_validate(optimizer, closure, [1, 2, 3], folds=odd)
    held_out = [quantile_loss(quantile_fit(0.8, train), 0.8, ~train) for train in (odd, ~odd)]
    assert chosen.sparsity == 3 and chosen.losses[0, 2].tolist() == approx(held_out, abs=1e-4)

    median = SparseRegressor(3, loss="quantile").fit(X, y)
    assert [*median.coef_[SUPPORT], median.intercept_] == approx(quantile_fit(0.5), abs=1e-4)


@pytest.mark.parametrize("delta", [0.1, 3.0])
def test_huber_has_a_delta_of_its_own(delta):
    head, y = linear(7, 3), TARGETS["huber"]
    value = with_loss_parameters(HeadLoss(head, X, y, "huber"), delta=delta)()
    expected = F.huber_loss(head(torch.tensor(X)), torch.tensor(y), delta=delta)
    assert float(value) == approx(expected.item())
    assert torch.allclose(head.weight.grad, torch.autograd.grad(expected, head.weight)[0])


@pytest.mark.parametrize("likelihood", [None, "nll"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_huber_chooses_the_same_fit_in_any_unit(unit, likelihood):
    y = TARGETS["huber"][:, 0]
    one, other = (
        SparseRegressor("bic", loss="huber", delta=scale, likelihood=likelihood).fit(X, scale * y)
        for scale in (1, unit)
    )
    assert one.support_.tolist() == SUPPORT and other.coef_ / unit == approx(one.coef_, abs=1e-4)
