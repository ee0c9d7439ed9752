"""`from_loader` keeps any backbone frozen, and any `sample_weight` with its rows."""

import functools
import types

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils import data

from torchscope import HeadLoss, SpliceOptimizer


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.drop = nn.BatchNorm1d(6), nn.Dropout(0.3)

    def features(self, x):
        return F.dropout(self.drop(self.norm(x)), 0.3, self.training)

    forward = features


def hidden(net):
    holder = types.SimpleNamespace(models=[net])
    return lambda x: holder.models[0](x)


def compiled_inside(net):
    compiled = torch.compile(net, backend="eager")
    return lambda x: compiled(x)


BACKBONES = {
    "method": lambda net: net.features,
    "function": lambda net: lambda x: net.features(x),
    "partial": lambda net: functools.partial(Net.features, net),
    "hidden": hidden,
    "compiled method": lambda net: torch.compile(net.features, backend="eager"),
    "compiled inside": compiled_inside,
}


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("name", BACKBONES)
def test_any_backbone_runs_in_eval_mode(name, stream):
    net, head, X = Net(), nn.Linear(6, 1), 3 * torch.randn(64, 6) + 2
    net.drop.eval()
    batches = list(zip(X.split(32), X[:, :3].sum(1).split(32), strict=True))
    loss = HeadLoss.from_loader(head, batches, "squared", BACKBONES[name](net), stream=stream)
    assert SpliceOptimizer(head, 3).solve(loss).loss < 1e-8
    assert [module.training for module in net.modules()] == [True, True, False]
    assert not net.norm.running_mean.any()


ROWS = data.TensorDataset(torch.eye(40), torch.arange(40.0))


class Reshuffled:
    def __iter__(self):
        return (ROWS[rows] for rows in torch.randperm(40).split(10))


@pytest.mark.parametrize(
    "loader",
    [
        data.DataLoader(ROWS, 10, shuffle=True),
        data.DataLoader(ROWS, 10, sampler=data.SubsetRandomSampler(range(40))),
        data.DataLoader(ROWS, 10, sampler=data.DistributedSampler(ROWS, 1, 0)),
        data.DataLoader(ROWS, batch_sampler=data.BatchSampler(data.RandomSampler(ROWS), 10, False)),
        Reshuffled(),
    ],
)
def test_weights_for_shuffled_rows_are_refused(loader):
    with pytest.raises(ValueError, match=r"sample_weight .* shuffle=False"):
        HeadLoss.from_loader(nn.Linear(40, 1), loader, "squared", sample_weight=torch.rand(40))


@pytest.mark.parametrize("wrap", [lambda loader: loader, iter, list])
def test_weights_for_rows_in_a_fixed_order_are_used(wrap):
    head, loader = nn.Linear(40, 1, bias=False), wrap(data.DataLoader(ROWS, 10))
    loss = HeadLoss.from_loader(head, loader, "squared", sample_weight=torch.arange(40) < 8)
    assert SpliceOptimizer(head, 1).solve(loss).support.tolist() == [7]
