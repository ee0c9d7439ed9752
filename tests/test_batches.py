"""Batches as people have them, held or streamed."""

from collections import UserDict, namedtuple

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, linear, problem_b
from torch import nn

from torchscope import HeadLoss, SpliceOptimizer
from torchscope._head.data import row_buffer

X, y = map(torch.tensor, problem_b())
PAIRS = list(zip(X.split(16), y.split(16), strict=True))
Output = namedtuple("Output", ["hidden", "logits"])


class Encoder(nn.Module):
    """Takes keywords and returns a mapping, as a `transformers` model does."""

    def forward(self, input_ids=None, attention_mask=None, labels=None):
        assert labels is None
        tokens = torch.stack([input_ids * attention_mask, input_ids.flip(1)], 1)
        return {"last_hidden_state": tokens, "pooler_output": tokens[:, 0]}


def encoded(x):
    return {"input_ids": x / 2, "attention_mask": torch.full_like(x, 2)}


FORMS = {
    "no backbone": (lambda x, y: {"x": x, "y": y}, None, {}),
    "named entries": (
        lambda x, y: {"a": x, "b": y, "c": 1},
        None,
        {"features": "a", "target": "b"},
    ),
    "one input": (lambda x, y: {"image": x, "label": y}, nn.Identity(), {}),
    "a chosen input": (lambda x, y: {"a": x, "id": y, "y": y}, nn.Identity(), {"inputs": "a"}),
    "a function of the dict": (lambda x, y: {"a": x, "y": y}, lambda batch: batch["a"], {}),
    "keywords": (
        lambda x, y: UserDict(encoded(x), labels=y, text=["a"] * len(y)),
        Encoder(),
        {"features": "pooler_output"},
    ),
    "a pair with keywords": (
        lambda x, y: (encoded(x), y),
        Encoder(),
        {"features": lambda output: output["last_hidden_state"][:, 0]},
    ),
    "a pair with a dict": (lambda x, y: ({"x": x}, y), lambda x: {"out": x["x"]}, {}),
    "an attribute": (lambda x, y: (x, y), lambda x: Output(x, -x), {"features": "hidden"}),
    "indices": (
        lambda x, y: (y, x, y),
        lambda x: (y, x),
        {"inputs": 1, "features": 1, "target": 2},
    ),
    "a feature map": (lambda x, y: (x.view(-1, 2, 4), y), None, {}),
    "tokens": (lambda x, y: (x.view(2, -1, 8), y.view(2, -1)), None, {}),
    "arrays": (lambda x, y: (x.numpy(), y.tolist()), None, {}),
    "sparse": (lambda x, y: (x.to_sparse(), y), None, {}),
}


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_batches(form, stream):
    arrange, backbone, options = FORMS[form]
    head, loader = linear(8), [arrange(*pair) for pair in PAIRS]
    closure = HeadLoss.from_loader(head, loader, "squared", backbone, stream=stream, **options)
    assert SpliceOptimizer(head, 3).solve(closure).loss == approx(BEST)


@pytest.mark.parametrize("stream", [False, True])
def test_padded_sequences_of_different_lengths(stream):
    loader = [(torch.randn(3, n, 8).double(), torch.randint(4, (3, n))) for n in (5, 2, 9, 7)]
    for _, labels in loader:
        labels[:2, -2:] = -100
    loader[1][1][:] = -100
    head = linear(8, 4)
    closure = HeadLoss.from_loader(head, loader, "multinomial", stream=stream)
    result = SpliceOptimizer(head, 2, unit="column").solve(closure)
    tokens, labels = (torch.cat(parts, 1) for parts in zip(*loader, strict=True))
    assert result.loss == approx(F.cross_entropy(head(tokens).mT, labels).item())


@pytest.mark.parametrize(
    ("batch", "backbone", "options", "message"),
    [
        ({"a": X, "b": y}, None, {}, r"target=None.*\['a', 'b'\]"),
        ({"a": X, "y": y}, None, {"target": "z"}, r"target='z'.*\['a', 'y'\]"),
        ((encoded(X), y), Encoder(), {}, r"features=None.*'pooler_output'"),
        ((encoded(X), y), Encoder(), {"features": "last_hidden_state"}, "pool the tokens"),
        ((X, y), None, {"features": "hidden"}, "features='hidden'.*Tensor"),
        ((X[:, :5], y), None, {}, r"shape \(40, 5\).*takes 8"),
        ((X, y[:5]), None, {}, r"y has shape \(5,\).*40 rows"),
        ((X, y), None, {"stream": "yes"}, "stream='yes'"),
    ],
)
def test_unclear_batches(batch, backbone, options, message):
    with pytest.raises(ValueError, match=message):
        HeadLoss.from_loader(linear(8), [batch], "squared", backbone, **options)


@pytest.mark.parametrize("announced", [0, 2, 6, 9])
def test_rows_are_joined_however_many_were_announced(monkeypatch, announced):
    monkeypatch.setattr(row_buffer, "_BLOCK_BYTES", 500)
    buffer, reused = row_buffer.RowBuffer(announced), torch.empty(7, 8).double()
    for part in X.split(7):
        buffer.append(reused[: len(part)].copy_(part))
    assert torch.equal(buffer.join(), X)
