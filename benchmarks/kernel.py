"""Small fits, sparse codes and a small cross-validation, with the compiled kernel and without."""

import functools
import statistics
import warnings

import numpy as np
import peers
import torch
from common import fit, header, parser, real_cases, row, synthetic, timed, warm_up
from outputs import patches, solve
from quality import variants
from threadpoolctl import threadpool_limits

from torchscope.estimators import SparseClassifier

ENGINES = {"kernel": None, "fused=False": False}


def fastest(function, *args, repeats=5, **kwargs):
    """The least seconds of some calls, which end early once they have taken a second."""
    runs = []
    while len(runs) < repeats and sum(seconds for seconds, _ in runs) < 1:
        runs.append(timed(function, *args, **kwargs))
    return min(runs, key=lambda run: run[0])


def peer_loss(problem, weight):
    return problem.objective(*problem.refit(np.flatnonzero(weight)))


def report(name, peer, theirs, ours):
    """`theirs` and each of `ours` are (seconds, loss)."""
    cells = [
        (f"{1e3 * s:.1f}", f"{theirs[0] / s:.2f}", f"{v / theirs[1] - 1:+.1%}") for s, v in ours
    ]
    row(name, peer, f"{1e3 * theirs[0]:.1f}", *(cell for own in cells for cell in own))


def small_fits(engines):
    for n, loss, names in ((600, "squared", ["abess", "omp"]), (1000, "logistic", ["abess"])):
        problems = [synthetic(n, 500, 50, loss, seed)[0] for seed in range(3)]
        ours = []
        for fused in engines:
            runs = [(p, *fastest(fit, p, fused=fused)) for p in problems]
            ours.append(np.mean([(seconds, p.objective(*w)) for p, seconds, w in runs], 0))
        for name in names:
            runs = [(p, *fastest(getattr(peers, name), p)) for p in problems]
            theirs = np.mean([(seconds, peer_loss(p, w[0])) for p, seconds, w in runs], 0)
            report(problems[0].name, name, theirs, ours)


def codes(engines):
    import spams
    from sklearn.linear_model import orthogonal_mp

    def compare(name, X, Y, size, peer, solver):
        D, signals = np.asfortranarray(X), np.asfortranarray(Y)
        seconds, weights = fastest(solver, D, signals)
        theirs = seconds, np.mean((D @ weights.reshape(D.shape[1], -1) - signals) ** 2)
        run = functools.partial(solve, X, Y, "squared", size, bias=False, per="row")
        ours = [fastest(run, fused=fused) for fused in engines]
        report(name, peer, theirs, [(seconds, found[1]) for seconds, found in ours])

    def by_spams(D, signals):
        return spams.omp(signals, D, L=10, numThreads=torch.get_num_threads()).toarray()

    compare("1,000 sparse codes", *patches(), 10, "SPAMS", by_spams)
    generator = torch.Generator().manual_seed(0)
    atoms = torch.nn.functional.normalize(torch.randn(64, 256, generator=generator), dim=0)
    for count in (1, 10, 100):
        used = torch.rand(256, count, generator=generator).argsort(0)[:5]
        Y = atoms[:, used].sum(1) + 0.05 * torch.randn(64, count, generator=generator)
        omp = functools.partial(orthogonal_mp, n_nonzero_coefs=5)
        compare(f"{count} sparse code(s), 64 x 256, 5", atoms, Y, 5, "OMP", omp)


def wine():
    """The estimators have no `fused`. Each side chooses its own size, so only times compare."""
    import abess
    from sklearn.datasets import load_wine

    X, y = load_wine(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)
    theirs = fastest(abess.MultinomialRegression(cv=5, thread=torch.get_num_threads()).fit, X, y)[0]
    for l2 in (0.0, 1e-3):
        ours = fastest(SparseClassifier("cv", l2=l2).fit, X, y)[0]
        cells = f"{1e3 * theirs:.1f}", f"{1e3 * ours:.1f}", f"{theirs / ours:.2f}"
        row(f'`SparseClassifier("cv", l2={l2:g})` on wine', "abess", *cells)


def real(cases, engines, seeds):
    """For variants, the best known loss is the least of these runs and a thorough search."""
    times, losses, best = {name: [] for name in ("abess", *engines)}, {}, []
    for problem, record in cases:
        seconds, (weight, _) = fastest(peers.abess, problem, repeats=2)
        found = {"abess": [(seconds, peer_loss(problem, weight))] * seeds}
        for name in engines:
            runs = [timed(fit, problem, seed=seed, fused=ENGINES[name]) for seed in range(seeds)]
            found[name] = [(seconds, problem.objective(*weights)) for seconds, weights in runs]
        for name, runs in found.items():
            times[name].append(statistics.median(seconds for seconds, _ in runs))
            losses.setdefault(name, []).append([loss for _, loss in runs])
        if not record:
            thorough = problem.objective(*fit(problem, search="thorough", seed=seeds))
            record = {"best": min(thorough, *(min(own[-1]) for own in losses.values()))}
        best.append([record["best"]])
    header(f"{len(best)} cases", "seconds", "abess / it, in all", "median", "mean excess", "worst")
    for name, seconds in times.items():
        ratios, excess = np.divide(times["abess"], seconds), np.divide(losses[name], best) - 1
        speed = f"{sum(times['abess']) / sum(seconds):.2f}", f"{np.median(ratios):.2f}"
        row(name, f"{sum(seconds):.2f}", *speed, f"{excess.mean():.2%}", f"{excess.max():.1%}")


def main():
    parts = ["small", "codes", "wine", "real", "variants"]
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments.add_argument("--engines", nargs="+", choices=ENGINES, default=list(ENGINES))
    arguments.add_argument("--threads", type=int, default=1)
    arguments.add_argument("--seeds", type=int, default=3)
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(options.threads)
    engines = [ENGINES[name] for name in options.engines]
    warm_up()
    with threadpool_limits(options.threads):
        titles = [(f"{name}: ms", "peer / it", "loss") for name in options.engines]
        header("work", "peer", "ms", *(title for own in titles for title in own))
        if "small" in options.only:
            small_fits(engines)
        if "codes" in options.only:
            codes(engines)
        if "wine" in options.only:
            wine()
        for name, cases in (("real", real_cases), ("variants", variants)):
            if name in options.only:
                real(cases(options.data), options.engines, options.seeds)


if __name__ == "__main__":
    main()
