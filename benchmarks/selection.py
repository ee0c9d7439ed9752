"""How often each way of choosing finds the true size, under each kind of weight, beside abess.

python benchmarks/selection.py [--seeds 40] [--speed]
"""

import argparse
import warnings

import numpy as np
import torch
from common import header, row, timed, warm_up
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale
from sklearn.utils.class_weight import compute_sample_weight

from torchscope import HeadLoss, SpliceOptimizer, sparsity_path
from torchscope.estimators import SparseClassifier

TRUE_SIZE, SIZES = 3, list(range(8))
RULES = {"aic": "aic", "bic": "bic", "ebic": "ebic", "sic": "gic"}


def design(rng, n, p):
    """Columns whose neighbours have correlation 0.5, and a signal of variance about 1."""
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(0.5**lags).T
    support = rng.choice(p, TRUE_SIZE, replace=False)
    return X, X[:, support] @ rng.choice([-1, 1], TRUE_SIZE) / TRUE_SIZE**0.5


def squared(rng, weights, n=200, p=30):
    X, signal = design(rng, n, p)
    noise = rng.standard_normal(n)
    if weights == "survey":
        return X, signal + noise, np.ceil(1000 * rng.lognormal(0, 0.8, n))
    if weights == "inverse variance":
        precision = rng.lognormal(0, 1, n)
        return X, signal + noise / precision**0.5, precision
    return X, signal + noise, None


def wide(rng, weights):
    return squared(rng, weights, p=1000)


def logistic(rng, weights, n=1000):
    X, signal = design(rng, n, 30)
    y = 2 * signal - (4.5 if "rare" in weights else 0) + rng.logistic(size=n) > 0
    if weights == "survey":
        return X, y, np.ceil(1000 * rng.lognormal(0, 0.8, n))
    return X, y, compute_sample_weight("balanced", y) if "balanced" in weights else None


def multinomial(rng, weights, n=600):
    X, signal = design(rng, n, 30)
    y = (np.outer(signal, [1.2, 0, -1.2]) + np.array([1, 0, -2]) + rng.gumbel(size=(n, 3))).argmax(
        1
    )
    return X, y, compute_sample_weight("balanced", y) if weights == "balanced" else None


def poisson(rng, weights, n=400):
    X, signal = design(rng, n, 30)
    rate = np.exp(0.6 * signal + 0.5)
    if weights == "exposure in days":
        days = rng.uniform(10, 365, n)
        return X, rng.poisson(rate * days / 180) / days, days
    if "overdispersed" in weights:
        return X, rng.poisson(5 * rate * rng.gamma(2, 1 / 2, n)), None
    return X, rng.poisson(rate), rng.lognormal(0, 0.8, n) if weights == "survey" else None


CASES = [
    (squared, "none"), (squared, "survey"), (squared, "inverse variance"),
    (wide, "none"), (wide, "survey"),
    (logistic, "none"), (logistic, "survey"), (logistic, "none, rare class"),
    (logistic, "balanced, rare class"), (multinomial, "none"), (multinomial, "balanced"),
    (poisson, "none"), (poisson, "survey"), (poisson, "exposure in days"),
    (poisson, "none, overdispersed"),
]  # fmt: skip


def ours(family, kind, X, y, weights):
    """The size that each rule chooses."""
    loss = "squared" if family is wide else family.__name__
    head = torch.nn.Linear(X.shape[1], 3 if family is multinomial else 1, dtype=torch.float64)
    l2 = 1e-3 if family in (logistic, multinomial) else 0.0
    path = sparsity_path(
        SpliceOptimizer(head, 0, unit="column"),
        HeadLoss(head, X, y, loss, l2=l2, sample_weight=weights),
        SIZES,
        likelihood="quasi" if "overdispersed" in kind else None,
        progress=False,
    )
    return [path.select(rule).sparsity for rule in RULES]


def theirs(family, X, y, weights):
    import abess

    names = {logistic: "Logistic", multinomial: "Multinomial", poisson: "Poisson"}
    model = getattr(abess, f"{names.get(family, 'Linear')}Regression")
    # With a mean of 1 the weights add up to the rows, as abess's criteria assume.
    weights = None if weights is None else weights / weights.mean()
    fits = (
        model(support_size=SIZES, ic_type=rule).fit(X, y * 1, sample_weight=weights)
        for rule in RULES.values()
    )
    return [np.count_nonzero(fit.coef_.reshape(X.shape[1], -1).any(1)) for fit in fits]


def recovery(seeds):
    print(f"\nPercent of {seeds} problems with the true size, {TRUE_SIZE}: torchscope / abess")
    header("loss", "weights", *RULES)
    for family, kind in CASES:
        problems = (family(np.random.default_rng(seed), kind) for seed in range(seeds))
        sizes = np.array([(ours(family, kind, *p), theirs(family, *p)) for p in problems])
        cells = [f"{a:.0f} / {b:.0f}" for a, b in 100 * (sizes == TRUE_SIZE).mean(0).T]
        row("squared, p=1000" if family is wide else family.__name__, kind, *cells)


def speed():
    import abess

    X, y = load_wine(return_X_y=True)
    X = scale(X)
    header("standardised wine", "seconds", "abess", "ratio", "size", "abess's size")
    for rule, options in (("ebic", {}), ("cv", {"cv": 5})):
        seconds, model = timed(SparseClassifier(rule).fit, X, y, repeats=5)
        rival_seconds, rival = timed(abess.MultinomialRegression(**options).fit, X, y, repeats=5)
        sizes = model.sparsity_, np.count_nonzero(rival.coef_.any(1))
        row(
            rule, f"{seconds:.3f}", f"{rival_seconds:.3f}", f"{seconds / rival_seconds:.1f}", *sizes
        )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, default=40)
    arguments.add_argument("--speed", action="store_true", help="time the estimators instead")
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    if options.speed:
        warm_up()
        speed()
    else:
        recovery(options.seeds)
