"""Index tracking and minimum variance on the simplex, against skscope's `SimplexConstraint`.

Returns are simulated, in percent, from a market factor and ten sectors.
"""

import statistics

import numpy as np
import peers
import torch
from common import header, parser, row, timed, warm_up

import torchscope

SIZES = [(250, 100, 10), (500, 500, 20)]


def market(days, assets, seed):
    """The assets' returns, and those of an index with skewed weights."""
    rng = np.random.default_rng(seed)
    returns = rng.standard_normal((days, 1)) * rng.uniform(0.5, 1.5, assets)
    returns += 0.7 * rng.standard_normal((days, 10))[:, rng.integers(10, size=assets)]
    returns += rng.standard_normal((days, assets)) * rng.uniform(0.8, 2.0, assets)
    shares = rng.lognormal(size=assets)
    return returns, returns @ shares / shares.sum()


PROBLEMS = {
    "index tracking": lambda returns, index: (returns, index),
    "minimum variance": lambda returns, index: (returns - returns.mean(0), 0 * index),
}


def ours(X, y, sparsity, device, opaque):
    X, y = torch.tensor(X, device=device), torch.tensor(y, device=device)
    w = torch.zeros(X.shape[1], dtype=X.dtype, device=device, requires_grad=True)
    optimizer = torchscope.SpliceOptimizer(w, sparsity, bounds=(0, None), total=1.0)
    # Multiplying the weights first hides the linear form from the optimizer.
    optimizer.solve(lambda: (X @ (w * 1 if opaque else w) - y).square().mean(), progress=False)
    return w.detach().cpu().numpy()


def skscope(X, y, sparsity):
    from skscope import ScopeSolver, layer

    X, y = map(peers.jax_numpy().asarray, (X, y))
    solver, simplex = ScopeSolver(X.shape[1], sparsity), layer.SimplexConstraint(X.shape[1])
    return np.array(solver.solve(lambda w: ((X @ w - y) ** 2).mean(), layers=[simplex], jit=True))


def loss_of(weights, X, y, sparsity):
    assert np.count_nonzero(weights) <= sparsity and weights.min() >= 0, "the budget is broken"
    assert abs(weights.sum() - 1) < 1e-6, "the weights do not sum to 1"
    return np.mean((X @ weights - y) ** 2)


def compare(problem, options):
    """For a plain and an opaque closure: our loss over skscope's, and its time over ours."""
    theirs, weights = timed(skscope, *problem)
    rival = loss_of(weights, *problem)
    for opaque in (False, True):
        seconds, weights = timed(ours, *problem, options.device, opaque)
        yield loss_of(weights, *problem) / rival, theirs / seconds


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=5)
    options = arguments.parse_args()
    warm_up(options.device)
    skscope(*market(20, 6, 0), 2)
    header("problem", "days x assets, s", "closure", "loss / skscope's", "worst", "speed-up")
    for name, pose in PROBLEMS.items():
        for days, assets, sparsity in SIZES:
            problems = [(*pose(*market(days, assets, s)), sparsity) for s in range(options.seeds)]
            runs = zip(*(compare(problem, options) for problem in problems), strict=True)
            for closure, pairs in zip(("plain", "opaque"), runs, strict=True):
                ratios, speeds = zip(*pairs, strict=True)
                cells = f"{statistics.median(ratios):.3f}", f"{max(ratios):.3f}"
                size = f"{days} x {assets}, {sparsity}"
                row(name, size, closure, *cells, f"{statistics.median(speeds):.2g}x")


if __name__ == "__main__":
    main()
