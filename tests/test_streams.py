"""Data that is never held: streams, closures that sum over batches, and X on the host."""

import copy
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, TORCH_LOSSES, flat, least_squares, linear, problem_b, run
from test_devices import Watcher
from torch.utils.data import DataLoader, TensorDataset

from torchscope import HeadLoss, SpliceOptimizer, cross_validate, datasets, sparsity_path
from torchscope._closure import recognition
from torchscope._head.data import column_sums, design, placement
from torchscope._optimizer.optimizer import driver_of
from torchscope._optimizer.sources import passes
from torchscope._support import devices
from torchscope._support.ranks import Ranks

X, y, TRUTH = datasets.make_linear(500, 600, 5)
SMALL = [torch.tensor(part) for part in problem_b()]
SCORES = torch.stack([y, X[:, 7] - X[:, 300], X[:, 90]], 1)
CLASSES = (2 * SCORES + torch.randn(500, 3, generator=torch.Generator().manual_seed(0))).argmax(1)


class Shuffled:
    """Counts its passes. `change(X, y, number)` gives the data of each."""

    def __init__(self, X, y, size=96, change=None):
        self.data, self.size, self.change, self.passes = (X, y), size, change, 0

    def __iter__(self):
        self.passes += 1
        X, y = self.change(*self.data, self.passes) if self.change else self.data
        for rows in torch.randperm(len(X), device="cpu").split(self.size):
            yield X[rows], y[rows]


def streamed(head, loader, loss="squared", *args, **options):
    return HeadLoss.from_loader(head, loader, loss, *args, stream=True, **options)


CASES = {
    "squared": (y, "squared", 1, 5, {}),
    "logistic": (y > 0, "logistic", 1, 5, {}),
    "signs": (y.sign(), "logistic", 1, 5, {"search": "paper"}),
    "poisson": (y.exp().round(), "poisson", 1, 5, {}),
    "custom": (y, F.smooth_l1_loss, 1, 5, {}),
    "bounds": (y, "huber", 1, 3, {"bounds": (0, None), "keep": [1]}),
    "groups": (y, "squared", 1, 4, {"unit": np.arange(600) // 3}),
    "runs": (y, "squared", 1, 1, {"per": 200}),
    "weights": (y, "squared", 1, 5, {"start": "weights"}),
    "outputs": (SCORES, "squared", 3, 2, {"per": "row"}),
    "classes": (CLASSES, "multinomial", 3, 6, {"unit": "column"}),
    "ignored": (CLASSES.masked_fill(X[:, 0] > 0.5, -100), "multinomial", 3, 5, {}),
    "nothing": (y, "squared", 1, 0, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_stream_ends_where_the_fit_in_memory_does(device, case):
    target, loss, outputs, sparsity, options = CASES[case]
    head, loader = linear(600, outputs, device=device), Shuffled(X, target)
    held = HeadLoss(head, X, target, loss, l2=1e-2)
    result = SpliceOptimizer(head, sparsity, **options).solve(streamed(head, loader, loss, l2=1e-2))
    assert result.loss == approx(held().item()) and loader.passes <= 8
    assert result.status.startswith("converged") and result.structure == "head"
    assert result.loss <= 1.002 * SpliceOptimizer(head, sparsity, **options).solve(held).loss


@pytest.mark.parametrize("bias", [True, False])
def test_a_twin_and_a_column_that_only_helps_later_are_found_in_any_units(bias):
    data = X.clone()
    # Column 1 is a noisy twin of 0, and column 2 only cancels the noise in 3.
    data[:, 1], data[:, 3] = X[:, 0] + 0.05 * X[:, 100], X[:, 200] + X[:, 2]
    target = X[:, 0] + X[:, 200] + 0.01 * X[:, 400] + 0.2 * X[:, 500] + 0.01 * X[:, 0].roll(1)
    data = (data * torch.logspace(-1, 4, 600) + 10 * bias).float()
    head = linear(600, dtype=torch.float32, bias=bias)
    optimizer = SpliceOptimizer(head, 5, start=[1, 200, 500, 400, 77])
    assert 0 in optimizer.solve(streamed(head, Shuffled(data, target))).support
    data[:, 200] = data[:, 201]
    result = SpliceOptimizer(head, 5).solve(streamed(head, Shuffled(data, target)))
    assert result.support.tolist() == [0, 2, 3, 400, 500]


@pytest.mark.parametrize("most", [1 << 25, 600])
def test_a_gain_is_that_of_adding_the_column(monkeypatch, most):
    monkeypatch.setattr(column_sums, "_MAX_PRODUCTS", most)
    data, live = X + 50, [3, 4, 250]
    loss, values = least_squares(data.numpy(), y.numpy(), live)
    weight = (
        torch.zeros(1, 600)
        .double()
        .index_copy(1, torch.tensor(live), torch.tensor(values[None, :3]))
    )
    slopes = 2 * (weight @ data.T + values[3] - y)
    sums = column_sums.ColumnSums(weight, moments=True)
    for rows, part in zip(data.split(70), slopes.split(70, 1), strict=True):
        sums.add(rows, part, torch.full_like(part, 2.0))
    sums.finish(Ranks(None, X.device), 1 / 500, centred=True)
    gradient, curvature = sums.gains(0.0)
    for column in (2, 5, 251, 599):
        gain = loss - least_squares(data.numpy(), y.numpy(), [*live, column])[0]
        found = (gradient**2 / curvature / 2)[0, column].item()
        assert found == approx(gain) if most > 600 else 0 < found < gain


def test_the_features_are_never_held():
    data, target, truth = datasets.make_linear(1500, 2000, 5, dtype=torch.float32)
    backbone, outputs = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Hardtanh(-9, 9)), []
    backbone.register_forward_hook(lambda _, __, output: outputs.append(weakref.ref(output)))
    head, loader = linear(2000, dtype=torch.float32), Shuffled(data, target, 50)
    with Watcher() as watcher:
        result = SpliceOptimizer(head, 5).solve(streamed(head, loader, "squared", backbone))
    assert torch.equal(result.support, truth.nonzero()[:, 0]) and backbone.training
    assert loader.passes <= 5 and len(outputs) == 30 * loader.passes
    assert watcher.largest < data.numel() / 5 and not any(
        output() is not None for output in outputs
    )


def test_the_users_loop_takes_the_passes_of_solve_and_then_stays_converged():
    head, loaders = linear(600), [Shuffled(X, y), Shuffled(X, y)]
    expected = SpliceOptimizer(head, 5).solve(streamed(head, loaders[0])).loss
    optimizer, closure = SpliceOptimizer(head, 5), streamed(head, loaders[1])
    assert run(optimizer, closure)[-1] == approx(expected)
    assert loaders[1].passes <= loaders[0].passes + 1
    before, weights = loaders[1].passes, flat(head)
    optimizer.step(closure)
    assert optimizer.converged and loaders[1].passes == before + 1
    assert torch.equal(flat(head), weights)


def test_new_data_between_fits_is_fitted_and_a_checkpoint_resumes():
    data, head = X.clone(), linear(600)
    optimizer, closure = SpliceOptimizer(head, 5), streamed(head, Shuffled(data, y))
    optimizer.step(closure)
    _, resumed, copied = copy.deepcopy((head, optimizer, closure))
    assert resumed.solve(copied).loss == approx(optimizer.solve(closure).loss)
    # The loss at the present weights does not notice this.
    spare = int((TRUTH == 0).nonzero()[0])
    data[:, spare] = y
    assert optimizer.solve(closure).loss < 1e-20 and spare in optimizer.support


@pytest.mark.parametrize("loss", ["multinomial", F.cross_entropy])
def test_a_call_is_one_pass_with_the_gradient_of_all_rows(loss):
    head, weights, found = linear(600, 3), torch.rand(500), []
    loader = DataLoader(TensorDataset(X, CLASSES), batch_size=128)
    for stream in (False, True):
        head.zero_grad()
        value = HeadLoss.from_loader(
            head, loader, loss, l2=0.1, sample_weight=weights, stream=stream
        )()
        (3 * value).backward()
        found.append((value.item(), head.weight.grad, head.bias.grad))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(("loss", "sizes"), [("squared", range(14)), (F.mse_loss, [4, 5])])
def test_the_sizes_of_a_path_share_their_passes(loss, sizes):
    head, loader = linear(600), Shuffled(X, y)
    expected = sparsity_path(SpliceOptimizer(head, 1), HeadLoss(head, X, y, "squared"), sizes)
    path = sparsity_path(SpliceOptimizer(head, 1), streamed(head, loader, loss), sizes)
    assert loader.passes <= 8
    for size, result, other in zip(sizes, path.results, expected.results, strict=True):
        assert result.loss <= 1.005 * other.loss
        path.load(size)
        assert result.loss == approx(F.mse_loss(head(X)[:, 0], y).item())
    assert torch.equal(path.select("ebic").support, TRUTH.nonzero()[:, 0])


def test_a_stream_in_inference_mode_under_autocast_and_with_another_default_device():
    head, backbone = linear(8, dtype=torch.float32), linear(8, 8, dtype=torch.float32)
    backbone.weight.data, loader = torch.eye(8), Shuffled(SMALL[0].float(), SMALL[1], 16)
    with torch.autocast("cpu", torch.bfloat16):
        closures = [
            HeadLoss.from_loader(head, loader, "squared", backbone, stream=stream)
            for stream in (False, True)
        ]
    with torch.inference_mode(), torch.device("meta"):
        losses = [SpliceOptimizer(head, 3).solve(closure).loss for closure in closures]
    assert losses[1] == approx(losses[0]) != approx(BEST, rel=1e-4)


CHANGES = {
    "noise": lambda X, y, _: (X + 0.01 * torch.randn_like(X), y),
    "one column": lambda X, y, number: (X.index_fill(1, torch.tensor([9]), number), y),
    "other targets": lambda X, y, number: (X, y + number),
    "other pairs": lambda X, y, number: (X, y.roll(number)),
    "a dropped row": lambda X, y, number: (X[number : number + 490], y[number : number + 490]),
    "fewer rows": lambda X, y, number: (X[number:], y[number:]),
    "later on": lambda X, y, number: (X * (1 + (number > 2)), y),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("path", [False, True])
def test_data_that_changes_between_passes_is_refused(change, path):
    head = linear(600)
    before, optimizer = flat(head), SpliceOptimizer(head, 5)
    closure = streamed(head, Shuffled(X, y, change=CHANGES[change]))
    with pytest.raises(ValueError, match=r"changed between passes.*augmentation"):
        sparsity_path(optimizer, closure, [4, 5]) if path else optimizer.solve(closure)
    assert torch.equal(flat(head), before)


def test_what_a_stream_cannot_do_is_refused():
    head, batches = linear(8), list(zip(*(part.split(16) for part in SMALL), strict=True))

    def solve(*args, **options):
        SpliceOptimizer(head, 3).solve(streamed(head, *args, **options))

    class Wrapped:
        once = iter(batches)

        def __iter__(self):
            return self.once

    for loader in (iter(batches), (batch for batch in batches), Wrapped(), []):
        with pytest.raises((TypeError, ValueError), match="one-shot"):
            solve(loader)
    with pytest.raises(ValueError, match="risk sets"):
        solve(batches, "cox")
    with pytest.raises(ValueError, match="not the mean of its rows"):
        solve(batches, lambda z, y: (z - y).square().sum())
    with pytest.raises(ValueError, match="stream=True"):
        cross_validate(SpliceOptimizer(head, 3), streamed(head, batches), [1, 2])
    for rows in (39, 41):
        with pytest.raises(ValueError, match=rf"sample_weight has shape \({rows},\)"):
            solve(batches, sample_weight=torch.ones(rows))
    with pytest.raises(ValueError, match="do not shuffle under sample_weight"):
        solve(Shuffled(*SMALL), sample_weight=torch.rand(40))
    with pytest.raises(ValueError, match="only one class"):
        solve([(SMALL[0], torch.ones(40))], "logistic")
    batches[1] = batches[1][0].clone(), batches[1][1]
    batches[1][0][2, 5] = torch.nan
    with pytest.raises(ValueError, match=r"batch from row 16: X\[2, 5\] is NaN"):
        solve(batches)


@pytest.mark.parametrize(
    ("case", "shuffle"), [("logistic", False), ("classes", True), ("weights", True)]
)
def test_a_summed_closure_has_no_cliff_where_its_rows_are_no_longer_copied(
    monkeypatch, case, shuffle
):
    target, loss, outputs, sparsity, options = CASES[case]
    target = target if outputs > 1 else target.double()[:, None]
    loader, results = DataLoader(TensorDataset(X, target), 125, shuffle), []
    for most in (X.numel(), X.numel() - 1):
        monkeypatch.setattr(recognition, "_MAX_COPY", most)
        torch.manual_seed(0)
        head = linear(600, outputs)

        def closure(head=head):
            total = 0.0
            for rows, part in loader:
                value = (
                    TORCH_LOSSES[loss](head(rows), part) + head.weight.square().sum() / 200
                ) / 4
                value.backward()
                total += value.detach()
            return total

        results.append(SpliceOptimizer(head, sparsity, **options).solve(closure))
    copied, unheld = results
    assert copied.structure == unheld.structure == "head" and unheld.loss == approx(
        closure().item()
    )
    assert unheld.loss <= 1.002 * copied.loss and unheld.evaluations <= copied.evaluations + 4 < 25


def test_a_summed_closure_with_an_unnamed_loss_and_a_transposed_weight(monkeypatch):
    monkeypatch.setattr(recognition, "_MAX_COPY", 0)
    weight = torch.zeros(600, 3, dtype=torch.float64, requires_grad=True)

    def closure():
        return F.smooth_l1_loss(torch.cat([rows.clone() @ weight for rows in X.split(250)]), SCORES)

    result = SpliceOptimizer(weight, 8).solve(closure)
    assert result.structure == "head" and result.loss == approx(closure().item())
    assert weight.nonzero()[:, 0].tolist() == sorted([7, 90, 300, *TRUTH.nonzero()[:, 0].tolist()])


@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
def test_products_with_a_matrix_on_the_host(device, monkeypatch, dtype):
    monkeypatch.setattr(design, "_CHUNK", 5000)
    matrix, close = X.to(dtype), torch.testing.assert_close
    host, exact = design.HostDesign(matrix, torch.float64, device), matrix.double().to(device)
    left, right = exact.T[:3], exact[:3]
    close(host.correlate(left), left @ exact)
    close(host.outputs(right), right @ exact.T)
    close(host.columns(torch.tensor([4, 9], device=device), exact.dtype), exact.T[[4, 9]])
    shifted = exact - exact[2]
    close(host.moments(left[0], host.pivot(2)), left[0] @ torch.stack([shifted, shifted**2]))


def test_large_or_mapped_data_stays_on_the_host(monkeypatch, tmp_path):
    other = torch.device("meta")
    assert placement.placed(X, other, None).is_meta and placement.placed(X, other, True) is X
    monkeypatch.setattr(placement, "_SURELY_FITS", X.nbytes - 1)
    assert placement.placed(X, other, None) is X and placement.placed(X, other, False).is_meta
    np.save(tmp_path / "X.npy", X)
    mapped = np.asarray(np.load(tmp_path / "X.npy", mmap_mode="r"))[:400]
    assert HeadLoss(linear(600), mapped, y[:400], "squared").stream


def suppressed(rows):
    """A near copy of a useful column, and six columns that help only all together."""
    data = torch.randn(rows, 200, dtype=torch.float64)
    data[:, 1] = data[:, 0] + 0.1 * data[:, 1]
    hidden = torch.randn(rows, dtype=torch.float64)
    data[:, 199] = 0.02 * hidden - data[:, 194:199].sum(1)
    return data, 2 * data[:, 0] + hidden + 0.1 * torch.randn(rows)


def test_correlated_data_gets_the_columns_that_help_only_together():
    data, target = suppressed(6000)
    optimizer, loader = SpliceOptimizer(head := linear(200), 7), Shuffled(data, target, 1000)
    result = optimizer.solve(streamed(head, loader))
    assert result.support.tolist() == [0, *range(194, 200)] and loader.passes <= 6


@pytest.mark.parametrize(("copy_noise", "columns"), [(1.0, 64), (1e-1, 128), (1e-3, 128)])
def test_a_tall_stream_holds_more_columns_only_if_they_are_correlated(
    monkeypatch, copy_noise, columns
):
    monkeypatch.setattr(passes, "_ENTRIES", 0)
    monkeypatch.setattr(passes, "_LEAST_HARD_ENTRIES", 0)
    data = torch.randn(500, 600)
    data[:, 1] = data[:, 0] + copy_noise * data[:, 1]
    head = linear(600, dtype=torch.float32)
    optimizer = SpliceOptimizer(head, 2)
    optimizer.solve(streamed(head, Shuffled(data, data[:, 0] + data[:, 9] + y.float() / 100)))
    assert len(driver_of(optimizer).stepper.source.problem.design.index) == 2 + columns


def test_a_screening_tells_collinear_float32_columns_apart(monkeypatch):
    """Of many near copies of a live column, the useful one differs from it the least."""
    monkeypatch.setattr(passes, "_ENTRIES", 0)
    monkeypatch.setattr(passes, "_LEAST_HARD_ENTRIES", 0)
    base, noise = torch.randn(500, 1), torch.randn(500, 600)
    data = base + 1e-2 * noise
    data[:, 0], data[:, 300] = base[:, 0], base[:, 0] + 1e-4 * noise[:, 300]
    head, target = linear(600, dtype=torch.float32), base[:, 0] + noise[:, 300]
    optimizer = SpliceOptimizer(head, 2, keep=[0])
    assert optimizer.solve(streamed(head, Shuffled(data, target))).support.tolist() == [0, 300]


def test_a_pass_starts_the_loader_once():
    class Eager(list):
        starts = 0

        def __iter__(self):
            self.starts += 1
            return super().__iter__()

    loader = Eager([SMALL])
    streamed(linear(8), loader)()
    assert loader.starts == 1


@pytest.mark.parametrize(("device", "waits"), [("cuda", False), ("mps", True), ("cpu", True)])
def test_only_a_copy_to_cuda_does_not_wait(device, waits):
    tensor = mock.Mock(is_cpu=True)
    devices.sent(tensor, torch.device(device))
    tensor.to.assert_called_once_with(torch.device(device), non_blocking=not waits)
