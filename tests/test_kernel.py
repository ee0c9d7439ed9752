"""The compiled kernel against enumeration and the torch engine, and on degenerate input.

`make sanitize` runs this file under AddressSanitizer and UBSan.
"""

import _thread
import itertools
import threading

import numpy as np
import pytest
import scipy.sparse
import torch
from pytest import approx
from support import best_subset, correlated, flat, least_squares, linear

from torchscope import HeadLoss, SpliceOptimizer, datasets, sparsity_path
from torchscope._head.objective import fused, fused_costs
from torchscope._head.objective.fused_head import FusedHead
from torchscope._head.objective.objective import HeadObjective
from torchscope._kernel import binding
from torchscope._search import tuning
from torchscope._search.descent import Descent

pytestmark = pytest.mark.skipif(binding.library() is None, reason="the kernel is not built")
LOSSES = ["squared", "logistic", "poisson", "gamma", "huber", "multinomial"]


@pytest.fixture
def steps(monkeypatch):
    """The kernel's finished tasks, with "torch" for each refit of the torch engine."""
    taken, run, refit = [], fused._WorkingSet.run, Descent.refit

    def recorded_run(self, task, *args):
        run(self, task, *args)
        taken.append(task)

    def recorded_refit(*args, **kwargs):
        taken.append("torch")
        return refit(*args, **kwargs)

    monkeypatch.setattr(fused._WorkingSet, "run", recorded_run)
    monkeypatch.setattr(Descent, "refit", recorded_refit)
    return taken


@pytest.fixture(params=binding.usable_builds())
def build(request, monkeypatch):
    """Each instruction set that this processor has."""
    library = binding.load(request.param)
    assert library is not None
    monkeypatch.setattr(binding, "library", lambda: library)


@pytest.fixture(params=["whole", "screened"])
def working_set(request, monkeypatch):
    if request.param == "screened":
        monkeypatch.setattr(fused_costs, "_WHOLE_MS", 0)
        monkeypatch.setattr(HeadObjective, "capacity", lambda self, live: 2 * live)


def targets(rng, z, loss):
    z = z / max(z.std(), 1e-9)
    if loss == "multinomial":
        return (2 * z + rng.gumbel(size=z.shape)).argmax(1)
    return {
        "logistic": lambda: 1.0 * (2 * z + rng.logistic(size=z.shape) > 0),
        "poisson": lambda: rng.poisson(np.exp(z / 2)),
        "gamma": lambda: rng.gamma(5, np.exp(z / 2)),
    }.get(loss, lambda: 3 * z + rng.standard_t(3, z.shape))()


def problem(seed, loss, n=90, p=9, outputs=1):
    rng, X = np.random.default_rng(seed), correlated(seed, n, p)[0]
    outputs = max(outputs, 3) if loss == "multinomial" else outputs
    weights = rng.standard_normal((p, outputs)) * (rng.random((p, 1)) < 6 / p)
    return X, targets(rng, X @ weights, loss), outputs


def solve(X, y, outputs, loss, size, layer=None, data=None, **options):
    head = linear(X.shape[1], outputs, **(layer or {}))
    closure = HeadLoss(head, X, y, loss, **(data or {}))
    result = SpliceOptimizer(head, size, **options).solve(closure, max_steps=200)
    assert result.loss == approx(closure().item(), rel=1e-6, abs=1e-20)
    return head, result


@pytest.mark.parametrize("loss", LOSSES)
def test_a_refit_equals_torchs_on_every_instruction_set(build, steps, loss):
    X, y, outputs = problem(0, loss, n=77, p=29)
    rng = np.random.default_rng(1)
    weights, offset = rng.random(77) * (rng.random(77) < 0.8), rng.random((77, outputs))
    data = {"l2": 0.01, "sample_weight": weights, "offset": offset}
    options = {"data": data, "unit": "column", "keep": [2, 11, 23, 24, 28]}
    ours, result = solve(X + 50, y, outputs, loss, 5, **options)
    assert steps and "torch" not in steps
    theirs, expected = solve(X + 50, y, outputs, loss, 5, fused=False, **options)
    assert result.loss == approx(expected.loss, rel=1e-9)
    assert torch.allclose(ours.weight, theirs.weight, atol=1e-5)


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_least_squares_equals_enumeration_on_every_instruction_set(build, dtype):
    for seed in range(8):
        X, y = correlated(seed, n=25, p=13)
        X = X.astype(dtype)
        loss, support = best_subset(X.astype("d"), y, 2 + seed % 4)
        result = solve(X, y, 1, "squared", 2 + seed % 4)[1]
        assert result.support.tolist() == support and result.loss == approx(loss)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_equals_enumeration_by_torchs_refits(steps, loss, grouped):
    X, y, outputs = problem(2, loss, p=10 if grouped else 6)
    unit = np.array([3, 0, 1, 0, 2, 3, 4, 3, 5, 1]) if grouped else "column"
    options = {"data": {"l2": 0.01}, "unit": unit}
    result = solve(X, y, outputs, loss, 2, **options)[1]
    assert "torch" not in steps
    losses = [
        solve(X, y, outputs, loss, 2, keep=list(pair), fused=False, **options)[1].loss
        for pair in itertools.combinations(range(6), 2)
    ]
    assert result.loss == approx(min(losses), rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_quotas_and_kept_units_equal_enumeration(steps, seed):
    X, y = correlated(seed, n=30, p=12)
    pools = np.array([0, 1, 2] * 4)
    result = solve(X, y, 1, "squared", [2, 1, 1], per=pools, keep=[3])[1]
    supports = [(3, a, b, c) for a in (0, 6, 9) for b in (1, 4, 7, 10) for c in (2, 5, 8, 11)]
    assert result.loss == approx(min(least_squares(X, y, support)[0] for support in supports))
    assert "torch" not in steps


def draw(seed):
    """A random problem with random options."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    loss, n, p = pick(*LOSSES), pick(60, 150, 300), pick(7, 24, 25, 65)
    X, y, outputs = problem(seed, loss, n, p, pick(1, 1, 2, 4))
    X[:, 1] = pick(X[:, 1], X[:, 0], 0 * X[:, 0], 0 * X[:, 0] + 3, X[:, 1] > 1)
    X = pick(np.array, np.asfortranarray, np.float32, np.float16, scipy.sparse.csr_matrix)(X)
    budget = pick(
        {}, {"unit": "column"}, {"per": "row"}, {"unit": rng.permutation(p) // 3}, {"keep": [4]}
    )
    weights = pick(None, rng.random(n) * (rng.random(n) < 0.7))
    data = {"l2": pick(0.01, 0.1), "sample_weight": weights}
    return (X, y, outputs, loss, pick(1, 2, 3)), {
        "layer": {"bias": pick(True, True, False)},
        "data": data,
        **budget,
    }


@pytest.mark.parametrize("seeds", [range(k, k + 8) for k in range(0, 32, 8)], ids=str)
def test_it_ends_as_low_as_the_torch_engine(working_set, steps, seeds):
    excess = []
    for args, options in map(draw, seeds):
        steps.clear()
        result = solve(*args, **options)[1]
        assert steps and "torch" not in steps and result.status.startswith("converged")
        expected = solve(*args, fused=False, **options)[1]
        assert len(result.support) == len(expected.support)
        excess.append((result.loss - expected.loss) / abs(expected.loss))
    assert np.median(excess) < 1e-7 and max(excess) < 0.02


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_number_of_threads_changes_no_bit(working_set, monkeypatch, steps, loss):
    X, y, outputs = problem(0, loss, 50, 80, 7)
    monkeypatch.setattr(fused, "_PARALLEL_MS", 0)
    monkeypatch.setattr(tuning, "HARD_FACTOR", 100)
    weights = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        weights.append(flat(solve(X, y, outputs, loss, 4, data={"l2": 0.01}, per="row")[0]))
        assert steps[-1].threads == threads and binding.Step.KICK in [task.step for task in steps]
    assert torch.equal(weights[0], weights[1]) and torch.equal(weights[0], weights[2])


def test_a_path_that_grows_and_then_shrinks(working_set, steps):
    X, y = correlated(5, n=60, p=12)
    head = linear(12)
    optimizer, closure = SpliceOptimizer(head, 1), HeadLoss(head, X, y, "squared")
    path = sparsity_path(optimizer, closure, [0, 1, 2, 4, 11, 12])
    assert path.results[-1].loss == approx(least_squares(X, y, range(12))[0])
    optimizer.param_groups[0]["sparsity"] = 3
    assert optimizer.solve(closure).loss == approx(best_subset(X, y, 3)[0])
    assert "torch" not in steps


DEGENERATE = {
    "zeros": lambda X: 0 * X,
    "constants": lambda X: 0 * X + 7,
    "copies": lambda X: X[:, :1] + 0 * X,
    "near copies": lambda X: X[:, :1] + 1e-13 * X,
    "rank two": lambda X: X[:, :2] @ X[:2],
    "powers": lambda X: (5 + X[:, :1]) ** np.arange(X.shape[1]),
    "an outlier": lambda X: np.r_[1e12 * X[:1], X[1:]],
    "tiny": lambda X: 1e-170 * X,
    "huge": lambda X: 1e140 * X,
    "all scales": lambda X: X * np.logspace(-100, 100, X.shape[1]),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("flaw", DEGENERATE)
def test_degenerate_columns_give_a_finite_fit_within_the_budget(flaw, loss):
    for n, size, unit in ((40, 3, "column"), (6, 9, "column"), (40, 2, np.arange(12) // 4)):
        X, y, outputs = problem(0, loss, 40, 12)
        y[:3] = np.arange(3) if loss == "multinomial" else np.array([[1], [0.5], [1]])
        X, y = DEGENERATE[flaw](X)[:n], y[:n]
        head, result = solve(X, y, outputs, loss, size, unit=unit)
        assert len(result.support) == size and flat(head).isfinite().all()
        null = solve(X, y, outputs, loss, 0)[1].loss
        assert result.loss <= null + 1e-9 * abs(null)


@pytest.mark.parametrize(("n", "p", "size"), [(1, 1, 1), (1, 5, 2), (2, 1, 0), (3, 40, 40)])
@pytest.mark.parametrize("bias", [True, False])
def test_the_smallest_shapes(n, p, size, bias):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((n, p)), rng.standard_normal(n)
    result = solve(X, y, 1, "squared", size, layer={"bias": bias})[1]
    assert result.loss == approx(0 if size else np.mean((y - bias * y.mean()) ** 2), abs=1e-20)


def test_torch_takes_over_where_squares_overflow(steps):
    X, y = correlated(0)
    head, _ = solve(1e170 * X, y, 1, "squared", 3)
    assert "torch" in steps and flat(head).isfinite().all()


def test_a_nan_that_only_the_kernel_reads_is_named():
    X, y = correlated(0)
    head = linear(10)
    closure, before = HeadLoss(head, X, y, "squared"), flat(head)
    X[7, 3] = np.nan
    with pytest.raises(ValueError, match=r"X\[7, 3\]"):
        SpliceOptimizer(head, 3).solve(closure)
    assert torch.equal(flat(head), before)


@pytest.fixture
def endless(monkeypatch):
    """A search whose second step would kick for half a minute."""
    for name in ("HARD_FACTOR", "QUICK_RETURNS"):
        monkeypatch.setattr(tuning, name, 10**8)
    monkeypatch.setattr(tuning, "HARD_LIMIT", 30_000)
    monkeypatch.setattr(fused_costs, "_LONGEST_ROUND_MS", 30_000)
    head, (X, y) = linear(300), correlated(0, 30, 300)
    optimizer, closure = SpliceOptimizer(head, 8), HeadLoss(head, X, y, "squared")
    return head, optimizer, closure, optimizer.step(closure).item()


def test_the_time_limit_ends_a_step_of_the_kernel(endless):
    head, optimizer, closure, first = endless
    result = optimizer.solve(closure, max_time=0.2)
    assert result.status.startswith("cut short") and head.weight.count_nonzero() == 8
    assert result.loss == approx(closure().item()) and result.loss <= first


def test_ctrl_c_ends_a_step_of_the_kernel(endless, interruptible, request):
    head, optimizer, closure, _ = endless
    before = flat(head)
    timer = threading.Timer(0.3, _thread.interrupt_main)
    request.addfinalizer(timer.cancel)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        optimizer.step(closure)
    assert torch.equal(flat(head), before)
    assert optimizer.solve(closure, max_time=0.05).loss == approx(closure().item())


@pytest.mark.parametrize(
    "options", [{"fused": False}, {"bounds": (0, None)}, {"search": "paper"}, {"max_swap": 1}]
)
def test_what_the_kernel_does_not_serve_goes_to_torch(steps, options):
    solve(*correlated(0), 1, "squared", 3, **options)
    assert set(steps) == {"torch"}


@pytest.mark.parametrize(("width", "engine"), [(32, "kernel"), (33, "torch")])
def test_both_sides_of_the_longest_unit(steps, width, engine):
    X, y = correlated(0, 200, 4 * width)
    result = solve(X, y, 1, "squared", 1, unit=np.arange(4 * width) // width)[1]
    losses = [least_squares(X, y, range(k * width, (k + 1) * width))[0] for k in range(4)]
    assert result.loss == approx(min(losses)) and ("torch" in steps) == (engine == "torch")


@pytest.mark.parametrize(("outputs", "engine"), [(32, "kernel"), (33, "torch")])
def test_both_sides_of_the_most_coupled_outputs(steps, outputs, engine):
    X, Y = correlated(0, 30, 4, outputs)
    result = solve(X, Y, outputs, "squared", 1, unit="column")[1]
    losses = [np.mean([least_squares(X, y, [j])[0] for y in Y.T]) for j in range(4)]
    assert result.loss == approx(min(losses)) and ("torch" in steps) == (engine == "torch")


@pytest.mark.parametrize(("entries", "engine"), [(1000, "kernel"), (500, "torch")])
def test_too_large_a_support_is_cut_down_in_torch(steps, monkeypatch, entries, engine):
    monkeypatch.setattr(fused_costs, "_TABLEAU_ENTRIES", entries)
    (X, y), head = correlated(0, 60, 25), linear(25)
    optimizer, closure = SpliceOptimizer(head, 24), HeadLoss(head, X, y, "squared")
    optimizer.solve(closure)
    steps.clear()
    optimizer.param_groups[0]["sparsity"] = 2
    assert optimizer.solve(closure).loss == approx(best_subset(X, y, 2)[0])
    assert ("torch" in steps) == (engine == "torch")


def test_without_the_kernel_only_fused_true_raises(without_kernel):
    X, y = correlated(0)
    assert solve(X, y, 1, "squared", 3)[1].loss == approx(best_subset(X, y, 3)[0])
    with pytest.raises(RuntimeError, match=r"fused=True.*compiler"):
        SpliceOptimizer(linear(10), 3, fused=True)
    with pytest.raises(ValueError, match="fused='yes'"):
        SpliceOptimizer(linear(10), 3, fused="yes")


def test_a_path_starts_to_screen_once_all_columns_cost_too_much(monkeypatch):
    X, y, truth = datasets.make_linear(600, 2000, 12, seed=1)
    # Only the first few sizes are under this limit.
    monkeypatch.setattr(fused_costs, "_WHOLE_MS", 1.8)
    on_all_columns, open_session = [], FusedHead.open

    def spy(head, coords):
        on_all_columns.append(coords is None)
        return open_session(head, coords)

    monkeypatch.setattr(FusedHead, "open", spy)
    head = torch.nn.Linear(2000, 1, dtype=X.dtype)
    optimizer = SpliceOptimizer(head, 1, fused=True)
    loss = HeadLoss(head, X, y, "squared")
    sparsity_path(optimizer, loss, range(1, 13), progress=False)
    assert on_all_columns[0] and sum(on_all_columns) == 1 and len(on_all_columns) > 1
    assert optimizer.support.tolist() == truth.nonzero()[:, 0].tolist()
