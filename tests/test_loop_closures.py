"""Closures under `steps_per_epoch`: any smooth loss, run once a batch as it was written."""

import math
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, TORCH_LOSSES, flat, linear
from test_epochs import X_B, Y_B, epochs, full_batch, mse, on_b, planted
from torch import nn
from torch.utils.checkpoint import checkpoint

from torchscope import HeadLoss, SpliceOptimizer


def focal(z, y):
    losses = F.cross_entropy(z, y, reduction="none")
    return ((1 - (-losses).exp()) ** 2 * losses).mean()


@pytest.mark.parametrize(
    ("data", "outputs", "loss"),
    [
        ("multinomial", 3, lambda z, y: F.cross_entropy(z / 2, y)),
        ("multinomial", 3, lambda z, y: F.cross_entropy(z * 10, y)),
        ("multinomial", 3, lambda z, y: F.cross_entropy(z - torch.arange(3), y)),
        ("multinomial", 3, focal),
        ("multinomial", 36, lambda z, y: F.cross_entropy(z / 2, y)),
        ("logistic", 1, lambda z, y: TORCH_LOSSES["logistic"](z[:, 0] + 1, y)),
        ("logistic", 1, lambda z, y: (1 - (2 * y - 1) * z[:, 0]).relu().square().mean()),
        ("squared", 3, lambda z, y: F.smooth_l1_loss(z, y)),
        ("squared", 1, lambda z, y: F.smooth_l1_loss(z[:, 0], 30 * y)),
        ("squared", 1, lambda z, y: (z[:, 0] - y).cosh().log().mean()),
        ("gamma", 1, lambda z, y: TORCH_LOSSES["gamma"](z[:, 0], y)),
    ],
)
def test_any_smooth_loss_reaches_the_full_batch_fit(data, outputs, loss):
    X, y = planted(data, outputs=outputs, dtype=torch.float32)
    head, other = (linear(30, outputs, dtype=torch.float32) for _ in range(2))
    options = {"per": "row", "weight_decay": 1e-3 if outputs < 36 else 1e-2}
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4, **options)
    epochs(optimizer, lambda rows: lambda: loss(head(X[rows]), y[rows]), 600, 160, 12)
    best = SpliceOptimizer(other, 3, **options).solve(lambda: loss(other(X), y)).loss
    found = loss(head(X), y) + options["weight_decay"] / 2 * head.weight.square().sum()
    assert found.item() <= best + 0.01 * abs(best)


def test_a_general_loss_with_a_last_batch_of_one_row():
    X, y = planted("multinomial", 601, outputs=3, scale=3.0)
    head, other = linear(30, 3), linear(30, 3)
    optimizer = SpliceOptimizer(head, 3, per="row", steps_per_epoch=4, weight_decay=1e-3)
    epochs(optimizer, lambda rows: lambda: focal(head(X[rows]), y[rows]), 601, 200)
    SpliceOptimizer(other, 3, per="row", weight_decay=1e-3).solve(lambda: focal(other(X), y))
    assert focal(head(X), y).item() == approx(focal(other(X), y).item(), rel=0.02)


def test_a_loss_that_is_flat_at_zero_gets_a_warning():
    with pytest.warns(UserWarning, match="no gradient"):
        on_b(lambda head, x, y: F.mse_loss((head(x)[:, 0] - 1).relu(), y), count=1)


def test_a_batch_that_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr("torchscope._support.memory.free_bytes", lambda _: 1e8)
    head, x, y = nn.Linear(2, 3000), torch.randn(500, 2), torch.arange(500)
    for closure in (HeadLoss(head, x, y, "multinomial"), lambda: F.cross_entropy(head(x), y)):
        with pytest.raises(ValueError, match=r"500 rows x 3,000 outputs.*GB.*smaller batches"):
            SpliceOptimizer(head, 1, per="row", steps_per_epoch=4).step(closure)


def test_mixup_that_is_drawn_inside():
    X, y = planted("multinomial", outputs=3, size=1, scale=2.0)
    head = linear(30, 3)

    def mixup(x, y):
        other, share = torch.randperm(len(y)), float(torch.empty(()).uniform_(0.8, 1))
        z = head(share * x + (1 - share) * x[other])
        return share * F.cross_entropy(z, y) + (1 - share) * F.cross_entropy(z, y[other])

    optimizer = SpliceOptimizer(head, 1, per="row", steps_per_epoch=6)
    epochs(optimizer, lambda rows: lambda: mixup(X[rows], y[rows]), 600, 100, 8)
    best = full_batch(X, y, "multinomial", 1, outputs=3, per="row")
    assert torch.equal(optimizer.support, best.support)
    assert F.cross_entropy(head(X), y) < 1.05 * best.loss


def test_a_second_branch_that_starts_at_zero():
    X, Z = torch.randn(1024, 40), torch.randn(1024, 3)
    y = torch.multinomial((X[:, :3] * 1.5 + 3 * Z).softmax(1), 1)[:, 0]
    head, branch = nn.Linear(40, 3), nn.Linear(3, 3, bias=False)
    nn.init.zeros_(branch.weight)
    optimizer = SpliceOptimizer(head, 1, per="row", steps_per_epoch=8)
    adam = torch.optim.Adam(branch.parameters(), 0.1)

    def closure():
        adam.zero_grad()
        loss = F.cross_entropy(head(X[rows]) + branch(Z[rows]), y[rows])
        loss.backward()
        return loss

    for _ in range(14):
        for rows in torch.randperm(1024).split(128):  # noqa: B007
            optimizer.step(closure)
            adam.step()
    whole = HeadLoss(head, X, y, "multinomial", offset=branch(Z).detach())
    assert whole().item() == approx(optimizer.solve(whole).loss, rel=0.01)


def test_a_scaled_backward_and_a_penalty_with_a_backward_of_its_own():
    def scaled(head, x, y):
        loss = 0.5 * mse(head, x, y)
        (loss * 100).backward()
        return loss

    def apart(head, x, y):
        terms = mse(head, x, y), 0.1 * head.weight.square().sum()
        for term in terms:
            term.backward()
        return sum(terms).detach()

    expected = flat(on_b(mse, weight_decay=0.2)[0])
    assert flat(on_b(scaled, weight_decay=0.1)[0]) == approx(expected, rel=1e-5)
    assert flat(on_b(apart)[0]) == approx(expected, rel=1e-5)


def test_a_compiled_backbone_stays_compiled_also_in_a_compiled_step():
    runs = []

    def backend(graph, inputs):
        return lambda *args: (runs.append(1), graph(*args))[1]

    backbone, head = torch.compile(lambda x: x.asinh().sinh(), backend=backend), linear(8)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=2)

    def step(rows):
        optimizer.step(lambda: mse(head, backbone(X_B[rows]), Y_B[rows]))

    for rows in torch.arange(40).split(20) * 2:
        step(rows)
    assert len(runs) == 4
    torch.compile(step, backend="eager")(rows)
    assert mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_loops_in_two_threads_leave_the_compiler_on():
    """The first closure to begin is the first to end, which would mix up saved stances."""
    torch.compiler.reset()
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def step(began, may_end):
        head = linear(8)

        def closure():
            began.set()
            assert may_end.wait(60)
            return mse(head, X_B, Y_B)

        SpliceOptimizer(head, 3, steps_per_epoch=4).step(closure)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(step, first_began, second_began)
        assert first_began.wait(60)
        second = pool.submit(step, second_began, first_ended)
        first.add_done_callback(lambda _: first_ended.set())
        first.result(), second.result()
    graphs = []
    torch.compile(lambda x: x.sin(), backend=lambda graph, _: graphs.append(graph) or graph)(X_B)
    assert len(graphs) == 1


def test_a_transformer_gives_its_own_outputs():
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    encoder, head = nn.TransformerEncoder(layer, 1).eval().requires_grad_(False), nn.Linear(16, 1)
    tokens, padding = torch.randn(64, 8, 16), torch.arange(8) >= torch.randint(2, 9, (64, 1))
    optimizer = SpliceOptimizer(head.parameters(), 3, steps_per_epoch=1)

    def features():
        return encoder(tokens, src_key_padding_mask=padding).mean(1)

    y = features()[:, :3].sum(1)
    optimizer.step(lambda: mse(head, features(), y))
    assert mse(head, features(), y) < 1e-6


def test_activation_checkpointing_around_the_head():
    head, _ = on_b(lambda head, x, y: mse(lambda x: checkpoint(head, x, use_reentrant=False), x, y))
    assert mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)


@pytest.mark.parametrize("column", [0, 50])
def test_the_closure_sees_a_nan_batch_and_may_skip_it(column):
    X = torch.randn(1000, 100)
    y, head = X[:, :3].sum(1), nn.Linear(100, 1)
    X[750, column] = math.nan
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=10)

    def guarded(rows):
        loss = mse(head, X[rows], y[rows])
        return None if loss.isnan() else loss

    epochs(optimizer, lambda rows: lambda: guarded(rows), 1000, 100, 2, shuffle=False)
    assert optimizer.support.tolist() == [0, 1, 2]


@pytest.mark.parametrize("place", [0, 2])
def test_a_batch_of_ignored_labels_may_come_anywhere(place):
    X, y = planted("multinomial", outputs=3, size=1)
    y[150 * place : 150 * place + 150] = -100
    head = linear(30, 3)
    optimizer = SpliceOptimizer(head, 1, per="row", steps_per_epoch=4)
    epochs(optimizer, lambda i: lambda: F.cross_entropy(head(X[i]), y[i]), 600, 150, shuffle=False)
    best = full_batch(X, y, "multinomial", 1, outputs=3, per="row").loss
    assert F.cross_entropy(head(X), y).item() == approx(best, rel=1e-3)


@pytest.mark.parametrize("temperature", [1, 2])
@pytest.mark.parametrize("length", [1, 3, 4, 12])
def test_epochs_that_do_not_cover_the_data_get_a_warning(length, temperature):
    X, y = planted("logistic", 1200)
    X, y, head = X[y.argsort()], y.sort().values, linear(30)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=length)

    def closure_on(rows):
        return lambda: TORCH_LOSSES["logistic"](head(X[rows])[:, 0] / temperature, y[rows])

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        epochs(optimizer, closure_on, 1200, 100, 2, shuffle=False)
    assert any("cover the same data" in str(it.message) for it in caught) == (length < 12)


@pytest.mark.parametrize(("mean", "declared"), [(30, True), (1e4, True), (1e5, False)])
def test_poisson_counts_of_any_size(mean, declared):
    X = torch.cat([torch.randn(1280, 10), (torch.rand(1280, 40) < 0.003).float()], 1)
    y, head = torch.poisson(mean * (0.2 * X[:, :3].sum(1)).exp()), nn.Linear(50, 1)
    optimizer = SpliceOptimizer(head, 10, steps_per_epoch=10)

    def half_deviance():
        z, t = head(X)[:, 0].detach().double(), y.double()
        return float((z.exp() - t * z - t + torch.xlogy(t, t)).mean())

    def closure_on(rows):
        if declared:
            return HeadLoss(head, X[rows], y[rows], "poisson")
        return lambda: F.poisson_nll_loss(head(X[rows])[:, 0], y[rows])

    ends = []
    while not optimizer.converged:
        epochs(optimizer, closure_on, 1280, 128, 1)
        ends.append(half_deviance())
        assert len(ends) < 15 and ends[-1] <= 1.001 * min(ends)
    SpliceOptimizer(head, 10).solve(HeadLoss(head, X, y, "poisson"))
    assert ends[-1] == approx(half_deviance(), rel=0.01)


def test_collinear_columns_in_single_precision():
    """Smooth spectra, whose neighbouring columns differ in the third digit."""
    waves = (torch.arange(12)[:, None] * torch.linspace(0, 1.5, 60)).cos()
    factors = torch.randn(240, 12)
    X, y = factors * 0.35 ** torch.arange(12) @ waves, factors[:, :6].sum(1)
    y = y + 0.1 * torch.randn(240)
    head = nn.Linear(60, 1)
    optimizer = SpliceOptimizer(head, 8, steps_per_epoch=8)
    epochs(optimizer, lambda rows: lambda: mse(head, X[rows], y[rows]), 240, 30)
    assert mse(head, X, y).item() < 1.02 * full_batch(X, y, "squared", 8).loss
