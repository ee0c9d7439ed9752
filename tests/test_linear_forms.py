"""Every usual way to write a linear head takes the fast path, and `structure` says so."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, fit, least_squares, problem_b

from torchscope import SpliceOptimizer, datasets
from torchscope._closure.tracing.interception import Narrower, Observer, Substitute

X, y = map(torch.tensor, problem_b())


def channels(data):
    """The 40 rows as 2 images of 4 x 5 pixels."""
    return data.view(2, 4, 5, -1).permute(0, 3, 1, 2).contiguous()


# Each form maps (40, p) data and a (k, p) weight to (40, k) outputs.
FORMS = {
    "linear": lambda X, W: F.linear(X, weight=W),
    "linear, exchanged": lambda X, W: F.linear(W, X).T,
    "W @ X.T": lambda X, W: (W @ X.T).T,
    "W @ batches": lambda X, W: (W @ X.view(4, 10, -1).mT).mT.flatten(0, 1),
    "bmm": lambda X, W: torch.bmm(X[None], W.T[None])[0],
    "addmm": lambda X, W: torch.addmm(X.new_zeros(len(W)), X, W.T),
    "addmm, scaled": lambda X, W: X.new_ones(1).addmm(X / 2, W.t(), beta=3, alpha=2) - 3,
    "einsum": lambda X, W: torch.einsum("nf,kf->nk", X, W),
    "einsum, implicit": lambda X, W: torch.einsum("kf, nf", [W, X]).T,
    "einsum, ellipsis": lambda X, W: (
        torch.einsum("...f,kf->k...", X.view(4, 10, -1), W).flatten(1).T
    ),
    "einsum, images": lambda X, W: torch.einsum(
        "nwh,khw->nk", X.view(40, 2, -1).mT, W.view(len(W), 2, -1)
    ),
    "tensordot": lambda X, W: torch.tensordot(X, W.T, 1),
    "tensordot, listed": lambda X, W: torch.tensordot(W, X, dims=([1], [1])).T,
    "inner": lambda X, W: torch.inner(X, W),
    "vecdot": lambda X, W: torch.linalg.vecdot(X[:, None], W),
    "sum": lambda X, W: (X[:, None] * W).sum(-1),
    "sum, kept": lambda X, W: torch.sum(W.T * X[:, :, None], axis=1, keepdims=True)[:, 0],
    "sparse, on the right": lambda X, W: (W @ X.T.to_sparse()).T,
    "conv1d": lambda X, W: F.conv1d(X.T, W[:, :, None], padding="same").T,
    "conv1d, strided": lambda X, W: F.conv1d(X.repeat_interleave(2, 0).T, W[..., None], None, 2).T,
    "conv2d": lambda X, W: (
        F.conv2d(channels(X), W[:, :, None, None]).permute(0, 2, 3, 1).flatten(0, 2)
    ),
    "conv2d, whole image": lambda X, W: F.conv2d(
        X.view(40, 2, 2, -1), W.view(len(W), 2, 2, -1)
    ).flatten(1),
    "conv3d": lambda X, W: F.conv3d(X[..., None, None, None], W[..., None, None, None]).flatten(1),
}
# The same for a vector of weights, with (40,) outputs.
VECTOR_FORMS = {
    "mv": lambda X, w: X.mv(w),
    "addmv": lambda X, w: torch.addmv(X.new_zeros(40), X, w),
    "w @ X.T": lambda X, w: w @ X.T,
    "(X * w).sum(1)": lambda X, w: (X * w).sum(1),
    "(w * X).sum(dim=-1)": lambda X, w: w[None].mul(X).sum(dim=-1),
    "einsum": lambda X, w: torch.einsum("nf,kf->n", X, w[None]),
    "row by row": lambda X, w: torch.stack([w.dot(row) for row in X]),
}


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("name", FORMS)
def test_each_mode_computes_what_the_call_would(name, outputs):
    form, data = FORMS[name], torch.randn(40, 32, dtype=X.dtype)
    weight = torch.randn(outputs, 32, dtype=X.dtype)
    weight[:, [*range(5), *range(8, 32)]] = 0
    expected = data @ weight.requires_grad_().T
    with Observer([weight]) as seen:
        assert torch.allclose(form(data, weight), expected)
    assert seen.uniform and seen.first.outputs == outputs
    predictor = seen.first.matrix(weight) @ seen.features.to_dense().T
    with Substitute(weight, 2 * predictor, X.dtype):
        assert torch.allclose(form(data, weight), 2 * expected)
    with Narrower({weight: weight != 0}):
        narrowed = form(data, weight)
    gradients = [torch.autograd.grad(z.square().sum(), weight)[0] for z in (narrowed, expected)]
    assert torch.allclose(gradients[0][:, 5:8], gradients[1][:, 5:8])
    assert "sparse" in name or not gradients[0][:, :5].any()


def assert_fast_and_best(shape, outputs, dtype=X.dtype):
    weight = torch.ones(shape, dtype=dtype, requires_grad=True)
    bias = torch.ones((), dtype=dtype, requires_grad=True)
    optimizer = SpliceOptimizer([weight, bias], 3)
    result = optimizer.solve(lambda: F.mse_loss(outputs(weight).view(-1) + bias, y))
    assert (result.structure, result.support.tolist()) == ("head", [1, 4, 6])
    assert result.loss == approx(BEST, rel=1e-5) and result.evaluations < 12


@pytest.mark.parametrize("name", FORMS)
def test_forms_take_the_fast_path(name):
    if name == "addmm, scaled":
        return assert_fast_and_best((1, 8), lambda W: torch.addmm(y[:, None], X, W.T, beta=0))
    return assert_fast_and_best((1, 8), lambda W: FORMS[name](X, W))


@pytest.mark.parametrize("name", VECTOR_FORMS)
def test_vector_forms_take_the_fast_path(name):
    assert_fast_and_best(8, lambda w: VECTOR_FORMS[name](X, w))


def test_a_weight_that_is_cast_takes_the_fast_path():
    assert_fast_and_best((1, 8), lambda W: X @ W.to(X.dtype).T, torch.float32)


@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_a_convolution_with_many_outputs_equals_the_linear_layer(memory_format):
    labels = (X[:, :3] + X[:, 5:]).argmax(1)
    conv = torch.nn.Conv2d(8, 3, 1, dtype=X.dtype).to(memory_format=memory_format)

    def closure():
        logits = conv(channels(X).contiguous(memory_format=memory_format))
        return F.cross_entropy(logits, labels.view(2, 4, 5)) + 0.05 * conv.weight.square().sum()

    result = SpliceOptimizer(conv, 4, unit="column").solve(closure)
    _, expected = fit("head", X, labels, 4, "multinomial", 0.1, outputs=3, unit="column")
    assert result.structure == "head" and torch.equal(result.support, expected.support)
    assert result.loss == approx(expected.loss)


WORDS = torch.tensor(np.random.default_rng(0).integers(0, 30, (80, 6)))
KEPT = (WORDS != 0).double()
COUNTS = F.one_hot(WORDS, 30).double().sum(1)
UNPADDED = COUNTS * (torch.arange(30) > 0)
SHARES = UNPADDED / KEPT.sum(1, keepdim=True)
STARTS = torch.arange(0, 481, 6)
# Each maps a (30, k) table to (80, k) outputs, and comes with the matrix that it stands for.
BAGS = {
    "sum": (lambda T: F.embedding(WORDS, T).sum(1), COUNTS),
    "mean, time first": (lambda T: F.embedding(WORDS.T, T, sparse=True).mean(0), COUNTS / 6),
    "padded": (lambda T: F.embedding(WORDS, T, padding_idx=0).sum(-2), UNPADDED),
    "masked mean": (
        lambda T: (KEPT[..., None] * F.embedding(WORDS, T)).sum(1) / KEPT.sum(1, keepdim=True),
        SHARES,
    ),
    "indexed": (lambda T: T[WORDS - 30].view(80, 2, 3, -1).sum((1, 2)), COUNTS),
    "bag": (lambda T: F.embedding_bag(WORDS, T, mode="sum"), COUNTS),
    "bag, padded mean": (lambda T: F.embedding_bag(WORDS, T, padding_idx=0), SHARES),
    "bag, offsets": (lambda T: F.embedding_bag(WORDS.view(-1), T, STARTS[:-1]), COUNTS / 6),
    "bag, weighted": (
        lambda T: F.embedding_bag(
            WORDS.view(-1).int(),
            T,
            STARTS.int(),
            mode="sum",
            per_sample_weights=KEPT.view(-1),
            include_last_offset=True,
        ),
        UNPADDED,
    ),
    "bag, in batches": (
        lambda T: torch.cat([F.embedding_bag(part, T, mode="sum") for part in WORDS.split(50)]),
        COUNTS,
    ),
}


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("name", BAGS)
def test_bags_of_words_equal_their_matrix_of_counts(name, outputs):
    bag, counts = BAGS[name]
    targets = counts[:, [3, 7, 20]] @ torch.randn(3, outputs, dtype=X.dtype) * 9 + 1
    targets += 0.05 * torch.randn_like(targets)
    table = torch.ones(30, outputs, dtype=X.dtype, requires_grad=True)
    bias = torch.ones(outputs, dtype=X.dtype, requires_grad=True)
    optimizer = SpliceOptimizer([table, bias], 3, unit="row")
    result = optimizer.solve(lambda: F.mse_loss(bag(table) + bias, targets))
    assert (result.structure, result.support.tolist()) == ("head", [3, 7, 20])
    assert result.loss == approx(least_squares(counts.numpy(), targets.numpy(), [3, 7, 20])[0])
    assert result.evaluations < 14


def test_an_embedding_that_is_squeezed_before_its_sum():
    table = torch.nn.Embedding(30, 1, dtype=X.dtype)
    target = COUNTS[:, 4] - COUNTS[:, 9]
    optimizer = SpliceOptimizer(table, 2)
    result = optimizer.solve(lambda: F.mse_loss(table(WORDS).squeeze(-1).sum(1), target))
    assert (result.structure, result.support.tolist()) == ("head", [4, 9])


@pytest.mark.parametrize(
    "outputs",
    [
        lambda w: (X * w).tanh().sum(1),
        lambda w: (X * w).cumsum(1)[:, -1],
        lambda w: (X * w).sum(0).sum() + y,
        lambda w: torch.einsum("nf,f,f->n", X, w, w + 1),
        lambda w: F.conv1d(X.view(1, -1), w.view(1, 1, 8), stride=8)[0],
        lambda w: F.embedding_bag(WORDS[:40, :1] % 8, w[:, None], mode="max")[:, 0],
        lambda w: X[:, :4] @ w[:4],
    ],
)
def test_other_uses_of_the_weight_are_opaque(outputs):
    weight = torch.zeros(8, dtype=X.dtype, requires_grad=True)

    def closure():
        return (outputs(weight) - y - 1).square().mean() + weight.square().sum()

    result = SpliceOptimizer(weight, 2).solve(closure, max_steps=1)
    assert result.structure == "opaque" and result.loss == closure().item()


def test_a_quadratic_form_is_no_linear_head():
    weight = torch.zeros(8, dtype=X.dtype, requires_grad=True)
    gram, moments = X.T @ X / 40, X.T @ y / 40
    result = SpliceOptimizer(weight, 3).solve(lambda: weight @ gram @ weight - 2 * weight @ moments)
    assert (result.structure, result.support.tolist()) == ("opaque", [1, 4, 6])


def test_an_elementwise_product_that_has_a_second_use():
    weight = torch.zeros(8, dtype=X.dtype, requires_grad=True)
    logged = []

    def closure():
        terms = X * weight
        loss = F.mse_loss(terms.sum(terms.ndim - 1), y)
        logged.append(torch.equal(torch.cat([terms]).detach(), X * weight.detach()))
        return loss

    assert SpliceOptimizer(weight, 3).solve(closure).structure == "head" and all(logged)


@pytest.mark.parametrize(
    ("sparse", "width", "structure"),
    [(False, 2000, "narrowed"), (False, 20, "opaque"), (True, 2000, "opaque")],
)
def test_structure_under_another_penalty(sparse, width, structure):
    data, target, _ = datasets.make_linear(300, width, 2)
    data = (data * (data > 2)).to_sparse() if sparse else data
    weight = torch.zeros(1, width, dtype=data.dtype, requires_grad=True)
    result = SpliceOptimizer(weight, 2).solve(
        lambda: F.mse_loss((data @ weight.T)[:, 0], target) + weight.pow(4).sum(), max_steps=1
    )
    assert result.structure == structure


def test_structure_of_each_kind(kind):
    assert fit(kind, X, y, 3)[1].structure == ("opaque" if kind == "opaque" else "head")


def test_a_wrong_call_gets_torchs_own_error():
    weight = torch.zeros(7, dtype=X.dtype, requires_grad=True)
    for call in (lambda: X @ weight, lambda: torch.einsum("nf,f", X), lambda: (X * weight).sum(1)):
        with pytest.raises(RuntimeError, match=r"size|operands"):
            SpliceOptimizer(weight, 3).step(call)


class RowSums(torch.autograd.Function):
    """Autograd hands this its input without a call that an optimizer could watch."""

    @staticmethod
    def forward(ctx, terms):
        ctx.shape = terms.shape
        return terms.sum(1)

    @staticmethod
    def backward(ctx, gradient):
        return gradient[:, None].expand(ctx.shape)


def test_a_sum_inside_a_custom_function():
    data, target, truth = datasets.make_linear(300, 2000, 2)
    weight = torch.zeros(2000, dtype=data.dtype, requires_grad=True)
    bias = torch.zeros((), dtype=data.dtype, requires_grad=True)
    optimizer = SpliceOptimizer([weight, bias], 2)
    result = optimizer.solve(lambda: F.mse_loss(RowSums.apply(data * weight) + bias, target))
    assert torch.equal(result.support, truth.nonzero()[:, 0]) and result.structure == "opaque"
    assert result.loss == approx(least_squares(data.numpy(), target.numpy(), result.support)[0])
