"""Prune a layer to 2:4 so that its outputs on sample inputs change as little as possible."""

import copy

import torch
from sklearn.datasets import load_digits

import torchscope

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
inputs = torch.tensor(load_digits().data, dtype=torch.float32, device=device) / 16
sample, held_out = inputs[:1400], inputs[1400:]
dense = torch.nn.Linear(64, 32, device=device)

layer = copy.deepcopy(dense)
print(torchscope.prune(layer, sample.split(200), pattern="2:4"))

by_magnitude = copy.deepcopy(dense)
runs = by_magnitude.weight.detach().view(-1, 4)
runs.scatter_(1, runs.abs().argsort(1)[:, :2], 0.0)

wanted = dense(held_out)
error, magnitude_error = (
    ((pruned(held_out) - wanted).square().mean() / wanted.var(0).mean()).item()
    for pruned in (layer, by_magnitude)
)
print(f"held-out error: {error:.3f}, and {magnitude_error:.3f} after magnitude pruning")
