"""The synthetic data of the SCOPE paper's experiments.

Each function draws from its own generator, seeded by `seed`, and leaves the global ones alone.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ._support import checks

__all__ = ["make_ising", "make_linear", "make_logistic"]

# Columns of X that are generated at a time.
_BLOCK = 64
# Exact sampling lists all 2^p states, which takes 32 MB at this p.
_MAX_EXACT_SPINS = 22


def make_linear(
    n: int,
    p: int,
    sparsity: int,
    *,
    correlation: float = 0.6,
    snr: float = 6.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns X (n, p), y (n,) and the true weights (p,), on the CPU.

    Rows are Gaussian, and columns i and j have correlation `correlation ** |i - j|`. The non-zero
    weights have one size and random signs. `snr` is var(X w) over the noise's variance. y is then
    centred and scaled to variance 1, and the weights are scaled with it.
    """
    if not snr > 0:
        raise ValueError(f"snr={snr!r} must be positive; use math.inf for no noise.")
    rng, X, weights = _design(n, p, sparsity, correlation, seed, dtype)
    signal = X @ weights
    spread = (float(signal.std(correction=0)) / snr**0.5) if signal.any() else 1.0
    y = signal + spread * torch.from_numpy(rng.standard_normal(n)).to(dtype)
    scale = float(y.std(correction=0)) or 1.0
    return X, (y - y.mean()) / scale, weights / scale


def make_logistic(
    n: int,
    p: int,
    sparsity: int,
    *,
    correlation: float = 0.6,
    magnitude: float = 100.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns X as in `make_linear`, 0/1 labels (n,), and the true weights of size `magnitude`.

    At the paper's magnitude the classes are all but separable, so fit them with a ridge.
    """
    rng, X, weights = _design(n, p, sparsity, correlation, seed, dtype)
    weights *= checks.non_negative("magnitude", magnitude)
    return X, (torch.from_numpy(rng.random(n)) < (X @ weights).sigmoid()).to(dtype), weights


def make_ising(
    n: int,
    p: int,
    sparsity: int,
    *,
    strength: float = 0.5,
    sweeps: int = 500,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor]:
    """Returns -1/1 spins (n, p) and the symmetric couplings (p, p), with `sparsity` edges.

    Up to 22 spins the draws are exact. Beyond that each row is the end of its own Gibbs chain of
    `sweeps` sweeps; strongly coupled models need more than the default.
    """
    n, p = checks.count("n", n, 1), checks.count("p", p, 2)
    rng = np.random.default_rng(checks.count("seed", seed))
    couplings = np.zeros((p, p))
    couplings[np.triu_indices(p, 1)] = strength * _signs(rng, p * (p - 1) // 2, sparsity)
    couplings += couplings.T
    if p <= _MAX_EXACT_SPINS:
        spins = _exact_spins(rng, couplings, n)
    else:
        spins = rng.choice([-1.0, 1.0], (n, p))
        for site in list(range(p)) * checks.count("sweeps", sweeps, 1):
            up = rng.uniform(-1, 1, n) < np.tanh(spins @ couplings[site])
            spins[:, site] = 2.0 * up - 1
    return torch.from_numpy(spins).to(dtype), torch.from_numpy(couplings).to(dtype)


def _exact_spins(rng: np.random.Generator, couplings: np.ndarray, n: int) -> np.ndarray:
    """n exact draws, from the probabilities of all states. Bit k of a state is spin k."""
    energies = np.zeros(1)
    for site, row in enumerate(couplings):
        field = np.zeros(1)
        for coupling in row[:site]:
            field = np.concatenate([field - coupling, field + coupling])
        energies = np.concatenate([energies - field, energies + field])
    odds = np.exp(energies - energies.max())
    states = rng.choice(len(odds), n, p=odds / odds.sum())
    return 2.0 * (states[:, None] >> np.arange(len(couplings)) & 1) - 1


def _signs(rng: np.random.Generator, size: int, sparsity: int) -> np.ndarray:
    """A vector of length `size` with -1 or 1 at `sparsity` random places, and zeros elsewhere."""
    if checks.count("sparsity", sparsity) > size:
        raise ValueError(f"sparsity={sparsity} exceeds the {size} places; lower it or raise p.")
    signs = np.zeros(size)
    signs[rng.choice(size, sparsity, replace=False)] = rng.choice([-1.0, 1.0], sparsity)
    return signs


def _design(
    n: int, p: int, sparsity: int, correlation: float, seed: int, dtype: torch.dtype
) -> tuple[np.random.Generator, Tensor, Tensor]:
    """The seeded generator, X with autoregressive columns, and true weights of -1, 0 and 1."""
    n, p = checks.count("n", n, 1), checks.count("p", p, 1)
    if not -1 < correlation < 1:
        raise ValueError(f"correlation={correlation!r} must lie strictly between -1 and 1.")
    rng = np.random.default_rng(checks.count("seed", seed))
    weights = torch.from_numpy(_signs(rng, p, sparsity)).to(dtype)
    # Each column is `correlation` times the previous one plus noise. That recursion is applied to a
    # block of columns at a time, so that X is never held twice.
    lags = np.arange(_BLOCK)
    mixing = np.triu(correlation ** np.abs(lags - lags[:, None])) * (1 - correlation**2) ** 0.5
    X, last = torch.empty(n, p, dtype=dtype, device="cpu"), rng.standard_normal((n, 1))
    for first in range(0, p, _BLOCK):
        width = min(_BLOCK, p - first)
        block = rng.standard_normal((n, width)) @ mixing[:width, :width]
        block += last * correlation ** (lags[:width] + 1)
        X[:, first : first + width], last = torch.from_numpy(block), block[:, -1:]
    return rng, X, weights
