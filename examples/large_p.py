"""Find 20 columns among very many: a million on a GPU (X takes 4 GB), 100,000 on a CPU."""

import time

import torch

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
n, p = 1000, 1_000_000 if device == "cuda" else 100_000
torch.manual_seed(0)
X = torch.randn(n, p, device=device)
truth = torch.randperm(p, device=device)[:20]
y = X[:, truth].sum(1) + torch.randn(n, device=device)

head = torch.nn.Linear(p, 1, device=device)
optimizer = torchscope.SpliceOptimizer(head, sparsity=20)
start = time.perf_counter()
result = optimizer.solve(torchscope.HeadLoss(head, X, y, "squared"))

print(f"{n} x {p} on {device}: {time.perf_counter() - start:.2f} s")
print(f"true columns found: {torch.isin(result.support, truth).sum()} of 20")
