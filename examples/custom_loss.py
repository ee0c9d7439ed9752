"""A loss of your own: a sparse model of the 90th percentile, under heavy-tailed noise."""

import torch
import torch.nn.functional as F

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
X = torch.randn(2000, 500, device=device)
noise = torch.distributions.StudentT(2).sample((2000,)).to(device)
y = 2 * X[:, 10] - 3 * X[:, 200] + X[:, 333] + noise


def pinball(outputs, y, quantile=0.9):
    # The kink is rounded off, because refits follow gradients.
    return (quantile * (y - outputs) + F.softplus(outputs - y, beta=10)).mean()


head = torch.nn.Linear(500, 1, device=device)
result = torchscope.SpliceOptimizer(head, sparsity=3).solve(
    torchscope.HeadLoss(head, X, y, pinball)
)

print("chosen columns:", result.support.tolist())
print(f"share of targets below the prediction: {(y < head(X).squeeze(-1)).float().mean():.3f}")
