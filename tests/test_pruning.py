"""`prune` on single layers: budgets, the fit, damping, dtypes and arguments."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from torch import nn
from torch.nn.utils import prune as torch_prune

from torchscope import prune
from torchscope._pruning import gram
from torchscope._solvers.largest import largest_in_runs


def correlated(rows, width):
    mixing = torch.randn(width, width, generator=torch.Generator().manual_seed(1))
    return torch.randn(rows, width) @ (torch.eye(width) + 0.2 * mixing)


def pruned(dense, X, *args, **options):
    layer = copy.deepcopy(dense)
    return layer, prune(layer, [X], *args, **options)


@torch.no_grad()
def error(layer, dense, X):
    """For layers without a bias."""
    wanted = dense(X).double()
    return float((layer(X).double() - wanted).square().sum() / wanted.square().sum())


def by_magnitude(dense):
    layer = copy.deepcopy(dense)
    runs = layer.weight.detach().view(-1, 4)
    runs.scatter_(1, runs.abs().argsort(1)[:, :2], 0.0)
    return layer


@pytest.mark.parametrize("length", [1, 4, 16, 17, 60])
@pytest.mark.parametrize("levels", [2, 1000])
def test_the_selection_is_exact_also_with_ties(length, levels):
    scores = torch.randint(levels, (7, length)).float()
    for count in {0, 1, length // 2, length}:
        mask = largest_in_runs(scores, count, length)
        kept = scores[mask].view(7, count).sort(descending=True).values
        assert torch.equal(kept, scores.topk(count).values)


@pytest.mark.parametrize("amount", [0, 0.0, 0.25, 0.33, 0.9, 1.0, 5])
def test_amounts_count_as_in_torch(amount, device):
    dense, X = nn.Linear(30, 7, device=device), correlated(100, 30).to(device)
    for per, size in (("row", 30), ("layer", 210)):
        peer = torch_prune.L1Unstructured(amount).prune(torch.rand(size) + 1)
        layer, result = pruned(dense, X, amount, per=per)
        assert torch.equal(result.masks[""], layer.weight != 0)
        assert (result.masks[""].view(-1, size).sum(1) == peer.count_nonzero()).all()
        assert torch.equal(layer.bias, dense.bias)
        assert torch.equal(layer.weight, dense.weight) == (amount == 0)


@pytest.mark.parametrize(
    "width, counts", [(8, [2, 2]), (11, [2, 2, 2]), (9, [2, 2, 1]), (3, [2]), (1, [1])]
)
def test_a_short_last_run_keeps_as_many_as_a_whole_one(width, counts):
    layer, _ = pruned(nn.Linear(width, 5), correlated(50, width), pattern="2:4")
    for row in layer.weight:
        assert [int(run.count_nonzero()) for run in row.split(4)] == counts


def test_the_error_is_near_that_of_the_best_masks_and_is_the_one_reported():
    dense, X = nn.Linear(8, 40, bias=False).double(), correlated(200, 8).double()
    layer, result = pruned(dense, X, pattern="2:4", damping=0)
    A, Y = X.numpy(), dense(X).detach().numpy()
    pairs = [itertools.combinations(range(first, first + 4), 2) for first in (0, 4)]
    errors = [np.linalg.lstsq(A[:, a + b], Y)[1] for a, b in itertools.product(*pairs)]
    best = np.min(errors, 0).sum() / np.square(Y).sum()
    assert best <= error(layer, dense, X) < 1.05 * best < 0.8 * error(by_magnitude(dense), dense, X)
    assert result.errors[""] == approx(error(layer, dense, X))
    for weights, targets in zip(layer.weight.detach().numpy(), Y.T, strict=True):
        refit = np.linalg.lstsq(A[:, weights != 0], targets)[0]
        assert weights[weights != 0] == approx(refit, abs=1e-3)


@pytest.mark.parametrize("inputs", ["rare", "few", "dead"])
def test_the_default_damping_holds_weights_that_the_inputs_do_not(inputs):
    mixing = torch.eye(64) + 0.1 * torch.randn(64, 64)
    X, held_out = (torch.randn(n, 64) @ mixing for n in (32 if inputs == "few" else 512, 4000))
    if inputs == "rare":
        X, held_out = (F.gelu(1.5 * A - torch.linspace(0, 10, 64)) for A in (X, held_out))
    if inputs == "dead":
        X[:, :8] = 0
    dense = nn.Linear(64, 32, bias=False)
    layer, _ = pruned(dense, X, pattern="2:4")
    assert error(layer, dense, held_out) < error(by_magnitude(dense), dense, held_out)
    assert layer.weight.abs().max() < 3 * dense.weight.abs().max()


def test_outlying_inputs_do_not_damp_the_others():
    dense, X = nn.Linear(64, 32, bias=False), correlated(1000, 64)
    X[:, 0] = X[:, 4] = 0
    # The outliers will take two places in each row.
    plain = error(pruned(dense, X, 34)[0], dense, X)
    outlying = X.clone()
    outlying[:, [0, 4]] = 1000 * torch.randn(1000, 2)
    assert error(pruned(dense, outlying, 32)[0], dense, X) < 1.1 * plain


@pytest.mark.parametrize("inputs, weights", [(2.0**-80, 1), (2.0**80, 1), (1, 2.0**-80)])
def test_scales_change_nothing(inputs, weights):
    dense, X = nn.Linear(16, 8, bias=False), correlated(100, 16)
    layer, result = pruned(dense, X, 0.5)
    dense.weight.data *= weights
    scaled, scaled_result = pruned(dense, X * inputs, 0.5)
    torch.testing.assert_close(scaled.weight / weights, layer.weight)
    assert scaled_result.errors == approx(result.errors)


def test_many_outputs_and_small_inputs_are_not_shrunk():
    dense, X = nn.Linear(16, 4096, bias=False), 0.05 * correlated(1500, 16)
    layer, _ = pruned(dense, X[:500], pattern="2:4")
    assert error(layer, dense, X[500:]) < 0.8 * error(by_magnitude(dense), dense, X[500:])


def test_inputs_of_zeros_leave_it_to_magnitudes():
    dense = nn.Linear(8, 4)
    layer, result = pruned(dense, torch.zeros(5, 8), pattern="2:4")
    assert torch.equal(result.masks[""], by_magnitude(dense).weight != 0)
    torch.testing.assert_close(layer.weight, by_magnitude(dense).weight)


def test_pruning_twice_changes_nothing():
    X = correlated(100, 16)
    once, _ = pruned(nn.Linear(16, 8), X, pattern="2:4")
    assert torch.equal(pruned(once, X, pattern="2:4")[0].weight, once.weight)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_as_good_as_single(dtype, device):
    dense, X = nn.Linear(32, 16, bias=False).to(device), 100 * correlated(300, 32).to(device)
    single = pruned(dense, X, 0.5)[1].errors[""]
    layer, result = pruned(copy.deepcopy(dense).to(dtype), X.to(dtype), 0.5)
    assert layer.weight.dtype == dtype and (layer.weight.count_nonzero(1) == 16).all()
    assert result.errors[""] == approx(single, rel=0.05)
    assert error(layer.float(), dense, X) == approx(single, rel=0.05)


def test_weights_that_would_overflow_are_not_written():
    layer = nn.Linear(2, 1, bias=False).half()
    nn.init.constant_(layer.weight, 60000)
    with pytest.raises(ValueError, match=r"overflow torch\.float16"):
        prune(layer, torch.full((4, 2), 1e-3).half(), 0.5)
    assert (layer.weight == 60000).all()


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    "kind, options",
    [
        (nn.Conv2d, {"kernel_size": 3, "padding": 1}),
        (nn.Conv2d, {"kernel_size": (2, 3), "padding": "same", "dilation": (1, 2)}),
        (nn.Conv2d, {"kernel_size": 3, "stride": (2, 1), "padding": (0, 2), "groups": 2}),
        (nn.Conv2d, {"kernel_size": 3, "padding": 2, "padding_mode": "reflect"}),
        (nn.Conv2d, {"kernel_size": 1, "padding": "valid"}),
        (nn.Conv1d, {"kernel_size": 4, "padding": "same", "padding_mode": "circular"}),
        (nn.Conv1d, {"kernel_size": 3, "stride": 2, "dilation": 2, "groups": 2}),
    ],
)
def test_a_convolution_is_fitted_to_its_patches(kind, options, monkeypatch):
    monkeypatch.setattr(gram, "_CHUNK", 500)
    dense = kind(8, 6, bias=False, **options)
    X = torch.randn(6, 8, 7, 9) if kind is nn.Conv2d else torch.randn(20, 8, 15)
    X = (X + X.roll(1, 1) + X.roll(1, -1)).relu()
    layer = copy.deepcopy(dense)
    result = prune(layer, [X[:2], X[2], X[3:]], pattern="2:4", damping=0)
    assert (layer.weight.movedim(1, -1).reshape(-1, 4).count_nonzero(1) == 2).all()
    assert torch.equal(result.masks[""], layer.weight != 0)
    assert result.errors[""] == approx(error(layer, dense, X), rel=1e-3)
    F.mse_loss(layer(X), dense(X)).backward()
    kept, removed = (layer.weight.grad[m].norm() for m in (layer.weight != 0, layer.weight == 0))
    assert kept < 0.02 * removed


def test_depthwise_filters_in_channels_last_share_the_budget_of_a_layer():
    dense = nn.Conv2d(6, 6, 3, groups=6, bias=False).to(memory_format=torch.channels_last)
    X = torch.randn(4, 6, 8, 8)
    X[:, 0] *= 100
    layer, result = pruned(dense, X, 0.5, per="layer")
    assert layer.weight.count_nonzero() == 27 and layer.weight[0].count_nonzero() == 9
    assert result.errors[""] == approx(error(layer, dense, X), rel=1e-3)


def test_the_result_prints_and_pickles():
    model = nn.Sequential(nn.Embedding(9, 40), nn.Linear(40, 60))
    result = prune(model, torch.arange(9), 0.25)
    head, row, skipped = str(pickle.loads(pickle.dumps(result))).splitlines()
    assert head.split() == ["layer", "kept", "of", "error"]
    assert row.split() == ["1", "1,800", "2,400", f"{result.errors['1']:.3g}"]
    assert skipped.startswith("skipped 0: Embedding is not")


def test_the_progress_bar(capsys):
    prune(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)), torch.randn(9, 4), 0.5, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options, message",
    [
        ({"amount": None}, "exactly one"),
        ({"pattern": "2:4"}, "exactly one"),
        ({"amount": 1.5}, "amount=1.5"),
        ({"amount": -0.1}, "amount=-0.1"),
        ({"amount": True}, "amount=True"),
        ({"amount": "2:4"}, "amount='2:4'"),
        ({"amount": 50}, "more than the 4 weights per row"),
        ({"amount": None, "pattern": "4:2"}, "pattern='4:2'"),
        ({"amount": None, "pattern": (2, 4)}, "N:M"),
        ({"amount": None, "pattern": "2:4", "per": "layer"}, "applies to amount"),
        ({"per": "column"}, "per='column'"),
        ({"damping": -1}, "damping=-1"),
        ({"layers": ["0", "fc"]}, "'fc', which is not a module"),
        ({"layers": [nn.Linear(4, 4)]}, "a Linear, which is not a module"),
        ({"batches": iter([])}, "batches is empty"),
        ({"batches": 3}, "batches is a int"),
        ({"batches": [(torch.ones(2, 4), torch.ones(2))]}, "leave out any labels"),
        ({"batches": [torch.ones(2, 4), torch.full((2, 4), torch.nan)]}, "layer '0' holds nan"),
    ],
)
def test_bad_arguments_change_nothing(options, message):
    model = nn.Sequential(nn.Linear(4, 4))
    before = model[0].weight.clone()
    with pytest.raises((ValueError, TypeError), match=message):
        prune(model, **{"batches": [torch.randn(9, 4)], "amount": 0.5} | options)
    assert torch.equal(model[0].weight, before)
