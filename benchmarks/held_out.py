"""Held-out loss and accuracy beside the usual ways to build a sparse probe, at equal size."""

import dataclasses

import numpy as np
import peers
import torch
from common import LOSSES, Problem, fit, header, load, parser, row, warm_up
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupShuffleSplit

CASES = [
    ("wdbc", "logistic", 5),
    ("madelon", "logistic", 5),
    ("basehock", "logistic", 30),
    ("colon", "logistic", 5),
    ("prostate_ge", "logistic", 5),
    ("ames", "squared", 20),
    ("tecator", "squared", 10),
    ("diabetes64", "squared", 8),
    ("trim32", "squared", 6),
    ("riboflavin", "squared", 5),
]


def mean_difference(problem):
    """On standardised columns this ranks as the difference of class means, or the correlation."""
    scores = ((problem.y - problem.y.mean()) @ problem.X).numpy()
    return peers.largest(scores, problem.sparsity)


def magnitude(problem):
    n, l2 = len(problem.y), max(problem.l2, 1e-3)
    if problem.loss == "squared":
        dense = Ridge(alpha=n * l2 / 2)
    else:
        dense = LogisticRegression(C=1 / (n * l2), max_iter=2000)
    weight = dense.fit(problem.X.numpy(), problem.y.numpy()).coef_.ravel()
    return peers.largest(weight, problem.sparsity)


def refitted(select):
    return lambda problem, device: problem.refit(np.flatnonzero(select(problem)))


METHODS = {
    "default": lambda problem, device: fit(problem.to(device)),
    "paper": lambda problem, device: fit(problem.to(device), search="paper"),
    "mean difference": refitted(mean_difference),
    "lasso": refitted(lambda problem: peers.lasso(problem)[0]),
    "magnitude": refitted(magnitude),
}


def splits(folder, name, loss, size, count):
    """70/30 splits that keep duplicate rows together, standardised by their training part."""
    X, y = load(folder, name)
    groups = np.unique(X.numpy(), axis=0, return_inverse=True)[1].ravel()
    for train, test in GroupShuffleSplit(count, test_size=0.3, random_state=0).split(X, y, groups):
        spread = X[train].std(0)
        scaled = (X - X[train].mean(0)) / torch.where(spread > 0, spread, torch.inf)
        target = (y - y[train].mean()) / y[train].std() if loss == "squared" else y
        yield Problem(scaled[train], target[train], loss, size), scaled[test], target[test]


def scores(problem, weight, bias, X, y):
    """The training objective, the held-out loss and the held-out accuracy."""
    outputs = X @ weight.cpu().reshape(-1) + bias
    accuracy = float(((outputs > 0) == (y > 0.5)).double().mean())
    return problem.objective(weight, bias), float(LOSSES[problem.loss](outputs, y)), accuracy


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--splits", type=int, default=10)
    arguments.add_argument("--l2", type=float, nargs="+", default=[1e-3, 1e-1])
    arguments.add_argument("--thorough", action="store_true", help="add that search; slow")
    options = arguments.parse_args()
    warm_up(options.device)
    methods = dict(METHODS)
    if options.thorough:
        methods["thorough"] = lambda problem, device: fit(problem.to(device), search="thorough")
    header("data, n x p, s", "l2", *methods, "lowest training loss")
    for name, loss, size in CASES:
        parts = list(splits(options.data, name, loss, size, options.splits))
        for l2 in options.l2:
            runs = [(dataclasses.replace(problem, l2=l2), X, y) for problem, X, y in parts]
            table = {
                method: np.mean([scores(p, *solve(p, options.device), X, y) for p, X, y in runs], 0)
                for method, solve in methods.items()
            }
            cells = (
                f"{held:.3f}" + (f" ({accuracy:.1%})" if loss == "logistic" else "")
                for _, held, accuracy in table.values()
            )
            n, p = parts[0][0].X.shape
            lowest = min(table, key=lambda method, table=table: table[method][0].round(9))
            row(f"{name}, {n} x {p}, {size}", f"{l2:g}", *cells, lowest)


if __name__ == "__main__":
    main()
