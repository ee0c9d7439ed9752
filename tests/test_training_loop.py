"""The loop without a closure, and the hooks that serve it."""

import copy
import gc
import io
import itertools
import pickle
import subprocess
import sys
import weakref
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from pytest import approx
from support import BEST, TORCH_LOSSES, flat, linear
from test_epochs import X_B, Y_B, epochs, full_batch, join_two_ranks, mse, planted
from torch import nn

from torchscope import HeadLoss, SpliceOptimizer


def train(optimizer, loss_on, n, batch, count=8, every=1, scale=1.0):
    """The loop that is written for Adam, with a step after `every` batches."""
    for _ in range(count):
        batches = torch.randperm(n).split(batch)
        for first in range(0, len(batches), every):
            optimizer.zero_grad()
            for rows in batches[first : first + every]:
                (scale * loss_on(rows) / every).backward()
            optimizer.step()


def on_b(function=mse, **options):
    head = linear(8)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4, **options)
    train(optimizer, lambda rows: function(head, X_B[rows], Y_B[rows]), 40, 12, 3)
    return head, optimizer


@pytest.mark.parametrize(("every", "scale"), [(1, 1.0), (4, 1024.0), (1, 1e-3)])
@pytest.mark.parametrize(
    ("loss", "outputs"), [("squared", 1), ("logistic", 1), ("poisson", 1), ("multinomial", 3)]
)
def test_the_ordinary_loop_reaches_the_full_batch_loss(loss, outputs, every, scale):
    X, y = planted(loss, outputs=outputs, scale=0.6, dtype=torch.float32)
    head = linear(30, outputs, dtype=torch.float32)
    optimizer = SpliceOptimizer(head, 3, per="row", steps_per_epoch=8 // every, weight_decay=0.05)

    def loss_on(rows):
        return TORCH_LOSSES[loss](head(X[rows]).squeeze(1), y[rows])

    train(optimizer, loss_on, 600, 80, 8, every, scale)
    best = full_batch(X, y, loss, 3, 0.05, outputs, per="row").loss
    assert HeadLoss(head, X, y, loss, l2=0.05)().item() == approx(best, abs=5e-4)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y, w: F.binary_cross_entropy_with_logits(z, y, pos_weight=z.new_tensor(4.0)),
        lambda z, y, w: F.binary_cross_entropy_with_logits(z, 0.1 + 0.8 * y, w),
        lambda z, y, w: F.binary_cross_entropy_with_logits(z, y, reduction="sum"),
        lambda z, y, w: F.binary_cross_entropy_with_logits(z, y, reduction="sum") / len(y),
        lambda z, y, w: (w * (z - y) ** 2).mean(),
    ],
)
def test_weights_soft_labels_and_sums_mean_what_they_do_on_all_rows(loss):
    (X, y), weights = planted("logistic", bias=-1.0), torch.rand(600, dtype=torch.float64) * 3
    head, other = linear(30), linear(30)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4, weight_decay=0.1)
    train(optimizer, lambda rows: loss(head(X[rows])[:, 0], y[rows], weights[rows]), 600, 150, 10)
    # Of a sum, a batch has a quarter.
    share = loss(y[:1], y[:1], y[:1]) / loss(y[[0, 0]], y[[0, 0]], y[[0, 0]]) < 0.6
    SpliceOptimizer(other, 3, weight_decay=0.4 if share else 0.1).solve(
        lambda: loss(other(X)[:, 0], y, weights)
    )
    assert flat(head) == approx(flat(other), abs=0.02)


def weighted_mean(z, y, w):
    return (F.cross_entropy(z, y, reduction="none") * w).sum() / w.sum()


@pytest.mark.parametrize(
    ("loss", "n", "batch"),
    [
        (lambda z, y, w: F.cross_entropy(z, 0.9 * F.one_hot(y, 3).double() + 0.1 / 3), 301, 100),
        (lambda z, y, w: F.cross_entropy(z, y, reduction="sum") / len(y), 301, 100),
        (lambda z, y, w: F.cross_entropy(z, y, reduction="sum") / len(y), 60, 3),
        (lambda z, y, w: weighted_mean(z, y, w / 1000), 300, 100),
        (lambda z, y, w: weighted_mean(z, y, w / 30), 300, 100),
    ],
)
def test_weight_decay_beside_a_sum_that_is_divided_into_a_mean(loss, n, batch):
    """Torch itself computes the cross-entropy of soft labels in that way."""
    X, y = planted("multinomial", n, 4, outputs=3, size=2)
    weights, head, other = 1 + torch.rand(n, dtype=torch.float64), linear(4, 3), linear(4, 3)
    optimizer = SpliceOptimizer(head, 12, steps_per_epoch=-(-n // batch), weight_decay=0.1)
    train(optimizer, lambda rows: loss(head(X[rows]), y[rows], weights[rows]), n, batch, 6)
    SpliceOptimizer(other, 12, weight_decay=0.1).solve(lambda: loss(other(X), y, weights))
    assert head.weight.detach() == approx(other.weight.detach(), abs=0.02)


def test_a_gradient_scaler_with_skipped_steps_clipping_autocast_and_validation():
    X, y = planted("multinomial", outputs=3, size=1, dtype=torch.float32)
    head = linear(30, 3, dtype=torch.float32)
    optimizer = SpliceOptimizer(head, 1, per="row", steps_per_epoch=6, weight_decay=0.02)
    scaler, scales = torch.amp.GradScaler("cpu", 2.0**24, growth_interval=9), []
    for _ in range(10):
        for rows in torch.randperm(600).split(100):
            optimizer.zero_grad()
            with torch.autocast("cpu", torch.float16):
                loss = F.cross_entropy(head(X[rows]), y[rows])
            scaler.scale(loss).backward()
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(head.parameters(), 0.01)
            scaler.step(optimizer)
            scaler.update()
            scales.append(scaler.get_scale())
            # A validation pass, also one that forgets `no_grad`.
            F.cross_entropy(head(X[:50]), 2 - y[:50])
    assert any(later < earlier for earlier, later in itertools.pairwise(scales[12:]))
    best = full_batch(X, y, "multinomial", 1, 0.02, 3, per="row").loss
    assert HeadLoss(head, X, y, "multinomial", l2=0.02)().item() == approx(best, rel=5e-3)


def test_a_loss_times_its_rows_is_not_taken_for_a_falling_loss_scale():
    head = linear(8)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=2)
    train(optimizer, lambda rows: mse(head, X_B[rows], Y_B[rows]), 40, 12, 1, 2)
    for _ in range(3):
        for pair in torch.arange(40).split(20):
            for rows in pair.split(16):
                (mse(head, X_B[rows], Y_B[rows] + 1) * len(rows)).backward()
            optimizer.step()
    assert mse(head, X_B, Y_B + 1).item() == approx(BEST, rel=1e-5)


COUNTING = """
import strict_device, torch, torchscope
x, y = torch.randn(64, 200).to(strict_device.DEVICE), torch.arange(64).to(strict_device.DEVICE) % 5
head = torch.nn.Linear(200, 5, device=strict_device.DEVICE)
optimizer = torchscope.SpliceOptimizer(head, 2, per="row", steps_per_epoch=20, weight_decay=0.01)
for steps in (20, 19):
    with strict_device.counting() as counts:
        for _ in range(steps):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(head(x), y).backward()
            optimizer.step()
print(counts.launches / steps, counts.waits)
"""


@pytest.mark.skipif(not torch.__version__.startswith("2.13"), reason="needs the strict device")
def test_steps_within_an_epoch_make_few_launches_and_no_wait():
    printed = subprocess.check_output([sys.executable, "-c", COUNTING], cwd=Path(__file__).parent)
    launches, waits = map(float, printed.split())
    assert 10 < launches <= 80 and waits == 0


def test_a_backbone_gets_its_ordinary_gradients_from_the_same_backward_pass():
    X = torch.randn(600, 4, dtype=torch.float64)
    y = (X[:, 0] * X[:, 1] > 0).long()
    model = nn.Sequential(linear(4, 32), nn.ReLU(), linear(32, 2))
    adam = torch.optim.Adam(model[0].parameters(), 0.01)
    optimizer = SpliceOptimizer(model[2], 6, steps_per_epoch=10, weight_decay=2e-3)
    for rows in torch.arange(600).split(60) * 10:
        model.zero_grad()
        twin = copy.deepcopy(model)
        for each in (twin, model):
            F.cross_entropy(each(X[rows]), y[rows]).backward()
        assert all(map(torch.equal, *([p.grad for p in m.parameters()] for m in (twin, model))))
        optimizer.step()
        adam.step()
    assert (model(X).argmax(1) == y).double().mean() > 0.9


def test_a_buffer_that_is_refilled_between_accumulated_batches():
    head, buffer = linear(8), torch.empty(10, 8, dtype=torch.float64)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=1)
    train(optimizer, lambda rows: mse(head, buffer.copy_(X_B[rows]), Y_B[rows]), 40, 10, 2, 4)
    assert mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)


def test_many_accumulated_batches_all_count():
    X, y = planted("squared", 300, 10)
    head = linear(10)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=1)
    train(optimizer, lambda rows: mse(head, X[rows], y[rows]), 300, 2, 2, 150)
    assert mse(head, X, y).item() == approx(full_batch(X, y, "squared", 3).loss, rel=1e-6)


def test_split_groups_tokens_and_outputs_that_are_changed_in_place():
    head = linear(8)
    groups = [{"params": [head.weight]}, {"params": [head.bias], "weight_decay": 0.0}]
    optimizer = SpliceOptimizer(groups, 3, steps_per_epoch=2)

    def loss_on(rows):
        return head(X_B[rows].view(4, 5, 8)).sub_(Y_B[rows].view(4, 5, 1)).square().mean()

    train(optimizer, loss_on, 40, 20, 3)
    assert optimizer.converged and mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)


def test_two_heads_share_a_loss():
    heads = linear(8), linear(8)
    optimizers = [SpliceOptimizer(head, 3, steps_per_epoch=2) for head in heads]
    for rows in torch.arange(40).split(20) * 2:
        (mse(heads[0], X_B[rows], Y_B[rows]) + mse(heads[1], X_B[rows], -Y_B[rows])).backward()
        for optimizer in optimizers:
            optimizer.step()
    assert flat(heads[0]) == approx(-flat(heads[1]))
    assert mse(heads[0], X_B, Y_B).item() == approx(BEST, rel=1e-5)


def test_a_ridge_in_the_loss_is_the_same_as_weight_decay():
    head = on_b(lambda head, x, y: mse(head, x, y) + 0.05 * head.weight.square().sum())[0]
    assert flat(head) == approx(flat(on_b(weight_decay=0.1)[0]), rel=1e-6)
    assert head.weight.norm() < 0.97 * on_b()[0].weight.norm()


@pytest.mark.parametrize("place", ["before the batch", "before the step"])
def test_weight_decay_may_follow_a_schedule(place):
    head = linear(8)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4)
    for step, rows in enumerate(torch.arange(40).split(12) * 3):
        change = {"weight_decay": 0.1 + 0.01 * (11 - step)}
        optimizer.param_groups[0].update(change if place == "before the batch" else {})
        mse(head, X_B[rows], Y_B[rows]).backward()
        optimizer.param_groups[0].update(change)
        optimizer.step()
    assert flat(head) == approx(flat(on_b(weight_decay=0.1)[0]), rel=1e-5)


def test_a_lower_sparsity_in_mid_epoch_is_searched_at_its_end():
    head, optimizer = on_b()
    for step, rows in enumerate(torch.arange(40).split(12)):
        optimizer.param_groups[0]["sparsity"] = 3 if step < 2 else 2
        mse(head, X_B[rows], Y_B[rows]).backward()
        optimizer.step()
    assert mse(head, X_B, Y_B).item() == approx(full_batch(X_B, Y_B, "squared", 2).loss, rel=1e-6)


def test_a_penalty_on_the_bias_that_begins_later_is_reported():
    head, optimizer = on_b()
    (mse(head, X_B, Y_B) + 0.1 * sum(it.square().sum() for it in head.parameters())).backward()
    with pytest.raises(ValueError, match="penalty on the bias"):
        optimizer.step()


def apart(head, x, y):
    head.weight.square().sum().backward()
    return mse(head, x, y)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda head, x, y: F.huber_loss(head(x)[:, 0], y), "not be identified.*gradient.*closure"),
        (lambda head, x, y: F.mse_loss(head(x)[:, 0].tanh(), y), "not be identified.*closure"),
        (lambda head, x, y: mse(head, x, y) + 1e-6 * head.weight.abs().sum(), "another way"),
        (lambda head, x, y: mse(head, x, y) + head.bias.abs().sum(), "another way"),
        (apart, "did not see.*weight_decay"),
        (lambda head, x, y: F.mse_loss(x @ head.weight[0], y), "did not see.*closure"),
        (lambda head, x, y: mse(head, x, y / 0), "not finite"),
    ],
)
def test_what_is_not_served_is_reported_by_the_first_step(function, message):
    head = linear(8)
    before, optimizer = flat(head), SpliceOptimizer(head, 3, steps_per_epoch=4)
    function(head, X_B[:12], Y_B[:12]).backward()
    with pytest.raises(ValueError, match=message):
        optimizer.step()
    assert torch.equal(flat(head), before)
    train(optimizer, lambda rows: mse(head, X_B[rows], Y_B[rows]), 40, 12, 3)
    assert optimizer.support.tolist() == [1, 4, 6]


def test_gradients_that_are_set_by_hand_are_reported():
    head = linear(8)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4)
    (head.weight.grad,) = torch.autograd.grad(mse(head, X_B, Y_B), head.weight)
    with pytest.raises(ValueError, match="did not see"):
        optimizer.step()


def test_an_optimizer_that_is_unpickled_before_its_module_finds_it():
    head = linear(8)
    both = SpliceOptimizer(head, 3, steps_per_epoch=4), head
    optimizer, head = pickle.loads(pickle.dumps(both))
    train(optimizer, lambda rows: mse(head, X_B[rows], Y_B[rows]), 40, 12, 3)
    assert mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)


def test_other_optimizers_may_fit_the_head_while_its_hook_is_there():
    head, first = on_b()
    for optimizer in (first, SpliceOptimizer(head, 3)):
        assert optimizer.solve(lambda: mse(head, X_B, -Y_B)).loss == approx(BEST, rel=1e-5)
    second = SpliceOptimizer(head, 2, steps_per_epoch=4)
    train(second, lambda rows: mse(head, X_B[rows], Y_B[rows]), 40, 12, 2)
    assert second.support.tolist() == [1, 4]


def test_a_loss_that_changes_its_kind_is_reported_within_an_epoch():
    head, optimizer = on_b()
    with pytest.raises(ValueError, match="not be identified"):
        train(optimizer, lambda rows: F.l1_loss(head(X_B[rows])[:, 0], Y_B[rows]), 40, 12, 1)


def test_a_network_is_refused_with_the_remedies():
    model = nn.Sequential(linear(8, 2), nn.ReLU(), linear(2))
    for params in (model, model[0]):
        optimizer = SpliceOptimizer(params, 3, steps_per_epoch=4)
        mse(model, X_B, Y_B).backward()
        with pytest.raises(ValueError, match=r"torchscope\.prune.*full-batch closure"):
            optimizer.step()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_module_stays_ordinary_and_the_hooks_go_with_the_optimizer():
    (head, optimizer), plain = on_b(), linear(8)
    assert b"torchscope" not in pickle.dumps(head)
    for twin in (copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert vars(twin).keys() == vars(plain).keys() and type(twin(X_B)) is torch.Tensor
    whole = torch.compile(head, fullgraph=True, backend="aot_eager")
    exported = [torch.export.export(head, (X_B,), strict=strict).module() for strict in (0, 1)]
    traced = torch.jit.script(head), torch.jit.trace(head, X_B), torch.fx.symbolic_trace(head)
    for form in (whole, *exported, *traced):
        assert torch.allclose(form(X_B), head(X_B))
    del optimizer
    assert not head._forward_hooks and not head.weight._backward_hooks
    assert "__getstate__" not in vars(head) and type(head(X_B)) is torch.Tensor


def test_a_loss_prints_and_is_stored_like_any_tensor():
    head, _optimizer = on_b()
    loss, plain = mse(head, X_B, Y_B), mse(copy.deepcopy(head), X_B, Y_B)
    assert (repr(loss), f"{loss:.3f}") == (repr(plain), f"{plain:.3f}")
    assert b"torchscope" not in pickle.dumps(loss) and type(loss.detach()) is torch.Tensor


@pytest.mark.parametrize("with_loss", [False, True])
def test_a_compiled_model_runs_compiled(with_loss):
    torch.compiler.reset()
    runs = []

    def backend(graph, inputs):
        compiled = torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
        return lambda *args: (runs.append(1), compiled(*args))[1]

    head = linear(8)

    def model(x, y):
        outputs = head(x.asinh().sinh())[:, 0]
        return F.mse_loss(outputs, y) if with_loss else outputs

    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=2)
    compiled = torch.compile(model, backend=backend)

    def loss_on(rows):
        found = compiled(X_B[rows], Y_B[rows])
        return found if with_loss else F.mse_loss(found, Y_B[rows])

    train(optimizer, loss_on, 40, 20, 3)
    assert len(runs) >= 6 and mse(head, X_B, Y_B).item() == approx(BEST, rel=1e-5)


@pytest.mark.parametrize("running", [False, True])
def test_memory_is_bounded_without_a_step(running):
    head = linear(8)
    optimizer, log = SpliceOptimizer(head, 3, steps_per_epoch=4), []
    train(optimizer, lambda rows: mse(head, X_B[rows], Y_B[rows]), 40, 12, running)
    for _ in range(400):
        x = X_B[:13].clone()
        log.append(mse(head, x, Y_B[:13]))
        log[-1].backward()
    alive = weakref.ref(x.untyped_storage())
    del x
    held = sum(type(it) is torch.Tensor and it.shape == (13, 1) for it in gc.get_objects())
    assert not alive() and held < 300


def through_state_dicts(head, optimizer):
    buffer = io.BytesIO()
    torch.save(optimizer.state_dict(), buffer)
    other = copy.deepcopy(head)
    resumed = SpliceOptimizer(other, 1)
    resumed.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    return other, resumed


@pytest.mark.parametrize("copied", [through_state_dicts, lambda *both: copy.deepcopy(both)])
def test_a_run_resumes_in_mid_epoch(copied):
    X, y = planted("logistic", 400, 40)
    batches = [*torch.arange(400).split(100)] * 3

    def run(head, optimizer, batches):
        for rows in batches:
            TORCH_LOSSES["logistic"](head(X[rows])[:, 0], y[rows]).backward()
            optimizer.step()
        return flat(head)

    heads = [linear(40)]
    heads.append(copy.deepcopy(heads[0]))
    whole, broken = ((head, SpliceOptimizer(head, 3, steps_per_epoch=4)) for head in heads)
    run(*broken, batches[:6])
    assert run(*copied(*broken), batches[6:]) == approx(run(*whole, batches), rel=1e-9)


@pytest.mark.parametrize("function", [F.mse_loss, F.smooth_l1_loss])
def test_a_trained_head_is_not_left_at_a_fit_to_a_part_of_an_epoch(function):
    head = linear(8)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4)

    def loss_on(rows):
        return function(head(X_B[rows])[:, 0], Y_B[rows])

    epochs(optimizer, lambda rows: lambda: loss_on(rows), 40, 12, shuffle=False)
    best = loss_on(slice(None)).item()
    for step, rows in enumerate(torch.arange(40).split(12) * 3):
        if step == 3:
            # Another option discards the epoch's sums, with four rows to go.
            optimizer.param_groups[0]["seed"] = 1
        optimizer.step(lambda rows=rows: loss_on(rows))
        assert step % 4 < 3 or loss_on(slice(None)).item() <= best * 1.001


def test_the_loops_with_and_without_a_closure_agree():
    head = linear(8)
    optimizer = SpliceOptimizer(head, 3, steps_per_epoch=4, weight_decay=0.2)
    epochs(optimizer, lambda rows: lambda: mse(head, X_B[rows], Y_B[rows]), 40, 12)
    assert flat(head) == approx(flat(on_b(weight_decay=0.2)[0]), rel=1e-6)


def rank_main(rank, folder):
    join_two_ranks(rank, folder)
    X, y = planted("logistic", 600, 100)
    head = linear(100)
    model = nn.parallel.DistributedDataParallel(head, find_unused_parameters=True)
    options = {"steps_per_epoch": 3, "process_group": dist.group.WORLD, "weight_decay": 0.01}
    optimizer = SpliceOptimizer(model, 3, **options)

    def loss_on(rows):
        return TORCH_LOSSES["logistic"](model(X[rank::2][rows])[:, 0], y[rank::2][rows])

    train(optimizer, loss_on, 300, 50, 7, 2)
    best = full_batch(X, y, "logistic", 3, 0.01).loss
    excess = HeadLoss(head, X, y, "logistic", l2=0.01)().item() / best - 1
    torch.save((flat(head), excess), folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_distributed_data_parallel_with_accumulation(tmp_path):
    torch.multiprocessing.spawn(rank_main, (tmp_path,), 2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first[0], second[0]) and abs(first[1]) < 1e-3
