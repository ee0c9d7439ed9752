"""Rounding never makes `certify` say what is false, and its status tells when rounding decides."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from exact import Exact, Problem
from hostile_proofs import FAMILIES, certify_from, faults, stopped_after, trials
from support import correlated

from torchscope._certify.rounding import combination


def checked(problem, start=None, dtype=torch.float64, **options):
    """The certificate from `start` or from zero, once exact arithmetic has found no fault in it."""
    exact = Exact(problem)
    start = np.zeros(problem.X.shape[1] + 1) if start is None else start
    found = certify_from(problem, start, dtype, **options)
    assert not list(faults(exact, exact.fits()[0][0], *found))
    return found[0]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.parametrize(("loss", "seeds"), [("squared", range(10, 14)), ("logistic", [0])])
def test_hostile_problems(family, loss, seeds):
    """`make proofs` runs many more seeds."""
    runs = [run for seed in seeds for run in trials(family, loss, seed)]
    assert not [found for _, _, found in runs if found]
    assert any(certificate.proved for _, certificate, _ in runs)


@pytest.mark.parametrize("l2", [1e-5, 1e-3])
def test_huge_gains_fix_no_column(l2):
    """The gains of raw powers exceed the loss by so much that it vanishes from their sum."""
    rng = np.random.default_rng(0)
    x = rng.uniform(10, 30, (30, 1))
    y = 1.0 * ((x[:, 0] - 20) / 5 + rng.normal(size=30) > 0)
    assert checked(Problem(x ** np.arange(1, 10), y, 1, "logistic", l2)).proved


@pytest.mark.parametrize("distance", [1e-13, 1e-14])
def test_near_copies_hide_no_other_column(distance):
    rng = np.random.default_rng(138)
    Z = rng.normal(size=(8, 5))
    X = np.column_stack([Z, Z + distance * rng.normal(size=(8, 5))])
    certificate = checked(Problem(X, Z @ rng.normal(size=5) + 0.3 * rng.normal(size=8), 5))
    assert certificate.status.startswith("limited by rounding")


@pytest.mark.parametrize("keep", [(), (1, 4)])
@pytest.mark.parametrize("distance", [1e-13, 1e-14])
def test_a_near_copy_is_not_dropped_as_a_copy(distance, keep):
    X, _ = correlated(0, 40, 5)
    hidden = np.random.default_rng(1).normal(size=40)
    X[:, 4] = X[:, 1] + distance * hidden
    status = checked(Problem(X, hidden + X[:, 0] / 10, 2, keep=keep)).status
    assert status.startswith("limited by rounding") and "columns [1, 4]" in status


def test_a_rounded_sum_counts_as_the_sum_and_the_status_says_so():
    X, y = correlated(0, 40, 4)
    summed = np.column_stack([X, X[:, 0] + X[:, 1]])
    certificate, *_ = certify_from(Problem(summed, y, 5), np.zeros(6))
    plain = checked(Problem(X, y, 4))
    assert certificate.proved and certificate.loss == pytest.approx(plain.loss, rel=1e-12)
    assert "dependent up to rounding" in certificate.status and "rounding" not in plain.status


def test_raw_powers_of_years_do_not_count_as_dependent():
    """The sixth power is a combination of the lower ones up to rounding."""
    rng = np.random.default_rng(0)
    x = rng.uniform(1990, 2020, (30, 1))
    certificate = checked(Problem(x ** np.arange(1, 9), rng.normal(size=30), 6))
    assert certificate.status.startswith("limited by rounding")


def test_a_dominant_column_does_not_make_a_fit_exact():
    X, _ = correlated(0, 30, 6)
    X[:, 0] *= 1e11
    problem = Problem(X, X[:, 0] + X[:, 3] + np.sin(np.arange(30)) / 10, 2)
    assert checked(problem, np.eye(7)[0]).support.tolist() == [0, 3]


def test_a_column_that_varies_in_its_last_digits_is_no_constant():
    X, _ = correlated(0, 30, 4)
    X[:, 2] = 2.0**50 + np.arange(30) % 3
    assert checked(Problem(X, np.arange(30) % 3 + X[:, 0] / 10, 1)).lower_bound < 0.1


def test_cancellation_is_proved_on_many_rows():
    """The worst-case error of the QR factorisation alone would leave a gap of about 1e-5."""
    rng = np.random.default_rng(0)
    X, hidden = rng.normal(size=(1500, 3)), rng.normal(size=1500)
    X[:, 2] = X[:, 0] + 3e-8 * hidden
    assert checked(Problem(X, hidden + rng.normal(size=1500), 2)).proved


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_a_column_whose_square_is_out_of_range(scale):
    X, _ = correlated(0, 20, 4)
    y = X[:, 2] + X[:, 0] / 10
    X[:, 2] *= scale
    assert "rescale" in checked(Problem(X, y, 1)).status


def test_a_loss_that_underflows_is_no_exact_fit():
    X, y = correlated(0, 20, 4)
    certificate, _ = certify_from(Problem(X, 1e-170 * y, 1, bias=False), np.zeros(5))
    assert not certificate.proved and "rescale" in certificate.status


def test_a_large_mean_of_y_excuses_no_gap():
    X, y = correlated(0, 30, 6)
    problem, start = Problem(X, y + 2.0**27, 2), np.append(np.zeros(6), 2.0**27)
    with stopped_after(0):
        assert not checked(problem, start, torch.float32).proved
    assert "float64 head" in checked(problem, start, torch.float32).status


@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_constant_y_is_an_exact_fit(size):
    problem = Problem(correlated(0, 20, 7)[0], np.full(20, 0.1), size)
    assert "exact up to rounding" in checked(problem).status


@pytest.mark.parametrize("terms", [2, 3, 8, 13])
def test_combinations_do_not_cancel(terms, device):
    rng = np.random.default_rng(terms)
    weights, vectors = rng.normal(size=terms), rng.normal(size=(terms, 6))
    vectors[-1] = -(weights[:-1] @ vectors[:-1]) / weights[-1] * (1 + 1e-13)
    fractions = np.frompyfunc(Fraction, 1, 1)
    expected = (fractions(weights) @ fractions(vectors)).astype(float)
    found = combination(*(torch.tensor(part, device=device) for part in (weights, vectors)))
    assert found.tolist() == pytest.approx(expected, rel=1e-14, abs=0)
