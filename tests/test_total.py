"""`total` and the list form of `sparsity`, against enumeration and SciPy."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import optimize
from support import best_subset, build, correlated, fit, least_squares, linear, numpy, run

import torchscope
from torchscope import HeadLoss, SpliceOptimizer
from torchscope._closure import recognition
from torchscope._head.objective import restricted
from torchscope._solvers.bounded import bounded_step
from torchscope._solvers.box_with_sums import BoxWithSums

SIMPLEX = {"bounds": (0, None), "total": 1.0}
X, y = correlated(0, p=8)


def least_on_faces(gram, linear, total, bounds):
    """The least w'Gw - 2c'w, by trying every way to put weights on their walls."""
    low, high = bounds or (None, None)
    size, best = len(linear), np.inf
    for face in itertools.product([None, *{low, high} - {None}], repeat=size):
        system = np.block([[gram, np.ones((size, 1))], [np.ones(size), 0]])
        sides = np.append(linear, total)
        for place, wall in enumerate(face):
            if wall is not None:
                system[place], sides[place] = np.eye(size + 1)[place], wall
        w = np.linalg.lstsq(system, sides, rcond=None)[0][:size]
        inside = np.allclose(w, w.clip(*(bounds or (-np.inf, None))), 0, 1e-9)
        if inside and abs(w.sum() - total) < 1e-9:
            best = min(best, w @ gram @ w - 2 * linear @ w)
    return best


def least(X, y, supports, total=1.0, bounds=None):
    """The least mean squared error, with an intercept, on any of the supports."""
    if isinstance(supports, int):
        supports = itertools.combinations(range(X.shape[1]), supports)
    X, y = X - X.mean(0), y - y.mean()
    parts = (X[:, list(support)] for support in supports)
    return min(least_on_faces(Z.T @ Z, Z.T @ y, total, bounds) + y @ y for Z in parts) / len(y)


def least_by_scipy(loss, size, total=1.0, bounds=(None, None)):
    constraint = {"type": "eq", "fun": lambda w: w.sum() - total}
    options = {"bounds": [bounds] * size, "constraints": constraint, "tol": 1e-13}
    return optimize.minimize(loss, np.full(size, total / size), method="SLSQP", **options).fun


def assert_feasible(weight, sparsity, total=1.0, bounds=None):
    weight, eps = weight.detach(), torch.finfo(weight.dtype).eps
    assert weight.count_nonzero() <= sparsity
    assert abs(weight.double().sum() - total) <= 32 * eps * weight.abs().sum()
    assert bounds is None or torch.equal(weight, weight.clamp(*bounds))


@pytest.mark.parametrize(
    ("kind", "sparsity", "total", "bounds"),
    [
        ("head", 3, 1.0, None), ("opaque", 3, 1.0, None), ("plain", 3, 0.0, None),
        ("plain", 1, 1.0, None), ("opaque", 1, 2.0, (0, None)), ("head", 3, -2.0, (None, 0)),
        ("plain", 3, 1.0, (0, None)), ("opaque", 3, 1.0, (0, None)), ("head", 3, 0.6, (0, 0.2)),
        ("opaque", 3, 0.6, (0, 0.2)), ("plain", 3, 1.0, (-0.5, 0.9)),
    ],
)  # fmt: skip
def test_every_step_is_feasible_and_the_last_is_the_best(kind, sparsity, total, bounds):
    head, optimizer, closure = build(kind, X, y, sparsity, total=total, bounds=bounds)
    while not optimizer.converged:
        optimizer.step(closure)
        assert_feasible(head.weight, sparsity, total, bounds)
    result = optimizer.solve(closure)
    assert result.loss == approx(least(X, y, sparsity, total, bounds))
    assert result.status.startswith("converged")
    assert result.structure == ("opaque" if kind == "opaque" else "head")


@pytest.mark.parametrize("search", ["paper", "swap"])
def test_a_cut_that_leaves_too_few_weights_is_mended(search):
    options = {"unit": [0, 1, 2, 2, 3, 4, 4, 4], "total": 1.0, "bounds": (0, 0.3)}
    head, optimizer, closure = build(
        "head", X, X[:, [0, 1, 4]].mean(1), 4, search=search, **options
    )
    optimizer.solve(closure)
    optimizer.param_groups[0]["sparsity"] = 2
    optimizer.step(closure)
    assert_feasible(head.weight, 5, bounds=(0, 0.3))
    assert len(optimizer.support) == 2


def test_the_papers_search_is_exact_on_its_support(kind):
    head, result = fit(kind, X, y, 4, search="paper", total=1.0, bounds=(0, 0.4))
    assert_feasible(head.weight, 4, bounds=(0, 0.4))
    assert result.loss == approx(least(X, y, [result.support.tolist()], bounds=(0, 0.4)))


@pytest.mark.parametrize("search", ["paper", "swap"])
def test_a_planted_portfolio_is_found_among_many_columns(kind, search):
    returns = np.random.default_rng(0).standard_normal((600, 2000))
    target = returns[:, [70, 900, 1500]] @ [0.5, 0.3, 0.2]
    head, result = fit(kind, returns, target, 3, search=search, **SIMPLEX)
    assert numpy(head.weight)[0, [70, 900, 1500]] == approx([0.5, 0.3, 0.2])
    assert result.status.startswith("converged")


def test_a_narrowed_closure():
    returns = torch.randn(600, 1000, dtype=torch.float64)
    target, head = (0.7 * returns[:, 5] + 0.3 * returns[:, 800]).tanh(), linear(1000, bias=False)

    def closure():
        # No head has this penalty.
        return (head(returns)[:, 0].tanh() - target).square().mean() + (
            head.weight[0, 5] - 0.7
        ) ** 4

    result = SpliceOptimizer(head, 2, **SIMPLEX).solve(closure)
    assert result.structure == "narrowed"
    assert numpy(head.weight)[0, [5, 800]] == approx([0.7, 0.3], 1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_minimum_variance_whose_loss_is_least_at_zero(dtype):
    covariance = torch.tensor(1e-4 * np.cov(X.T, bias=True), dtype=dtype)
    w = torch.zeros(8, dtype=dtype, requires_grad=True)
    result = SpliceOptimizer(w, 3, **SIMPLEX).solve(lambda: w @ covariance @ w)
    assert_feasible(w, 3, bounds=(0, None))
    assert result.loss == approx(1e-4 * least(X, 0 * y, 3, bounds=(0, None)), 1e-4)


@pytest.mark.parametrize("width", [8, 3000])
def test_a_column_of_zeros_is_cash(kind, width):
    returns = np.random.default_rng(0).standard_normal((400, width))
    returns[:, 6] = 0
    head, result = fit(kind, returns, 0.3 * returns[:, 2], 2, **SIMPLEX)
    assert numpy(head.weight)[0, [2, 6]] == approx([0.3, 0.7])
    assert result.status.startswith("converged")


def test_a_linear_loss_fills_the_best_weights_to_their_caps():
    gains, w = torch.tensor([1.0, 5, 2, 4, 3, 0]).double(), torch.zeros(6).double().requires_grad_()
    result = SpliceOptimizer(w, 3, total=1, bounds=(0, 0.4)).solve(lambda: -gains @ w)
    assert w.tolist() == approx([0, 0.4, 0, 0.4, 0.2, 0]) and result.status.startswith("converged")


def test_a_mixture_whose_loss_is_infinite_at_zero():
    densities = np.random.default_rng(0).gamma(0.5, size=(60, 6))
    w, table = torch.zeros(6).double().requires_grad_(), torch.tensor(densities)
    path = torchscope.sparsity_path(
        SpliceOptimizer(w, 1, **SIMPLEX), lambda: -(table @ w).log().mean(), [2, 3], n_samples=60
    )
    expected = [
        min(
            least_by_scipy(lambda v, S=S: -np.log(densities[:, S] @ v).mean(), size, 1, (1e-9, 1))
            for S in itertools.combinations(range(6), size)
        )
        for size in (2, 3)
    ]
    assert [result.loss for result in path.results] == approx(expected)
    assert np.diff(path.criterion("aic")) == approx(120 * np.diff(expected) + 2, 1e-4)


def test_classes_that_only_a_forbidden_direction_separates(kind):
    data = np.random.default_rng(1).standard_normal((50, 5))
    signs = np.sign(data[:, 0] + data[:, 3])
    _, result = fit(kind, data, signs > 0, 2, "logistic", total=3.0, layer={"bias": False})
    expected = least_by_scipy(
        lambda w: np.logaddexp(0, -signs * (data[:, [0, 3]] @ w)).mean(), 2, 3
    )
    assert result.loss == approx(expected) and result.status.startswith("converged")


@pytest.mark.parametrize("kind", ["head", "opaque"])
def test_float32_and_the_default_device(kind):
    with torch.device("meta"):
        options = {"total": 1.0, "bounds": (0, 0.4), "layer": {"dtype": torch.float32}}
        head, result = fit(kind, X, y, 3, **options)
    assert_feasible(head.weight, 3, bounds=(0, 0.4))
    assert result.loss == approx(least(X, y, 3, bounds=(0, 0.4)), 1e-5)


def test_batches_that_are_not_held_are_no_cash(monkeypatch):
    monkeypatch.setattr(recognition, "_MAX_COPY", 0)
    data, head = torch.randn(200, 100, dtype=torch.float64), linear(100, bias=False)
    target = 0.2 * data[:, [3, 90]].sum(1, keepdim=True)

    def closure():
        return (torch.cat([head(rows.clone()) for rows in data.split(50)]) - target).square().mean()

    result = SpliceOptimizer(head, 2, **SIMPLEX).solve(closure)
    assert_feasible(head.weight, 2, bounds=(0, None))
    assert result.support.tolist() == [3, 90] and result.structure != "head"


def test_more_weights_than_a_hessian_is_formed_for(monkeypatch):
    monkeypatch.setattr(restricted, "_MAX_DENSE", 1)
    head, result = fit("head", X, y, 4, total=1.0, bounds=(0, 0.4))
    assert_feasible(head.weight, 4, bounds=(0, 0.4))
    assert result.loss == approx(least(X, y, [result.support.tolist()], bounds=(0, 0.4)))


def test_keep_and_per(kind):
    _, result = fit(kind, X, y, [2, 1], keep=[1], per=4, total=1.0)
    supports = [(1, first, second) for first in (0, 2, 3) for second in range(4, 8)]
    assert 1 in result.support and result.loss == approx(least(X, y, supports))


@pytest.mark.parametrize(("kind", "start"), [("head", "weights"), ("opaque", [0])])
def test_groups_of_which_some_are_too_small_for_the_total(kind, start):
    labels, options = np.array([0, 1, 2, 2, 3, 4, 4, 4]), {"total": 1.0, "bounds": (0, 0.3)}
    target = X[:, :2].sum(1) / 2
    head, optimizer, closure = build(kind, X, target, 3, unit=labels, start=start, **options)
    for size in (3, 2):
        optimizer.param_groups[0]["sparsity"] = size
        optimizer.step(closure)
        assert_feasible(head.weight, 8, **options)
        assert len(optimizer.support) <= size
    supports = [np.isin(labels, pair).nonzero()[0] for pair in itertools.combinations(range(5), 2)]
    assert optimizer.solve(closure).loss == approx(least(X, target, supports, **options))


def test_each_param_group_has_its_own_total():
    a, b, c = (torch.zeros(4, dtype=torch.float64, requires_grad=True) for _ in range(3))
    groups = [{"params": [a], "total": 4.0}, {"params": [b]}, {"params": [c], **SIMPLEX}]
    wanted = torch.tensor([[0.0, 4, 2, 0], [1, 0, 0, 2], [-5, 0.9, 0, 0.5]]).double()
    SpliceOptimizer(groups, 2).solve(lambda: (torch.stack([a, b, c]) - wanted).square().sum())
    assert a.tolist() + b.tolist() + c.tolist() == approx([0, 3, 1, 0, 1, 0, 0, 2, 0, 0.7, 0, 0.3])


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_several_outputs_share_one_total(kind):
    data, targets = correlated(1, p=4, outputs=2)
    head, result = fit(kind, data, targets, 3, outputs=2, total=1.0)
    stacked = np.kron(np.eye(2), data - data.mean(0)), (targets - targets.mean(0)).T.ravel()
    assert_feasible(head.weight, 3)
    assert result.loss == approx(least(*stacked, 3))


@pytest.mark.parametrize("kind", ["head", "opaque"])
def test_a_start_that_is_not_feasible_and_a_change_of_total(kind):
    head, optimizer, closure = build(kind, X, y, 3, start="weights", **SIMPLEX)
    head.weight.data = -head.weight.data.abs()
    for total in (1.0, 5.0):
        optimizer.param_groups[0]["total"] = total
        optimizer.step(closure)
        assert_feasible(head.weight, 3, total, (0, None))
        assert optimizer.solve(closure).loss == approx(least(X, y, 3, total, (0, None)))
    optimizer.param_groups[0].update(total=None, bounds=None)
    assert optimizer.solve(closure).loss == approx(best_subset(X, y, 3)[0])


def test_a_path_and_its_criterion():
    head, optimizer, closure = build("head", X, y, 1, total=1.0)
    path = torchscope.sparsity_path(optimizer, closure, range(1, 5))
    losses = np.array([least(X, y, size) for size in range(1, 5)])
    assert path.criterion("aic") == approx(40 * np.log(losses) + 2 * np.arange(4))
    choice = torchscope.cross_validate(optimizer, closure, [1, 2], folds=2)
    assert_feasible(head.weight, choice.sparsity)


@pytest.mark.parametrize(
    "options", [{"sparsity": 3, "total": 1.0, "bounds": (0, 0.4)}, {"sparsity": [1, 2], "per": 4}]
)
def test_a_checkpoint_carries_the_option(options, tmp_path):
    layer = {"dtype": torch.float32}
    head, optimizer, closure = build("head", X, y, layer=layer, **options)
    optimizer.step(closure)
    torch.save([head.state_dict(), optimizer.state_dict()], tmp_path / "saved")
    other, resumed, again = build("head", X, y, 1, layer=layer)
    assert "total" not in resumed.state_dict()["param_groups"][0]
    for owner, state in zip((other, resumed), torch.load(tmp_path / "saved"), strict=True):
        owner.load_state_dict(state)
    assert run(resumed, again)[-1] == approx(run(optimizer, closure)[-1])
    assert numpy(other.weight) == approx(numpy(head.weight), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsity": 0, "total": 1}, "at least 1 non-zero"),
        ({"sparsity": 4, "total": 1, "bounds": (0, 0.2)}, "at least 5 .* at most 4"),
        ({"sparsity": 20, "total": -1, "bounds": (-0.1, 1)}, "at least 10 .* at most 8"),
        ({"sparsity": 4, "total": -1, "bounds": (0, None)}, "forbid weights of that sign"),
        ({"sparsity": 4, "total": float("nan")}, "finite number"),
        ({"sparsity": 4, "total": [1, 1]}, "own param group"),
        ({"sparsity": 4, "total": 1, "steps_per_epoch": 5}, "steps_per_epoch"),
        ({"sparsity": [1, 2]}, "lists 2 counts, but per='group' makes 1"),
        ({"sparsity": [1, 2, 1], "per": 4}, "lists 3 counts"),
        ({"sparsity": [], "per": 4}, "lists 0 counts"),
        ({"sparsity": [1, -1], "per": 4}, r"sparsity\[1\]=-1"),
        ({"sparsity": [0.5, 1], "per": 4}, r"sparsity\[0\]=0.5"),
        ({"sparsity": [0, 2], "per": 4, "keep": [1]}, "keep="),
    ],
)
def test_impossible_options(options, message):
    with pytest.raises(ValueError, match=message):
        SpliceOptimizer(linear(8), **options)


def test_refusals_leave_the_weights():
    head, optimizer, closure = build("head", X, y, 3, total=1.0)
    optimizer.solve(closure)
    before, loader = head.weight.detach().clone(), [(torch.tensor(X), torch.tensor(y))]
    stream = HeadLoss.from_loader(head, loader, "squared", stream=True)
    with pytest.raises(ValueError, match="does not cover total"):
        torchscope.certify(optimizer, closure)
    with pytest.raises(ValueError, match="stream=True"):
        optimizer.solve(stream)
    with pytest.raises(ValueError, match="stream=True"):
        torchscope.sparsity_path(optimizer, stream, [1, 2])
    with pytest.raises(ValueError, match="sparsity=0"):
        torchscope.sparsity_path(optimizer, closure, range(3))
    assert torch.equal(head.weight, before) and optimizer.converged


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (0, 0.3), (-0.2, 0.5)])
@pytest.mark.parametrize("rank", [0, 2, 4])
def test_a_step_is_the_minimiser_within_the_bounds_and_the_sum(bounds, rank):
    roots, gradients = torch.randn(6, 4, rank).double(), torch.randn(6, 4).double()
    hessians = roots @ roots.mT + (1e-3 if bounds[0] < -1 else 0) * torch.eye(4)
    low, high = (torch.full_like(gradients, end) for end in bounds)
    section = BoxWithSums(low, high, torch.ones(6, 4).long(), torch.ones(1).double())
    points = section.project(torch.randn(6, 4).double())
    ends = points + bounded_step(hessians, gradients, points, section, 1e-13)
    linears = (hessians @ points[..., None])[..., 0] - gradients
    walls = tuple(end if np.isfinite(end) else None for end in bounds)
    for H, c, w in zip(*map(numpy, (hessians, linears, ends)), strict=True):
        expected = least_on_faces(H, c, 1.0, walls if walls[0] is not None else None)
        assert w.sum() == approx(1, 1e-12) and w @ H @ w - 2 * c @ w == approx(expected)


def test_a_count_for_each_row(kind):
    data, targets = correlated(2, p=7, outputs=4)
    head, result = fit(kind, data, targets, [2, 0, 9, 1], outputs=4, per="row")
    counts = [2, 0, 7, 1]
    assert head.weight.count_nonzero(1).tolist() == counts
    losses = [best_subset(data, column, s)[0] for column, s in zip(targets.T, counts, strict=True)]
    assert result.loss == approx(np.mean(losses))


@pytest.mark.parametrize(
    ("per", "sets"),
    [(4, [range(4), range(4, 8)]), ([7, 2, 7, 2, 2, 7, 7, 7], [(1, 3, 4), (0, 2, 5, 6, 7)])],
)
def test_a_count_for_each_run_or_label(kind, per, sets):
    _, optimizer, closure = build(kind, X, y, np.array([1, 2]), per=per)
    for counts in ([1, 2], [2, 1]):
        choices = itertools.product(*map(itertools.combinations, sets, counts))
        expected = min(least_squares(X, y, first + second)[0] for first, second in choices)
        assert optimizer.solve(closure).loss == approx(expected)
        optimizer.param_groups[0]["sparsity"] = [2, 1]


def test_a_path_gives_every_budget_the_same_count_and_a_list_can_follow():
    head, optimizer, closure = build("head", X, y, [1, 3], per=4)
    torchscope.sparsity_path(optimizer, closure, [1, 2]).load(1)
    assert head.weight.view(2, 4).count_nonzero(1).tolist() == [1, 1]
    optimizer.param_groups[0]["sparsity"] = [3, 0]
    assert optimizer.solve(closure).loss == approx(best_subset(X[:, :4], y, 3)[0])
