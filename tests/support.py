"""Problems, closures and independent answers that the tests share."""

import itertools

import numpy as np
import torch
import torch.nn.functional as F

from torchscope import HeadLoss, SpliceOptimizer

KINDS = ["head", "plain", "opaque"]
BEST = 0.00786569
TORCH_LOSSES = {
    "squared": F.mse_loss,
    "logistic": F.binary_cross_entropy_with_logits,
    "multinomial": F.cross_entropy,
    "poisson": F.poisson_nll_loss,
    "huber": F.huber_loss,
    "gamma": lambda z, y: (y * torch.exp(-z) + z).mean(),
}


def problem_b(with_noise=False):
    """40 x 8, and the best three columns are 1, 4 and 6, with loss `BEST`."""
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((40, 8)), rng.standard_normal(40)
    y = 3 * X[:, 1] - 2 * X[:, 4] + 1.5 * X[:, 6] + 0.5 + 0.1 * noise
    return (X, y, noise) if with_noise else (X, y)


def correlated(seed, n=40, p=10, outputs=None, factors=3):
    """Strongly correlated columns and dense weights, on which greedy choices go wrong."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, factors)) @ rng.standard_normal((factors, p))
    X += 0.5 * rng.standard_normal((n, p))
    shape = () if outputs is None else (outputs,)
    return X, X @ rng.standard_normal((p, *shape)) + rng.standard_normal((n, *shape))


def linear(width, outputs=1, *, dtype=torch.float64, device="cpu", bias=True):
    return torch.nn.Linear(width, outputs, bias=bias, dtype=dtype, device=device)


def closure_for(kind, head, X, y, loss="squared", l2=0.0):
    if kind == "head":
        return HeadLoss(head, X, y, loss, l2=l2)
    weight = head.weight
    X = torch.as_tensor(X, dtype=weight.dtype, device=weight.device)
    y = torch.as_tensor(y, device=weight.device)
    y = y.long() if loss == "multinomial" else y.to(weight.dtype)

    def closure():
        head.zero_grad()
        # A computed weight hides the layer from the optimizer.
        outputs = head(X) if kind == "plain" else F.linear(X, weight * 1, head.bias)
        value = TORCH_LOSSES.get(loss, loss)(outputs.squeeze(-1), y)
        if l2:
            value = value + l2 / 2 * weight.square().sum()
        value.backward()
        return value

    return closure


def build(kind, X, y, sparsity, loss="squared", l2=0.0, *, outputs=1, layer=None, **options):
    """A head, its optimizer and a closure. `layer` holds arguments for `linear`."""
    head = linear(X.shape[1], outputs, **(layer or {}))
    closure = closure_for(kind, head, X, y, loss, l2)
    return head, SpliceOptimizer(head, sparsity, **options), closure


def fit(*args, **kwargs):
    head, optimizer, closure = build(*args, **kwargs)
    return head, optimizer.solve(closure, max_steps=500)


def run(optimizer, closure):
    """The user's loop. Returns the losses."""
    losses = []
    while not optimizer.converged:
        losses.append(float(optimizer.step(closure)))
        assert len(losses) < 500
    return losses


def numpy(tensor):
    return tensor.detach().cpu().double().numpy()


def flat(module):
    return torch.cat([param.detach().flatten() for param in module.parameters()])


def least_squares(X, y, columns):
    """The mean squared error and the coefficients (intercept last) on some columns."""
    design = np.column_stack([X[:, list(columns)], np.ones(len(X))])
    coefficients = np.linalg.lstsq(design, y, rcond=None)[0]
    return np.mean((design @ coefficients - y) ** 2), coefficients


def best_subset(X, y, size):
    subsets = itertools.combinations(range(X.shape[1]), size)
    return min((least_squares(X, y, subset)[0], list(subset)) for subset in subsets)
