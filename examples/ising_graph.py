"""Learn which of the 190 pairs among 20 spins interact."""

import torch

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
spins, truth = torchscope.datasets.make_ising(n=2000, p=20, sparsity=40, dtype=torch.float32)
spins, truth = spins.to(device), truth.to(device)

model = torchscope.IsingModel(20, device=device)
result = torchscope.SpliceOptimizer(model, sparsity=40).solve(lambda: model(spins))

edges = model.pairs[result.support]
print("first edges:", edges[:5].tolist())
print(f"true edges found: {truth[edges[:, 0], edges[:, 1]].count_nonzero()} of 40")
print(f"largest error of a coupling: {(model.couplings - truth).abs().max():.3f}")
