"""Data as people hold it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from pytest import approx
from scipy import sparse
from support import BEST, fit, flat, least_squares, linear, problem_b
from torch.utils.data import DataLoader, TensorDataset

from torchscope import HeadLoss, SpliceOptimizer, datasets, sparsity_path

X, y = problem_b()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        np.asfortranarray,
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.repeat(2, -1)[..., ::2],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        np.ndarray.tolist,
        lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a, index=range(40, 0, -1)),
        lambda a: torch.tensor(a, requires_grad=True),
        lambda a: a.reshape(40, -1),
        lambda a: sparse.csr_matrix(a) if a.ndim == 2 else a,
        lambda a: sparse.coo_array(a) if a.ndim == 2 else a,
        lambda a: torch.tensor(a).to_sparse(),
        lambda a: torch.tensor(a).to_sparse_csr() if a.ndim == 2 else a,
    ],
)
def test_containers(device, convert, dtype):
    head = linear(8, dtype=dtype, device=device)
    result = SpliceOptimizer(head, 3).solve(HeadLoss(head, convert(X), convert(y), "squared"))
    assert result.support.tolist() == [1, 4, 6] and result.loss == approx(BEST, rel=1e-5)


@pytest.mark.parametrize(
    "dtype", [torch.bool, torch.int8, torch.int64, torch.float16, torch.bfloat16, torch.float32]
)
@pytest.mark.parametrize("shape", [(60, 8), (1500, 1500)])
def test_feature_dtypes(dtype, shape):
    data = (4 * torch.randn(shape)).to(dtype) if dtype != torch.bool else torch.rand(shape) < 0.5
    exact = data.double().numpy()
    target = exact[:, 1] - exact[:, 5] + 0.1 * np.random.default_rng(0).standard_normal(shape[0])
    _, result = fit("head", data, target, 2, layer={"dtype": torch.float32})
    assert result.support.tolist() == [1, 5]
    assert result.loss == approx(least_squares(exact, target, [1, 5])[0])


def test_a_frame_of_mixed_types():
    frame = pd.DataFrame(X).assign(flag=X[:, 0] > 0, count=np.arange(40, dtype=np.uint32))
    assert fit("head", frame, y, 3)[1].loss == approx(BEST, rel=1e-5)


@pytest.mark.parametrize("labels", [y > 0.5, (y > 0.5) * 1, (y > 0.5) * 1.0, np.sign(y - 0.5)])
def test_label_codings(labels):
    assert fit("head", X, labels, 3, "logistic", 0.01)[1].loss == approx(0.234635, rel=1e-5)


def test_a_memory_map_is_not_copied(tmp_path):
    data, target, truth = datasets.make_linear(1200, 2000, 4)
    np.save(tmp_path / "X.npy", data.half().numpy())
    mapped, head = np.load(tmp_path / "X.npy", mmap_mode="r"), linear(2000, dtype=torch.float32)
    closure = HeadLoss(head, mapped, target, "squared")
    assert closure.X.data_ptr() == mapped.ctypes.data
    assert torch.equal(SpliceOptimizer(head, 4).solve(closure).support, truth.nonzero()[:, 0])


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_sparse_matrix_too_large_to_make_dense(outputs):
    rng = np.random.default_rng(0)
    data = sparse.random_array((100_000, 200_000), density=5e-5, rng=rng, format="csc")
    columns = np.sort(np.argsort(-np.diff(data.indptr))[:3])
    target = data[:, columns] @ rng.uniform(2, 3, (3, outputs)) + 1
    _, result = fit("head", data, target, 3, outputs=outputs, unit="column")
    assert result.support.tolist() == columns.tolist() and result.loss < 1e-15


def changed(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


LABELS, ONES = (y > 0.5) * 1.0, np.ones(40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": changed(X, (3, 2), np.nan)}, r"X\[3, 2\] is NaN.*impute"),
        ({"X": sparse.csr_matrix(changed(X, (3, 2), np.inf))}, r"X\[3, 2\] is inf"),
        ({"y": changed(y, 7, -np.inf)}, r"y\[7\] is -inf"),
        ({"X": X[:, :7]}, r"X has shape \(40, 7\).*8 features"),
        ({"X": X[:, 0]}, r"X has shape \(40,\)"),
        ({"y": y[:39]}, r"y has shape \(39,\).*40 rows"),
        ({"y": X}, r"y has shape \(40, 8\).*1 output"),
        ({"X": X[:0], "y": y[:0]}, "no rows"),
        ({"X": [["a"] * 8] * 40}, "X .*Encode text"),
        ({"X": X * 1j}, "X has dtype.*complex"),
        ({"loss": "mse"}, "loss='mse'.*'squared'"),
        ({"l2": -1}, "l2=-1"),
        ({"loss": "logistic", "y": changed(LABELS, 4, 2)}, r"y\[4\] is 2.0.*0/1"),
        ({"loss": "logistic", "y": ONES}, "only one class"),
        ({"loss": "logistic", "y": LABELS, "sample_weight": LABELS}, "only one class"),
        ({"loss": "multinomial", "y": LABELS}, "loss='logistic'"),
        ({"loss": "multinomial", "head": linear(8, 3), "y": 3 * LABELS}, "is 3.0.*0 to 2"),
        ({"loss": "multinomial", "head": linear(8, 3), "y": ONES}, "only one class"),
        ({"loss": "poisson", "y": changed(ONES, 2, -1)}, r"y\[2\] is -1.0.*negative"),
        ({"loss": "gamma", "y": changed(ONES, 2, 0)}, r"y\[2\] is 0.0.*positive"),
        ({"loss": "cox"}, r"\(time, event\)"),
        ({"loss": "cox", "y": np.column_stack([ONES, 0 * ONES])}, "at least one event"),
        ({"loss": "cox", "y": np.column_stack([LABELS, 2 * ONES])}, r"y\[0, 1\] is 2.0"),
        ({"sample_weight": changed(ONES, 1, -2)}, r"sample_weight\[1\] is -2.0"),
        ({"sample_weight": 0 * ONES}, "sample_weight is zero"),
        ({"sample_weight": ONES[:5]}, r"sample_weight has shape \(5,\)"),
        ({"head": torch.nn.Sequential(linear(8))}, "head is a Sequential.*nn.Linear"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        HeadLoss(**{"head": linear(8), "X": X, "y": y, "loss": "squared"} | arguments)


def test_a_nan_in_large_data_is_found_by_the_first_step():
    data, head = torch.zeros(4200, 4200), linear(4200, dtype=torch.float32)
    data[4100, 17] = torch.nan
    before, closure = flat(head), HeadLoss(head, data, torch.randn(4200), "squared")
    with pytest.raises(ValueError, match=r"X\[4100, 17\] is NaN"):
        SpliceOptimizer(head, 3).step(closure)
    assert torch.equal(flat(head), before)


def test_from_loader_runs_a_frozen_backbone_once(capsys):
    backbone = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.BatchNorm1d(8), torch.nn.ReLU())
    backbone[2].eval()
    rows = []
    backbone.register_forward_hook(lambda _, inputs, output: rows.append(len(output)))
    data, head = torch.tensor(X).float(), linear(8)
    loader = DataLoader(TensorDataset(data, torch.tensor(y)), batch_size=16)
    closure = HeadLoss.from_loader(head, loader, "squared", backbone, l2=0.1, progress=True)
    assert rows == [16, 16, 8] and "3/3" in capsys.readouterr().err
    assert [module.training for module in backbone.modules()] == [True, True, True, False]
    assert not backbone[1].running_mean.any()
    assert closure() == approx(HeadLoss(head, backbone.eval()(data), y, "squared", l2=0.1)())


def test_from_loader_restores_the_mode_after_an_error():
    backbone = torch.nn.Dropout()
    with pytest.raises(ValueError, match=r"\(inputs, y\)"):
        HeadLoss.from_loader(linear(8), [torch.zeros(3, 8)], "squared", backbone)
    assert backbone.training


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


TABLES = [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch, records]
COLUMNS = dict(zip("abcdefgh", X.T, strict=True))


@pytest.mark.parametrize("table", TABLES)
def test_tables_keep_their_names(table):
    pytest.importorskip("matplotlib").use("Agg")
    head = linear(9)
    closure = HeadLoss(head, table(COLUMNS | {"flag": X[:, 0] > 0}), table({"y": y}), "squared")
    path = sparsity_path(SpliceOptimizer(head, 1), closure, [1, 2, 3])
    assert path.results[-1].loss == approx(BEST)
    assert path.plot().axes[1].get_legend_handles_labels()[1] == ["b", "e", "g"]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    "odd", [["text"] * 40, np.datetime64("2020-01-01") + np.arange(40), [*y[1:], None], y * np.inf]
)
def test_an_error_about_a_column_names_it(table, odd):
    with pytest.raises((TypeError, ValueError), match="column 'odd'"):
        HeadLoss(linear(9), table(COLUMNS | {"odd": odd}), y, "squared")


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("name", ["X", "y", "sample_weight", "offset"])
@pytest.mark.parametrize("form", ["numpy", "list", "torch"])
def test_masks_are_never_dropped(name, form):
    arguments = {"X": X, "y": y, "sample_weight": ONES, "offset": 0 * ONES}

    def loss_with(hidden):
        data, mask = arguments[name], np.zeros(arguments[name].shape, bool)
        mask[hidden] = True
        masked = np.ma.array(data, mask=mask)
        if form == "torch":
            masked = torch.masked.masked_tensor(torch.tensor(data), torch.tensor(~mask))
        masked = list(masked) if form == "list" else masked
        return HeadLoss(linear(8), loss="squared", **arguments | {name: masked})

    with pytest.raises(ValueError, match=rf"{name}\[7(, 0)?\] is masked"):
        loss_with([7])
    closure = loss_with([])
    assert SpliceOptimizer(closure.head, 3).solve(closure).loss == approx(BEST)


@pytest.mark.parametrize("table", [records, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("dtype", [bool, int])
@pytest.mark.parametrize("order", [1, -1])
def test_survival_tables(table, dtype, order):
    time, event, head = np.exp(-y), (X[:, 0] < 1).astype(dtype), linear(8)
    given = table(dict([("status", event), ("days", time)][::order]))
    assert HeadLoss(head, X, given, "cox")() == HeadLoss(head, X, np.c_[time, event], "cox")()


def test_huge_unsigned_integers_keep_their_sign():
    assert HeadLoss(linear(8), X, np.full(40, 2**63 + 5, np.uint64), "squared").y.min() > 9e18
