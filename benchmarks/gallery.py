"""The default search against skscope and `search="paper"`, on closures of many kinds."""

import json
import math
import statistics
import subprocess
import sys

import numpy as np
import peers
import torch
from applications import FURTHER, GALLERY
from common import header, parser, row, timed, warm_up

import torchscope

APPLICATIONS = {make.__name__: make for make in GALLERY + FURTHER}


def build(name, seed):
    return APPLICATIONS[name](np.random.default_rng(seed))


def ours(app, device="cpu", hidden=False, **options):
    data = [torch.tensor(array, device=device) for array in app.data]
    w, *free = (torch.tensor(a, device=device, requires_grad=True) for a in (app.start, *app.free))
    group = {"params": [w], "start": "weights" if app.start.any() else "zero"}
    group |= {"bounds": (0, None)} if app.non_negative else {}
    group |= {"unit": "row"} if w.ndim == 2 else {}
    groups = [group, {"params": free, "free": True}] if free else [group]
    optimizer = torchscope.SpliceOptimizer(groups, app.sparsity, **options)
    # Multiplying the weights first hides any linear layer from the optimizer.
    return optimizer.solve(
        lambda: app.loss(torch, *data, w * 1 if hidden else w, *free), progress=False
    )


def skscope(app):
    """Its loss and seconds, with compilation but without JAX's own start."""
    import skscope

    jnp = peers.jax_numpy()
    skscope.ScopeSolver(4, 1).solve(lambda w: ((w - 1) ** 2).sum(), jit=True)
    data, parts = [jnp.asarray(array) for array in app.data], [app.start, *app.free]
    ends = np.cumsum([part.size for part in parts])
    units, free = len(app.start), ends[-1] - ends[0]

    def objective(point):
        pieces = zip(jnp.split(point, ends[:-1]), parts, strict=True)
        w, *rest = (piece.reshape(part.shape) for piece, part in pieces)
        # As in its `NonNegative` layer.
        return app.loss(jnp, *data, abs(w) if app.non_negative else w, *rest)

    def solve():
        options = {"preselect": list(range(units, units + free))}
        if app.start.size > units:
            options["group"] = np.arange(app.start.size) // app.start.shape[1]
        solver = skscope.ScopeSolver(int(ends[-1]), int(app.sparsity + free), **options)
        start = np.concatenate([part.ravel() for part in parts])
        return np.array(solver.solve(objective, init_params=start, jit=True))

    seconds, point = timed(solve)
    # It now and then gives a free weight's place to one more unit.
    rows = point[: ends[0]].reshape(units, -1)
    rows[np.argsort(-np.linalg.norm(rows, axis=1))[app.sparsity :]] = 0
    return float(objective(point)), seconds


def isolated_skscope(name, seed):
    """skscope aborts the process on a loss that is not finite, so it gets its own."""
    command = [sys.executable, __file__, "--only", name, "--skscope-seed", str(seed)]
    child = subprocess.run(command, capture_output=True, text=True, check=False)
    return (math.nan, math.nan) if child.returncode else json.loads(child.stdout.splitlines()[-1])


def excess(loss, rival):
    return (loss - rival) / abs(rival)


def compare(name, options):
    """For each seed: our excess over each rival, skscope's time over ours, and our seconds."""
    for seed in range(options.seeds):
        app = build(name, seed)
        seconds, result = timed(ours, app, options.device, options.hidden)
        paper = ours(app, options.device, options.hidden, search="paper")
        loss, theirs = isolated_skscope(name, seed)
        yield excess(result.loss, loss), excess(result.loss, paper.loss), theirs / seconds, seconds


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=4)
    arguments.add_argument("--only", nargs="+", choices=APPLICATIONS, default=list(APPLICATIONS))
    arguments.add_argument("--hidden", action="store_true", help="make every closure opaque")
    arguments.add_argument("--skscope-seed", type=int, help="run only skscope, on one problem")
    options = arguments.parse_args()
    if options.skscope_seed is not None:
        print(json.dumps(skscope(build(options.only[0], options.skscope_seed))))
        return
    warm_up(options.device)
    header(
        "application", "smooth", "worst excess over skscope", "over paper",
        "skscope's time / ours", "our seconds", "skscope failed",
    )  # fmt: skip
    behind = 0
    for name in options.only:
        runs = list(compare(name, options))
        peer, paper, ratios, seconds = (
            [x for x in column if math.isfinite(x)] for column in zip(*runs, strict=True)
        )
        behind += sum(any(gap > 0.01 for gap in run[:2]) for run in runs)
        row(
            name,
            "yes" if build(name, 0).smooth else "no",
            f"{max(peer):+.2%}" if peer else "",
            f"{max(paper):+.2%}",
            f"{statistics.median(ratios):.1f}" if ratios else "",
            f"{statistics.median(seconds):.2f}",
            len(runs) - len(peer) or "",
        )
    print(f"\nmore than 1% behind either in {behind} of {options.seeds * len(options.only)} runs")


if __name__ == "__main__":
    main()
