"""The paper's comparison with exact solvers, at a signal-to-noise ratio of 1."""

import functools
import importlib.util

import provers
from common import Problem, fit, timed, warm_up
from figures import figure_parser, grid, means, recovered, save, show

from torchscope import datasets

# The fixed part of (n, p, s), and the setting that varies.
SWEEPS = [
    ({"p": 100, "s": 10}, "n", (100, 200, 400, 800, 1000)),
    ({"n": 50, "s": 10}, "p", (20, 40, 70, 100)),
    ({"n": 50, "p": 100}, "s", (2, 4, 7, 10)),
]
MEASURES = [
    ("share of the support found", "linear"),
    ("loss over the least found", "linear"),
    ("seconds", "log"),
]
# y and the columns have variance 1 and the true weights are below 1, so this bound is loose.
BIG_M = 3.0


def exact(name, prover, proofs):
    """A method from a prover, which notes in `proofs[name]` whether each answer was proved."""

    def solve(problem):
        outcome = prover(problem)
        proofs.setdefault(name, []).append(outcome.proved)
        return problem.refit(outcome.support)

    return solve


def trial(methods, fixed, setting, value, seed):
    shape = fixed | {setting: value}
    X, y, truth = datasets.make_linear(shape["n"], shape["p"], shape["s"], snr=1.0, seed=seed)
    problem = Problem(X, y, "squared", shape["s"])
    runs = {name: timed(solve, problem) for name, solve in methods.items()}
    losses = {name: problem.objective(*weights) for name, (_, weights) in runs.items()}
    least, support = min(losses.values()), truth.nonzero()[:, 0]
    return {
        name: (recovered(weights[0].cpu(), support), losses[name] / least, seconds)
        for name, (seconds, weights) in runs.items()
    }


def main():
    arguments = figure_parser(__doc__, repetitions=3)
    arguments.add_argument("--time-limit", type=float, default=3.0, help="seconds for each proof")
    options = arguments.parse_args()
    warm_up(options.device)
    methods = {
        "torchscope": lambda problem: fit(problem.to(options.device)),
        'search="paper"': lambda problem: fit(problem.to(options.device), search="paper"),
    }
    limit, proofs = options.time_limit, {}
    solvers = {"certify": lambda problem: provers.certified(problem.to(options.device), limit)[0]}
    if importlib.util.find_spec("gurobipy"):
        solvers["Gurobi"] = lambda problem: provers.gurobi(problem, limit, BIG_M)
    else:
        print("gurobipy is not installed, so it is left out")
    methods |= {name: exact(name, prover, proofs) for name, prover in solvers.items()}
    figure, panels = grid(3, 3)
    for (fixed, setting, values), column in zip(SWEEPS, panels.T, strict=True):
        curves = means(
            functools.partial(trial, methods, fixed, setting), values, options.repetitions
        )
        title = ", ".join(f"{name}={value}" for name, value in fixed.items())
        show(column, title, setting, values, curves, MEASURES)
    for name, proved in proofs.items():
        print(f"\n{name} proved its answer optimal in {sum(proved)} of {len(proved)} fits")
    save(figure, options.out / "exact.png")


if __name__ == "__main__":
    main()
