"""Problems, the ways to run torchscope on them, timers and tables."""

import argparse
import ctypes
import gc
import json
import statistics
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

import torchscope
from torchscope import datasets

LOSSES = {"squared": F.mse_loss, "logistic": F.binary_cross_entropy_with_logits}


@dataclass
class Problem:
    X: torch.Tensor
    y: torch.Tensor
    loss: str
    sparsity: int
    l2: float = 0.0
    name: str = ""

    def to(self, device):
        return Problem(self.X.to(device), self.y.to(device), self.loss, self.sparsity, self.l2)

    def objective(self, weight, bias):
        """The objective at the given weights, in float64."""
        weight = torch.as_tensor(weight).detach().cpu().double().reshape(-1)
        live = weight.nonzero()[:, 0]
        assert len(live) <= self.sparsity, "the budget is broken"
        outputs = self.X[:, live.to(self.X.device)].cpu().double() @ weight[live] + float(bias)
        value = LOSSES[self.loss](outputs, self.y.cpu().double())
        return float(value + self.l2 / 2 * weight.square().sum())

    def refit(self, support):
        """The best weights and bias on a support, by a Newton method that is not torchscope's."""
        support = torch.as_tensor(np.asarray(support), dtype=torch.long)
        columns, y = self.X[:, support].double(), self.y.double()
        means, scales = columns.mean(0), columns.std(0).clamp_min(1e-12)
        design = torch.cat([(columns - means) / scales, torch.ones(len(y), 1)], 1)
        ridge = torch.cat([self.l2 / scales**2, torch.zeros(1)])

        def value(point):
            return LOSSES[self.loss](design @ point, y) + ridge @ point.square() / 2

        point = torch.zeros_like(ridge)
        for _ in range(3 if self.loss == "squared" else 40):
            mean = design @ point if self.loss == "squared" else (design @ point).sigmoid()
            slope = 2 * (mean - y) if self.loss == "squared" else mean - y
            bend = torch.full_like(y, 2.0) if self.loss == "squared" else mean * (1 - mean)
            hessian = design.T * bend @ design / len(y) + ridge.diag()
            gradient = design.T @ slope / len(y) + ridge * point
            step = torch.linalg.pinv(hessian, rtol=1e-14, hermitian=True) @ gradient
            while value(point - step) > value(point) + 1e-12 * value(point).abs():
                step /= 2
            point = point - step
        weight = torch.zeros(self.X.shape[1], dtype=torch.float64)
        weight[support] = point[:-1] / scales
        return weight, float(point[-1] - weight[support] @ means)


def synthetic(n, p, s, loss, seed=0, dtype=torch.float64, l2=1e-3):
    """The paper's correlated design. Returns the problem and the true support."""
    make = datasets.make_linear if loss == "squared" else datasets.make_logistic
    X, y, truth = make(n, p, s, seed=seed, dtype=dtype)
    name = f"{n} x {p}, {s}, {loss}"
    return Problem(X, y, loss, s, l2 if loss == "logistic" else 0.0, name), truth.nonzero()[:, 0]


def standardised(X):
    spread = X.std(0, correction=0)
    return (X - X.mean(0)) / torch.where(spread > 0, spread, 1.0)


def load(folder, name):
    """X and y of one of the real data sets, in float64."""
    stored = np.load(Path(folder) / f"{name.removesuffix('64')}.npz")
    X = stored["X64" if name.endswith("64") else "X"]
    return torch.tensor(X).double().contiguous(), torch.tensor(stored["y"]).double()


def real_cases(folder):
    """Each case of cases.json as a problem, with its record."""
    for case in json.loads((Path(folder) / "cases.json").read_text()):
        X, y = load(folder, case["data"])
        X = standardised(X) if case["standardize"] else X
        name = f"{case['data']}, {case['sparsity']}"
        yield Problem(X, y, case["loss"], case["sparsity"], case["l2"], name), case


def fit(problem, kind="head", **options):
    """Run torchscope through a "head" loss, a "plain" closure or an "opaque" one."""
    X, y = problem.X, problem.y
    head = torch.nn.Linear(X.shape[1], 1, dtype=X.dtype, device=X.device)
    optimizer = torchscope.SpliceOptimizer(head, problem.sparsity, **options)

    def closure():
        optimizer.zero_grad()
        # Multiplying the weight first hides the linear layer from the optimizer.
        outputs = head(X).squeeze(-1) if kind == "plain" else X @ (head.weight[0] * 1) + head.bias
        loss = LOSSES[problem.loss](outputs, y)
        if problem.l2:
            loss = loss + problem.l2 / 2 * head.weight.square().sum()
        loss.backward()
        return loss

    if kind == "head":
        closure = torchscope.HeadLoss(head, X, y, problem.loss, l2=problem.l2)
    optimizer.solve(closure, progress=False)
    return head.weight.detach(), head.bias.item()


def timed(function, *args, repeats=1, **kwargs):
    """The median seconds of a call, with all devices idle at both ends, and its last result."""
    seconds = []
    for _ in range(repeats):
        _synchronise()
        start = time.perf_counter()
        result = function(*args, **kwargs)
        _synchronise()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def _synchronise():
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


def parser(description, data=False):
    arguments = argparse.ArgumentParser(description=description)
    if data:
        arguments.add_argument("data", help="the folder with cases.json and the .npz files")
    arguments.add_argument("--device", default="cpu", help="where torchscope runs: cpu or cuda")
    return arguments


def warm_up(device="cpu"):
    """Pay for torch's lazy imports, which the first optimizer of any kind does."""
    for loss in LOSSES:
        fit(synthetic(100, 20, 3, loss)[0].to(device), "plain")


def header(*titles):
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def peak_memory(function, *args, **kwargs):
    """Seconds, the peak bytes beyond those at the start, and the result.

    The bytes are the GPU's once CUDA is in use, and otherwise those resident on Linux.
    """
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        seconds, result = timed(function, *args, **kwargs)
        return seconds, torch.cuda.max_memory_allocated() - before, result

    def status(key):
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(key))

    gc.collect()
    # Hand freed memory back, so that reusing it counts; then reset the high-water mark.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    seconds, result = timed(function, *args, **kwargs)
    return seconds, status("VmHWM") - before, result
