"""Closures as people write them, and the safety of seeing through them."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from pytest import approx
from support import BEST, build, fit, flat, least_squares, linear, numpy, problem_b, run

from torchscope import SpliceOptimizer, datasets

X, y = map(torch.tensor, problem_b())


def solved(params, closure, sparsity=3, **options):
    return SpliceOptimizer(params, sparsity, **options).solve(closure, max_steps=100)


def assert_best(result):
    assert result.support.tolist() == [1, 4, 6]
    assert result.loss == approx(BEST, rel=1e-5)


@pytest.mark.parametrize("zero_grad", [False, True])
@pytest.mark.parametrize("ending", ["tensor", "detached", "float", "no backward"])
def test_forms_of_closure(zero_grad, ending):
    head = linear(8)

    def closure():
        if zero_grad:
            head.zero_grad(set_to_none=False)
        loss = F.mse_loss(head(X)[:, 0], y)
        if ending != "no backward":
            loss.backward()
        return {"detached": loss.detach(), "float": loss.item()}.get(ending, loss)

    assert_best(solved(head, closure))


@pytest.mark.parametrize(
    ("shape", "product"),
    [
        ((8,), lambda w: X @ w),
        ((8,), lambda w: torch.mv(X, w)),
        ((8, 1), lambda w: (X @ w)[:, 0]),
        ((1, 8), lambda w: X.mm(w.T)[:, 0]),
        ((1, 8), lambda w: X @ w[0]),
        ((1, 8), lambda w: F.linear(X.view(4, 10, 8), w).flatten()),
        ((8, 1), lambda w: torch.sparse.mm(X.to_sparse(), w)[:, 0]),
    ],
)
def test_products_are_recognised(shape, product):
    weight = torch.ones(shape, dtype=X.dtype, requires_grad=True)
    bias = torch.ones((), dtype=X.dtype, requires_grad=True)
    result = solved([weight, bias], lambda: ((product(weight) + bias - y) ** 2).mean())
    assert_best(result)
    assert result.evaluations < 12


def test_a_weight_stored_inputs_first():
    weight = torch.zeros(8, 2, dtype=X.dtype, requires_grad=True)
    targets = torch.stack([2 * X[:, 3], X[:, 5] - X[:, 0]], 1)
    result = solved(weight, lambda: F.mse_loss(X @ weight, targets))
    assert weight.nonzero().tolist() == [[0, 1], [3, 0], [5, 1]] and result.loss < 1e-20
    assert result.evaluations < 12


def test_a_ridge_on_all_parameters():
    head = linear(8)

    def closure():
        return F.mse_loss(head(X)[:, 0], y) + 0.3 * sum(p.square().sum() for p in head.parameters())

    assert solved(head, closure).evaluations < 12
    design = np.column_stack([X[:, [1, 4, 6]], np.ones(40)])
    expected = np.linalg.solve(design.T @ design / 40 + 0.3 * np.eye(4), design.T @ y.numpy() / 40)
    assert numpy(flat(head))[[1, 4, 6, 8]] == approx(expected)


def test_a_loss_that_only_looks_squared_where_it_is_probed():
    head = linear(8)

    def closure():
        outputs = head(X)[:, 0]
        # Nothing is added unless the outputs fit the targets well.
        return F.mse_loss(outputs, y) + (0.5 - F.mse_loss(outputs, y)).relu().square() * 5

    assert solved(head, closure).loss == approx(0.45)
    assert F.mse_loss(head(X)[:, 0], y).item() == approx(0.4, abs=1e-5)


@pytest.mark.parametrize("rows", [40, 4000])
def test_a_buffer_refilled_through_numpy_within_a_call(rows):
    data, target, truth = datasets.make_linear(rows, 10 if rows == 40 else 9000, 3, snr=100)
    head, buffer = linear(data.shape[1]), torch.empty(rows // 2, data.shape[1], dtype=data.dtype)

    def closure():
        total = 0.0
        for part, wanted in zip(data.chunk(2), target.chunk(2), strict=True):
            buffer.numpy()[:] = part.numpy()
            loss = F.mse_loss(head(buffer)[:, 0], wanted) / 2
            loss.backward()
            total += loss.item()
        return total

    result = solved(head, closure)
    assert torch.equal(result.support, truth.nonzero()[:, 0])
    assert result.loss == approx(least_squares(data.numpy(), target.numpy(), result.support)[0])


def test_a_buffer_overwritten_after_its_use():
    head, buffer = linear(8), X.clone()

    def closure():
        buffer.copy_(X)
        loss = F.mse_loss(head(buffer)[:, 0], y)
        loss.backward()
        buffer.numpy()[:] = X.flip(1).numpy()
        return loss

    assert_best(solved(head, closure))


def test_an_input_that_needs_a_gradient():
    head, scale = linear(8), torch.ones(8, dtype=X.dtype, requires_grad=True)
    assert_best(solved(head, lambda: F.mse_loss(head(X * scale)[:, 0], y)))


def test_a_head_applied_to_its_own_output():
    head = linear(3, 3, bias=False)
    truth = torch.diag(torch.tensor([1.0, 2.0, 3.0], dtype=X.dtype))
    data = X[:, :3]

    def closure():
        once = head(data)
        return F.mse_loss(once, data @ truth) + F.mse_loss(head(once), data @ truth @ truth)

    solved(head, closure)
    assert torch.allclose(head.weight, truth, atol=1e-5)


def test_another_penalty_is_narrowed_and_agrees_with_ordinary_calls():
    data, target, _ = datasets.make_linear(300, 2000, 5)
    results = []
    for hidden in (False, True):
        head = linear(2000)

        def closure(head=head, hidden=hidden):
            outputs = F.linear(data, head.weight * 1 if hidden else head.weight, head.bias)
            return F.mse_loss(outputs[:, 0], target) + head.weight.pow(4).sum()

        results.append(solved(head, closure, 5))
    assert torch.equal(results[0].support, results[1].support)
    assert results[0].loss == approx(results[1].loss)


def test_sparse_gradient():
    table = torch.nn.Embedding(8, 1, sparse=True, dtype=X.dtype)
    bias = torch.zeros(1, dtype=X.dtype, requires_grad=True)
    index = torch.arange(8)
    assert_best(solved([table.weight, bias], lambda: F.mse_loss(X @ table(index)[:, 0] + bias, y)))


@pytest.mark.parametrize("closure", [None, torch.tensor(1.0)])
def test_step_without_a_closure(closure):
    with pytest.raises(TypeError, match=r"def closure\(\):"):
        SpliceOptimizer(linear(8), 3).step(closure)


def test_a_skipped_batch_changes_nothing():
    head = linear(8)
    before, optimizer = flat(head), SpliceOptimizer(head, 3)
    assert optimizer.step(lambda: None) is None
    assert "None" in optimizer.solve(lambda: None).status
    assert torch.equal(flat(head), before) and not optimizer.converged


def poisoned():
    data = X.clone()
    data[5, 2] = torch.nan
    return data


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda head: (head(X)[:, 0] - y) ** 2, r"vector of shape \(40,\)"),
        (lambda head: y.square().mean(), "does not depend"),
        (lambda head: y.clone().requires_grad_().mean(), "does not depend"),
        (lambda head: head.bias.square().sum(), "does not depend"),
        (lambda head: head(X).sum().detach(), "does not depend"),
        (lambda head: head(poisoned()).square().mean(), r"NaN at index \[5, 2\]"),
        (lambda head: head.weight.abs().sqrt().sum(), "gradient is not finite"),
        (lambda head: head(X).sum().backward(), "return loss"),
        (lambda head: {"loss": head(X).sum()}, "return the loss"),
        (lambda head: F.mse_loss(head(F.dropout(X))[:, 0], y), r"eval\(\)"),
        (lambda head: (F.dropout(X) @ head.weight[0] - y).square().mean(), "different gradients"),
        (lambda head: F.mse_loss(head(X)[:, 0], y + torch.tensor(np.random.randn(40))), "noise"),
    ],
)
def test_bad_closures_are_explained_and_cost_no_weights(closure, message):
    head = linear(8)
    before = flat(head)
    with pytest.raises((TypeError, ValueError), match=message):
        SpliceOptimizer(head, 3).step(lambda: closure(head))
    assert torch.equal(flat(head), before)


@pytest.mark.parametrize("kind", ["plain", "opaque"])
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_error_at_any_call_restores_the_last_accepted_point(kind, error):
    for failing_call in range(1, min(fit(kind, X, y, 3)[1].evaluations, 30)):
        head, optimizer, closure = build(kind, X, y, 3)
        calls = iter(range(1, 10**6))

        def failing(closure=closure, calls=calls, failing_call=failing_call):
            if next(calls) == failing_call:
                raise error
            return closure()

        with pytest.raises(error):
            for _ in range(50):
                accepted = flat(head)
                optimizer.step(failing)
        assert torch.equal(flat(head), accepted)
        assert_best(optimizer.solve(failing))


@pytest.mark.parametrize("change", ["targets", "all columns", "an unused column"])
@pytest.mark.parametrize("converged", [False, True])
def test_data_changed_in_place_between_steps(kind, change, converged):
    data, target = X.clone(), y.clone()
    _, optimizer, closure = build(kind, data, target, 2)
    optimizer.solve(closure) if converged else optimizer.step(closure)
    if change == "targets":
        target.numpy()[:], support = X[:, 0] - X[:, 7], [0, 7]
    elif change == "all columns":
        data.numpy()[:], support = X.flip(1), [3, 6]
    else:
        data.numpy()[:, 0], support = y - 3 * X[:, 1], [0, 1]
    optimizer.step(closure)
    run(optimizer, closure)
    assert optimizer.support.tolist() == support


@pytest.mark.parametrize("kind", ["plain", "opaque"])
def test_each_step_ends_with_a_call_at_the_accepted_point(kind):
    head, optimizer, closure = build(kind, X, y > 0.5, 3, "logistic", 0.01)
    calls = []

    def recording():
        calls.append((closure(), flat(head)))
        return calls[-1][0]

    while not optimizer.converged:
        calls.clear()
        assert optimizer.step(recording) == calls[-1][0]
        assert torch.equal(calls[-1][1], flat(head))
    calls.clear()
    optimizer.step(recording)
    assert len(calls) == 1 and optimizer.converged


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(("fault", "message"), [("scale", "loss scaling"), ("clip", "clipping")])
def test_a_gradient_that_disagrees_with_the_loss(hidden, fault, message):
    head = linear(8)

    def closure():
        outputs = F.linear(X, head.weight * 1 if hidden else head.weight, head.bias)
        loss = F.mse_loss(outputs[:, 0], y)
        (loss * (1024 if fault == "scale" else 1)).backward()
        if fault == "clip":
            torch.nn.utils.clip_grad_norm_(head.parameters(), 0.1)
        return loss

    with pytest.warns(UserWarning, match=message):
        SpliceOptimizer(head, 3).step(closure)


def _by_autograd_grad(head, data, target):
    loss = F.mse_loss(head(data)[:, 0], target)
    head.weight.grad, head.bias.grad = torch.autograd.grad(loss, [head.weight, head.bias])
    return loss


def _logging_the_gradient(head, data, target):
    loss = F.mse_loss(head(data)[:, 0], target)
    loss.backward()
    assert head.weight.grad.norm() >= 0
    return loss


def _checkpointed(head, data, target):
    def whole(data):
        return F.mse_loss(head(data)[:, 0], target)

    loss = torch.utils.checkpoint.checkpoint(whole, data, use_reentrant=False)
    loss.backward()
    return loss


def _vmapped(head, data, target):
    return F.mse_loss(torch.vmap(head)(data)[:, 0], target)


@pytest.mark.parametrize("width", [20, 3000])
@pytest.mark.parametrize("how", [_by_autograd_grad, _logging_the_gradient, _checkpointed, _vmapped])
def test_closures_that_cannot_bear_a_probe(how, width):
    data, target, truth = datasets.make_linear(200, width, 3)
    head = linear(width)
    result = SpliceOptimizer(head, 3).solve(lambda: how(head, data, target))
    assert torch.equal(result.support, truth.nonzero()[:, 0])
    assert result.loss == approx(least_squares(data.numpy(), target.numpy(), result.support)[0])


@pytest.mark.parametrize("scale", [1e4, 1e6, 1e7, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_large_counts_are_not_taken_for_another_loss(scale, seed):
    data = torch.randn(80, 10, generator=torch.Generator().manual_seed(seed))
    counts = (scale * data[:, 1].exp()).round()
    head, _ = fit("plain", data, counts, 1, "poisson", layer={"dtype": torch.float32})
    assert head.weight[0, 1].item() == approx(1, abs=1e-2)


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_a_change_in_a_column_of_small_units_is_noticed(kind):
    data = torch.randn(300, 3000)
    target = 3 * data[:, 1] - 2 * data[:, 4] + torch.randn(300)
    data[:, 7] *= 1e-3
    _, optimizer, closure = build(kind, data, target, 2, layer={"dtype": torch.float32})
    assert optimizer.solve(closure).support.tolist() == [1, 4]
    data[:, 7] = 1e-3 * target
    assert optimizer.solve(closure).loss < 1e-6


def test_a_flat_start_names_the_remedy():
    head, data = linear(8, bias=False), X

    def closure():
        return F.mse_loss(head(data)[:, 0].relu(), data[:, 1].relu())

    with pytest.warns(UserWarning, match="start='weights'"):
        SpliceOptimizer(head, 1).step(closure)


def test_abs_for_non_negativity_names_bounds():
    head = linear(8)
    with pytest.warns(UserWarning, match=r"bounds=\(0, None\)") as caught:
        solved(head, lambda: F.mse_loss(X @ head.weight[0].abs() + head.bias, y))
    assert len(caught) == 1


def test_a_complex_parameter_is_refused_with_a_remedy_that_works():
    with pytest.raises(TypeError, match=r"unit='row'.*view_as_complex"):
        SpliceOptimizer(torch.zeros(4, dtype=torch.cdouble, requires_grad=True), 1)
    pairs = torch.zeros(4, 2, dtype=X.dtype, requires_grad=True)
    data = torch.complex(X[:, :4], X[:, 4:])

    def closure():
        errors = data @ torch.view_as_complex(pairs) - (1 + 2j) * data[:, 2]
        return torch.view_as_real(errors).square().mean()

    assert solved(pairs, closure, 1, unit="row").support.tolist() == [2]
    assert pairs[2].tolist() == approx([1, 2])
