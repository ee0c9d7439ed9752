"""Index tracking: follow an index of 30 simulated stocks with 4, long only and fully invested."""

import torch

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
market, betas = torch.randn(500, 1), 0.5 + torch.rand(30)
returns = (0.01 * (market * betas + torch.randn(500, 30))).to(device)
index = returns @ torch.randn(30).softmax(0).to(device)

weights = torch.zeros(30, device=device, requires_grad=True)
optimizer = torchscope.SpliceOptimizer(weights, sparsity=4, bounds=(0, None), total=1.0)
result = optimizer.solve(lambda: (returns @ weights - index).square().mean())

for stock in result.support.tolist():
    print(f"stock {stock:>2}: {weights[stock]:.1%}")
print(f"tracking error: {(252 * result.loss) ** 0.5:.2%} a year")
