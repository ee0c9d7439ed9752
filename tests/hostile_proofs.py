"""`certify` against exact arithmetic, on seeded problems that are made to defeat float64.

`python tests/hostile_proofs.py COUNT [FIRST]` tries that many seeds of each family.
"""

import collections
import contextlib
import itertools
import sys
from unittest import mock

import numpy as np
import torch
from exact import Exact, Problem

from torchscope import HeadLoss, SpliceOptimizer, certify
from torchscope._certify import limits, proof


def correlated(rng, n, p):
    return rng.normal(size=(n, p)) + rng.choice([0, 1, 10]) * rng.normal(size=(n, 1))


def decades(rng, n, p):
    return correlated(rng, n, p) * 10.0 ** (rng.uniform(-6, 6, p) + rng.choice([-6, 0, 6]))


def means(rng, n, p):
    return correlated(rng, n, p) + 10.0 ** rng.uniform(0, rng.choice([4, 8, 14]), p)


def powers(rng, n, p):
    x = rng.uniform(*[(10, 30), (0, 1), (1990, 2020), (-5, 5)][rng.integers(4)], (n, 1))
    return x ** (np.arange(p) + rng.choice([1, 1, 4, 8]))


def near_copies(rng, n, p):
    X, distance = correlated(rng, n, p), 10.0 ** -rng.integers(5, 15)
    for copy in range(p - rng.integers(1, p // 2 + 1), p):
        source = X[:, rng.choice(copy, rng.choice([1, 1, 2]), replace=False)].sum(1)
        X[:, copy] = source * (1 + distance * rng.normal(size=n))
    return X * 10.0 ** rng.integers(-6, 7, p) if rng.random() < 0.3 else X


def dependent(rng, n, p):
    """Dummies, a sum, a copy and a constant, all exact in float64."""
    X = rng.integers(-9, 10, (n, p)).astype(float)
    X[:, :3] = np.eye(3)[rng.integers(3, size=n)]
    X[:, -1] = [X[:, 0] + X[:, 3], -3 * X[:, 3], np.full(n, 0.1)][rng.integers(3)]
    return (X + rng.choice([0, 0, 2**20])) * 2.0 ** rng.integers(-20, 21, p)


def outliers(rng, n, p):
    return correlated(rng, n, p) * 10.0 ** (rng.uniform(0, 12, (n, p)) * (rng.random((n, p)) < 0.1))


def single(rng, n, p):
    """float32 data, with sums that only its rounding keeps apart."""
    X = rng.choice([correlated, decades])(rng, n, p) + rng.choice([0, 0, 100])
    X[:, -1] = X[:, 0] + X[:, 1]
    return X.astype(np.float32)


FAMILIES = [correlated, decades, means, powers, near_copies, dependent, outliers, single]


def hostile(family, loss, seed):
    """A problem of the family with random options, and the dtype of its head."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), loss == "squared"])
    if loss == "squared":
        n, p = rng.choice([5, 8, 8, 12, 30, 300], p=[0.1, 0.2, 0.2, 0.2, 0.25, 0.05]), 8
        size, l2 = rng.integers(1, 7), rng.choice([0, 0, 0, 0, 1e-24, 1e-14, 1e-8, 1e-3, 1])
    else:
        n, p = rng.choice([6, 12, 24]), 5
        size, l2 = rng.integers(1, 4), rng.choice([1e-14, 1e-8, 1e-5, 1e-3, 1])
    X = family(rng, n, p)
    centred = X - X.mean(0, dtype=float)
    spreads = np.where(np.ptp(X, axis=0) > 0, centred.std(0), np.inf)
    signal = centred / spreads @ (rng.normal(size=p) * (rng.random(p) < 0.6))
    if loss == "squared":
        y = signal + rng.choice([1, 0.3, 1e-3, 1e-6]) * rng.normal(size=n)
        y = (y + rng.choice([0, 0, 0, 1e3, 1e8])) * rng.choice([1, 1, 1e-6, 1e6])
    else:
        y = 1.0 * (signal + rng.choice([0.3, 3]) * rng.normal(size=n) > 0)
        y[:2] = 0, 1
        y = np.abs(y - rng.random(n) ** 8) if rng.random() < 0.2 else y
    problem = Problem(X, y.astype(X.dtype), int(size), loss, float(l2))
    if rng.random() < 0.3:
        problem.weights = 10.0 ** rng.uniform(-rng.choice([1, 10]), 0, n) * (np.arange(n) != 3)
        problem.weights = problem.weights.astype(X.dtype)
    if rng.random() < 0.25:
        shift = rng.choice([0, 1e8]) * (loss == "squared")
        problem.offset = (rng.normal(size=n) + shift).astype(X.dtype)
    if rng.random() < 0.25:
        problem.keep = tuple(rng.choice(p, min(size, rng.integers(1, 4)), replace=False).tolist())
    problem.bias = [True, True, True, True, False, 0.375][rng.integers(6)]
    if loss == "squared" and rng.random() < 0.15:
        # In raw units one column may explain all but the last digits of y.
        problem.y = problem.y + X[:, rng.integers(p)]
    return problem, torch.float32 if family is single and rng.random() < 0.6 else torch.float64


def certify_from(problem, start, dtype=torch.float64, **options):
    """Branch and bound from the weights `start` (the bias last), with no search.

    Returns the certificate and the head.
    """
    head = torch.nn.Linear(problem.X.shape[1], 1, bias=problem.bias is not False, dtype=dtype)
    head.weight.data[0] = torch.tensor(start[:-1])
    if head.bias is not None:
        head.bias.data[0] = start[-1] if problem.bias is True else problem.bias
        head.bias.requires_grad_(problem.bias is True)
    optimizer = SpliceOptimizer(head, problem.size, keep=problem.keep or None)
    optimizer.solve = lambda *args, **options: None
    data = {"l2": problem.l2, "sample_weight": problem.weights, "offset": problem.offset}
    head_loss = HeadLoss(head, problem.X, problem.y, problem.loss, **data)
    certificate = certify(optimizer, head_loss, **options)
    return certificate, head


def faults(exact, least, certificate, head, gap=1e-6):
    """What is untrue in the certificate, if `least` is the best loss."""
    loss = exact.loss_at(head.weight[0].tolist(), 0 if head.bias is None else head.bias.item())
    if exact.number(certificate.lower_bound) > least:
        yield f"the bound {certificate.lower_bound!r} is above the optimum {float(least)!r}"
    # Outputs that are summed in twice the precision are off by about EPS^2 times their terms.
    terms = (np.abs(exact.problem.X) @ head.weight[0].abs().numpy(force=True)).max()
    terms += float(np.abs(exact.y).max() + np.abs(exact.offset).max())
    if (
        abs(certificate.loss - float(loss))
        > 1e-12 * float(loss) + 1e-30 * terms * float(loss) ** 0.5
    ):
        yield f"the loss is {float(loss)!r}, not {certificate.loss!r}"
    if certificate.proved != certificate.status.startswith("proved"):
        yield f"proved is {certificate.proved} with the status {certificate.status!r}"
    if "exact up to rounding" in certificate.status:
        if loss > exact_fit_limit(exact, head.weight.dtype):
            yield f"{float(loss)!r} is called an exact fit"
    elif certificate.proved and float(loss - least) > max(gap, 1.001e-11) * float(loss):
        yield f"{float(loss)!r} is called proved, but the optimum is {float(least)!r}"


def exact_fit_limit(exact, dtype):
    """The most loss that docs/proofs.md lets pass for an exact fit."""
    if not exact.squared:
        return 0
    offset = exact.problem.offset
    target = exact.y if offset is None else exact.y - exact.array(offset)
    mean = exact.shares @ target
    variance = float(exact.shares @ (target - mean) ** 2)
    of_spread, of_mean = (1.5e-13, 1.3e-15) if dtype == torch.float64 else (7e-7, 1.7e-7)
    excused = (of_mean * float(mean)) ** 2
    return of_spread**2 * variance + min(excused, 1.5e-4**2 * variance or excused)


def one_tree(which):
    """In a race the other tree may do all the work, and so hide a fault of this one."""
    make_trees = proof.make_trees
    return mock.patch.object(proof, "make_trees", lambda *args: [make_trees(*args)[which]])


def stopped_after(looks):
    counter = itertools.count()

    def look(clock):
        if next(counter) >= looks:
            raise limits.TimeLimit

    return mock.patch.object(limits.Clock, "check", look)


def trials(family, loss, seed):
    """Yield the name, certificate and faults of four runs on one problem."""
    problem, dtype = hostile(family, loss, seed)
    exact = Exact(problem)
    fits = exact.fits()
    least, best = fits[0]
    # The closer a start is to the optimum, the smaller the error in a bound that loses it.
    second = next((weights for value, weights in fits if value > least), 0 * best)
    for name, start, gap, patch in [
        ("zero", 0 * best, 1e-6, contextlib.nullcontext()),
        ("second best", second, 1e-6, one_tree(-1)),
        ("no gap", best * (1 + 1e-5), 0.0, one_tree(0)),
        ("stopped", fits[-1][1], 1e-6, stopped_after(seed % 40)),
    ]:
        with patch:
            found = certify_from(problem, start, dtype, gap=gap)
        yield name, found[0], list(faults(exact, least, *found, gap))


def main(count, first=0):
    """Print each fault, and the share proved of the runs at the default gap that no clock stops."""
    torch.set_num_threads(1)
    total = collections.Counter()
    for loss, family in itertools.product(["squared", "logistic"], FAMILIES):
        tally = collections.Counter()
        # Logistic optima take far longer to find.
        for seed in range(first, first + (count if loss == "squared" else -(-count // 3))):
            for name, certificate, found in trials(family, loss, seed):
                tally.update(runs=1, failed=bool(found))
                if name in ("zero", "second best"):
                    tally.update(complete=1, proved=certificate.proved)
                for fault in found:
                    print(f"FAULT {family.__name__}, {loss}, seed {seed}, {name}: {fault}")
        total.update(tally)
        print(f"{loss}, {family.__name__}: {summary(tally)}", flush=True)
    print(f"all: {summary(total)}")
    return total["failed"]


def summary(tally):
    share = tally["proved"] / tally["complete"]
    return f"{tally['runs']} runs, {tally['failed']} failed, {share:.0%} proved"


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
