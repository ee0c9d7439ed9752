"""Why L-BFGS stops, against SciPy and closed forms."""

import math

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import linprog

from torchscope._head.losses.custom import Differentiated
from torchscope._search.protocol import tolerance_for
from torchscope._solvers import lbfgs
from torchscope._solvers.common import Box, Stop


def minimize(function, start, dtype=torch.float64, box=None, **options):
    def evaluate(point):
        leaf = point.to(dtype).detach().requires_grad_()
        value = function(leaf)
        return value.detach().double(), torch.autograd.grad(value, leaf)[0].double()

    start, eps = torch.as_tensor(start).double(), torch.finfo(dtype).eps
    tolerance = tolerance_for(eps, float(evaluate(start)[0])).tightened()
    return lbfgs.minimize(evaluate, start, box, tolerance, noise=4 * eps, **options)


def regression(seed, n=80, p=5):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    return torch.tensor(X), torch.tensor(X @ rng.standard_normal(p) + rng.standard_normal(n))


@pytest.mark.parametrize("low", [None, 0.0])
@pytest.mark.parametrize("seed", range(2))
def test_least_absolute_deviations_equal_the_linear_program(seed, low):
    X, y = regression(seed)
    costs, equations = np.r_[np.zeros(5), np.ones(160) / 80], np.c_[X, np.eye(80), -np.eye(80)]
    best = linprog(costs, A_eq=equations, b_eq=y, bounds=[(low, None)] * 5 + [(0, None)] * 160)
    zeros = torch.zeros(5).double()
    box = None if low is None else Box(zeros, zeros + math.inf)
    solution = minimize(lambda w: (X @ w - y).abs().mean(), zeros, box=box)
    assert solution.stop is Stop.MINIMUM and solution.loss == approx(best.fun, rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_start_at_a_kinked_minimum_is_confirmed(dtype):
    X, y = regression(0)
    costs, equations = np.r_[np.zeros(5), np.ones(160) / 80], np.c_[X, np.eye(80), -np.eye(80)]
    best = linprog(costs, A_eq=equations, b_eq=y, bounds=[(None, None)] * 5 + [(0, None)] * 160)
    X, y = X.to(dtype), y.to(dtype)
    solution = minimize(lambda w: (X @ w - y).abs().mean(), best.x[:5], dtype)
    assert solution.stop is Stop.MINIMUM and solution.loss == approx(best.fun, rel=1e-6)


def test_the_curvature_of_a_quantile_loss_is_near_the_density_of_its_residuals():
    y = torch.tensor(np.random.default_rng(0).standard_normal((1, 1000)))

    def median_loss(z):
        return (z - y).abs().mean() / 2, (z - y).sign() / 2000

    loss = Differentiated(median_loss, torch.full_like(y, 1e-3), 2.0**-52)
    density = 1000 * loss.derivatives(torch.zeros_like(y), curved=True)[2]
    assert density.numpy() == approx((2 * math.pi) ** -0.5, rel=0.3)


def test_a_kink_too_large_for_full_bfgs_is_no_minimum(monkeypatch):
    monkeypatch.setattr(lbfgs, "_MAX_DENSE", 2)
    X, y = regression(0)
    solution = minimize(lambda w: (X @ w - y).square().mean() + 3 * w.abs().sum(), torch.ones(5))
    assert solution.stop in (Stop.LINE_SEARCH, Stop.ITERATIONS)


def test_a_wrong_gradient_is_no_minimum():
    solution = minimize(lambda w: (2 * w.detach() - w - 1).square().sum(), torch.zeros(3))
    assert solution.stop is Stop.LINE_SEARCH and solution.loss == 3


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("form", ["residuals", "exact fit", "cancelling"])
def test_rounding_at_a_minimum_is_a_minimum(dtype, form):
    X, y = regression(1)
    y = X.sum(1) / 3 if form == "exact fit" else y
    best = torch.linalg.lstsq(X, y[:, None]).solution[:, 0]
    X, y = X.to(dtype), y.to(dtype)
    shift = 30 * (form == "cancelling")
    solution = minimize(lambda w: (X @ w - y).square().mean() + shift - shift, best * 0, dtype)
    assert solution.stop is Stop.MINIMUM
    assert solution.point == approx(best, abs=3 * torch.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize(
    "function",
    [
        lambda w: w.sum(),
        lambda w: (w[0] - 1).square() - w[1],
        lambda w: 5 - w.square().sum(),
        lambda w: -w.exp().sum(),
        lambda w: -w.log().sum(),
    ],
)
def test_a_loss_without_a_floor(function):
    solution = minimize(function, torch.ones(2))
    assert solution.stop is Stop.UNBOUNDED
    assert solution.point.isfinite().all() and math.isfinite(solution.loss)


def test_a_deep_minimum_is_not_unbounded():
    solution = minimize(lambda w: (w.exp() - 1e9 * w).sum(), torch.zeros(1))
    assert solution.stop is Stop.MINIMUM and solution.point.item() == approx(math.log(1e9))


def test_iterations_and_a_cutoff_out_of_reach():
    def rosenbrock(w):
        return 1 + (1 - w[0]).square() + 100 * (w[1] - w[0].square()).square()

    assert minimize(rosenbrock, [-1.2, 1], max_iterations=5).stop is Stop.ITERATIONS
    assert minimize(rosenbrock, [-1.2, 1], cutoff=0.5).stop is Stop.ABANDONED
    assert minimize(rosenbrock, [-1.2, 1]).point == approx([1, 1], abs=1e-5)
