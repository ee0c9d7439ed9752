"""Recover 25 spikes among 2,000 samples from 250 noisy measurements. The model is one tensor."""

import torch

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
signal = torch.zeros(2000, device=device)
signal[torch.randperm(2000)[:25]] = torch.randn(25, device=device)
sensing = torch.randn(250, 2000, device=device) / 250**0.5
measured = sensing @ signal + 1e-3 * torch.randn(250, device=device)

estimate = torch.zeros(2000, device=device, requires_grad=True)
optimizer = torchscope.SpliceOptimizer(estimate, sparsity=25)
result = optimizer.solve(lambda: (sensing @ estimate - measured).square().mean())

print(result.status)
print(f"spikes found: {signal[result.support].count_nonzero()} of 25")
print(f"relative error: {(estimate - signal).norm() / signal.norm():.4f}")
