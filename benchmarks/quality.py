"""How far above the best known objective each method ends, on real data."""

import contextlib
import dataclasses
from unittest import mock

import numpy as np
import peers
from common import Problem, fit, header, parser, real_cases, row, standardised, timed, warm_up

from torchscope._search import escape
from torchscope._search.settings import DEFAULT_END

PEERS = {
    "abess": peers.abess,
    "skscope": lambda problem: peers.skscope(problem, standardise=True),
    "OMP": lambda problem: peers.omp(problem, standardise=True),
    "OKRidge's beam": peers.okridge_beam,
}
SQUARED_ONLY = {"OMP", "OKRidge's beam"}
# The closure, the search, and the functions of `escape` that are replaced.
OURS = {
    "default, HeadLoss": ("head", "swap", {}),
    "default, plain closure": ("plain", "swap", {}),
    "default, opaque closure": ("opaque", "swap", {}),
    "thorough": ("head", "thorough", {}),
    "paper": ("head", "paper", {}),
}
NO_KICKS = {"kick": lambda *_: escape.Escaped(None, DEFAULT_END)}
NO_ELIMINATION = {"may_eliminate": lambda *_: False}
ABLATIONS = {
    "default": ("head", "swap", {}),
    "without kicks": ("head", "swap", NO_KICKS),
    "without elimination": ("head", "swap", NO_ELIMINATION),
    "without either": ("head", "swap", NO_KICKS | NO_ELIMINATION),
}


def variants(folder):
    """Further cases from the same data: 70% of the rows, and a column of X as the target."""
    rng = np.random.default_rng(0)
    for problem, _ in real_cases(folder):
        n, p = problem.X.shape
        rows = np.sort(rng.permutation(n)[: round(0.7 * n)])
        # abess refuses constant columns.
        X = problem.X[rows][:, problem.X[rows].std(0) > 1e-12].contiguous()
        name = f"{problem.name}, 70% of rows"
        yield dataclasses.replace(problem, X=X, y=problem.y[rows], name=name), {}
        # Dummies and duplicates are often exact sums of other columns, which makes excess 0/0.
        varied = [j for j in rng.permutation(p)[:200] if len(problem.X[:, j].unique()) > n / 4]
        if varied and problem.loss == "squared":
            X, y = problem.X[:, np.arange(p) != varied[0]], problem.X[:, varied[0]].clone()
            other = Problem(
                X, y, "squared", problem.sparsity, 0.0, f"{problem.name}, column target"
            )
            if (
                other.objective(*other.refit(np.flatnonzero(peers.omp(other, True)[0])))
                > 1e-9 * y.var()
            ):
                yield other, {}


def run_ours(problem, device, kind, search, patches):
    if search == "paper":
        problem = dataclasses.replace(problem, X=standardised(problem.X))
    with contextlib.ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch.object(escape, name, value))
        seconds, weights = timed(fit, problem.to(device), kind, search=search)
    return problem.objective(*weights), seconds


def run_peer(problem, solve):
    seconds, (weight, _) = timed(solve, problem)
    return problem.objective(*problem.refit(np.flatnonzero(weight))), seconds


def summarise(cases):
    """`cases` holds the best objective and each method's (objective, seconds), for every case."""
    header(
        "method", "cases", "mean excess", "median", "worst", "within 0.1%", "no worse than abess",
        "median s", "longest s",
    )  # fmt: skip
    for method in dict.fromkeys(method for _, found in cases for method in found):
        runs = [(best, found) for best, found in cases if method in found]
        excess = np.array([found[method][0] / best - 1 for best, found in runs])
        seconds = [found[method][1] for _, found in runs]
        beats = [f[method][0] <= f["abess"][0] * (1 + 1e-6) for _, f in runs if "abess" in f]
        shares = (f"{each:.2%}" for each in (excess.mean(), abs(np.median(excess)), excess.max()))
        times = f"{np.median(seconds):.3f}", f"{max(seconds):.2f}"
        row(method, len(runs), *shares, (excess <= 1e-3).sum(), sum(beats) if beats else "", *times)


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument(
        "--variants", action="store_true", help=variants.__doc__.replace("%", "%%")
    )
    arguments.add_argument("--ablation", action="store_true", help="switch moves off, one by one")
    arguments.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments.add_argument("--only", nargs="+", help="run only these rows of torchscope")
    options = arguments.parse_args()
    warm_up(options.device)
    ours = ABLATIONS if options.ablation else OURS
    ours = {name: ours[name] for name in options.only or ours}
    rivals = [] if options.ablation else options.peers
    cases, proven = [], []
    header("excess, %", *ours, *rivals)
    for problem, record in (variants if options.variants else real_cases)(options.data):
        found = {name: run_ours(problem, options.device, *how) for name, how in ours.items()}
        for name in rivals:
            if problem.loss == "squared" or name not in SQUARED_ONLY:
                found[name] = run_peer(problem, PEERS[name])
        if record:
            best = record["best"]
        else:
            others = (fit(problem, search="thorough", seed=seed) for seed in (1, 2))
            best = min(*(problem.objective(*w) for w in others), *(v for v, _ in found.values()))
        if record.get("proven") and "thorough" in found:
            proven.append(found["thorough"][0] <= best * (1 + 1e-7))
        cases.append((best, found))
        cells = (
            f"{100 * (found[m][0] / best - 1):.2f}" if m in found else "" for m in (*ours, *rivals)
        )
        row(problem.name, *cells)
    summarise(cases)
    if proven:
        print(f"\nthorough finds {sum(proven)} of {len(proven)} proven optima")


if __name__ == "__main__":
    main()
