"""The process in which everyday.py times one version of torchscope, or abess.

It takes its settings as a JSON argument. For each line [name, seed] of its input it prints
[seconds, loss], null if the case does not apply, or "failed". It uses only the interface of
d0cf1ff, so that it runs under any commit from that one on.
"""

import json
import sys
import time
import traceback
import warnings
from functools import partial, partialmethod
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from everyday_cases import CASES, Case

import torchscope
from torchscope.estimators import SparseClassifier, SparseRegressor

PLAIN = {
    "squared": lambda z, y: F.mse_loss(z.view_as(y), y),
    "logistic": lambda z, y: F.binary_cross_entropy_with_logits(z.view_as(y), y),
    "multinomial": F.cross_entropy,
    "quantile": lambda z, y: torch.maximum(0.7 * (y - z[:, 0]), 0.3 * (z[:, 0] - y)).mean(),
}
ABESS_MODELS = {
    "squared": "LinearRegression",
    "logistic": "LogisticRegression",
    "multinomial": "MultinomialRegression",
    "poisson": "PoissonRegression",
    "gamma": "GammaRegression",
    "cox": "CoxPHSurvivalAnalysis",
}


def fit(case, X, y):
    """Do the case's work with torchscope. Returns the loss; for a path, its mean over the sizes."""
    torch.manual_seed(0)
    if case.way == "estimator":
        estimator = SparseRegressor if case.loss == "squared" else SparseClassifier
        return float(estimator(case.sparsity, l2=case.l2).fit(X.numpy(), y.numpy()).loss_)
    dtype = X.dtype if torch.is_tensor(X) else torch.float32
    head = torch.nn.Linear(X.shape[1], case.outputs, bias=case.loss != "cox", dtype=dtype)
    unit = torch.arange(X.shape[1]) // case.group if case.group > 1 else case.unit
    options = {"per": case.per, "unit": unit, "bounds": case.bounds}
    options = {name: value for name, value in options.items() if value is not None}
    size = 1 if case.way in ("path", "folds") else case.sparsity
    optimizer = torchscope.SpliceOptimizer(head, size, **options)

    def closure():
        # Multiplying the weight first hides the linear layer from the optimizer.
        outputs = head(X) if case.way == "plain" else X @ (head.weight * 1.0).T + head.bias
        return PLAIN[case.loss](outputs, y) + case.l2 / 2 * head.weight.square().sum()

    if case.way in ("plain", "opaque"):
        return optimizer.solve(closure).loss
    declared = torchscope.HeadLoss(head, X, y, case.loss, l2=case.l2)
    if case.way == "path":
        path = torchscope.sparsity_path(optimizer, declared, case.sparsity)
        return float(np.mean([result.loss for result in path.results]))
    if case.way == "folds":
        return torchscope.cross_validate(optimizer, declared, case.sparsity).result.loss
    return optimizer.solve(declared).loss


def abess_applies(case):
    """abess needs a named loss, no bounds, and one support for all outputs."""
    one_support = case.outputs == 1 or case.unit == "column"
    return case.loss in ABESS_MODELS and case.way != "opaque" and not case.bounds and one_support


def abess_support(case, X, y, sizes):
    """The columns that abess selects. Of several sizes, it keeps the best by its own rule."""
    import abess

    options = {"thread": torch.get_num_threads()}
    if not isinstance(sizes, str):
        options["support_size"] = list(sizes) if isinstance(sizes, range) else [sizes]
    if case.way == "folds" or sizes == "cv":
        options |= {"cv": 5, "cv_score": "test_loss"}
    if case.l2:
        # abess adds alpha |w|^2 to the summed log-loss.
        options["alpha"] = [len(y) * case.l2 / 2]
    if case.group > 1:
        options["group"] = np.arange(X.shape[1]) // case.group
    model = getattr(abess, ABESS_MODELS[case.loss])(**options)
    model.fit(X.numpy() if torch.is_tensor(X) else X, y.numpy())
    return np.flatnonzero(model.coef_.reshape(X.shape[1], -1).any(1))


def refitted_loss(case, X, y, support):
    """The least loss on the columns of `support`, in float64."""
    if not len(support):
        return float("nan")
    columns = X[:, support] if torch.is_tensor(X) else torch.tensor(X[:, support].toarray())
    dense = Case(case.data, case.loss, len(support), "head", case.l2, case.outputs, unit="column")
    return fit(dense, columns.double(), y.double() if y.is_floating_point() else y)


def fastest(work):
    """The least seconds of up to three runs, and the last result.

    On one thread these are CPU seconds, which other processes hardly disturb.
    """
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 0.5:
        began = clock()
        result = work()
        seconds.append(clock() - began)
    return min(seconds), result


def time_torchscope(case, X, y):
    return fastest(partial(fit, case, X, y))


def time_abess(case, X, y):
    if not abess_applies(case):
        return None
    seconds, support = fastest(partial(abess_support, case, X, y, case.sparsity))
    supports = [support]
    if case.way == "path":
        # abess returns one size of its path, so the losses come from separate, untimed fits.
        supports = [abess_support(case, X, y, size) for size in case.sparsity]
    return seconds, float(np.mean([refitted_loss(case, X, y, each) for each in supports]))


def serve(package, method, data, scale, threads):
    """Answer requests with `method`: "torchscope", "unfused" or "abess"."""
    if Path(torchscope.__file__).resolve().parents[1] != Path(package).resolve():
        sys.exit(f"expected the torchscope in {package}, but imported {torchscope.__file__}")
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    if method == "unfused":
        # Set as the default, so that it also reaches the optimizers that estimators make.
        optimizer = torchscope.SpliceOptimizer
        optimizer.__init__ = partialmethod(optimizer.__init__, fused=False)
    measure = time_abess if method == "abess" else time_torchscope
    warm_up = Case((100, 50, 3), "logistic", 3, way="plain", l2=1e-3)
    measure(warm_up, *warm_up.load(data, 0))
    for line in sys.stdin:
        name, seed = json.loads(line)
        case = CASES[name].scaled(scale)
        try:
            answer = measure(case, *case.load(data, seed))
        except Exception:
            traceback.print_exc()
            answer = "failed"
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    serve(**json.loads(sys.argv[1]))
