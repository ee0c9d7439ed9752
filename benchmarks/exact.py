"""The paper's comparison with an exact solver, at a signal-to-noise ratio of 1."""

import functools
import importlib.util

import numpy as np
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


def gurobi(problem, time_limit, proofs):
    """Best subset as a mixed-integer program. 2p variables fit the free licence up to p=100."""
    import gurobipy

    X, y = (part.numpy() - part.numpy().mean(0) for part in (problem.X, problem.y))
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
        weight = model.addMVar(X.shape[1], lb=-BIG_M, ub=BIG_M)
        used = model.addMVar(X.shape[1], vtype="B")
        model.addConstr(weight <= BIG_M * used)
        model.addConstr(weight >= -BIG_M * used)
        model.addConstr(used.sum() <= problem.sparsity)
        model.setObjective(weight @ (X.T @ X) @ weight - 2 * (y @ X) @ weight + y @ y)
        model.Params.TimeLimit = time_limit
        model.optimize()
        proofs.append(model.Status == gurobipy.GRB.OPTIMAL)
        return problem.refit(np.flatnonzero(used.X > 0.5))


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
    arguments.add_argument("--time-limit", type=float, default=3.0, help="Gurobi's seconds a fit")
    options = arguments.parse_args()
    warm_up(options.device)
    methods = {
        "torchscope": lambda problem: fit(problem.to(options.device)),
        'search="paper"': lambda problem: fit(problem.to(options.device), search="paper"),
    }
    proofs = []
    if importlib.util.find_spec("gurobipy"):
        methods["Gurobi"] = lambda problem: gurobi(problem, options.time_limit, proofs)
    else:
        print("gurobipy is not installed, so the exact solver is left out")
    figure, panels = grid(3, 3)
    for (fixed, setting, values), column in zip(SWEEPS, panels.T, strict=True):
        curves = means(
            functools.partial(trial, methods, fixed, setting), values, options.repetitions
        )
        title = ", ".join(f"{name}={value}" for name, value in fixed.items())
        show(column, title, setting, values, curves, MEASURES)
    print(f"\nGurobi proved its answer optimal in {sum(proofs)} of {len(proofs)} fits")
    save(figure, options.out / "exact.png")


if __name__ == "__main__":
    main()
