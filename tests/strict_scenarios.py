"""Runs on the strict device, in a process of its own, and prints what each gave as JSON."""

import itertools
import json
import traceback

import matplotlib
import numpy as np
import strict_device
import torch
import torch.nn.functional as F
from support import KINDS, build, fit, linear, problem_b

import torchscope
from torchscope import HeadLoss, SpliceOptimizer, datasets
from torchscope.estimators import SparseRegressor

X, y = problem_b()
CLASSES = np.digitize(y, [-1, 2])
FITS = {
    "squared": ((X, y, 3), {}),
    "paper": ((X, y, 3), {"search": "paper"}),
    "bounded": ((X, y > 0.5, 2, "logistic", 0.01), {"bounds": (0, 1), "keep": [0]}),
    "labels": ((X, y, 2, "huber"), {"unit": [0, 0, 1, 1, 2, 2, 3, 3]}),
    "classes": ((X, CLASSES, 2, "multinomial", 0.01), {"outputs": 3, "per": "row"}),
    "columns": ((X, CLASSES, 2, "multinomial", 0.01), {"outputs": 3, "unit": "column"}),
    "runs": ((X, np.c_[y, X[:, 0] + X[:, 7]], 1), {"outputs": 2, "per": 4}),
    "screened": ((*datasets.make_linear(900, 1500, 4)[:2], 4), {}),
}


def fitted(kind, case):
    def scenario(device):
        arguments, options = FITS[case]
        result = fit(kind, *arguments, layer={"device": device}, **options)[1]
        return [*result.support.tolist(), result.loss]

    return scenario


def path_after_moving_the_head(device):
    head, optimizer, closure = build("head", X, y, 1, layer={"device": device})
    path = torchscope.sparsity_path(optimizer, closure, range(5))
    head.cpu()
    curves = path.plot().axes[1].lines
    return [*path.select("ebic").support.tolist(), *curves[0].get_ydata()]


def cross_validation(device):
    _, optimizer, closure = build("head", X, y, 1, layer={"device": device})
    return torchscope.cross_validate(optimizer, closure, [2, 3], folds=3).losses.flatten().tolist()


def estimator_on_tensors(device):
    data = torch.tensor(X).to(device), torch.tensor(y).to(device)
    return SparseRegressor(3, device=device).fit(*data).coef_.tolist()


def proof(device):
    _, optimizer, closure = build("head", X, y, 2, layer={"device": device})
    found = torchscope.certify(optimizer, closure)
    return [found.proved, found.loss]


def mini_batches(device):
    head, rows = linear(8, device=device), torch.tensor(np.c_[X, y]).to(device)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=2)
    for batch in rows.chunk(2) * 4:
        optimizer.step(lambda batch=batch: F.mse_loss(head(batch[:, :8]), batch[:, 8:]))
    return head.weight.flatten().tolist()


def stream(device):
    head, batches = linear(8, device=device), [(X[:25], y[:25]), (X[25:], y[25:])]
    loss = HeadLoss.from_loader(head, batches, "squared", stream=True)
    return [SpliceOptimizer(head, 3).solve(loss).loss]


def true_loss_under_tf32(device):
    data = torch.randn(300, 40, generator=torch.Generator().manual_seed(0)) + 30
    targets = data[:, :12] - data[:, 12:24] + data[:, 24:36].sin()
    head = linear(40, 12, dtype=torch.float32, device=device)
    strict_device.FLAGS["tf32"] = True
    result = SpliceOptimizer(head, 2, per="row").solve(HeadLoss(head, data, targets, "squared"))
    strict_device.FLAGS["tf32"] = False
    return [result.loss / F.mse_loss(head.cpu().double()(data.double()), targets.double()).item()]


def traffic(outputs):
    """The launches and waits of a fit with a budget for each output."""
    data = torch.randn(400, 3000, generator=torch.Generator().manual_seed(0))
    targets = data[:, :outputs] - data[:, -outputs:] + 0.1 * data[:, 500 : 500 + outputs].sin()
    head = linear(3000, outputs, dtype=torch.float32, device=strict_device.DEVICE)
    closure = HeadLoss(head, data.to(strict_device.DEVICE), targets, "squared")
    with strict_device.counting() as counts:
        SpliceOptimizer(head, 2, per="row").solve(closure)
    return counts.launches, counts.waits


def pruning(device):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Conv1d(4, 4, 2), torch.nn.Linear(6, 3)).to(device)
    batches = torch.randn(2, 10, 4, 7).to(device).unbind()
    return list(torchscope.prune(model, batches, pattern="2:4").errors.values())


def refuses_mixed_devices():
    try:
        torch.ones(2).to(strict_device.DEVICE) + torch.ones(2)
    except RuntimeError:
        return True
    return False


def on_both(scenario):
    try:
        return [scenario(device) for device in (torch.device("cpu"), strict_device.DEVICE)]
    except Exception:
        return traceback.format_exc()


if __name__ == "__main__":
    matplotlib.use("Agg")
    # Each op is a Python call here, so only the first cases go through every kind of closure.
    pairs = [("head", case) for case in FITS] + list(itertools.product(KINDS[1:], list(FITS)[:3]))
    scenarios = {f"{case}, {kind}": fitted(kind, case) for kind, case in pairs}
    others = (
        path_after_moving_the_head, cross_validation, estimator_on_tensors, proof, mini_batches,
        stream, true_loss_under_tf32, pruning,
    )  # fmt: skip
    scenarios |= {scenario.__name__: scenario for scenario in others}
    answers = {name: on_both(scenario) for name, scenario in scenarios.items()}
    counts = [traffic(outputs) for outputs in (20, 200)]
    print(json.dumps({"answers": answers, "counts": counts, "strict": refuses_mixed_devices()}))
