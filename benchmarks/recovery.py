"""The paper's main experiment: support recovery and time as n grows, for three models."""

import functools

import numpy as np
import peers
import torch
from common import Problem, fit, synthetic, timed, warm_up
from figures import MEASURES, SEARCHES, figure_parser, grid, means, recovered, save, show

from torchscope import IsingModel, SpliceOptimizer, datasets

ROWS = {
    "linear": (200, 300, 400, 600, 800, 1000),
    "logistic": (400, 600, 800, 1000, 1500, 2000),
    "Ising": (100, 200, 400, 800, 1600),
}


def greedy_peers(solve, objective, smoothness):
    """skscope's solvers, with the paper's two rules for GraHTP's step."""

    def tuned():
        return min((solve("HTPSolver", step_size=10.0**-k) for k in range(5)), key=objective)

    return {
        "skscope": lambda: solve("ScopeSolver"),
        "GraSP": lambda: solve("GraspSolver"),
        "GraHTP, fixed step": lambda: solve("HTPSolver", step_size=1 / (2 * smoothness)),
        "GraHTP, tuned step": tuned,
    }


def regression_methods(model, n, seed, device):
    loss = "squared" if model == "linear" else "logistic"
    problem, truth = synthetic(n, 500, 50, loss, seed, l2=3e-3)
    methods = {
        name: functools.partial(fit, problem.to(device), search=search)
        for name, search in SEARCHES.items()
    }
    methods["abess"] = lambda: peers.abess(problem)
    bend = (
        float(torch.linalg.matrix_norm(problem.X, 2)) ** 2 / n * (2 if loss == "squared" else 0.25)
    )
    solve = functools.partial(peers.skscope, problem)
    methods |= greedy_peers(solve, lambda found: problem.objective(*found), bend + problem.l2)
    methods["lasso"] = lambda: peers.lasso(problem)
    return methods, truth


def ising_methods(n, seed, device, p=20, edges=40):
    spins, couplings = datasets.make_ising(n, p, edges, seed=seed)
    first, second = np.triu_indices(p, 1)

    def ours(search):
        model, data = IsingModel(p, dtype=torch.float64, device=device), spins.to(device)
        SpliceOptimizer(model, edges, search=search).solve(lambda: model(data), progress=False)
        return model.weight.detach(), 0.0

    jnp, data = peers.jax_numpy(), spins.numpy()

    def objective(weight):
        upper = jnp.zeros((p, p)).at[first, second].set(weight)
        return jnp.logaddexp(0, -2 * data * (data @ (upper + upper.T))).sum() / n

    def solve(solver, **options):
        import skscope

        method = getattr(skscope, solver)(len(first), edges, **options)
        return np.array(method.solve(objective, jit=True)), 0.0

    # The pseudo-likelihood is a logistic regression with a row for each spin of each sample.
    design, pairs = torch.zeros(n, p, len(first), dtype=spins.dtype), np.arange(len(first))
    design[:, first, pairs], design[:, second, pairs] = 2 * spins[:, second], 2 * spins[:, first]
    stacked = Problem(design.view(n * p, -1), (spins.view(-1) + 1) / 2, "logistic", edges)
    bend = float(torch.linalg.matrix_norm(stacked.X, 2)) ** 2 / (4 * n)
    methods = {name: functools.partial(ours, search) for name, search in SEARCHES.items()}
    methods["abess"] = lambda: peers.abess(stacked, fit_intercept=False)
    methods |= greedy_peers(solve, lambda found: float(objective(found[0])), bend)
    methods["lasso"] = lambda: peers.lasso(stacked, fit_intercept=False)
    return methods, couplings[first, second].nonzero()[:, 0]


def trial(model, options, n, seed):
    if model == "Ising":
        methods, truth = ising_methods(n, seed, options.device)
    else:
        methods, truth = regression_methods(model, n, seed, options.device)
    found = {}
    for name in options.methods or methods:
        seconds, (weight, _) = timed(methods[name])
        found[name] = recovered(torch.as_tensor(weight).cpu(), truth), seconds
    return found


def main():
    arguments = figure_parser(__doc__, repetitions=3)
    arguments.add_argument("--models", nargs="+", choices=ROWS, default=list(ROWS))
    arguments.add_argument("--methods", nargs="+", help="run only these")
    options = arguments.parse_args()
    warm_up(options.device)
    trial("linear", options, 200, 0)
    figure, panels = grid(2, len(options.models))
    for model, column in zip(options.models, panels.T, strict=True):
        curves = means(functools.partial(trial, model, options), ROWS[model], options.repetitions)
        show(column, model, "n", ROWS[model], curves, MEASURES)
    save(figure, options.out / "recovery.png")


if __name__ == "__main__":
    main()
