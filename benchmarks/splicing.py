"""The paper's claims on the algorithm itself: k_max, the fall of the loss, and s set too high."""

import dataclasses
import functools

import torch
from common import fit, synthetic, timed, warm_up
from figures import MEASURES, SEARCHES, STYLES, figure_parser, grid, means, recovered, save, show

from torchscope import HeadLoss, SpliceOptimizer


def trial(device, n, setting, value, seed):
    problem, truth = synthetic(n, 500, 50, "squared", seed)
    options = {"max_swap": value} if setting == "k_max" else {}
    problem = dataclasses.replace(problem, sparsity=value if setting == "s" else 50).to(device)
    runs = {
        name: timed(fit, problem, search=search, **options) for name, search in SEARCHES.items()
    }
    return {name: (recovered(w.cpu(), truth), seconds) for name, (seconds, (w, _)) in runs.items()}


def fall(panel, loss, device, repetitions):
    """The loss above its final value after each step, and the mean factor of a step."""
    for name, search in SEARCHES.items():
        factors, steps = [], []
        for seed in range(repetitions):
            problem, _ = synthetic(1000, 500, 50, loss, seed, l2=3e-3)
            head = torch.nn.Linear(500, 1, dtype=torch.float64, device=device)
            closure = HeadLoss(head, problem.X, problem.y, loss, l2=problem.l2)
            with torch.no_grad():
                head.weight.zero_(), head.bias.zero_()
            start = float(closure())
            result = SpliceOptimizer(head, 50, search=search).solve(closure, progress=False)
            gaps = torch.tensor([start, *result.history], dtype=torch.float64) - result.loss
            gaps = gaps[gaps > 1e-9]
            factors += (gaps[1:] / gaps[:-1]).tolist()
            steps.append(len(gaps))
            panel.semilogy(gaps, marker="o", markersize=3, alpha=0.7, **STYLES[name])
        rate = f", each leaving {torch.tensor(factors).log().mean().exp():.2f} of the gap"
        print(f"{loss}, {name}: {sum(steps) / repetitions:.1f} steps{rate if factors else ''}")
    panel.set(xlabel="step", ylabel="loss above the final one", title=f"{loss}, n=1000")
    panel.xaxis.get_major_locator().set_params(integer=True)


def main():
    options = figure_parser(__doc__, repetitions=5).parse_args()
    warm_up(options.device)
    figure, panels = grid(2, 3)
    sweeps = [(600, "k_max", (1, 2, 5, 10, 25, 50)), (400, "s", (50, 60, 75, 100, 150))]
    for (n, setting, values), column in zip(sweeps, panels.T, strict=False):
        run = functools.partial(trial, options.device, n, setting)
        curves = means(run, values, options.repetitions)
        show(column, f"n={n}, 50 true weights", setting, values, curves, MEASURES)
    print()
    for loss, panel in zip(("squared", "logistic"), panels[:, 2], strict=True):
        fall(panel, loss, options.device, options.repetitions)
    save(figure, options.out / "splicing.png")


if __name__ == "__main__":
    main()
