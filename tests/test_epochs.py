"""The mini-batch loop, against closed forms, scikit-learn and the full-batch fit."""

import copy
import datetime
import io
import math
import os
import pickle
import weakref

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from pytest import approx
from sklearn.linear_model import LogisticRegression
from support import BEST, TORCH_LOSSES, best_subset, closure_for, flat, linear, numpy, problem_b
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torchscope import HeadLoss, SpliceOptimizer

X_B, Y_B = map(torch.tensor, problem_b())


def planted(loss, n=600, p=30, outputs=1, size=3, bias=0.0, scale=1.0, dtype=torch.float64):
    """Each output depends on `size` columns."""
    X, weight = torch.randn(n, p, dtype=dtype), torch.zeros(outputs, p, dtype=dtype)
    for row in weight:
        row[torch.randperm(p)[:size]] = scale * torch.randn(size, dtype=dtype).sign()
    z = X @ weight.T + bias
    if loss == "multinomial":
        return X, torch.multinomial(z.softmax(1), 1)[:, 0]
    draw = {"logistic": lambda: z.sigmoid().bernoulli(), "poisson": lambda: torch.poisson(z.exp())}
    draw["gamma"] = lambda: z.exp() * torch.empty_like(z).exponential_()
    return X, draw.get(loss, lambda: z + 0.5 * torch.randn_like(z))().squeeze(-1)


def epochs(optimizer, closure_on, n, batch, count=None, shuffle=True):
    """Run `count` epochs, or until convergence. `closure_on` takes a batch's rows."""
    for epoch in range(count or 40):
        for rows in (torch.randperm(n) if shuffle else torch.arange(n)).split(batch):
            optimizer.step(closure_on(rows))
        if count is None and optimizer.converged:
            return epoch + 1
    assert count is not None, "no convergence"


def looped(
    X, y, loss, sparsity, l2=0.0, outputs=1, batch=64, kind="plain", shuffle=True, **options
):
    head = linear(X.shape[1], outputs, dtype=X.dtype)
    length = math.ceil(len(X) / batch)
    optimizer = SpliceOptimizer(head, sparsity, steps_per_epoch=length, **options)

    def closure_on(rows):
        return closure_for(kind, head, X[rows], y[rows], loss, l2)

    epochs(optimizer, closure_on, len(X), batch, shuffle=shuffle)
    return head, optimizer, HeadLoss(head, X, y, loss, l2=l2)().item()


def full_batch(X, y, loss, sparsity, l2=0.0, outputs=1, **options):
    head = linear(X.shape[1], outputs, dtype=X.dtype)
    return SpliceOptimizer(head, sparsity, **options).solve(HeadLoss(head, X, y, loss, l2=l2))


def on_b(function, sparsity=3, params=None, count=None, **options):
    """Problem B in batches of 12, 12, 12 and 4, under `function(head, x, y)`."""
    head = linear(8)
    optimizer = SpliceOptimizer(params or head, sparsity, steps_per_epoch=4, **options)
    epochs(optimizer, lambda rows: lambda: function(head, X_B[rows], Y_B[rows]), 40, 12, count)
    return head, optimizer


def mse(head, x, y, **options):
    return F.mse_loss(head(x)[:, 0], y, **options)


@pytest.mark.parametrize(
    "function",
    [
        mse,
        lambda head, x, y: mse(head, x, y, reduction="sum"),
        lambda head, x, y: (x @ head.weight[0] + head.bias - y).square().mean(),
        lambda head, x, y: (head.weight @ x.T + head.bias - y).square().mean() * 1e-9 + 1e-9,
        lambda head, x, y: mse(head, x[:2], y[:2]) * 2 + mse(head, x[2:], y[2:]) * (len(y) - 2),
        lambda head, x, y: (
            (torch.sparse.mm(x.to_sparse(), head.weight.T)[:, 0] + head.bias - y).square().mean()
        ),
    ],
)
def test_every_row_counts_alike_however_the_loss_is_written(function):
    head, optimizer = on_b(function)
    assert optimizer.support.tolist() == [1, 4, 6]
    assert mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ({"sparsity": 0}, 12.6615),
        ({"sparsity": 20}, 0.00746113),
        ({"keep": [0]}, 2.37168),
        ({"sparsity": 2, "unit": [0, 0, 1, 1, 2, 2, 3, 3]}, 2.36945),
        ({"sparsity": 2, "bounds": (0, None)}, 4.26576),
        ({"sparsity": 1, "per": 4}, 2.42992),
        ({"search": "paper"}, BEST),
    ],
)
def test_budgets_give_the_enumerated_answers(options, loss):
    assert mse(on_b(mse, **options)[0], X_B, Y_B).item() == approx(loss, rel=1e-5)


def test_a_ridge_on_weight_and_bias_gives_the_closed_form():
    def ridged(head, x, y):
        return mse(head, x + 3, y) + 0.1 * sum(p.square().sum() for p in head.parameters())

    head, optimizer = on_b(ridged)
    design = np.column_stack([numpy(X_B[:, optimizer.support]) + 3, np.ones(40)])
    expected = np.linalg.solve(design.T @ design / 40 + 0.1 * np.eye(4), design.T @ numpy(Y_B) / 40)
    assert numpy(flat(head)[flat(head) != 0]) == approx(expected, rel=1e-5)


def test_columns_in_any_units_and_a_head_without_a_bias():
    X = X_B * torch.tensor([1e3, 1e-3, 1, 1, 1, 1, 1, 1e3])
    X[:, 0], X[:, 2], X[:, 4] = 0, 1, X[:, 4] + 1e3
    _, optimizer, loss = looped(X.float(), Y_B.float(), "squared", 3, batch=12)
    assert optimizer.support.tolist() == [1, 4, 6] and loss == approx(BEST, rel=1e-2)
    weight = nn.Parameter(torch.ones(8, 2, dtype=torch.float64))
    optimizer = SpliceOptimizer(weight, 3, unit="row", steps_per_epoch=4)
    Y = torch.stack([Y_B, -Y_B], 1)
    epochs(optimizer, lambda rows: lambda: F.mse_loss(X_B[rows] @ weight, Y[rows]), 40, 12)
    expected = torch.linalg.lstsq(X_B[:, [1, 4, 6]], Y).solution
    assert torch.allclose(weight[[1, 4, 6]], expected) and weight.count_nonzero() == 6


@pytest.mark.parametrize("sorted_by_class", [False, True])
def test_a_rare_class_among_many_columns_gets_scikit_learns_fit(sorted_by_class):
    X, y = planted("logistic", 2000, 700, size=4, bias=-5.0, scale=1.2, dtype=torch.float32)
    assert 0.02 < y.mean() < 0.07
    X, y = (X[y.argsort()], y.sort().values) if sorted_by_class else (X, y)
    head, optimizer, _ = looped(X, y, "logistic", 4, 1e-3, batch=256, shuffle=not sorted_by_class)
    assert torch.equal(optimizer.support, full_batch(X, y, "logistic", 4, 1e-3).support)
    model = LogisticRegression(C=0.5, tol=1e-8).fit(numpy(X[:, optimizer.support]), numpy(y))
    assert numpy(head.weight[0, optimizer.support]) == approx(model.coef_[0], rel=0.03)


@pytest.mark.parametrize(
    ("loss", "outputs", "sparsity", "options"),
    [
        ("poisson", 1, 3, {}),
        ("logistic", 3, 3, {"per": "row"}),
        ("squared", 3, 9, {}),
        ("squared", 3, [1, 2, 3], {"per": "row"}),
        ("squared", 3, 5, {"unit": "column"}),
        ("squared", 3, 2, {"unit": "row"}),
        ("multinomial", 2, 4, {}),
        ("multinomial", 3, 4, {"unit": "column"}),
        # Too many classes for one Hessian.
        ("multinomial", 24, 2, {"per": "row"}),
        ("multinomial", 24, 8, {"unit": "column"}),
        ("multinomial", 24, 30, {}),
    ],
)
def test_the_loop_reaches_the_full_batch_loss(loss, outputs, sparsity, options):
    X, y = planted(loss, outputs=outputs)
    found = looped(X, y, loss, sparsity, 1e-2, outputs, 160, **options)[2]
    best = full_batch(X, y, loss, sparsity, 1e-2, outputs, **options).loss
    assert found <= best + (0.01 if outputs > 3 else 0.001) * abs(best)


@pytest.mark.parametrize("loss", ["huber", "gamma", F.smooth_l1_loss])
def test_a_head_loss_for_each_batch_takes_other_losses(loss):
    X, y = planted(loss)
    found = looped(X, y, loss, 3, 1e-3, batch=160, kind="head")[2]
    assert found == approx(full_batch(X, y, loss, 3, 1e-3).loss, rel=1e-3)


def test_large_counts_and_an_outlying_row_do_not_overflow():
    X = X_B.float()
    X[0, 1], counts = -40, (5 * X[:, 1]).exp().round()
    counts[0] = 0
    head, optimizer, _ = looped(X, counts, "poisson", 1, batch=12)
    assert optimizer.support.tolist() == [1] and head.weight[0, 1].item() == approx(5, rel=0.01)


def test_ignored_labels_and_class_weights():
    X, y = planted("multinomial", outputs=3)
    y[torch.rand(600) < torch.linspace(0, 0.9, 600)] = -100
    weights, fitted = torch.tensor([1.0, 3.0, 0.5], dtype=torch.float64), []
    for length in (None, 4):
        head = linear(30, 3)

        def loss(rows, head=head):
            total = F.cross_entropy(head(X[rows]), y[rows], weights, reduction="sum")
            return total / (y[rows] >= 0).sum() + 0.01 * head.weight.square().sum()

        optimizer = SpliceOptimizer(head, 4, unit="column", steps_per_epoch=length)
        epochs(optimizer, lambda rows, f=loss: lambda: f(rows), 600, 600 // (length or 1), None, 0)
        fitted.append(loss(slice(None)).item())
    assert fitted[1] == approx(fitted[0], rel=1e-3)


def test_a_head_loss_counts_only_the_labelled_rows_of_its_batch():
    X, y = planted("logistic")
    y[310:450], y[460:] = -100, -100
    y[300:302], y[450:452] = torch.tensor([0, 1]), torch.tensor([0, 1])
    found = looped(X, y, "logistic", 3, 1e-2, batch=150, kind="head", shuffle=False)[2]
    assert found == approx(full_batch(X, y, "logistic", 3, 1e-2).loss, rel=1e-3)


def test_a_head_loss_must_hold_all_of_params():
    head, stray = linear(8), torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = SpliceOptimizer([head.weight, stray], 3, steps_per_epoch=1)
    with pytest.raises(ValueError, match="not the layer given as params"):
        optimizer.step(HeadLoss(head, X_B, Y_B, "squared"))


def test_soft_labels_are_recognised_in_single_precision():
    X, y = planted("multinomial", outputs=2, size=1, dtype=torch.float32)
    soft = F.one_hot(y) * 0.9 + 0.05
    head = linear(30, 2, dtype=torch.float32)
    optimizer = SpliceOptimizer(head, 2, unit="column", steps_per_epoch=2)
    epochs(optimizer, lambda rows: lambda: F.cross_entropy(head(X[rows]), soft[rows]), 600, 300)
    best = full_batch(X, soft, "multinomial", 2, outputs=2, unit="column").loss
    assert F.cross_entropy(head(X), soft).item() == approx(best, rel=1e-3)


def test_autocast_around_the_step():
    X, y = planted("multinomial", outputs=3, size=1, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found = looped(X, y, "multinomial", 1, 1e-2, 3, 300, per="row")[2]
    assert found == approx(full_batch(X, y, "multinomial", 1, 1e-2, 3, per="row").loss, rel=2e-3)


def test_separable_data_and_noisy_epochs_come_to_an_end():
    head, optimizer, loss = looped(X_B, (X_B[:, 1] > 0).double(), "logistic", 1, batch=20)
    assert optimizer.support.tolist() == [1] and loss < 1e-3 and flat(head).isfinite().all()
    head, optimizer = on_b(lambda head, x, y: mse(head, x + 0.01 * torch.randn_like(x), y))
    assert mse(head, X_B, Y_B).item() < 1.05 * BEST


def test_a_step_calls_once_keeps_the_budget_and_no_rows():
    X, y = planted("logistic", 1000, 400)
    head, calls, sizes = linear(400), [], []
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=8)
    for step, rows in enumerate([*torch.arange(1000).split(128)] * 2):
        x, before, calls = X[rows], copy.deepcopy(head), []

        def closure(x=x, rows=rows, calls=calls):
            calls.append(F.binary_cross_entropy_with_logits(head(x)[:, 0], y[rows]))
            return calls[-1]

        loss = optimizer.step(closure)
        assert len(calls) == 1 and head.weight.count_nonzero() <= 3
        if step:
            assert loss == approx(closure_for("plain", before, x, y[rows], "logistic")().item())
        sizes.append(len(pickle.dumps(optimizer.state_dict())))
        alive = weakref.ref(x.untyped_storage())
        del x, closure, calls
        assert not alive(), step
    assert max(sizes) < 1.1 * sizes[0]


def test_adam_gets_the_backbones_ordinary_gradient_and_both_learn():
    X = torch.randn(600, 4, dtype=torch.float64)
    y = (X[:, 0] * X[:, 1] > 0).long()
    backbone = nn.Sequential(linear(4, 32), nn.Dropout(0.05), nn.ReLU())
    head = linear(32, 2)
    adam = torch.optim.Adam(backbone.parameters(), 0.01)
    optimizer = SpliceOptimizer(head, 6, steps_per_epoch=10)
    for step in range(100):
        rows, state = torch.arange(60) + step % 10 * 60, torch.get_rng_state()
        twin = copy.deepcopy(nn.Sequential(backbone, head))

        def closure(model=None, rows=rows):
            model = model or nn.Sequential(backbone, head)
            loss = F.cross_entropy(model(X[rows]), y[rows]) + 1e-3 * model[1].weight.square().sum()
            loss.backward()
            return loss

        adam.zero_grad()
        optimizer.step(closure)
        if step == 25:
            torch.set_rng_state(state)
            twin.zero_grad()
            closure(twin)
            assert torch.allclose(twin[0][0].weight.grad, backbone[0].weight.grad)
        adam.step()
    assert (head(backbone.eval()(X)).argmax(1) == y).double().mean() > 0.9


def test_a_bias_that_is_not_ours_is_an_offset():
    X, y = planted("logistic", bias=-1.0)
    head = linear(30)
    head.bias.requires_grad_(False).fill_(-1)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4)
    epochs(
        optimizer, lambda rows: closure_for("plain", head, X[rows], y[rows], "logistic"), 600, 150
    )
    closure = HeadLoss(head, X, y, "logistic")
    assert closure().item() == approx(optimizer.solve(closure).loss, rel=1e-3)


def test_sparsity_weights_and_data_may_change_on_the_way():
    head, optimizer = on_b(mse)

    def run(y=Y_B, count=None):
        epochs(optimizer, lambda rows: lambda: mse(head, X_B[rows], y[rows]), 40, 12, count)
        return optimizer.support.tolist()

    optimizer.param_groups[0]["sparsity"] = 2
    assert not optimizer.converged
    for rows in torch.arange(40).split(12):
        optimizer.step(lambda rows=rows: mse(head, X_B[rows], Y_B[rows]))
        assert head.weight.count_nonzero() == 2
    assert run() == [1, 4]
    optimizer.param_groups[0]["sparsity"] = 4
    assert run() == best_subset(numpy(X_B), numpy(Y_B), 4)[1]
    head.weight.data.zero_()[0, 7] = 1
    assert {0, 2} < set(run(X_B[:, 0] - X_B[:, 2] + Y_B / 100, 2))


def through_a_file(head, optimizer, _):
    buffer = io.BytesIO()
    torch.save([head.state_dict(), optimizer.state_dict()], buffer)
    weights, state = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    other = copy.deepcopy(head)
    other.load_state_dict(weights)
    resumed = SpliceOptimizer(other, 1)
    resumed.load_state_dict(state)
    return other, resumed


def through_shards(head, optimizer, folder):
    dcp.save(dict(enumerate(get_state_dict(head, optimizer))), checkpoint_id=folder)
    other = linear(400, dtype=head.weight.dtype)
    resumed = SpliceOptimizer(other, 1, steps_per_epoch=1)
    state = dict(zip("01", get_state_dict(other, resumed), strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(other, resumed, model_state_dict=state["0"], optim_state_dict=state["1"])
    return other, resumed


def by_pickle(head, optimizer, _):
    return pickle.loads(pickle.dumps((head, optimizer)))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize(
    ("copied", "at", "dtype"),
    [(through_a_file, 6, torch.bfloat16), (through_shards, 1, None), (by_pickle, 5, None)],
)
def test_a_checkpoint_in_mid_epoch_resumes_to_the_same_weights(copied, at, dtype, tmp_path):
    X, y = planted("logistic", 400, 400)
    batches = [*torch.arange(400).split(100)] * 3

    def run(head, optimizer, batches):
        for rows in batches:
            optimizer.step(closure_for("plain", head, X[rows], y[rows], "logistic", 1e-2))
        return flat(head)

    head = linear(400, dtype=dtype or torch.float32)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4)
    keys = [set(entry) for entry in optimizer.state_dict()["state"].values()]
    run(head, optimizer, batches[:at])
    assert keys == [set(entry) for entry in optimizer.state_dict()["state"].values()]
    resumed = run(*copied(head, optimizer, tmp_path), batches[at:])
    assert torch.equal(resumed, run(head, optimizer, batches[at:]))
    assert torch.equal(optimizer.support, full_batch(X, y, "logistic", 3, 1e-2).support)


def test_a_full_batch_state_goes_on_in_the_loop_and_a_damaged_one_is_refused():
    head = linear(8)
    first = SpliceOptimizer(head, 3)
    first.solve(lambda: mse(head, X_B[:20], Y_B[:20]))
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4)
    assert first.state_dict()["state"][0]["format_version"] == 1
    optimizer.load_state_dict(first.state_dict())
    epochs(optimizer, lambda rows: lambda: mse(head, X_B[rows], Y_B[rows]), 40, 12)
    assert mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)
    saved = copy.deepcopy(optimizer.state_dict())
    assert saved["state"][0]["format_version"] == 3
    saved["state"][0]["epoch"] = saved["state"][0]["epoch"][:100]
    with pytest.raises(ValueError, match="damaged"):
        optimizer.load_state_dict(saved)
    assert optimizer.converged


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda head, x, y: mse(head, x, y) + head.weight.abs().sum(), "another way"),
        (lambda head, x, y: mse(head, x + head.weight, y), "features depend"),
        (lambda head, x, y: F.mse_loss(x @ head.weight[0].exp(), y), "leave steps_per_epoch out"),
        (lambda head, x, y: mse(head, x, y / 0), "not finite"),
        (lambda head, x, y: mse(head, x / 0, y), "X.*inf"),
    ],
)
def test_a_closure_that_cannot_be_served_is_refused_at_the_first_step(function, message):
    head = linear(8)
    before, optimizer = flat(head), SpliceOptimizer(head, 3, steps_per_epoch=4)
    with pytest.raises(ValueError, match=message):
        optimizer.step(lambda: function(head, X_B[:12], Y_B[:12]))
    assert torch.equal(flat(head), before)
    epochs(optimizer, lambda rows: lambda: mse(head, X_B[rows], Y_B[rows]), 40, 12)
    assert optimizer.support.tolist() == [1, 4, 6]


def test_bad_options_and_later_faults():
    for value in (0, 2.5, "4"):
        with pytest.raises((ValueError, TypeError), match="steps_per_epoch"):
            SpliceOptimizer(linear(8), 3, steps_per_epoch=value)
    model = nn.Sequential(linear(8, 2), linear(2))
    with pytest.raises(ValueError, match="one linear layer"):
        SpliceOptimizer(model, 3, steps_per_epoch=4).step(lambda: mse(model, X_B, Y_B))
    head, optimizer = on_b(mse, count=1)
    with pytest.raises(ValueError, match="not finite"):
        optimizer.step(lambda: mse(head, X_B, Y_B * math.nan))
    with pytest.raises(ValueError, match="seemed at the first step"):
        optimizer.step(lambda: mse(head, X_B, Y_B) + head.weight.abs().sum())
    # A skipped batch counts as a step of its epoch.
    for _ in range(3):
        for rows in [*torch.arange(40).split(14), None]:
            optimizer.step(
                lambda rows=rows: rows if rows is None else mse(head, X_B[rows], Y_B[rows])
            )
    assert optimizer.converged and mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)


def test_a_slowly_drifting_backbone_gets_no_warning():
    head, X = linear(8), X_B.clone()
    optimizer = SpliceOptimizer(head, 3)
    for _ in range(6):
        X.add_(0.003 * torch.randn_like(X))
        optimizer.step(lambda: mse(head, X, Y_B))
    assert optimizer.support.tolist() == [1, 4, 6]


def join_two_ranks(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    torch.set_num_threads(1)
    address, timeout = f"file://{folder}/store", datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", address, timeout, 2, rank)
    torch.manual_seed(0)


def rank_main(rank, folder):
    join_two_ranks(rank, folder)
    X, y = planted("logistic", 600, 400)
    data = TensorDataset(X, y)
    loader = DataLoader(data, 64, sampler=DistributedSampler(data))
    scale, head = nn.PReLU(init=1.0, dtype=torch.float64), linear(400)
    model = nn.parallel.DistributedDataParallel(nn.Sequential(scale, head))
    options = {"steps_per_epoch": len(loader), "process_group": dist.group.WORLD}
    optimizer = SpliceOptimizer(head, 3, **options)
    for epoch in range(6):
        loader.sampler.set_epoch(epoch)
        for step, (x, target) in enumerate(loader):
            if (epoch, step) == (1, 2):
                # Usually only rank 0 saves.
                saved = [optimizer.state_dict()]
                dist.broadcast_object_list(saved)
                optimizer.load_state_dict(saved[0])

            def closure(x=x, target=target):
                model.zero_grad()
                loss = TORCH_LOSSES["logistic"](model(x)[:, 0], target)
                loss.backward()
                return loss

            optimizer.step(closure)
    best = full_batch(X, y, "logistic", 3).loss
    excess = TORCH_LOSSES["logistic"](head(X)[:, 0], y).item() / best - 1
    torch.save((flat(head), scale.weight.grad, excess), folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_ranks_with_a_distributed_sampler(tmp_path):
    torch.multiprocessing.spawn(rank_main, (tmp_path,), 2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first[0], second[0]) and abs(first[2]) < 1e-3
    # The backbone's gradients were averaged as usual.
    assert first[1] == second[1] != 0
