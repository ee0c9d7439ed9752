"""The other loss families against abess, on real data with standardised columns and no ridge."""

import warnings
from pathlib import Path

import abess
import numpy as np
import torch
from common import header, load, parser, row, standardised, timed, warm_up

from torchscope import HeadLoss, SpliceOptimizer


def cases(folder):
    def data(name):
        X, y = load(folder, name)
        return standardised(X), y

    for name, sizes in (("dna", (5, 10, 30)), ("tissue", (2, 3, 10))):
        yield name, *data(name), "multinomial", abess.MultinomialRegression, sizes
    X, visits = data("nmes")
    yield "nmes", X, visits, "poisson", abess.PoissonRegression, (3, 6, 10)
    yield "nmes, visits + 1", X, visits + 1, "gamma", abess.GammaRegression, (3, 6, 10)
    X, times = data("nki70")
    events = torch.tensor(np.load(Path(folder) / "nki70.npz")["event"]).double()
    yield (
        "nki70",
        X,
        torch.stack([times, events], 1),
        "cox",
        abess.CoxPHSurvivalAnalysis,
        (3, 6, 12),
    )


def solve(X, y, loss, size, **options):
    outputs = int(y.max()) + 1 if loss == "multinomial" else 1
    head = torch.nn.Linear(X.shape[1], outputs, dtype=X.dtype, device=X.device)
    optimizer = SpliceOptimizer(head, size, unit="column", **options)
    return optimizer.solve(HeadLoss(head, X, y, loss), progress=False)


def main():
    options = parser(__doc__, data=True).parse_args()
    warm_up(options.device)
    warnings.simplefilter("ignore")
    header("data", "loss", "columns", "our loss", "abess's loss", "our seconds", "abess's seconds")
    for name, X, y, loss, rival, sizes in cases(options.data):
        for size in sizes:
            ours, result = timed(solve, X.to(options.device), y.to(options.device), loss, size)
            theirs, model = timed(rival(support_size=[size]).fit, X.numpy(), y.numpy())
            # abess's support is refitted to convergence under our objective, which only helps it.
            support = np.flatnonzero(model.coef_.reshape(X.shape[1], -1).any(1))
            refitted = solve(X[:, support], y, loss, size)
            losses = (
                "separated" if each.loss < 1e-5 and each.loss >= 0 else f"{each.loss:.5f}"
                for each in (result, refitted)
            )
            row(name, loss, size, *losses, f"{ours:.3f}", f"{theirs:.3f}")


if __name__ == "__main__":
    main()
