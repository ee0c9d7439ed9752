"""Time torchscope beside its peers on the same data, set-up included."""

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
PEERS = {"abess": peers.abess, "L0Learn": peers.l0learn, "OMP": peers.omp, "skscope": peers.skscope}
KINDS = {"head": "HeadLoss", "plain": "plain closure", "opaque": "opaque closure"}


def measure(problem, device, rivals, repeats):
    """Seconds and objective by method. A peer's objective is that of a refit on its support."""
    n, p = problem.X.shape
    # skscope forms a matrix of p x p, and OMP knows only least squares.
    unfit = {"skscope"} if p > 5000 or n > 2500 else set()
    unfit |= set() if problem.loss == "squared" else {"OMP"}
    rivals, ours = [name for name in rivals if name not in unfit], problem.to(device)
    found = {"pass": (timed(lambda: ours.y @ ours.X, repeats=5)[0], None)}
    for kind in KINDS if "skscope" in rivals else ("head", "plain"):
        seconds, weights = timed(fit, ours, kind, repeats=repeats)
        found[KINDS[kind]] = seconds, problem.objective(*weights)
    for name in rivals:
        seconds, (weight, _) = timed(PEERS[name], problem, repeats=repeats)
        found[name] = seconds, problem.objective(*problem.refit(np.flatnonzero(weight)))
    return found


def report(results):
    def ratio(runs, ours, peer):
        if ours not in runs[0] or peer not in runs[0]:
            return ""
        return f"{statistics.median(run[peer][0] / run[ours][0] for run in runs):.1f}x"

    def seconds(runs, method):
        return statistics.median(run[method][0] for run in runs)

    header(
        "n x p, s, loss", "fastest peer", "HeadLoss against it", "plain closure against it",
        "HeadLoss against abess", "opaque against skscope", "passes",
    )  # fmt: skip
    for name, runs in results.items():
        best = min((p for p in PEERS if p in runs[0]), key=lambda p: seconds(runs, p), default="")
        pairs = [("HeadLoss", best), ("plain closure", best), ("HeadLoss", "abess")]
        cells = [ratio(runs, *pair) for pair in [*pairs, ("opaque closure", "skscope")]]
        row(name, best, *cells, f"{seconds(runs, 'HeadLoss') / seconds(runs, 'pass'):.0f}")
    methods = [*KINDS.values(), *PEERS]
    header("median seconds (mean objective)", *methods)
    for name, runs in results.items():
        cells = [
            f"{seconds(runs, m):.3f} ({statistics.mean(run[m][1] for run in runs):.5f})"
            if m in runs[0]
            else ""
            for m in methods
        ]
        row(name, *cells)
    print()
    for peer in PEERS:
        runs = [run for each in results.values() for run in each if peer in run]
        if gaps := [run["HeadLoss"][1] / run[peer][1] - 1 for run in runs]:
            worse = sum(gap > 1e-6 for gap in gaps)
            print(f"above {peer} in {worse} of {len(gaps)} runs (at most {max(gaps):+.2%})")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    arguments.add_argument("--threads", type=int, help="for torch and abess")
    arguments.add_argument("--repeats", type=int, default=3, help="for every method")
    arguments.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments.add_argument("--shapes", type=int, nargs="+", default=range(len(SHAPES)))
    options = arguments.parse_args()
    if options.threads:
        torch.set_num_threads(options.threads)
    warm_up(options.device)
    measure(synthetic(100, 20, 3, "squared")[0], options.device, options.peers, 1)
    results = {}
    for index in options.shapes:
        for seed in range(options.seeds):
            problem, _ = synthetic(*SHAPES[index], seed, getattr(torch, options.dtype))
            found = measure(problem, options.device, options.peers, options.repeats)
            results.setdefault(problem.name, []).append(found)
    report(results)


if __name__ == "__main__":
    main()
