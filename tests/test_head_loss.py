"""A `HeadLoss` as a torch loss, and the ways in which it holds X."""

import copy
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from scipy import sparse
from support import BEST, best_subset, flat, linear, problem_b

from torchscope import HeadLoss, SpliceOptimizer, cross_validate
from torchscope._head.data import design
from torchscope._head.data import sparse as compressed

X, y = problem_b()
OTHER = np.random.default_rng(1).standard_normal((40, 8))


def penalty(head):
    return head.weight.pow(4).sum()


def both_kinds(head):
    """Two losses as `HeadLoss`es, and the same two written in torch."""
    declared = [HeadLoss(head, data, y, "squared", l2=0.2) for data in (X, OTHER)]
    written = [
        lambda data=data: (
            F.mse_loss(head(torch.tensor(data))[:, 0], torch.tensor(y))
            + 0.1 * head.weight.square().sum()
        )
        for data in (X, OTHER)
    ]
    return declared, written


def in_place(a, b, head):
    loss = a()
    loss += penalty(head)
    loss.backward()


def zeroed_late(a, b, head, to_none):
    penalty(head).backward()
    loss = a()
    head.zero_grad(to_none)
    (3 * loss).backward()


USES = {
    "alone": lambda a, b, head: a().backward(),
    "scaled": lambda a, b, head: (a() / 4).backward(),
    "summed": lambda a, b, head: (a() + 2 * b() + penalty(head)).backward(),
    "multiplied": lambda a, b, head: (a().log() * b()).backward(),
    "accumulated": lambda a, b, head: [f().backward() for f in (a, b, lambda: penalty(head), a)],
    "late": lambda a, b, head: [loss.backward() for loss in [penalty(head), a(), b()]],
    "in place": in_place,
    "set to none": lambda *args: zeroed_late(*args, True),
    "zeroed": lambda *args: zeroed_late(*args, False),
}


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize("use", USES)
def test_backward_gives_what_it_gives_for_a_torch_loss(use, watched):
    head, found = linear(8), []
    for losses in both_kinds(head):
        head.zero_grad()
        if watched:
            with torch.device("cpu"):
                USES[use](*losses, head)
        else:
            USES[use](*losses, head)
        found.append([param.grad.clone() for param in head.parameters()])
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("loss", ["squared", F.mse_loss])
def test_a_bare_call_overwrites_the_gradient(mode, loss):
    head = linear(8)
    expected = torch.autograd.grad(both_kinds(head)[1][0](), head.parameters())
    penalty(head).backward()
    with mode():
        closure = HeadLoss(head, X, y, loss, l2=0.2)
        closure(), closure()
    torch.testing.assert_close((head.weight.grad, head.bias.grad), expected)
    head.zero_grad(set_to_none=False)


@pytest.mark.parametrize("make", [torch.optim.LBFGS, torch.optim.Adam])
def test_it_is_a_whole_closure_for_other_optimizers(make):
    start, ends = linear(8), []
    for declared in (True, False):
        head = copy.deepcopy(start)
        (bare, _), (written, _) = both_kinds(head)
        optimizer = make(head.parameters(), lr=0.1)

        def closure(head=head, written=written):
            head.zero_grad()
            (loss := written()).backward()
            return loss

        for _ in range(3):
            optimizer.step(bare if declared else closure)
        ends.append(flat(head))
    torch.testing.assert_close(*ends)
    assert not torch.allclose(ends[0], flat(start))


@pytest.mark.filterwarnings("error")
def test_its_value_is_logged_like_a_detached_one():
    value = HeadLoss(linear(8), X, y, "squared")()
    number = value.item()
    assert float(value) == value.numpy() == np.array([value])[0] == number
    assert f"{value:.3f}" == f"{number:.3f}" and type(2 * value) is torch.Tensor
    assert copy.deepcopy(value) == pickle.loads(pickle.dumps(value)) == number


def test_a_second_derivative_is_refused():
    head = linear(8)
    with pytest.raises(RuntimeError, match="create_graph"):
        torch.autograd.grad(HeadLoss(head, X, y, "squared")(), head.weight, create_graph=True)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_composed_closure_is_minimised_on_the_fast_path(backward, dtype):
    head = linear(8, dtype=dtype)
    a, b = HeadLoss(head, X, y, "squared"), HeadLoss(head, OTHER, y, "squared")

    def solve(compose):
        def closure():
            loss = compose()
            if backward:
                loss.backward()
            return loss

        result = SpliceOptimizer(head, 3).solve(closure)
        assert result.structure == "head"
        return result.loss

    assert solve(lambda: 5 * a()) == approx(5 * BEST, rel=1e-4)
    stacked = best_subset(np.r_[X, OTHER], np.r_[y, y], 3)[0]
    assert solve(lambda: a() + b()) == approx(2 * stacked, rel=1e-5)
    columns = (X - X.mean(0))[:, [1, 4, 6]]
    ridge = np.linalg.solve(columns.T @ columns + 20 * np.eye(3), columns.T @ y)
    expected = np.var(y - columns @ ridge) + ridge @ ridge / 2
    assert solve(lambda: a() + head.weight.square().sum() / 2) == approx(expected, rel=1e-5)


@pytest.mark.parametrize("constants", [torch.float32, torch.float64])
def test_a_custom_loss_gets_the_dtype_of_the_head_or_else_its_own(constants):
    labels, data = torch.tensor(np.digitize(y, [-1, 2])), torch.tensor(X).float()
    loss = torch.nn.CrossEntropyLoss(weight=torch.tensor([1.0, 2.0, 5.0], dtype=constants))
    head = linear(8, 3, dtype=torch.float32)
    result = SpliceOptimizer(head, 3, unit="column").solve(
        HeadLoss(head, data, labels, loss, l2=0.01)
    )
    direct = loss(head(data).to(constants), labels) + 0.005 * head.weight.square().sum()
    assert result.support.tolist() == [1, 4, 6] and result.loss == approx(direct.item(), rel=1e-5)


@pytest.mark.parametrize("loss", ["squared", F.mse_loss])
def test_a_fit_in_inference_mode(loss):
    head = linear(8)
    with torch.inference_mode():
        closure = HeadLoss(head, torch.tensor(X), torch.tensor(y), loss, sample_weight=[2] * 40)
        assert SpliceOptimizer(head, 3).solve(closure).loss == approx(BEST)


def test_changes_in_place_are_seen_also_through_numpy():
    head, target, weights = linear(8), y.copy(), np.ones(40)
    closure = HeadLoss(head, X, target, "squared", sample_weight=weights)
    for array in (target, weights):
        closure()
        array[:7] *= 3
        errors = (head(torch.tensor(X))[:, 0].detach().numpy() - target) ** 2
        assert closure().item() == approx(np.average(errors, weights=weights))
    weights[3] = -1
    with pytest.raises(ValueError, match=r"sample_weight\[3\]"):
        closure()


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("layout", ["scipy", "coo", "repeated entries"])
def test_sparse_products_are_the_dense_ones(outputs, layout):
    dense = torch.randn(30, 12, dtype=torch.float64) * (torch.rand(30, 12) < 0.2)
    dense[:, [0, 11]] = dense[[0, 29]] = 0
    half = (dense / 2).to_sparse()
    matrix = {
        "scipy": compressed.from_scipy(sparse.csr_array(dense.numpy())),
        "coo": dense.to_sparse(),
        "repeated entries": torch.sparse_coo_tensor(
            half.indices().repeat(1, 2), half.values().repeat(2), (30, 12), check_invariants=True
        ),
    }[layout]
    found, close = design.design_of(matrix, dense.dtype), torch.testing.assert_close
    left, right = torch.randn(outputs, 30).double(), torch.randn(outputs, 12).double()
    close(found.correlate(left), left @ dense)
    close(found.outputs(right), right @ dense.T)
    close(found.columns(torch.tensor([0, 4, 11]), dense.dtype), dense.T[[0, 4, 11]])
    close(found.moments(left[0], found.pivot(0)), left[0] @ torch.stack([dense, dense**2]))


def test_sparse_data_is_compressed_once_until_it_changes(monkeypatch):
    calls, original = [], compressed._by_column
    monkeypatch.setattr(compressed, "_by_column", lambda m: calls.append(1) or original(m))
    head, data = linear(8), torch.tensor(X).to_sparse()
    closure, optimizer = HeadLoss(head, data, y, "squared"), SpliceOptimizer(head, 3)
    assert cross_validate(optimizer, closure, [2, 3]).result.loss == approx(BEST)
    optimizer.step(closure)
    assert len(calls) == 1
    data.values().neg_()
    assert closure().item() == approx(HeadLoss(head, -X, y, "squared")().item())


def test_a_loss_on_scipy_data_can_be_copied():
    closure = HeadLoss(linear(8), sparse.csr_array(X), y, "squared")
    assert copy.deepcopy(closure)() == pickle.loads(pickle.dumps(closure))() == closure()


@pytest.mark.parametrize("loss", ["multinomial", F.cross_entropy])
def test_tokens_are_rows_and_the_label_minus_100_is_ignored(loss):
    tokens, labels = torch.randn(12, 10, 8).double()[:, :-1], torch.randint(3, (12, 9))
    labels[torch.rand(12, 9) < 0.3] = -100
    head, kept = linear(8, 3), labels != -100
    closure = HeadLoss(head, tokens, labels, loss)
    assert closure().item() == approx(F.cross_entropy(head(tokens).mT, labels).item())
    fits = [
        SpliceOptimizer(head, 2, unit="column").solve(each).loss
        for each in (closure, HeadLoss(head, tokens[kept], labels[kept], "multinomial"))
    ]
    assert fits[0] == approx(fits[1])


def test_weights_and_offsets_of_tokens():
    head, weights = linear(8), np.arange(40.0)
    rows = HeadLoss(head, X, y, "squared", sample_weight=weights, offset=X[:, 0])
    extra = {"sample_weight": weights.reshape(5, 8), "offset": X[:, 0].reshape(5, 8)}
    assert HeadLoss(head, X.reshape(5, 8, 8), y.reshape(5, 8), "squared", **extra)() == rows()
    with pytest.raises(ValueError, match=r"y has shape \(5,\).*5 x 8 rows.*pool"):
        HeadLoss(head, X.reshape(5, 8, 8), y[:5], "squared")
    with pytest.raises(ValueError, match="-100"):
        HeadLoss(linear(8, 2), X, [-100] * 40, "multinomial")
