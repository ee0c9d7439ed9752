"""How time and memory beyond X grow with n, p and s. The largest X takes 8 GB."""

import torch
from common import fit, header, parser, peak_memory, row, synthetic, timed, warm_up

SWEEPS = {
    "p": [(2000, p, 20, "squared", torch.float32) for p in (10_000, 100_000, 1_000_000)],
    "n": [(n, 1000, 20, "logistic", torch.float32) for n in (5000, 50_000, 500_000)],
    "s": [(10_000, 5000, s, "squared", torch.float32) for s in (10, 30, 100, 300, 1000)],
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


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    arguments.add_argument("--kind", choices=["head", "plain"], default="head")
    options = arguments.parse_args()
    warm_up(options.device)
    header("n x p, s, loss", "seconds", "MB beyond X", "passes", "MB of X", "support found", "loss")
    for name in options.only:
        last = None
        for shape in SWEEPS[name]:
            title, seconds, peak, cells = measure(shape, options.kind, options.device)
            time, memory = f"{seconds:.3f}", f"{peak / 1e6:.0f}"
            if last:
                time += f" ({seconds / last[0]:.1f}x)"
                memory += f" ({peak / max(last[1], 1):.1f}x)"
            row(title, time, memory, *cells)
            last = seconds, peak


if __name__ == "__main__":
    main()
