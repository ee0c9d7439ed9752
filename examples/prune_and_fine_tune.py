"""Prune a trained network in one call, and then fine-tune it with the masks held."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.utils import prune as masking

import torchscope

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
digits = load_digits()
images = torch.tensor(digits.images[:, None], dtype=torch.float32, device=device) / 16
labels = torch.tensor(digits.target, device=device)
train, test = torch.randperm(len(labels)).split(1400)
model = nn.Sequential(
    nn.Conv2d(1, 16, 3), nn.ReLU(),
    nn.Conv2d(16, 16, 3), nn.ReLU(),
    nn.Flatten(), nn.Linear(256, 10),
).to(device)  # fmt: skip


def fit(epochs):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(epochs):
        for rows in train.split(100):
            optimizer.zero_grad()
            F.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()


def accuracy():
    return (model(images[test]).argmax(1) == labels[test]).float().mean().item()


fit(epochs=8)
dense = accuracy()

# The first layer has too few weights to be worth pruning.
pruning = torchscope.prune(model, images[train].split(200), 0.98, layers=["2", "5"])
print(pruning)
pruned = accuracy()

for name, mask in pruning.masks.items():
    masking.custom_from_mask(model.get_submodule(name), "weight", mask)
fit(epochs=4)
for name in pruning.masks:
    masking.remove(model.get_submodule(name), "weight")
tuned = accuracy()
print(f"accuracy: {dense:.3f} dense, {pruned:.3f} pruned, {tuned:.3f} fine-tuned")
