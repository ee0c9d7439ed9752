"""Seeded combinations of every option, and their answers by NumPy and SciPy alone."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from scipy.special import expit, log_softmax

from torchscope import HeadLoss, SpliceOptimizer

LOSSES = ["squared", "squared", "logistic", "multinomial", "poisson", "gamma", "huber", "cox"]
BUDGETS = ["entries", "columns", "groups", "runs", "labels"]
JOINT_BUDGETS = ["rows", "scattered", "per row", "list", "groups per row"]
#: Values at which small problems take the paths of large ones.
THRESHOLDS = {
    "working sets": {
        "_head.objective.objective.HeadObjective": {"capacity": lambda self, live: live + 2},
        "_search.tuning": {"LEAST_OFFERED": 2},
        "_closure.objective.curvature": {"_MEASURE_ALL": 4, "_MEASURE_ALL_ONCE": 4, "_ENTERING": 4},
    },
    # Only a working set that leaves columns out is screened, and so sampled.
    "sampling": {
        "_head.objective.objective.HeadObjective": {"capacity": lambda self, live: live + 2},
        "_search.tuning": {"LEAST_OFFERED": 2},
        "_head.objective.screening": {
            "_CHEAP_PASS": 1,
            "_LEAST_ROWS": 32,
            "_SAVING": 1,
            "_SHORTLIST": 2,
            "_DOUBTFUL": 0.5,
        },
    },
    "lazy Hessians": {"_head.objective.subproblem": {"_WHOLE_WORK": 1, "_WHOLE_SIZE": 0}},
    "diagonal models": {"_head.objective.restricted": {"_MAX_DENSE": 1}},
    "chunks": {
        "_search.tuning": {"TABLEAU_ENTRIES": 256},
        "_head.objective.subproblem": {"_BATCH": 1024},
        "_head.objective.columns": {"_CHUNK": 256, "_LEAST_ROWS": 16},
        "_head.objective.restricted": {"_UNCHUNKED": 1},
        "_head.objective.screening": {"_PRODUCTS": 1},
        "_head.data.design": {"_CHUNK": 256, "_GATHER_ROWS": 16, "_GATHER_ENTRIES": 64},
    },
    "reduced walks, no gathering": {
        "_head.objective.restricted": {"_GATHER_FACTOR": 0},
        "_search.tuning": {"REDUCE_FROM": 2, "REDUCED_LEAST": 2},
    },
    "splices": {"_search.tuning": {"SPLICE_FROM": 1, "WALK_AT_ONCE": 1, "ONE_BY_ONE_BATCHED": 1}},
    "annealing": {"_search.tuning": {"ANNEAL_DEPTH": 1, "ANNEAL_SHARE": 0, "ANNEAL_WORK": 0}},
    "no pairs": {"_search.tuning": {"MAX_PAIRS": 1}},
    "easy": {"_search.tuning": {"LEAST_ROWS": 1}},
    "L-BFGS": {"_head.objective.refits": {"newton_suits": lambda *_: False}},
}


def lower(monkeypatch, names):
    # Escapes are most of the time of a small problem.
    efforts = {"HARD_FACTOR": 4.0, "THOROUGH_ROUND": 0.01, "MAX_FRUITLESS": 3, "INEXACT_COPIES": 6}
    for table in [{"_search.tuning": efforts}, *(THRESHOLDS[name] for name in names)]:
        for path, values in table.items():
            for name, value in values.items():
                monkeypatch.setattr(f"torchscope.{path}.{name}", value)


def draw(seed, scale=1):
    """A problem and how it is put to the optimizer. `scale` multiplies its sizes."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    c = SimpleNamespace(seed=seed, loss=pick(*LOSSES), n=120 * scale, p=8 * scale)
    c.k = 1 if c.loss == "cox" else pick(2, 3) if c.loss == "multinomial" else pick(1, 1, 2, 3)
    c.budget = pick(*BUDGETS, *JOINT_BUDGETS * (c.k > 1))
    if c.k > 1 and (c.budget == "columns" or scale > 1):
        c.k = pick(c.k, 9)
    c.kind = pick("head", "head", "head", "sparse", "custom", "plain", "transposed", "opaque")
    c.dtype = pick(torch.float64, torch.float64, torch.float32)
    c.bias = pick("free", "free", "free", "none", "frozen", "counted")
    if c.bias == "counted" and c.budget != "entries":
        c.bias = "free"
    if c.kind == "transposed" and c.budget in ("runs", "per row", "list", "groups per row"):
        c.kind = "plain"
    c.bounds = pick(None, None, None, (0, None), (None, 0), (-0.3, 0.5), (0, 0.4))
    c.l2 = pick(0.01, 0.1) if c.loss in ("logistic", "multinomial") else pick(0.0, 0.0, 0.05)
    c.search = pick("swap", "swap", "swap", "swap", "thorough", "paper")
    c.max_swap, c.start = pick(None, None, None, 1, 2), pick("zero", "zero", "weights")
    c.flaw, c.change = pick(None, None, "dead", "twin", "constant", "units"), pick(0, 0, -1, 1, 2)
    c.lowered = [name for name in THRESHOLDS if rng.random() < (0.5 if "sets" in name else 0.25)]
    _draw_data(c, rng)
    _draw_budget(c, rng, scale)
    return c


def _draw_data(c, rng):
    n, p, k = c.n, c.p, c.k
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 2)) @ rng.normal(0, 0.6, (2, p))
    X = (X + rng.normal(0, 0.5, p)) * (rng.random((n, p)) < 0.7)
    z = X @ (rng.standard_normal((p, k)) * (rng.random((p, k)) < 4 / p))
    z = (z - z.mean(0)) / z.std(0).clip(1)
    c.y = {
        "squared": lambda: z + rng.normal(1, 0.5, z.shape),
        "huber": lambda: 2 * z + rng.standard_t(2, z.shape),
        "logistic": lambda: 1.0 * (2 * z + rng.logistic(size=z.shape) > 0),
        "multinomial": lambda: np.r_[:k, (2 * z + rng.gumbel(size=z.shape)).argmax(1)[k:]],
        "poisson": lambda: 1.0 * rng.poisson(np.exp(z)),
        "gamma": lambda: rng.gamma(3, np.exp(z) / 3),
        "cox": lambda: np.c_[rng.exponential(np.exp(-z)).round(1), rng.random(n) < 0.8],
    }[c.loss]()
    first, second = rng.choice(p, 2, replace=False)
    flawed = {"dead": 0.0, "twin": X[:, second], "constant": 1.5, "units": 30 * X[:, first]}
    X[:, first] = flawed.get(c.flaw, X[:, first])
    c.X, c.weights, c.offset = X.astype("f").astype("d"), None, None
    if rng.random() < 0.3:
        c.weights = rng.integers(4, size=n).astype("d")
        c.weights[:k] = 1
    if rng.random() < 0.25:
        c.offset = rng.normal(0, 0.3, (n, rng.choice([1, k])))
    c.initial = rng.normal(0, 0.1, (k, p + 1)).astype("f").astype("d")


def _draw_budget(c, rng, scale):
    """`units` and `pools` label the weight (k, p), with the bias as one more column if counted."""
    k, p = c.k, c.p + (c.bias == "counted")
    rows, columns = np.indices((k, p))
    entries = np.where(columns < c.p, rows * c.p + columns, k * c.p + rows)
    groups, nothing = np.unique(rng.integers(p * 2 // 3, size=p), return_inverse=True)[1], 0 * rows
    scattered = np.unique(rng.integers(p, size=k * p), return_inverse=True)[1].reshape(k, p)
    own, labels = groups + rows * (groups.max() + 1), rng.choice(3, p, p=[0.6, 0.3, 0.1])
    c.units, c.pools, c.options = {
        "entries": (entries, nothing, {}),
        "columns": (columns, nothing, {"unit": "column"}),
        "rows": (rows, nothing, {"unit": "row"}),
        "groups": (groups + nothing, nothing, {"unit": groups}),
        "scattered": (scattered, nothing, {"unit": scattered}),
        "per row": (entries, rows, {"per": "row"}),
        "list": (entries, rows, {"per": "row"}),
        "runs": (entries, entries // 4, {"per": 4}),
        "labels": (entries, labels + nothing, {"per": labels}),
        "groups per row": (own, rows, {"unit": own, "per": "row"}),
    }[c.budget]
    c.sparsity = int(rng.integers(1, 3 if c.budget in ("rows", "runs") else 3 * scale + 1))
    c.keep = []
    if c.budget == "list":
        c.sparsity = rng.integers(3 * scale + 1, size=k).tolist()
    elif rng.random() < 0.25 and c.sparsity + c.change > 0:
        c.keep = [int(rng.choice(c.units.ravel()))]


def torch_loss(c, z, y):
    """The loss of outputs (n, k), as a user would write it."""
    weights = torch.ones(c.n) if c.weights is None else torch.tensor(c.weights)
    weights = weights.to(z.dtype) / weights.sum().to(z.dtype)
    z = z.view(c.n, c.k)
    if c.loss == "cox":
        risk = (y[:, None, 0] <= y[:, 0]) * weights * (weights > 0).sum()
        at_risk = (risk @ z.exp()).where(weights[:, None] > 0, 1.0)
        return (weights * y[:, 1]) @ (at_risk.log() - z)[:, 0]
    if c.loss == "multinomial":
        return weights @ F.cross_entropy(z, y.long(), reduction="none")
    if c.loss == "gamma":
        return weights @ (y * (-z).exp() + z).mean(1)
    function = {
        "squared": F.mse_loss,
        "huber": F.huber_loss,
        "logistic": F.binary_cross_entropy_with_logits,
        "poisson": F.poisson_nll_loss,
    }[c.loss]
    if c.weights is None:
        return function(z, y)
    return weights @ function(z, y, reduction="none").mean(1)


def solve(c):
    """The result, the weights (k, p + 1) with the bias last, and the mask of the selected ones."""
    head = torch.nn.Linear(c.p, c.k, bias=c.bias != "none", dtype=c.dtype)
    initial, flipped = torch.tensor(c.initial, dtype=c.dtype), c.kind == "transposed"
    head.weight = torch.nn.Parameter((initial[:, :-1].T if flipped else initial[:, :-1]).clone(
        memory_format=torch.contiguous_format
    ))  # fmt: skip
    if c.bias != "none":
        head.bias = torch.nn.Parameter(initial[:, -1].clone(), c.bias != "frozen")
    options, keep = dict(c.options), c.keep
    if flipped:
        turned = {"column": "row", "row": "column"}
        for key, value in c.options.items():
            named = isinstance(value, str)
            options[key] = turned[value] if named else np.broadcast_to(value, (c.k, c.p)).T.copy()
        if "unit" not in options:
            keep = [u % c.p * c.k + u // c.p if u < c.k * c.p else u for u in keep]
    group = {"params": list(head.parameters()), "free": False if c.bias == "counted" else None}
    optimizer = SpliceOptimizer(
        [group], np.maximum(np.add(c.sparsity, c.change), 0).tolist(), search=c.search,
        max_swap=c.max_swap, start=c.start, keep=keep or None, bounds=c.bounds, **options,
    )  # fmt: skip
    closure = _closure(c, head)
    if c.change:
        optimizer.solve(closure, max_steps=200)
        optimizer.param_groups[0]["sparsity"] = c.sparsity
    result = optimizer.solve(closure, max_steps=200)
    weight, masks = head.weight.detach(), optimizer.masks
    bias = torch.zeros(c.k) if head.bias is None else head.bias.detach()
    mask = masks[head.weight].T if flipped else masks[head.weight]
    if c.bias == "counted":
        mask = torch.column_stack([mask, masks[head.bias]])
    return result, np.c_[weight.T if flipped else weight, bias].astype("d"), mask.numpy()


def _closure(c, head):
    X, y = torch.tensor(c.X, dtype=c.dtype), torch.tensor(c.y, dtype=c.dtype)
    offset = None if c.offset is None else torch.tensor(c.offset, dtype=c.dtype)
    if c.kind == "custom":
        return HeadLoss(head, X, y, lambda z, y: torch_loss(c, z, y), l2=c.l2, offset=offset)
    if c.kind in ("head", "sparse"):
        X = scipy.sparse.csr_matrix(X.numpy()) if c.kind == "sparse" else X
        return HeadLoss(head, X, y, c.loss, l2=c.l2, sample_weight=c.weights, offset=offset)

    def closure():
        if c.kind == "transposed":
            z = X @ head.weight if head.bias is None else X @ head.weight + head.bias
        else:
            z = head(X) if c.kind == "plain" else F.linear(X, head.weight * 1, head.bias)
        value = torch_loss(c, z if offset is None else z + offset, y)
        return value + c.l2 / 2 * head.weight.square().sum() if c.l2 else value

    return closure


def true_loss(c, weights):
    """The loss and its gradient at weights (k, p + 1)."""
    z, y = c.X @ weights[:, :-1].T + weights[:, -1] + (0 if c.offset is None else c.offset), c.y
    shares = np.full(c.n, 1 / c.n) if c.weights is None else c.weights / c.weights.sum()
    if c.loss == "cox":
        events, top = shares * y[:, 1], z.max()
        risk = (y[:, None, 0] <= y[:, 0]) * (shares * (shares > 0).sum() * np.exp(z[:, 0] - top))
        totals = risk.sum(1).clip(1e-300)
        value = events @ (np.log(totals) + top - z[:, 0])
        slopes = ((events / totals) @ risk - events)[:, None]
    else:
        terms, slopes = _terms(c.loss, z, y)
        value, slopes = shares @ terms.mean(1), slopes * shares[:, None] / c.k
    gradient = np.column_stack([slopes.T @ c.X + c.l2 * weights[:, :-1], slopes.sum(0)])
    return value + c.l2 / 2 * np.square(weights[:, :-1]).sum(), gradient


def _terms(loss, z, y):
    if loss == "multinomial":
        logs, chances, k = log_softmax(z, 1), np.eye(z.shape[1])[y], z.shape[1]
        return -k * chances * logs, k * (np.exp(logs) - chances)
    if loss == "squared":
        return (z - y) ** 2, 2 * (z - y)
    if loss == "huber":
        slopes = (z - y).clip(-1, 1)
        return slopes * (z - y - slopes / 2), slopes
    if loss == "logistic":
        return np.logaddexp(0, z) - y * z, expit(z) - y
    if loss == "poisson":
        return np.exp(z) - y * z, np.exp(z) - y
    return y * np.exp(-z) + z, 1 - y * np.exp(-z)


def refit(c, mask, start=None):
    """The least loss with only the budgeted weights in `mask`, and its weights."""
    weights, live = np.zeros((c.k, c.p + 1)), np.full((c.k, c.p + 1), c.bias == "free")
    weights[:, -1] = c.initial[:, -1] * (c.bias == "frozen")
    live[:, : mask.shape[1]] = mask
    columns = live.nonzero()[1]
    if not len(columns):
        return true_loss(c, weights)[0], weights
    scales = np.r_[np.sqrt(np.mean(c.X**2, 0)).clip(1), 1][columns]
    low, high = c.bounds or (None, None)
    sides = np.array([-np.inf if low is None else low, np.inf if high is None else high])
    bounds = np.where(columns[:, None] < mask.shape[1], np.outer(scales, sides), [-np.inf, np.inf])

    def evaluate(values):
        weights[live] = values / scales
        value, gradient = true_loss(c, weights)
        return value, gradient[live] / scales

    first = 0 * scales if start is None else start[live] * scales
    options = {"ftol": 1e-13, "gtol": 1e-8}
    found = minimize(evaluate, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return evaluate(found.x)[0], weights


def quotas(c):
    """For each pool, its units and how many of them it takes."""
    for pool in np.unique(c.pools):
        units = set(c.units[c.pools == pool].tolist())
        yield units, min(len(units), c.sparsity[pool] if c.budget == "list" else c.sparsity)


def best_loss(c, known):
    """The least loss of any support, or `known` if none is lower. All supports are enumerated,
    except the subsets of a set of units whose own loss is too high."""
    pools = list(quotas(c))

    def visit(allowed, taken, best, fit=None, start=None):
        for units, quota in pools:
            if len(units & taken) == quota and units & allowed - taken:
                allowed, fit = allowed - (units - taken), None
        loss, weights = fit = fit or refit(c, np.isin(c.units, list(allowed)), start)
        crowded = [units & allowed - taken for units, q in pools if len(units & allowed) > q]
        if loss >= best - 1e-9 or not crowded:
            return min(loss, best)
        sizes = np.bincount(c.units.ravel(), np.square(weights[:, : c.units.shape[1]]).ravel())
        unit = max(set().union(*crowded), key=sizes.__getitem__)
        best = visit(allowed, taken | {unit}, best, fit, weights)
        return visit(allowed - {unit}, taken, best, None, weights)

    return visit(set(c.units.ravel().tolist()), set(c.keep), known)


def check(c):
    """Solve, assert all that must always hold, and return the true loss."""
    print(f"seed {c.seed}")
    result, weights, mask = solve(c)
    budgeted, chosen = weights[:, : mask.shape[1]], set(c.units[mask].tolist())
    assert result.status.startswith("converged"), result.status
    assert not budgeted[~mask].any(), "a weight outside the support"
    assert (mask == np.isin(c.units, list(chosen))).all(), "a part of a unit"
    assert all(len(units & chosen) == quota for units, quota in quotas(c)), "a quota is missed"
    assert chosen >= set(c.keep), "a kept unit is gone"
    low, high = c.bounds or (None, None)
    assert low is None or budgeted.min() >= low - 1e-7, "below the bound"
    assert high is None or budgeted.max() <= high + 1e-7, "above the bound"
    assert c.bias != "frozen" or (weights[:, -1] == c.initial[:, -1]).all(), "a frozen bias moved"
    loss, error = true_loss(c, weights)[0], 1e-8 if c.dtype == torch.float64 else 1e-5
    error *= max(1, abs(loss))
    assert abs(result.loss - loss) < error, f"reported {result.loss}, but it is {loss}"
    least = refit(c, mask, weights)[0]
    assert loss - least < error, f"{loss - least:.1e} above the minimum on its support"
    return loss
