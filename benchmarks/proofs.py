"""`certify` beside leaps, Gurobi and el0ps, on one thread: proved cases, hard ones, and Hitters."""

import dataclasses
import importlib.util
import json
import shutil
from pathlib import Path

import provers
import torch
from common import Problem, fit, header, load, parser, row, standardised, synthetic, warm_up

# (data, loss, sparsity, l2) beyond the reach of a few seconds.
HARD = [
    ("diabetes64", "squared", 20, 0.0),
    ("tecator", "squared", 10, 0.0),
    ("riboflavin", "squared", 5, 0.01),
    ("colon", "logistic", 5, 0.01),
]
# The residual sums of squares of leaps::regsubsets for 1 to 19 columns, as in the lab of chapter 6
# of "An Introduction to Statistical Learning".
HITTERS = [
    36179679, 30646560, 29249297, 27970852, 27149899, 26194904, 25906548, 25136930, 24814051,
    24500402, 24387345, 24333232, 24289148, 24248660, 24235177, 24219377, 24209447, 24201837,
    24200700,
]  # fmt: skip


def price_of(problem):
    """A price for each weight at which about `sparsity` of them are worth having."""
    sizes = [dataclasses.replace(problem, sparsity=problem.sparsity + step) for step in (-1, 1)]
    fewer, more = (each.objective(*fit(each)) for each in sizes)
    return (fewer - more) / 2


def peers(problem, support, time_limit):
    """The outcome of each peer that is installed and covers the problem."""
    outcomes = dict.fromkeys(["leaps", "Gurobi", "el0ps"])
    if problem.loss != "squared":
        return outcomes
    if not problem.l2 and shutil.which("Rscript"):
        outcomes["leaps"] = provers.leaps(problem, time_limit)
    if not problem.l2 and importlib.util.find_spec("gurobipy"):
        # It is told the size of our weights, since a tight box is what makes it fast.
        big_m = 1.5 * float(problem.refit(support)[0].abs().max())
        outcomes["Gurobi"] = provers.gurobi(problem, time_limit, big_m)
    if problem.l2 and importlib.util.find_spec("el0ps"):
        outcomes["el0ps"] = provers.el0ps(problem, time_limit, price_of(problem))
    return outcomes


def cell(outcome, problem, loss):
    """Seconds or the gap that is left, and the excess over our loss if there is any."""
    if outcome is None:
        return "-"
    text = f"{outcome.seconds:.3g} s" if outcome.proved else f"> {outcome.seconds:.3g} s"
    if not outcome.proved and outcome.gap is not None:
        text += f", gap {outcome.gap:.1%}"
    if outcome.support is None:
        return text
    if len(outcome.support) != problem.sparsity:
        return f"{text}, {len(outcome.support)} weights"
    excess = problem.objective(*problem.refit(outcome.support)) / loss - 1
    return text if abs(excess) < 1e-6 else f"{text}, loss {excess:+.2%}"


def compare(options, data, loss, sparsity, l2, optimum=None):
    X, y = load(options.data, data)
    problem = Problem(standardised(X), y, loss, sparsity, l2)
    limit = options.time_limit if optimum is None else None
    ours, certificate = provers.certified(problem.to(options.device), limit)
    assert optimum is None or (ours.proved and abs(certificate.loss / optimum - 1) < 1e-6)
    if ours.proved:
        limit = max(options.time_limit, options.patience * ours.seconds)
    others = peers(problem, ours.support, limit)
    ratio, ran = "-", [outcome for outcome in others.values() if outcome is not None]
    if ours.proved and ran:
        fastest = min(ran, key=lambda outcome: (not outcome.proved, outcome.seconds))
        ratio = f"{'' if fastest.proved else '> '}{fastest.seconds / ours.seconds:.2g}x"
    cells = (cell(outcome, problem, certificate.loss) for outcome in (ours, *others.values()))
    name = f"{data}{', logistic' * (loss == 'logistic')}, {len(X)} x {X.shape[1]}"
    row(name, sparsity, f"{l2:g}", certificate.nodes, *cells, ratio)


def hitters(options):
    X, y = load(options.data, "hitters")
    seconds = 0.0
    for size, published in enumerate(HITTERS, 1):
        problem = Problem(X, y, "squared", size).to(options.device)
        ours, certificate = provers.certified(problem, None)
        assert ours.proved and round(certificate.loss * len(y)) == published
        seconds += ours.seconds
    print(f"\nHitters in raw units: all {len(HITTERS)} published sizes proved in {seconds:.2f} s")


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--time-limit", type=float, default=4.0, help="seconds for a hard case")
    arguments.add_argument("--patience", type=float, default=12, help="a peer's time over ours")
    options = arguments.parse_args()
    torch.set_num_threads(1)
    warm_up(options.device)
    # el0ps compiles itself at its first call.
    small = dataclasses.replace(synthetic(100, 20, 5, "squared")[0], l2=1.0)
    peers(small, provers.certified(small.to(options.device), None)[0].support, 600)
    header(
        "data", "s", "l2", "nodes", "`certify`", "leaps", "Gurobi", "el0ps", "fastest peer / ours"
    )
    for case in json.loads((Path(options.data) / "proofs.json").read_text()):
        compare(options, *(case[key] for key in ("data", "loss", "sparsity", "l2", "optimum")))
    for case in HARD:
        compare(options, *case)
    hitters(options)


if __name__ == "__main__":
    main()
