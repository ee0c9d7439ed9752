"""Change points: a level with 6 jumps, in 400 noisy readings. The jumps are the sparse weights."""

import torch

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
levels = torch.tensor([1.0, 3.0, 2.0, 4.5, 3.5, 1.5, 2.5])
lengths = torch.tensor([50, 70, 40, 60, 80, 30, 70])
readings = (levels.repeat_interleave(lengths) + 0.5 * torch.randn(400)).to(device, torch.float64)

# A lone scalar beside a vector is a bias, which the budget does not count.
level = readings.new_zeros(1, requires_grad=True)
jumps = readings.new_zeros(400, requires_grad=True)
optimizer = torchscope.SpliceOptimizer([jumps, level], sparsity=6)
result = optimizer.solve(lambda: (level + jumps.cumsum(0) - readings).square().mean())

print("changes found at:", result.support.tolist())
print("true changes at: ", lengths.cumsum(0)[:-1].tolist())
print(f"mean squared error: {result.loss:.4f}")
