"""Many classes: labels stay labels, and what cannot fit in memory is refused at once."""

import json
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import build, flat, linear
from torch.utils._python_dispatch import TorchDispatchMode

from torchscope import HeadLoss, SpliceOptimizer
from torchscope._head.head_loss import problem_of
from torchscope._head.losses.classification import LabelledMultinomial, Multinomial
from torchscope._optimizer.optimizer import driver_of
from torchscope._selection.folds import make_folds
from torchscope._support import memory
from torchscope._support.ranks import Ranks

ALONE = Ranks(None, torch.device("cpu"))


class Largest(TorchDispatchMode):
    """Notes the size of the largest tensor that any call returns."""

    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


def test_a_head_loss_and_its_folds_make_no_table_of_classes():
    X, labels, head = torch.randn(900, 4), torch.arange(900) % 300, torch.nn.Linear(4, 300)
    with Largest() as largest:
        folds = make_folds(HeadLoss(head, X, labels, "multinomial"), 3, None, 0, ALONE)
    assert largest.entries <= X.numel()
    assert all(labels[fold.test].unique().tolist() == list(range(300)) for fold in folds)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_labels_give_the_derivatives_of_one_hot_probabilities(batch):
    labels, weights = torch.randint(5, (20,)), torch.rand(20)
    predictor = 30 * torch.randn(*batch, 5, 20, dtype=torch.float64)
    labelled, dense = (
        problem_of(
            HeadLoss(linear(2, 5), torch.ones(20, 2), y, "multinomial", sample_weight=weights),
            ALONE,
        ).loss
        for y in (labels, F.one_hot(labels, 5))
    )
    assert (type(labelled), type(dense)) == (LabelledMultinomial, Multinomial)
    assert torch.equal(labelled.targets, dense.targets)
    found, expected = (loss.derivatives(predictor, curved=True) for loss in (labelled, dense))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("smoothing", "expected"), [(0.0, LabelledMultinomial), (0.1, Multinomial)]
)
def test_labels_are_recognised_as_labels_in_a_closure(smoothing, expected):
    X, labels, head = torch.randn(60, 5), torch.arange(60) % 12, torch.nn.Linear(5, 12)
    labels[::7] = -100
    optimizer = SpliceOptimizer(head, 2, unit="column")
    result = optimizer.solve(lambda: F.cross_entropy(head(X), labels, label_smoothing=smoothing))
    assert type(driver_of(optimizer).stepper.source.problem.loss) is expected
    assert result.loss == approx(F.cross_entropy(head(X), labels, label_smoothing=smoothing).item())


@pytest.mark.parametrize("way", ["head", "plain", "stream", "stream without a length"])
@pytest.mark.parametrize("tables", [5, 30])
def test_a_fit_is_refused_only_if_its_tables_do_not_fit(monkeypatch, way, tables):
    X, labels = torch.randn(200, 6, dtype=torch.float64), torch.arange(200) % 10
    kind = "plain" if way == "plain" else "head"
    head, optimizer, closure = build(kind, X, labels, 2, "multinomial", outputs=10, unit="column")
    batches = list(zip(X.split(20), labels.split(20), strict=True))
    if way == "stream without a length":
        batches = type("Loader", (), {"__iter__": lambda _, kept=batches: iter(kept)})()
    if way.startswith("stream"):
        closure = HeadLoss.from_loader(head, batches, "multinomial", stream=True)
    monkeypatch.setattr(memory, "_SURELY_FITS", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda device: tables * 200 * 10 * 8)
    if tables == 30:
        assert optimizer.solve(closure).status.startswith("converged")
        return
    before = flat(head)
    with pytest.raises(ValueError, match=r"rows x 10 outputs need about .* GB .* a sample"):
        optimizer.solve(closure)
    assert torch.equal(flat(head), before)


UNDER_A_CAP = """
import json, resource, torch, torchscope as ts, torch.nn.functional as F
torch.set_num_threads(1)
X, y, head = torch.randn(40_000, 16), torch.arange(40_000) % 20_000, torch.nn.Linear(16, 20_000)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (2 << 30),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
loss, optimizer = ts.HeadLoss(head, X, y, "multinomial"), ts.SpliceOptimizer(head, 2, per="row")
batches = list(zip(X.split(500), y.split(500)))
messages = []
for attempt in (
    loss,
    lambda: optimizer.solve(loss),
    lambda: optimizer.solve(lambda: F.cross_entropy(head(X), y)),
    lambda: optimizer.solve(ts.HeadLoss.from_loader(head, batches, "multinomial", stream=True)),
    lambda: ts.sparsity_path(optimizer, loss, [1, 2]),
    lambda: ts.cross_validate(optimizer, loss, [1, 2], folds=2),
):
    try:
        attempt()
    except ValueError as error:
        messages.append(str(error))
print(json.dumps(messages))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_every_way_in_is_refused_under_a_cap_on_memory_and_time():
    messages = json.loads(subprocess.check_output([sys.executable, "-c", UNDER_A_CAP]))
    assert len(messages) == 6
    assert all("rows x 20,000 outputs need about" in message for message in messages)
    assert messages[1].startswith("40,000 rows x 20,000 outputs need about 35.2 GB")
