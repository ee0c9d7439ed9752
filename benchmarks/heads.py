"""Many classes, a path of sizes, and a huge sparse matrix."""

import numpy as np
import torch
import torch.nn.functional as F
from common import fit, header, parser, peak_memory, row, synthetic, timed, warm_up

from torchscope import HeadLoss, SpliceOptimizer, sparsity_path


def class_data(design, n=10_000, p=2000, classes=100):
    """Labels from a sparse teacher, or dense class means under shared factors (like embeddings)."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator)

    if design == "sparse teacher":
        X, teacher = normal(n, p), torch.zeros(classes, p)
        columns = normal(classes, p).topk(5).indices
        teacher.scatter_(1, columns, 1.5 * normal(classes, 5).sign())
        return X, torch.multinomial((X @ teacher.T).softmax(1), 1, generator=generator)[:, 0]
    y = torch.arange(n) % classes
    return 0.5 * normal(classes, p)[y] + normal(n, 50) @ normal(50, p) / 7 + normal(n, p), y


def many_classes(device):
    header("10000 x 2000, 100 classes", "budget", "through", "seconds", "dense calls", "MB", "loss")
    for design in ("sparse teacher", "dense means"):
        X, y = (part.to(device) for part in class_data(design))
        head = torch.nn.Linear(2000, 100, device=device)

        def closure(head=head, X=X, y=y):
            head.zero_grad()
            loss = F.cross_entropy(head(X), y) + 1e-4 / 2 * head.weight.square().sum()
            loss.backward()
            return loss

        def solve(kind, options, head=head, X=X, y=y, closure=closure):
            loss = HeadLoss(head, X, y, "multinomial", l2=1e-4) if kind == "head" else closure
            return SpliceOptimizer(head, **options).solve(loss, progress=False)

        call, _ = timed(closure, repeats=9)
        budgets = {
            "5 a class": {"sparsity": 5, "per": "row"},
            "50 columns": {"sparsity": 50, "unit": "column"},
        }
        for name, options in budgets.items():
            for kind in ("head", "plain"):
                seconds, peak, result = peak_memory(solve, kind, options)
                cells = f"{seconds:.1f}", f"{seconds / call:.0f}", f"{peak / 1e6:.0f}"
                row(design, name, kind, *cells, f"{result.loss:.4f}")


def path(device):
    header(
        "2500 x 5000, 30 sizes", "loss", "path, s", "largest alone, s", "ratio", "last loss / alone"
    )
    for sizes in (range(1, 31), range(2, 61, 2)):
        for loss in ("squared", "logistic"):
            problem = synthetic(2500, 5000, 50, loss)[0].to(device)
            problem.sparsity = sizes[-1]

            def trace(problem=problem, sizes=sizes):
                head = torch.nn.Linear(5000, 1, dtype=torch.float64, device=device)
                closure = HeadLoss(head, problem.X, problem.y, problem.loss, l2=problem.l2)
                return sparsity_path(SpliceOptimizer(head, 1), closure, sizes, progress=False)

            alone, weights = timed(fit, problem, repeats=5)
            whole, found = timed(trace, repeats=3)
            quality = found.results[-1].loss / problem.objective(*weights)
            cells = f"{whole:.3f}", f"{alone:.3f}", f"{whole / alone:.1f}", f"{quality:.4f}"
            row(f"{sizes[0]} to {sizes[-1]}", loss, *cells)


def sparse(device):
    from scipy.sparse import random_array

    rng = np.random.default_rng(0)
    X = random_array((20_000, 1_000_000), density=1e-4, rng=rng, format="csr")
    truth = np.argsort(-X.sum(0))[:20]
    y = X[:, truth] @ np.full(20, 3.0) + 0.1 * rng.standard_normal(20_000)

    def solve():
        head = torch.nn.Linear(1_000_000, 1, device=device)
        return SpliceOptimizer(head, 20).solve(HeadLoss(head, X, y, "squared"), progress=False)

    seconds, peak, result = peak_memory(solve)
    header("sparse X", "seconds", "MB", "true columns found", "loss")
    found = np.isin(result.support.cpu(), truth).sum()
    cells = f"{seconds:.2f}", f"{peak / 1e6:.0f}", f"{found} of 20", f"{result.loss:.5f}"
    row("20000 x 1000000, 0.01% filled", *cells)


def main():
    parts = {"classes": many_classes, "path": path, "sparse": sparse}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = arguments.parse_args()
    warm_up(options.device)
    for name in options.only:
        parts[name](options.device)


if __name__ == "__main__":
    main()
