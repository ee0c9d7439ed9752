"""Time torchscope beside abess, skscope and OMP on the same data, set-up included."""

import statistics

import numpy as np
import peers
import torch
from common import fit, header, parser, row, synthetic, timed, warm_up

SHAPES = [
    (600, 500, 50, "squared"),
    (1000, 500, 50, "logistic"),
    (2500, 5000, 50, "squared"),
    (2500, 5000, 50, "logistic"),
    (2000, 50000, 20, "squared"),
    (50000, 1000, 20, "logistic"),
]
RATIOS = [("head", "abess"), ("plain", "abess"), ("plain", "skscope"), ("opaque", "skscope")]


def measure(problem, device, with_skscope):
    """Seconds and objective by method. A peer's objective is that of a refit on its support."""
    n, p = problem.X.shape
    small, ours = n * p <= 1e6, problem.to(device)
    both = with_skscope and p <= 5000 and n <= 2500
    rivals = {"abess": peers.abess} | ({"skscope": peers.skscope} if both else {})
    rivals |= {"omp": peers.omp} if problem.loss == "squared" else {}
    found = {"pass": (timed(lambda: ours.y @ ours.X, repeats=5)[0], None)}
    for kind in ("head", "plain", "opaque") if both else ("head", "plain"):
        seconds, weights = timed(
            fit, ours, kind, repeats=5 if small else 1 + 2 * (kind != "opaque")
        )
        found[kind] = seconds, problem.objective(*weights)
    for name, solve in rivals.items():
        seconds, (weight, _) = timed(
            solve, problem, repeats=5 if small and name != "skscope" else 1
        )
        found[name] = seconds, problem.objective(*problem.refit(np.flatnonzero(weight)))
    return found


def report(results):
    def median(runs, value):
        return statistics.median(value(run) for run in runs)

    header("n x p, s, loss", *(f"{a} against {b}" for a, b in RATIOS), "head against OMP", "passes")
    for name, runs in results.items():
        cells = [
            f"{median(runs, lambda run, a=a, b=b: run[b][0] / run[a][0]):.1f}x"
            if b in runs[0]
            else ""
            for a, b in [*RATIOS, ("head", "omp")]
        ]
        row(name, *cells, f"{median(runs, lambda run: run['head'][0] / run['pass'][0]):.0f}")
    methods = ["head", "plain", "opaque", "abess", "skscope", "omp"]
    header("median seconds (mean objective)", *methods)
    for name, runs in results.items():
        cells = [
            f"{median(runs, lambda run, m=m: run[m][0]):.3f} "
            f"({statistics.mean(run[m][1] for run in runs):.5f})"
            if m in runs[0]
            else ""
            for m in methods
        ]
        row(name, *cells)
    print()
    for a, b in RATIOS:
        gaps = [run[a][1] / run[b][1] - 1 for runs in results.values() for run in runs if b in run]
        if gaps:
            worse = sum(gap > 1e-6 for gap in gaps)
            print(f"{a} ends above {b} in {worse} of {len(gaps)} runs (at most {max(gaps):+.2%})")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    arguments.add_argument("--threads", type=int, help="torch's threads; abess uses one")
    arguments.add_argument("--no-skscope", action="store_true")
    arguments.add_argument("--shapes", type=int, nargs="+", default=range(len(SHAPES)))
    options = arguments.parse_args()
    if options.threads:
        torch.set_num_threads(options.threads)
    warm_up(options.device)
    measure(synthetic(100, 20, 3, "squared")[0], options.device, not options.no_skscope)
    results = {}
    for index in options.shapes:
        for seed in range(options.seeds):
            problem, _ = synthetic(*SHAPES[index], seed, getattr(torch, options.dtype))
            found = measure(problem, options.device, not options.no_skscope)
            results.setdefault(problem.name, []).append(found)
    report(results)


if __name__ == "__main__":
    main()
