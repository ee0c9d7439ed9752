"""Sparse problems beyond regression, each written once for both torch and JAX.

The first fifteen are of the kinds in skscope's gallery. All are seeded and in float64.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch


@dataclass
class Application:
    #: Takes the array library, the arrays of `data`, the budgeted weights and the free ones.
    loss: Callable
    data: tuple
    #: The budgeted weights at the start. The rows of a matrix are selected whole.
    start: np.ndarray
    sparsity: int
    free: list = field(default_factory=list)
    non_negative: bool = False
    smooth: bool = True


def _design(rng, n, p, s, rho=0.5, size=1.0):
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + (1 - rho**2) ** 0.5 * X[:, j]
    truth, beta = np.sort(rng.choice(p, s, replace=False)), np.zeros(p)
    beta[truth] = size * rng.choice([-1, 1], s) * rng.uniform(1, 2, s)
    return X, beta


def _returns(rng, n=360, p=300):
    loadings = np.c_[rng.normal(1, 0.3, p), rng.normal(0, 0.4, (p, 5))]
    own = rng.standard_t(5, (n, p)) * rng.uniform(0.5, 2, p)
    return rng.standard_normal((n, 6)) @ loadings.T + own


def _symmetric(xp, edges, i, j, like):
    if xp is torch:
        upper = torch.zeros_like(like).index_put((i, j), edges)
    else:
        upper = xp.zeros_like(like).at[i, j].set(edges)
    return upper + upper.T


def trend_1d(rng):
    y = rng.standard_normal(500).cumsum() / 500**0.5
    return Application(lambda xp, y, w: ((y - w.cumsum(0)) ** 2).mean(), (y,), np.zeros(500), 15)


def trend_linear(rng):
    kinks, sizes = np.zeros(1000), rng.uniform(-0.5, 0.5, 10)
    kinks[rng.choice(1000, 10, replace=False)] = sizes
    y = kinks.cumsum().cumsum() + 10 * rng.standard_normal(1000)

    def loss(xp, y, w):
        return ((y - w.cumsum(0).cumsum(0)) ** 2).mean()

    return Application(loss, (y,), np.zeros(1000), 10)


def gaussian_graph(rng, p=30, s=25):
    i, j = np.triu_indices(p, 1)
    truth, P = np.sort(rng.choice(len(i), s, replace=False)), np.zeros((p, p))
    P[i[truth], j[truth]] = rng.choice([-1, 1], s) * rng.uniform(0.3, 0.5, s)
    P += P.T
    P += (0.2 - np.linalg.eigvalsh(P)[0]) * np.eye(p)
    Z = rng.standard_normal((400, p)) @ np.linalg.inv(np.linalg.cholesky(P))

    def loss(xp, S, i, j, edges, diagonal):
        omega = _symmetric(xp, edges, i, j, S) + xp.diag(diagonal)
        if xp is not torch:
            from jax.lax import stop_gradient

            # skscope cannot bear an infinite loss.
            failed = xp.isnan(xp.linalg.cholesky(stop_gradient(omega))).any()
            return xp.where(failed, 1e3, (S * omega).sum() - xp.linalg.slogdet(omega)[1])
        root, failed = torch.linalg.cholesky_ex(omega)
        return (S * omega).sum() - 2 * root.diagonal().log().sum() + (torch.inf if failed else 0)

    return Application(loss, (np.corrcoef(Z.T), i, j), np.zeros(len(i)), s, [np.ones(p)])


def min_variance(rng):
    S = np.cov(_returns(rng).T)
    return Application(lambda xp, S, w: w @ S @ w / w.sum() ** 2, (S,), np.full(300, 1 / 300), 20)


def least_absolute(rng):
    X, beta = _design(rng, 500, 200, 5, size=2)
    y = X @ beta + rng.standard_normal(500)
    data = X, np.where(rng.random(500) < 0.2, -y, y)
    return Application(
        lambda xp, X, y, w: abs(y - X @ w).mean(), data, np.zeros(200), 5, smooth=False
    )


def _asymmetric(rng, power):
    X, beta = _design(rng, 2000, 100, 4, size=3)
    y = 9 + X @ beta + rng.standard_normal(2000)

    def loss(xp, X, y, w, b):
        r = y - X @ w - b
        return (xp.where(r < 0, 0.025, 0.975) * abs(r) ** power).mean()

    return Application(loss, (X, y), np.zeros(100), 4, [np.zeros(())], smooth=power > 1)


def quantile(rng):
    return _asymmetric(rng, 1)


def expectile(rng):
    return _asymmetric(rng, 2)


def inverse_gaussian(rng):
    X, beta = _design(rng, 500, 500, 5, rho=0)
    y = rng.wald((X @ beta - (X @ beta).min() + 1) ** -0.5, 50)

    def loss(xp, X, y, w, b):
        eta = X @ w + b
        return (y * eta / 2 - xp.sqrt(eta)).mean()

    return Application(loss, (X, y), np.zeros(500), 5, [np.ones(())])


def _spikes(rng, n, s, channels):
    truth, heights = np.sort(rng.choice(n, s, replace=False)), np.zeros((n, channels))
    heights[truth] = 10 ** rng.uniform(3, 4, (s, channels))
    X = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 50)
    X[X < 1e-30] = 0
    y = rng.poisson(X @ heights).astype(float)

    def loss(xp, X, y, w):
        return ((y - X @ w) ** 2 / (y + 0.1)).sum()

    return Application(loss, (X, y), np.zeros((n, channels)), s, non_negative=True)


def poisson_spikes(rng):
    return _spikes(rng, 1000, 20, 1)


def poisson_spikes_channels(rng):
    return _spikes(rng, 500, 10, 20)


def weibull_aft(rng):
    X, beta = _design(rng, 400, 300, 6, size=0.5)
    time, censor = 1 + X @ beta + 0.5 * np.log(rng.exponential(1, 400)), rng.normal(2, 2, 400)

    def loss(xp, X, y, event, w, b, log_scale):
        z = (y - X @ w - b) / xp.exp(log_scale)
        return (xp.exp(z) - event * (z - log_scale)).mean()

    data = X, np.minimum(time, censor), 1.0 * (time < censor)
    return Application(loss, data, np.zeros(300), 6, [np.zeros(()), np.zeros(())])


def dag(rng, p=12):
    i, j = np.triu_indices(p, 1)
    pick, order, B = rng.choice(len(i), 14, replace=False), rng.permutation(p), np.zeros((p, p))
    B[order[i[pick]], order[j[pick]]] = rng.choice([-1, 1], 14) * rng.uniform(0.5, 1.5, 14)
    X = rng.standard_normal((500, p)) @ np.linalg.inv(np.eye(p) - B)

    def loss(xp, X, off, w):
        if xp is torch:
            expm = torch.matrix_exp
        else:
            from jax.scipy.linalg import expm
        W = w.reshape(p, p) * off
        return ((X - X @ W) ** 2).sum() / 1000 + 100 * (expm(W * W).trace() - p)

    return Application(loss, (X, 1 - np.eye(p)), np.zeros(p * p), 14)


def one_bit(rng):
    X, beta = _design(rng, 500, 1000, 10, rho=0)
    y = np.sign(X @ beta) * np.where(rng.random(500) < 0.03, -1, 1)

    def loss(xp, X, y, w):
        return (1 - y * (X @ w)).clip(0).mean()

    return Application(loss, (X, y), np.zeros(1000), 10, smooth=False)


def exemplars(rng):
    points = 15 * rng.standard_normal((5, 2))[rng.integers(5, size=300)]
    points += 2**0.5 * rng.standard_normal((300, 2))
    K = np.exp(-0.5 * np.linalg.norm(points - points[:, None], axis=2))

    def loss(xp, K, w):
        return -xp.log(K @ (w / w.sum()) + 1e-7).mean()

    return Application(loss, (K,), rng.random(300), 5, non_negative=True)


def sparse_pca(rng):
    X, beta = _design(rng, 300, 200, 10, rho=0, size=0.4)
    S = np.cov((X + rng.standard_normal((300, 1)) * beta).T)
    return Application(lambda xp, S, w: -(w @ S @ w) / (w @ w), (S,), rng.standard_normal(200), 10)


def deconvolution(rng, n=2048):
    """Reflections under a Ricker wavelet, convolved by FFT."""
    t = np.fft.fftfreq(n, 1 / n) / 6
    wavelet, spikes = np.fft.rfft((1 - t**2) * np.exp(-(t**2) / 2)), np.zeros(n)
    spikes[rng.choice(n, 25, replace=False)] = rng.choice([-1, 1], 25) * rng.uniform(1, 3, 25)
    y = np.fft.irfft(np.fft.rfft(spikes) * wavelet) + 0.2 * rng.standard_normal(n)

    def loss(xp, wavelet, y, w):
        return ((y - xp.fft.irfft(xp.fft.rfft(w) * wavelet)) ** 2).mean()

    return Application(loss, (wavelet, y), np.zeros(n), 25)


def rate_changes(rng, n=800):
    """Change points in the rate of Poisson counts."""
    steps = np.zeros(n)
    steps[rng.choice(n, 8, replace=False)] = rng.choice([-1, 1], 8) * rng.uniform(0.3, 0.8, 8)
    y = rng.poisson(np.exp(2 + steps.cumsum())).astype(float)
    saturated = np.mean(y - y * np.log(np.maximum(y, 1)))

    def loss(xp, y, w, b):
        z = w.cumsum(0) + b
        return (xp.exp(z) - y * z).mean() - saturated

    return Application(loss, (y,), np.zeros(n), 8, [np.zeros(())])


def phase_retrieval(rng):
    X, beta = _design(rng, 400, 200, 5, rho=0, size=0.3)
    y = (X @ beta) ** 2 + 0.1 * rng.standard_normal(400)
    start = 0.1 * rng.standard_normal(200)
    return Application(lambda xp, X, y, w: (((X @ w) ** 2 - y) ** 2).mean(), (X, y), start, 5)


def welsch(rng):
    """A bounded loss, with a fifth of the targets far off."""
    X, beta = _design(rng, 300, 400, 8, rho=0.7)
    y = X @ beta + rng.standard_normal(300) + 30 * (rng.random(300) < 0.2)

    def loss(xp, X, y, w):
        return 1 - xp.exp(-((y - X @ w) ** 2) / 20).mean()

    return Application(loss, (X, y), np.zeros(400), 8)


def sharpe_ratio(rng):
    returns = _returns(rng, p=200) + rng.normal(0.1, 0.1, 200)

    def loss(xp, mean, S, w):
        return -(mean * w).sum() / xp.sqrt(w @ S @ w)

    return Application(loss, (returns.mean(0), np.cov(returns.T)), rng.random(200), 12)


def index_tracking(rng):
    returns = _returns(rng, 250, 400)
    index = returns @ rng.dirichlet(np.full(400, 0.3))

    def loss(xp, returns, index, w):
        return ((returns @ (w / w.sum()) - index) ** 2).mean()

    return Application(loss, (returns, index), rng.random(400), 15, non_negative=True)


def mean_and_variance(rng):
    """Regression with a sparse mean and a sparse log-variance, on columns in many units."""
    X, beta = _design(rng, 600, 150, 5)
    y = X @ beta + np.exp(0.4 * X[:, :3].sum(1)) * rng.standard_normal(600)

    def loss(xp, X, y, w, b):
        log_variance = X @ w[150:] + b
        return ((y - X @ w[:150]) ** 2 * xp.exp(-log_variance) + log_variance).mean()

    data = X * 10 ** rng.uniform(-1, 1, 150), y
    return Application(loss, data, np.zeros(300), 8, [np.zeros(())])


GALLERY = [
    trend_1d, trend_linear, gaussian_graph, min_variance, least_absolute, quantile, expectile,
    inverse_gaussian, poisson_spikes, poisson_spikes_channels, weibull_aft, dag, one_bit,
    exemplars, sparse_pca,
]  # fmt: skip
FURTHER = [
    deconvolution, rate_changes, phase_retrieval, welsch, sharpe_ratio, index_tracking,
    mean_and_variance,
]  # fmt: skip
