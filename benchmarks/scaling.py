"""How time and memory beyond X grow with n, p and s. The largest X takes 8 GB."""

import torch
from common import fit, header, parser, peak_memory, row, synthetic, timed, warm_up

from torchscope import HeadLoss, SpliceOptimizer

SWEEPS = {
    "p": [(2000, p, 20, "squared", torch.float32) for p in (10_000, 100_000, 1_000_000)],
    "n": [(n, 1000, 20, "logistic", torch.float32) for n in (5000, 50_000, 500_000)],
    "s": [(10_000, 5000, s, "squared", torch.float32) for s in (10, 100, 300)],
    "float64": [(2000, 50_000, 20, "squared", torch.float64)],
}


def measure(shape, kind, device):
    *sizes, dtype = shape
    problem, truth = synthetic(*sizes, dtype=dtype)
    ours = problem.to(device)
    _, peak, _ = peak_memory(fit, ours, kind)
    seconds, (weight, bias) = timed(fit, ours, kind, repeats=3)
    passes = seconds / timed(lambda: ours.y @ ours.X, repeats=5)[0]
    found = f"{int(weight[0].cpu()[truth].count_nonzero())} of {len(truth)}"
    cells = (
        f"{passes:.0f}",
        f"{problem.X.nbytes / 1e6:.0f}",
        found,
        f"{problem.objective(weight, bias):.4f}",
    )
    return problem.name, seconds, peak, cells


def gram_matrix(device):
    problem = synthetic(10_000, 5000, 1000, "squared", dtype=torch.float32)[0].to(device)
    seconds, product = timed(fit, problem)[0], timed(lambda: problem.X.T @ problem.X)[0]
    header("10000 x 5000, s = 1000", "seconds", "products X.T @ X")
    row("HeadLoss", f"{seconds:.1f}", f"{seconds / product:.1f}")


def many_weights(device, rows=300, columns=100_000, outputs=1000):
    X = torch.randn(rows, columns, generator=torch.Generator().manual_seed(0)).to(device)
    Y, head = X[:, :outputs] - X[:, -outputs:], torch.nn.Linear(columns, outputs, device=device)
    Y = Y + 0.1 * X[:, outputs : 2 * outputs].mul(50).sin()

    def solve():
        optimizer = SpliceOptimizer(head, 2, per="row")
        return optimizer.solve(HeadLoss(head, X, Y, "squared"), progress=False)

    seconds, peak, result = peak_memory(solve)
    header(f"{rows} x {columns}, {outputs} outputs", "seconds", "bytes a weight", "loss")
    row("2 a row", f"{seconds:.0f}", f"{peak / head.weight.numel():.0f}", f"{result.loss:.4f}")


def main():
    extras = {"gram": gram_matrix, "weights": many_weights}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=[*SWEEPS, *extras], default=list(SWEEPS))
    arguments.add_argument("--kind", choices=["head", "plain"], default="head")
    options = arguments.parse_args()
    warm_up(options.device)
    header("n x p, s, loss", "seconds", "MB beyond X", "passes", "MB of X", "support found", "loss")
    for name in filter(SWEEPS.get, options.only):
        last = None
        for shape in SWEEPS[name]:
            title, seconds, peak, cells = measure(shape, options.kind, options.device)
            time, memory = f"{seconds:.3f}", f"{peak / 1e6:.0f}"
            if last:
                time += f" ({seconds / last[0]:.1f}x)"
                memory += f" ({peak / max(last[1], 1):.1f}x)"
            row(title, time, memory, *cells)
            last = seconds, peak
    for name in filter(extras.get, options.only):
        extras[name](options.device)


if __name__ == "__main__":
    main()
