"""`certify` against enumeration: its bounds are true, and its proofs are of the best support."""

import dataclasses
import itertools

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.special import expit
from support import BEST, best_subset, build, correlated, flat, linear, numpy, problem_b

from torchscope import HeadLoss, SpliceOptimizer, certify
from torchscope._certify import limits, minors, perspective, proof, superset, tree
from torchscope._support.ranks import Ranks


@dataclasses.dataclass
class Case:
    X: np.ndarray
    y: np.ndarray
    size: int
    loss: str = "squared"
    l2: float = 0.0
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    keep: tuple = ()
    bias: bool = True

    def build(self, searched=True, **layer):
        """Unless `searched`, the tree starts from the weights zero."""
        head = linear(self.X.shape[1], bias=self.bias, **layer)
        optimizer = SpliceOptimizer(head, self.size, keep=self.keep or None)
        if not searched:
            torch.nn.init.zeros_(head.weight)
            optimizer.solve = lambda *args, **options: None
        data = {"l2": self.l2, "sample_weight": self.weights, "offset": self.offset}
        return optimizer, HeadLoss(head, self.X, self.y, self.loss, **data)

    def _shares(self):
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        return weights / weights.sum()

    def _data_loss(self, outputs):
        z = outputs if self.offset is None else outputs + self.offset
        terms = (z - self.y) ** 2 if self.loss == "squared" else np.logaddexp(0, z) - self.y * z
        return self._shares() @ terms

    def loss_of(self, head):
        weight = numpy(head.weight)[0]
        outputs = self.X @ weight + (numpy(head.bias) if self.bias else 0)
        return self._data_loss(outputs) + self.l2 / 2 * weight @ weight

    def least(self):
        others = sorted(set(range(self.X.shape[1])) - set(self.keep))
        subsets = itertools.combinations(others, min(self.size - len(self.keep), len(others)))
        return min(self._refit([*self.keep, *subset]) for subset in subsets)

    def _refit(self, columns):
        shares, offset = self._shares(), 0 if self.offset is None else self.offset
        design = np.column_stack([self.X[:, columns], np.full(len(self.y), float(self.bias))])
        norms = np.sqrt(shares @ design**2)
        norms[norms == 0] = 1
        design, ridge = design / norms, np.append([self.l2] * len(columns), 0) / norms**2

        def value(point):
            return self._data_loss(design @ point) + ridge @ point**2 / 2

        if self.loss == "squared":
            matrix = np.vstack([design * np.sqrt(shares)[:, None], np.diag(np.sqrt(ridge / 2))])
            right = np.append((self.y - offset) * np.sqrt(shares), 0 * ridge)
            return value(np.linalg.lstsq(matrix, right, rcond=1e-14)[0])
        point = np.zeros(len(ridge))
        while True:
            chances = expit(design @ point + offset)
            gradient = design.T @ (shares * (chances - self.y)) + ridge * point
            hessian = design.T * (shares * chances * (1 - chances)) @ design + np.diag(ridge)
            step = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
            if gradient @ step < 1e-15:
                return value(point)
            while value(point - step) > value(point):
                step /= 2
            point -= step


def random_case(seed, loss, l2):
    """Correlated columns in any units, some of them dependent, under any of the options."""
    rng = np.random.default_rng(seed)
    n, p = rng.choice([9, 30, 80]), 11 if loss == "squared" else 8
    X, y = correlated(seed, n, p)
    flaws = [lambda a, b: -2 * a, lambda a, b: a + b, lambda a, b: 0 * a + 0.1]
    for flaw in rng.choice(flaws, rng.integers(3)):
        changed, a, b = rng.choice(p, 3, replace=False)
        X[:, changed] = flaw(X[:, a], X[:, b])
    if rng.random() < 0.5:
        X = (X + rng.choice([0, 10])) * 10.0 ** rng.integers(-3, 4, p)
    if loss == "logistic":
        y = expit(y) if rng.random() < 0.2 else 1.0 * (y > np.median(y))
    size = int(rng.integers(1, 7))
    weights = rng.random(n) * (np.arange(n) != 3) if rng.random() < 0.4 else None
    offset = rng.standard_normal(n) if rng.random() < 0.3 else None
    keep = tuple(rng.choice(p, min(size, 2), replace=False)) if rng.random() < 0.3 else ()
    return Case(X, y, size, loss, l2, weights, offset, keep, rng.random() < 0.7)


def check(case, head_loss, certificate, least, gap=1e-6):
    assert 0 <= certificate.lower_bound <= least * (1 + 1e-10)
    assert certificate.loss == pytest.approx(case.loss_of(head_loss.head), rel=1e-7)
    assert certificate.proved == (certificate.gap <= gap) == certificate.status.startswith("proved")
    assert least >= certificate.loss * (1 - certificate.gap - 1e-7)
    support = set(certificate.support.tolist())
    assert len(support) == min(case.size, case.X.shape[1])
    assert support >= {*case.keep, *head_loss.head.weight[0].nonzero()[:, 0].tolist()}


def prove(case, searched=False, gap=1e-6, **layer):
    optimizer, head_loss = case.build(searched, **layer)
    certificate = certify(optimizer, head_loss, gap=gap)
    check(case, head_loss, certificate, case.least(), gap)
    assert certificate.proved, certificate.status
    return certificate


@pytest.fixture(
    params=[
        ("squared", 0.0, 0), ("squared", 0.02, 0), ("squared", 0.02, 1), ("squared", 2.0, 1),
        ("logistic", 1e-4, 0), ("logistic", 0.1, 0),
    ],
    ids=str,
)  # fmt: skip
def family(request, monkeypatch):
    """A loss and a ridge, with one tree alone, since in a race the other may do all the work."""
    loss, l2, which = request.param
    make_trees = proof.make_trees
    monkeypatch.setattr(proof, "make_trees", lambda *args: [make_trees(*args)[which]])
    return loss, l2


def stop_after(looks, stop, monkeypatch):
    """Raise `stop` at that look at the clock, of which there are some in every inner loop."""
    counter = itertools.count()

    def look(clock):
        if next(counter) >= looks:
            raise stop

    monkeypatch.setattr(limits.Clock, "check", look)


def test_bounds_are_true_at_every_kind_of_stop(family, monkeypatch):
    statuses, partial = set(), 0
    for seed in range(6):
        case = random_case(seed, *family)
        least = case.least()
        stops = itertools.cycle([limits.TimeLimit, KeyboardInterrupt])
        trials = [{"looks": looks} for looks in (0, 8, 16, 30, 60)]
        for trial in [*trials, {"bytes": 1000}, {"gap": 0.3}, {"gap": 0.0}, {}]:
            optimizer, head_loss = case.build(searched=False)
            gap = trial.get("gap", 1e-6)
            with monkeypatch.context() as patch:
                if "looks" in trial:
                    stop_after(trial["looks"], next(stops), patch)
                patch.setattr(limits, "MAX_BYTES", trial.get("bytes", limits.MAX_BYTES))
                certificate = certify(optimizer, head_loss, gap=gap)
            check(case, head_loss, certificate, least, gap)
            assert certificate.proved or (trial and gap != 0.3), certificate.status
            assert optimizer.converged
            statuses.add(certificate.status)
            partial += not certificate.proved and certificate.lower_bound > 0
    assert partial
    assert all(any(cause in status for status in statuses) for cause in ("time limit", "Ctrl-C"))


def test_a_start_just_above_the_best_is_not_proved(family):
    """Here the cutoff lies just above the optimum, so a bound that is slightly high prunes it."""
    for seed in range(10, 18):
        case = random_case(seed, *family)
        least = case.least()
        optimizer, head_loss = case.build(searched=False)
        certify(optimizer, head_loss)
        weight = head_loss.head.weight.data
        best, step = weight.clone(), 1e-5
        while case.loss_of(head_loss.head) < least * (1 + 1e-5) and step < 1e4:
            weight.copy_(best * (1 + step))
            step *= 1.5
        certificate = certify(optimizer, head_loss)
        check(case, head_loss, certificate, least)
        assert certificate.proved


def test_sizes_of_batches_and_stores_change_nothing(family, monkeypatch):
    for module, name in [
        (superset, "_MAX_STORED"), (superset, "_BATCH_ENTRIES"), (superset.Superset, "round_size"),
        (perspective, "_MAX_PAIRED"), (perspective, "_BATCH_ENTRIES"), (minors, "_CHUNK"),
        (tree, "_LEAF_ENTRIES"),
    ]:  # fmt: skip
        monkeypatch.setattr(module, name, 1)
    for seed in range(30, 33):
        prove(random_case(seed, *family))


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_more_columns_than_rows(size, device):
    prove(Case(*correlated(size, 12, 18), size), device=device)
    prove(Case(*correlated(size, 12, 18), size, l2=0.3), device=device)


@pytest.mark.parametrize("size", [0, 3, 8, 20])
def test_problem_b(size, device):
    expected = {0: 12.6615, 3: BEST, 8: 0.00746113, 20: 0.00746113}[size]
    assert prove(Case(*problem_b(), size), True, device=device).loss == pytest.approx(
        expected, 1e-5
    )


@pytest.mark.parametrize("distance", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("size", [2, 3, 5])
def test_near_copies_whose_difference_explains_y(distance, size):
    X, noise = correlated(0, 60, 10)
    hidden = np.random.default_rng(1).standard_normal(60)
    X[:, 7] = X[:, 2] + distance * hidden
    # Weights of 1 / distance magnify the rounding errors.
    certificate = prove(Case(X, 3 * hidden + noise / 5, size), gap=max(1e-6, 1e-12 / distance))
    assert {2, 7} <= set(certificate.support.tolist())


@pytest.mark.parametrize("rows", [30, 30_000])
def test_all_dummies_beside_a_bias(rows):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.eye(3)[rng.integers(3, size=rows)] for _ in range(2)])
    X = np.column_stack([X, rng.standard_normal(rows)])
    y = X @ rng.standard_normal(7) + rng.standard_normal(rows)
    for size, keep in [(4, ()), (6, ()), (7, ()), (5, (0, 1, 2))]:
        prove(Case(X, y, size, keep=keep))


def test_dependent_columns_do_not_blow_the_tree_up():
    X, y = correlated(0, 200, 24)
    plain = certify(*Case(X, y, 8).build())
    copied = certify(*Case(np.column_stack([X, -X, np.ones(200)]), y, 8).build())
    assert copied.proved and copied.loss == pytest.approx(plain.loss, 1e-6)
    assert copied.nodes < 2 * plain.nodes
    summed = certify(*Case(np.column_stack([X, X[:, :3] + X[:, 3:6]]), y, 8).build())
    assert summed.proved and summed.nodes < 40 * plain.nodes


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exact_fit_is_proved(dtype):
    X, _ = correlated(0, 40, 60)
    certificate = certify(*Case(X, X[:, [1, 4]] @ [3, -2] + 5, 9).build(dtype=dtype))
    assert certificate.proved and certificate.gap == 0 and certificate.loss < 1e-10


def test_float32_heads(family):
    X, y = correlated(3, 50, 8)
    y = y if family[0] == "squared" else 1.0 * (y > 0)
    prove(Case(X.astype(np.float32).astype(float), y, 4, *family), dtype=torch.float32)


def test_weights_that_a_float32_head_cannot_hold_are_not_called_proved():
    X, y, noise = problem_b(with_noise=True)
    X[:, 0] = X[:, 1] + 1e-8 * noise
    case = Case(X, y + 10 * noise + np.sin(np.arange(40)), 4)
    optimizer, head_loss = case.build(dtype=torch.float32)
    certificate = certify(optimizer, head_loss)
    check(case, head_loss, certificate, case.least())
    assert certificate.status.startswith("limited by rounding") and "float64" in certificate.status


def test_sparse_features_and_a_frozen_bias():
    X, y = correlated(1)
    X *= np.abs(X) > 1
    head = linear(10)
    head.bias.requires_grad_(False).fill_(2.0)
    head_loss = HeadLoss(head, scipy.sparse.csr_array(X), y, "squared")
    certificate = certify(SpliceOptimizer(head, 4, unit="column", per="row"), head_loss)
    assert certificate.proved and head.bias == 2
    assert certificate.loss == pytest.approx(Case(X, y - 2, 4, bias=False).least(), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_optimizer_keeps_the_better_weights(dtype):
    X, y = correlated(0, 30, 14)
    options = {"search": "paper", "max_swap": 1, "layer": {"dtype": dtype}}
    head, optimizer, head_loss = build("head", X, y, 5, **options)
    searched = optimizer.solve(head_loss)
    certificate = certify(optimizer, head_loss)
    least, support = best_subset(X, y, 5)
    assert certificate.loss == pytest.approx(least, 1e-6) and least < 0.99 * searched.loss
    assert optimizer.support.tolist() == certificate.support.tolist() == support
    weights, resumed = flat(head), SpliceOptimizer(head, 5)
    resumed.load_state_dict(optimizer.state_dict())
    for each in (optimizer, resumed):
        assert each.converged
        assert float(each.step(head_loss)) == pytest.approx(certificate.loss, 1e-6)
        assert each.converged and torch.equal(flat(head), weights)
    assert certify(optimizer, head_loss).loss == certificate.loss
    with pytest.raises(dataclasses.FrozenInstanceError):
        certificate.proved = False


def test_new_data_is_noticed():
    X, y = map(torch.tensor, correlated(0))
    _, optimizer, head_loss = build("head", X, y, 3)
    certify(optimizer, head_loss)
    y.copy_(y.flip(0))
    least = best_subset(X.numpy(), y.numpy(), 3)[0]
    assert certify(optimizer, head_loss).loss == pytest.approx(least, 1e-6)


def test_no_time_leaves_a_full_support_and_says_what_would_help():
    _, optimizer, head_loss = build("head", *correlated(0, 30, 200), 10)
    certificate = certify(optimizer, head_loss, max_time=0)
    assert not certificate.proved and certificate.lower_bound == 0 and certificate.gap == 1
    assert certificate.status.startswith("cut short by the time limit")
    assert "out of reach" in certificate.status and "add a ridge" in certificate.status
    assert len(certificate.support) == 10 and optimizer.converged


def test_the_memory_limit_leaves_a_true_bound(monkeypatch):
    case = Case(*correlated(0, 200, 40), 10)
    least = certify(*case.build()).loss
    monkeypatch.setattr(limits, "MAX_BYTES", 15_000)
    optimizer, head_loss = case.build(searched=False)
    certificate = certify(optimizer, head_loss)
    check(case, head_loss, certificate, least)
    assert "memory limit" in certificate.status and certificate.lower_bound > 0


def test_a_tree_that_runs_out_of_memory_leaves_the_race(monkeypatch):
    monkeypatch.setattr(perspective, "_MAX_PAIRED", 0)
    monkeypatch.setattr(superset, "require_memory", lambda size: limits.require_memory(size << 20))
    prove(Case(*correlated(0, 30, 20), 3, l2=5.0))


def test_the_bar_shows_the_gap(capsys):
    _, optimizer, head_loss = build("head", *correlated(0), 4)
    certify(optimizer, head_loss)
    assert not capsys.readouterr().err
    certify(optimizer, head_loss, progress=True)
    assert "gap=0.000%" in capsys.readouterr().err


def refused(optimizer, head_loss, message, error=ValueError, **options):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    before = [param.clone() for param in params]
    with pytest.raises(error, match=message) as caught:
        certify(optimizer, head_loss, **options)
    assert all(map(torch.equal, before, params))
    assert options or "It covers" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, "loss='huber'"),
        ({"loss": torch.nn.functional.mse_loss}, "mse_loss"),
        ({"loss": "logistic"}, "l2=0; add a ridge"),
        ({"loss": "multinomial", "outputs": 2}, "2 outputs"),
        ({"bounds": (0, None)}, "bounds="),
        ({"unit": [0, 0, 1, 1, 2, 2, 3, 3]}, "unit of several"),
        ({"per": 4}, "2 budgets"),
    ],
)
def test_other_problems_are_refused(options, message):
    X, y = problem_b()
    refused(*build("head", X, y > 0, 2, **options)[1:], message)


@pytest.mark.parametrize(
    ("name", "value"), [("total", 0.0), ("steps_per_epoch", 4), ("sparsity", [2])]
)
def test_other_options_are_refused(name, value):
    _, optimizer, head_loss = build("head", *problem_b(), 2)
    optimizer.param_groups[0][name] = value
    refused(optimizer, head_loss, f"{name}=")


def test_other_closures_and_parameters_are_refused(monkeypatch):
    X, y = problem_b()
    refused(*build("plain", X, y, 2)[1:], "pass a HeadLoss", TypeError)
    head, optimizer, head_loss = build("head", X, y, 2)
    batches = [(torch.tensor(X), torch.tensor(y))]
    refused(optimizer, HeadLoss.from_loader(head, batches, "squared", stream=True), "streamed")
    refused(SpliceOptimizer(linear(8), 2), head_loss, "not those of")
    refused(SpliceOptimizer([{"params": head.parameters(), "free": False}], 2), head_loss, "bias")
    for name, value in [("gap", -1), ("gap", 1), ("gap", "1%"), ("max_time", -1)]:
        refused(optimizer, head_loss, f"{name}=", **{name: value})
    with pytest.raises(TypeError, match="pass a SpliceOptimizer"):
        certify(torch.optim.SGD(head.parameters()), head_loss)
    ranks = Ranks(None, head.weight.device)
    ranks.size = 2
    monkeypatch.setattr(proof.Series, "ranks", ranks)
    refused(optimizer, head_loss, "process_group")
