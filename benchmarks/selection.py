"""How often each way of choosing finds the true size, under each kind of weight, beside abess.

python benchmarks/selection.py [--seeds 50]
"""

import argparse
import warnings

import numpy as np
from common import header, row, timed, warm_up
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale
from sklearn.utils.class_weight import compute_sample_weight

from torchscope.estimators import SparseClassifier, SparseRegressor

TRUE_SIZE = 3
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


def ours(family, kind, rule, X, y, weights):
    if family in (logistic, multinomial):
        model = SparseClassifier(rule)
    else:
        loss = "poisson" if family is poisson else "squared"
        likelihood = "quasi" if "overdispersed" in kind else None
        model = SparseRegressor(rule, loss=loss, likelihood=likelihood)
    return model.fit(X, y, weights).sparsity_


def theirs(family, rule, X, y, weights):
    import abess

    names = {logistic: "Logistic", multinomial: "Multinomial", poisson: "Poisson"}
    model = getattr(abess, f"{names.get(family, 'Linear')}Regression")
    model = model(cv=5) if rule == "cv" else model(ic_type=RULES[rule])
    # abess reads weights as counts, so it gets them with a mean of 1.
    weights = None if weights is None else weights / weights.mean()
    coefficients = model.fit(X, y * 1, sample_weight=weights).coef_
    return np.count_nonzero(coefficients.reshape(X.shape[1], -1).any(1))


def recovery(seeds, rules):
    print(f"\nPercent of {seeds} problems with the true size, {TRUE_SIZE}: torchscope / abess")
    header("loss", "weights", *rules)
    for family, kind in CASES:
        problems = [family(np.random.default_rng(seed), kind) for seed in range(seeds)]
        cells = []
        for rule in rules:
            sizes = [(ours(family, kind, rule, *p), theirs(family, rule, *p)) for p in problems]
            cells.append("{:.0f} / {:.0f}".format(*100 * (np.array(sizes) == TRUE_SIZE).mean(0)))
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
    arguments.add_argument("--seeds", type=int, default=50, help="0 leaves only the timing")
    arguments.add_argument("--rules", nargs="+", default=list(RULES), choices=[*RULES, "cv"])
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    warm_up()
    speed()
    if options.seeds:
        recovery(options.seeds, options.rules)
